"""The Kalman filter of one signal: robust start, then forecast, anomaly test and update.

z is an observation, h its design row, x the state [level, cos, sin, …] and P its covariance,
R the observation variance, y the innovation and C its variance. Days count from the start of
monitoring. A date that a pixel did not see changes no bit of its state.

A steady filter keeps no P, and assumes the diagonal one that regular views would settle at. It
takes less than half the state, and serves bands that give no evidence of their own.
"""

from typing import NamedTuple

import numpy as np

from canopywatch.kernels.compile import allocation, gufunc, step
from canopywatch.kernels.irls import (
    TOLERANCE,
    YEAR_DAYS,
    Regression,
    gather,
    new_regression,
    observations_needed,
    regress,
)
from canopywatch.kernels.lanes import (
    WIDTH,
    Lanes,
    Mask,
    Rows,
    anywhere,
    fma,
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
from canopywatch.kernels.precision import shortened
from canopywatch.kernels.symmetric import at

# A pixel's state is these slots, then x, then P's lower triangle unless the filter is steady.
# All NaN means not started.
VARIANCE = 0  # R
LAST_DAY = 1  # of the newest observation
JOIN_DAY = 2  # JOINED once monitored; until then the earliest day for it, or NaN
BURN_IN = 3  # observations still to learn from before innovations count
STREAK = 4  # anomalies less accepted observations, never below 0
STREAK_DAY = 5  # when the streak began
SLOTS = 6
JOINED = -np.inf
USUAL_N = 5
"""The length of x with two harmonics. The loops have an unrolled version for it."""

# A filter that has refused this many observations, for this long, describes a forest that is gone.
RELEARN_STREAK, RELEARN_DAYS = 8, 180
# What a learning filter assumes, in units of the signal's noise floor.
PRIOR_LEVEL, PRIOR_SEASON, PRIOR_NOISE = 100.0, 5.0, 2.0
NOISE_MEMORY = 8  # observations over which a learning filter estimates R
STEADY_DAYS = 10.0
"""A steady filter has the gain that suits views this far apart."""
STEADY_BURN_IN = 0.25
"""The variance of its level is larger by this share of R for each view that it has yet to learn."""


class FilterSettings(NamedTuple):
    min_sigma: float
    gate: float  # g: the largest standardised innovation that is accepted
    q_trend: float
    q_season: float
    adapts: float  # 1 if pixels join late and relearn, else 0
    tolerance: float = TOLERANCE  # at which the start's Huber rounds end, in sigmas
    steady: float = 0  # 1 if the filter keeps no P, else 0
    dropped_bits: float = 0  # so many of the last bits of x and P are rounded away


class Model(NamedTuple):
    n: int
    slots: Rows
    x: Rows
    P: Rows
    Ph: Rows
    is_steady: bool
    dropped_bits: np.int32


def state_length(harmonics: int, is_steady: bool = False) -> int:
    n = 2 * harmonics + 1
    return SLOTS + n + (0 if is_steady else n * (n + 1) // 2)


@allocation
def new_model(n: int, settings: FilterSettings) -> Model:
    """Allocate scratch memory for filters of `n` coefficients."""
    is_steady, dropped_bits = settings.steady > 0, np.int32(settings.dropped_bits)
    return Model(n, rows(SLOTS), rows(n), rows(at(n, 0)), rows(n), is_steady, dropped_bits)


@step
def read_settings(options: np.ndarray) -> FilterSettings:
    """Return the settings that were passed to a kernel as an array."""
    o = options
    return FilterSettings(o[0], o[1], o[2], o[3], o[4], o[5], o[6], o[7])


@step
def is_ready(model: Model) -> Mask:
    """Tell which lanes know their pixel well enough for innovations to count."""
    return (model.slots[JOIN_DAY] <= JOINED) & (model.slots[BURN_IN] <= 0)


@step
def _start(
    model: Model,
    fit: Regression,
    history: np.ndarray,
    days: np.ndarray,
    first: int,
    settings: FilterSettings,
) -> int:
    """Fit the history. Returns how many of its gathered dates unfitted lanes must learn from."""
    length, count = gather(fit, history, first)
    needed = observations_needed(model.n)
    R, fitted = full(np.nan), count >= needed
    if anywhere(fitted):
        R, fitted = regress(
            fit, length, count, settings.min_sigma, settings.tolerance, model.x, model.P
        )
    last_day = full(np.nan)
    for t in range(length):
        last_day = where(present(fit.z[t]), days[fit.dates[t]], last_day)

    slots = model.slots
    slots[VARIANCE], slots[LAST_DAY] = R, last_day
    slots[JOIN_DAY] = where(fitted, JOINED, np.nan)
    slots[BURN_IN] = slots[STREAK] = slots[STREAK_DAY] = full(0)
    for i in range(model.n):
        model.x[i] = where(fitted, shortened(model.x[i], model.dropped_bits), 0)
    for i in range(at(model.n, 0)):
        model.P[i] = shortened(model.P[i], model.dropped_bits)
    _forget(model, ~fitted, settings)
    # Enough observations, but all of one season: only new ones can help.
    slots[BURN_IN] += where(~fitted & (count >= needed), count, 0)
    return length if settings.adapts and anywhere(~fitted & (count > 0)) else 0


@step
def _forget(model: Model, lanes: Mask, settings: FilterSettings) -> None:
    """Make `lanes` uncertain of their level and seasons, so that they learn them anew."""
    slots, P = model.slots, model.P
    for i in range(model.n):
        for j in range(i):
            P[at(i, j)] = where(lanes, 0, P[at(i, j)])
        prior = (PRIOR_SEASON if i else PRIOR_LEVEL) * settings.min_sigma
        P[at(i, i)] = where(lanes, shortened(full(prior * prior), model.dropped_bits), P[at(i, i)])
    slots[VARIANCE] = where(lanes, (PRIOR_NOISE * settings.min_sigma) ** 2, slots[VARIANCE])
    slots[BURN_IN] = where(lanes, observations_needed(model.n), slots[BURN_IN])
    slots[STREAK] = where(lanes, 0, slots[STREAK])


@step
def advance_time(model: Model, seen: Mask, day: float, settings: FilterSettings) -> None:
    """P += Q, for the days since each lane's last observation or the start of monitoring."""
    slots = model.slots
    if model.is_steady:
        _assume_covariance(model, settings)
        return
    since = maximum(slots[LAST_DAY], 0) if day >= 0 else full(day)
    elapsed = where(seen, (day - since) * slots[VARIANCE], 0)
    for i in range(model.n):
        model.P[at(i, i)] += elapsed * (settings.q_season if i else settings.q_trend)


@step
def _assume_covariance(model: Model, settings: FilterSettings) -> None:
    """Set the diagonal of a steady filter's P. A harmonic's h² is a half on average."""
    R, learning = model.slots[VARIANCE], model.slots[BURN_IN] * STEADY_BURN_IN
    model.P[0] = R * (learning + np.sqrt(STEADY_DAYS * settings.q_trend))
    for i in range(1, model.n):
        model.P[at(i, i)] = R * np.sqrt(2 * STEADY_DAYS * settings.q_season)


@step
def forecast(model: Model, design: np.ndarray, t: int) -> tuple[Lanes, Lanes]:
    """Return the forecast h·x and its variance C = h P hᵀ + R, and leave P hᵀ in the model."""
    if model.is_steady:
        return _forecast(model, model.n, design, t, True)
    if model.n == USUAL_N:
        return _forecast(model, USUAL_N, design, t, False)
    return _forecast(model, model.n, design, t, False)


@step
def _forecast(
    model: Model, n: int, design: np.ndarray, t: int, is_diagonal: bool
) -> tuple[Lanes, Lanes]:
    expected = uncertainty = full(0)
    for i in range(n):
        total = full(0)
        for j in range(i, i + 1) if is_diagonal else range(n):
            total = fma(model.P[at(i, j)], design[t, j], total)
        model.Ph[i] = total
        expected = fma(model.x[i], design[t, i], expected)
        uncertainty = fma(total, design[t, i], uncertainty)
    return expected, maximum(uncertainty, 0) + model.slots[VARIANCE]


@step
def update(model: Model, lanes: Mask, y: Lanes, C: Lanes) -> None:
    """Take in the innovation y: x += k y and P −= k h P, with the gain k = P hᵀ / C."""
    if model.is_steady:
        _update(model, model.n, lanes, y, C, False)
    elif model.n == USUAL_N:
        _update(model, USUAL_N, lanes, y, C, True)
    else:
        _update(model, model.n, lanes, y, C, True)


@step
def _update(model: Model, n: int, lanes: Mask, y: Lanes, C: Lanes, keeps_P: bool) -> None:
    x, P, Ph, per_C, dropped = model.x, model.P, model.Ph, 1 / C, model.dropped_bits
    for i in range(n):
        k = Ph[i] * per_C
        x[i] = shortened(where(lanes, fma(k, y, x[i]), x[i]), dropped)
        # LLVM unrolls a loop only if its length is the same for every i.
        for j in range(n if keeps_P else 0):
            if j <= i:
                P[at(i, j)] = shortened(where(lanes, P[at(i, j)] - k * Ph[j], P[at(i, j)]), dropped)


@step
def learn(
    model: Model, lanes: Mask, y: Lanes, C: Lanes, day: float, settings: FilterSettings
) -> None:
    """Update with every observation, trusting outliers less, and estimate R along the way."""
    slots = model.slots
    surprise = y * y / C
    update(model, lanes, y, C * maximum(surprise / (settings.gate * settings.gate), 1))
    R = slots[VARIANCE]
    estimate = R + R * (minimum(surprise, settings.gate * settings.gate) - 1) / NOISE_MEMORY
    slots[VARIANCE] = where(lanes, maximum(estimate, settings.min_sigma * settings.min_sigma), R)
    slots[BURN_IN] = where(lanes, maximum(slots[BURN_IN] - 1, 0), slots[BURN_IN])

    join_day = where(lanes, minimum(slots[JOIN_DAY], day + YEAR_DAYS), slots[JOIN_DAY])
    slots[JOIN_DAY] = where(lanes & (slots[BURN_IN] <= 0) & (join_day <= day), JOINED, join_day)


@step
def track_streak(
    model: Model, tested: Mask, anomalous: Mask, day: float, days: Lanes, settings: FilterSettings
) -> None:
    """Count anomalies, and let the lanes relearn whose anomalies have lasted so many `days`."""
    slots = model.slots
    slots[STREAK_DAY] = where(anomalous & (slots[STREAK] <= 0), day, slots[STREAK_DAY])
    streak = maximum(slots[STREAK] + where(anomalous, 1, where(tested, -1, 0)), 0)
    slots[STREAK] = streak
    outdated = anomalous & (streak >= RELEARN_STREAK) & (day - slots[STREAK_DAY] >= days)
    if anywhere(outdated):
        _forget(model, outdated, settings)


@step
def _observe(
    model: Model, z: Lanes, design: np.ndarray, t: int, day: float, settings: FilterSettings
) -> tuple[Lanes, Lanes]:
    """Take in one date. Returns y and √C, NaN where there is nothing to compare."""
    slots, seen, ready = model.slots, present(z), is_ready(model)
    tested = seen & ready

    advance_time(model, seen, day, settings)
    expected, C = forecast(model, design, t)
    y, deviation = z - expected, sqrt(C)
    accepted = abs(y) <= settings.gate * deviation
    update(model, tested & accepted, y, C)
    if settings.adapts:
        if anywhere(seen & ~ready):
            learn(model, seen & ~ready, y, C, day, settings)
        track_streak(model, tested, tested & ~accepted, day, full(RELEARN_DAYS), settings)
    slots[LAST_DAY] = where(seen, maximum(slots[LAST_DAY], day), slots[LAST_DAY])
    return where(tested, y, np.nan), where(tested, deviation, np.nan)


@step
def exchange(model: Model, state: np.ndarray, first: int, saving: bool) -> None:
    """Copy the lanes' state from `state`, or to it."""
    n = model.n
    for part, start, length in (
        (model.slots, 0, SLOTS),
        (model.x, SLOTS, n),
        (model.P, SLOTS + n, 0 if model.is_steady else at(n, 0)),
    ):
        for i in range(length):
            if saving:
                store(state, start + i, first, part[i])
            else:
                part[i] = load(state, start + i, first)


@gufunc(
    "f4[:,:], f4[:,:], f4[:], f4[:,:], f4[:,:], f4[:], f4[:], f4[:,:], f4[:,:], f4[:,:], f4[:,:]",
    "(h,p),(h,n),(h),(m,p),(m,n),(m),(k),(s,p)->(s,p),(m,p),(m,p)",
)
def filter_pixels(
    history: np.ndarray,
    history_design: np.ndarray,
    history_days: np.ndarray,
    observed: np.ndarray,
    design: np.ndarray,
    days: np.ndarray,
    options: np.ndarray,
    state: np.ndarray,
    next_state: np.ndarray,
    innovation: np.ndarray,
    deviation: np.ndarray,
) -> None:
    """Filter a row of pixels, from `state` or, if that is all NaN, from a fit of `history`.

    Pixels are the last axis, adjacent in memory. `innovation` is y and `deviation` is √C.
    """
    settings = read_settings(options)
    model, fit = new_model(design.shape[1], settings), new_regression(history_design)

    for first in range(0, state.shape[1], WIDTH):
        if anywhere(present(load(state, VARIANCE, first))):
            exchange(model, state, first, False)
        else:
            burn_in = _start(model, fit, history, history_days, first, settings)
            unfitted = ~(model.slots[JOIN_DAY] <= JOINED)
            for t in range(burn_in):
                z, date = where(unfitted, fit.z[t], np.nan), fit.dates[t]
                _observe(model, z, history_design, date, history_days[date], settings)

        for t in range(len(days)):
            z = load(observed, t, first)
            y = root_C = full(np.nan)
            if anywhere(present(z)):
                y, root_C = _observe(model, z, design, t, days[t], settings)
            store(innovation, t, first, y)
            store(deviation, t, first, root_C)
        exchange(model, next_state, first, True)
