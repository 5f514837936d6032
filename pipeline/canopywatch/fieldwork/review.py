"""`review`: take in what people found on the ground, and show it in the products at once."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from pathlib import Path

import numpy as np
import shapely

from canopywatch.core.dates import today
from canopywatch.core.geometry import to_lonlat
from canopywatch.core.grid import Grid
from canopywatch.display import Facts
from canopywatch.errors import InputError, StateError
from canopywatch.fieldwork.alerts import Row, archived_alerts, finished_run, read_patches
from canopywatch.fieldwork.ground import Grounds
from canopywatch.fieldwork.listed import ListedGround
from canopywatch.fieldwork.marked_tables import stage_tables
from canopywatch.fieldwork.marks import Mark, Visit, load_marks, marks_digest, save_marks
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
from canopywatch.products.news import CHANGE_DATES, latest_day, on_grid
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

    A later mark on the same ground replaces an earlier one, which stays in the patch's history.
    If any row is at fault, none is taken.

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
            marks, fates = _merged(load_marks(output.root), list(given.marks()), given.grid)
            save_marks(output.root, marks)
            notes = _republish(output, manifest, load_marks(output.root))
    if fates["overruled"]:
        notes += (f"Marks that a later one on the same ground overrules: {fates['overruled']:,}.",)
    if fates["undated"]:
        notes += (
            f"Rows without a date that repeat an earlier mark: {fates['undated']:,}. If they tell "
            "of a new visit, give its day under review_date.",
        )
    return Review(fates["taken"], dict(Counter(mark.visit.review for mark in marks)), notes)


def _merged(
    marks: list[Mark], given: list[tuple[Mark, bool]], grid: Grid
) -> tuple[list[Mark], Counter[str]]:
    """Add the `given` marks, each in place of any on the same pixels.

    Each comes with whether its row tells which state of the patch it means. Returns all marks, and
    how many of those given were "taken", "overruled", "undated" repeats or "known".
    """
    stored = Grounds.of_lonlat([mark.ground for mark in marks], grid)
    number_of = {pixels.tobytes(): number for number, pixels in enumerate(stored.each)}
    merged, fates = dict(enumerate(marks)), Counter[str]()
    given = sorted(given, key=lambda pair: pair[0].visit.review_date or today().isoformat())
    grounds = Grounds.of_lonlat([mark.ground for mark, _ in given], grid).each
    for row, ((mark, is_listed), pixels) in enumerate(zip(given, grounds, strict=True)):
        key = pixels.tobytes()
        old = merged.get(number_of.get(key, -1))
        fate = _fate(mark, old, [marks[n] for n in stored.owners(pixels)], is_listed=is_listed)
        fates[fate] += 1
        if fate != "taken":
            continue
        visit = mark.visit._replace(review_date=mark.visit.review_date or today().isoformat())
        new = replace(mark, visit=visit)
        if old:
            del merged[number_of[key]]
            new = replace(new, replaced=(*old.replaced, old.visit), users_fields=old.users_fields)
        number_of[key] = len(marks) + row
        merged[number_of[key]] = new
    return list(merged.values()), fates


def _fate(mark: Mark, old: Mark | None, earlier: list[Mark], *, is_listed: bool) -> str:
    """Decide on a given mark, knowing the `old` one on its very pixels and all that overlap it.

    A row that only shows earlier marks is never taken. Taking it would stretch them over ground
    that nobody has seen, or revive one that has lapsed or was replaced.
    """
    visit = mark.visit
    replaced = [past for other in earlier for past in other.replaced]
    visits = [*replaced, *(other.visit for other in earlier)]
    if not visit.review_date:
        if old and old.visit[:3] == visit[:3] and mark.seen_until <= old.seen_until:
            return "known"
        is_news = is_listed and (not old or mark.seen_until > old.seen_until)
        return "taken" if is_news or all(v[:3] != visit[:3] for v in visits) else "undated"
    if old and visit == old.visit:
        return "known"
    if visit in replaced or (old and visit.review_date < old.visit.review_date):
        return "overruled"
    is_shown = any((v.review, v.review_date) == (visit.review, visit.review_date) for v in visits)
    return "known" if is_shown and _texts([visit]) <= {"", *_texts(visits)} else "taken"


def _texts(visits: list[Visit]) -> set[str]:
    """Return the single causes and notes, whatever a spreadsheet has made of their spaces."""
    joined = (f"{visit.cause}{SEPARATOR}{visit.note}" for visit in visits)
    return {" ".join(text.split()) for texts in joined for text in texts.split(SEPARATOR)}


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
        self.sheet, self.places = _read(file, layer, self.grid)
        self.columns = {key: self.sheet.find(*names) for key, names in _HEADINGS.items()}
        self.shown_until = None
        if self.places is not None and shapely.area(self.places).any():
            dates = filter(None, map(self.sheet.find, CHANGE_DATES))
            days = [parse_dates(column, day_first=day_first) for column in dates]
            self.shown_until = np.fmax.reduce(days) if days else None
        self.patches = read_patches(output)
        self.by_id = {patch["id"]: patch for patch in self.patches}
        self.tree = shapely.STRtree([patch["outline"] for patch in self.patches])
        self.updated_run = manifest.record.updated_run

    @cached_property
    def listed(self) -> ListedGround:
        return ListedGround(list(archived_alerts(self.output)), self.grid, self.updated_run)

    def marks(self) -> Iterator[tuple[Mark, bool]]:
        """Yield each mark, and whether its row tells which state of the patch it means.

        Rows about the same ground and day make one mark, with all their causes and notes.
        """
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
        seen: dict[tuple[bytes, str], tuple[int, Mark]] = {}
        for row, cell in enumerate(verdicts.cells):
            cause, note = (self._text(key, row) for key in ("cause", "note"))
            if plain(cell) == "mixed" or not (cell or cause or note):
                continue
            if (meaning := meaning_of(cell)) is None:
                raise verdicts.fault(row, "which is not real, false or unsure. Correct it.")
            patch_id, ground, seen_until = self._ground(row, ids[row], runs[row], verdicts)
            day, verdict = "" if np.isnat(days[row]) else str(days[row]), _VERDICTS[meaning]
            mark = Mark(ground, patch_id, Visit(verdict, cause, note, day), seen_until)
            key = ground.wkb, day
            first, earlier = seen.get(key, (row, mark))
            if earlier.visit.review != verdict:
                raise verdicts.fault(
                    row,
                    f"but {verdicts.places[first]} marks the same patch {earlier.visit.review}. "
                    "Keep one.",
                )
            cause, note = _joined(earlier.visit.cause, cause), _joined(earlier.visit.note, note)
            seen[key] = first, replace(mark, visit=Visit(verdict, cause, note, day))
        for row, mark in seen.values():
            yield mark, self.shown_until is not None or not np.isnan(runs[row])

    @cached_property
    def areas_ha(self) -> np.ndarray:
        """The area that each row gives for its patch, or NaN."""
        if column := self.sheet.find("patch_area_ha"):
            # The area only helps to find the ground, so a spoilt column must not stop a review.
            with suppress(InputError):
                return parse_numbers(column, degrees=True)
        return np.full(len(self.sheet.columns[0].cells), np.nan)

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
        patch = self._patch(given_id, place)
        if (
            patch
            and place is not None
            and place.area
            and (shown := self._as_shown(row, place, run, patch))
        ):
            return patch["id"], *shown
        is_same = patch is not None and patch["id"] == given_id
        if patch and (np.isnan(run) or (is_same and run >= self.updated_run)):
            return patch["id"], self._in_degrees(patch["outline"]), latest_day(patch)
        now = Grounds.of([patch["outline"]] if patch else [], self.grid).pixels
        own = self.listed.announced(given_id, run)
        if place is not None and not np.isin(own, now).any():
            own = own[:0]  # the id is that of other ground, as on an earlier grid
        pixels = self.listed.pixels(own, now, run, self.areas_ha[row])
        if not pixels.size:
            raise verdicts.fault(
                row,
                "but its patch is not on these maps. Check that the file is theirs, or "
                "delete the row.",
            )
        patch_id = patch["id"] if patch and not own.size else int(given_id)
        return patch_id, self.listed.outline(pixels), self.listed.seen_until(pixels, run, patch)

    def _patch(self, given_id: float, place: shapely.Geometry | None) -> Row | None:
        """Return the patch with a row's id if it lies at the row's place, or else the nearest."""
        patch = self.by_id.get(given_id)
        if place is None:
            return patch
        point = place.point_on_surface()
        if patch and shapely.dwithin(patch["outline"], point, _NEAR_M):
            return patch
        nearest = self.tree.query_nearest(point, _NEAR_M, all_matches=False)
        return self.patches[nearest[0]] if len(nearest) else None

    def _as_shown(
        self, row: int, place: shapely.Geometry, run: float, patch: Row
    ) -> tuple[shapely.Geometry, str] | None:
        """Return the ground and the newest change of a row that has a patch's outline."""
        pixels = Grounds.of([place], self.grid).pixels
        if not pixels.size or self.shown_until is None or np.isnat(self.shown_until[row]):
            return None
        seen_until = str(self.shown_until[row])
        if not np.isnan(run):
            seen_until = max(seen_until, self.listed.seen_until(pixels, run, patch))
        return self._in_degrees(place), seen_until

    def _in_degrees(self, outline: shapely.Geometry) -> shapely.Geometry:
        return to_lonlat(np.array([outline]), self.grid)[0]


def _joined(first: str, second: str) -> str:
    return SEPARATOR.join(dict.fromkeys(filter(None, (first, second))))


def _read(file: Path, layer: str | None, grid: Grid) -> tuple[Sheet, np.ndarray | None]:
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
    return sheet, on_grid(places.geometries, grid, places.crs) if places.crs else places.geometries
