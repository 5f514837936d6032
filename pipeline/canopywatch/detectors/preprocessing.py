"""Preprocessing for any method: spatial normalisation, speckle filtering and orbit offsets."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from canopywatch.core.layers import Layer
from canopywatch.core.observations import Floats, Observations
from canopywatch.core.signals import FALLS, Signal
from canopywatch.detectors.base import NO_OBSERVER, Method, Observer, State
from canopywatch.errors import InputError
from canopywatch.job.history import ORBIT_BURN_IN
from canopywatch.kernels.windows import pooled_percentile, window_sum

INTACT_PERCENTILE = 95.0
"""The percentile that stands for intact forest. Signals that disturbance raises use 100 less it."""
LEAST_DIVISOR = 0.1
"""An intact NDVI at or below this is no forest, and dividing by it would amplify the noise."""
_LARGEST_RATIO_FLOOR = 0.5

SPECKLE_MEMORY = 10
"""The most acquisitions that a pixel's texture averages, so that it can follow a change."""
_USUAL_ORBITS = 4
_DB_TO_LOG = np.log(10) / 10


class Step(Protocol):
    """A preprocessing step, which rewrites some signals in place and never uses later dates."""

    @property
    def signals(self) -> tuple[str, ...]: ...

    @property
    def halo(self) -> int: ...

    @property
    def area_percentile(self) -> float | None: ...

    @property
    def state_bytes(self) -> float:
        """The size of its state for one pixel of one signal."""
        ...

    def apply(
        self, name: str, values: np.ndarray, observations: Observations, state: State
    ) -> None:
        """Rewrite a signal's (time, y, x) `values`, and keep in `state` what later calls need."""
        ...


class Wrapper:
    """The base of a method that adds to another `method`, and has its properties."""

    method: Method

    @property
    def signals(self) -> tuple[str, ...]:
        return self.method.signals

    @property
    def layers(self) -> tuple[Layer, ...]:
        return self.method.layers

    @property
    def halo(self) -> int:
        return self.method.halo

    @property
    def has_control(self) -> bool:
        return self.method.has_control

    @property
    def area_percentile(self) -> float | None:
        return self.method.area_percentile


@dataclass(frozen=True)
class Prepared(Wrapper):
    """A method whose observations first go through preprocessing steps, in order."""

    steps: tuple[Step, ...]
    method: Method

    @property
    def halo(self) -> int:
        return self.method.halo + sum(step.halo for step in self.steps)

    @property
    def area_percentile(self) -> float | None:
        return next(filter(None, (step.area_percentile for step in self.steps)), None)

    def bytes_per_pixel(self, dates: int) -> float:
        rewritten = {name for step in self.steps for name in step.signals}
        remembered = sum(step.state_bytes * len(step.signals) for step in self.steps)
        return self.method.bytes_per_pixel(dates) + 4 * dates * (len(rewritten) + 1) + remembered

    def advance(
        self, observations: Observations, state: State | None, observer: Observer = NO_OBSERVER
    ) -> State:
        step_state, inner = split_state(state, "step_")
        rewritten: dict[str, np.ndarray] = {}
        for step in self.steps:
            # A radar index is computed from bands whose speckle an earlier step has filtered.
            earlier = {name: Floats(values) for name, values in rewritten.items()}
            source = replace(observations, variables={**observations.variables, **earlier})
            # An index that is given ready-made comes without its bands.
            names = [n for n in step.signals if n in source.variables or n in self.signals]
            rewritten |= {name: source.signal(name) for name in names if name not in rewritten}
            for name in names:
                step.apply(name, rewritten[name], observations, step_state)
        # An index that no step rewrites must still come from the original bands.
        variables = {
            name: Floats(rewritten[name]) if name in rewritten else observations.series(name)
            for name in self.signals
        }
        prepared = replace(observations, variables={**observations.variables, **variables})
        inner = self.method.advance(prepared, inner or None, observer)
        return join_states(step_state, "step_", inner)

    def read_layers(self, state: State) -> dict[str, np.ndarray]:
        return self.method.read_layers(split_state(state, "step_")[1])


def split_state(state: State | None, prefix: str) -> tuple[State, State]:
    """Undo `join_states`: return the entries that have `prefix`, without it, and the rest."""
    items = (state or {}).items()
    marked = {key.removeprefix(prefix): array for key, array in items if key.startswith(prefix)}
    return marked, {key: array for key, array in items if not key.startswith(prefix)}


def join_states(marked: State, prefix: str, rest: State) -> State:
    """Merge two states into one, with `prefix` before the keys of the first."""
    return {prefix + key: array for key, array in marked.items()} | rest


def observed_indices(values: np.ndarray) -> list[int]:
    """Return the time indices at which (time, y, x) `values` hold any number."""
    return [index for index, image in enumerate(values) if np.isfinite(image).any()]


def is_divided(signal: Signal) -> bool:
    """Tell whether normalisation divides `signal` by its intact value, or else subtracts that.

    Only NDVI stays far enough from zero for a ratio. NDVI in other units, such as × 10,000, is
    subtracted too, since a ratio would never reach a noise floor in those units.
    """
    falls_from_above_zero = signal.is_positive and signal.direction == FALLS
    return falls_from_above_zero and signal.min_sigma < _LARGEST_RATIO_FLOOR


def intact_in_window(
    image: np.ndarray, window: int, wanted: np.ndarray, divides: bool
) -> np.ndarray:
    """Return the value of intact forest in the window around each `wanted` pixel, as (y, x).

    `image` is signed so that disturbance lowers it, and `window` is the side in pixels. The result
    is NaN where under a tenth of the window is seen, or where it `divides` and is too small to.
    """
    centres = np.where(wanted, np.float32(0), np.float32(np.nan))
    fewest = max(10, -(-window * window // 10))
    intact = pooled_percentile(image[None], centres[None], False, window, INTACT_PERCENTILE, fewest)
    return _usable(intact, divides)


@dataclass(frozen=True)
class Normalisation:
    """Expresses each value relative to intact forest on the same date, which removes the seasons.

    Intact forest is a percentile of the moving window, or of the whole area if `window` is None.
    """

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

    def apply(
        self, name: str, values: np.ndarray, observations: Observations, state: State
    ) -> None:
        signal = self.watched[self.signals.index(name)]
        divides, sign = is_divided(signal) and not self.subtracts_all, -signal.direction
        for index in observed_indices(values):
            image = values[index]
            if self.window:
                intact = sign * intact_in_window(
                    sign * image, self.window, ~np.isnan(image), divides
                )
            else:
                intact = _usable(observations.area_percentiles[name][index], divides)
            values[index] = image / intact if divides else image - intact


def _usable(intact: np.ndarray, divides: bool) -> np.ndarray:
    return np.where(intact > LEAST_DIVISOR, intact, np.float32(np.nan)) if divides else intact


@dataclass(frozen=True)
class SpeckleFilter:
    """Quegan and Yu's multi-temporal speckle filter, on past acquisitions of the same orbit.

    A pixel's power becomes its window's mean power times its texture: the mean, over the dates
    so far, of the pixel's ratio to its window.
    """

    signals: tuple[str, ...]
    window: int
    area_percentile = None
    state_bytes = 8 * _USUAL_ORBITS

    @property
    def halo(self) -> int:
        return self.window // 2

    def apply(
        self, name: str, values: np.ndarray, observations: Observations, state: State
    ) -> None:
        for index in observed_indices(values):
            key = f"speckle_{name}_{observations.orbits[index]}"
            texture, count = state.setdefault(key, np.zeros((2, *values.shape[1:]), np.float32))
            seen = np.isfinite(values[index])
            power = np.where(seen, np.exp(values[index] * _DB_TO_LOG), np.nan)
            with np.errstate(invalid="ignore", divide="ignore"):
                mean = window_sum(power, self.window) / window_sum(seen, self.window)
                np.minimum(count + seen, SPECKLE_MEMORY, out=count)
                texture += np.where(seen, (power / mean - texture) / count, 0)
                values[index] = np.where(seen, np.log(mean * texture) / _DB_TO_LOG, np.nan)


@dataclass(frozen=True)
class OrbitOffsets:
    """Removes each orbit's offset from a pixel's backscatter, as each sees a slope differently.

    The offset is the difference between the orbit's mean and the mean of all orbits in the
    history. An orbit that starts later is left out for its first `ORBIT_BURN_IN` acquisitions.
    """

    signals: tuple[str, ...]
    monitor_start: np.datetime64
    halo = 0
    area_percentile = None
    state_bytes = 4 + 8 * _USUAL_ORBITS

    def apply(
        self, name: str, values: np.ndarray, observations: Observations, state: State
    ) -> None:
        def totals(index: int) -> np.ndarray:
            key = f"orbit_{name}_{observations.orbits[index]}"
            return state.setdefault(key, np.zeros((2, *values.shape[1:]), np.float32))

        indices = observed_indices(values)
        history = [index for index in indices if observations.times[index] < self.monitor_start]
        if f"level_{name}" not in state:
            overall = np.zeros((2, *values.shape[1:]), np.float32)
            for index in history:
                _add(overall, values[index])
                _add(totals(index), values[index])
            state[f"level_{name}"] = _mean(overall, 1)

        common = state[f"level_{name}"]
        for index in indices:
            orbit_mean = _mean(totals(index), ORBIT_BURN_IN)
            if index not in history:
                _add(totals(index), np.where(np.isnan(orbit_mean), values[index], np.nan))
            np.copyto(common, orbit_mean, where=np.isnan(common) & np.isfinite(values[index]))
            values[index] += common - orbit_mean


@dataclass(frozen=True)
class DecibelCheck:
    """Refuses backscatter in another unit, before other steps can disguise it."""

    signals: tuple[str, ...]
    halo = 0
    area_percentile = None
    state_bytes = 0

    def apply(
        self, name: str, values: np.ndarray, observations: Observations, state: State
    ) -> None:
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


def _add(totals: np.ndarray, image: np.ndarray) -> None:
    seen = np.isfinite(image)
    totals[0] += np.where(seen, image, 0)
    totals[1] += seen


def _mean(totals: np.ndarray, fewest: int) -> np.ndarray:
    total, count = totals
    return total / np.where(count >= fewest, count, np.float32(np.nan))
