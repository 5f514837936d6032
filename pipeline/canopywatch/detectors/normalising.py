"""Spatial normalisation: each value against the intact forest of the same pass."""

from dataclasses import dataclass

import numpy as np

from canopywatch.detectors.method import State
from canopywatch.detectors.steps import seen_passes
from canopywatch.kernels.windows import pooled_percentile
from canopywatch.observations import Observations
from canopywatch.signals import FALLS, Signal

INTACT_PERCENTILE = 95.0
"""Of a signal that disturbance lowers; of the others, its mirror."""
LEAST_DIVISOR = 0.1


def is_divided(signal: Signal) -> bool:
    """Only NDVI stays far enough from zero for a ratio; the rest have their level subtracted."""
    return signal.name == "NDVI" and signal.direction == FALLS


def window_levels(image: np.ndarray, window: int, wanted: np.ndarray, divides: bool) -> np.ndarray:
    """The intact level around the `wanted` pixels of a falling signal; NaN if too few are seen."""
    centres = np.where(wanted, np.float32(0), np.float32(np.nan))
    fewest = max(10, -(-window * window // 10))
    levels = pooled_percentile(image[None], centres[None], False, window, INTACT_PERCENTILE, fewest)
    return _usable(levels, divides)


@dataclass(frozen=True)
class Normalisation:
    """By a moving window, or by the whole area if `window` is None."""

    watched: tuple[Signal, ...]
    window: int | None
    subtracts_all: bool = False
    state_bytes = 0

    @property
    def signals(self) -> tuple[str, ...]:
        return tuple(signal.name for signal in self.watched)

    @property
    def halo(self) -> int:
        return (self.window or 0) // 2

    @property
    def area_percentile(self) -> float | None:
        if self.window:
            return None
        # One percentile serves all signals, so opposite directions meet at the median.
        ends = {50 - signal.direction * (INTACT_PERCENTILE - 50) for signal in self.watched}
        return sum(ends) / len(ends)

    def apply(self, name: str, values: np.ndarray, passes: Observations, state: State) -> None:
        signal = self.watched[self.signals.index(name)]
        divides, sign = is_divided(signal) and not self.subtracts_all, -signal.direction
        for index in seen_passes(values):
            image = values[index]
            if self.window:
                levels = sign * window_levels(sign * image, self.window, ~np.isnan(image), divides)
            else:
                levels = _usable(passes.area_levels[name][index], divides)
            values[index] = image / levels if divides else image - levels


def _usable(levels: np.ndarray, divides: bool) -> np.ndarray:
    return np.where(levels > LEAST_DIVISOR, levels, np.float32(np.nan)) if divides else levels
