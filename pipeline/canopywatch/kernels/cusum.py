"""The CUSUM scan: from all signals' innovations to alerts, onsets and magnitudes.

e is a standardised innovation, signed so that disturbance makes it positive, and S a cumulative
sum. A "run" is the stretch of observations that best explains the evidence so far as one shift.
"""

from typing import NamedTuple

import numpy as np

from canopywatch.kernels.compile import gufunc, step
from canopywatch.kernels.lanes import (
    WIDTH,
    Lanes,
    Mask,
    Rows,
    anywhere,
    full,
    load,
    maximum,
    minimum,
    present,
    rows,
    store,
    where,
)

# A pixel's state is these slots, then the groups below, each with a slot per signal.
ALERTS = 0  # threshold crossings; the three days below mean something only once there is one
CHANGE_DAY = 1
ONSET_DAY = 2
LATEST_CHANGE_DAY = 3
LAST_ALERT_DAY = 4
RUN_DAY = 5
RUN_LENGTH = 6
RUN_EVIDENCE = 7
SCORE = 8  # what is compared with the threshold
SLOTS = 9
SUMS, RUN_DEPARTURES, RUN_COUNTS, MAGNITUDES = range(4)

QUIET_DAYS = 365
"""An alert after this long without one belongs to a new event."""
ONSET_CAP = 8.0
"""Where e is clipped in dating the onset: high enough to tell a felling from a decline."""


class ScanSettings(NamedTuple):
    cap: float  # where e is clipped
    drift: float
    threshold: float
    joint: float  # 1 for one S of the signals' mean, 0 for the mean of an S per signal


def state_length(signals: int) -> int:
    return slot(MAGNITUDES + 1, 0, signals)


def slot(group: int, signal: int, signals: int) -> int:
    return SLOTS + group * signals + signal


_slot = step(slot)


@step
def _mean_evidence(e: Rows, n: int, cap: float) -> Lanes:
    """The mean of the clipped e over the signals seen; NaN if there is none."""
    total = count = full(0)
    for i in range(n):
        total += where(present(e[i]), maximum(minimum(e[i], cap), -cap), 0)
        count += where(present(e[i]), 1, 0)
    return total / count


@step
def _accumulate(scan: Rows, e: Rows, n: int, seen: Mask, how: ScanSettings) -> None:
    """S = max(0, S + clip(e) − drift). What was not seen leaves S as it is."""
    if how.joint:
        score = maximum(scan[SCORE] + _mean_evidence(e, n, how.cap) - how.drift, 0)
    else:
        total = full(0)
        for i in range(n):
            S = scan[_slot(SUMS, i, n)]
            raised = maximum(S + maximum(minimum(e[i], how.cap), -how.cap) - how.drift, 0)
            scan[_slot(SUMS, i, n)] = where(present(e[i]), raised, S)
            total += scan[_slot(SUMS, i, n)]
        score = total / n
    scan[SCORE] = where(seen, score, scan[SCORE])


@step
def _extend_run(scan: Rows, y: Rows, e: Rows, n: int, seen: Mask, day: float) -> None:
    """Add the date to the run, or begin a new run if that is the likelier shift."""
    evidence = _mean_evidence(e, n, ONSET_CAP)
    total, length = scan[RUN_EVIDENCE] + evidence, scan[RUN_LENGTH] + 1
    likelier = (evidence > 0) & (evidence * evidence * length > total * total)
    begins = seen & ((scan[SCORE] <= 0) | (scan[RUN_EVIDENCE] <= 0) | likelier)
    scan[RUN_DAY] = where(begins, day, scan[RUN_DAY])
    scan[RUN_LENGTH] = where(begins, 1, where(seen, length, scan[RUN_LENGTH]))
    scan[RUN_EVIDENCE] = where(begins, evidence, where(seen, total, scan[RUN_EVIDENCE]))
    for i in range(n):
        departure, count = _slot(RUN_DEPARTURES, i, n), _slot(RUN_COUNTS, i, n)
        scan[departure] = where(begins, 0, scan[departure]) + where(present(e[i]), y[i], 0)
        scan[count] = where(begins, 0, scan[count]) + where(present(e[i]), 1, 0)


@step
def _raise_alert(scan: Rows, n: int, lanes: Mask, day: float) -> None:
    first = lanes & (scan[ALERTS] <= 0)
    new_event = first | (lanes & (day - scan[LAST_ALERT_DAY] >= QUIET_DAYS))
    scan[CHANGE_DAY] = where(first, day, scan[CHANGE_DAY])
    scan[ONSET_DAY] = where(first, scan[RUN_DAY], scan[ONSET_DAY])
    scan[LATEST_CHANGE_DAY] = where(new_event, day, scan[LATEST_CHANGE_DAY])
    scan[LAST_ALERT_DAY] = where(lanes, day, scan[LAST_ALERT_DAY])
    scan[ALERTS] += where(lanes, 1, 0)
    scan[SCORE] = where(lanes, 0, scan[SCORE])
    for i in range(n):
        mean = scan[_slot(RUN_DEPARTURES, i, n)] / scan[_slot(RUN_COUNTS, i, n)]
        scan[_slot(MAGNITUDES, i, n)] = where(first, mean, scan[_slot(MAGNITUDES, i, n)])
        scan[_slot(SUMS, i, n)] = where(lanes, 0, scan[_slot(SUMS, i, n)])


@gufunc(
    "f4[:, :, :], f4[:, :, :], f4[:], f4[:], f4[:], f4[:, :], f4[:, :], f4[:, :]",
    "(n,m,p),(n,m,p),(n),(m),(k),(s,p)->(s,p),(m,p)",
)
def scan_pixels(
    departure: np.ndarray,
    spread: np.ndarray,
    directions: np.ndarray,
    days: np.ndarray,
    settings: np.ndarray,
    state: np.ndarray,
    next_state: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Scan a row of pixels from `state`, which starts as zeros.

    `departure` and `spread` are the filter's, by signal. `scores` is each date's score before
    an alert resets it.
    """
    how = ScanSettings(settings[0], settings[1], settings[2], settings[3])
    n = len(directions)
    scan, y, e = rows(len(state)), rows(n), rows(n)

    for first in range(0, state.shape[1], WIDTH):
        for i in range(len(state)):
            scan[i] = load(state, i, first)
        for t in range(len(days)):
            seen = full(0) > 0
            for i in range(n):
                y[i] = load(departure[i], t, first)
                e[i] = directions[i] * y[i] / load(spread[i], t, first)
                seen |= present(e[i])
            if anywhere(seen):
                _extend_run(scan, y, e, n, seen, days[t])
                _accumulate(scan, e, n, seen, how)
            store(scores, t, first, scan[SCORE])
            if anywhere(scan[SCORE] > how.threshold):
                _raise_alert(scan, n, scan[SCORE] > how.threshold, days[t])
        for i in range(len(state)):
            store(next_state, i, first, scan[i])
