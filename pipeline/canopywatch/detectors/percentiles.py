"""A percentile of each acquisition over the whole area, from histograms that blocks add up."""

from collections.abc import Mapping

import numpy as np

from canopywatch.core.observations import Observations
from canopywatch.core.signals import SIGNALS, Signal

BINS = 4096
FEWEST_PIXELS = 10
OCTAVES = 80
"""The powers of two that `count_magnitudes` tells apart, half of them below 1."""
_REACH = 100
"""The bins span this many of a signal's default noise floors on either side of zero."""

Units = np.ndarray | float
"""For each signal, the factor that widens its bins. It is 1 for reflectance, indices and dB."""


def histogram(observations: Observations, signals: tuple[str, ...], units: Units = 1) -> np.ndarray:
    """Count a block's forest values, as (time, signal, bin)."""
    counts = np.zeros((len(observations.times), len(signals), BINS), np.int64)
    widths = _bin_widths(signals, observations.own_indices, units).astype(np.float32)
    for date, number in np.ndindex(counts.shape[:2]):
        values = observations.signal(signals[number], dates=slice(date, date + 1))
        bins = values[np.isfinite(values)] / widths[number] + BINS // 2
        counts[date, number] = np.bincount(bins.clip(0, BINS - 1).astype(np.intp), minlength=BINS)
    return counts


def percentile(
    counts: np.ndarray,
    signals: tuple[str, ...],
    percent: float,
    units: Units = 1,
    own_indices: Mapping[str, Signal] | None = None,
) -> np.ndarray:
    """Read a percentile from the area's summed histograms, to within one bin.

    The result is float32 (time, signal), and NaN where fewer than `FEWEST_PIXELS` were seen. For
    one of `own_indices`, whose range is unknown, it is also NaN if it lies beyond the bins.
    """
    below = counts.cumsum(axis=-1)
    bins = (below >= below[..., -1:] * percent / 100).argmax(axis=-1)
    values = (bins - BINS // 2 + 0.5) * _bin_widths(signals, own_indices, units)
    is_beyond = np.isin(bins, (0, BINS - 1)) & np.isin(signals, list(own_indices or ()))
    return np.where((below[..., -1] >= FEWEST_PIXELS) & ~is_beyond, values, np.nan).astype(
        np.float32
    )


def count_magnitudes(observations: Observations, signals: tuple[str, ...]) -> np.ndarray:
    """Count a block's forest values by their power of two, as (signal, octave)."""
    counts = np.zeros((len(signals), OCTAVES), np.int64)
    for number, date in np.ndindex(len(signals), len(observations.times)):
        values = observations.signal(signals[number], dates=slice(date, date + 1))
        octaves = np.frexp(values[np.isfinite(values) & (values != 0)])[1] + OCTAVES // 2
        counts[number] += np.bincount(octaves.clip(0, OCTAVES - 1), minlength=OCTAVES)
    return counts


def fit_units(
    magnitudes: np.ndarray, signals: tuple[str, ...], own_indices: Mapping[str, Signal]
) -> np.ndarray:
    """Choose the bins for values in unknown units, from the area's summed `count_magnitudes`.

    A known signal whose median fits its usual bins keeps them, and so gives the same bits as a
    run. The others get bins that reach four to eight times their median.
    """
    below = magnitudes.cumsum(axis=-1)
    medians = 2.0 ** ((2 * below >= below[:, -1:]).argmax(axis=-1) - OCTAVES // 2)
    shares = medians / (_bin_widths(signals, own_indices, 1) * BINS / 2)
    return np.where(np.isin(signals, [*SIGNALS, *own_indices]) & (shares <= 1), 1, 4 * shares)


def _bin_widths(
    signals: tuple[str, ...], own_indices: Mapping[str, Signal] | None, units: Units
) -> np.ndarray:
    known = {**SIGNALS, **(own_indices or {})}
    floors = np.array([known.get(name, SIGNALS["NDVI"]).min_sigma for name in signals])
    return 2 * _REACH * floors / BINS * units
