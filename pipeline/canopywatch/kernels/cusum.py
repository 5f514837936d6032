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
    sqrt,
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
ANOMALIES = 9  # newest observations in a row whose mean e failed the anomaly test
SLOTS = 10
# From its rested day on, a signal's next observation counts in full.
SUMS, RESTED_DAYS, RUN_INNOVATIONS, RUN_COUNTS, MAGNITUDES = range(5)

QUIET_DAYS = 365
"""An alert after this long without one belongs to a new event."""
ONSET_CAP = 8.0
"""Where e is clipped in dating the onset: high enough to tell a felling from a decline."""
CORRELATED_DAYS = 15.0
"""Haze, drought and a late spring outlast a revisit, so closer observations count less."""


class ScanSettings(NamedTuple):
    cap: float  # where e is clipped
    drift: float
    threshold: float
    gate: float  # of the anomaly test
    joint: float  # 1 for one S of all signals, 0 for the mean of an S per signal


def state_length(signals: int) -> int:
    return slot(MAGNITUDES + 1, 0, signals)


def slot(group: int, signal: int, signals: int) -> int:
    return SLOTS + group * signals + signal


_slot = step(slot)


@step
def _clipped_sum(e: Rows, n: int, cap: float) -> tuple[Lanes, Lanes]:
    """Return the sum of the clipped e over the signals seen, and their number."""
    total = count = full(0)
    for i in range(n):
        total += where(present(e[i]), maximum(minimum(e[i], cap), -cap), 0)
        count += where(present(e[i]), 1, 0)
    return total, count


@step
def _sum_each(scan: Rows, e: Rows, n: int, settings: ScanSettings) -> Lanes:
    """Set S = max(0, S + clip(e) − drift) for each signal that was seen, and return the mean S."""
    total = full(0)
    for i in range(n):
        S = scan[_slot(SUMS, i, n)]
        raised = maximum(
            S + maximum(minimum(e[i], settings.cap), -settings.cap) - settings.drift, 0
        )
        scan[_slot(SUMS, i, n)] = where(present(e[i]), raised, S)
        total += scan[_slot(SUMS, i, n)]
    return total / n


@step
def _sum_jointly(scan: Rows, e: Rows, n: int, day: float, settings: ScanSettings) -> Lanes:
    """S = max(0, kept × S + weight × (evidence − drift)), held in shares by the signals seen.

    The others keep their shares, so a radar pass cannot refute what only optical bands show.
    """
    total, count = _clipped_sum(e, n, settings.cap)
    # Of variance 1 if any two signals correlate by a half.
    evidence = total / sqrt(count * (count + 1) * 0.5)
    S, early, weakest = full(0), full(0), full(np.inf)
    for i in range(n):
        S += where(present(e[i]), scan[_slot(SUMS, i, n)], 0)
        rested = scan[_slot(RESTED_DAYS, i, n)]
        early += where(present(e[i]), maximum(rested - day, 0), 0)
        scan[_slot(RESTED_DAYS, i, n)] = where(present(e[i]), full(day) + CORRELATED_DAYS, rested)
        weakest = minimum(e[i], weakest)
    weight = where(weakest > settings.gate, 1, 1 - early / (count * CORRELATED_DAYS))
    kept = maximum(minimum(evidence / settings.drift, 1), 0)
    share, score = maximum(kept * S + weight * (evidence - settings.drift), 0) / count, full(0)
    for i in range(n):
        scan[_slot(SUMS, i, n)] = where(present(e[i]), share, scan[_slot(SUMS, i, n)])
        score += scan[_slot(SUMS, i, n)]
    return score


@step
def extend_run(
    scan: Rows, run_at: int, y: Rows, n: int, evidence: Lanes, idle: Mask, day: float
) -> Mask:
    """Add the date to the run, or begin a new run if the lane is `idle` or that shift is likelier.

    `run_at` is the slot of the first signal's summed innovations. Returns where a run began.
    """
    begins = present(evidence) & (idle | (scan[RUN_EVIDENCE] <= 0) | is_likelier(scan, evidence))
    add_to_run(scan, run_at, y, n, evidence, begins, day)
    return begins


@step
def is_likelier(scan: Rows, evidence: Lanes) -> Mask:
    """Tell where a shift at this view explains more than a shift at the beginning of the run."""
    total, length = scan[RUN_EVIDENCE] + evidence, scan[RUN_LENGTH] + 1
    return (evidence > 0) & (evidence * evidence * length > total * total)


@step
def add_to_run(
    scan: Rows, run_at: int, y: Rows, n: int, evidence: Lanes, begins: Mask, day: float
) -> None:
    """Add a view's `evidence` and innovations to the run, which is emptied where one `begins`."""
    seen = present(evidence)
    total, length = scan[RUN_EVIDENCE] + evidence, scan[RUN_LENGTH] + 1
    scan[RUN_DAY] = where(begins, day, scan[RUN_DAY])
    scan[RUN_LENGTH] = where(begins, 1, where(seen, length, scan[RUN_LENGTH]))
    scan[RUN_EVIDENCE] = where(begins, evidence, where(seen, total, scan[RUN_EVIDENCE]))
    for i in range(n):
        summed, count = run_at + i, run_at + n + i
        scan[summed] = where(begins, 0, scan[summed]) + where(present(y[i]), y[i], 0)
        scan[count] = where(begins, 0, scan[count]) + where(present(y[i]), 1, 0)


@step
def _observe(scan: Rows, y: Rows, e: Rows, n: int, day: float, settings: ScanSettings) -> None:
    total, count = _clipped_sum(e, n, ONSET_CAP)
    mean, seen = total / count, count > 0
    extend_run(scan, _slot(RUN_INNOVATIONS, 0, n), y, n, mean, scan[SCORE] <= 0, day)
    scan[ANOMALIES] = where(
        mean > settings.gate, scan[ANOMALIES] + 1, where(seen, 0, scan[ANOMALIES])
    )
    score = (
        _sum_jointly(scan, e, n, day, settings)
        if settings.joint
        else _sum_each(scan, e, n, settings)
    )
    scan[SCORE] = where(seen, score, scan[SCORE])


@step
def record_alert(scan: Rows, run_at: int, n: int, lanes: Mask, day: float) -> None:
    """Count an alert in `lanes`. A pixel's first one fixes its dates and magnitudes."""
    first = lanes & (scan[ALERTS] <= 0)
    new_event = first | (lanes & (day - scan[LAST_ALERT_DAY] >= QUIET_DAYS))
    scan[CHANGE_DAY] = where(first, day, scan[CHANGE_DAY])
    scan[ONSET_DAY] = where(first, scan[RUN_DAY], scan[ONSET_DAY])
    scan[LATEST_CHANGE_DAY] = where(new_event, day, scan[LATEST_CHANGE_DAY])
    scan[LAST_ALERT_DAY] = where(lanes, day, scan[LAST_ALERT_DAY])
    scan[ALERTS] += where(lanes, 1, 0)
    for i in range(n):
        mean, magnitude = scan[run_at + i] / scan[run_at + n + i], run_at + 2 * n + i
        scan[magnitude] = where(first, mean, scan[magnitude])


@step
def _raise_alert(scan: Rows, n: int, lanes: Mask, day: float) -> None:
    record_alert(scan, _slot(RUN_INNOVATIONS, 0, n), n, lanes, day)
    scan[SCORE] = where(lanes, 0, scan[SCORE])
    for i in range(n):
        scan[_slot(SUMS, i, n)] = where(lanes, 0, scan[_slot(SUMS, i, n)])


@gufunc(
    "f4[:, :, :], f4[:, :, :], f4[:], f4[:], f4[:], f4[:, :], f4[:, :], f4[:, :]",
    "(n,m,p),(n,m,p),(n),(m),(k),(s,p)->(s,p),(m,p)",
)
def scan_pixels(
    innovation: np.ndarray,
    deviation: np.ndarray,
    directions: np.ndarray,
    days: np.ndarray,
    options: np.ndarray,
    state: np.ndarray,
    next_state: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Scan a row of pixels from `state`, which starts as zeros.

    `innovation` and `deviation` are the filter's, by signal. `scores` is each date's score before
    an alert resets it.
    """
    settings = ScanSettings(options[0], options[1], options[2], options[3], options[4])
    n = len(directions)
    scan, y, e = rows(len(state)), rows(n), rows(n)

    for first in range(0, state.shape[1], WIDTH):
        for i in range(len(state)):
            scan[i] = load(state, i, first)
        for t in range(len(days)):
            seen = full(0) > 0
            for i in range(n):
                y[i] = load(innovation[i], t, first)
                e[i] = directions[i] * y[i] / load(deviation[i], t, first)
                seen |= present(e[i])
            if anywhere(seen):
                _observe(scan, y, e, n, days[t], settings)
            store(scores, t, first, scan[SCORE])
            if anywhere(scan[SCORE] > settings.threshold):
                _raise_alert(scan, n, scan[SCORE] > settings.threshold, days[t])
        for i in range(len(state)):
            store(next_state, i, first, scan[i])
