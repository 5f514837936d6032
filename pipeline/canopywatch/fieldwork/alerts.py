"""`alerts`: the patches with news since a date or a run, in the order in which to visit them."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import shapely

from canopywatch.core.geometry import parts_of, to_lonlat
from canopywatch.core.grid import Grid
from canopywatch.core.layers import CHANGE_KIND, CONFIDENCE
from canopywatch.core.record import LastUpdate, RunRecord
from canopywatch.display import one_line, patches_as_text
from canopywatch.errors import InputError, StateError, printable
from canopywatch.fieldwork import early as early_lists
from canopywatch.fieldwork.exports import export_alerts
from canopywatch.fieldwork.marks import Mark, load_marks
from canopywatch.io.scratch import scratch_folder
from canopywatch.io.tables import plain
from canopywatch.job.maps import MapsLike, resolve_maps
from canopywatch.job.values import parse_day
from canopywatch.products.geopackage import SqlLayer, decode_shapes, open_layer
from canopywatch.products.news import (
    CHANGE_DATES,
    LATE_EDGE_HA,
    PatchNews,
    StandKey,
    areas_as_text,
    last_update,
    latest_day,
    news_on_ground,
    on_grid,
    read_alerts,
    stands_of,
    update_as_text,
    warned_as_text,
    warning_as_text,
)
from canopywatch.products.outlines import to_map
from canopywatch.products.publishing import fetch
from canopywatch.products.spans import Spans
from canopywatch.products.stand_totals import join_names
from canopywatch.products.story import story_as_text
from canopywatch.products.styles import class_words
from canopywatch.products.summary import CHANGES_FILE, GROUPS_FILE, STANDS_FILE
from canopywatch.state.format import alerts_archive_name
from canopywatch.state.manifest import Manifest, load_manifest
from canopywatch.state.output import Output, explaining_storage

COLUMNS = (
    *("rank", "patch_id", "when", "alert", "new_ha", "worsened_ha", "area_ha", "patch_area_ha"),
    *("confidence", "change_kind", "story", "last_intact_date", "first_changed_date"),
    *("onset_date", "change_date", "alert_date", "recovered_date", "stands", "stand_groups"),
    *("alert_stands", "alert_stand_groups", "neighbours", "lon", "lat", "run"),
    *("review", "cause", "note", "review_date", "review_history", "warning_id", "warned_date"),
)
_PRINTED = (
    *COLUMNS[:6],
    *("confidence", "change_kind", "alert_date", "lon", "lat", "stands", "neighbours"),
    "review",
)
_MOST_PRINTED = 40
_FORMATS = dict.fromkeys(("area_ha", "new_ha", "worsened_ha"), "{:.2f}")
_FORMATS |= dict.fromkeys(("lon", "lat"), "{:.5f}")
_ALERT_DAYS = ("announced", *CHANGE_DATES)
_MARK_FIELDS = ("review", "review_date", "cause", "note")
_RENAMED = {
    "id": "patch_id",
    "area_ha": "patch_area_ha",
    "review_cause": "cause",
    "review_note": "note",
}

Row = dict[str, Any]


@dataclass(frozen=True, repr=False, eq=False)
class Alerts:
    """The result of `alerts`. It prints as a table."""

    title: str
    table: pd.DataFrame
    """A row for each patch. `area_ha` counts its `new_ha` and `worsened_ha` together, each
    pixel once. `stands` are those of the whole patch, and `alert_stands` those of its news,
    each with its group where they lie in several."""
    outlines: np.ndarray
    """Each patch's whole outline, in longitude and latitude."""
    note: str = ""
    """Tells of the last update, if the list is of that and a later run has found nothing new."""

    _printed: ClassVar[tuple[str, ...]] = _PRINTED

    def __len__(self) -> int:
        return len(self.table)

    def write(self, path: str | Path) -> Path:
        """Write a .gpx, .kml, .xlsx, .csv, .geojson or .gpkg file, and return its path."""
        target = Path(path).expanduser()
        with explaining_storage(f"Cannot write {target}", "Close it, or choose another name."):
            export_alerts(target, self.title, self.table, self.outlines)
        return target

    def __repr__(self) -> str:
        notes = [self.note] if self.note else []
        if not len(self):
            return printable("\n".join([f"{self.title}: none.", *notes]))
        first = self.table.head(_MOST_PRINTED)
        shown = first[list(self._printed)].dropna(axis="columns", how="all")
        formats = {key: form for key, form in _FORMATS.items() if key in shown}
        shown = shown.assign(**{key: shown[key].map(form.format) for key, form in formats.items()})
        shown = shown.astype(object).where(shown.notna(), "").map(lambda cell: one_line(str(cell)))
        if "stands" in shown:
            shown["stands"] = shown["stands"].map(lambda text: one_line(text, 120))
        lines = [f"{self.title}: {self._totals()}", *notes]
        lines.append(shown.to_string(index=False))
        for _, row in first.astype(object).where(first.notna(), None).iterrows():
            lines += self._remarks(row)
        if len(self) > len(first):
            lines.append(f"… and {len(self) - len(first):,} more.")
        return printable("\n".join(lines))

    def _totals(self) -> str:
        return describe_areas(self.table)

    def _remarks(self, row: pd.Series) -> list[str]:
        return [f"Patch {row['patch_id']}: {told}" for told in describe_past(row)]


class EarlyAlerts(Alerts):
    """The result of `alerts` for early warnings. `table` has a row for each, open ones first."""

    _printed = early_lists.PRINTED

    def _totals(self) -> str:
        by_state = self.table.groupby("state", sort=False)["area_ha"]
        return "; ".join(f"{len(ha):,} {state}, on {ha.sum():,.2f} ha" for state, ha in by_state)

    def _remarks(self, row: pd.Series) -> list[str]:
        has_outcome = row["closed_date"] or row["patch_ids"]
        told = f"Warning {row['warning_id']}: {warning_as_text(row.to_dict())}"
        return [told] if has_outcome else []


def describe_areas(table: pd.DataFrame) -> str:
    """Return the new and the worsened hectares of a list in words, with its number of patches."""
    areas = areas_as_text(*(table[name].sum() for name in ("new_ha", "worsened_ha", "area_ha")))
    return f"{areas} in {patches_as_text(len(table))}"


def describe_past(row: pd.Series) -> Iterator[str]:
    """Yield lines for a listed patch's early warning, story of several steps and earlier marks."""
    if warned := warned_as_text(row.to_dict()):
        yield warned
    if isinstance(row["story"], str) and ", " in row["story"]:
        yield row["story"]
    if isinstance(row["review_history"], str):
        yield f"marked earlier: {one_line(row['review_history'], 200)}"


def alerts(
    maps: MapsLike,
    *,
    since: date | str | int | None = None,
    group: str | Sequence[str] = (),
    early: bool = False,
) -> Alerts:
    """List the patches that are new, have grown or have worsened.

    They are ranked by confidence, then kind of change, then size. Slight growth follows other
    news, and what is marked false comes last.

    Args:
        maps: A `Job`, the path of a job file, an output folder or an s3:// URL.
        since: A day, to list what was confirmed or first announced on or after it. Or a run's
            number, to list what later runs announced. The default is the last run that changed
            the maps.
        group: The names of groups of stands. Only patches with news in one of them are kept.
        early: List the early warnings instead: those that are open or were closed in the last 30
            days, or with `since` those that were issued or closed since then.
    """
    names = [group] if isinstance(group, str) else list(group)
    output = Output(resolve_maps(maps).folder)
    with explaining_storage(f"Cannot read {output.root}", "Check the path and its permissions."):
        manifest = finished_run(output)
        if early:
            return _early_alerts(output, manifest, since, names)
        record = manifest.record
        note = ""
        if since is None:
            since = record.updated_run - 1
            if record.updated_run != record.run:
                note = update_as_text(archived_update(output, record), record.run)
        since = _parse_since(since, record.run)
        rows = _with_news(output, _announced(output, since), manifest)
        rows = _in_groups(rows, names, output, record.files) if names else rows
    title = ", ".join([record.title, *names, f"alerts {_since_as_text(since, record.run)}"])
    return replace(_ranked(title, rows, manifest), note=note)


def _early_alerts(
    output: Output, manifest: Manifest, since: date | str | int | None, groups: list[str]
) -> EarlyAlerts:
    record = manifest.record
    start = None if since is None else _parse_since(since, record.run)
    rows = early_lists.warnings_since(early_lists.warnings_of(output, manifest), start)
    if (why := early_lists.why_no_warnings(record)) and not rows:
        raise InputError(why)
    rows = _in_groups(rows, groups, output, record.files) if groups else rows
    when = f"as of run {record.run}" if start is None else _since_as_text(start, record.run)
    title = ", ".join([record.title, *groups, f"early warnings {when}"])
    note = why or (early_lists.NOT_CONFIRMED if rows else "")
    return EarlyAlerts(title, *early_lists.warnings_table(rows), note)


def _since_as_text(since: date | int, last_run: int) -> str:
    if isinstance(since, date):
        return f"since {since}"
    return f"of run {last_run}" if since == last_run - 1 else f"after run {since}"


def finished_run(output: Output) -> Manifest:
    """Return the manifest of an output's last run, or raise `StateError` if there is none."""
    if manifest := load_manifest(output.state):
        return manifest
    raise StateError(f"No run has finished in {output.root} yet. Run the job, or check output.")


@contextmanager
def _open_published(output: Output, name: str) -> Iterator[SqlLayer]:
    try:
        with scratch_folder() as scratch, open_layer(fetch(output.root, name, scratch)) as layer:
            yield layer
    except (FileNotFoundError, sqlite3.Error) as error:
        raise InputError(
            f"{output.root.path(name)} is missing or damaged. Move away what is left of it, and "
            "run the job again."
        ) from error


def read_patches(output: Output) -> list[Row]:
    """Return the rows of changes.gpkg, each with its `outline` in the map's CRS."""
    with _open_published(output, CHANGES_FILE) as layer:
        names = ["geom", *layer.types()]
        rows = [dict(zip(names, row, strict=True)) for row in layer.rows(names)]
    outlines = decode_shapes([row.pop("geom") for row in rows])
    pairs = zip(rows, outlines, strict=True)
    return [row | {"outline": outline} for row, outline in pairs if outline and row.get("id")]


def archived_alerts(output: Output, after_run: int = 0) -> Iterator[Row]:
    """Yield the alerts of the runs after `after_run`, each with its `ground` in degrees."""
    for name in output.archive.names():
        number = name.removesuffix(".geojson")
        if number.isdecimal() and int(number) > after_run:
            yield from read_alerts(output.archive, name)


def archived_update(output: Output, record: RunRecord) -> LastUpdate:
    """Return the last update of a finished run. For a release's run, the archive tells it."""
    return last_update(record, output.archive, alerts_archive_name(record.updated_run))


def _parse_since(since: object, last_run: int) -> date | int:
    text = str(since).strip().lower().removeprefix("run").strip(" :")
    if text.isdecimal() and len(text) < 8:
        if int(text) > last_run:
            raise InputError(
                f"since = {text} is no run: the last one is {last_run}. Give a run's number, or a "
                "whole date such as 2024-05-31."
            )
        return int(text)
    try:
        return parse_day(since)
    except (TypeError, ValueError) as error:
        raise InputError(f"since = {since!r} is neither a date nor a run. {error}.") from None


def _announced(output: Output, since: date | int) -> list[Row]:
    if isinstance(since, int):
        return list(archived_alerts(output, since))
    day = since.isoformat()
    return [alert for alert in archived_alerts(output) if latest_day(alert, _ALERT_DAYS) >= day]


def _with_news(output: Output, announced: list[Row], manifest: Manifest) -> list[Row]:
    """Return a row for each patch that holds announced ground."""
    patches, grid = read_patches(output), manifest.placement.grid
    outlines = np.array([patch["outline"] for patch in patches], object)
    news, ground, worsened = news_on_ground(announced, outlines, grid)
    stands = {}
    if news and STANDS_FILE in manifest.record.files:
        with _open_published(output, STANDS_FILE) as layer:
            stands = stands_of(ground, outlines[list(news)], layer, grid)
    points, rows = _inner_points(ground, grid), {}
    for number, own in news.items():
        patch, keys = patches[number], stands.get(number, [])
        groups = [*dict.fromkeys(group for _, group in keys if group is not None)]
        # The point leads to the news, which may lie at the far end of a large patch.
        is_whole = own.area_ha >= patch["area_ha"]
        rows[number] = {_RENAMED.get(key, key): value for key, value in patch.items()} | {
            **own.dates(patch),
            **own.warning(),
            "alert": next(kind for kind in ("new", "worsened", "grew") if kind in own.kinds),
            "alert_date": own.latest(_ALERT_DAYS),
            "new_ha": own.new_ha,
            "worsened_ha": own.worsened_ha,
            "area_ha": own.area_ha,
            "story": story_as_text(patch) or None,
            "alert_stands": _name_stands(keys),
            "alert_stand_groups": join_names(groups),
            "groups": groups,
            "point": patch["outline"].point_on_surface() if is_whole else points[number],
        }
    if marked := {number: news[number] for number, row in rows.items() if row.get("review")}:
        for number in _unseen(marked, ground, worsened, load_marks(output.root), grid):
            _move_mark_to_history(rows[number])
    return list(rows.values())


def _name_stands(keys: Sequence[StandKey]) -> str | None:
    """Name stands. Groups may share names, so stands of several groups are told apart."""
    is_mixed = len({group for _, group in keys}) > 1
    return join_names([f"{name} ({group})" if is_mixed and group else name for name, group in keys])


def _inner_points(ground: Spans, grid: Grid) -> dict[int, shapely.Point]:
    """Return the middle of each owner's longest run. Of equal runs, the most central is taken."""
    middle_rows = np.bincount(ground.owner, ground.row) / np.bincount(ground.owner).clip(1)
    off_centre = abs(ground.row - middle_rows[ground.owner])
    order = np.lexsort((off_centre, ground.start - ground.stop, ground.owner))
    best = ground.select(order[np.unique(ground.owner[order], return_index=True)[1]])
    points = to_map(shapely.points((best.start + best.stop) / 2, best.row + 0.5), grid)
    return dict(zip(best.owner.tolist(), points, strict=True))


def _unseen(
    news: dict[int, PatchNews], ground: Spans, worsened: Spans, marks: Sequence[Mark], grid: Grid
) -> set[int]:
    """Return the patches with news that no mark covers, or that worsened after the last look."""
    parts = [parts_of(shape) for shape in on_grid([mark.ground for mark in marks], grid)]
    mark_of = np.repeat(np.arange(len(marks)), [len(own) for own in parts])
    marked = Spans.of(np.concatenate([np.empty(0, object), *parts]), grid)
    seen_until = np.array([mark.seen_until or "NaT" for mark in marks], "datetime64[D]")[mark_of]
    count = int(ground.owner.max()) + 1
    worsened_on = np.full(count, "NaT", "datetime64[D]")
    for number, own in news.items():
        worsened_on[number] = own.latest(["worsened_date"]) or "NaT"

    def has_unseen(spans: Spans, days: np.ndarray) -> np.ndarray:
        pieces, patch_of = marked.cut_by(spans)
        is_outdated = seen_until[pieces.owner] < days[patch_of]
        seen = replace(pieces, owner=patch_of).select(~is_outdated).merged(np.arange(count))
        return seen.sizes(count) < spans.sizes(count)

    unseen = has_unseen(ground, np.full_like(worsened_on, "NaT"))
    return news.keys() & np.flatnonzero(unseen | has_unseen(worsened, worsened_on)).tolist()


def _move_mark_to_history(row: Row) -> None:
    verdict, day, *texts = (row.pop(name, None) for name in _MARK_FIELDS)
    words = " ".join(", ".join(filter(None, [verdict, *texts])).split())
    line = f"{day or 'Undated'}: {words} (does not cover all of this news)"
    row["review_history"] = "\n".join(filter(None, [row.get("review_history"), line]))


def _in_groups(
    rows: list[Row], names: list[str], output: Output, files: Sequence[str]
) -> list[Row]:
    if GROUPS_FILE not in files:
        raise InputError("The maps have no groups. Set stands and stand_group under [products].")
    with _open_published(output, GROUPS_FILE) as layer:
        known = [name for (name,) in layer.rows(["stand_group"])]
    wanted = set()
    for name in names:
        alike = [name] if name in known else [k for k in known if plain(k) == plain(name)]
        if not alike:
            raise InputError(f"There is no group {name!r}. Choose from: {', '.join(known[:30])}.")
        wanted.update(alike)
    return [row for row in rows if wanted.intersection(row["groups"])]


def _ranked(title: str, rows: list[Row], manifest: Manifest) -> Alerts:
    def order(row: Row) -> tuple:
        classes = (-(row.get(layer.name) or 0) for layer in (CONFIDENCE, CHANGE_KIND))
        is_edge = row["alert"] == "grew" and row["area_ha"] < LATE_EDGE_HA
        return row.get("review") == "false", is_edge, *classes, -row["area_ha"], row["patch_id"]

    rows, grid = sorted(rows, key=order), manifest.placement.grid
    points, outlines = (
        to_lonlat(np.array([row[key] for row in rows], object), grid)
        for key in ("point", "outline")
    )
    table = pd.DataFrame(rows, columns=list(COLUMNS)).astype({"warning_id": "Int64"})
    table["rank"], table["run"] = np.arange(len(rows)) + 1, manifest.run
    table[["lon", "lat"]] = shapely.get_coordinates(points).round(6)
    for layer in (CONFIDENCE, CHANGE_KIND):
        table[layer.name] = table[layer.name].map(class_words(layer))
    return Alerts(title, table, outlines)
