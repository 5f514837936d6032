"""The one call that maps a method over blocks of pixels, for `detect` and for a run."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from canopywatch.core.observations import Observations
from canopywatch.detectors.base import Method, State, masked_layers

_BLOCK_DIMS = ("time", "y", "x")


def map_method(
    method: Method,
    observe: Callable[..., Observations],
    cover: xr.Variable,
    inputs: Sequence[xr.Variable],
    state: State | None = None,
) -> dict[str, xr.Variable]:
    """Advance `method` through each block, and return its layers as (y, x) or (y, x, signal).

    The blocks are the chunks of Dask arrays, and the result is then lazy. Arrays in memory are one
    block, which is computed at once.

    Args:
        method: The detector.
        observe: Makes a block's observations from its part of `cover` and of each of `inputs`.
        cover: The (y, x) forest mask, as `masked_layers` takes it.
        inputs: The bands and whatever else `observe` needs. The first begins with the dimension
            `time`, which must be one chunk.
        state: The state of a single block, which is updated in place. It is empty at the start.
    """
    # Dask copies a core dimension so that it runs fastest, and the kernels would copy the bands
    # back. So time is broadcast instead, and the layers are views that repeat along it.
    arguments = (*inputs, cover)
    layers = xr.apply_ufunc(
        _advance_block,
        *arguments,
        kwargs={"method": method, "observe": observe, "state": state},
        input_core_dims=[[dim for dim in a.dims if dim not in _BLOCK_DIMS] for a in arguments],
        output_core_dims=[["signal"] if layer.bands else [] for layer in method.layers],
        dask="parallelized",
        dask_gufunc_kwargs={
            "meta": tuple(np.empty((0, 0, 0), layer.dtype) for layer in method.layers),
            "output_sizes": {"signal": len(method.signals)},
        },
    )
    return {layer.name: values[0] for layer, values in zip(method.layers, layers, strict=True)}


def _advance_block(
    *arrays: np.ndarray, method: Method, observe: Callable[..., Observations], state: State | None
) -> tuple[np.ndarray, ...]:
    *inputs, cover = arrays
    observations = observe(cover, *inputs)
    advanced = dict(method.advance(observations, state or None))
    if state is not None:
        state.clear()
        state.update(advanced)
    found = masked_layers(method, advanced, cover)
    layers = (np.moveaxis(found[layer.name], (-2, -1), (0, 1)) for layer in method.layers)
    return tuple(np.broadcast_to(a, (len(observations.times), *a.shape)) for a in layers)
