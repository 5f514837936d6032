"""The anomaly counter of one signal: up for an anomaly, down for a normal observation."""

import numpy as np

from canopywatch.kernels.compile import gufunc
from canopywatch.kernels.lanes import WIDTH, load, maximum, minimum, present, rows, store, where

COUNT = 0  # frozen once it has reached the threshold
FIRST_DAY = 1  # when the count last left 0
LAST_DAY = 2  # of the newest observation counted
DEPARTURE = 3  # summed since FIRST_DAY
LENGTH = 4  # observations since FIRST_DAY
LIVE_COUNT = 5  # like COUNT, but it falls again from the threshold
SLOTS = 6


@gufunc(
    "f4[:, :], f4[:, :], f4[:], f4, f4, f4[:, :], f4[:, :], f4[:, :]",
    "(m,p),(m,p),(m),(),(),(s,p)->(s,p),(m,p)",
)
def count_anomalies(
    departure: np.ndarray,
    spread: np.ndarray,
    days: np.ndarray,
    gate: float,
    threshold: float,
    state: np.ndarray,
    next_state: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Count along a row of pixels from `state`, which starts as zeros."""
    slots = rows(SLOTS)
    for first in range(0, state.shape[1], WIDTH):
        for i in range(SLOTS):
            slots[i] = load(state, i, first)
        for t in range(len(days)):
            y = load(departure, t, first)
            counted = present(y) & (slots[COUNT] < threshold)
            begins = counted & (slots[COUNT] <= 0)
            change = where(abs(y) > gate * load(spread, t, first), 1, -1)
            slots[COUNT] = maximum(slots[COUNT] + where(counted, change, 0), 0)
            live = maximum(minimum(slots[LIVE_COUNT] + change, threshold), 0)
            slots[LIVE_COUNT] = where(present(y), live, slots[LIVE_COUNT])
            slots[FIRST_DAY] = where(begins, days[t], slots[FIRST_DAY])
            slots[LAST_DAY] = where(counted, days[t], slots[LAST_DAY])
            slots[DEPARTURE] = where(begins, 0, slots[DEPARTURE]) + where(counted, y, 0)
            slots[LENGTH] = where(begins, 0, slots[LENGTH]) + where(counted, 1, 0)
            store(counts, t, first, slots[COUNT])
        for i in range(SLOTS):
            store(next_state, i, first, slots[i])
