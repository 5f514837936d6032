"""Steps for backscatter in dB: the speckle filter, and one level for all orbits."""

from dataclasses import dataclass

import numpy as np

from canopywatch.detectors.method import State
from canopywatch.detectors.steps import seen_passes
from canopywatch.errors import InputError
from canopywatch.kernels.windows import window_sum
from canopywatch.observations import Observations

SPECKLE_MEMORY = 10
"""Passes after which a pixel's texture begins to fade, so that it can follow the ground."""
ORBIT_LESSONS = 4
"""Passes that a new orbit spends on learning its level."""
_USUAL_ORBITS = 4
_DB_TO_LOG = np.log(10) / 10


@dataclass(frozen=True)
class SpeckleFilter:
    """Quegan and Yu's filter on past passes of the same orbit.

    A pixel's power becomes its window's mean power times its texture: the mean, over the passes
    so far, of the pixel's ratio to its window.
    """

    signals: tuple[str, ...]
    window: int
    area_percentile = None
    state_bytes = 8 * _USUAL_ORBITS

    @property
    def halo(self) -> int:
        return self.window // 2

    def apply(self, name: str, values: np.ndarray, passes: Observations, state: State) -> None:
        for index in seen_passes(values):
            key = f"speckle_{name}_{passes.orbits[index]}"
            texture, count = state.setdefault(key, np.zeros((2, *values.shape[1:]), np.float32))
            seen = np.isfinite(values[index])
            power = np.where(seen, np.exp(values[index] * _DB_TO_LOG), np.nan)
            with np.errstate(invalid="ignore", divide="ignore"):
                mean = window_sum(power, self.window) / window_sum(seen, self.window)
                np.minimum(count + seen, SPECKLE_MEMORY, out=count)
                texture += np.where(seen, (power / mean - texture) / count, 0)
                values[index] = np.where(seen, np.log(mean * texture) / _DB_TO_LOG, np.nan)


@dataclass(frozen=True)
class OrbitLevels:
    """Shifts each orbit to the pixel's common level, since each sees a slope from its own side.

    The levels are means of the history. An orbit that comes later is left out until it has one.
    """

    signals: tuple[str, ...]
    monitor_start: np.datetime64
    halo = 0
    area_percentile = None
    state_bytes = 4 + 8 * _USUAL_ORBITS

    def apply(self, name: str, values: np.ndarray, passes: Observations, state: State) -> None:
        def tally(index: int) -> np.ndarray:
            key = f"orbit_{name}_{passes.orbits[index]}"
            return state.setdefault(key, np.zeros((2, *values.shape[1:]), np.float32))

        indices = seen_passes(values)
        history = [index for index in indices if passes.times[index] < self.monitor_start]
        if f"level_{name}" not in state:
            overall = np.zeros((2, *values.shape[1:]), np.float32)
            for index in history:
                _add(overall, values[index])
                _add(tally(index), values[index])
            state[f"level_{name}"] = _mean(overall, 1)

        common = state[f"level_{name}"]
        for index in indices:
            own = _mean(tally(index), ORBIT_LESSONS)
            if index not in history:
                _add(tally(index), np.where(np.isnan(own), values[index], np.nan))
            np.copyto(common, own, where=np.isnan(common) & np.isfinite(values[index]))
            values[index] += common - own


@dataclass(frozen=True)
class DecibelCheck:
    """Refuses backscatter in another unit, before other steps can disguise it."""

    signals: tuple[str, ...]
    halo = 0
    area_percentile = None
    state_bytes = 0

    def apply(self, name: str, values: np.ndarray, passes: Observations, state: State) -> None:
        sample = values.ravel()[:: max(1, values.size // 10_007)]
        sample = sample[np.isfinite(sample)]
        if sample.size < 30:
            return
        median = np.median(sample)
        if median < -60 or sample.min() >= 0:
            remedy = "Divide out its scale" if median < 0 else "Take 10 × log10 of its power"
            raise InputError(
                f"{name} holds values such as {median:.3g}, which is no backscatter in dB. "
                f"{remedy}, or set units and scale under [source]."
            )


def _add(tally: np.ndarray, image: np.ndarray) -> None:
    seen = np.isfinite(image)
    tally[0] += np.where(seen, image, 0)
    tally[1] += seen


def _mean(tally: np.ndarray, fewest: int) -> np.ndarray:
    total, count = tally
    return total / np.where(count >= fewest, count, np.float32(np.nan))
