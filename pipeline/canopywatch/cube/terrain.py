"""Topographic correction: how much brighter or darker a slope looks under a given sun."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
from pyproj import CRS, Proj
from rasterio.io import DatasetReader

from canopywatch.core.grid import Grid, Window
from canopywatch.core.observations import ALL, Series
from canopywatch.cube.ancillary import survey
from canopywatch.cube.region import Region
from canopywatch.errors import InputError
from canopywatch.io.rasters import Raster
from canopywatch.io.resampling import exact_centres, sample_bilinear

MAX_INCIDENCE_DEGREES = 85

# Anything else is a void that the file does not tag, such as -9999 or -32768.
_LAND_M = (-500, 9000)
_NORTH_CELL_M = 1000
_PIECE = 512


@dataclass(frozen=True, eq=False)
class Slopes:
    """The ground's unit normals along true east, true north and up, as float32 (y, x)."""

    east: np.ndarray
    north: np.ndarray
    up: np.ndarray

    def select(self, index: slice | tuple[np.ndarray, np.ndarray]) -> Self:
        """Return the slopes of some rows, or of scattered pixels."""
        return type(self)(self.east[index], self.north[index], self.up[index])

    def minnaert(self, sun_azimuth: float, sun_elevation: float, k: float) -> np.ndarray:
        """Return the factor (cos z / cos i)^k that brings reflectance to that of flat ground.

        z is the sun's zenith angle and i its angle to the normal. Angles are in degrees, the
        azimuth clockwise from true north. NaN in self-shadow and grazing light. Minnaert's term
        for the view angle is left out: it hardly changes with time, so the model absorbs it.
        """
        azimuth, elevation = math.radians(sun_azimuth), math.radians(sun_elevation)
        cos_z, sin_z = math.sin(elevation), math.cos(elevation)
        cos_i = self.up * cos_z
        cos_i += self.east * (sin_z * math.sin(azimuth))
        cos_i += self.north * (sin_z * math.cos(azimuth))
        unlit = cos_i < math.cos(math.radians(MAX_INCIDENCE_DEGREES))
        with np.errstate(divide="ignore", invalid="ignore"):
            factor = (cos_z / cos_i) ** float(k)
        factor[unlit] = np.nan
        return factor


@dataclass(frozen=True)
class Terrain:
    """A checked DEM. It holds no pixels, so it travels to workers."""

    dem: Raster
    fingerprint: str
    """Follows the heights around the area, but not where the file is kept."""
    local_paths: tuple[str, ...]
    """The files that workers must see."""

    def slopes(self, grid: Grid) -> Slopes:
        """Slopes at the pixel centres of `grid`; flat in and beside the DEM's voids."""
        return _slopes(self, grid)


def open_terrain(dem: str, region: Region) -> Terrain:
    """Check the file or URL `dem`, which holds heights in metres."""
    raster = Raster(dem, "DEM")
    found = survey([raster], region, beyond="flat")
    heights = (value * found.scale + found.offset for value in found.values)
    if found.is_whole and not any(_LAND_M[0] <= height <= _LAND_M[1] for height in heights):
        raise InputError(
            f"The {raster} holds no heights from {_LAND_M[0]} to {_LAND_M[1]} in the area. Give "
            "one in metres that covers it, or remove dem."
        )
    return Terrain(raster, found.digest, found.files)


# Every band and batch of a block asks for the same two: at 10 m and at 20 m.
@lru_cache(maxsize=4)
def _slopes(terrain: Terrain, grid: Grid) -> Slopes:
    heights = terrain.dem.read(lambda dataset: _read_heights(dataset, grid))
    along_x, along_y = _gradient(heights, grid.resolution)
    sin, cos = _grid_north(grid)
    east, north = along_x * cos + along_y * sin, along_y * cos - along_x * sin
    up = 1 / np.sqrt(1 + east * east + north * north)
    return Slopes(*(part.astype(np.float32) for part in (-east * up, -north * up, up)))


def _read_heights(dataset: DatasetReader, grid: Grid) -> np.ndarray:
    """Heights on `grid` and one pixel around it, in pieces that keep the scratch arrays small."""
    padded = Window(0, 0, *grid.shape).pad(1)
    heights = np.empty(padded.shape)
    for piece in padded.split(_PIECE):
        heights[piece.within(padded)] = sample_bilinear(dataset, grid.crop(piece), valid=_LAND_M)
    return heights


def _gradient(heights: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Horn's rise per metre along the grid's x and y, for all but the outermost pixels."""
    across, upwards = heights[:, 2:] - heights[:, :-2], heights[:-2] - heights[2:]
    along_x = (across[:-2] + 2 * across[1:-1] + across[2:]) / (8 * step)
    along_y = (upwards[:, :-2] + 2 * upwards[:, 1:-1] + upwards[:, 2:]) / (8 * step)
    void = np.isnan(along_x + along_y)
    along_x[void] = along_y[void] = 0
    return along_x, along_y


def _grid_north(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Sine and cosine of the bearing of the grid's north: up to 3° in UTM, more in wider CRSs.

    It is taken once for each square kilometre of the CRS, not of the block, to leave no seams.
    """
    (x, cols), (y, rows) = (
        np.unique((centres // _NORTH_CELL_M + 0.5) * _NORTH_CELL_M, return_inverse=True)
        for centres in exact_centres(grid)
    )
    projection = Proj(CRS.from_epsg(grid.epsg))
    eastings, northings = np.meshgrid(x, y)
    lon, lat = projection(eastings, northings, inverse=True)
    bearing = np.radians(projection.get_factors(lon, lat).meridian_convergence)
    return np.sin(bearing)[np.ix_(rows, cols)], np.cos(bearing)[np.ix_(rows, cols)]


@dataclass(frozen=True)
class TopographicCorrection:
    series: Series
    slopes: Slopes
    suns: Sequence[Any]
    """Each date's azimuth and elevation, or None to leave it as it is."""
    minnaert_k: float

    @property
    def factor(self) -> int:
        return self.series.factor

    def read(self, rows: slice = ALL, dates: slice = ALL) -> np.ndarray:
        return self._corrected(self.series.read(rows, dates), self.slopes.select(rows), dates)

    def read_at(self, rows: np.ndarray, cols: np.ndarray, dates: slice = ALL) -> np.ndarray:
        slopes = self.slopes.select((rows // self.factor, cols // self.factor))
        return self._corrected(self.series.read_at(rows, cols, dates), slopes, dates)

    def _corrected(self, values: np.ndarray, slopes: Slopes, dates: slice) -> np.ndarray:
        values = values.copy("K")
        for image, sun in zip(values, self.suns[dates], strict=True):
            if sun:
                image *= slopes.minnaert(sun[0], sun[1], self.minnaert_k)
        return values
