"""How a map fares against references, and the accuracy figures that follow from that.

Assessment, calibration and the simulator all score through these definitions.
"""

import math
from enum import IntEnum

import numpy as np


class Outcome(IntEnum):
    """How the map fares at one reference."""

    TRUE_STABLE = 0
    MISS = 1
    FALSE_ALARM = 2
    HIT = 3
    EARLY = 4
    """Both show change, but the map confirmed it before the reference's date."""
    UNSCORED = 5


def outcomes_of(mapped: np.ndarray, changed: np.ndarray, early: np.ndarray | bool) -> np.ndarray:
    """Return an `Outcome` for each reference, from boolean arrays of one shape.

    Args:
        mapped: Whether the map shows change.
        changed: Whether the reference shows change.
        early: Whether the map's date is before the reference's.
    """
    return np.where(mapped & changed & early, Outcome.EARLY, 2 * mapped + changed)


def ratios(*, early_is_wrong: bool) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Define each figure by what every `Outcome` adds to its numerator and to its denominator.

    With `early_is_wrong`, a confirmation before its change is both a false alarm and a miss.
    """
    stable, miss, false_alarm, hit, early, unscored = np.eye(len(Outcome))
    right = hit if early_is_wrong else hit + early
    mapped, changed = hit + early + false_alarm, hit + early + miss
    return {
        "users": (right, mapped),
        "producers": (right, changed),
        "f1": (2 * right, mapped + changed),
        "overall": (right + stable, 1 - unscored),
        "stable_users": (stable, stable + miss),
        "stable_producers": (stable, stable + false_alarm),
        "stable_flagged": (false_alarm, stable + false_alarm),
    }


def score_outcomes(outcomes: np.ndarray, weights: np.ndarray | None = None) -> dict[str, float]:
    """Return every figure of `ratios` as a share, or NaN where nothing counts towards it.

    Early confirmations count as wrong. `weights` gives the area that each reference stands for.
    """
    totals = np.bincount(outcomes, weights, minlength=len(Outcome))
    return {
        name: float(totals @ above / whole) if (whole := totals @ below) else math.nan
        for name, (above, below) in ratios(early_is_wrong=True).items()
    }
