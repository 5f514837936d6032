"""`review`: take in what people found on the ground, and show it in the products at once."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import shapely

from canopywatch.core.dates import today
from canopywatch.core.geometry import to_lonlat
from canopywatch.display import Facts
from canopywatch.errors import InputError, StateError
from canopywatch.fieldwork.alerts import Row, archived_alerts, finished_run, read_patches
from canopywatch.fieldwork.marked_tables import stage_tables
from canopywatch.fieldwork.marks import Mark, load_marks, marks_digest, save_marks
from canopywatch.io.labels import CHANGE, STABLE, UNLABELLED, meaning_of
from canopywatch.io.places import read_places
from canopywatch.io.references import NO_PROBABILITY_SAMPLE
from canopywatch.io.tables import (
    TEXT_SUFFIXES,
    WORKBOOK_SUFFIXES,
    Column,
    Sheet,
    parse_dates,
    parse_numbers,
    plain,
    read_sheet,
)
from canopywatch.job.maps import MapsLike, resolve_maps
from canopywatch.pages.staging import restage_pages
from canopywatch.products.stands import SEPARATOR
from canopywatch.state.lock import locked
from canopywatch.state.manifest import Manifest
from canopywatch.state.output import Output, explaining_storage

_HEADINGS = {
    "patch": ("patch_id", "patch", "id"),
    "review": ("review", "mark", "verdict", "real", "result"),
    "cause": ("cause", "review_cause"),
    "note": ("note", "notes", "review_note", "comment", "remark"),
    "date": ("review_date", "visit_date", "date"),
}
_VERDICTS = {CHANGE: "real", STABLE: "false", UNLABELLED: "unsure"}
_CHANGE_DATES = ("change_date", "latest_change_date", "worsened_date")
_NEAR_M = 100
"""A place that was taken on the ground may lie this far from its patch."""


@dataclass(frozen=True, repr=False)
class Review(Facts):
    """The result of `review`."""

    taken: int
    """The marks in the file that were new or changed."""
    totals: dict[str, int]
    """All marks of the output, by verdict."""
    notes: tuple[str, ...]

    def facts(self) -> tuple[str, dict[str, str]]:
        totals = ", ".join(f"{count:,} {verdict}" for verdict, count in sorted(self.totals.items()))
        rows = {"All marks": totals} | ({"Notes": " ".join(self.notes)} if self.notes else {})
        return f"Marks taken in: {self.taken:,}", rows | {"Caution": NO_PROBABILITY_SAMPLE}


def review(
    maps: MapsLike, file: str | Path, *, layer: str | None = None, day_first: bool | None = None
) -> Review:
    """Take in the marks of a spreadsheet or a layer, and write them into the products.

    A later mark on the same ground replaces an earlier one. If any row is at fault, none is taken.

    Args:
        maps: A `Job`, the path of a job file, an output folder or an s3:// URL.
        file: A file that `alerts` wrote, or changes.gpkg, with real, false or unsure in a column
            called review. The columns cause, note and review_date are optional.
        layer: The layer or the sheet to read, if the file has several.
        day_first: Whether 01/02/2024 is in February, if no other date in the file shows it.
    """
    output = Output(resolve_maps(maps).folder)
    with explaining_storage(
        f"Cannot write to {output.root}", "Check the path and its permissions."
    ):
        finished_run(output)
        with locked(output.state):
            manifest = finished_run(output)
            if not output.is_whole(manifest):
                raise StateError(f"The products in {output.root} are not whole. Run the job first.")
            given = _MarkedRows(Path(file).expanduser(), layer, day_first, output, manifest)
            marks, taken, outdated = _merged(load_marks(output.root), list(given.marks()))
            save_marks(output.root, marks)
            notes = _republish(output, manifest, load_marks(output.root))
    if outdated:
        notes += (f"Marks that a later one on the same ground overrules: {outdated:,}.",)
    return Review(taken, dict(Counter(mark.review for mark in marks)), notes)


def _merged(marks: list[Mark], given: list[Mark]) -> tuple[list[Mark], int, int]:
    """Add the `given` marks, each in place of any on the same ground.

    Returns all marks, and how many of those given were taken and how many were out of date.
    """
    by_ground, taken, outdated = {shapely.normalize(mark.ground).wkb: mark for mark in marks}, 0, 0
    tree = shapely.STRtree([mark.ground for mark in marks])
    for mark in given:
        key = shapely.normalize(mark.ground).wkb
        old = by_ground.get(key)
        if old and (old.review, old.cause, old.note) == (mark.review, mark.cause, mark.note):
            if mark.review_date in ("", old.review_date):
                continue
        elif old and mark.review_date and mark.review_date < old.review_date:
            outdated += 1
            continue
        elif not old and _repeats(mark, [marks[n] for n in tree.query(mark.ground, "intersects")]):
            continue
        by_ground.pop(key, None)
        by_ground[key] = replace(mark, review_date=mark.review_date or today().isoformat())
        taken += 1
    return list(by_ground.values()), taken, outdated


def _repeats(mark: Mark, earlier: list[Mark]) -> bool:
    """Tell whether a row only shows `earlier` marks, as that of a patch does which has grown since.

    Taking it would stretch them over ground that nobody has seen.
    """

    def texts(marks: list[Mark]) -> set[str]:
        return {text for m in marks for text in f"{m.cause}{SEPARATOR}{m.note}".split(SEPARATOR)}

    is_known = (mark.review, mark.review_date) in {(m.review, m.review_date) for m in earlier}
    return is_known and texts([mark]) <= {"", *texts(earlier)}


def _republish(output: Output, manifest: Manifest, marks: list[Mark]) -> tuple[str, ...]:
    try:
        stage_tables(output, manifest, marks)
        restage_pages(output, manifest)
        return output.republish(replace(manifest, marks=marks_digest(marks)))
    finally:
        output.discard_staging()


class _MarkedRows:
    """The rows of a user's file, matched with the patches of an output."""

    def __init__(
        self,
        file: Path,
        layer: str | None,
        day_first: bool | None,
        output: Output,
        manifest: Manifest,
    ) -> None:
        self.output, self.grid, self.day_first = output, manifest.placement.grid, day_first
        self.sheet, self.places = _read(file, layer, self.grid.epsg)
        self.columns = {key: self.sheet.find(*names) for key, names in _HEADINGS.items()}
        self.shown_until = None
        if self.places is not None and shapely.area(self.places).any():
            dates = filter(None, map(self.sheet.find, _CHANGE_DATES))
            days = [parse_dates(column, day_first=day_first) for column in dates]
            self.shown_until = np.fmax.reduce(days) if days else None
        self.patches = read_patches(output)
        self.by_id = {patch["id"]: patch for patch in self.patches}
        self.tree = shapely.STRtree([patch["outline"] for patch in self.patches])
        self.announced: dict[int, list[Row]] = defaultdict(list)
        for alert in archived_alerts(output):
            self.announced[alert["patch_id"]].append(alert)

    def marks(self) -> Iterator[Mark]:
        verdicts, sheet = self.columns["review"], self.sheet
        if verdicts is None or not any(verdicts.cells):
            raise InputError(
                f"{sheet.name} holds no marks: its columns are {sheet.headings}. Write real, false "
                "or unsure in a column called review."
            )
        ids, runs = (self._numbers(c, verdicts) for c in (self.columns["patch"], sheet.find("run")))
        dates, days = self.columns["date"], np.full(len(ids), "NaT", "datetime64[D]")
        if dates:
            others = [column for column in sheet.columns if column.heading.endswith("_date")]
            days = parse_dates(dates, day_first=self.day_first, beside=others)
            # Such a mark would overrule every correction. A day ahead is today somewhere.
            for late in np.flatnonzero(days > np.datetime64(today() + timedelta(days=1))):
                raise dates.fault(late, "which is in the future. Give the day of the visit.")
        seen: dict[tuple[bytes, str], tuple[int, str]] = {}
        for row, cell in enumerate(verdicts.cells):
            cause, note = (self._text(key, row) for key in ("cause", "note"))
            if plain(cell) == "mixed" or not (cell or cause or note):
                continue
            if (meaning := meaning_of(cell)) is None:
                raise verdicts.fault(row, "which is not real, false or unsure. Correct it.")
            patch_id, ground, seen_until = self._ground(row, ids[row], runs[row], verdicts)
            day, verdict = "" if np.isnat(days[row]) else str(days[row]), _VERDICTS[meaning]
            other, earlier = seen.setdefault((ground.wkb, day), (row, verdict))
            if earlier != verdict:
                raise verdicts.fault(
                    row, f"but {verdicts.places[other]} marks the same patch {earlier}. Keep one."
                )
            yield Mark(ground, patch_id, verdict, cause, note, day, seen_until)

    def _numbers(self, column: Column | None, verdicts: Column) -> np.ndarray:
        if column is None:
            return np.full(len(verdicts.cells), np.nan)
        # These are whole numbers, so any mark in them sets off thousands or only zeros.
        cells = [re.sub(r"[.,](00?$|(?=\d{3}\b))", "", cell) for cell in column.cells]
        return parse_numbers(replace(column, cells=cells))

    def _text(self, key: str, row: int) -> str:
        column = self.columns[key]
        return column.cells[row] if column else ""

    def _ground(
        self, row: int, given_id: float, run: float, verdicts: Column
    ) -> tuple[int, shapely.Geometry, str]:
        """Return the patch that a row means, its ground in degrees and its newest change.

        The ground is the patch as it was when the row was listed, since it may have grown since.
        """
        place = None if self.places is None else self.places[row]
        patch = self.by_id.get(given_id)
        if place is not None and not (patch and shapely.dwithin(patch["outline"], place, _NEAR_M)):
            nearest = self.tree.query_nearest(place.point_on_surface(), _NEAR_M, all_matches=False)
            patch = self.patches[nearest[0]] if len(nearest) else None
        elif patch is None and (alerts := self.announced.get(given_id)):  # type: ignore[call-overload]
            return int(given_id), *_as_announced(alerts, run)
        if patch is None:
            raise verdicts.fault(
                row,
                "but its patch is not on these maps. Check that the file is theirs, or "
                "delete the row.",
            )
        if place is not None and np.isnan(run) and (shown := self._as_shown(row, place, patch)):
            return patch["id"], *shown
        alerts = self.announced.get(given_id, [])  # type: ignore[call-overload]
        is_listed = any(alert["run"] <= run for alert in alerts)
        has_changed = patch["id"] != given_id or any(alert["run"] > run for alert in alerts)
        outline = to_lonlat(np.array([patch["outline"]]), self.grid)[0]
        if is_listed and has_changed and outline.intersects(_as_announced(alerts, run)[0]):
            return int(given_id), *_as_announced(alerts, run)
        return patch["id"], outline, _newest_change(patch)

    def _as_shown(
        self, row: int, place: shapely.Geometry, patch: Row
    ) -> tuple[shapely.Geometry, str] | None:
        """Return the ground and the newest change of a row in a copy of changes.gpkg."""
        if not place.area or self.shown_until is None or np.isnat(self.shown_until[row]):
            return None
        ground = shapely.make_valid(place)
        if (ground ^ patch["outline"]).area < self.grid.resolution**2 / 2:
            ground = patch["outline"]
        return to_lonlat(np.array([ground]), self.grid)[0], str(self.shown_until[row])


def _as_announced(alerts: list[Row], run: float) -> tuple[shapely.Geometry, str]:
    known = [alert for alert in alerts if not alert["run"] > run] or alerts
    ground = shapely.union_all(shapely.make_valid([alert["ground"] for alert in known]))
    return ground, max(map(_newest_change, known))


def _newest_change(row: Row) -> str:
    return max(row.get(key) or "" for key in _CHANGE_DATES)


def _read(file: Path, layer: str | None, epsg: int) -> tuple[Sheet, np.ndarray | None]:
    """Return a file's columns, and its places on the map unless it has only patches' ids."""
    if file.suffix.lower() == ".gpx":
        raise InputError(
            f"{file.name} is a GPX file, which has no column for marks. Write a spreadsheet with "
            "canopywatch alerts --to marks.xlsx, fill in its column review, and give that."
        )
    if file.suffix.lower() in (*TEXT_SUFFIXES, *WORKBOOK_SUFFIXES):
        wanted = {plain(name) for name in _HEADINGS["review"]}
        sheet = read_sheet(
            file,
            is_header=lambda found: len(found) > 1 and bool(found & wanted),
            wanted="review",
            layer=layer,
        )
        coordinates = [sheet.find(name) for name in ("lon", "lat")]
        has_places = all(column and all(column.cells) for column in coordinates)
        if sheet.find(*_HEADINGS["patch"]) and not has_places:
            return sheet, None
    places, sheet = read_places(file, layer=layer)
    return sheet, places.in_crs(epsg)
