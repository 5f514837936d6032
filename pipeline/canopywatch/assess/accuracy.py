"""Estimate the accuracy of maps, the true area of change and the delay, from references."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from datetime import date
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import xarray as xr

from canopywatch.assess.agreement import Agreement, Design, count_agreement, design_of
from canopywatch.assess.delay import Delay, Hits, delay_in_days, with_observations
from canopywatch.assess.estimators import Accuracy, without_nan
from canopywatch.assess.maps import ChangeMaps, open_maps
from canopywatch.assess.scoring import Outcome
from canopywatch.display import Facts
from canopywatch.errors import CanopywatchError, InputError, redact
from canopywatch.io.references import (
    ReferenceFeatures,
    ReferenceOptions,
    References,
    read_references,
)
from canopywatch.job.maps import EXPORT_FILE, RUN_FILE, MapsLike

_AREA_TOLERANCE = 0.01
_DESIGNS = {
    "stratified": "points of a stratified sample; ± is the 95% interval",
    "by map class": "points, weighted by the areas of the map's classes; ± is the 95% interval",
    "census": "pixels, counted as they are: no random sample, so no intervals",
}
_PERCENTAGES = {
    "users": "User's, %",
    "producers": "Producer's, %",
    "overall": "Overall, %",
}


@dataclass(frozen=True, repr=False)
class Assessment(Facts):
    """What `assess_accuracy` found. It prints as a table, and `to_dict` gives its figures."""

    maps: str
    references: str
    design: str
    """One of "stratified", "by map class" or "census"."""
    monitored_ha: float
    mapped_change_ha: float
    tolerance_m: float
    blind: Accuracy
    plausibility: Accuracy
    """References within `tolerance_m` of a patch's border count as correct."""
    dated: Accuracy | None
    """A confirmation before its reference's date counts as a false alarm and as a miss."""
    delay: Delay | None
    notes: tuple[str, ...]
    period: tuple[str, ...] = ()
    """The first and last day on which change counted, as YYYY-MM-DD, if they are known."""

    def to_dict(self) -> dict[str, Any]:
        """Return the figures ready for JSON, with None for what is not known."""
        return without_nan(asdict(self))

    def facts(self) -> tuple[str, dict[str, str]]:
        blind = self.blind
        rows = {
            "References": f"{sum(map(sum, blind.counts)):,} {_DESIGNS[self.design]}",
            "Map": f"{self.mapped_change_ha:,.2f} ha of change in {self.monitored_ha:,.2f} ha",
        }
        if self.period:
            rows["Period"] = " to ".join(self.period)
        rows["Error matrix"] = _columns("truly stable", "truly changed")
        for name, counts, shares in zip(
            ("stable", "change"), blind.counts, blind.shares, strict=True
        ):
            cells = (f"{n:,} ({share:.2%})" for n, share in zip(counts, shares, strict=True))
            rows[f"  mapped {name}"] = _columns(*cells)
        rows |= self._accuracy_rows() | self._delay_rows()
        rows |= {f"Note {number}": note for number, note in enumerate(self.notes, 1)}
        return f"{self.maps} against {self.references}", rows

    def _accuracy_rows(self) -> dict[str, str]:
        named = {"blind": self.blind, f"plausibility, {self.tolerance_m:g} m": self.plausibility}
        named |= {"dated": self.dated} if self.dated else {}
        variants = named.values()
        area = "Scored change, ha" if self.design == "census" else "Change, ha"
        return {
            "Accuracy": _columns(*named),
            **{
                f"  {label}": _columns(*(getattr(v, key).format(".1f", 100) for v in variants))
                for key, label in _PERCENTAGES.items()
            },
            "  F1": _columns(*(variant.f1.format(".3f") for variant in variants)),
            f"  {area}": _columns(*(variant.change_ha.format(",.2f") for variant in variants)),
        }

    def _delay_rows(self) -> dict[str, str]:
        if not (delay := self.delay):
            return {}
        rows = {
            "Delay": f"of {delay.count:,} dated changes that were found",
            "  Days": f"median {delay.median_days:g}; nine in ten within {delay.days_90:g}",
            "  Onset": f"median {delay.median_onset_days:+g} days from the reference's date",
        }
        if not math.isnan(delay.median_observations):
            rows["  Clear observations"] = f"median {delay.median_observations:g}"
            rows["  Mean lag"] = f"{delay.mean_lag_days:.1f} days from midway to the view before"
        return rows


def _columns(*cells: str) -> str:
    return "".join(f"{cell:<22}  " for cell in cells).rstrip()


def assess_accuracy(
    maps: MapsLike | xr.Dataset,
    references: str | Path,
    *,
    tolerance_m: float | None = None,
    until: date | str | None = None,
    read_scenes: bool = True,
    min_patch_ha: float | None = None,
    **reading: Unpack[ReferenceOptions],
) -> Assessment:
    """Estimate accuracy, the area of change and, with dated references, delay.

    If the references state their period, as a sample does, or the days of their visits, the maps
    are assessed as they were at that time, however far the job has run on since.

    Args:
        maps: A job, a job file, an output folder, an s3:// URL or a result of `detect`.
        references: A table, a vector file or a raster that says where the forest changed.
        tolerance_m: The plausibility variant forgives errors within so many metres of a patch's
            border. The default is one pixel.
        until: Assess the maps as they were on this day, with the mapping unit applied anew.
        read_scenes: Whether to read the run's scenes, for the delay in clear observations.
        min_patch_ha: The mapping unit of a result, as in `export`.
        **reading: How to read the references: `column`, `changed`, `crs`, `layer`, `day_first`
            and `complete`, as `ReferenceOptions` describes them.
    """
    # A fault in the references should show before a lazy result is computed.
    known = read_references(references, **reading)
    with open_maps(maps, min_patch_ha) as whole:
        return _assess(whole, known, tolerance_m, until, read_scenes)


def _assess(
    whole: ChangeMaps,
    known: References,
    tolerance_m: float | None,
    until: date | str | None,
    read_scenes: bool,
) -> Assessment:
    grid, last_day = whole.grid, None if until is None else _last_day(until, whole)
    tolerance_m = grid.resolution if tolerance_m is None else tolerance_m
    tolerance = whole.in_pixels(tolerance_m, "tolerance_m")
    source = whole.during(*known.period_within(whole.period, last_day)) if whole.is_dated else whole
    agreement = count_agreement(source, known, tolerance)
    _require_scored(known, agreement, source)
    design = design_of(known, agreement, grid.pixel_ha)
    notes = [
        *_reference_notes(known, agreement, design, source),
        *_period_notes(known, whole, source, last_day),
        *_design_notes(agreement, design, grid.pixel_ha),
    ]
    delay = _delay(source, agreement, design, read_scenes, notes)
    blind, is_dated = design.tally(agreement.blind), source.is_dated and agreement.dated
    return Assessment(
        maps=source.name,
        references=known.name,
        design=design.kind,
        monitored_ha=agreement.monitored_pixels * grid.pixel_ha,
        mapped_change_ha=agreement.changed_pixels * grid.pixel_ha,
        tolerance_m=tolerance_m,
        blind=Accuracy.of(blind, grid.pixel_ha),
        plausibility=Accuracy.of(design.tally(agreement.plausible), grid.pixel_ha),
        dated=Accuracy.of(blind, grid.pixel_ha, early_is_wrong=True) if is_dated else None,
        delay=delay,
        notes=tuple(notes),
        period=tuple(map(str, source.period or ())),
    )


def _last_day(until: date | str, maps: ChangeMaps) -> date:
    if not maps.period or not maps.is_dated:
        raise InputError(
            f"{maps.name} has no dates of change, so until has no meaning. Leave it out."
        )
    try:
        last = date.fromisoformat(str(until).strip()[:10])
    except ValueError:
        raise InputError(f"until = {until!r} is not a date. Write it like 2019-01-31.") from None
    if last < maps.period[0]:
        raise InputError(
            f"until = {last} is before monitoring began, on {maps.period[0]}. Give a later day."
        )
    return last


def _require_scored(known: References, agreement: Agreement, maps: ChangeMaps) -> None:
    if agreement.blind[:, : Outcome.UNSCORED].any():
        return
    if agreement.outdated:
        raise InputError(
            f"Every reference in {known.name} was visited before the change that {maps.name} "
            "shows there. Give later references, or an earlier day with --until."
        )
    raise InputError(
        f"No reference in {known.name} lies on monitored ground of {maps.name}, which spans "
        f"{', '.join(f'{edge:.0f}' for edge in maps.grid.bounds)} in {maps.grid.crs}. Check that "
        "x and y are not swapped, and name their CRS with --crs."
    )


def _delay(
    maps: ChangeMaps, agreement: Agreement, design: Design, read_scenes: bool, notes: list[str]
) -> Delay | None:
    """Measure the delay. If the scenes cannot be read, add the reason to `notes`."""
    if not agreement.hits.offered:
        return None
    columns = dict(agreement.hits.kept)
    weights = design.weights(columns.pop("strata"))
    hits = Hits(**columns, weights=weights)
    delay = delay_in_days(hits)
    if read_scenes and not maps.folder.exists(RUN_FILE) and maps.folder.exists(EXPORT_FILE):
        notes.append("Clear observations were not counted, since only a run records its scenes.")
        return delay
    try:
        return with_observations(delay, hits, maps) if read_scenes else delay
    except CanopywatchError as error:
        notes.append(redact(f"Clear observations were not counted: {error}"))
        return delay


def _reference_notes(
    known: References, agreement: Agreement, design: Design, maps: ChangeMaps
) -> Iterator[str]:
    yield from known.notes
    outcomes = agreement.blind.sum(axis=0)
    if isinstance(known, ReferenceFeatures):
        if known.unlabelled:
            yield f"Without a label, and so assumed to be like the rest: {known.unlabelled:,}."
        off = len(known.changed) - outcomes[: Outcome.UNSCORED].sum() - agreement.outdated
        if known.places.are_points and off > 0:
            yield f"Not on monitored ground, and so not scored: {off:,}."
        if known.places.are_points and design.kind == "census" and not known.reviewed:
            yield "A map class has fewer than two points, so the figures are plain counts."
    if agreement.outdated:
        yield (
            "Visited before monitoring or the mapped change began, and so not scored: "
            f"{agreement.outdated:,}."
        )
    if agreement.out_of_period and maps.period:
        first, last = maps.period
        yield f"Dated outside {first} to {last}, and so stable: {agreement.out_of_period:,}."
        if isinstance(known, ReferenceFeatures) and known.vague_dates:
            yield (
                f"The column {known.vague_dates} was read as the day of each change. If it holds "
                "the day of a visit, call it visit_date."
            )
    if early := outcomes[Outcome.EARLY]:
        yield f"Confirmed before their reference date, and so without a delay: {early:,}."
    if not outcomes[[Outcome.TRUE_STABLE, Outcome.FALSE_ALARM]].any() and not known.reviewed:
        yield (
            "No reference is stable, so no false alarm can show. If they outline all change, give "
            "--complete."
        )


def _period_notes(
    known: References, whole: ChangeMaps, assessed: ChangeMaps, until: date | None
) -> Iterator[str]:
    if whole.period:
        yield from known.period_notes(whole.period, until, can_narrow=whole.is_dated)
    if assessed.until and assessed.min_patch_ha is None:
        yield (
            f"{whole.folder} has no run.json to tell its mapping unit, so patches that were still "
            f"too small on {assessed.until} count as change. Give the job file."
        )


def _design_notes(agreement: Agreement, design: Design, pixel_ha: float) -> Iterator[str]:
    if design.pixels is None:
        return
    if design.kind == "by map class":
        yield "The estimates hold only if the points were placed at random within each map class."
    strata_ha, monitored_ha = design.pixels.sum() * pixel_ha, agreement.monitored_pixels * pixel_ha
    if abs(strata_ha / monitored_ha - 1) > _AREA_TOLERANCE:
        yield (
            f"The strata cover {strata_ha:,.2f} ha and the map {monitored_ha:,.2f} ha. The "
            "estimates are for the strata."
        )
    tally = design.tally(agreement.blind)
    names, sizes = np.array(design.names)[design.pixels > 0], design.pixels[design.pixels > 0]
    for name, counts, pixels in zip(names, tally.counts, sizes, strict=True):
        drawn = counts.sum()
        if counts[Outcome.TRUE_STABLE] == drawn < round(pixels):
            # The exact binomial bound for no success.
            hidden_ha = (1 - 0.05 ** (1 / drawn)) * (pixels - drawn) * pixel_ha
            yield (
                f"No missed change showed in stratum {name}, so the intervals allow for none "
                f"there. Its {drawn:,} points could overlook up to {hidden_ha:,.2f} ha."
            )
