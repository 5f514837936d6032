"""How long each pixel has gone without a view, while the forest around it was seen."""

import numpy as np

from canopywatch.kernels.compile import gufunc
from canopywatch.kernels.lanes import WIDTH, load, maximum, present, store, where

# A pixel's state is these slots.
GAP = 0  # the days that it has missed since its newest view
LONGEST_GAP = 1  # in the history
SLOTS = 2


@gufunc("f4[:,:],f4[:],f4[:],f4[:,:],i8[:]", "(m,p),(m),(m),(s,p)->()", updates=("state",))
def follow_gaps(
    observed: np.ndarray, days: np.ndarray, missed: np.ndarray, state: np.ndarray, _: np.ndarray
) -> None:
    """Update the `state` of a row of pixels. Those without a view on a date add its `missed`."""
    for first in range(0, state.shape[1], WIDTH):
        gap, longest = load(state, GAP, first), load(state, LONGEST_GAP, first)
        for t in range(len(days)):
            gap = where(present(load(observed, t, first)), 0, gap + missed[t])
            if days[t] < 0:
                longest = maximum(gap, longest)
        store(state, GAP, first, gap)
        store(state, LONGEST_GAP, first, longest)
