"""The last guard for `detect`: it stops at impossible values, and warns of an unlikely map."""

import json
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from threading import Lock

import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.base import tokenize
from distributed import get_worker

from canopywatch.core.layers import CHANGE_DATE, STATUS, Status
from canopywatch.core.observations import Observations
from canopywatch.core.plausibility import check_reflectance, map_warnings
from canopywatch.core.signals import BOUNDED
from canopywatch.display import warn_user
from canopywatch.errors import InputError
from canopywatch.io.remote import sharing

_REMEDY = (
    "Give reflectance from 0 to 1 or backscatter in dB, NaN where masked; or declare the "
    "attributes scale_factor, add_offset and _FillValue; or set min_sigma in the cube's own unit."
)
_LEFT_OUT = "It is left out, so haze is not told from change. Give it as reflectance from 0 to 1."
_LARGEST_OWN_VALUE = 100
"""The noise of larger values would dwarf the default noise floor."""

Tally = tuple[dict[str, int], dict[str, int]]
"""Pixels by status, and confirmed pixels by month."""
_tallies_lock = Lock()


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


def without_implausible(observations: Observations, names: Collection[str]) -> Observations:
    """Leave out, with a warning, those of the auxiliary bands `names` that cannot be reflectance.

    No signal needs them, so their user may have had no reason to scale them.
    """
    variables = dict(observations.variables)
    for name in names:
        try:
            check_reflectance(replace(observations, variables={name: variables[name]}), _LEFT_OUT)
        except InputError as error:
            warn_user(str(error))
            del variables[name]
    return replace(observations, variables=variables)


def with_map_warnings(layers: dict[str, da.Array]) -> dict[str, da.Array]:
    """Return the (..., y, x) `layers`, which now warn if the whole map is computed and unlikely.

    Each chunk hands in its counts, and the one that completes the map judges them. So no chunk
    waits for another, and a part of the map computes no more than it needs.
    """
    status, dates = layers[STATUS.name], layers[CHANGE_DATE.name]
    name = f"map-check-{tokenize(status, dates)}"
    check = _MapCheck(name, status.npartitions)
    checked = da.map_blocks(check.count, status, dates, name=name, meta=meta_from_array(status))
    return {
        key: da.map_blocks(_once_checked, layer, checked, meta=meta_from_array(layer))
        for key, layer in layers.items()
    }


def _once_checked(chunk: np.ndarray, _checked: np.ndarray) -> np.ndarray:
    return chunk


@dataclass(frozen=True)
class _MapCheck:
    """Collects the tallies of a map's chunks: in this process, or on a cluster's scheduler."""

    name: str
    chunks: int
    tallies: dict[str, Tally] = field(default_factory=dict)

    def count(self, status: np.ndarray, dates: np.ndarray, block_id: tuple = ()) -> np.ndarray:
        """Hand in one chunk's tally, warn if it completes an unlikely map, and return `status`."""
        with _tallies_lock:
            tallies = self._hand_in(str(block_id), _tally(status, dates))
        if len(tallies) == self.chunks:
            pixels, by_month = (
                sum(map(Counter, c), Counter[str]()) for c in zip(*tallies, strict=True)
            )
            for warning in map_warnings(pixels, by_month):
                warn_user(warning)
        return status

    def _hand_in(self, chunk: str, tally: Tally) -> list[Tally]:
        """Return all tallies so far. A complete set is forgotten, to be counted anew next time."""
        try:
            get_worker()
        except ValueError:
            self.tallies[chunk] = tally
            if len(tallies := list(self.tallies.values())) == self.chunks:
                self.tallies.clear()
            return tallies
        # A worker's own client would become the default scheduler of a process that it shares.
        sharing.publish(self.name, chunk, json.dumps(tally).encode())
        if len(tallies := list(map(json.loads, sharing.collect(self.name)))) == self.chunks:
            sharing.forget(self.name)
        return tallies


def _tally(status: np.ndarray, change_date: np.ndarray) -> Tally:
    counts = np.bincount(status.ravel(), minlength=256)
    months = change_date[~np.isnat(change_date)].astype("datetime64[M]")
    by_month = {str(month): int(n) for month, n in zip(*np.unique_counts(months), strict=True)}
    return {code.name.lower(): int(counts[code]) for code in Status}, by_month
