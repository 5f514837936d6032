"""One block of a cube in memory, as an xarray Dataset and as detectors read it.

A block's cube keeps each band at its own resolution and, where that is exact, as its stored
integers. `Observations` turns it into floats strip by strip, so that they stay in the processor's
cache.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import xarray as xr

from canopywatch.core.cells import WHOLE_CELL, Cells
from canopywatch.core.signals import INDICES, Signal, normalised_difference
from canopywatch.kernels import pixels
from canopywatch.kernels.pixels import decode, doubled

ALL = slice(None)
_DIMS = {1: ("time", "y", "x"), 2: ("time", "coarse_y", "coarse_x")}


class Series(Protocol):
    """A band or index on every date, kept compactly and turned into floats strip by strip."""

    @property
    def factor(self) -> int:
        """1, or 2 if its pixels are twice as wide as the block's."""
        ...

    def read(self, rows: slice = ALL, dates: slice = ALL) -> np.ndarray:
        """float32 (time, y, x), NaN where not seen. `rows` counts the series' own pixels.

        The result may be a view: do not write to it.
        """
        ...

    def read_at(self, rows: np.ndarray, cols: np.ndarray, dates: slice = ALL) -> np.ndarray:
        """Return float32 (time, pixel) at scattered pixels, which are counted in the block's."""
        ...


@dataclass(frozen=True)
class Floats:
    """A series of float32 (time, y, x), NaN where not seen."""

    values: np.ndarray
    factor: int = 1

    def read(self, rows: slice = ALL, dates: slice = ALL) -> np.ndarray:
        return self.values[dates, rows]

    def read_at(self, rows: np.ndarray, cols: np.ndarray, dates: slice = ALL) -> np.ndarray:
        return _pick(self.values[dates], rows // self.factor, cols // self.factor)


@dataclass(frozen=True)
class Codes:
    """A series of uint16 (time, y, x) that mean (code + offset) × scale, and 0 where not seen."""

    codes: np.ndarray
    offsets: np.ndarray
    """float32 (time,), like `scales`."""
    scales: np.ndarray
    factor: int

    def read(self, rows: slice = ALL, dates: slice = ALL) -> np.ndarray:
        return decode(self.codes[dates, rows], self.offsets[dates], self.scales[dates])

    def read_at(self, rows: np.ndarray, cols: np.ndarray, dates: slice = ALL) -> np.ndarray:
        codes = _pick(self.codes[dates], rows // self.factor, cols // self.factor)
        return decode(codes[:, np.newaxis], self.offsets[dates], self.scales[dates])[:, 0]


@dataclass(frozen=True)
class Index:
    """A formula of some bands, at the finest of their resolutions."""

    formula: Callable[..., np.ndarray]
    bands: tuple[Series, ...]

    @property
    def factor(self) -> int:
        return min(band.factor for band in self.bands)

    def read(self, rows: slice = ALL, dates: slice = ALL) -> np.ndarray:
        if self.factor == 2:
            return self.formula(*(band.read(rows, dates) for band in self.bands))
        return self.formula(*(read_fine(band, rows, dates) for band in self.bands))

    def read_at(self, rows: np.ndarray, cols: np.ndarray, dates: slice = ALL) -> np.ndarray:
        values = (band.read_at(rows, cols, dates)[:, np.newaxis] for band in self.bands)
        return self.formula(*values)[:, 0]


def _pick(images: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Return some pixels of (time, y, x) `images`, as a contiguous (time, pixel) array."""
    dates, height, width = images.shape
    if images.flags.c_contiguous:
        return images.reshape(dates, height * width).take(rows * width + cols, axis=1)
    return np.ascontiguousarray(images[:, rows, cols])


def read_fine(series: Series, rows: slice = ALL, dates: slice = ALL) -> np.ndarray:
    """Read as `Series.read` does, but with `rows` and the result in the block's pixels."""
    if series.factor == 1:
        return series.read(rows, dates)
    start = rows.start or 0
    own_rows = slice(start // 2, None if rows.stop is None else -(-rows.stop // 2))
    stop = None if rows.stop is None else rows.stop - start + start % 2
    return doubled(series.read(own_rows, dates))[:, start % 2 : stop]


def block_cube(
    times: np.ndarray,
    sensors: np.ndarray,
    orbits: np.ndarray,
    forest: np.ndarray,
    bands: Mapping[str, Codes | Floats],
) -> xr.Dataset:
    """Gather a block's arrays in a Dataset, without copying them.

    Each band is a variable over (time, y, x), or over (time, coarse_y, coarse_x) if its pixels are
    twice as wide. A band of integer codes has the coordinates NAME_offset and NAME_scale.
    """
    coords = {
        "time": times,
        "sensor": ("time", sensors),
        "orbit": ("time", orbits),
        "forest": (("y", "x"), forest),
    }
    variables = {}
    for name, band in bands.items():
        variables[name] = _DIMS[band.factor], band.codes if isinstance(band, Codes) else band.values
        if isinstance(band, Codes):
            coords[f"{name}_offset"] = "time", band.offsets
            coords[f"{name}_scale"] = "time", band.scales
    return xr.Dataset(variables, coords)


def bands_in(cube: xr.Dataset) -> dict[str, Codes | Floats]:
    """Return the bands of a `block_cube` as series."""
    bands: dict[str, Codes | Floats] = {}
    for name in map(str, cube.data_vars):
        variable = cube.variables[name]
        factor = 1 if variable.dims == _DIMS[1] else 2
        if variable.dtype == np.uint16:
            offsets, scales = (cube.variables[f"{name}_{key}"].data for key in ("offset", "scale"))
            bands[name] = Codes(variable.data, offsets, scales, factor)
        else:
            bands[name] = Floats(variable.data, factor)
    return bands


@dataclass(frozen=True)
class Observations:
    """A block's acquisitions in time order. A band is NaN on those of a sensor that lacks it."""

    times: np.ndarray
    """datetime64 (time,)."""
    sensors: np.ndarray
    """Each acquisition's `Scene.sensor`, or "" if unknown."""
    orbits: np.ndarray
    """Each acquisition's relative orbit, or 0 if unknown."""
    forest: np.ndarray
    """bool (y, x): inside both the area and the forest mask."""
    variables: Mapping[str, Series]
    """Reflectance, or backscatter in dB. An index that is not here is computed from its bands."""
    area_percentiles: Mapping[str, np.ndarray] = field(default_factory=dict)
    """By signal, each acquisition's `Method.area_percentile` over the whole area's forest."""
    cells: Cells = WHOLE_CELL
    """How the block is divided into the cells within which pixels are each other's control."""
    own_indices: Mapping[str, Signal] = field(default_factory=dict)
    """The indices that the user has defined, by name."""

    @classmethod
    def from_cube(cls, cube: xr.Dataset) -> Observations:
        """View a `block_cube` as observations."""
        names = ("time", "sensor", "orbit", "forest")
        times, sensors, orbits, forest = (cube.variables[name].values for name in names)
        return cls(times, sensors, orbits, forest, bands_in(cube))

    def series(self, signal: str) -> Series:
        """Return a signal at its own resolution. Coarse pixels may reach beyond the forest."""
        if signal in self.variables:
            return self.variables[signal]
        index = self.own_indices.get(signal) or INDICES[signal]
        assert index.formula is not None
        # The most common formula has a kernel, which needs no temporary arrays.
        has_kernel = index.formula is normalised_difference
        formula = pixels.normalised_difference if has_kernel else index.formula
        return Index(formula, tuple(self.variables[band] for band in index.bands))

    def signal(self, signal: str, rows: slice = ALL, dates: slice = ALL) -> np.ndarray:
        """Return a signal as a new float32 (time, y, x) array, NaN outside the forest."""
        values = read_fine(self.series(signal), rows, dates)
        return np.where(self.forest[rows], values, np.float32(np.nan))


@dataclass(frozen=True)
class _SomeDates:
    """A series that shows a range of another's dates."""

    whole: Series
    dates: range

    @property
    def factor(self) -> int:
        return self.whole.factor

    def read(self, rows: slice = ALL, dates: slice = ALL) -> np.ndarray:
        wanted = self.dates[dates]
        return self.whole.read(rows, slice(wanted.start, wanted.stop))

    def read_at(self, rows: np.ndarray, cols: np.ndarray, dates: slice = ALL) -> np.ndarray:
        wanted = self.dates[dates]
        return self.whole.read_at(rows, cols, slice(wanted.start, wanted.stop))


def select_dates(whole: Observations, dates: slice) -> Observations:
    """Return a view of a range of the observations' dates."""
    numbers = range(len(whole.times))[dates]
    return replace(
        whole,
        times=whole.times[dates],
        sensors=whole.sensors[dates],
        orbits=whole.orbits[dates],
        variables={name: _SomeDates(series, numbers) for name, series in whole.variables.items()},
        area_percentiles={name: values[dates] for name, values in whole.area_percentiles.items()},
    )
