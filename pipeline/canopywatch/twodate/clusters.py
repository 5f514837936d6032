"""k-means, and the search for every pixel's primary and secondary cluster."""

import numpy as np
from scipy.cluster.vq import vq

from canopywatch.kernels.compile import kernel, step
from canopywatch.kernels.lanes import (
    WIDTH,
    Lanes,
    Rows,
    anywhere,
    fma,
    full,
    load,
    minimum,
    present,
    rows,
    store,
    where,
)

MISSING = 255
TOGETHER = 5
"""Clusters that the search scores at once, and so the secondaries of each primary."""
_ROUNDS = 15


def cluster(points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `count` centres of (point, band) values, and each point's centre.

    The start is found by halving the widest cluster along its longest axis. Unlike a random
    start, it moves little when the points do, so rounding an image does not redraw the map.
    """
    parts, spreads = [points], [_spread(points)]
    while len(parts) < count and max(spreads) > 1e-9:
        widest = int(np.argmax(spreads))
        halves = _halve(parts[widest])
        parts[widest : widest + 1], spreads[widest : widest + 1] = halves, map(_spread, halves)
    return _settle(points, np.array([part.mean(axis=0) for part in parts]))


def means_by_label(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The mean point of each label that occurs."""
    counts = np.bincount(labels)
    sums = np.column_stack([np.bincount(labels, band) for band in points.T])
    return sums[counts > 0] / counts[counts > 0, None]


def _spread(points: np.ndarray) -> float:
    return float(np.square(points - points.mean(axis=0)).sum())


def _halve(points: np.ndarray) -> list[np.ndarray]:
    """Cut across the longest axis, where that leaves the least variance along it."""
    centred = points - points.mean(axis=0)
    along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
    ordered = np.sort(along)
    below = np.arange(1, len(along))
    cut = np.argmax(np.cumsum(ordered)[:-1] ** 2 / (below * (len(along) - below)))
    lower = along <= ordered[cut]
    return [points[lower], points[~lower]]


def _settle(points: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    for _ in range(_ROUNDS):
        labels = vq(points, centres, check_finite=False)[0]
        centres = means_by_label(points, labels)
    return centres, (np.cumsum(np.bincount(labels) > 0) - 1)[labels]


def scoring(centres: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """For standardised centres c, the w and b of w·v + b = |c|² − 2 c·(v − mean) / deviation.

    The lowest such score marks the centre nearest to the raw values v. A NaN centre never wins.
    """
    weights = -2 * centres / deviation
    bias = np.square(centres).sum(axis=-1) - weights @ mean
    return np.concatenate([weights, bias[..., None]], axis=-1).astype(np.float32)


def nearest(
    before: np.ndarray, after: np.ndarray, primary: np.ndarray, secondary: np.ndarray
) -> np.ndarray:
    """primary × secondaries + secondary for (band, pixel) values, or MISSING.

    `primary` is a `scoring` as (primary, term), and `secondary` as (primary, secondary, term).
    """
    primary = np.pad(primary, ((0, -len(primary) % TOGETHER), (0, 0)), constant_values=np.nan)
    arrays = (before, after, primary.reshape(-1, TOGETHER, primary.shape[1]), secondary)
    return _nearest(*(np.require(array, np.float32, ["C", "W"]) for array in arrays))[0].astype(
        np.intp
    )


@step
def _least_of_five(values: Rows, scores: np.ndarray, group: int) -> tuple[Lanes, Lanes]:
    """The least score of a group, and which gave it. Five sums keep the multipliers busy."""
    n = scores.shape[2] - 1
    a, b, c = full(scores[group, 0, n]), full(scores[group, 1, n]), full(scores[group, 2, n])
    d, e = full(scores[group, 3, n]), full(scores[group, 4, n])
    for band in range(n):
        value = values[band]
        a = fma(value, scores[group, 0, band], a)
        b = fma(value, scores[group, 1, band], b)
        c = fma(value, scores[group, 2, band], c)
        d = fma(value, scores[group, 3, band], d)
        e = fma(value, scores[group, 4, band], e)
    least, best = minimum(b, a), where(b < a, 1, 0)
    least, best = minimum(c, least), where(c < least, 2, best)
    least, best = minimum(d, least), where(d < least, 3, best)
    return minimum(e, least), where(e < least, 4, best)


@kernel("f4[:, ::1](f4[:, ::1], f4[:, ::1], f4[:, :, ::1], f4[:, :, ::1])")
def _nearest(
    before: np.ndarray, after: np.ndarray, primary: np.ndarray, secondary: np.ndarray
) -> np.ndarray:
    found = np.empty((1, before.shape[1]), np.float32)
    old, new = rows(len(before)), rows(len(after))
    for first in range(0, before.shape[1], WIDTH):
        for band in range(len(before)):
            old[band] = load(before, band, first)
        for band in range(len(after)):
            new[band] = load(after, band, first)
        least, parent, both = full(np.inf), full(np.nan), full(MISSING)
        for group in range(len(primary)):
            score, best = _least_of_five(old, primary, group)
            parent = where(score < least, best + group * TOGETHER, parent)
            least = minimum(score, least)
        for number in range(len(secondary)):
            members = (abs(parent - number) < 0.5) & present(least)
            if anywhere(members):
                score, best = _least_of_five(new, secondary, number)
                both = where(members & present(score), best + number * TOGETHER, both)
        store(found, 0, first, both)
    return found
