"""The last clear view before a change, which bounds its date from the other side than the onset.

The views are looked up after the scan, and only where a run of evidence has begun, so the state
grows by one number that is 0 almost everywhere.
"""

from collections.abc import Sequence

import numpy as np

from canopywatch.core.dates import as_yyyymmdd
from canopywatch.core.observations import Observations
from canopywatch.core.signals import Signal
from canopywatch.detectors.base import State
from canopywatch.detectors.filters import filter_key
from canopywatch.kernels import cusum, kalman

INTACT_GAP = "intact_gap"
"""The state's key for the days from a pixel's last clear view to its onset, or 0 if unknown.
Until the pixel has an alert, the onset is that of its present run."""


def witnesses(signals: Sequence[Signal]) -> list[Signal]:
    """Return the signals whose views show a pixel intact. Radar is blind to much, so it counts
    only where no optical signal is watched."""
    return [signal for signal in signals if not signal.is_radar] or list(signals)


def last_days(state: State, signals: Sequence[Signal]) -> list[np.ndarray]:
    """Return a copy of the day of each witness's newest view, at the signal's resolution."""
    return [state[filter_key(signal.name)][kalman.LAST_DAY].copy() for signal in witnesses(signals)]


def find_intact_views(
    observations: Observations,
    days: np.ndarray,
    signals: Sequence[Signal],
    earlier: Sequence[np.ndarray],
    state: State,
) -> None:
    """Update `INTACT_GAP` for the onsets among `days`, which have just been scanned.

    `earlier` is what `last_days` returned before that scan.
    """
    scan, gaps = state["scan"], state[INTACT_GAP]
    is_alerted = scan[cusum.ALERTS] > 0
    onsets = np.where(is_alerted, scan[cusum.ONSET_DAY], scan[cusum.RUN_DAY])
    has_onset = (is_alerted | (scan[cusum.RUN_LENGTH] > 0)) & observations.forest
    gaps[~has_onset] = 0
    rows, cols = np.nonzero(has_onset & (onsets >= days[0]))
    onsets, intact = onsets[rows, cols], np.full(len(rows), np.nan, np.float32)
    series = [observations.series(signal.name) for signal in witnesses(signals)]

    open_pixels = np.arange(len(rows))
    dates = np.searchsorted(days, onsets) - 1
    for date in range(dates.max(initial=-1), -1, -1):
        here = open_pixels[dates[open_pixels] >= date]
        for one in series:
            if here.size:
                is_seen = np.isfinite(one.read_at(rows[here], cols[here], slice(date, date + 1))[0])
                intact[here[is_seen]] = days[date]
                here = here[~is_seen]
        open_pixels = open_pixels[np.isnan(intact[open_pixels])]
    for one, last in zip(series, earlier, strict=True):
        before = last[rows // one.factor, cols // one.factor]
        np.fmax(intact, np.where(before < onsets, before, np.nan), out=intact)
    gaps[rows, cols] = np.nan_to_num(onsets - intact)


def last_intact_dates(state: State, start: np.datetime64) -> np.ndarray:
    """Return the layer `last_intact_date`. Days in the state count from `start`."""
    scan, gaps = state["scan"], state[INTACT_GAP]
    return as_yyyymmdd(scan[cusum.ONSET_DAY] - gaps, start, (scan[cusum.ALERTS] > 0) & (gaps > 0))
