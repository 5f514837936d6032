"""Autochange's candidates for the magnitude that divides change from stability."""

import numpy as np

CANDIDATES = 5
LOWEST_SHARE, HIGHEST_SHARE = 0.9, 0.999
"""The threshold is sought between these quantiles, so 0.1 to 10% of the area has changed."""


def threshold_candidates(histogram: np.ndarray) -> np.ndarray:
    """Where the cumulative histogram of whole magnitudes is flattest: rising, padded with NaN.

    A candidate lies halfway between two magnitudes that occur.
    """
    occupied = np.flatnonzero(histogram)
    shares = np.cumsum(histogram[occupied]) / histogram.sum()
    slopes = np.diff(shares) / np.diff(occupied)
    first, last = np.searchsorted(shares, [LOWEST_SHARE, HIGHEST_SHARE])
    steps = np.arange(len(slopes))[first : max(last, first + 1)]
    flattest = steps[np.argsort(slopes[steps], kind="stable")][: -(-len(steps) // 4)]
    found = np.sort(occupied[flattest] + occupied[flattest + 1])[:CANDIDATES] / 2
    if not found.size:
        # The greatest magnitude alone covers a tenth of the area.
        found = occupied[-2:].mean(keepdims=True)
    return np.pad(found, (0, CANDIDATES - len(found)), constant_values=np.nan)
