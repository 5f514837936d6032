"""What every detector offers, so that all share one pipeline."""

from typing import Protocol

import numpy as np

from canopywatch.layers import Layer
from canopywatch.observations import Observations

State = dict[str, np.ndarray]
"""All that a method remembers of a block. Names, shapes and types are part of the stored format."""


class Method(Protocol):
    """A detector with its settings. It is small and picklable, and holds no pixels."""

    @property
    def signals(self) -> tuple[str, ...]: ...

    @property
    def layers(self) -> tuple[Layer, ...]: ...

    @property
    def halo(self) -> int:
        """How far a pixel's result reaches. Results this near a block's edge are thrown away."""
        ...

    @property
    def area_percentile(self) -> float | None:
        """The percentile that it needs as `Observations.area_levels`, if any."""
        ...

    def bytes_per_pixel(self, dates: int) -> float:
        """The memory of its state and work for `dates` observations, beyond theirs."""
        ...

    def advance(self, observations: Observations, state: State | None) -> State:
        """Take in whole days of observations, and return the new state; the old is used up.

        The first call, with no state, brings all the history. How the later days are split
        between calls changes no bit of the layers.
        """
        ...

    def read_layers(self, state: State) -> dict[str, np.ndarray]:
        """Every layer of the block, before the forest mask and the mapping unit."""
        ...
