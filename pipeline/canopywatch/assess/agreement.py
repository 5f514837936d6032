"""Count how maps and references agree, and decide what area those counts stand for."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from canopywatch.assess.estimators import Tally
from canopywatch.assess.maps import ChangeMaps
from canopywatch.assess.pixels import Reservoir, blocks_of, near
from canopywatch.assess.scoring import Outcome, outcomes_of
from canopywatch.core.dates import decode_dates
from canopywatch.core.grid import Window
from canopywatch.core.layers import CHANGE_DATE, ONSET_DATE
from canopywatch.errors import InputError
from canopywatch.io.references import ReferenceFeatures, ReferencePixels, References

MOST_HITS = 20_000
"""Delay is measured on a random choice of at most this many dated changes."""

_MAP_CLASSES = ("stable", "change")
_MAPPED_CHANGE = np.isin(list(Outcome), (Outcome.FALSE_ALARM, Outcome.HIT, Outcome.EARLY))
_MAPPED_STABLE = np.isin(list(Outcome), (Outcome.TRUE_STABLE, Outcome.MISS))


@dataclass
class Agreement:
    """The counts from one pass over the maps and the references."""

    blind: np.ndarray
    """The number of references, as (stratum, `Outcome`)."""
    plausible: np.ndarray
    """The same, if references at the border of a patch are taken to agree with the map."""
    hits: Reservoir = field(default_factory=lambda: Reservoir(MOST_HITS))
    """The dated changes that the map confirmed on or after their date."""
    monitored_pixels: int = 0
    changed_pixels: int = 0
    dated: int = 0
    out_of_period: int = 0
    """References whose change is dated outside the maps' period."""
    outdated: int = 0
    """References that were visited too early to tell whether the map is right."""


def count_agreement(maps: ChangeMaps, references: References, tolerance: float) -> Agreement:
    """Count block by block. A patch's border is `tolerance` pixels wide on either side."""
    strata = len(references.stratum_ha) if isinstance(references, ReferenceFeatures) else 0
    agreement = Agreement(*np.zeros((2, max(strata, 1), len(Outcome)), np.int64))
    for block in blocks_of(maps.grid):
        frame = maps.frame(block, math.ceil(tolerance))
        (monitored, changed), inner = maps.classes(frame), block.within(frame)
        agreement.monitored_pixels += int(np.count_nonzero(monitored[inner]))
        agreement.changed_pixels += int(np.count_nonzero(changed[inner]))
        given = references.pixels(maps.grid.crop(block), maps.period[0] if maps.period else None)
        if len(given.rows):
            where = given.rows, given.cols
            border = near(changed, tolerance) & near(~changed, tolerance)
            masks = (mask[inner][where] for mask in (monitored, changed, border))
            _count_block(agreement, maps, block, given, *masks)
    return agreement


def _count_block(
    agreement: Agreement,
    maps: ChangeMaps,
    block: Window,
    given: ReferencePixels,
    monitored: np.ndarray,
    mapped: np.ndarray,
    at_border: np.ndarray,
) -> None:
    known = given.during(maps.period)
    confirmed, onsets = _mapped_dates(maps, block, known, mapped)
    # Forest that stood on the day of a visit may have been felled since.
    outdated = ~known.changed & (known.visits < onsets)
    if maps.period:
        outdated |= known.visits < np.datetime64(maps.period[0])
    scored, early = monitored & ~outdated, confirmed < known.dates
    forgiven = np.where(at_border, mapped, known.changed)
    for counts, truth in ((agreement.blind, known.changed), (agreement.plausible, forgiven)):
        outcomes = np.where(scored, outcomes_of(mapped, truth, early), Outcome.UNSCORED)
        cells = known.strata * len(Outcome) + outcomes
        counts += np.bincount(cells, minlength=counts.size).reshape(counts.shape)
    agreement.dated += int((scored & ~np.isnat(known.dates)).sum())
    agreement.out_of_period += int((scored & given.changed & ~known.changed).sum())
    agreement.outdated += int((monitored & outdated).sum())
    hits = scored & (confirmed >= known.dates)
    agreement.hits.offer(
        known.rows[hits] + block.row,
        known.cols[hits] + block.col,
        dates=known.dates[hits],
        confirmed=confirmed[hits],
        onsets=onsets[hits],
        strata=known.strata[hits],
    )


def _mapped_dates(
    maps: ChangeMaps, block: Window, known: ReferencePixels, mapped: np.ndarray
) -> np.ndarray:
    """Read the days of confirmation and onset at the dated references, as (2, reference)."""
    days = np.full((2, len(mapped)), "NaT", "datetime64[D]")
    (wanted,) = np.nonzero(mapped & ~(np.isnat(known.dates) & np.isnat(known.visits)))
    if maps.is_dated and wanted.size:
        for row, layer in zip(days, (CHANGE_DATE, ONSET_DATE), strict=True):
            stored = maps.read(layer.name, block)[known.rows[wanted], known.cols[wanted]]
            row[wanted] = decode_dates(stored)
    return days


@dataclass(frozen=True, eq=False)
class Design:
    """What a set of references stands for: the strata of a sample, or only itself."""

    kind: str
    """One of "stratified", "by map class" or "census"."""
    names: tuple[str, ...] = ()
    pixels: np.ndarray | None = None
    """The size of each stratum, or None for a census."""
    drawn: np.ndarray | None = None
    """The number of points in each of the file's strata, whether or not they lie on the map."""

    def tally(self, counts: np.ndarray) -> Tally:
        """Arrange counts by (the file's stratum, `Outcome`) in this design's strata."""
        if self.kind == "by map class":
            counts = counts.sum(axis=0) * np.array([_MAPPED_STABLE, _MAPPED_CHANGE])
        elif self.drawn is not None:
            counts = counts.copy()
            counts[:, Outcome.UNSCORED] += self.drawn - counts.sum(axis=1)
        if self.pixels is None:
            return Tally(counts, None)
        return Tally(counts[self.pixels > 0], self.pixels[self.pixels > 0])

    def weights(self, strata: np.ndarray) -> np.ndarray:
        """Return the relative area that a point stands for, in each of the file's `strata`."""
        if self.pixels is None or self.drawn is None:
            return np.ones(len(strata))
        return (self.pixels / self.drawn)[strata]


def design_of(references: References, agreement: Agreement, pixel_ha: float) -> Design:
    """Tell from the references' geometries and columns how they were drawn."""
    if not isinstance(references, ReferenceFeatures) or references.reviewed:
        return Design("census")
    # The outlines of sampled pixels are as good as points.
    has_strata, features = bool(references.stratum_ha), len(references.changed)
    if not references.places.are_points and not (has_strata and agreement.blind.sum() <= features):
        return Design("census")
    areas = np.array([*references.stratum_ha.values()])
    changed = agreement.changed_pixels
    if has_strata and not np.isnan(areas).any():
        drawn = np.bincount(references.strata, minlength=len(areas))
        design = Design("stratified", tuple(references.stratum_ha), areas / pixel_ha, drawn)
    elif not has_strata or _are_map_classes(agreement.blind):
        sizes = np.array([agreement.monitored_pixels - changed, changed])
        design = Design("by map class", _MAP_CLASSES, sizes)
    else:
        lacking = (name for name, area in references.stratum_ha.items() if np.isnan(area))
        raise InputError(
            f"{references.name} does not give the area of stratum {next(lacking)}, and its strata "
            "are not the map's two classes. Add a column called stratum_ha."
        )
    short = _short_stratum(design, agreement.blind)
    if short and design.kind == "stratified":
        raise too_few_points(references.name, short)
    return replace(design, kind="census", names=(), pixels=None) if short else design


def too_few_points(file: str, stratum: str) -> InputError:
    return InputError(
        f"{file} has fewer than two labelled points in stratum {stratum}, so nothing can be said "
        "of its area. Label more of them."
    )


def _are_map_classes(counts: np.ndarray) -> bool:
    present = np.array([counts @ _MAPPED_STABLE, counts @ _MAPPED_CHANGE]) > 0
    return bool(present.sum(axis=0).max() <= 1 and present.sum(axis=1).max() <= 1)


def _short_stratum(design: Design, counts: np.ndarray) -> str | None:
    """Name a stratum with too few points to estimate its variance, if there is one."""
    tally = design.tally(counts)
    assert design.pixels is not None and tally.pixels is not None
    names = np.array(design.names)[design.pixels > 0]
    short = tally.counts.sum(axis=1) < tally.pixels.round().clip(1, 2)
    return next(iter(names[short].tolist()), None)
