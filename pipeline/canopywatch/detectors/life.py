"""The life of an alert: which kind of change it is, and whether it worsens or recovers.

Kinds are told by physical rules, from each signal's departure from the course that the pixel had
before. Leaves hold water and absorb red light, so their loss lowers NDVI, NDMI and NBR. Bare soil
and slash are bright in the short-wave infrared. Char is dark, but less so in B12 than in B11.
Water is dark in all of them.
"""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from canopywatch.core.layers import ChangeKind
from canopywatch.core.observations import Observations
from canopywatch.core.signals import CANOPY_INDICES, SIGNALS, Signal
from canopywatch.kernels import life
from canopywatch.kernels.control import COURSE_STEPS

CLEARING_LOSS, CLEARING_BRIGHTENING = 0.2, 0.08
"""A clearing lowers a canopy index by the first amount, and raises B11 or B12 by the second."""
LOSS_WITHOUT_SWIR = 0.4
"""Without those bands, a clearing must lower an index by this much."""
BURN_LOSS, BURN_CONTRAST = 0.25, 0.04
"""A burn lowers every canopy index by the first amount, and raises B12 over B11 by the second."""
DARK_LOSS, DARK_RED = 0.4, 0.04
"""Loss that darkens lowers NDVI by the first amount, though B04 rises by less than the second and
B11 not at all. Snow and cloud raise B04 by more."""
ABRUPT_STEP = 2.0
"""Lesser change is a partial loss if it began with a step of this many deviations."""
LEAF_MARGIN = 0.05
"""A pixel is in leaf while its course lies no further below its level, so a conifer always is."""
_BATCH = 4096


def evident_kind(departures: Mapping[Signal, np.ndarray], darkening: bool = False) -> np.ndarray:
    """Return CLEARING or BURN where the signals' `departures` show one, and NONE elsewhere.

    With `darkening`, forest that has given way to water or dark ground is a clearing too.
    """
    change = _in_usual_units(departures, (*CANOPY_INDICES, "B11", "B12"))
    losses = [-change[name] for name in CANOPY_INDICES if name in change]
    gains = [change[name] for name in ("B11", "B12") if name in change]
    kind = np.zeros(next(iter(departures.values())).shape, np.uint8)
    if gains or losses:
        least_loss = CLEARING_LOSS if gains else LOSS_WITHOUT_SWIR
        is_lost = reduce(np.fmax, losses) >= least_loss if losses else True
        is_bright = reduce(np.fmax, gains) >= CLEARING_BRIGHTENING if gains else True
        kind[is_lost & is_bright] = ChangeKind.CLEARING
    if darkening:
        kind[_has_darkened(departures)] = ChangeKind.CLEARING
    if losses and len(gains) == 2:
        is_charred = gains[1] - np.maximum(gains[0], 0) >= BURN_CONTRAST
        kind[is_charred & (reduce(np.minimum, losses) >= BURN_LOSS)] = ChangeKind.BURN
    return kind


def _has_darkened(departures: Mapping[Signal, np.ndarray]) -> np.ndarray:
    change = _in_usual_units(departures, ("NDVI", "B04", "B11"))
    if "NDVI" not in change or "B04" not in change:
        return np.zeros(next(iter(departures.values())).shape, bool)
    is_lost = (change["NDVI"] <= -DARK_LOSS) & (change["B04"] < DARK_RED)
    return is_lost & (change.get("B11", 0) <= 0)


def _in_usual_units(
    departures: Mapping[Signal, np.ndarray], names: Sequence[str]
) -> dict[str, np.ndarray]:
    return {s.name: one * _to_usual_unit(s) for s, one in departures.items() if s.name in names}


def first_kind(
    signals: Sequence[Signal], means: np.ndarray, steps: np.ndarray, darkening: bool = False
) -> np.ndarray:
    """Return the kind of new alerts, from their (signal, pixel) mean innovations and steps."""
    lesser = np.where(steps >= ABRUPT_STEP, ChangeKind.PARTIAL_LOSS, ChangeKind.DECLINE)
    return np.maximum(evident_kind(dict(zip(signals, means, strict=True)), darkening), lesser)


def greenness_of(signals: Sequence[Signal]) -> Signal | None:
    """Return the signal whose seasons tell when a pixel is in leaf, if there is one."""
    return next((s for name in CANOPY_INDICES for s in signals if s.name == name), None)


def follow(
    observations: Observations,
    days: np.ndarray,
    design: np.ndarray,
    courses: Mapping[Signal, np.ndarray],
    change_days: np.ndarray,
    state: np.ndarray,
) -> None:
    """Update the (slot, y, x) `state` of the pixels with alerts, by their views since.

    `courses` are (coefficient, y, x) at each signal's resolution, with the day after which they
    hold as their last row. `change_days` is (y, x).
    """
    is_weighted = len(state) == life.WEIGHTED_SLOTS
    all_rows, all_cols = np.nonzero(state[life.KIND] > 0)
    # Pixels of like age share a batch, so that few dates before their alerts are read.
    first_dates = np.searchsorted(days, change_days[all_rows, all_cols])
    order = np.argsort(first_dates, kind="stable")[: np.count_nonzero(first_dates < len(days))]
    for start in range(0, len(order), _BATCH):
        batch = order[start : start + _BATCH]
        rows, cols, dates = all_rows[batch], all_cols[batch], slice(first_dates[batch[0]], None)
        departures, seasons, in_leaf = {}, {}, np.ones((len(days[dates]), len(batch)), bool)
        for signal, course in courses.items():
            series = observations.series(signal.name)
            stored = course[:, rows // series.factor, cols // series.factor]
            own = stored[:-1] * np.float32(signal.min_sigma / COURSE_STEPS)
            # A matrix product might round differently for another number of dates.
            season = reduce(np.add, (design[dates, i, None] * own[i] for i in range(1, len(own))))
            season[days[dates, np.newaxis] <= stored[-1]] = np.nan
            departures[signal] = series.read_at(rows, cols, dates) - own[0] - season
            seasons[signal] = season
            if signal == greenness_of(list(courses)):
                in_leaf = ~(season * _to_usual_unit(signal) < -LEAF_MARGIN)
        lives = np.ascontiguousarray(state[:, rows, cols].T)
        kinds = evident_kind(departures, is_weighted)
        depths = levels = _depth(departures)
        if is_weighted:
            levels = _depth({s: departures[s] + seasons[s] for s in courses})
            if (dark := _has_darkened(departures)).any():
                # Bands that darken would cancel the fall of NDVI, so each counts by its size.
                sizes = _depth({s: abs(one) * s.direction for s, one in departures.items()})
                depths, levels = np.where(dark, sizes, depths), np.where(dark, sizes, levels)
        changed = change_days[rows, cols]
        life.follow_alerts(kinds, depths, levels, in_leaf, days[dates], changed, lives)
        state[:, rows, cols] = lives.T


def _depth(departures: Mapping[Signal, np.ndarray]) -> np.ndarray:
    """Average the departures in noise floors. Radar counts only if no optical signal is watched."""
    optical = {s: values for s, values in departures.items() if not s.is_radar} or departures
    total, count = np.zeros((2, *next(iter(optical.values())).shape), np.float32)
    for signal, values in optical.items():
        seen = np.isfinite(values)
        total += np.where(seen, values, 0) * np.float32(signal.direction / signal.min_sigma)
        count += seen
    with np.errstate(invalid="ignore"):
        return total / count


def _to_usual_unit(signal: Signal) -> float:
    """Return 1, or the factor to reflectance where a noise floor shows stored units of 10,000."""
    return 1e-4 if signal.min_sigma > 100 * SIGNALS[signal.name].min_sigma else 1
