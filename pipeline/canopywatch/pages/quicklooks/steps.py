"""Choose the views just before and just after each step in the story of a patch."""

from collections.abc import Sequence

import numpy as np

from canopywatch.core.layers import ChangeKind
from canopywatch.products.story import Step

_MOST_VIEWS_LATE = 6
"""A step that is known only by its confirmation is sought among this many views until that day."""


def views_around_steps(
    days: np.ndarray, signal: np.ndarray, brightness: np.ndarray, steps: Sequence[Step]
) -> list[tuple[int, int] | None]:
    """Return the positions of the views on both sides of each step, or None if a side has none.

    Args:
        days: The ordinal days of the clear views, in order.
        signal: The patch's signal in each view.
        brightness: Its reflectance in each view. An index falls as trees die too, but bare ground
            is brighter, so a clearing is sought in this series.
        steps: The story, in order.
    """
    pairs: list[tuple[int, int] | None] = []
    earliest = 0
    for step in steps:
        before = int(np.searchsorted(days, step.day.toordinal())) - 1
        after = before + 1
        if not step.is_first_view:
            last = min(after, len(days) - 1)
            first = max(earliest, last - _MOST_VIEWS_LATE)
            values = brightness if step.kind == ChangeKind.CLEARING else signal
            if first < last:
                before, after = (first + n for n in _jump(values[first : last + 1]))
        pairs.append((before, after) if before >= 0 and after < len(days) else None)
        earliest = after
    return pairs


def _jump(values: np.ndarray) -> tuple[int, int]:
    """Return the last position before the series' jump, and the first at which it is complete.

    A felling can take weeks, so the fit is two levels with a ramp between them.
    """
    positions = np.arange(len(values))

    def misfit(ends: tuple[int, int]) -> float:
        levels = values[: ends[0] + 1].mean(), values[ends[1] :].mean()
        return float(np.square(values - np.interp(positions, ends, levels)).sum())

    pairs = [(a, b) for a in range(len(values)) for b in range(a + 1, len(values))]
    # Of the fits that explain nearly as much as the best, the shortest ramp is taken.
    enough = min(map(misfit, pairs)) + 0.02 * np.square(values - values.mean()).sum()
    return min((p for p in pairs if misfit(p) <= enough), key=lambda p: (p[1] - p[0], misfit(p)))
