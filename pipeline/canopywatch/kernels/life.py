"""What becomes of a pixel after its alert: it may get worse, or return to its earlier course.

A view's depth is the mean of the signals' departures from that course, in noise floors, and signed
so that disturbance makes it positive. Its level is the same without the course's seasons. A felling
raises both, whereas leaves that fail to come out raise only the depth, and autumn only the level.
Few pixels have alerts, so this kernel takes them one by one.
"""

import numpy as np

from canopywatch.kernels.compile import kernel, step

KIND = 0  # the gravest kind that has lasted; 0 until the pixel is first followed
GRAVER_KIND = 1  # the mildest kind among the newest views in a row that were all graver
GRAVER_VIEWS = 2
SETTLED_VIEWS = 3  # views that showed no graver kind, since the kind last changed
SETTLED_DEPTH = 4  # their sum
WORSENED_DAY = 5  # like the other days, it means nothing while 0
LAST_DEPTH = 6
DEEPEST = 7  # that two views in a row have shown
TURNING_VIEWS = 8  # views in leaf, in a row, that speak against the present verdict on recovery
TURNING_DAY = 9  # of the first of them
RECOVERED_DAY = 10
SLOTS = 11
# The weighted rule counts no settled views. It keeps other numbers there, and has four more.
RECENT_DEPTH, RECENT_LEVEL = SETTLED_VIEWS, SETTLED_DEPTH  # running means of views without a step
FIRST_LEVEL = 11  # of the view that confirmed the alert
STEP_VIEWS = 12  # the newest views in a row that were graver, and a step above the running means
STEP_DAY = 13  # of the first of them
WORSENED_ONSET_DAY = 14  # the first view of what was confirmed on `WORSENED_DAY`
WEIGHTED_SLOTS = 15

LASTING_VIEWS = 3
"""A graver kind must show in this many views in a row, so that missed clouds do not count."""
WORSENING, SETTLING_DAYS = 1.5, 30
"""A graver kind is news if it follows a decline or the depth has grown by this factor, and the
alert is this old. Otherwise the same event has only been seen better."""
DECLINE = 1
RECOVERED_SHARE, RELAPSED_SHARE = 0.2, 0.5
"""The shares of its greatest depth below which a pixel is back, and above which it is not."""
RECOVERY_VIEWS, RECOVERY_DAYS = 4, 45
STEP, HELD_STEP = 3.0, 1.8
"""The noise floors by which a step's first view, and its next ones, exceed the running means."""
RECENT_VIEWS = 8
"""The running means remember about this many views."""
ALL_SEASONS_DAYS, BEYOND_DEEPEST = 365, 1.25
"""An alert of this age has been seen in all seasons, so a step must also exceed its greatest depth
by this factor. A relapse any sooner after a recovery is taken for a season."""
SAME_LEVEL = 1.5
"""Ground whose level has risen by less than this looks as it did when its alert was raised."""


@step
def _count_graver(life: np.ndarray, kind: int) -> None:
    life[GRAVER_KIND] = min(life[GRAVER_KIND], kind) if life[GRAVER_VIEWS] else kind
    life[GRAVER_VIEWS] += 1


@step
def _take_graver_kind(life: np.ndarray) -> None:
    life[KIND] = life[GRAVER_KIND]
    life[GRAVER_KIND] = life[GRAVER_VIEWS] = life[RECOVERED_DAY] = life[TURNING_VIEWS] = 0


@step
def _follow_kind(life: np.ndarray, kind: int, depth: float, day: float, age: float) -> None:
    if kind <= life[KIND]:
        life[GRAVER_KIND] = life[GRAVER_VIEWS] = 0
        life[SETTLED_VIEWS] += 1
        life[SETTLED_DEPTH] += depth
        return
    _count_graver(life, kind)
    if life[GRAVER_VIEWS] >= LASTING_VIEWS:
        deepened = depth * life[SETTLED_VIEWS] >= WORSENING * life[SETTLED_DEPTH]
        if life[SETTLED_VIEWS] and age >= SETTLING_DAYS and (deepened or life[KIND] == DECLINE):
            life[WORSENED_DAY] = day
        _take_graver_kind(life)
        life[SETTLED_VIEWS] = life[SETTLED_DEPTH] = 0


@step
def _follow_steps(
    life: np.ndarray, kind: int, depth: float, level: float, day: float, age: float
) -> None:
    """Take a graver kind if it came as a step, which is news, or if it was there from the start."""
    if not life[FIRST_LEVEL]:
        life[RECENT_DEPTH], life[RECENT_LEVEL], life[FIRST_LEVEL] = depth, level, level
    deeper, higher = depth - life[RECENT_DEPTH], level - life[RECENT_LEVEL]
    is_graver, is_young = kind > life[KIND], age < ALL_SEASONS_DAYS
    begins = min(deeper, higher) >= STEP and (is_young or depth >= BEYOND_DEEPEST * life[DEEPEST])
    # Herbs soon cover a felling, so one of the two is enough for the step's later views.
    holds = max(deeper, higher) >= HELD_STEP and life[STEP_VIEWS] > 0
    if is_graver and (begins or holds):
        life[STEP_DAY] = life[STEP_DAY] if life[STEP_VIEWS] else day
        life[STEP_VIEWS] += 1
    else:
        life[STEP_VIEWS] = life[STEP_DAY] = 0
        # The limit keeps a view of snow or missed cloud from moving the means far.
        life[RECENT_DEPTH] += max(min(deeper, STEP), -STEP) / RECENT_VIEWS
        life[RECENT_LEVEL] += max(min(higher, STEP), -STEP) / RECENT_VIEWS
    if not is_graver:
        life[GRAVER_KIND] = life[GRAVER_VIEWS] = 0
        return

    _count_graver(life, kind)
    has_stepped = life[STEP_VIEWS] >= LASTING_VIEWS
    # Dead trees can pass for a clearing, so only missing leaf-out renames a decline.
    is_explained = life[KIND] != DECLINE or depth > level + SAME_LEVEL
    is_unchanged = is_young and is_explained and level < life[FIRST_LEVEL] + SAME_LEVEL
    is_same = age < SETTLING_DAYS or is_unchanged
    if has_stepped or (is_same and life[GRAVER_VIEWS] >= LASTING_VIEWS):
        if has_stepped and age >= SETTLING_DAYS:
            life[WORSENED_DAY], life[WORSENED_ONSET_DAY] = day, life[STEP_DAY]
        _take_graver_kind(life)
        life[RECENT_DEPTH], life[RECENT_LEVEL] = depth, level
        life[STEP_VIEWS] = life[STEP_DAY] = 0


@step
def _follow_recovery(life: np.ndarray, depth: float, day: float, is_weighted: bool) -> None:
    if life[RECOVERED_DAY]:
        turns = depth > max(RELAPSED_SHARE * life[DEEPEST], 2)
    else:
        turns = depth <= max(RECOVERED_SHARE * life[DEEPEST], 1)
    if turns and not life[TURNING_VIEWS]:
        life[TURNING_DAY] = day
    life[TURNING_VIEWS] = life[TURNING_VIEWS] + 1 if turns else 0
    if life[TURNING_VIEWS] >= RECOVERY_VIEWS and day - life[TURNING_DAY] >= RECOVERY_DAYS:
        if not life[RECOVERED_DAY]:
            life[RECOVERED_DAY] = life[TURNING_DAY]
        elif is_weighted:
            has_lasted = life[TURNING_DAY] - life[RECOVERED_DAY] >= ALL_SEASONS_DAYS
            if has_lasted and depth >= STEP:
                life[WORSENED_DAY], life[WORSENED_ONSET_DAY] = day, life[TURNING_DAY]
            life[RECOVERED_DAY] = 0
        else:
            life[RECOVERED_DAY], life[WORSENED_DAY] = 0, day
        life[TURNING_VIEWS] = 0


@kernel("void(u1[:, :], f4[:, :], f4[:, :], b1[:, :], f4[:], f4[:], f4[:, ::1])")
def follow_alerts(
    kinds: np.ndarray,
    depths: np.ndarray,
    levels: np.ndarray,
    in_leaf: np.ndarray,
    days: np.ndarray,
    change_days: np.ndarray,
    state: np.ndarray,
) -> None:
    """Update the (pixel, slot) `state` with each pixel's views from its day of change on.

    `kinds`, `depths`, `levels` and `in_leaf` are (date, pixel). A depth is NaN where nothing was
    seen. Only the weighted rule, which the length of the state tells, reads the levels.
    """
    is_weighted = state.shape[1] == WEIGHTED_SLOTS
    for t, day in enumerate(days):
        for pixel in range(len(state)):
            depth = depths[t, pixel]
            if day >= change_days[pixel] and np.isfinite(depth):
                life, kind, age = state[pixel], kinds[t, pixel], day - change_days[pixel]
                if is_weighted:
                    _follow_steps(life, kind, depth, levels[t, pixel], day, age)
                else:
                    _follow_kind(life, kind, depth, day, age)
                life[DEEPEST] = max(life[DEEPEST], min(depth, life[LAST_DEPTH]))
                life[LAST_DEPTH] = depth
                if in_leaf[t, pixel]:
                    _follow_recovery(life, depth, day, is_weighted)
