"""What is known to have happened on the ground: labelled points or polygons, or a raster."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from datetime import date
from pathlib import Path
from typing import Self, TypedDict, Unpack

import numpy as np

from canopywatch.core.dates import decode_dates
from canopywatch.core.grid import Grid
from canopywatch.display import get_logger
from canopywatch.errors import InputError, redact
from canopywatch.io.labels import (
    CHANGE,
    LABEL_HEADINGS,
    STABLE,
    UNLABELLED,
    UNSCORED,
    Dates,
    distinct_rows,
    find_labels,
    interpret,
    place_numbers,
    read_dates,
    read_strata,
    unify,
)
from canopywatch.io.places import Places, read_places
from canopywatch.io.rasters import Raster
from canopywatch.io.resampling import BY_PIXEL, sample_masked
from canopywatch.io.tables import Column, Sheet, plain
from canopywatch.io.vectors import suffix_of

logger = get_logger(__name__)

NO_PROBABILITY_SAMPLE = (
    "Review marks are no probability sample: people chose which alerts to check, and nothing that "
    "the detector missed is among them. Measure accuracy on a sample."
)

_RASTER_SUFFIXES = (".tif", ".tiff", ".img", ".jp2")
_CLASS_HEADINGS = ("class", "label", "landcover", "type", "category", "reference", "name")
_NAT = np.datetime64("NaT", "D")


class ReferenceOptions(TypedDict, total=False):
    """How to read a file of references. Usual files need none of these."""

    column: str | None
    """The column that holds the labels."""
    changed: Sequence[str | float]
    """The labels or raster values that mean change. All others then mean stable."""
    crs: str | None
    """The CRS of coordinates that name none, and are neither degrees nor the map's."""
    layer: str | None
    """The layer of a vector file, or the sheet of a workbook."""
    day_first: bool | None
    """Whether 01/02/2024 is in February, if no other date in the file shows it."""
    complete: bool
    """Whether the polygons or the raster outline all change, so that the rest is stable."""


def check_options(options: ReferenceOptions) -> None:
    """Raise the `TypeError` that Python would for a keyword that no function takes."""
    for key in options.keys() - ReferenceOptions.__optional_keys__:
        raise TypeError(f"got an unexpected keyword argument {key!r}")


@dataclass(frozen=True, eq=False)
class ReferencePixels:
    """The references on a grid, with one entry in each array for every point or pixel."""

    rows: np.ndarray
    cols: np.ndarray
    changed: np.ndarray
    dates: np.ndarray
    """When the change first showed, as datetime64 days; NaT if that is unknown, or if stable."""
    visits: np.ndarray
    """When somebody looked, as datetime64 days; NaT if that is unknown."""
    strata: np.ndarray
    """Positions in the references' `stratum_ha`; 0 if they have no strata."""
    weights: np.ndarray
    """How many pixels each stands for: more than 1 only for the points of a stratified sample."""

    @classmethod
    def counted(
        cls, rows: np.ndarray, cols: np.ndarray, changed: np.ndarray, dates: np.ndarray
    ) -> Self:
        """Make pixels that belong to no sample, and so stand only for themselves."""
        visits, strata = np.full(len(rows), _NAT), np.zeros(len(rows), np.intp)
        return cls(rows, cols, changed, dates, visits, strata, np.ones(len(rows)))

    @classmethod
    def joined(cls, parts: Sequence[ReferencePixels]) -> Self:
        return cls(*(np.concatenate([vars(part)[f.name] for part in parts]) for f in fields(cls)))

    def __getitem__(self, which: np.ndarray) -> ReferencePixels:
        return ReferencePixels(**{name: values[which] for name, values in vars(self).items()})

    def during(self, period: tuple[date, date] | None) -> ReferencePixels:
        """Count the changes that are dated outside `period` as stable."""
        if period is None:
            return self
        first, last = np.array(period, "datetime64[D]")
        outside = (self.dates < first) | (self.dates > last)
        dates = np.where(outside, _NAT, self.dates)
        return replace(self, changed=self.changed & ~outside, dates=dates)


@dataclass(frozen=True, eq=False, kw_only=True)
class References:
    """What all kinds of references share."""

    name: str
    first_day: date | None = None
    last_day: date | None = None
    """The labels say nothing of change outside these days."""
    ends_with_visit: bool = False
    """Whether `last_day` is that of the last visit, and not the end of a stated period."""
    reviewed: bool = False
    """Whether they are marks on alerts that people chose to check."""
    notes: tuple[str, ...] = ()
    """What users should know of how the file was read."""

    def pixels(self, grid: Grid, since: date | None = None) -> ReferencePixels:
        """Find the references on `grid`. Of a place's several changes, the first `since` counts."""
        raise NotImplementedError

    def period_within(
        self, period: tuple[date, date] | None, until: date | None = None
    ) -> tuple[date, date]:
        """Return the part of the monitored `period`, up to `until`, of which the labels speak."""
        start, end = period or (date.min, date.max)
        end = min(end, until or end)
        first, last = max(start, self.first_day or start), min(end, self.last_day or end)
        if first > last:
            raise InputError(
                f"{self.name} {self._coverage}, but monitoring runs from {start} to {end}. Give "
                "references of that time."
            )
        return first, last

    def period_notes(
        self, period: tuple[date, date], until: date | None = None, *, can_narrow: bool = True
    ) -> Iterator[str]:
        """Say how the labels' period differs from the monitored one, and what follows from that."""
        start, end = period[0], min(period[1], until or period[1])
        first, last = self.first_day or start, self.last_day or end
        if can_narrow and (first > start or last < end):
            yield f"The file {self._coverage}, so only what was confirmed by then counts."
        elif not can_narrow and (first > start or last < end):
            yield f"The file {self._coverage}, but the maps show change from {start} to {end}."
        if (first < start or last > end) and not self.reviewed:
            yield (
                f"The file {self._coverage}, and monitoring only {start} to {end}. A change "
                "without a date counts as missed even if it happened outside that time."
            )

    @property
    def _coverage(self) -> str:
        if self.ends_with_visit:
            return f"holds visits up to {self.last_day}"
        return f"covers {self.first_day or 'the time up'} to {self.last_day or 'today'}"


@dataclass(frozen=True, eq=False, kw_only=True)
class ReferenceFeatures(References):
    """Points or polygons, each changed or stable. The arrays are as in `ReferencePixels`."""

    places: Places
    changed: np.ndarray
    dates: np.ndarray
    visits: np.ndarray
    strata: np.ndarray
    stratum_ha: dict[str, float]
    """The area of each stratum, NaN where the file omits it. It is empty without strata."""
    later_changes: tuple[tuple[int, np.datetime64], ...]
    """The further dates of features that changed more than once, in order of time."""
    unlabelled: int
    """How many places were left out because their label is blank or unsure."""
    vague_dates: str | None
    """The heading of the dates, if it does not say that they are dates of change."""

    def pixels(self, grid: Grid, since: date | None = None) -> ReferencePixels:
        dates = self.dates.copy()
        for feature, day in self.later_changes:
            if since and dates[feature] < np.datetime64(since):
                dates[feature] = day
        rows, cols, features = self.places.pixels(grid)
        strata, weights = self.strata[features], np.ones(len(features))
        areas = np.array([*self.stratum_ha.values()])
        if areas.size and not np.isnan(areas).any() and self.places.are_points:
            weights = areas[strata] / grid.pixel_ha / np.bincount(self.strata)[strata]
        changed, visits = self.changed[features], self.visits[features]
        return ReferencePixels(rows, cols, changed, dates[features], visits, strata, weights)


@dataclass(frozen=True, eq=False, kw_only=True)
class ReferenceRaster(References):
    """A raster on any grid: 0 stable, 1 or YYYYMMDD changed, 255 or nodata not scored."""

    raster: Raster
    changed_values: tuple[float, ...] = ()
    """If given, the values that mean change. All others then mean stable."""

    def pixels(self, grid: Grid, since: date | None = None) -> ReferencePixels:
        layer = self.raster.read(lambda file: sample_masked(file, grid, tie=BY_PIXEL))
        rows, cols = np.nonzero(~layer.mask & (layer.data != UNSCORED))
        values = layer.data[rows, cols].astype(np.float64)
        is_date = (values >= 1970_00_00) & (values < 2100_00_00)
        is_date[is_date] = _are_days(values[is_date].astype(np.int64))
        if self.changed_values:
            changed = np.isin(values, self.changed_values)
        else:
            changed = is_date | (values == 1)
            for value in values[~changed & (values != 0)]:
                raise InputError(
                    f"{self.name} holds the value {value:.10g}. Use 0 for stable, 1 or a YYYYMMDD "
                    "date for change and 255 for neither, or list the values that mean change "
                    "with --changed."
                )
        dates = decode_dates(np.where(is_date & changed, values, 0))
        return ReferencePixels.counted(rows, cols, changed, dates)


@dataclass(frozen=True, eq=False, kw_only=True)
class CompleteReferences(References):
    """References that hold all change, so that every pixel without one is stable."""

    given: References

    def pixels(self, grid: Grid, since: date | None = None) -> ReferencePixels:
        known = self.given.pixels(grid, since)
        changed, dates = np.zeros(grid.shape, bool), np.full(grid.shape, _NAT)
        changed[known.rows, known.cols], dates[known.rows, known.cols] = known.changed, known.dates
        rows, cols = np.indices(grid.shape).reshape(2, -1)
        return ReferencePixels.counted(rows, cols, changed.ravel(), dates.ravel())


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledReferences(References):
    """References together with review marks, which count wherever the references are silent."""

    given: References
    marks: References

    @classmethod
    def of(cls, given: References, marks: References) -> Self:
        pooled = cls(**_shared(given), given=given, marks=marks)
        return replace(
            pooled, name=f"{given.name} with {marks.name}", notes=given.notes + marks.notes
        )

    def pixels(self, grid: Grid, since: date | None = None) -> ReferencePixels:
        known, marked = self.given.pixels(grid, since), self.marks.pixels(grid, since)
        taken = np.zeros(grid.shape, bool)
        taken[known.rows, known.cols] = True
        return ReferencePixels.joined([known, marked[~taken[marked.rows, marked.cols]]])


def _shared(references: References) -> dict:
    return {field.name: getattr(references, field.name) for field in fields(References)}


def read_references(path: str | Path, **options: Unpack[ReferenceOptions]) -> References:
    """Read a table, a vector file or a raster that says where the forest changed.

    Without a column of labels, rows with a date are changed and the others stable. A place that
    stands in several rows counts once.
    """
    check_options(options)
    changed = options.get("changed")
    wanted = [str(v) for v in np.atleast_1d(np.array(() if changed is None else changed, object))]
    given: References
    if suffix_of(path) in _RASTER_SUFFIXES:
        given = _read_raster(str(path), wanted)
    else:
        places, sheet = read_places(path, crs=options.get("crs"), layer=options.get("layer"))
        given = _read_features(places, sheet, wanted, options)
        if options.get("complete"):
            _require_outlines(given)
    return CompleteReferences(**_shared(given), given=given) if options.get("complete") else given


def _require_outlines(given: ReferenceFeatures) -> None:
    if given.places.are_points:
        raise InputError(f"{given.name} holds points, which outline nothing. Drop --complete.")
    if given.reviewed:
        raise InputError(f"{given.name} holds only the alerts that were checked. Drop --complete.")
    if given.unlabelled:
        raise InputError(
            f"{given.name} has {given.unlabelled} blank or unsure outlines, which --complete "
            "would count as stable. Label or delete them."
        )


def _read_features(
    places: Places, sheet: Sheet, wanted: list[str], options: ReferenceOptions
) -> ReferenceFeatures:
    count = len(places.geometries)
    labels, meanings, dates = _read_labels(sheet, count, wanted, options)
    distinct, notes = distinct_rows(places, labels, meanings, dates.visits)
    kept = distinct[meanings[distinct] != UNLABELLED]
    if not kept.size:
        raise InputError(f"{sheet.name} has no label yet. Write change or stable in each row.")
    strata, stratum_ha = read_strata(sheet, count)
    first_changes, later_changes = _changes(places, kept, meanings, dates.changes)
    visits = dates.visits[kept]
    ends_with_visit = not dates.last_day and not np.isnat(visits).any()
    sampling = sheet.find("sampling")
    reviewed = sampling is not None and "reviewedalerts" in map(plain, set(sampling.cells))
    return ReferenceFeatures(
        name=places.name,
        first_day=dates.first_day,
        last_day=visits.max().item() if ends_with_visit else dates.last_day,
        ends_with_visit=ends_with_visit,
        reviewed=reviewed,
        notes=(*[NO_PROBABILITY_SAMPLE] * reviewed, *notes),
        places=places[kept],
        changed=meanings[kept] == CHANGE,
        dates=first_changes,
        visits=visits,
        strata=strata[kept],
        stratum_ha=stratum_ha,
        later_changes=later_changes,
        unlabelled=len(distinct) - len(kept),
        vague_dates=dates.column.heading if dates.column and dates.is_vague else None,
    )


def _read_labels(
    sheet: Sheet, count: int, wanted: list[str], options: ReferenceOptions
) -> tuple[Column | None, np.ndarray, Dates]:
    """Return the column that says what changed, the meaning of each row, and the file's dates."""
    labels = find_labels(sheet, options.get("column"), LABEL_HEADINGS)
    dates = read_dates(sheet, count, options.get("day_first"))
    if labels:
        meanings = interpret(labels, wanted)
        dates = dates.given_labels(meanings)
        if not wanted:
            meanings[(np.array(labels.cells) == "") & ~np.isnat(dates.changes)] = CHANGE
        return labels, meanings, dates
    if options.get("complete") and not wanted:
        return None, np.full(count, CHANGE), dates
    if dates.column and not wanted:
        if not np.isnat(dates.changes).any():
            logger.warning("%s has no labels and every row is dated: all are change.", sheet.name)
        return dates.column, np.where(np.isnat(dates.changes), STABLE, CHANGE), dates
    raise InputError(
        f"{sheet.name} does not say what changed: its columns are {sheet.headings}. Add one "
        "called reference that holds change or stable, or name yours with --column. If it "
        "outlines all change and nothing else, give --complete."
    )


def _changes(
    places: Places, kept: np.ndarray, meanings: np.ndarray, dates: np.ndarray
) -> tuple[np.ndarray, tuple[tuple[int, np.datetime64], ...]]:
    """Gather the dates of all rows at the `kept` places: each place's first, and the later ones."""
    numbers = place_numbers(places)
    feature_of = np.zeros(len(numbers), int)
    feature_of[numbers[kept]] = range(len(kept))
    (rows,) = np.nonzero((meanings == CHANGE) & ~np.isnat(dates))
    rows = rows[np.argsort(dates[rows], kind="stable")]
    first, later = np.full(len(kept), _NAT), []
    for feature, day in zip(feature_of[numbers[rows]].tolist(), dates[rows], strict=True):
        if np.isnat(first[feature]):
            first[feature] = day
        elif day > first[feature]:
            later.append((feature, day))
    return first, tuple(later)


def read_classes(
    path: str | Path, *, column: str | None = None, crs: str | None = None, layer: str | None = None
) -> tuple[Places, np.ndarray]:
    """Read points or polygons with any class labels, as text.

    Rows without a label are left out, and so are those that repeat an earlier row. Labels that
    differ only in letter case or spacing take their first spelling.
    """
    places, sheet = read_places(path, crs=crs, layer=layer)
    labels = find_labels(sheet, column, _CLASS_HEADINGS)
    if labels is None or not any(labels.cells):
        raise InputError(
            f"{sheet.name} has no class labels: its columns are {sheet.headings}. Put them in a "
            "column called class, or name yours."
        )
    classes = np.array(unify(labels.cells))
    if blank := int((classes == "").sum()):
        logger.warning("%s: %d rows without a class are left out.", sheet.name, blank)
    codes = np.where(classes == "", UNLABELLED, np.unique(classes, return_inverse=True)[1])
    distinct, notes = distinct_rows(places, labels, codes)
    for note in notes:
        logger.warning("%s: %s", sheet.name, note)
    kept = distinct[classes[distinct] != ""]
    return places[kept], classes[kept]


def _read_raster(location: str, changed: list[str]) -> ReferenceRaster:
    try:
        values = tuple(float(value) for value in changed)
    except ValueError as error:
        raise InputError(
            f"A raster's values that mean change are numbers, not {', '.join(changed)}."
        ) from error
    raster, name = Raster(location, "reference raster"), redact(location)
    crs, nodata = raster.inspect(lambda file: (file.crs, file.nodata))
    if not crs:
        raise InputError(f"{name} has no CRS. Save it as a GeoTIFF with one.")
    if nodata == 0:
        logger.warning("%s declares 0 as nodata, so no 0 counts as stable.", name)
    return ReferenceRaster(name=name, raster=raster, changed_values=values)


def _are_days(numbers: np.ndarray) -> np.ndarray:
    month, day = numbers // 100 % 100, numbers % 100
    return (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
