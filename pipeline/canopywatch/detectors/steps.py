"""Steps that prepare the observations for any method."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from canopywatch.detectors.method import Method, State
from canopywatch.layers import Layer
from canopywatch.observations import Floats, Observations


class Step(Protocol):
    """Turns some signals into others of the same name. Like a method, it never looks ahead."""

    @property
    def signals(self) -> tuple[str, ...]: ...

    @property
    def halo(self) -> int: ...

    @property
    def area_percentile(self) -> float | None: ...

    @property
    def state_bytes(self) -> float:
        """For one pixel of one signal."""
        ...

    def apply(self, name: str, values: np.ndarray, passes: Observations, state: State) -> None:
        """Rewrite a signal's (time, y, x) `values`, and keep in `state` what later passes need."""
        ...


@dataclass(frozen=True)
class Prepared:
    """A method behind some steps."""

    steps: tuple[Step, ...]
    method: Method

    @property
    def signals(self) -> tuple[str, ...]:
        return self.method.signals

    @property
    def layers(self) -> tuple[Layer, ...]:
        return self.method.layers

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

    def advance(self, observations: Observations, state: State | None) -> State:
        own, inner = split_state(state, "step_")
        rewritten: dict[str, np.ndarray] = {}
        for step in self.steps:
            for name in step.signals:
                if name not in rewritten:
                    rewritten[name] = observations.signal(name)
                step.apply(name, rewritten[name], observations, own)
        # An index that no step rewrites must still come from the original bands.
        variables = {
            name: Floats(rewritten[name]) if name in rewritten else observations.series(name)
            for name in self.signals
        }
        inner = self.method.advance(replace(observations, variables=variables), inner or None)
        return join_states(own, "step_", inner)

    def read_layers(self, state: State) -> dict[str, np.ndarray]:
        return self.method.read_layers(split_state(state, "step_")[1])


def split_state(state: State | None, prefix: str) -> tuple[State, State]:
    """The entries that were joined under `prefix`, and the rest."""
    items = (state or {}).items()
    marked = {key.removeprefix(prefix): array for key, array in items if key.startswith(prefix)}
    return marked, {key: array for key, array in items if not key.startswith(prefix)}


def join_states(marked: State, prefix: str, rest: State) -> State:
    return {prefix + key: array for key, array in marked.items()} | rest


def seen_passes(values: np.ndarray) -> list[int]:
    """The passes on which a (time, y, x) signal has any value."""
    return [index for index, image in enumerate(values) if np.isfinite(image).any()]
