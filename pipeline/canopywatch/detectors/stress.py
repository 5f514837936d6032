"""Stress that a whole class of forest shares, such as drought or late leaves.

The control keeps such stress out of the alerts, but it is news of its own. A class's stress on a
date is its median innovation towards disturbance, in units of its pixels' usual deviation.

Only standing forest can be under stress. The state holds every class's stress, and classes that are
being felled or are dying are left out when it is summed, from the onset of their change.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, timedelta
from itertools import groupby
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from canopywatch.core.layers import Status
from canopywatch.core.signals import DROUGHT_INDICES
from canopywatch.detectors.base import State
from canopywatch.detectors.control import SMALLEST_CLASS, by_cell, class_key
from canopywatch.detectors.kalman import PROVISIONAL_ANOMALIES
from canopywatch.detectors.pooling import merged_scan
from canopywatch.kernels import cusum, onset, tracks
from canopywatch.kernels.control import CLASSES, COURSE_STEPS, UNCLASSIFIED
from canopywatch.kernels.onset import DECIDUOUS_AMPLITUDE

THRESHOLD = 1.0
"""A date is stressed if its median with the dates before and after it reaches this value."""
FEWEST_DATES, FEWEST_DAYS, LONGEST_GAP_DAYS = 3, 20, 60
"""An episode has this many stressed dates in a row, over this many days, with no longer gap."""
LEAST_SEEN_SHARE = 0.2
"""A date counts if at least this share of a forest type stood and had a control on it."""
LEAST_STANDING_SHARE = 0.75
"""A class counts while this share of it stands. Its median is then that of standing forest."""
FOREST_TYPES = ("evergreen forest", "deciduous forest", "forest")

NO_STRESS = np.empty((0, 4), np.int64)

_STEPS = 64
"""Stress is stored in whole parts of this many, so that its sums do not depend on their order."""
_MISSING = np.iinfo(np.int16).min


def stressed_signal(signals: Sequence[str]) -> str:
    """Return the signal whose control is reported: that which shows drought best."""
    return next((name for name in (*DROUGHT_INDICES, "B11") if name in signals), signals[0])


def start(
    sample: np.ndarray, shape: tuple[int, ...], classes: np.ndarray, greenness: np.ndarray | None
) -> State:
    """Describe the classes of a block of `shape`, and begin an empty record of their stress.

    `classes` and the course of the `greenness` may be at half resolution.
    """

    def at_sample(image: np.ndarray) -> np.ndarray:
        factor = shape[1] // image.shape[-1]
        return image[..., sample[1] // factor, sample[2] // factor]

    labels, found = at_sample(classes), []
    swings = None if greenness is None else np.hypot(*at_sample(greenness[1:3])) / COURSE_STEPS
    for cell, members in by_cell(sample):
        for label in np.setdiff1d(labels[members], [UNCLASSIFIED]):
            own = labels[members] == label
            forest_type = 2
            if swings is not None:
                forest_type = int((swings[members][own] >= DECIDUOUS_AMPLITUDE).mean() > 0.5)
            row, col = sample[1:, members.start]
            found.append((cell * CLASSES + int(label), row, col, forest_type, own.sum()))
    return {
        "stress_classes": np.array(found, np.int32).reshape(-1, 5),
        "stress_days": np.empty(0, np.int32),
        "stress": np.empty((0, len(found)), np.int16),
    }


def extend(state: State, days: np.ndarray, stress: np.ndarray) -> None:
    """Add the monitoring dates of the (date, cell, class) `stress` to the state's record."""
    values = stress.reshape(len(days), stress.shape[1] * CLASSES)[:, state["stress_classes"][:, 0]]
    kept = (days >= 0) & np.isfinite(values).any(axis=1)
    steps = np.nan_to_num(np.rint(values[kept].clip(-100, 100) * _STEPS), nan=_MISSING)
    state["stress_days"] = np.concatenate([state["stress_days"], days[kept].astype(np.int32)])
    state["stress"] = np.concatenate([state["stress"], steps.astype(np.int16)])


def block_totals(
    state: State | None, inner: tuple[slice, slice], signals: Sequence[str], status: np.ndarray
) -> np.ndarray:
    """Sum the stress of the cells whose first sample pixel lies in the `inner` part of a block.

    A forest type's stress in a cell is the median over its standing classes. Blocks may share a
    cell, and so it counts once. `status` is the layer of the whole block.

    Returns int64 rows of forest type, day, summed stress and number of standing sample pixels. A
    row of day −1 holds the number of pixels that no longer count, and the number of all pixels.
    """
    totals = []
    if state and "stress" in state:
        numbers, rows, cols, forest_types, sizes = state["stress_classes"].T.astype(np.int64)
        inside = np.isin(rows, np.r_[inner[0]]) & np.isin(cols, np.r_[inner[1]])
        standing = _standing_pixels(state, signals, status)
        for forest_type in np.unique(forest_types[inside]):
            own = inside & (forest_types == forest_type)
            values, cells = state["stress"][:, own], numbers[own] // CLASSES
            weights = np.where(values == _MISSING, 0, standing[:-1, own])
            in_cells = (cells == cell for cell in np.unique(cells))
            sums = np.sum([_median_times_weight(values[:, c], weights[:, c]) for c in in_cells], 0)
            totals.append((forest_type, -1, (sizes - standing[-1])[own].sum(), sizes[own].sum()))
            by_day = zip(state["stress_days"], sums, weights.sum(axis=1), strict=True)
            totals += [(forest_type, *row) for row in by_day if row[2]]
    return np.array(totals, np.int64).reshape(-1, 4)


def _standing_pixels(state: State, signals: Sequence[str], status: np.ndarray) -> np.ndarray:
    """Count each class's standing sample pixels as (date, class), with a last row for today.

    A class of which too little stands has none.
    """
    cells, rows, cols = state["sample"]
    with merged_scan(state, len(signals)) as merged:
        scan = merged[:, rows, cols]
    classes, found = state[class_key(stressed_signal(signals))], status[rows, cols]
    # A hard drought makes forest provisional too, but by a sum that the control fully excuses.
    first = tracks.sensor_slot(tracks.FIRST_SUM, 0, len(signals))
    first_sums = scan[first : len(scan) - onset.SLOTS : tracks.SENSOR_SLOTS]
    stands_out = (first_sums > 0).any(axis=0) | (scan[cusum.ANOMALIES] >= PROVISIONAL_ANOMALIES)
    is_changing = (found == Status.PROVISIONAL) & stands_out
    stood_until = np.select(
        [found == Status.CONFIRMED, is_changing, scan[tracks.WAITING] > 0],
        [scan[cusum.ONSET_DAY], scan[cusum.RUN_DAY], -np.inf],
        np.inf,
    )
    factor = status.shape[1] // classes.shape[1]
    numbers = cells * CLASSES + classes[rows // factor, cols // factor]
    days = np.append(state["stress_days"], np.iinfo(np.int32).max)
    standing = np.zeros((len(days), len(state["stress_classes"])), np.int64)
    for counts, number in zip(standing.T, state["stress_classes"][:, 0], strict=True):
        ends = np.sort(np.floor(stood_until[numbers == number]))
        counts[:] = len(ends) - np.searchsorted(ends, days, "right")
        counts[counts < LEAST_STANDING_SHARE * len(ends)] = 0
    return standing


def _median_times_weight(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each row's weighted lower median, multiplied by the sum of its weights."""
    order = np.argsort(values, axis=1)
    reached = np.take_along_axis(weights, order, axis=1).cumsum(axis=1)
    middle = np.argmax(2 * reached >= reached[:, -1:], axis=1)
    return np.sort(values, axis=1)[np.arange(len(values)), middle] * reached[:, -1]


def describe(blocks: Iterable[np.ndarray], monitor_start: date) -> dict[str, Any] | None:
    """Turn all blocks' `block_totals` into the entry "stress" of run.json, if they hold any."""
    rows = np.concatenate([NO_STRESS, *blocks])
    forest = rows[rows[:, 1] < 0, 3].sum()
    classes, episodes = [], []
    for forest_type in np.unique(rows[:, 0]):
        own, name = rows[rows[:, 0] == forest_type], FOREST_TYPES[forest_type]
        days, position = np.unique(own[:, 1], return_inverse=True)
        sums, counts = (np.bincount(position, own[:, column]) for column in (2, 3))
        fewest = max(LEAST_SEEN_SHARE * counts[0], SMALLEST_CLASS)
        seen, still_stands = (days >= 0) & (counts >= fewest), counts[0] - sums[0] >= fewest
        dates = [monitor_start + timedelta(int(day)) for day in days[seen]]
        values = (sums[seen] / counts[seen] / _STEPS).round(2).tolist()
        if dates:
            series = {"dates": [day.isoformat() for day in dates], "stress": values}
            classes.append({"name": name, "share": round(float(counts[0] / forest), 3)} | series)
            found = _episodes(dates, values, bool(still_stands))
            episodes += [{"class": name} | episode for episode in found]
    if not classes:
        return None
    episodes.sort(key=lambda episode: episode["last"], reverse=True)
    sentences = [*map(_sentence, episodes)]
    return {
        "threshold": THRESHOLD,
        "classes": classes,
        "episodes": episodes,
        "sentences": sentences,
    }


def _episodes(
    dates: Sequence[date], values: Sequence[float], still_stands: bool
) -> Iterator[dict[str, Any]]:
    gaps = np.cumsum(np.diff([day.toordinal() for day in dates], prepend=0) > LONGEST_GAP_DAYS)
    # One hazy date must neither end an episode nor begin one.
    steady = np.median(sliding_window_view(np.pad(values, 1, "edge"), 3), axis=1)
    runs = groupby(range(len(dates)), lambda i: (steady[i] >= THRESHOLD, gaps[i]))
    for (is_stressed, _), run in runs:
        days = [dates[i] for i in run]
        if is_stressed and len(days) >= FEWEST_DATES and (days[-1] - days[0]).days >= FEWEST_DAYS:
            ongoing = still_stands and days[-1] == dates[-1]
            yield {"first": str(days[0]), "last": str(days[-1]), "ongoing": ongoing}


def _sentence(episode: Mapping[str, Any]) -> str:
    subject = f"The {episode['class']} as a whole"
    if episode["ongoing"]:
        return f"{subject} has been under stress since {episode['first']}."
    return f"{subject} was under stress from {episode['first']} to {episode['last']}."
