"""Read patches, alerts and stands back from the products, as far as pages can show them.

Pages read the files and not the run's memory, so that they can be written again after a review.
"""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

import numpy as np
import shapely

from canopywatch.core.geometry import to_lonlat
from canopywatch.core.grid import Grid
from canopywatch.core.record import RunRecord
from canopywatch.io.scratch import scratch_folder
from canopywatch.io.storage import Folder
from canopywatch.products.geopackage import SqlLayer, decode_shapes, open_layer, quoted
from canopywatch.products.news import (
    CHANGE_DATES,
    LATE_EDGE_HA,
    PatchNews,
    count_warnings,
    last_update,
    news_of_update,
    on_grid,
    rank_warnings,
    read_warnings,
    stands_of,
    update_as_text,
    warned_as_text,
    warning_as_text,
    warnings_as_text,
)
from canopywatch.products.opening import StoredLayer
from canopywatch.products.publishing import fetch
from canopywatch.products.spans import Spans
from canopywatch.products.stand_totals import STAND_ORDER
from canopywatch.products.summary import CHANGES_FILE, GROUPS_FILE, STANDS_FILE, WARNINGS_FILE

MOST_PATCHES = 8_000
MOST_WARNINGS = 1_000
MOST_STANDS = 50_000
LARGEST = 10
RECENT = timedelta(days=90)
"""Patches that changed within this time before the last scene rank above older ones."""

Row = dict[str, Any]
"""A row of a table by column name, without the columns that have no value."""

_OPTIONAL = (*CHANGE_DATES, "confidence", "change_kind", "review", "recovered_ha")
_STAND_FIELDS = (
    *("stand_id", "stand_group", "area_ha", "forest_ha", "changed_ha", "new_ha", "worsened_ha"),
    *("provisional_ha", "unseen_ha", "recovered_ha", "real_ha", "false_ha", "patch_count"),
    *("first_change_date", "last_change_date", "change_kind", "confidence"),
    *("main_patch_id", "last_intact_date", "first_changed_date", "newest_patch_date"),
)


@dataclass(frozen=True)
class ProductFiles:
    """One set of products. Each file is taken from the first of `folders` that has it."""

    folders: tuple[Folder, ...]
    names: Collection[str]
    """The files that belong to the set. Others in the folders are superseded, or a user's."""
    alerts: tuple[Folder, str]
    """The folder and name of the file with the news. If it is absent, there is no news."""
    record: RunRecord | None = None
    """The record of the latest run. An export, or a comparison of two dates, has none."""
    ledger: Folder | None = None
    """The folder of the products' ledger, which holds their early warnings."""

    def holder(self, name: str) -> Folder | None:
        """Return the folder from which to read a file, or None if the set lacks it."""
        folders = self.folders if name in self.names else ()
        return next((folder for folder in folders if folder.exists(name)), None)

    def raster(self, name: str, max_size: int) -> StoredLayer | None:
        """Return a layer at a size of at most `max_size` pixels a side, if there is one."""
        folder = self.holder(f"{name}.tif")
        stored = folder and StoredLayer.find(folder, name)
        return stored.reduced(max_size) if stored else None

    @contextmanager
    def layer(self, name: str) -> Iterator[SqlLayer | None]:
        """Open a private copy of a GeoPackage, or yield None if there is no such file."""
        if folder := self.holder(name):
            with scratch_folder() as scratch, open_layer(fetch(folder, name, scratch)) as layer:
                yield layer
        else:
            yield None


@dataclass(frozen=True)
class Tally:
    """A number of patches, and an area in hectares."""

    count: int = 0
    ha: float = 0.0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.count + other.count, self.ha + other.ha)

    def __bool__(self) -> bool:
        return self.count > 0


@dataclass(frozen=True)
class ListedStands:
    """The first rows of the stands or their groups: those with news, then the most changed."""

    rows: list[Row]
    count: int
    with_news: int
    with_change: int


@dataclass(frozen=True)
class ListedWarnings:
    """The early warnings that are open or were closed lately."""

    summary: str
    by_state: dict[str, list[Row]]
    """The first `MOST_WARNINGS` of each state, with an `outline` in pixels and a story, `told`."""
    counts: dict[str, int]

    @property
    def rows(self) -> list[Row]:
        return [row for rows in self.by_state.values() for row in rows]


@dataclass(frozen=True)
class Findings:
    """The patches and stands of an output. Geometries are in pixels, as column and row."""

    patches: list[Row]
    """The first `MOST_PATCHES` by rank, with the columns of changes.gpkg, `outline`, a point
    inside (`col`, `row`, `lon`, `lat`), `last_date`, and any `alert`, `new_ha`, `worsened_ha`.
    `added_when` and `worsened_when` date its news in words, and `warned` its early warning.
    `stand_keys` lists the name and the group (or None)
    of each of the patch's stands, the largest share first."""
    largest: list[Row]
    left_out: np.ndarray
    """The column and row of the centre of every other patch."""
    total: Tally
    news: dict[str, Tally]
    """By kind of alert (new, grew or worsened), the ground that the last update announced."""
    by_class: dict[tuple[int | None, int | None], Tally]
    """By kind of change and confidence."""
    by_review: dict[str, Tally]
    recovered: Tally
    stands: ListedStands | None
    groups: ListedStands | None
    update: str = ""
    """Sentences on the last update's news and date, and on whether a later run found nothing."""
    early: ListedWarnings | None = None

    @property
    def alerted(self) -> list[Row]:
        return [patch for patch in self.patches if "alert" in patch]


def read_findings(files: ProductFiles, grid: Grid, last: date | None) -> Findings:
    """Rank the patches: news first, then recent change, each by confidence, kind and size."""
    with files.layer(CHANGES_FILE) as layer:
        assert layer is not None
        database = layer.database
        news = news_of_update(*files.alerts)
        _create_view(layer, news)
        recent = ((last or date.max) - RECENT).isoformat()
        order = (
            f"alert IS NULL, review IS 'false', alert IS NULL AND last_date < '{recent}', "
            f"alert IS 'grew' AND worsened_ha = 0 AND new_ha < {LATE_EDGE_HA}, "
            "confidence DESC, change_kind DESC, coalesce(new_ha + worsened_ha, area_ha) DESC, id"
        )
        ranked = np.array(_column(database, f"SELECT fid FROM patches ORDER BY {order}"), int)
        by_size = "SELECT fid FROM patches ORDER BY area_ha DESC, id"
        largest = _column(database, f"{by_size} LIMIT {LARGEST}")
        # The report numbers the largest patches, so the map must have them too.
        is_shown = np.isin(ranked, largest)
        is_shown[np.flatnonzero(~is_shown)[: MOST_PATCHES - len(largest)]] = True
        patches = _read_patches(database, ranked[is_shown].tolist(), files, grid)
        for patch in (patch for patch in patches.values() if patch["id"] in news):
            patch.update(_news_dates(news[patch["id"]], patch))
        for patch in patches.values():
            if warned := _warned(patch, news.get(patch["id"])):
                patch["warned"] = warned

        def tally(columns: str, area: str = "area_ha") -> dict[Any, Tally]:
            query = f"SELECT count(*), total({area}), {columns} FROM patches GROUP BY {columns}"
            rows = database.execute(query)
            return {tuple(key) if key[1:] else key[0]: Tally(n, ha) for n, ha, *key in rows}

        by_class = tally("change_kind, confidence")
        return Findings(
            patches=list(patches.values()),
            largest=[patches[fid] for fid in largest],
            left_out=_centres(layer, ranked[~is_shown], grid),
            total=sum(by_class.values(), Tally()),
            news=_tally_news(news),
            by_class=by_class,
            by_review={mark: found for mark, found in tally("review").items() if mark},
            recovered=tally("recovered_ha > 0", "recovered_ha").get(1, Tally()),
            stands=_read_stands(files, STANDS_FILE, grid),
            groups=_read_stands(files, GROUPS_FILE, grid),
            update=_describe_update(files),
            early=_read_warnings(files, grid),
        )


def _read_warnings(files: ProductFiles, grid: Grid) -> ListedWarnings | None:
    record = files.record
    if not (files.ledger and (record.early_warnings if record else WARNINGS_FILE in files.names)):
        return None
    issued = read_warnings(files.ledger)
    totals = (record and record.early_warnings) or count_warnings(issued, run=1)
    rows = rank_warnings(row for row in issued if row["is_shown"])
    counts, by_state = Counter(row["state"] for row in rows), {}
    for state in counts:
        first = [row for row in rows if row["state"] == state][:MOST_WARNINGS]
        outlines = _in_pixels(on_grid([row["ground"] for row in first], grid), grid)
        by_state[state] = [
            row | {"outline": outline, "told": warning_as_text(row)}
            for row, outline in zip(first, shapely.transform(outlines, np.round), strict=True)
        ]
    return ListedWarnings(warnings_as_text(totals), by_state, counts)


def _warned(patch: Row, news: PatchNews | None) -> str:
    """Say when a patch was warned of, and when its added ground was if that had another warning."""
    own, added = warned_as_text(patch), warned_as_text(news.warning()) if news else ""
    told = [own, f"the added ground was {added}" if added not in ("", own) else ""]
    text = "; ".join(filter(None, told))
    return text[:1].upper() + text[1:]


def _describe_update(files: ProductFiles) -> str:
    record = files.record
    return update_as_text(last_update(record, *files.alerts), record.run) if record else ""


def _news_dates(news: PatchNews, patch: Row) -> Iterator[tuple[str, str]]:
    """Yield when the added ground changed and when ground worsened, which may be years apart."""
    for name, kind in {"added_when": "grew", "worsened_when": "worsened"}.items():
        own = replace(news, alerts=tuple(pair for pair in news.alerts if pair[0]["kind"] == kind))
        if when := own.dates(patch)["when"]:
            yield name, when


def _tally_news(news: Mapping[int, PatchNews]) -> dict[str, Tally]:
    by_kind: dict[str, Tally] = defaultdict(Tally)
    for each in news.values():
        for alert, ha in each.alerts:
            by_kind[alert["kind"]] += Tally(1, ha)
    return {kind: Tally(tally.count, round(tally.ha, 6)) for kind, tally in by_kind.items()}


def _create_view(layer: SqlLayer, news: Mapping[int, PatchNews]) -> None:
    """Define `patches`: the layer with each patch's alerts, and NULL for the columns it lacks."""
    columns = layer.types()
    added = ("alert", "new_ha", "worsened_ha", "last_date")
    listed = [f"layer.{quoted(name)}" for name in columns if name not in added]
    listed += [f"NULL AS {name}" for name in _OPTIONAL if name not in columns]
    days = ", ".join(f"coalesce({n}, '')" for n in CHANGE_DATES if n in columns)
    layer.database.execute(
        "CREATE TEMP TABLE news (patch_id INTEGER PRIMARY KEY, alert, new_ha, worsened_ha, day)"
    )
    layer.database.executemany(
        "INSERT INTO news VALUES (?, ?, ?, ?, ?)",
        ((key, min(n.kinds), n.new_ha, n.worsened_ha, n.latest()) for key, n in news.items()),
    )
    layer.database.execute(
        f"""
        CREATE TEMP VIEW patches AS SELECT
            layer._rowid_ AS fid, geom, {", ".join(listed)},
            news.alert, news.new_ha, news.worsened_ha,
            nullif(max(coalesce(news.day, ''), {days or "''"}), '') AS last_date
            FROM {layer.table} AS layer LEFT JOIN news ON news.patch_id = layer.id;
        """
    )


def _column(database: sqlite3.Connection, query: str) -> list[Any]:
    return [value for (value,) in database.execute(query)]


def _rows(cursor: sqlite3.Cursor) -> list[Row]:
    names = [column[0] for column in cursor.description]
    return [
        {name: value for name, value in zip(names, row, strict=True) if value is not None}
        for row in cursor
    ]


def _read_patches(
    database: sqlite3.Connection, fids: Sequence[int], files: ProductFiles, grid: Grid
) -> dict[int, Row]:
    query = f"SELECT * FROM patches WHERE fid IN ({', '.join(map(str, fids))})"
    by_fid = {row.pop("fid"): row for row in _rows(database.execute(query))}
    patches = [by_fid[fid] for fid in fids]
    shapes = decode_shapes([patch.pop("geom") for patch in patches])
    points = shapely.point_on_surface(shapes)
    places = [
        shapely.get_coordinates(p) for p in (_in_pixels(points, grid), to_lonlat(points, grid))
    ]
    outlines = shapely.transform(_in_pixels(shapes, grid), np.round)
    for patch, outline, place in zip(patches, outlines, np.hstack(places).tolist(), strict=True):
        patch.update(zip(("col", "row", "lon", "lat"), place, strict=True), outline=outline)
    with files.layer(STANDS_FILE) as stands:
        keys = stands_of(Spans.of(shapes, grid), shapes, stands, grid) if stands else {}
    for number, own in keys.items():
        patches[number]["stand_keys"] = own
    return dict(zip(fids, patches, strict=True))


def _centres(layer: SqlLayer, fids: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the centres of the rows' boxes, from the spatial index."""
    if not fids.size:
        return np.empty((0, 2))
    query = f"SELECT id, (minx + maxx) / 2, (miny + maxy) / 2 FROM rtree_{layer.name}_geom"
    table = np.fromiter(layer.database.execute(query), np.dtype((float, 3)))
    return _to_pixels(table[np.isin(table[:, 0], fids), 1:], grid)


def _read_stands(files: ProductFiles, name: str, grid: Grid) -> ListedStands | None:
    with files.layer(name) as layer:
        if layer is None:
            return None
        columns = ", ".join(field for field in _STAND_FIELDS if field in layer.types())
        query = f"SELECT geom, {columns} FROM {layer.table} ORDER BY {STAND_ORDER}"
        rows = _rows(layer.database.execute(f"{query} LIMIT {MOST_STANDS}"))
        counts = layer.database.execute(
            "SELECT count(*), total(new_ha + worsened_ha > 0), total(changed_ha > 0) "
            f"FROM {layer.table}"
        ).fetchone()
    outlines = _in_pixels(decode_shapes([row.pop("geom", None) for row in rows]), grid)
    for row, outline in zip(rows, outlines, strict=True):
        if outline is not None and not outline.is_empty:
            row["outline"] = outline
    return ListedStands(rows, *map(int, counts))


def _in_pixels(shapes: np.ndarray, grid: Grid) -> np.ndarray:
    return shapely.transform(shapes, lambda points: _to_pixels(points, grid))


def _to_pixels(points: np.ndarray, grid: Grid) -> np.ndarray:
    return (points - (grid.west, grid.north)) / (grid.resolution, -grid.resolution)
