"""The Kalman filter with a control: what like forest does on the same date is no anomaly.

The symbols are those of `kernels.kalman`. Besides, m is the median innovation of a pixel's class
and c the part of it that the pixel is excused. Here y, m and c are signed so that disturbance makes
them positive. Dates of the history are tested against its own fit, and change no state.
"""

from typing import NamedTuple

import numpy as np

from canopywatch.kernels.compile import gufunc, kernel, step
from canopywatch.kernels.kalman import (
    JOIN_DAY,
    JOINED,
    LAST_DAY,
    RELEARN_DAYS,
    SLOTS,
    VARIANCE,
    FilterSettings,
    Model,
    advance_time,
    exchange,
    forecast,
    is_ready,
    learn,
    new_model,
    read_settings,
    track_streak,
    update,
)
from canopywatch.kernels.lanes import (
    WIDTH,
    Lanes,
    Mask,
    anywhere,
    fma,
    full,
    load,
    maximum,
    minimum,
    present,
    rounded,
    sqrt,
    store,
    where,
)

MOST_CLASSES = 6
UNCLASSIFIED = MOST_CLASSES
"""The class of a pixel whose history could not be fitted. All classes together are its control."""
CLASSES = MOST_CLASSES + 1
FEWEST_CLEAR = 15
"""A median of fewer pixels is no control."""
CLASS_ALLOWANCE = 0.5
"""The deviations by which c may exceed the median of all classes. Without this bound, a dying
stand that fills a class would be its own control."""
CONTROL_ERROR = 0.3
"""The standard deviation, as a share of c, with which single pixels follow their class."""
EXCUSED_RELEARN_DAYS = 550
"""A change that like forest shares is relearned so late that a whole summer has tested it."""
COURSE_STEPS = 8
"""A course's coefficients are whole numbers of this fraction of the noise floor, which compress."""

# What the filter writes for each date. The scan needs the fourth only to judge colour, and only
# `explain` asks for the last.
CONTROLLED = 0  # the innovation less c, in deviations
UNCONTROLLED = 1  # the whole innovation, in deviations that are widened by the noise floor
INNOVATION = 2  # with the signal's own sign and unit, like the next two
EXCUSED = 3
DEVIATION = 4

# What `measure_control` writes for each date and class.
MEDIAN, BOUND, STRESS = range(3)

_KEY_STEPS, _MISSING_KEY = 256, 2**15 - 1
"""Medians are found among 16-bit keys, which count this many steps to the noise floor."""


class Test(NamedTuple):
    y: Lanes
    C: Lanes
    excused: Lanes
    widened: Lanes  # C with the control's own error


@step
def _expected(model: Model, design: np.ndarray, t: int) -> Lanes:
    """Return h·x, exactly as `forecast` does."""
    expected = full(0)
    for i in range(model.n):
        expected = fma(model.x[i], design[t, i], expected)
    return expected


@step
def _excuse(y: Lanes, C: Lanes, m: Lanes, bound: Lanes) -> Test:
    """Excuse any innovation between 0 and c, so that a pixel need not follow its class."""
    c = minimum(m, fma(sqrt(C), CLASS_ALLOWANCE, bound))
    excused = maximum(minimum(y, maximum(c, 0)), minimum(c, 0))
    return Test(y, C, excused, fma(c * c, CONTROL_ERROR**2, C))


@step
def _test_history(
    model: Model, z: Lanes, design: np.ndarray, t: int, m: Lanes, bound: Lanes, direction: float
) -> tuple[Mask, Test]:
    """Do as `_observe` does for a date of the history, which changes no state."""
    y = direction * (z - _expected(model, design, t))
    return present(z) & is_ready(model), _excuse(y, model.slots[VARIANCE], m, bound)


@step
def _observe(
    model: Model,
    z: Lanes,
    design: np.ndarray,
    t: int,
    day: float,
    m: Lanes,
    bound: Lanes,
    direction: float,
    settings: FilterSettings,
) -> tuple[Mask, Test]:
    """Take in one date. Returns which lanes were tested, and their test."""
    if day < 0:
        return _test_history(model, z, design, t, m, bound, direction)
    slots, seen, ready = model.slots, present(z), is_ready(model)
    tested = seen & ready

    advance_time(model, seen, day, settings)
    expected, C = forecast(model, design, t)
    test = _excuse(direction * (z - expected), C, m, bound)
    rest, squared_gate = test.y - test.excused, settings.gate * settings.gate
    accepted = rest * rest <= squared_gate * test.widened
    update(model, tested & accepted, direction * rest, test.widened)
    if settings.adapts:
        if anywhere(seen & ~ready):
            learn(model, seen & ~ready, z - expected, C, day, settings)
        # Forest that a storm took is excused by its like, but must be relearned all the same.
        anomalous = ~accepted | (test.y * test.y > 4 * squared_gate * C)
        patience = where(test.excused * test.excused > C, EXCUSED_RELEARN_DAYS, RELEARN_DAYS)
        track_streak(model, tested, tested & anomalous, day, patience, settings)
    slots[LAST_DAY] = where(seen, maximum(slots[LAST_DAY], day), slots[LAST_DAY])
    return tested, test


@step
def _set_course(
    course: np.ndarray, first: int, lanes: Mask, model: Model, day: float, settings: FilterSettings
) -> None:
    for i in range(model.n):
        steps = rounded(model.x[i] * (COURSE_STEPS / settings.min_sigma))
        store(course, i, first, where(lanes, steps, load(course, i, first)))
    store(course, model.n, first, where(lanes, day, load(course, model.n, first)))


@step
def _look_up(
    control: np.ndarray, t: int, classes: Lanes, lowest: int, highest: int
) -> tuple[Lanes, Lanes]:
    """Return each lane's m and bound from the (date, class, quantity) `control`."""
    m, bound = full(control[t, lowest, MEDIAN]), full(control[t, lowest, BOUND])
    for k in range(lowest + 1, highest + 1):
        m = where(classes >= k, control[t, k, MEDIAN], m)
    # The classes of one cell share their bound.
    for k in range((lowest // CLASSES + 1) * CLASSES, highest + 1, CLASSES):
        bound = where(classes >= k, control[t, k, BOUND], bound)
    return m, bound


@step
def _median(keys: np.ndarray) -> float:
    """Return the lower median of the keys that are not missing, or NaN if they are too few."""
    count = 0
    for i in range(len(keys)):
        count += keys[i] != _MISSING_KEY
    if count < FEWEST_CLEAR:
        return np.nan
    # Bisection only counts, which takes vector instructions and no branches.
    low, high = -_MISSING_KEY, _MISSING_KEY - 1
    while low < high:
        middle, below = (low + high) >> 1, np.int32(0)
        limit = np.int16(middle)
        for i in range(len(keys)):
            below = np.int32(below + (keys[i] <= limit))
        if 2 * below >= count:
            high = middle
        else:
            low = middle + 1
    return float(low)


@kernel("void(f4[:, ::1], f4[:, :], f4[:], f4[:], f4, i8[::1], f4[:, ::1], f4[:, :, :])")
def measure_control(
    observed: np.ndarray,
    design: np.ndarray,
    days: np.ndarray,
    options: np.ndarray,
    direction: float,
    starts: np.ndarray,
    state: np.ndarray,
    control: np.ndarray,
) -> None:
    """Filter one cell's sample date by date, and write its `control` as (date, class, quantity).

    `observed` is (date, pixel), with the pixels sorted by class, and each class begins at its
    entry in `starts`. `state` is a copy of the sample's filters, and is used up.
    """
    settings, count = read_settings(options), observed.shape[1]
    model = new_model(design.shape[1], settings)
    classes, scratch = np.empty((1, count), np.float32), np.empty((2, count), np.float32)
    for k in range(CLASSES):
        classes[0, starts[k] : starts[k + 1]] = k
    keys, unit = np.empty(count, np.int16), settings.min_sigma / _KEY_STEPS

    for t in range(len(days)):
        for first in range(0, count, WIDTH):
            for i in range(SLOTS):
                model.slots[i] = load(state, i, first)
            for i in range(model.n):
                model.x[i] = load(state, SLOTS + i, first)
            y = direction * (load(observed, t, first) - _expected(model, design, t))
            key = maximum(minimum(rounded(y / unit), _MISSING_KEY - 1), -_MISSING_KEY)
            tested = present(y) & is_ready(model)
            store(scratch, 0, first, where(tested, key, _MISSING_KEY))
            store(scratch, 1, first, where(tested, sqrt(model.slots[VARIANCE]), 0))
        for i in range(count):
            keys[i] = np.int16(scratch[0, i])

        overall = _median(keys) * unit
        for k in range(CLASSES):
            members = slice(starts[k], starts[k + 1])
            m = _median(keys[members]) * unit if k != UNCLASSIFIED else np.nan
            noise, clear = 0.0, 0
            for i in range(starts[k], starts[k + 1]):
                noise += scratch[1, i]
                clear += keys[i] != _MISSING_KEY
            control[t, k, STRESS] = m * clear / noise
            control[t, k, MEDIAN] = m if np.isfinite(m) else overall if np.isfinite(overall) else 0
            control[t, k, BOUND] = overall if overall > 0 else 0

        for first in range(0, count if days[t] >= 0 else 0, WIDTH):
            z = load(observed, t, first)
            if anywhere(present(z)):
                lowest, highest = classes[0, first], classes[0, min(first + WIDTH, count) - 1]
                m, bound = _look_up(control, t, load(classes, 0, first), int(lowest), int(highest))
                exchange(model, state, first, False)
                _observe(model, z, design, t, days[t], m, bound, direction, settings)
                exchange(model, state, first, True)


@gufunc(
    "f4[:,:],f4[:,:],f4[:],f4[:],f4,f4[:,:,:],f4[:,:],f4[:,:],f4[:,:],i8,i8,f4[:,:],i8[:]",
    "(m,p),(m,n),(m),(k),(),(m,c,a),(b,p),(s,p),(h,p),(),(),(r,w)->()",
    updates=("state", "course", "results"),
)
def filter_with_control(
    observed: np.ndarray,
    design: np.ndarray,
    days: np.ndarray,
    options: np.ndarray,
    direction: float,
    control: np.ndarray,
    classes: np.ndarray,
    state: np.ndarray,
    course: np.ndarray,
    early: int,
    quantities: int,
    results: np.ndarray,
    _: np.ndarray,
) -> None:
    """Filter a row of pixels that have been started, and write their `results`.

    `classes` has one row, with each pixel's index along the second axis of `control`. `course`
    holds the coefficients that a pixel had when its monitoring began, and then that day, or has
    no rows. `results` is (group of lanes × date × quantity, lane), which is the order in which the
    scan reads it. So many `early` dates of the history get only the first quantity, and the others
    so many `quantities`. The last date ends its group, even if the group has room for more dates.
    """
    settings, count = read_settings(options), state.shape[1]
    model, floor = new_model(design.shape[1], settings), settings.min_sigma * settings.min_sigma
    per_group = len(results) // -(-count // WIDTH)

    for first in range(0, count, WIDTH):
        exchange(model, state, first, False)
        own, top = classes[0, first : first + WIDTH], first // WIDTH * per_group
        lowest, highest, members = int(own.min()), int(own.max()), load(classes, 0, first)
        for t in range(early):
            z, e = load(observed, t, first), full(np.nan)
            if anywhere(present(z)):
                m, bound = _look_up(control, t, members, lowest, highest)
                tested, test = _test_history(model, z, design, t, m, bound, direction)
                e = where(tested, (test.y - test.excused) / sqrt(test.widened), e)
            store(results, top + t, 0, e)
        for t in range(early, len(days)):
            z, at = load(observed, t, first), top + per_group - (len(days) - t) * quantities
            if not anywhere(present(z)):
                for quantity in range(quantities):
                    store(results, at + quantity, 0, full(np.nan))
                continue
            joining = present(z) & ~(model.slots[JOIN_DAY] <= JOINED)
            m, bound = _look_up(control, t, members, lowest, highest)
            tested, test = _observe(model, z, design, t, days[t], m, bound, direction, settings)
            y = where(tested, test.y, np.nan)
            store(results, at + CONTROLLED, 0, (y - test.excused) / sqrt(test.widened))
            store(results, at + UNCONTROLLED, 0, y / sqrt(test.C + floor))
            store(results, at + INNOVATION, 0, direction * y)
            if quantities > EXCUSED:
                store(results, at + EXCUSED, 0, where(tested, direction * test.excused, np.nan))
            if quantities > DEVIATION:
                store(results, at + DEVIATION, 0, where(tested, sqrt(test.widened), np.nan))
            joined = joining & (model.slots[JOIN_DAY] <= JOINED)
            if len(course) and anywhere(joined):
                _set_course(course, first, joined, model, days[t], settings)
        exchange(model, state, first, True)


@gufunc("f4[:, :], f4[:, :], f4[:]", "(f,p),(k,f)->(p)")
def nearest_centre(features: np.ndarray, centres: np.ndarray, nearest: np.ndarray) -> None:
    """Number the centre nearest to each pixel's `features`, or give `UNCLASSIFIED` for NaN."""
    for first in range(0, features.shape[1], WIDTH):
        best, least = full(UNCLASSIFIED), full(np.inf)
        for k in range(len(centres)):
            distance = full(0)
            for i in range(len(features)):
                offset = load(features, i, first) - centres[k, i]
                distance = fma(offset, offset, distance)
            best, least = where(distance < least, k, best), minimum(distance, least)
        store(nearest[np.newaxis, :], 0, first, best)
