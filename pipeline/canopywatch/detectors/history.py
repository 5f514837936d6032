"""Finds forest that was cleared during a short history, whose fit would take that for a season.

Such a fit expects the forest back a year later, and would raise an alert when it stays away. With
two years or more, each season has been seen twice, and the scan of the last year finds the loss.
"""

from collections.abc import Sequence

import numpy as np

from canopywatch.core.dates import days_since
from canopywatch.core.observations import Observations, select_dates
from canopywatch.core.signals import Signal
from canopywatch.detectors.base import State
from canopywatch.detectors.filters import Filters, filter_key
from canopywatch.detectors.life import evident_kind
from canopywatch.kernels import kalman
from canopywatch.kernels.irls import harmonic_design
from canopywatch.kernels.steps import find_steps

SHORT_DAYS = 730
"""A history is short if the pixel's first view is at most this old when monitoring starts."""
EXPLAINED_SHARE = 0.5
"""A step must explain this share of what the seasons leave unexplained."""
_BATCH = 4096


def forget_cleared(
    filters: Filters, watched: Sequence[Signal], observations: Observations, state: State
) -> None:
    """Reset the filters in `state` whose short history holds a clearing. They learn anew."""
    days = days_since(observations.times, filters.monitor_start)
    days = days[days < 0]
    signals = [signal for signal in watched if not signal.is_radar]
    if not signals:
        return
    first = int(np.searchsorted(days, -SHORT_DAYS))
    rows, cols = _unseen_pixels(select_dates(observations, slice(first)), signals[0])
    history = select_dates(observations, slice(first, len(days)))
    design = harmonic_design(days[first:], filters.detector.harmonics)
    is_cleared = _is_cleared(history, signals, design, rows, cols)
    rows, cols = rows[is_cleared], cols[is_cleared]
    if not rows.size:
        return
    unfitted = filters.fit(select_dates(observations, slice(0)))
    for name in filters.signals:
        key, factor = filter_key(name), observations.series(name).factor
        unfitted[key][kalman.LAST_DAY] = state[key][kalman.LAST_DAY]
        pixels = np.s_[:, rows // factor, cols // factor]
        state[key][pixels] = unfitted[key][pixels]


def _unseen_pixels(observations: Observations, signal: Signal) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of the forest of which the `observations` have no view."""
    (rows, cols), series = np.nonzero(observations.forest), observations.series(signal.name)
    for date in range(len(observations.times)):
        if rows.size:
            is_unseen = np.isnan(series.read_at(rows, cols, slice(date, date + 1))[0])
            rows, cols = rows[is_unseen], cols[is_unseen]
    return rows, cols


def _is_cleared(
    history: Observations,
    signals: Sequence[Signal],
    design: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
) -> np.ndarray:
    """Tell which of the pixels have a history that steps as a clearing or a burn does."""
    steps, shares = np.zeros((len(rows), len(signals)), "f4"), np.zeros(len(rows), "f4")
    series = [history.series(signal.name) for signal in signals]
    for start in range(0, len(rows) if len(design) else 0, _BATCH):
        batch = slice(start, start + _BATCH)
        observed = np.array([one.read_at(rows[batch], cols[batch]) for one in series])
        find_steps(observed, design, steps[batch], shares[batch])
    kinds = evident_kind(dict(zip(signals, steps.T, strict=True)), darkening=True)
    return (kinds > 0) & (shares >= EXPLAINED_SHARE)
