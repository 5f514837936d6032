"""Add up the maps by stand and by group, and write the totals as layers and tables."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from canopywatch.core.dates import decode_dates
from canopywatch.core.grid import Grid, Window
from canopywatch.core.layers import (
    CHANGE_DATE,
    CHANGE_KIND,
    CONFIDENCE,
    LATEST_CHANGE_DATE,
    RECOVERED_DATE,
    STATUS,
    WORSENED_DATE,
    ChangeKind,
    Confidence,
    LayerSource,
    Status,
)
from canopywatch.io.scratch import scratch_folder
from canopywatch.io.storage import Folder
from canopywatch.io.tables import format_csv
from canopywatch.products.geopackage import (
    Columns,
    SqlLayer,
    append_rows,
    open_layer,
    quoted,
    require_rows,
    unused_name,
)
from canopywatch.products.grouping import add_up
from canopywatch.products.ledger import Entries, Ledger
from canopywatch.products.mapping_unit import read_pixels
from canopywatch.products.outlines import CLASS_CODES, prevailing_class
from canopywatch.products.publishing import fetch
from canopywatch.products.spans import Spans, WindowSpans
from canopywatch.products.stands import SEPARATOR, Stands
from canopywatch.products.styles import class_words
from canopywatch.products.summary import CHANGES_FILE, GROUPS_FILE, STANDS_FILE

STAND_ORDER = "new_ha + worsened_ha DESC, changed_ha DESC, provisional_ha DESC, _rowid_"
"""The SQL that puts stands with news first, and then those with the most change."""

_PATCH_DATES = ("last_intact_date", "first_changed_date")
_OPTIONAL_COLUMNS = (
    *_PATCH_DATES,
    "newest_patch_date",
    *("stand_group", "real_ha", "false_ha", "recovered_ha", CHANGE_KIND.name, CONFIDENCE.name),
)
_SPANS_FILE = "stands.spans"
_NEVER = 99_999_999
_CHANGE_DATES = (CHANGE_DATE, LATEST_CHANGE_DATE, WORSENED_DATE)
_MOST_NAMES = 50


@dataclass(frozen=True)
class StandIndex:
    """What a worker needs to know of the stands. Their pixels wait in `folder`.

    A zone is a stand or a group. The groups are numbered after the stands.
    """

    folder: Folder
    names: list[str]
    group_of: np.ndarray
    """Each stand's position in `groups`."""
    groups: list[str]

    @classmethod
    def save(cls, stands: Stands, grid: Grid, folder: Folder) -> StandIndex:
        spans = Spans.of(stands.shapes, grid)
        groups, group_of = np.empty(0, object), np.empty(0, int)
        if stands.groups is not None:
            groups, group_of = np.unique(stands.groups, return_inverse=True)
            # Where stands overlap, their group counts the ground once.
            joined = spans.merged(len(stands.names) + group_of)
            spans = Spans.join([spans, joined])
        folder.write(_SPANS_FILE, spans.table.tobytes())
        return cls(folder, stands.names.tolist(), group_of, groups.tolist())

    def load(self) -> Spans:
        return Spans(*np.frombuffer(self.folder.read(_SPANS_FILE), np.int32).reshape(4, -1))

    def named(self, zones: list[int]) -> tuple[list[str], list[str]]:
        """Return the names of the stands among `zones`, and those of the groups."""
        count = len(self.names)
        stands = [self.names[zone] for zone in zones if zone < count]
        return stands, [self.groups[zone - count] for zone in zones if zone >= count]

    def discard(self) -> None:
        self.folder.remove(_SPANS_FILE)


@dataclass(frozen=True)
class StandTally:
    """The maps, counted by zone."""

    index: StandIndex
    pixels: dict[str, np.ndarray]
    """By the name of a condition, the number of each zone's pixels that meet it."""
    first_date: np.ndarray
    last_date: np.ndarray
    shared: np.ndarray
    """Rows of patch id, zone, and the pixels that they share: all, new and worsened."""

    def labels(self, ids: np.ndarray, ground: str = "changed") -> dict[str, np.ndarray]:
        """Name the stands and groups of the patches with `ids`, the largest share first.

        `ground` is "changed" for whole patches, or else "new" or "worsened".
        """
        index = self.index
        first, last = np.searchsorted(self._patches, [ids, ids + 1])
        column = 2 + ("changed", "new", "worsened").index(ground)
        stands, groups = np.full((2, len(ids)), None)
        for n in np.flatnonzero(first < last):
            rows = sorted(self.shared[first[n] : last[n]].tolist(), key=lambda row: -row[column])
            zones = [row[1] for row in rows if row[column]]
            stands[n], groups[n] = map(join_names, index.named(zones))
        return {"stands": stands} | ({"stand_groups": groups} if index.groups else {})

    @cached_property
    def _patches(self) -> np.ndarray:
        return np.ascontiguousarray(self.shared[:, 0])


def join_names(names: list[str]) -> str | None:
    """Write names into one field. A storm's patch may cross thousands of stands."""
    more = [f"and {len(names) - _MOST_NAMES:,} more"] if len(names) > _MOST_NAMES else []
    return SEPARATOR.join(names[:_MOST_NAMES] + more) or None


def tally_stands(source: LayerSource, ledger: Ledger, index: StandIndex) -> StandTally:
    """Count the pixels of every stand and group, one block at a time."""
    spans, count = index.load(), len(index.names) + len(index.groups)
    pixels: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(count))
    first_date, last_date = np.full(count, _NEVER), np.zeros(count, int)
    shared = [np.empty((0, 5), np.int64)]
    for block in source.layout.blocks:
        inside = spans.within(block)
        if not inside.owner.size:
            continue
        for name, counts in _count_statuses(source.read(block, STATUS.name), inside).items():
            pixels[name] += np.bincount(inside.owner, counts, count)
        entries = ledger.confirmed(block)
        zones, members = inside.members(entries.pixels)
        if not zones.size:
            continue
        entries = entries.select(members)
        conditions, dates = _describe_change(source, block, entries)
        for name, is_met in conditions.items():
            pixels[name] += np.bincount(zones[is_met], minlength=count)
        if len(dates):
            np.minimum.at(first_date, zones, np.where(dates[0], dates[0], _NEVER))
            np.maximum.at(last_date, zones, dates.max(axis=0))
        ones = np.ones_like(zones)
        shared.append(add_up(entries.patch, zones, ones, entries.fresh, entries.worsened))
    pairs = add_up(*np.concatenate(shared).T)
    return StandTally(index, dict(pixels), first_date % _NEVER, last_date, pairs)


def _count_statuses(status: np.ndarray, inside: WindowSpans) -> dict[str, np.ndarray]:
    masks = {
        "forest": status < np.uint8(Status.NOT_FOREST),
        "provisional": status == np.uint8(Status.PROVISIONAL),
        "unseen": status == np.uint8(Status.UNSEEN),
        "unmonitored": (status == np.uint8(Status.SHORT_HISTORY))
        | (status == np.uint8(Status.NO_DATA)),
    }
    return {name: inside.count(mask) for name, mask in masks.items()}


def _describe_change(
    source: LayerSource, block: Window, entries: Entries
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the conditions that confirmed pixels meet, and their dates as (layer, pixel)."""
    wanted = (*_CHANGE_DATES, *CLASS_CODES, RECOVERED_DATE)
    values = {
        layer: read_pixels(source, block, layer.name, entries.pixels)[0]
        for layer in wanted
        if layer in source.layers
    }
    conditions = {"changed": entries.patch > 0, "new": entries.fresh, "worsened": entries.worsened}
    if RECOVERED_DATE in values:
        conditions["recovered"] = values[RECOVERED_DATE] > 0
    for layer in CLASS_CODES.keys() & values.keys():
        conditions |= {f"{layer.name}_{code}": values[layer] == code for code in CLASS_CODES[layer]}
    return conditions, np.array([values[layer] for layer in _CHANGE_DATES if layer in values])


def write_stand_layers(
    stands: Stands, tally: StandTally, source: LayerSource, target: Folder
) -> list[str]:
    """Write the GeoPackage of the stands, and that of their groups, and return the names.

    The patches must be in `target` already, since the stands take their dates from them.
    """
    dated = _dates_of_patches(tally, target)
    grid, index, count = source.layout.grid, tally.index, len(stands.names)
    names: Columns = {"stand_id": stands.names}
    if stands.groups is not None:
        names["stand_group"] = stands.groups
    columns = names | _totals(tally, slice(count), stands.shapes, source, dated)
    # Pages and tables know these names, so no field of the user's may take one that is absent.
    taken = {*columns, *_OPTIONAL_COLUMNS, "fid", "geom"}
    for name, values in stands.fields.items():
        if name not in names or not np.array_equal(values, names[name]):
            columns[kept_name := unused_name(name, taken)] = values
            taken.add(kept_name.casefold())
    layers = {STANDS_FILE: (stands.shapes, columns)}
    if index.groups:
        sizes = np.bincount(index.group_of)
        members = np.split(stands.shapes[np.argsort(index.group_of)], sizes.cumsum()[:-1])
        outlines = np.array([_dissolve(shapes) for shapes in members], object)
        columns = {"stand_group": np.array(index.groups, object), "stand_count": sizes}
        totals = _totals(tally, slice(count, None), outlines, source, dated)
        layers[GROUPS_FILE] = outlines, columns | totals
    with scratch_folder() as scratch:
        for name, (shapes, columns) in layers.items():
            append_rows(scratch / name, shapes, columns, grid.crs)
            require_rows(scratch / name, len(shapes))
            target.put(name, scratch / name)
    return list(layers)


def _dates_of_patches(tally: StandTally, target: Folder) -> Columns:
    """Give each zone the patch with the most ground in it, its dates, and the newest patch's."""
    with scratch_folder() as scratch, open_layer(fetch(target, CHANGES_FILE, scratch)) as layer:
        names = [name for name in _PATCH_DATES if name in layer.types()]
        rows = sorted(layer.rows(["id", *names]))
    patch, zone, pixels = tally.shared[:, :3].T
    row_of = np.searchsorted([row[0] for row in rows], patch)
    order = np.lexsort((patch, -pixels, zone))
    main = order[np.unique(zone[order], return_index=True)[1]]
    ids = np.zeros(len(tally.first_date), np.int64)
    ids[zone[main]] = patch[main]
    columns: Columns = {"main_patch_id": np.ma.masked_equal(ids, 0)}
    for number, name in enumerate(names, 1):
        days = np.array([row[number] for row in rows], "datetime64[D]")[row_of]
        columns[name] = np.full(len(ids), "NaT", days.dtype)
        columns[name][zone[main]] = days[main]
        if name == "first_changed_date":
            columns["newest_patch_date"] = columns[name].copy()
            np.fmax.at(columns["newest_patch_date"], zone, days)
    return columns


def _dissolve(shapes: np.ndarray) -> shapely.Geometry:
    """Unite stands, by a far quicker method if they share their borders exactly."""
    try:
        united = shapely.coverage_union_all(shapes)
        if united.is_valid:
            return united
    except shapely.errors.GEOSException:
        pass
    return shapely.union_all(shapes)


def _totals(
    tally: StandTally, zones: slice, shapes: np.ndarray, source: LayerSource, dated: Columns
) -> Columns:
    grid = source.layout.grid

    def pixels(name: str) -> np.ndarray:
        return tally.pixels[name][zones] if name in tally.pixels else np.zeros(len(shapes))

    def hectares(*names: str) -> Columns:
        return {f"{name}_ha": (pixels(name) * grid.pixel_ha).round(6) for name in names}

    def prevailing(layer_name: str, codes: range) -> np.ndarray:
        return prevailing_class(np.column_stack([pixels(f"{layer_name}_{n}") for n in codes]))

    columns = {"area_ha": (shapely.area(shapes) / 10_000).round(4)}
    columns |= hectares("forest", "changed", "new", "worsened", "provisional", "unseen")
    columns |= hectares("unmonitored")
    columns["unmonitored_ha"] = (columns["unmonitored_ha"] + _beyond_ha(shapes, grid)).round(4)
    patch_counts = np.bincount(tally.shared[:, 1], minlength=len(tally.first_date))
    columns["patch_count"] = patch_counts[zones]
    columns |= {name: values[zones] for name, values in dated.items()}
    columns["first_change_date"] = decode_dates(tally.first_date[zones])
    columns["last_change_date"] = decode_dates(tally.last_date[zones])
    if CHANGE_KIND in source.layers:
        columns[CHANGE_KIND.name] = prevailing(CHANGE_KIND.name, CLASS_CODES[CHANGE_KIND])
    if CONFIDENCE in source.layers:
        provisional = np.where(pixels("provisional") > 0, Confidence.LOW, Confidence.NONE)
        confirmed = prevailing(CONFIDENCE.name, CLASS_CODES[CONFIDENCE])
        columns[CONFIDENCE.name] = np.maximum(confirmed, provisional)
    for code in CLASS_CODES[CHANGE_KIND] if CHANGE_KIND in source.layers else ():
        area = pixels(f"{CHANGE_KIND.name}_{code}") * grid.pixel_ha
        columns[f"{ChangeKind(code).name.lower()}_ha"] = area.round(6)
    return columns | (hectares("recovered") if RECOVERED_DATE in source.layers else {})


def _beyond_ha(shapes: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the hectares of each shape that lie outside the grid."""
    bounds, beyond = shapely.bounds(shapes), np.zeros(len(shapes))
    crosses = ((bounds[:, :2] < grid.bounds[:2]) | (bounds[:, 2:] > grid.bounds[2:])).any(axis=1)
    beyond[crosses] = shapely.area(shapely.difference(shapes[crosses], shapely.box(*grid.bounds)))
    return beyond / 10_000


def stand_table(layer: SqlLayer) -> bytes:
    """Return a layer of stands or groups as CSV, with news first and the classes in words."""
    names = list(layer.types())
    query = f"SELECT {', '.join(map(quoted, names))} FROM {layer.table} ORDER BY {STAND_ORDER}"
    columns = dict(zip(names, zip(*layer.database.execute(query), strict=True), strict=True))
    for classified in CLASS_CODES:
        if classified.name in columns:
            words = class_words(classified)
            columns[classified.name] = tuple(map(words.get, columns[classified.name]))
    return format_csv(columns)
