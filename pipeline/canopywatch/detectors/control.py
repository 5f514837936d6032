"""The control: a sample of each cell's forest, in classes of pixels with a like history.

The sample and the classes are chosen once, from the history. Each signal has classes of its own,
so a 20 m signal has one class for its four 10 m pixels.
"""

from collections.abc import Iterator
from itertools import pairwise, product

import numpy as np

from canopywatch.core.cells import Cells
from canopywatch.core.observations import Series
from canopywatch.kernels.control import (
    CLASSES,
    MOST_CLASSES,
    UNCLASSIFIED,
    measure_control,
    nearest_centre,
)

SAMPLE_PIXELS = 1024
"""The most pixels of a cell that make up its control."""
PIXELS_PER_CLASS, SMALLEST_CLASS = 150, 50
"""A sample gets a class for each so many pixels, and fewer if one would be smaller than this."""
FEATURES = 3
"""Classes follow this many coefficients of the history's fit: the level and the first harmonic."""
_ROUNDS = 8
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def class_key(signal: str) -> str:
    """Return the name under which the state holds a signal's classes."""
    return f"class_{signal}"


def choose_sample(candidates: np.ndarray, cells: Cells) -> np.ndarray:
    """Spread a sample evenly over each cell's `candidates`, which are a bool (y, x) array.

    Returns int32 (3, pixel): the cell's number, counted row by row, and the pixel's row and column.
    """
    parts = []
    for number, (rows, cols) in enumerate(product(*cells.spans(candidates.shape))):
        inside = candidates[rows, cols]
        found = np.flatnonzero(inside)
        if len(found) < SMALLEST_CLASS:
            # So little forest may well be felled whole, and would then be its own control.
            found = found[:0]
        elif len(found) > SAMPLE_PIXELS:
            strata = np.arange(SAMPLE_PIXELS + 1) * len(found) // SAMPLE_PIXELS
            # Equal steps could keep to a few columns.
            shifts = np.arange(SAMPLE_PIXELS) * _GOLDEN_RATIO % 1 * np.diff(strata)
            found = found[strata[:-1] + shifts.astype(int)]
        down, across = np.divmod(found, inside.shape[1])
        parts.append([np.full(len(found), number), rows.start + down, cols.start + across])
    return np.concatenate(parts, axis=1).astype(np.int32)


def by_cell(sample: np.ndarray) -> Iterator[tuple[int, slice]]:
    """Yield the number of each cell that has a sample, and its stretch of the sample's pixels."""
    numbers, starts = np.unique(sample[0], return_index=True)
    for number, ends in zip(numbers, pairwise([*starts, sample.shape[1]]), strict=True):
        yield int(number), slice(*ends)


def classify(course: np.ndarray, factor: int, sample: np.ndarray, cells: Cells) -> np.ndarray:
    """Give each pixel the class of like forest in its cell, as uint8 (y, x).

    `course` is (coefficient, y, x), NaN where the history could not be fitted. Its pixels are
    `factor` times as wide as those that `sample` and `cells` count.
    """
    features, classes = course[:FEATURES], np.full(course.shape[1:], UNCLASSIFIED, np.uint8)
    spans = list(product(*cells.spans((course.shape[1] * factor, course.shape[2] * factor))))
    for number, members in by_cell(sample):
        own = features[:, sample[1, members] // factor, sample[2, members] // factor]
        own = np.ascontiguousarray(own[:, np.isfinite(own[0])])
        if own.size:
            rows, cols = (slice(s.start // factor, s.stop // factor) for s in spans[number])
            by_row = features[:, rows, cols].swapaxes(0, 1)
            classes[rows, cols] = nearest_centre(by_row, _centres(own))
    return classes


def _centres(features: np.ndarray) -> np.ndarray:
    """Cluster (feature, pixel) by k-means, from equal slices along their principal axis."""
    pixels = features.shape[1]
    centred = features - features.mean(axis=1, keepdims=True, dtype=np.float64)
    axis = np.linalg.eigh(np.einsum("ip,jp->ij", centred, centred))[1][:, -1:]
    ranks = np.argsort(np.argsort((axis * centred).sum(axis=0), kind="stable"))
    for count in range(min(MOST_CLASSES, max(pixels // PIXELS_PER_CLASS, 1)), 0, -1):
        labels = ranks * count // pixels
        for _ in range(_ROUNDS):
            sizes = np.bincount(labels, minlength=count)
            sums = [np.bincount(labels, feature, count) for feature in features]
            centres = (np.array(sums) / np.maximum(sizes, 1)).T.astype(np.float32)
            labels = nearest_centre(features, centres).astype(int)
        if np.bincount(labels, minlength=count).min() >= SMALLEST_CLASS:
            break
    return centres


def measure(
    series: Series,
    dates: slice,
    arguments: tuple,
    filters: np.ndarray,
    classes: np.ndarray,
    sample: np.ndarray,
    cell_count: int,
) -> np.ndarray:
    """Return one signal's control on `dates`, as float32 (date, cell, class, quantity).

    `arguments` are the design, days, settings and direction that `measure_control` takes. `filters`
    and `classes` are the block's, before these dates, and stay as they are.
    """
    labels = classes[sample[1] // series.factor, sample[2] // series.factor]
    order = np.lexsort((labels, sample[0]))
    rows, cols, labels = sample[1, order], sample[2, order], labels[order]
    values = series.read_at(rows, cols, dates)
    states = filters[:, rows // series.factor, cols // series.factor]
    control = np.zeros((len(values), cell_count, CLASSES, 3), np.float32)
    for number, members in by_cell(sample):
        starts = np.searchsorted(labels[members], np.arange(CLASSES + 1))
        observed, state = (np.ascontiguousarray(a[:, members]) for a in (values, states))
        measure_control(observed, *arguments, starts, state, control[:, number])
    return control
