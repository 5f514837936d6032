"""Calibrate without references, on how often the last year of the history would raise alarms."""

import warnings
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from canopywatch.assess.calibration import HoldoutCalibration
from canopywatch.assess.pixels import near
from canopywatch.assess.trials import threshold_grid, try_detectors
from canopywatch.core.dates import days_since
from canopywatch.core.grid import Window
from canopywatch.core.observations import Observations
from canopywatch.core.signals import Signal
from canopywatch.cube.search import open_site
from canopywatch.cube.specification import CubeSpec
from canopywatch.errors import InputError
from canopywatch.job import Job
from canopywatch.job.history import MIN_HISTORY_DAYS, covers_seasons
from canopywatch.runner.points import PointReader
from canopywatch.runner.setup import RunSetup, set_up

HELD_BACK_DAYS = 365
PLOT_SIDE, MOST_PLOTS = 12, 300
_MOST_TRIES = 100_000

NOISE_FLOORS = 3.0
"""A change is persistent if the signals stay this many noise floors from their usual values."""
MARGIN = 2
"""This many pixels around a persistent change are left out too, since 20 m bands mix them."""
_YEAR, _SEASONS, _FEWEST_VIEWS = 365, 12, 5
_STRIP_ROWS = 16
_FIRST_DAYS = (0, _YEAR // 2, _YEAR)


def calibrate_on_holdout(job: Job, false_alarms: float) -> HoldoutCalibration:
    """Choose the most sensitive threshold that flags at most `false_alarms` of stable forest."""
    setup = _held_back(job)
    key, values = threshold_grid(job.detector, setup.signals, fine=True)
    detectors = [job.detector.replace(**{key: value}) for value in values]
    start = setup.job.period.monitor_start
    real = PersistentChange(tuple(map(job.detector.signal, setup.signals)), np.datetime64(start))
    confirmed = try_detectors(
        PointReader(setup), detectors, *_plots(setup.spec), left_out=real, halo=MARGIN
    )
    monitored, persistent = ~np.isnan(confirmed).any(axis=0), np.isneginf(confirmed).all(axis=0)
    stable = monitored & ~persistent
    if (count := int(stable.sum())) < 1 / false_alarms:
        raise InputError(
            f"Only {count:,} sampled pixels of stable forest could be monitored in the held-back "
            f"year, too few to measure a rate of {false_alarms:g}. Give a higher rate, a larger "
            "area or a longer history."
        )
    rates = (confirmed[:, stable] < HELD_BACK_DAYS).mean(axis=1)
    (enough,) = np.nonzero(np.maximum.accumulate(rates[::-1])[::-1] <= false_alarms)
    if not enough.size:
        raise InputError(
            f"Even {key} = {values[-1]:g} flags {rates[-1]:.2%} of the forest in the held-back "
            f"year, not {false_alarms:.2%}. Check the forest mask, give a higher rate, or "
            "calibrate with references."
        )
    return HoldoutCalibration(
        detector=detectors[enough[0]],
        key=key,
        rates=dict(zip(values, rates.tolist(), strict=True)),
        false_alarms=false_alarms,
        period=(start, start + timedelta(HELD_BACK_DAYS - 1)),
        stable_pixels=count,
        persistent_share=float(persistent.sum() / monitored.sum()),
    )


def _held_back(job: Job) -> RunSetup:
    """Set the job up to monitor from a year earlier, and for two, so that real change can show."""
    period, year = job.period, timedelta(HELD_BACK_DAYS)
    start, first = period.monitor_start - year, period.history_start
    if (start - first).days >= MIN_HISTORY_DAYS:
        end = min(period.last_day, period.monitor_start + year)
        earlier = job.replace(period=period.replace(monitor_start=start, end=end))
        setup = set_up(earlier, open_site(job))
        days = [scene.day for scene in setup.spec.scenes]
        if not any(start <= day < period.monitor_start for day in days):
            raise InputError(
                f"There is no scene from {start} to {period.monitor_start}, the year that would be "
                "held back. Calibrate with references."
            )
        if covers_seasons(days, start):
            return setup
        first = min(days)
    raise InputError(
        f"The history runs from {first} to {period.monitor_start}, and holding back a year of it "
        "needs two. Set history_start earlier, or calibrate with references."
    )


def _plots(spec: CubeSpec) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of small random squares, which read quicker than lone pixels."""
    whole = Window(0, 0, *spec.grid.shape)
    shape = [-(-side // PLOT_SIDE) for side in whole.shape]
    count = shape[0] * shape[1]
    numbers = np.random.default_rng(0).choice(count, min(count, _MOST_TRIES), replace=False)
    pixels = []
    for row, col in PLOT_SIDE * np.transpose(np.unravel_index(numbers, shape)):
        plot = Window(int(row), int(col), PLOT_SIDE, PLOT_SIDE).overlap(whole)
        if plot and spec.touches(plot):
            pixels.append(np.indices(plot.shape).reshape(2, -1) + np.array([[row], [col]]))
            if len(pixels) == MOST_PLOTS:
                break
    rows, cols = np.hstack(pixels)
    return rows, cols


@dataclass(frozen=True)
class PersistentChange:
    """Finds real change in or soon after the year from `start`, with hindsight and no detector."""

    signals: tuple[Signal, ...]
    start: np.datetime64

    def __call__(self, observations: Observations) -> np.ndarray:
        days = days_since(observations.times, self.start)
        persistent = np.zeros(observations.forest.shape, bool)
        # Pixels that were never seen are expected.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            for row in range(0, len(persistent), _STRIP_ROWS):
                rows = slice(row, row + _STRIP_ROWS)
                each = [
                    _anomalies(observations.signal(s.name, rows), days, s) for s in self.signals
                ]
                anomalies = np.nanmean(each, axis=0)
                for first in _FIRST_DAYS:
                    year = anomalies[(days >= first) & (days < first + _YEAR)]
                    enough = np.isfinite(year).sum(axis=0) >= _FEWEST_VIEWS
                    persistent[rows] |= enough & (np.nanmedian(year, axis=0) > NOISE_FLOORS)
        return near(persistent, MARGIN)


def _anomalies(values: np.ndarray, days: np.ndarray, signal: Signal) -> np.ndarray:
    """Measure each value from its month's median before day 0, in noise floors of disturbance."""
    months = days % _YEAR * _SEASONS // _YEAR
    for month in np.unique(months):
        dates = months == month
        values[dates] -= np.nanmedian(values[dates & (days < 0)], axis=0)
    return values * np.float32(signal.direction / signal.min_sigma)
