"""The check that a stored state has the arrays that its detector expects.

Kernels do not check their bounds, so a state of another shape would give a wrong map or a crash.
The expected shapes come from the detector itself, which is started on a small made-up block.
"""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date

import numpy as np

from canopywatch.core.observations import Floats, Observations
from canopywatch.core.signals import RADAR_BANDS, Signal
from canopywatch.detectors.base import Method, State
from canopywatch.state.format import HISTORY_SIZED_KEY, ORBIT_KEY

_TRIAL_SHAPE = (14, 22)
"""So unusual that an array which ends in this shape, or in half of it, must be an image."""
_TRIAL_REFLECTANCE, _TRIAL_DB = 0.2, -10.0


def describe_misfit(
    state: State,
    method: Method,
    shape: tuple[int, int],
    factors: Mapping[str, int],
    monitor_start: date,
    own_indices: Mapping[str, Signal],
) -> str | None:
    """Say how `state` differs from what `method` keeps for a block, or return None if it fits.

    `shape` is that of the block's frame, and `factors` gives each band's `Series.factor`. Only
    arrays with a value for each pixel are checked.
    """
    sizes = {(_TRIAL_SHAPE[0] // n, _TRIAL_SHAPE[1] // n): n for n in (1, 2)}
    observations = _trial_observations(method, factors, monitor_start)
    trial = method.advance(replace(observations, own_indices=own_indices), None)
    images = {key: array for key, array in trial.items() if array.shape[-2:] in sizes}
    for key in images.keys() - state.keys():
        if not ORBIT_KEY.search(key):
            return f"it lacks the array {key}"
    for key, array in state.items():
        if (model := images.get(ORBIT_KEY.sub(r"\g<1>0", key))) is None:
            continue
        factor = sizes[model.shape[-2], model.shape[-1]]
        leading = array.shape[:1] if HISTORY_SIZED_KEY.search(key) else model.shape[:-2]
        expected = (*leading, shape[0] // factor, shape[1] // factor)
        if (array.shape, array.dtype) != (expected, model.dtype):
            return f"{key} is {array.dtype} {array.shape}, and should be {model.dtype} {expected}"
    return None


def _trial_observations(
    method: Method, factors: Mapping[str, int], monitor_start: date
) -> Observations:
    """Make a history of one acquisition, from orbit 0, that saw every pixel."""
    height, width = _TRIAL_SHAPE
    variables = {}
    for band, factor in factors.items():
        value = _TRIAL_DB if band in RADAR_BANDS else _TRIAL_REFLECTANCE
        shape = (1, height // factor, width // factor)
        variables[band] = Floats(np.full(shape, value, np.float32), factor)
    return Observations(
        times=np.array([np.datetime64(monitor_start) - np.timedelta64(1, "D")], "datetime64[ns]"),
        sensors=np.array([""]),
        orbits=np.zeros(1, np.int16),
        forest=np.ones(_TRIAL_SHAPE, bool),
        variables=variables,
        area_percentiles={name: np.ones(1, np.float32) for name in method.signals},
    )
