"""Adds indices to a lazy cube. Their formulas are in `core.signals`."""

from collections.abc import Callable, Container, Sequence
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from canopywatch.core.offset import SCALE
from canopywatch.core.signals import INDICES, known_name
from canopywatch.errors import InputError

_LARGEST_REFLECTANCE = 2**16 * SCALE
"""Not even a saturated pixel is brighter, so a larger value is reflectance × 10,000."""


def signal_name(spelling: str) -> str:
    """Return the usual name of a known band or index, and any other name as it is."""
    return known_name(spelling) or spelling.strip()


def bands_for(name: str, available: Container) -> tuple[str, ...]:
    """Return the available bands from which the index `name` is computed, or none."""
    choices = INDICES[name].choices if name in INDICES else ()
    return next((bands for bands in choices if all(band in available for band in bands)), ())


def with_indices(cube: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """Add to `cube` those indices among `names` that its bands allow."""
    dims = {name: cube[needed[0]].dims for name in names if (needed := bands_for(name, cube))}
    return cube.assign({name: (dims[name], signal_series(cube, name)) for name in dims})


def signal_series(cube: xr.Dataset, name: str) -> da.Array:
    """Return a variable of a lazy float32 cube, or an index that is computed from its bands."""
    if name in cube:
        return cube[name].data
    if (needed := bands_for(name, cube)) and (formula := INDICES[name].formula):
        arrays = [cube[band].data for band in needed]
        if name == "MSAVI":
            formula = partial(_of_reflectance, formula)
        return da.map_blocks(formula, *arrays, meta=np.empty(0, np.float32))
    if name in INDICES:
        fault = f"{name} needs the bands {' and '.join(INDICES[name].choices[0])}"
    else:
        fault = f"{name!r} is neither a band nor one of {', '.join(INDICES)}"
    raise InputError(f"{fault}. The cube has {', '.join(map(str, cube))}.")


def _of_reflectance(formula: Callable[..., np.ndarray], *bands: np.ndarray) -> np.ndarray:
    """Apply a formula whose constants need reflectance to bands that may be stored × 10,000."""
    is_stored = np.maximum.reduce(bands) > _LARGEST_REFLECTANCE
    scale = np.where(is_stored, np.float32(SCALE), np.float32(1))
    return formula(*(band * scale for band in bands))
