"""The last guard for `detect`: it stops at impossible values, and warns of an unlikely map."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from functools import reduce
from operator import add

import dask
import dask.array as da
import numpy as np

from canopywatch.core.graphs import with_last_chunk_after
from canopywatch.core.layers import CHANGE_DATE, STATUS, Status
from canopywatch.core.observations import Observations
from canopywatch.core.plausibility import check_reflectance, map_warnings
from canopywatch.core.signals import BOUNDED
from canopywatch.display import warn_user
from canopywatch.errors import InputError

_REMEDY = (
    "Give reflectance from 0 to 1 or backscatter in dB, NaN where masked; or declare the "
    "attributes scale_factor, add_offset and _FillValue; or set min_sigma in the cube's own unit."
)
_LARGEST_OWN_VALUE = 100
"""The noise of larger values would dwarf the default noise floor."""

Tally = tuple[Counter[str], Counter[str]]
"""Pixels by status, and confirmed pixels by month."""


def check_values(observations: Observations, names: Collection[str]) -> None:
    """Raise `InputError` if one of the variables `names` is in a unit that detectors misread."""
    variables = {name: observations.variables[name] for name in names}
    check_reflectance(replace(observations, variables=variables), _REMEDY)
    for name in names:
        if name not in BOUNDED:
            values = variables[name].read().ravel("K")
            sample = values[:: max(1, values.size // 1009)]
            if (sample > _LARGEST_OWN_VALUE).sum() > np.isfinite(sample).sum() / 2:
                raise InputError(f"{name} holds values such as {np.nanmax(sample):g}. {_REMEDY}")


def with_map_warnings(layers: dict[str, da.Array]) -> dict[str, da.Array]:
    """Return the (..., y, x) `layers`, which now warn once if the computed map is unlikely.

    Only the last chunk of each layer waits for the counts of all others. So no chunk is held in
    memory for the check, and a selection elsewhere computes no more than it needs.
    """
    status, dates = (
        layers[layer.name].to_delayed(False).ravel() for layer in (STATUS, CHANGE_DATE)
    )
    warned = dask.delayed(_warn)([*map(dask.delayed(_tally), status, dates)])
    return {name: with_last_chunk_after(layer, warned) for name, layer in layers.items()}


def _tally(status: np.ndarray, change_date: np.ndarray) -> Tally:
    counts = np.bincount(status.ravel(), minlength=256)
    months = change_date[~np.isnat(change_date)].astype("datetime64[M]")
    by_month = {str(month): n for month, n in zip(*np.unique_counts(months), strict=True)}
    return Counter({code.name.lower(): counts[code] for code in Status}), Counter(by_month)


def _warn(tallies: list[Tally]) -> None:
    pixels, by_month = (reduce(add, counts) for counts in zip(*tallies, strict=True))
    for warning in map_warnings(pixels, by_month):
        warn_user(warning)
