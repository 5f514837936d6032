"""Ground as sets of pixels, each pixel given by its position in the flattened grid.

Comparing such sets takes time in proportion to their area. An overlay of speckled polygons takes
far longer.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely

from canopywatch.core.grid import Grid, Window
from canopywatch.products.grouping import connected
from canopywatch.products.news import on_grid
from canopywatch.products.spans import Spans, WindowSpans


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
        return cls.of(on_grid(shapes, grid), grid)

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
    return connected(*touching(pixels, pixels, grid), len(pixels))
