"""How long after its reference date a change was confirmed, in days and in clear observations."""

import math
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np

from canopywatch.assess.estimators import weighted_quantile
from canopywatch.assess.maps import ChangeMaps
from canopywatch.core.observations import read_fine
from canopywatch.cube.search import open_site
from canopywatch.errors import InputError
from canopywatch.job.signals import bands_of
from canopywatch.runner.points import PointReader, Points
from canopywatch.runner.setup import set_up

LOOK_BACK_DAYS = 180
"""How far before a reference's date its previous clear observation is sought."""


@dataclass(frozen=True, eq=False)
class Hits:
    """Dated changes that the map confirmed on or after their date, with one entry for each."""

    rows: np.ndarray
    cols: np.ndarray
    dates: np.ndarray
    confirmed: np.ndarray
    onsets: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Delay:
    """The delay of the changes that were found. Figures from scenes that were not read are NaN."""

    count: int
    median_days: float
    days_90: float
    """Nine in ten changes were confirmed within so many days."""
    median_onset_days: float
    """The days from the reference's date to the map's onset date."""
    median_observations: float = math.nan
    """1 is a confirmation by the first clear observation on or after the reference's date."""
    mean_lag_days: float = math.nan
    """The days to confirmation from midway between that date and the clear observation before."""


def delay_in_days(hits: Hits) -> Delay:
    days, onsets = ((ends - hits.dates).astype(float) for ends in (hits.confirmed, hits.onsets))
    known = ~np.isnat(hits.onsets)
    return Delay(
        len(days),
        weighted_quantile(days, hits.weights),
        weighted_quantile(days, hits.weights, 0.9),
        weighted_quantile(onsets[known], hits.weights[known]),
    )


def with_observations(delay: Delay, hits: Hits, maps: ChangeMaps) -> Delay:
    """Complete `delay` by counting the clear observations in the scenes that the run used."""
    task = _ClearObservations(hits.dates, hits.confirmed)
    counts, gaps = _reader(maps, hits).gather(task, hits.rows, hits.cols, 2)
    if not (seen := counts > 0).any():
        raise InputError("The job's scenes do not show the mapped changes. Are the maps its own?")
    lags = (hits.confirmed - hits.dates).astype(float) + gaps / 2
    return replace(
        delay,
        median_observations=weighted_quantile(counts[seen], hits.weights[seen]),
        mean_lag_days=float(np.average(lags[seen], weights=hits.weights[seen])),
    )


@dataclass(frozen=True, eq=False)
class _ClearObservations:
    dates: np.ndarray
    confirmed: np.ndarray

    def __call__(self, points: Points) -> np.ndarray:
        """Count those from each change to its confirmation, and the days since the one before."""
        dates, confirmed = self.dates[points.numbers], self.confirmed[points.numbers]
        bands = points.observations.variables.values()
        counts, gaps = figures = np.zeros((2, len(dates)), np.float32)
        for index, day in enumerate(points.observations.times.astype("datetime64[D]")):
            images = (read_fine(band, dates=slice(index, index + 1))[0] for band in bands)
            clear = np.isfinite([image[points.rows, points.cols] for image in images]).any(axis=0)
            ahead = (dates - day).astype(int)
            counts += clear & (ahead <= 0) & (day <= confirmed)
            np.copyto(gaps, ahead, where=clear & (ahead > 0) & (ahead <= LOOK_BACK_DAYS))
        return figures


def _reader(maps: ChangeMaps, hits: Hits) -> PointReader:
    """Find the run's scenes around the hits' dates, each with one band to show where it is clear.

    This needs neither the state nor the detector, so it serves a job that was since recalibrated.
    """
    record, job = maps.location.record(), maps.location.job()
    bands = bands_of(record.signals, own_indices=job.detector.own_indices)
    used, job = set(record.scenes.used), job.replace(detector={})
    with maps.location.suggesting_job_file():
        setup = set_up(job, open_site(job), bands=bands)
    if setup.spec.grid != maps.grid:
        raise InputError(f"The job's grid is no longer that of the maps in {maps.folder}.")
    scenes = tuple(scene for scene in setup.spec.scenes if scene.id in used)
    leading = sorted({next(band for band in bands if band in scene.assets) for scene in scenes})
    setup = replace(setup, spec=replace(setup.spec, scenes=scenes), signals=tuple(leading) or bands)
    first, last = hits.dates.min().item() - timedelta(LOOK_BACK_DAYS), hits.confirmed.max().item()
    return PointReader(setup).only(bands=leading, first=first, last=last)
