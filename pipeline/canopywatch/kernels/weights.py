"""How much a view counts under the weighted rule: haze, noisy seasons and loss that darkens.

y is an innovation and e a standardised one, both signed so that disturbance makes them positive.
"""

import math

import numpy as np

from canopywatch.kernels.compile import step
from canopywatch.kernels.irls import YEAR_DAYS
from canopywatch.kernels.lanes import (
    Lanes,
    Mask,
    Rows,
    full,
    maximum,
    minimum,
    present,
    rounded,
    sqrt,
    where,
)

BLUE_PER_RED = 0.6
"""Haze raises blue as much as red, and bare ground by a third as much. This share parts them."""
OPAQUE_HAZE = 0.012
"""A view has a haze weight of 0 once blue has risen by this much more than red explains."""
LEAST_WEIGHT = 0.1
"""Even the haziest view counts this much in the sum, since ash and gravel stay grey for good."""

DARK_LOSS, LOSS_PER_RED = 0.3, 4.0
"""Loss has darkened where NDVI falls by the first number, and by the second for each unit that red
rises. Haze and snow lower NDVI by less than that, and a shadow hardly lowers it."""

SEASONS = 8
"""The noise is kept for this many days of the year, and interpolated between them."""
LARGEST_SQUARE, PRIOR_VIEWS = 16.0, 2.0
"""In estimating the noise, e² is clipped at the first number, and so many views have e² = 1."""
NOISE_STEPS = 4
"""The excess noise is a whole number of this fraction of a deviation, which compresses."""

# A pixel's state has these slots for each sensor.
STRENGTH = 0  # the uncapped evidence of the newest clear view, or 0 if that was calm
SUSPECT_DAY = 1  # the first view of the suspicion, while there is strength
NOISE = 2  # for each season, the steps by which the deviation of e exceeds 1
SLOTS = NOISE + SEASONS
STRONG = 5.0
"""A single view with this much evidence makes a pixel provisional."""
STRENGTH_STEPS = 4


@step
def haze_weight(blue: Lanes, red: Lanes) -> Lanes:
    """Return 1 for a clear view and 0 for a hazy one, from its y. Without blue it is NaN."""
    haze = blue - BLUE_PER_RED * maximum(red, 0)
    weight = minimum(maximum(1 - haze * (1 / OPAQUE_HAZE), 0), 1)
    return where(present(blue) & present(red), weight, np.nan)


@step
def has_darkened(ndvi: Lanes, red: Lanes) -> Mask:
    """Tell from their y where the canopy has given way to something dark, like char or water."""
    return present(red) & (ndvi > DARK_LOSS + LOSS_PER_RED * maximum(red, 0))


@step
def _seasons_around(day: float) -> tuple[int, int, float]:
    """Return the seasons before and after `day`, and the share of the way to the later one."""
    position = day * (SEASONS / YEAR_DAYS)
    whole = math.floor(position)
    return whole % SEASONS, (whole + 1) % SEASONS, position - whole


@step
def count_noise(sums: Rows, sensor: int, e: Lanes, day: float) -> None:
    """Add a view of the history to `sums`, which hold Σ e² and a count by sensor and season."""
    before, after, share = _seasons_around(day)
    square, count = where(present(e), minimum(e * e, LARGEST_SQUARE), 0), where(present(e), 1, 0)
    for season, weight in ((before, 1 - share), (after, share)):
        at = 2 * (sensor * SEASONS + season)
        sums[at] += weight * square
        sums[at + 1] += weight * count


@step
def settle_noise(state: Rows, sensor: int, sums: Rows) -> None:
    """Turn the `sums` of the whole history into each season's noise."""
    for season in range(SEASONS):
        at = 2 * (sensor * SEASONS + season)
        deviation = sqrt(maximum((sums[at] + PRIOR_VIEWS) / (sums[at + 1] + PRIOR_VIEWS), 1))
        state[sensor * SLOTS + NOISE + season] = rounded((deviation - 1) * NOISE_STEPS)


@step
def noise_on(state: Rows, sensor: int, day: float) -> Lanes:
    """Return the deviation that e had around this day of the year, which is at least 1."""
    if day < 0:
        return full(1)
    before, after, share = _seasons_around(day)
    at = sensor * SLOTS + NOISE
    return 1 + ((1 - share) * state[at + before] + share * state[at + after]) * (1 / NOISE_STEPS)


@step
def follow_suspicion(
    state: Rows, sensor: int, seen: Mask, evidence: Lanes, haze: Lanes, day: float, gate: float
) -> None:
    """Move the strength to a view's uncapped `evidence`, as far as its `haze` weight allows."""
    strength, since = sensor * SLOTS + STRENGTH, sensor * SLOTS + SUSPECT_DAY
    old = state[strength]
    new = rounded((old + haze * (evidence - old)) * STRENGTH_STEPS) * (1 / STRENGTH_STEPS)
    new = where(seen, where(new > 1, new, 0), old)
    # A strong view dates the suspicion, even if weak ones came before it.
    begins = (old <= 0) | (seen & (old <= gate) & (new >= STRONG))
    state[strength] = new
    state[since] = where(new > 0, where(begins, day, state[since]), 0)
