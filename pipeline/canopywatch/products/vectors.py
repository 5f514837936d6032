"""Writing changes.gpkg and new_alerts.geojson, a batch of patches at a time."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Self
from xml.etree import ElementTree

import numpy as np
import shapely

from canopywatch.core.dates import today
from canopywatch.core.geometry import to_lonlat
from canopywatch.core.grid import Grid
from canopywatch.core.layers import (
    CHANGE_DATE,
    CHANGE_KIND,
    CONFIDENCE,
    LAST_INTACT_DATE,
    LATEST_CHANGE_DATE,
    ONSET_DATE,
    WORSENED_DATE,
    LayerSource,
)
from canopywatch.io.scratch import scratch_failure, scratch_folder
from canopywatch.io.storage import Folder
from canopywatch.products.geopackage import Columns, append_rows, plain_values, require_rows
from canopywatch.products.ledger import Ledger
from canopywatch.products.outlines import Fields, Outlines, merge_parts, to_map, trace_block
from canopywatch.products.stand_totals import StandTally
from canopywatch.products.stands import SEPARATOR
from canopywatch.products.story import FIRST_CHANGED_DATE
from canopywatch.products.summary import (
    ALERT_FIELDS_FILE,
    ALERTS_FILE,
    CHANGES_FILE,
    Patch,
    PatchTotals,
    hectares,
)

NEIGHBOURS = "neighbours"

_HEAD, _TAIL = '{"type":"FeatureCollection","features":[', "\n]}\n"

_BATCH_IDS = 4000
_LARGEST = 10
_PATCH_DATES = (ONSET_DATE.name, CHANGE_DATE.name)
_ALERT_FIELDS = {
    "patch_id": "Integer",
    "kind": "String",
    "run": "Integer",
    "area_ha": "Real",
    "patch_area_ha": "Real",
    "announced": "Date",
    LAST_INTACT_DATE.name: "Date",
    FIRST_CHANGED_DATE: "Date",
    ONSET_DATE.name: "Date",
    CHANGE_DATE.name: "Date",
    LATEST_CHANGE_DATE.name: "Date",
    WORSENED_DATE.name: "Date",
    CHANGE_KIND.name: "Integer",
    CONFIDENCE.name: "Integer",
    NEIGHBOURS: "String",
    "stands": "String",
    "stand_groups": "String",
    "warning_id": "Integer",
    "warned_date": "Date",
}


@dataclass(frozen=True)
class Update:
    """The run that announces the alerts."""

    run: int
    announced: date | None = None
    """The day on which they count as announced, if it is not that of their confirmation."""
    first_new_id: int = 1
    """The lowest id that no earlier run has given."""
    min_pixels: int = 1
    """The mapping unit."""
    day: date = field(default_factory=today)
    """The day on which the run issues and closes early warnings."""


@dataclass(frozen=True)
class References:
    """The id and the day of the first early warning of a patch and of its new ground, by patch."""

    patches: dict[int, tuple[int, str]]
    news: dict[int, tuple[int, str]]

    def columns(self, ids: np.ndarray, ground: str = "changed") -> Columns:
        """Return the warnings of whole patches, or of their "new" or "worsened" `ground`."""
        known = {"changed": self.patches, "new": self.news, "worsened": {}}[ground]
        found = [known.get(patch, (0, "NaT")) for patch in ids.tolist()]
        return {
            "warning_id": np.ma.masked_equal(np.array([n for n, _ in found], np.int64), 0),
            "warned_date": np.array([day for _, day in found], "datetime64[D]"),
        }


def empty_alerts() -> bytes:
    """Return the content of new_alerts.geojson after a run that confirmed nothing new."""
    return (_HEAD + _TAIL).encode()


class AlertFile:
    """Takes features that are already JSON text."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.count = 0

    def __enter__(self) -> Self:
        self._file = self.path.open("w", encoding="utf-8", newline="\n")
        self._file.write(_HEAD)
        return self

    def add(self, features: list[str]) -> None:
        for feature in features:
            self._file.write(f"{',' if self.count else ''}\n{feature}")
            self.count += 1

    def __exit__(self, *_: object) -> None:
        with self._file:
            self._file.write(_TAIL)


@dataclass(frozen=True)
class Spool:
    database: sqlite3.Connection
    field_count: int

    def add(self, parts: Outlines) -> None:
        numbers = np.column_stack([parts.pixels, parts.values, parts.known]).astype(np.float64)
        columns = parts.ids.tolist(), shapely.to_wkb(parts.shapes), map(bytes, numbers)
        rows = zip(*columns, parts.day_counts, strict=True)
        self.database.executemany("INSERT INTO parts VALUES (?, ?, ?, ?)", rows)

    def read(self, wanted: range) -> Outlines:
        """Return all parts of the patches with the `wanted` ids, by rising id."""
        rows = self.database.execute(
            "SELECT * FROM parts WHERE id >= ? AND id < ? ORDER BY id", (wanted.start, wanted.stop)
        ).fetchall()
        columns: Sequence[Sequence] = [*zip(*rows, strict=True)] or [()] * 4
        ids, shapes, packed, day_counts = columns
        numbers = np.frombuffer(b"".join(packed)).reshape(-1, 1 + 2 * self.field_count)
        values, known = np.hsplit(numbers[:, 1:], [self.field_count])
        return Outlines(
            np.array(ids, np.int64),
            numbers[:, 0].astype(np.int64),
            shapely.from_wkb(np.array(shapes, object)),
            values,
            known.astype(np.int64),
            np.array(day_counts, object),
        )


@contextmanager
def open_spool(path: Path, field_count: int) -> Iterator[Spool]:
    try:
        with closing(sqlite3.connect(path)) as database:
            database.executescript(
                "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;"
                "CREATE TABLE parts (id INTEGER, shape BLOB, numbers BLOB, days BLOB);"
                "CREATE INDEX by_id ON parts (id);"
            )
            yield Spool(database, field_count)
    except sqlite3.Error as error:
        raise scratch_failure(path, error) from error


def write_vectors(
    source: LayerSource,
    ledger: Ledger,
    update: Update,
    neighbours: np.ndarray,
    stands: StandTally | None,
    warned: References | None,
    target: Folder,
) -> PatchTotals:
    """Write the patches and alerts into `target`, with their neighbours, stands and warnings."""

    def touching(ids: np.ndarray) -> Columns:
        return (
            {NEIGHBOURS: _list_neighbours(ids, neighbours)} if ONSET_DATE in source.layers else {}
        )

    grid, fields = source.layout.grid, Fields.of(source, update.min_pixels)
    largest: list[Patch] = []
    count = alert_pixels = alerted = 0
    with scratch_folder() as scratch:
        with AlertFile(scratch / ALERTS_FILE) as alerts:
            for whole, fresh, worsened in _patch_batches(source, ledger, fields, scratch):
                columns = {"id": whole.ids, "area_ha": _areas(whole.pixels, grid)}
                columns |= fields.attributes(whole) | touching(whole.ids)
                columns |= stands.labels(whole.ids) if stands else {}
                columns |= warned.columns(whole.ids) if warned else {}
                append_rows(scratch / CHANGES_FILE, to_map(whole.shapes, grid), columns, grid.crs)
                for name, ground in {"new": fresh, "worsened": worsened}.items():
                    labels = stands.labels(ground.ids, name) if stands else {}
                    columns = _alert_columns(whole, ground, name, grid, fields, update)
                    columns |= touching(ground.ids) | labels
                    columns |= warned.columns(ground.ids, name) if warned else {}
                    alerts.add(_alert_features(ground, columns, grid))
                    alert_pixels += int(ground.pixels.sum())
                largest += _largest(whole, grid, fields)
                largest = sorted(largest, key=lambda patch: (-patch.area_ha, patch.id))[:_LARGEST]
                count += len(whole.ids)
                alerted += len(np.union1d(fresh.ids, worsened.ids))
        require_rows(scratch / CHANGES_FILE, count)
        target.put(CHANGES_FILE, scratch / CHANGES_FILE)
        target.put(ALERTS_FILE, alerts.path)
    target.write(ALERT_FIELDS_FILE, _alert_fields())
    return PatchTotals(count, tuple(largest), alerts.count, hectares(alert_pixels, grid), alerted)


def _patch_batches(
    source: LayerSource, ledger: Ledger, fields: Fields, scratch: Path
) -> Iterator[list[Outlines]]:
    """Yield whole patches, their new ground and their worsened ground, in at least one batch."""
    with ExitStack() as stack:
        spools = [
            stack.enter_context(open_spool(scratch / f"{name}.sqlite", len(fields.columns)))
            for name in ("whole", "fresh", "worsened")
        ]
        for block in source.layout.blocks:
            if (entries := ledger.confirmed(block)).pixels.size:
                traced = trace_block(source, block, entries, fields)
                for spool, parts in zip(spools, traced, strict=True):
                    spool.add(parts)
        for start in range(0, ledger.next_id, _BATCH_IDS):
            ids = range(start, start + _BATCH_IDS)
            yield [merge_parts(spool.read(ids), fields) for spool in spools]


def _list_neighbours(ids: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Return the ids that each of `ids` touches, as text, from sorted rows of touching ids."""
    starts, stops = np.searchsorted(neighbours[:, 0], [ids, ids + 1]).tolist()
    lists = (neighbours[start:stop, 1].tolist() for start, stop in zip(starts, stops, strict=True))
    return np.array([SEPARATOR.join(map(str, own)) or None for own in lists], object)


def _areas(pixels: np.ndarray, grid: Grid) -> np.ndarray:
    return (pixels * grid.pixel_ha).round(6)


def _alert_columns(
    whole: Outlines, ground: Outlines, name: str, grid: Grid, fields: Fields, update: Update
) -> Columns:
    """Describe the "new" or the "worsened" `ground` of some of the `whole` patches."""
    patch_pixels = whole.pixels[np.searchsorted(whole.ids, ground.ids)]
    # The first few pixels of a felling may have been announced as the edge of its neighbour.
    known = patch_pixels - ground.pixels
    is_new = (ground.ids >= update.first_new_id) & (
        known < np.maximum(update.min_pixels, ground.pixels)
    )
    has_grown = (known > 0) & ~is_new & (name == "new")
    columns = {
        "patch_id": ground.ids,
        "kind": np.where(has_grown, "grew", name),
        "run": np.full(len(ground.ids), update.run),
        "area_ha": _areas(ground.pixels, grid),
        "patch_area_ha": _areas(patch_pixels, grid),
    }
    if update.announced:
        columns["announced"] = np.full(len(ground.ids), update.announced, "datetime64[D]")
    attributes = fields.attributes(ground)
    return columns | {key: attributes[key] for key in _ALERT_FIELDS if key in attributes}


def _alert_features(ground: Outlines, columns: Columns, grid: Grid) -> list[str]:
    geometries = shapely.to_geojson(to_lonlat(to_map(ground.shapes, grid), grid))
    features = []
    for geometry, *values in zip(geometries, *map(plain_values, columns.values()), strict=True):
        row = dict(zip(columns, values, strict=True))
        name = f"{row['run']}-{row['patch_id']}{'-worsened' * (row['kind'] == 'worsened')}"
        features.append(
            f'{{"type":"Feature","id":"{name}",'
            f'"properties":{json.dumps(row)},"geometry":{geometry}}}'
        )
    return features


def _alert_fields() -> bytes:
    """Return a virtual layer over the alerts. GeoJSON cannot name its fields while it is empty."""
    root, name = ElementTree.Element("OGRVRTDataSource"), ALERTS_FILE.partition(".")[0]
    layer = ElementTree.SubElement(root, "OGRVRTLayer", name=name)
    ElementTree.SubElement(layer, "SrcDataSource", relativeToVRT="1").text = ALERTS_FILE
    ElementTree.SubElement(layer, "GeometryType").text = "wkbMultiPolygon"
    ElementTree.SubElement(layer, "LayerSRS").text = "EPSG:4326"
    for key, kind in _ALERT_FIELDS.items():
        ElementTree.SubElement(layer, "Field", name=key, type=kind)
    ElementTree.indent(root)
    return ElementTree.tostring(root) + b"\n"


def _largest(patches: Outlines, grid: Grid, fields: Fields) -> list[Patch]:
    top = patches.select(np.argsort(-patches.pixels, kind="stable")[:_LARGEST])
    points = to_map(shapely.point_on_surface(top.shapes), grid)
    places = np.hstack([*map(shapely.get_coordinates, (to_lonlat(points, grid), points))]).tolist()
    attributes = fields.attributes(top)
    dates = {name: plain_values(attributes[name]) for name in _PATCH_DATES if name in attributes}
    return [
        Patch(
            int(top.ids[row]),
            hectares(top.pixels[row], grid),
            *place,
            **{name: days[row] for name, days in dates.items()},
        )
        for row, place in enumerate(places)
    ]
