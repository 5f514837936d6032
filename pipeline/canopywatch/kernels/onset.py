"""The dates of a change under the weighted rule: its first view, and the last intact view before.

The symbols, the run and its slots are those of `kernels.cusum`. A run lasts while the pixel has a
score or its views are not calm, so that a loss which is faint at first is dated from then.
"""

from canopywatch.kernels.compile import step
from canopywatch.kernels.control import COURSE_STEPS
from canopywatch.kernels.cusum import ALERTS, RUN_EVIDENCE, RUN_LENGTH, add_to_run, is_likelier
from canopywatch.kernels.lanes import Lanes, Mask, Rows, maximum, minimum, present, where

# These slots follow all others of the scan.
CLEAR_DAY = 0  # of the newest clear view that could have shown a loss, or NaN
INTACT_DAY = 1  # of the last such view before the run, or before the onset once there is an alert
SLOTS = 2

CALM = 0.5
"""A view whose mean e is below this ends the run of a pixel that has no score."""
SHARED_ALLOWANCE = 1.0
"""The uncontrolled e counts only beyond this, so that a storm makes a run and a drought none."""
STEP_FACTOR = 3.0
"""A view with this multiple of the run's mean e begins a new run."""
SHORT_RUN = 2
"""Nothing less cuts a run of so few views, since a loss often shows better at its second view."""
CLEAR_WEIGHT = 0.5
"""A view with a lower haze weight neither shows a pixel intact, nor cuts its run."""
DECIDUOUS_AMPLITUDE = 6.0
"""Forest is deciduous if its canopy index swings by this many noise floors: 0.12 for NDVI."""


@step
def is_deciduous(course: Rows) -> Mask:
    """Tell where the first harmonic of a canopy index's `course` is that of deciduous forest."""
    least = DECIDUOUS_AMPLITUDE * COURSE_STEPS
    return course[1] * course[1] + course[2] * course[2] >= least * least


@step
def note_view(scan: Rows, at: int, lanes: Mask, day: float) -> None:
    """Record that `lanes` had a clear view. `at` is the first of this module's slots."""
    scan[at + CLEAR_DAY] = where(lanes, day, scan[at + CLEAR_DAY])


@step
def follow_run(
    scan: Rows,
    run_at: int,
    at: int,
    y: Rows,
    n: int,
    controlled: Lanes,
    uncontrolled: Lanes,
    clarity: Lanes,
    day: float,
) -> Mask:
    """Add a view to the run, given its mean e on both tracks. Returns where it began a new run."""
    total, length = scan[RUN_EVIDENCE], scan[RUN_LENGTH]
    mean = where(total > 0, total / length, 0)
    evidence = maximum(controlled, uncontrolled - SHARED_ALLOWANCE)
    is_hazy = present(evidence) & (clarity < CLEAR_WEIGHT)
    evidence = where(is_hazy, minimum(evidence, maximum(mean, CALM)), evidence)
    cuts = (evidence > STEP_FACTOR * mean) | (is_likelier(scan, evidence) & (length > SHORT_RUN))
    begins = present(evidence) & ((total <= 0) | (cuts & ~is_hazy))
    add_to_run(scan, run_at, y, n, evidence, begins, day)
    is_open = begins & (scan[ALERTS] <= 0)
    scan[at + INTACT_DAY] = where(is_open, scan[at + CLEAR_DAY], scan[at + INTACT_DAY])
    return begins


@step
def end_calm_run(scan: Rows, controlled: Lanes, uncontrolled: Lanes, idle: Mask) -> None:
    """End the run of the `idle` lanes whose view was calm."""
    is_calm = maximum(controlled, uncontrolled - SHARED_ALLOWANCE) < CALM
    scan[RUN_EVIDENCE] = where(idle & is_calm, 0, scan[RUN_EVIDENCE])


@step
def clear_intact_day(scan: Rows, at: int, ended: Mask) -> None:
    """Zero the day that belongs to a run which has `ended` without an alert."""
    scan[at + INTACT_DAY] = where(ended & (scan[ALERTS] <= 0), 0, scan[at + INTACT_DAY])
