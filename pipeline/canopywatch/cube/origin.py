"""What a lazy cube, or a result of `detect`, was made from.

The record travels in the Dataset's `encoding`, which xarray keeps through slices and copies and
writes to no file. It may also outlast a change of the data, so `origin_of` compares the arrays.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from canopywatch.core.grid import Window
from canopywatch.cube.specification import CubeSpec
from canopywatch.job import Detector, Job

_KEY = "canopywatch_origin"


@dataclass(frozen=True, eq=False)
class Origin:
    """Where a cube or a result came from. A field is None where it does not apply."""

    spec: CubeSpec | None = None
    """The specification of the whole cube, if `open_cube` made it."""
    job: Job | None = None
    """The job that `open_cube` was given. Its detector need not be the one that made a result."""
    window: Window | None = None
    """The part of the grid of `spec` that the data cover."""
    is_slice: bool = False
    """Whether the data cover only a part of the grid of `spec`, or of `cube`."""
    cube: xr.Dataset | xr.DataArray | None = None
    """The cube that `detect` was given. It stays whole when the result is sliced."""
    detector: Detector | None = None
    """The settings that `detect` was given."""
    own_detector: Any = None
    """The user's `PixelDetector`, if `detect` was given one as an object."""
    monitor_start: date | None = None

    @property
    def detector_argument(self) -> Any:
        """The argument `detector` with which `detect` makes the same result again."""
        if self.own_detector is None or self.detector is None:
            return self.detector
        given = {key: getattr(self.detector, key) for key in self.detector.model_fields_set}
        return given | {"method": self.own_detector}


@dataclass(frozen=True, eq=False, repr=False)
class _Record:
    origin: Origin
    data: xr.Dataset
    """The data as they were made, which no change in place reaches."""
    cube_token: str
    """A digest of the origin's cube, whose NumPy arrays their owner can change in place."""

    def __deepcopy__(self, memo: dict) -> Self:
        return self

    def __reduce__(self) -> tuple[type, tuple]:
        # A pickled Dataset leaves its origin behind, which may hold a whole cube in memory.
        return type(None), ()


def with_origin(data: xr.Dataset, origin: Origin) -> xr.Dataset:
    """Record in a lazy Dataset where it came from, and return it."""
    if origin.cube is not None:
        origin = replace(origin, cube=_snapshot(origin.cube))
    data.encoding.pop(_KEY, None)
    data.encoding[_KEY] = _Record(origin, data.copy(deep=True), tokenize(origin.cube))
    return data


def origin_of(data: object) -> Origin | None:
    """Return what a cube of `open_cube`, or a result of `detect`, was made from.

    The data may have been copied, persisted, or cut once to a range of rows and columns. After any
    other change, after `compute`, and for every other object, the answer is None.
    """
    if not isinstance(data, xr.Dataset) or not isinstance(
        record := data.encoding.get(_KEY), _Record
    ):
        return None
    ranges = _ranges_within(data, record.data)
    if ranges is None or not _is_same(data, record.data.isel(ranges)):
        return None
    origin = record.origin
    if tokenize(origin.cube) != record.cube_token:
        return None
    if origin.cube is not None:
        origin = replace(origin, cube=_snapshot(origin.cube))
    if not ranges:
        return origin
    if window := origin.window:
        top, left = (ranges[dim].start if dim in ranges else 0 for dim in ("y", "x"))
        window = Window(window.row + top, window.col + left, data.sizes["y"], data.sizes["x"])
    return replace(origin, window=window, is_slice=True)


def recorded_origin(data: xr.Dataset) -> Origin:
    """Return what the data were made from, even if they have since been computed or changed.

    It serves for defaults, such as the job's mapping unit. It is empty if nothing is recorded.
    """
    record = data.encoding.get(_KEY)
    return record.origin if isinstance(record, _Record) else Origin()


def _variables(data: xr.Dataset | xr.DataArray) -> list[xr.Variable]:
    if isinstance(data, xr.Dataset):
        return list(data.variables.values())
    return [data.variable, *data.coords.variables.values()]


def _snapshot(cube: xr.Dataset | xr.DataArray) -> xr.Dataset | xr.DataArray:
    """Return a copy that shares the pixels, but no Dask array, since assignment changes those."""
    copy = cube.copy(deep=False)
    for variable in _variables(copy):
        if variable.chunks is not None:
            variable.data = variable.data.copy()
    return copy


def _ranges_within(part: xr.Dataset, whole: xr.Dataset) -> dict[Hashable, slice] | None:
    """Return where `part` begins and ends along each axis that is shorter than that of `whole`."""
    if set(part.sizes) != set(whole.sizes):
        return None
    ranges = {}
    for dim, size in part.sizes.items():
        if size == whole.sizes[dim]:
            continue
        if (
            dim in ("time", "signal")
            or not size
            or dim not in set(part.indexes) & set(whole.indexes)
        ):
            return None
        starts = np.flatnonzero(whole[dim].values == part[dim].values[0])
        if len(starts) != 1:
            return None
        ranges[dim] = slice(int(starts[0]), int(starts[0]) + size)
    return ranges


def _is_same(data: xr.Dataset, made: xr.Dataset) -> bool:
    """Compare two Datasets without computing. Attributes that were added to `data` do not count."""
    if set(data.variables) != set(made.variables):
        return False
    if any(not np.array_equal(data.attrs.get(key, ()), made.attrs[key]) for key in made.attrs):
        return False
    for name, original in made.variables.items():
        variable = data.variables[name]
        if variable.dims != original.dims or (variable.chunks is None) != (original.chunks is None):
            return False
        if not isinstance(original.data, da.Array):
            if not variable.identical(original):
                return False
        elif variable.data.name != original.data.name or variable.attrs != original.attrs:
            return False
    return True
