"""A view of a web map: which pixels of a grid it needs, and how the screen shows them.

A view is read with about as many pixels as the screen has, so its cost does not grow with the area.
"""

import math
from dataclasses import dataclass, replace
from threading import Lock

import numpy as np
from affine import Affine
from pyproj import Transformer
from rasterio.warp import reproject

from canopywatch.core.grid import Bounds, Grid, Window

MOST_PIXELS = 1400
"""The longest side of what is read or drawn for a view."""
_EARTH_RADIUS, _TILE_PIXELS = 6_378_137, 256
# rasterio hides a warning of its own while it warps, which two threads at once would undo.
_warp_lock = Lock()


@dataclass(frozen=True)
class View:
    """A rectangle of Web Mercator, with longitudes that may run on beyond 180°."""

    bounds: Bounds
    """In degrees."""
    zoom: float

    @classmethod
    def around(cls, grid: Grid, pixels: int) -> "View":
        """Return the view that shows all of `grid` in at most `pixels` a side."""
        project = Transformer.from_crs(grid.crs, "EPSG:4326", always_xy=True)
        west, south, east, north = project.transform_bounds(*grid.bounds)
        return cls._fitted((west, south, east + 360 * (east < west), north), pixels)

    @classmethod
    def at(cls, lon: float, lat: float, km: float, pixels: int) -> "View":
        """Return the view of a square of `km` a side around a place, in at most `pixels` a side."""
        down = math.degrees(500 * km / _EARTH_RADIUS)
        across = down / math.cos(math.radians(lat))
        return cls._fitted((lon - across, lat - down, lon + across, lat + down), pixels)

    @classmethod
    def _fitted(cls, bounds: Bounds, pixels: int) -> "View":
        view = cls(bounds, 0)
        left, bottom, right, top = view._metres
        zoom = math.log2(pixels * view._pixel_m / max(right - left, top - bottom))
        return replace(view, zoom=math.floor(4 * zoom) / 4)

    @property
    def centre(self) -> tuple[float, float]:
        """The latitude and the longitude of the middle, in Leaflet's order."""
        west, south, east, north = self.bounds
        return (south + north) / 2, (west + east) / 2

    def within(self, other: "View") -> "View | None":
        """Return the part of this view that `other` covers, or None if there is none."""
        west, south = np.maximum(self.bounds[:2], other.bounds[:2]).tolist()
        east, north = np.minimum(self.bounds[2:], other.bounds[2:]).tolist()
        return (
            View((west, south, east, north), self.zoom) if west < east and south < north else None
        )

    @property
    def shape(self) -> tuple[int, int]:
        left, bottom, right, top = self._metres
        size = max(self._pixel_m, (right - left) / MOST_PIXELS, (top - bottom) / MOST_PIXELS)
        return math.ceil((top - bottom) / size), math.ceil((right - left) / size)

    def window(self, grid: Grid) -> tuple[int, Window | None]:
        """Return how often `grid` can be halved for this view, and its window in that grid."""
        west, south, east, north = self._bounds_in(grid)
        pixels = max(east - west, north - south) / grid.resolution
        halvings = max(round(math.log2(pixels / max(self.shape))), 0)
        return halvings, self.pixels(grid.coarsen(2**halvings), margin=1)

    def pixels(self, grid: Grid, margin: int = 0) -> Window | None:
        """Return the pixels of `grid` under this view, with `margin` more on each side."""
        west, south, east, north = self._bounds_in(grid)
        left, top = map(math.floor, ~grid.transform * (west, north))
        right, bottom = map(math.ceil, ~grid.transform * (east, south))
        window = Window(top, left, bottom - top, right - left).pad(margin)
        return window.overlap(Window(0, 0, *grid.shape))

    def _bounds_in(self, grid: Grid) -> Bounds:
        project = Transformer.from_crs("EPSG:4326", grid.crs, always_xy=True)
        return project.transform_bounds(*self.bounds)

    def draw(self, colours: np.ndarray, grid: Grid) -> np.ndarray:
        """Project the (y, x, RGBA) `colours` of `grid` onto the screen."""
        (left, bottom, right, top), (height, width) = self._metres, self.shape
        screen = np.zeros((height, width), np.uint32)
        with _warp_lock:
            reproject(
                np.ascontiguousarray(colours).view(np.uint32)[..., 0],
                screen,
                src_crs=grid.crs,
                src_transform=grid.transform,
                # Centred on the view, the projection has no seam in it.
                dst_crs=f"+proj=merc +R={_EARTH_RADIUS} +nadgrids=@null +lon_0={self.bounds[0]}",
                dst_transform=Affine((right - left) / width, 0, 0, 0, (bottom - top) / height, top),
            )
        return screen[..., np.newaxis].view(np.uint8)

    def draw_mask(self, mask: np.ndarray, grid: Grid) -> np.ndarray:
        """Project a bool (y, x) `mask` of `grid` onto the screen."""
        if not mask.any():
            return np.zeros(self.shape, bool)
        drawn = self.draw(mask.astype(np.uint32)[..., np.newaxis].view(np.uint8), grid)
        return np.asarray(drawn.any(axis=-1))

    @property
    def _pixel_m(self) -> float:
        return float(2 * math.pi * _EARTH_RADIUS / _TILE_PIXELS / 2**self.zoom)

    @property
    def _metres(self) -> Bounds:
        west, south, east, north = map(math.radians, self.bounds)
        bottom, top = (_EARTH_RADIUS * math.asinh(math.tan(lat)) for lat in (south, north))
        return _EARTH_RADIUS * west, bottom, _EARTH_RADIUS * east, top
