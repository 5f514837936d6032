"""The scan of the rules with a control: two cumulative sums, either of which confirms a change.

The first track sums the innovations that the control has left. The second sums the whole
innovations, since a storm can fill the control too. It is stricter, and runs only while the pixel
is in leaf. The symbols and the first slots are those of `kernels.cusum`. The weighted rule first
judges each view as `kernels.weights` describes.
"""

from typing import NamedTuple

import numpy as np

from canopywatch.kernels.compile import gufunc, step
from canopywatch.kernels.control import CONTROLLED, EXCUSED, INNOVATION, UNCONTROLLED
from canopywatch.kernels.cusum import (
    ALERTS,
    ANOMALIES,
    CHANGE_DAY,
    CORRELATED_DAYS,
    ONSET_CAP,
    QUIET_DAYS,
    RUN_DAY,
    RUN_EVIDENCE,
    RUN_LENGTH,
    SCORE,
    extend_run,
    record_alert,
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
    load_doubled,
    maximum,
    minimum,
    present,
    rounded,
    rows,
    sqrt,
    store,
    where,
)
from canopywatch.kernels.onset import (
    CLEAR_WEIGHT,
    clear_intact_day,
    end_calm_run,
    follow_run,
    is_deciduous,
    note_view,
)
from canopywatch.kernels.weights import (
    DARK_LOSS,
    LEAST_WEIGHT,
    SEASONS,
    count_noise,
    follow_suspicion,
    has_darkened,
    haze_weight,
    noise_on,
    settle_noise,
)

WAITING = 10  # calm views in leaf that a pixel disturbed in its history still needs
PREVIOUS = 11  # the mean uncontrolled e of the last view, to the nearest quarter
RUN_STEP = 12  # by how much it rose when the run began
STEP = 13  # the same, for the run that led to the first alert
RECONFIRMED = 14  # 1 once later views alone have crossed the threshold again
RUN = 15
"""Each signal's summed innovations begin here. Their counts and the magnitudes follow."""
# Then come these for each sensor, so that a radar pass cannot refute what optical bands show.
FIRST_SUM, SECOND_SUM, RESTED_DAY, SENSOR_SLOTS = range(4)
# The weighted rule ends with the slots of `kernels.onset`.

CALM_VIEWS = 4
RECONFIRMATION_DAYS = 20
"""A second crossing any sooner might be the same haze."""
AGREEING_SIGNALS = 3
"""Under the weighted rule, anomalies in all signals mean more only if they are this many. Snow
moves red and NDVI together."""
PROVISIONAL_SECOND = 0.5
"""A second sum of this share of its threshold is provisional, or of the first threshold under
the controlled rule. One view alone cannot reach it."""

# The order of the `roles` that `scan_tracks` takes.
BLUE, RED, NDVI = range(3)
# What `scan_tracks` can report for each date, in this order.
REPORTED_HAZE, REPORTED_SCORE, REPORTS = range(3)


class TrackSettings(NamedTuple):
    cap: float
    drift: float
    threshold: float
    gate: float
    second_drift: float
    second_threshold: float
    weighted: float  # 1 under the weighted rule, else 0
    blue_cap: float  # the first track's cap where blue is known
    blue_discount: float  # what is taken off the evidence under that cap
    blue_drift: float  # what is taken off all its evidence where blue is known


class View(NamedTuple):
    """One date's results of the filter, with a row for each signal."""

    controlled: Rows
    uncontrolled: Rows
    innovation: Rows


class Filtered(NamedTuple):
    """The filters' results for a row of pixels, as `scan_tracks` describes them."""

    fine: np.ndarray
    coarse: np.ndarray
    per_group: int  # rows for each group of lanes
    early: int  # dates at the beginning, which have one row each and only tell the noise
    quantities: int  # rows for each later date


class Sensors(NamedTuple):
    numbers: np.ndarray  # of each signal's sensor
    size: int  # how many sensors there are


def sensor_slot(slot: int, sensor: int, signals: int) -> int:
    return RUN + 3 * signals + SENSOR_SLOTS * sensor + slot


_sensor_slot = step(sensor_slot)


@step
def _onset_slot(sensors: Sensors) -> int:
    return _sensor_slot(0, sensors.size, len(sensors.numbers))


@step
def _summarise(
    e: Rows, sensors: Sensors, sensor: int, cap: float
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return a sensor's sums of e clipped at `cap` and `ONSET_CAP`, its least e, and its count."""
    total = onset_total = count = full(0)
    weakest = full(np.inf)
    for i in range(len(sensors.numbers)):
        if sensors.numbers[i] == sensor:
            seen = present(e[i])
            value = where(seen, maximum(minimum(e[i], ONSET_CAP), -ONSET_CAP), 0)
            onset_total += value
            total += maximum(minimum(value, cap), -cap)
            count += where(seen, 1, 0)
            weakest = minimum(e[i], weakest)
    return total, onset_total, weakest, count


@step
def _add_evidence(
    S: Lanes, evidence: Lanes, weight: Lanes, drift: float, settings: TrackSettings
) -> Lanes:
    """Return max(0, kept × S + weight × (evidence − drift)). A calm view keeps none of S.

    Under the weighted rule a view wipes S only as far as its weight, and never confirms alone.
    """
    kept = maximum(minimum(evidence * (1 / drift), 1), 0)
    if settings.weighted:
        gain = minimum(weight * (evidence - drift), settings.threshold)
        return maximum((1 - weight * (1 - kept)) * S + gain, 0)
    return maximum(kept * S + weight * (evidence - drift), 0)


@step
def _agree(weakest: Lanes, count: Lanes, rest: Lanes, settings: TrackSettings) -> Mask:
    """Tell where all of a sensor's signals are anomalous, so that the view's spacing is ignored."""
    if settings.weighted:
        return (weakest > settings.gate) & (count >= AGREEING_SIGNALS) & (rest > 0)
    return weakest > settings.gate


@step
def _total(e: Rows, sensors: Sensors, sensor: int) -> tuple[Lanes, Lanes]:
    """Return the sum of a sensor's e without any cap, and their count."""
    total = count = full(0)
    for i in range(len(sensors.numbers)):
        if sensors.numbers[i] == sensor:
            total += where(present(e[i]), e[i], 0)
            count += where(present(e[i]), 1, 0)
    return total, count


@step
def _observe(
    scan: Rows,
    view: View,
    sensors: Sensors,
    in_leaf: Mask,
    is_bare: Mask,
    haze: Lanes,
    day: float,
    settings: TrackSettings,
) -> None:
    """Take in one date, whose `haze` weight is NaN if unknown. Bare trees may hide their loss."""
    n = len(sensors.numbers)
    first = second = controlled = uncontrolled = count = witnesses = full(0)
    all_anomalous = full(0) <= 0
    clarity = where(present(haze), maximum(haze, LEAST_WEIGHT), 1)
    for sensor in range(sensors.size):
        at = _sensor_slot(0, sensor, n)
        total, onset_total, weakest, seen = _summarise(
            view.controlled, sensors, sensor, settings.cap
        )
        # The evidence has variance 1 if any two signals correlate by a half.
        scale = 1 / sqrt(seen * (seen + 1) * 0.5)
        rest = 1 - maximum(scan[at + RESTED_DAY] - day, 0) * (1 / CORRELATED_DAYS)
        scan[at + RESTED_DAY] = where(seen > 0, full(day) + CORRELATED_DAYS, scan[at + RESTED_DAY])
        weight, E = clarity * where(_agree(weakest, seen, rest, settings), 1, rest), total * scale
        is_vouched = present(haze) & (total * scale > settings.drift)
        if anywhere(is_vouched):
            strong = _summarise(view.controlled, sensors, sensor, settings.blue_cap)[0] * scale
            E = where(is_vouched, maximum(strong - settings.blue_discount, E), E)
        counted = E - where(present(haze), settings.blue_drift, 0)
        S = _add_evidence(scan[at + FIRST_SUM], counted, weight, settings.drift, settings)
        scan[at + FIRST_SUM] = where(seen > 0, S, scan[at + FIRST_SUM])
        controlled += onset_total

        total, onset_total, weakest, _ = _summarise(
            view.uncontrolled, sensors, sensor, settings.cap
        )
        agree, drift = _agree(weakest, seen, rest, settings), settings.second_drift
        weight = where(agree, 1, rest)
        S = _add_evidence(scan[at + SECOND_SUM], total * scale, weight, drift, settings)
        scan[at + SECOND_SUM] = where((seen > 0) & in_leaf, S, scan[at + SECOND_SUM])
        uncontrolled += onset_total
        all_anomalous &= agree | (seen <= 0)
        first, second = first + scan[at + FIRST_SUM], second + scan[at + SECOND_SUM]
        count += seen
        witnesses = witnesses if sensor else seen

    per_signal, seen = 1 / count, count > 0
    controlled, uncontrolled = controlled * per_signal, uncontrolled * per_signal
    evidence = maximum(controlled, uncontrolled)
    if settings.weighted:
        at, y = _onset_slot(sensors), view.innovation
        begins = follow_run(scan, RUN, at, y, n, controlled, uncontrolled, clarity, day)
        # The first sensor is the optical one, if any. Radar is blind to much that it shows.
        note_view(scan, at, (witnesses > 0) & (clarity >= CLEAR_WEIGHT) & ~is_bare, day)
    else:
        begins = extend_run(scan, RUN, view.innovation, n, evidence, _is_idle(scan), day)
    scan[RUN_STEP] = where(begins, uncontrolled - scan[PREVIOUS], scan[RUN_STEP])
    scan[PREVIOUS] = where(seen, rounded(4 * uncontrolled) * 0.25, scan[PREVIOUS])
    anomalous = (where(in_leaf | all_anomalous, evidence, controlled) > settings.gate) & seen
    scan[ANOMALIES] = where(anomalous, scan[ANOMALIES] + 1, where(seen, 0, scan[ANOMALIES]))
    scan[SCORE] = maximum(first, second * (settings.threshold / settings.second_threshold))
    if settings.weighted:
        end_calm_run(scan, controlled, uncontrolled, _is_idle(scan))
    if anywhere(scan[WAITING] > 0):
        calm = seen & in_leaf & (evidence < settings.drift)
        waiting = where(anomalous, CALM_VIEWS, scan[WAITING] - where(calm, 1, 0))
        scan[WAITING] = where(scan[WAITING] > 0, waiting, 0)


@step
def _suspect(
    scan: Rows,
    weights: Rows,
    view: View,
    sensors: Sensors,
    haze: Lanes,
    day: float,
    settings: TrackSettings,
) -> None:
    """Update each sensor's suspicion with a view that `_observe` has taken in."""
    for sensor in range(sensors.size):
        total, count = _total(view.controlled, sensors, sensor)
        # What like forest shares counts only once it has lasted, since it is mostly weather.
        second = scan[_sensor_slot(SECOND_SUM, sensor, len(sensors.numbers))]
        has_lasted = (second > PROVISIONAL_SECOND * settings.second_threshold) | (
            scan[ANOMALIES] > 1
        )
        if anywhere(has_lasted):
            whole, _ = _total(view.uncontrolled, sensors, sensor)
            total = where(has_lasted, maximum(total, whole), total)
        evidence = total / sqrt(count * (count + 1) * 0.5)
        follow_suspicion(weights, sensor, count > 0, evidence, haze, day, settings.gate)


@step
def _is_idle(scan: Rows) -> Mask:
    return (scan[SCORE] <= 0) & (scan[ANOMALIES] <= 0)


@step
def _cross_threshold(scan: Rows, sensors: Sensors, lanes: Mask, day: float) -> None:
    """Raise an alert, unless the change lies in the history: then wait until it is over."""
    n = len(sensors.numbers)
    old = lanes & ((full(day) < 0) | (scan[WAITING] > 0))
    scan[WAITING] = where(old, CALM_VIEWS, scan[WAITING])
    new, since = lanes & ~old, day - scan[CHANGE_DAY]
    again = new & (scan[ALERTS] > 0) & (since >= RECONFIRMATION_DAYS) & (since <= QUIET_DAYS)
    scan[RECONFIRMED] = where(again, 1, scan[RECONFIRMED])
    scan[STEP] = where(new & (scan[ALERTS] <= 0), scan[RUN_STEP], scan[STEP])
    record_alert(scan, RUN, n, new, day)
    scan[SCORE] = where(lanes, 0, scan[SCORE])
    for sensor in range(sensors.size):
        for slot in (FIRST_SUM, SECOND_SUM):
            at = _sensor_slot(slot, sensor, n)
            scan[at] = where(lanes, 0, scan[at])


@step
def _clear_idle_runs(scan: Rows, sensors: Sensors, settings: TrackSettings) -> None:
    """Zero the runs that the next view would replace anyway, so that the state compresses."""
    idle, n = _is_idle(scan), len(sensors.numbers)
    if settings.weighted:
        idle &= scan[RUN_EVIDENCE] <= 0
        clear_intact_day(scan, _onset_slot(sensors), idle)
    for slot in (RUN_DAY, RUN_LENGTH, RUN_EVIDENCE, RUN_STEP):
        scan[slot] = where(idle, 0, scan[slot])
    for slot in range(RUN, RUN + 2 * n):
        scan[slot] = where(idle, 0, scan[slot])


@step
def _read(filtered: Filtered, place: int, first: int, t: int, quantity: int) -> Lanes:
    """Return one of a signal's results on date `t`, for the lanes from pixel `first` on."""
    fine, coarse, per_group, early, quantities = filtered
    at = t + max(t - early, 0) * (quantities - 1) + quantity
    if place < len(fine):
        return load(fine[place], first // WIDTH * per_group + at, 0)
    group, lane = first // (2 * WIDTH), first // 2 % WIDTH
    return load_doubled(coarse[place - len(fine)], group * per_group + at, lane)


@step
def _read_innovations(filtered: Filtered, place: int, first: int, t: int) -> tuple[Lanes, Lanes]:
    """Return a signal's y less what the control excuses, and its whole y, with their own sign."""
    if place < 0:
        return full(np.nan), full(np.nan)
    whole = _read(filtered, place, first, t, INNOVATION)
    return whole - _read(filtered, place, first, t, EXCUSED), whole


@step
def _weigh(
    view: View,
    weights: Rows,
    filtered: Filtered,
    roles: np.ndarray,
    sensors: Sensors,
    first: int,
    t: int,
    day: float,
    settings: TrackSettings,
) -> Lanes:
    """Adjust the `view` for its season and for loss that darkens, and return its haze weight."""
    controlled, uncontrolled, _ = view
    for sensor in range(sensors.size):
        per_noise = 1 / noise_on(weights, sensor, day)
        for i in range(len(sensors.numbers)):
            if sensors.numbers[i] == sensor:
                controlled[i] *= per_noise
                uncontrolled[i] *= per_noise
    red, whole_red = _read_innovations(filtered, roles[RED], first, t)
    haze = haze_weight(_read_innovations(filtered, roles[BLUE], first, t)[0], red)
    if roles[NDVI] < 0 or not anywhere(
        _read(filtered, roles[NDVI], first, t, INNOVATION) < -DARK_LOSS
    ):
        return haze
    ndvi, whole_ndvi = _read_innovations(filtered, roles[NDVI], first, t)
    dark, wholly_dark = has_darkened(0 - ndvi, red), has_darkened(0 - whole_ndvi, whole_red)
    if anywhere(dark | wholly_dark):
        # Bands that darken would cancel the fall of NDVI, so each counts as if it had risen.
        for i in range(len(sensors.numbers)):
            controlled[i] = where(dark, maximum(settings.cap, controlled[i]), controlled[i])
            raised = maximum(settings.cap, uncontrolled[i])
            uncontrolled[i] = where(wholly_dark, raised, uncontrolled[i])
    # Blue cannot vouch for a dark view, which might be a shadow.
    return where(dark, np.nan, haze)


@step
def _learn_history(
    scan: Rows,
    weights: Rows,
    sums: Rows,
    e: Rows,
    filtered: Filtered,
    places: np.ndarray,
    sensors: Sensors,
    first: int,
    days: np.ndarray,
    witness: int,
) -> None:
    """Estimate each season's noise from the history's mean e, and note the early dates' views.

    `witness` is the signal whose views are noted. `sums` and `e` are scratch memory.
    """
    for i in range(2 * SEASONS * sensors.size):
        sums[i] = full(0)
    for t in range(len(days)):
        seen = full(0) > 0
        for i in range(len(places) if days[t] < 0 else 0):
            e[i] = _read(filtered, places[i], first, t, CONTROLLED)
            seen |= present(e[i])
        if anywhere(seen):
            for sensor in range(sensors.size):
                total, count = _total(e, sensors, sensor)
                count_noise(sums, sensor, total / count, days[t])
            if t < filtered.early:
                note_view(scan, _onset_slot(sensors), present(e[witness]), days[t])
    for sensor in range(sensors.size):
        settle_noise(weights, sensor, sums)


@gufunc(
    "f4[:,:,:],f4[:,:,:],i8,i8[:],i8[:],i8[:],f4[:,:],f4[:,:],f4[:],f4[:],f4[:,:],f4[:,:],i8[:],"
    "f4[:,:]",
    "(a,r,w),(b,c,w),(),(n),(n),(j),(g,p),(m,h),(m),(k),(s,p),(v,p),(o)->(o,p)",
    updates=("state", "weight_state"),
)
def scan_tracks(
    fine: np.ndarray,
    coarse: np.ndarray,
    early: int,
    places: np.ndarray,
    sensor_numbers: np.ndarray,
    roles: np.ndarray,
    greenness: np.ndarray,
    design: np.ndarray,
    days: np.ndarray,
    options: np.ndarray,
    state: np.ndarray,
    weight_state: np.ndarray,
    reported: np.ndarray,
    reports: np.ndarray,
) -> None:
    """Scan a row of pixels, and update their `state`.

    `fine` and `coarse` hold the results of `filter_with_control` for the signals at full and at
    half resolution, with so many `early` dates. `places` gives each signal's position among them,
    fine ones first, and `sensor_numbers` its sensor. A pixel is in leaf while the course of its
    `greenness` is not below its level.

    The weighted rule also takes the positions of the bands with `roles`, or -1, and updates its
    `weight_state`. A call with any of the history must bring all of it. `reports` is (quantity ×
    later date, pixel), with as many rows as `reported`. Its score is that before an alert resets
    it.
    """
    o = options
    settings = TrackSettings(o[0], o[1], o[2], o[3], o[4], o[5], o[6], o[7], o[8], o[9])
    sensors = Sensors(sensor_numbers, sensor_numbers.max() + 1)
    n, seasons = len(places), rows(len(greenness))
    scan, view = rows(len(state)), View(rows(n), rows(n), rows(n))
    controlled, uncontrolled, innovation = view
    per_group, tested = fine.shape[1] // -(-state.shape[1] // WIDTH), len(days) - early
    filtered = Filtered(fine, coarse, per_group, early, (per_group - early) // max(tested, 1))
    weights, sums = rows(len(weight_state) + 1), rows(2 * SEASONS * sensors.size)
    witness = sensor_numbers.argmin()

    for first in range(0, state.shape[1], WIDTH):
        for i in range(len(state)):
            scan[i] = load(state, i, first)
        for i in range(len(greenness)):
            seasons[i] = load(greenness, i, first)
        for i in range(len(weight_state)):
            weights[i] = load(weight_state, i, first)
        if settings.weighted and days[0] < 0:
            _learn_history(
                scan, weights, sums, controlled, filtered, places, sensors, first, days, witness
            )
        for t in range(early, len(days)):
            seen, haze = full(0) > 0, full(np.nan)
            for i in range(n):
                controlled[i] = _read(filtered, places[i], first, t, CONTROLLED)
                seen |= present(controlled[i])
            if anywhere(seen):
                for i in range(n):
                    uncontrolled[i] = _read(filtered, places[i], first, t, UNCONTROLLED)
                    innovation[i] = _read(filtered, places[i], first, t, INNOVATION)
                season = full(0)
                for i in range(1, design.shape[1]):
                    season = fma(seasons[i], design[t, i], season)
                has_course = seasons[design.shape[1]] < days[t]
                in_leaf, day = ~(has_course & (season < 0)), days[t]
                if settings.weighted:
                    haze = _weigh(view, weights, filtered, roles, sensors, first, t, day, settings)
                is_bare = ~in_leaf & is_deciduous(seasons)
                _observe(scan, view, sensors, in_leaf, is_bare, haze, day, settings)
                if settings.weighted:
                    haze = where(present(haze) | ~seen, haze, 1)
                    _suspect(scan, weights, view, sensors, haze, day, settings)
            if len(reported):
                store(reports, REPORTED_HAZE * tested + t - early, first, haze)
                store(reports, REPORTED_SCORE * tested + t - early, first, scan[SCORE])
            if anywhere(scan[SCORE] > settings.threshold):
                _cross_threshold(scan, sensors, scan[SCORE] > settings.threshold, days[t])
        _clear_idle_runs(scan, sensors, settings)
        for i in range(len(state)):
            store(state, i, first, scan[i])
        for i in range(len(weight_state)):
            store(weight_state, i, first, weights[i])
