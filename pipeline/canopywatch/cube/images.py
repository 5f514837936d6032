"""The bands of an adapted Dataset stacked in one array, on which two dates are compared."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine
from pyproj import CRS
from rioxarray.rioxarray import affine_to_coords

from canopywatch.core.grid import Grid
from canopywatch.cube.adapter.georeferencing import transform_of
from canopywatch.errors import InputError

BLOCK = 1024
"""The side of a chunk in pixels, where the input does not set one."""
FLOATS = np.empty(0, np.float32)
"""Tells Dask, as `meta`, that a function returns float32 arrays."""
RED, GREEN, NEAR_INFRARED = ("B04",), ("B03",), ("B08", "B8A")
BACKSCATTER = ("VH", "HV", "VV", "HH")
"""The radar bands, with the cross-polarised ones first, since those follow biomass best."""


@dataclass(frozen=True)
class Image:
    """A lazy float32 array of (band, y, x) with NaN for missing values. Chunks hold all bands."""

    name: str
    """What error messages call the image."""
    bands: tuple[str, ...]
    data: da.Array
    crs: CRS | None
    transform: Affine

    @classmethod
    def of(cls, bands: xr.Dataset, name: str) -> Image:
        """Stack the (y, x) variables of a Dataset that `adapt` has made."""
        arrays = [part for band in bands.values() for part in (band.data, "yx")]
        data = da.blockwise(_stack, "byx", *arrays, new_axes={"b": len(bands)}, meta=FLOATS)
        crs = CRS(bands.rio.crs) if bands.rio.crs else None
        return cls(name, tuple(map(str, bands)), data, crs, transform_of(bands, name))

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape[1:]

    def grid(self, purpose: str) -> Grid:
        """Return the grid of an aligned image. `purpose` begins the error if there is no CRS."""
        if self.crs is None:
            raise InputError(
                f"{purpose} needs a CRS, and there is none in {self.name}. Save it with its CRS, "
                "or use .rio.write_crs()."
            )
        size, _, west, _, _, north = self.transform[:6]
        return Grid(self.crs.to_epsg() or 0, west, north, size, *self.shape)

    def find(self, choices: Sequence[str]) -> int | None:
        """Return the index of the first of `choices` that the image has, itself or as a median."""
        return find_band(self.bands, choices)

    def red_and_near_infrared(self, purpose: str) -> tuple[int, int]:
        """Return the indexes of the two bands. `purpose` begins the error if one is lacking."""
        red, near_infrared = self.find(RED), self.find(NEAR_INFRARED)
        if red is None or near_infrared is None:
            raise InputError(
                f"{purpose} needs red (B04) and near infrared (B08 or B8A), and {self.name} has "
                f"{', '.join(self.bands)}. Add them, or name a raster's bands with before_bands "
                "and after_bands."
            )
        return red, near_infrared

    def select(self, bands: Sequence[str]) -> Image:
        """Return an image of the named bands, in that order."""
        if tuple(bands) == self.bands:
            return self
        data = self.data.map_blocks(
            np.take,
            [self.bands.index(band) for band in bands],
            axis=0,
            chunks=((len(bands),), *self.data.chunks[1:]),
            meta=FLOATS,
        )
        return replace(self, bands=tuple(bands), data=data)

    def with_band(self, name: str, values: da.Array) -> Image:
        """Return an image on the same grid whose only band is the (y, x) `values`."""
        return replace(self, bands=(name,), data=values[None])

    def to_dataset(self, variables: dict) -> xr.Dataset:
        """Make a Dataset of `variables` on the image's grid. A rotated one has no x and y."""
        transform, (height, width) = self.transform, self.shape
        is_upright = transform.b == transform.d == 0
        coords = affine_to_coords(transform, width, height) if is_upright else {}
        dataset = xr.Dataset(variables, coords)
        if self.crs is None:
            return dataset
        return dataset.rio.write_crs(self.crs).rio.write_transform(transform)


def find_band(bands: Sequence[str], choices: Sequence[str]) -> int | None:
    """Return the index in `bands` of the first of `choices` that is there, or of its median."""
    names = (name + suffix for name in choices for suffix in ("", "_p50"))
    return next((bands.index(name) for name in names if name in bands), None)


def _stack(*bands: np.ndarray) -> np.ndarray:
    return np.stack(bands)
