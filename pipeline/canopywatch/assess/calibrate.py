"""Choose a job's detector settings from its own forest."""

import math
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Unpack

import numpy as np

from canopywatch.assess.calibration import Calibration, ReferenceCalibration, Trial
from canopywatch.assess.holdout import calibrate_on_holdout
from canopywatch.assess.pixels import gather_references, sample_references
from canopywatch.assess.trials import (
    FOLDS,
    LabelledPixels,
    Sweep,
    candidates,
    choose,
    spatial_folds,
    try_detectors,
    validate,
)
from canopywatch.core.dates import days_since
from canopywatch.errors import InputError, StateError
from canopywatch.io.references import ReferenceOptions, ReferencePixels, References, check_options
from canopywatch.io.storage import Folder
from canopywatch.job import Job, as_job
from canopywatch.runner.points import PointReader
from canopywatch.state.manifest import as_continued, load_manifest
from canopywatch.state.output import Output

DEFAULT_FALSE_ALARMS = 0.005
FEWEST_PIXELS = 10

_ONLY_MARKS = (
    "The stable ground is that of the false alerts, so the share flagged is of those and not of "
    "the forest. Marks can show that a stricter setting would do, but not that a more sensitive "
    "one is safe. So only one that flags less of that ground is chosen."
)


def calibrate(
    job: Job | str | Path,
    references: str | Path | None = None,
    *,
    reviews: bool = False,
    false_alarms: float | None = None,
    sweep: Sweep | None = None,
    block_m: float | None = None,
    **reading: Unpack[ReferenceOptions],
) -> Calibration:
    """Try many detector settings on one reading of the scenes. The job's output is not changed.

    With references or reviews, it chooses the earliest of the most accurate settings. Without, it
    chooses the most sensitive threshold that would have raised few enough false alarms in the
    last year of the history. The result names the rule, which is that of the job's output if the
    job names none.

    Args:
        job: A `Job`, or the path of a job file.
        references: A table, a vector file or a raster that says where the forest changed.
        reviews: Whether to use the review marks in the job's output, alone or beside
            `references`. They are no probability sample.
        false_alarms: The largest share of stable forest that may be flagged, from 0 to 0.5.
            Without references the default is 0.005.
        sweep: The values to try, by their key under [detector]. Every combination is tried.
        block_m: The side of the squares that validation holds out, in metres. The default is a
            fifth of the references' extent.
        **reading: How to read the references, as for `assess_accuracy`.
    """
    job = as_job(job)
    check_options(reading)
    if false_alarms is not None and not 0 < false_alarms < 0.5:
        raise InputError(
            f"false_alarms = {false_alarms:g} is not a share between 0 and 0.5. For 0.5%, give "
            "0.005."
        )
    if block_m is not None and not 0 < block_m < math.inf:
        raise InputError(f"block_m = {block_m:g} is no length. Give metres, such as 2000.")
    job = with_named_rule(job)
    if known := gather_references(references, job if reviews else None, reading):
        return _calibrate_on_references(job, known, sweep, false_alarms, block_m)
    if sweep or block_m or any(reading.values()):
        raise InputError(
            "Without references only the rate of false alarms can be set. Give references, or "
            "leave out the other options."
        )
    return calibrate_on_holdout(job, false_alarms or DEFAULT_FALSE_ALARMS)


def with_named_rule(job: Job) -> Job:
    """Return the job naming the rule that a run would use, so that no tried value changes it."""
    if not job.detector.follows_default:
        return job
    # Calibration needs no output, so one that cannot be read counts as none.
    with suppress(OSError, StateError):
        job = as_continued(job, load_manifest(Output(Folder(job.output)).state))
    return job.replace(detector=job.detector.replace(rule=job.detector.rule))


def _calibrate_on_references(
    job: Job,
    references: References,
    sweep: Sweep | None,
    false_alarms: float | None,
    block_m: float | None,
) -> ReferenceCalibration:
    reader, start = PointReader.of_job(job), job.period.monitor_start
    keys, detectors = candidates(reader.setup.job.detector, sweep, reader.setup.signals)
    grid, monitored = reader.spec.grid, (start, max(start, *(s.day for s in reader.spec.scenes)))
    first, last = references.period_within(monitored)
    pixels = sample_references(references, grid, (first, last))
    _require_both_classes(pixels.changed, references.name, "in the area")
    confirmed = try_detectors(reader.only(last=last), detectors, pixels.rows, pixels.cols)
    seen = ~np.isnan(confirmed).all(axis=0)
    pixels = pixels[seen]
    _require_both_classes(pixels.changed, references.name, "on monitored ground")
    confirmed = _within_labels(confirmed[:, seen], pixels, start, first)
    truth, is_dated = _labelled(pixels, start)

    scores = [truth.score(days) for days in confirmed]
    if not any(score.f1 for score in scores):
        raise InputError(
            f"No setting finds any change of {references.name} on or after its date. Check its "
            "labels, dates and CRS, and the job's period."
        )
    extent = max(np.ptp(truth.rows), np.ptp(truth.cols)) + 1
    side = block_m / grid.resolution if block_m else math.ceil(extent / FOLDS)
    trials = tuple(map(Trial, detectors, scores))
    # Marks show no new false alarm, so on them a more sensitive setting would always seem better.
    eligible = [
        number
        for number, score in enumerate(scores)
        if not (references.reviewed and number) or score.stable_flagged < scores[0].stable_flagged
    ]
    chosen = trials[eligible[choose([scores[number] for number in eligible], false_alarms)]]
    notes = (*references.notes, *[_ONLY_MARKS] * references.reviewed)
    return ReferenceCalibration(
        detector=chosen.detector.replace(**{key: getattr(chosen.detector, key) for key in keys}),
        keys=keys,
        trials=trials,
        chosen=chosen,
        validated=validate(truth, confirmed[eligible], spatial_folds(truth, side), false_alarms),
        changed_pixels=int(truth.changed.sum()),
        stable_pixels=int((~truth.changed).sum()),
        block_m=float(side * grid.resolution),
        undated_since=None if is_dated else start,
        false_alarms=false_alarms,
        reference_notes=(*notes, *references.period_notes(monitored)),
    )


def _within_labels(
    confirmed: np.ndarray, pixels: ReferencePixels, start: date, first: date
) -> np.ndarray:
    """Undo the confirmations that the labels cannot judge, as (detector, pixel).

    Those are the ones before the labels' `first` day, and those after a visit that saw no change.
    """
    visits = np.where(
        np.isnat(pixels.visits), np.inf, days_since(pixels.visits, np.datetime64(start))
    )
    unknown = (confirmed < (first - start).days) | (~pixels.changed & (confirmed > visits))
    return np.where(unknown, np.inf, confirmed)


def _labelled(pixels: ReferencePixels, start: date) -> tuple[LabelledPixels, bool]:
    """Count the references' dates in days from `start`, and tell whether any has a date."""
    undated = np.isnat(pixels.dates)
    is_dated = not undated.all()
    days = np.where(
        undated, np.nan if is_dated else 0, days_since(pixels.dates, np.datetime64(start))
    )
    return LabelledPixels(pixels.rows, pixels.cols, pixels.changed, days, pixels.weights), is_dated


def _require_both_classes(is_change: np.ndarray, name: str, where: str) -> None:
    changed, stable = int(is_change.sum()), int((~is_change).sum())
    if min(changed, stable) < FEWEST_PIXELS:
        raise InputError(
            f"{name} has {changed} changed and {stable} stable pixels {where}, and calibration "
            f"needs {FEWEST_PIXELS} of each. Add some, or check their CRS and dates. If it "
            "outlines all change, give --complete."
        )
