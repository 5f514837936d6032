"""Ground as sets of pixels, each pixel given by its position in the flattened grid.

Comparing such sets takes time in proportion to their area. An overlay of speckled polygons takes
far longer.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely
from pyproj import CRS
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from canopywatch.core.geometry import LONLAT, transformer
from canopywatch.core.grid import Grid, Window
from canopywatch.products.spans import Spans, WindowSpans


def onto_map(shapes: np.ndarray, crs: CRS, epsg: int) -> np.ndarray:
    """Transform outlines of pixels back to the map's CRS, vertex by vertex as they left it.

    `reproject` would add vertices, which takes long for speckled polygons.
    """
    project = transformer(crs, CRS.from_epsg(epsg)).transform
    return shapely.transform(shapes, project, interleaved=False)


def spans_of(shapes: Sequence[shapely.Geometry] | np.ndarray, grid: Grid) -> WindowSpans:
    """Return the runs of pixels of polygons in the grid's CRS."""
    parts, owners = shapely.get_parts(np.array(shapes, object), return_index=True)
    is_placed = np.isfinite(shapely.bounds(parts)).all(axis=1)
    runs = Spans.of(parts[is_placed], grid).merged(owners[is_placed])
    return runs.within(Window(0, 0, *grid.shape))


@dataclass(frozen=True)
class Grounds:
    """The pixels of several polygons, which may overlap."""

    owner: np.ndarray
    """For each entry of `pixels`, the position of its polygon among those that were given."""
    pixels: np.ndarray
    """The pixels of all polygons, ascending."""
    each: list[np.ndarray]
    """The ascending pixels of each polygon."""

    @classmethod
    def of(cls, shapes: Sequence[shapely.Geometry] | np.ndarray, grid: Grid) -> Self:
        """Find the pixels of polygons in the grid's CRS."""
        owner, pixels = spans_of(shapes, grid).pixels()
        order = np.argsort(pixels, kind="stable")
        owner, pixels = owner[order], pixels[order]
        ends = np.bincount(owner, minlength=len(shapes)).cumsum()
        return cls(owner, pixels, np.split(pixels[np.argsort(owner, kind="stable")], ends)[:-1])

    @classmethod
    def of_lonlat(cls, shapes: Sequence[shapely.Geometry], grid: Grid) -> Self:
        """Find the pixels of polygons in longitude and latitude."""
        return cls.of(onto_map(np.array(shapes, object), LONLAT, grid.epsg), grid)

    def on(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of an index into `pixels` and a polygon that covers that pixel."""
        runs = WindowSpans(np.arange(len(pixels)), pixels, pixels + 1)
        index, found = runs.members(self.pixels)
        return index, self.owner[found]

    def owners(self, pixels: np.ndarray) -> list[int]:
        """Return the polygons that cover any of `pixels`, in the order in which they were given."""
        return np.unique(self.on(pixels)[1]).tolist()


def touching(pixels: np.ndarray, others: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of indexes into `pixels` and the ascending `others` that touch."""
    cols = pixels % grid.width
    rows = (pixels - cols + grid.width * np.array([[-1], [0], [1]])).ravel()
    start, stop = (np.tile((cols + step).clip(0, grid.width), 3) + rows for step in (-1, 2))
    return WindowSpans(np.tile(np.arange(len(pixels)), 3), start, stop).members(others)


def label_connected(pixels: np.ndarray, grid: Grid) -> np.ndarray:
    """Give the ascending `pixels` numbers that are equal where the ground is connected."""
    pairs = touching(pixels, pixels, grid)
    links = coo_array((np.ones(len(pairs[0]), bool), pairs), (len(pixels),) * 2)
    return connected_components(links, directed=False)[1]
