"""Follow early warnings from run to run, until each is confirmed or withdrawn.

All warnings of an output are kept in one file in the ledger's folder, so they count only once
their run has finished. The file holds outlines in degrees, which a new grid can read too.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np
import shapely

from canopywatch.core.dates import decode_dates
from canopywatch.core.geometry import to_lonlat
from canopywatch.core.grid import Grid
from canopywatch.core.layers import (
    PROVISIONAL_DATE,
    PROVISIONAL_STRENGTH,
    STATUS,
    LayerSource,
    Status,
)
from canopywatch.io.scratch import scratch_folder
from canopywatch.io.storage import Folder
from canopywatch.products.grouping import add_up
from canopywatch.products.ledger import Ledger
from canopywatch.products.likely_ground import CRITERIA, has_early_warnings, likely_ground
from canopywatch.products.mapping_unit import read_pixels
from canopywatch.products.news import WARNING_FIELDS, Row, on_grid, read_warnings
from canopywatch.products.outlines import to_map, trace_spans
from canopywatch.products.patches import mapping_unit_pixels
from canopywatch.products.spans import Spans
from canopywatch.products.stand_totals import StandIndex, join_names
from canopywatch.products.stands import SEPARATOR
from canopywatch.products.summary import WARNINGS_FILE, hectares
from canopywatch.products.vectors import AlertFile, References, Update

SHOWN_AFTER_CLOSING = timedelta(days=30)
"""A confirmed or withdrawn warning stays in the published file, pages and list for this long."""


@dataclass(frozen=True)
class _Outcomes:
    """What has become of the ground of earlier warnings, which are known by their position."""

    provisional: Spans
    confirmed_sizes: np.ndarray
    """The number of each warning's confirmed pixels, in patches or under the mapping unit."""
    links: np.ndarray
    """Rows of a warning, a patch that confirms it, and their shared pixels: all, then new."""


def follow_warnings(
    source: LayerSource,
    ledger: Ledger,
    previous: Ledger | None,
    update: Update,
    stands: StandIndex | None,
    target: Folder,
) -> References:
    """Bring the `previous` run's warnings up to date, and write them into `ledger` and `target`.

    A warning stays open while it shares likely ground. After that it is confirmed if a patch lies
    on its ground. Otherwise it is withdrawn, as soon as less than half of it is provisional.
    """
    grid = source.layout.grid
    rows = read_warnings(previous.folder) if previous and previous.has_warnings else []
    if previous and previous.layout.grid != grid:
        rows = [row | {"first_patch_id": 1} for row in rows]
    live = [row for row in rows if row["state"] != "withdrawn"]
    warned = Spans.of(on_grid([_warned_ground(row) for row in live], grid), grid)
    sizes = warned.sizes(len(live))
    outcomes = _find_outcomes(source, ledger, warned, sizes)

    was_open = np.array([row["state"] == "open" for row in live], bool)
    likely = likely_ground(source, update.min_pixels)
    holders, held = _claims(warned.select(was_open[warned.owner]), sizes, likely)
    is_linked = np.isin(np.arange(len(live)), outcomes.links[:, 0])
    lingers = 2 * outcomes.provisional.sizes(len(live)) >= np.maximum(sizes, 1)
    stays = was_open & lingers & ~is_linked & has_early_warnings(source)
    stays[holders] = True

    kept = warned.select(stays[warned.owner])
    added = _give_out(likely.without(kept), holders, held, len(live))
    first_id = len(rows) + 1
    issued = range(first_id, first_id + int(added.owner.max(initial=len(live) - 1)) + 1 - len(live))
    new = [_new_warning(number, update, ledger.next_id) for number in issued]
    rows, live = rows + new, live + new

    same = np.arange(len(live))
    still = outcomes.provisional.select(stays[outcomes.provisional.owner])
    shown = Spans.join([still, added]).merged(same)
    _describe_ground(live, shown, grid, stands)
    _describe_suspicion(live, shown, source)
    for number, outline in _outlines(Spans.join([kept, added]).merged(same), grid):
        live[number]["warned_ground"] = shapely.to_wkb(outline, hex=True)

    closes = was_open & ~stays
    for number in np.flatnonzero(closes).tolist():
        is_small = 2 * outcomes.confirmed_sizes[number] >= max(sizes[number], 1)
        reason = "its confirmed ground is too small for a patch" if is_small else "it faded"
        if not has_early_warnings(source) or not sizes[number]:
            reason = "the job no longer watches this ground for early warnings"
        _close(live[number], update, None if is_linked[number] else reason)
    _describe_ground(live, warned.select(closes[warned.owner]), grid, stands)

    references = _link(live, outcomes.links)
    _save(rows, update.day, ledger.folder, target)
    return references


def _warned_ground(row: Row) -> shapely.Geometry:
    """Return all the ground that a warning has ever had, in degrees."""
    return shapely.from_wkb(row["warned_ground"]) if "warned_ground" in row else row["ground"]


def _find_outcomes(
    source: LayerSource, ledger: Ledger, warned: Spans, sizes: np.ndarray
) -> _Outcomes:
    provisional, confirmed, shared = [], np.zeros(len(sizes)), [np.empty((0, 4), np.int64)]
    for block in source.layout.blocks:
        inside = warned.within(block)
        if not inside.owner.size:
            continue
        status = source.read(block, STATUS.name)
        provisional.append(Spans.of_mask(status == np.uint8(Status.PROVISIONAL), block))
        counts = inside.count(status == np.uint8(Status.CONFIRMED))
        confirmed += np.bincount(inside.owner, counts, len(sizes))
        entries = ledger.confirmed(block)
        owners, members = inside.members(entries.pixels)
        ones = np.ones_like(owners)
        shared.append(add_up(owners, entries.patch[members], ones, entries.fresh[members]))
    links = add_up(*np.concatenate(shared).T)
    # A few pixels that join the edge of a neighbouring patch confirm nothing.
    smallest = mapping_unit_pixels(CRITERIA.area_ha, source.layout.grid)
    is_enough = links[:, 2] >= np.minimum(smallest / 2, sizes[links[:, 0]] / 4)
    return _Outcomes(warned.cut_by(Spans.join(provisional))[0], confirmed, links[is_enough])


def _claims(warned: Spans, sizes: np.ndarray, likely: Spans) -> np.ndarray:
    """Pair warnings with the likely pieces that share at least half of the smaller of the two.

    Returns the warnings in rising order and their pieces, as two rows.
    """
    parts, pieces = warned.cut_by(likely)
    claims = add_up(parts.owner, pieces, parts.stop - parts.start)
    smaller = np.minimum(sizes[claims[:, 0]], likely.sizes(0)[claims[:, 1]])
    return claims[2 * claims[:, 2] >= smaller, :2].T


def _give_out(unwarned: Spans, holders: np.ndarray, held: np.ndarray, first_new: int) -> Spans:
    """Give each piece's unwarned ground to the oldest warning that holds it, or to a new one."""
    pieces, piece_of = np.unique(unwarned.owner, return_inverse=True)
    oldest = dict(zip(held[::-1].tolist(), holders[::-1].tolist(), strict=True))
    owners = np.array([oldest.get(piece, -1) for piece in pieces.tolist()], int)
    owners[owners < 0] = first_new + np.arange((owners < 0).sum())
    return replace(unwarned, owner=owners[piece_of])


def _new_warning(number: int, update: Update, first_patch_id: int) -> Row:
    return dict.fromkeys(WARNING_FIELDS) | {
        "warning_id": number,
        "kind": "early",
        "state": "open",
        "warned_date": update.day.isoformat(),
        "run": update.run,
        "first_patch_id": first_patch_id,
    }


def _close(row: Row, update: Update, reason: str | None) -> None:
    """Withdraw a warning for a `reason`, or confirm it if there is none."""
    row["ground"] = _warned_ground(row)
    row["state"], row["reason"] = "withdrawn" if reason else "confirmed", reason
    row["closed_date"] = max(update.day.isoformat(), row["warned_date"])
    row["closed_run"] = update.run
    del row["warned_ground"]


def _outlines(ground: Spans, grid: Grid) -> Iterator[tuple[int, shapely.Geometry]]:
    """Yield each owner of `ground` with its outline in degrees."""
    owners, shapes = trace_spans(ground)
    return zip(owners.tolist(), to_lonlat(to_map(shapes, grid), grid), strict=True)


def _describe_ground(
    rows: Sequence[Row], ground: Spans, grid: Grid, stands: StandIndex | None
) -> None:
    """Give the warnings that own some `ground` its outline, hectares, place and stands."""
    sizes, (owners, shapes) = ground.sizes(len(rows)), trace_spans(ground)
    shapes = to_map(shapes, grid)
    points = shapely.get_coordinates(to_lonlat(shapely.point_on_surface(shapes), grid)).round(6)
    zones = defaultdict(list)
    if stands and owners.size:
        parts, owner_of = stands.load().cut_by(ground)
        shares = add_up(owner_of, parts.owner, parts.stop - parts.start)
        for owner, zone, _ in shares[np.argsort(-shares[:, 2], kind="stable")].tolist():
            zones[owner].append(zone)
    described = zip(owners.tolist(), to_lonlat(shapes, grid), points.tolist(), strict=True)
    for number, outline, (lon, lat) in described:
        names, groups = stands.named(zones[number]) if stands else ([], [])
        rows[number].update(ground=outline, area_ha=hectares(sizes[number], grid), lon=lon, lat=lat)
        rows[number].update(stands=join_names(names), stand_groups=join_names(groups))
        rows[number]["groups"] = groups


def _describe_suspicion(rows: Sequence[Row], ground: Spans, source: LayerSource) -> None:
    """Give the warnings that own some `ground` its median first view and its mean strength."""
    tables = [np.empty((0, 4), np.int64)]
    for block in source.layout.blocks:
        owners, pixels = ground.within(block).pixels()
        if owners.size:
            (days,) = read_pixels(source, block, PROVISIONAL_DATE.name, pixels)
            (strength,) = read_pixels(source, block, PROVISIONAL_STRENGTH.name, pixels)
            # Whole thousandths add up to the same sum in any blocks.
            thousandths = (1000 * np.nan_to_num(strength)).round()
            tables.append(add_up(owners, days, np.ones_like(owners), thousandths))
    table = add_up(*np.concatenate(tables).T)
    owners, starts = np.unique(table[:, 0], return_index=True)
    for number, own in zip(owners, np.split(table, starts)[1:], strict=True):
        reached = own[:, 2].cumsum()
        median = decode_dates(own[:, 1])[np.searchsorted(reached, reached[-1] / 2)]
        rows[number]["first_changed_date"] = None if np.isnat(median) else str(median)
        rows[number]["strength"] = round(float(own[:, 3].sum() / reached[-1] / 1000), 2)


def _link(rows: Sequence[Row], links: np.ndarray) -> References:
    """Name each warning's patches, and return the first warning of each patch and its news."""
    references, patches = References({}, {}), defaultdict(list)
    for number, patch, _, fresh in links.tolist():
        row = rows[number]
        patches[number].append(str(patch))
        # A patch that is older than the warning was not warned of, though its new ground was.
        if patch >= row["first_patch_id"]:
            references.patches.setdefault(patch, (row["warning_id"], row["warned_date"]))
        if fresh:
            references.news.setdefault(patch, (row["warning_id"], row["warned_date"]))
    for number, row in enumerate(rows):
        row["patch_ids"] = SEPARATOR.join(patches[number]) or None
    return references


def _save(rows: Sequence[Row], day: date, ledger: Folder, target: Folder) -> None:
    oldest = (day - SHOWN_AFTER_CLOSING).isoformat()
    for row in rows:
        row["is_shown"] = row["state"] == "open" or row["closed_date"] >= oldest
    _write(ledger, rows)
    public = (*WARNING_FIELDS, "ground")
    _write(target, ({name: row[name] for name in public} for row in rows if row["is_shown"]))


def _write(folder: Folder, rows: Iterable[Row]) -> None:
    with scratch_folder() as scratch:
        with AlertFile(scratch / WARNINGS_FILE) as file:
            for row in rows:
                properties = json.dumps({name: row[name] for name in row if name != "ground"})
                feature = (
                    f'{{"type":"Feature","id":{row["warning_id"]},"properties":{properties},'
                    f'"geometry":{shapely.to_geojson(row["ground"])}}}'
                )
                file.add([feature])
        folder.put(WARNINGS_FILE, file.path)
