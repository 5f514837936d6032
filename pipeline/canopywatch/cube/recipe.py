"""All that a worker needs to read any block of a job's cube."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import shapely
from rasterio.warp import transform_bounds

from canopywatch.cube.forest import Forest
from canopywatch.cube.placement import Placement
from canopywatch.cube.terrain import Terrain
from canopywatch.grid import Bounds, Grid, Window
from canopywatch.job import Source
from canopywatch.layers import Status
from canopywatch.scenes import Pass, Scene, group_passes
from canopywatch.signals import QUALITY

_MOST_SAMPLES = 4096
"""Of a file's pixels across a block, which are in memory together while they are averaged."""
# A prepared geometry builds its index on first use, which two threads must not do at once.
_outline_lock = threading.Lock()


@dataclass(frozen=True)
class Recipe:
    placement: Placement
    outline: shapely.Geometry
    """In the grid's CRS."""
    forest: Forest
    sources: tuple[Source, ...]
    terrains: tuple[Terrain | None, ...]
    bands: tuple[str, ...]
    scenes: tuple[Scene, ...]
    preview: bool = False
    """Whether to read the files' overviews instead of averaging their pixels."""

    @property
    def grid(self) -> Grid:
        return self.placement.grid

    @property
    def speckle_window(self) -> int:
        radar = (scene.source for scene in self.scenes if scene.sensor == "radar")
        return self.sources[min(radar, default=0)].speckle_window

    @property
    def largest_block(self) -> int:
        """Pixels a side, a power of two: a coarse grid holds many of the files' pixels in each."""
        sizes = (asset.resolution for scene in self.scenes for asset in scene.assets.values())
        finest = min((size for size in sizes if size > 0.1), default=self.grid.resolution)
        samples = 1 if self.preview else self.grid.resolution / finest
        return max(2 ** math.floor(math.log2(_MOST_SAMPLES / samples)), 16)

    def touches(self, block: Window) -> bool:
        with _outline_lock:
            shapely.prepare(self.outline)
            return bool(self.outline.intersects(shapely.box(*self.grid.crop(block).bounds)))

    def passes(self, window: Window | None = None) -> list[Pass]:
        """The passes over `window`, or over the grid, each with the scenes that matter there."""
        grid = self.grid.crop(window) if window else self.grid
        # A cloud in the next tile may be buffered into this window.
        reach = max(2 * source.mask_closing_m + source.mask_buffer_m for source in self.sources)
        west, south, east, north = np.add(grid.bounds, np.multiply([-1, -1, 1, 1], 2 * reach))
        boxes = self._footprints.T
        near = (boxes[0] < east) & (boxes[2] > west) & (boxes[1] < north) & (boxes[3] > south)
        ids = {id(self.scenes[number]) for number in np.flatnonzero(near)}
        parts = ((one, [s for s in one.scenes if id(s) in ids]) for one in self._all_passes)
        return [replace(one, scenes=tuple(scenes)) for one, scenes in parts if scenes]

    def cover(self, frame: Window) -> np.ndarray:
        """uint8 (y, x): STABLE in the forest, NOT_FOREST beside it, NO_DATA outside the area."""
        cover = np.full(frame.shape, Status.NO_DATA, np.uint8)
        inner = frame.overlap(Window(0, 0, *self.grid.shape))
        if inner and self.touches(inner):
            grid = self.grid.crop(inner)
            part = np.where(self.forest.read(grid), Status.STABLE, Status.NOT_FOREST)
            x, y = grid.x.round(6), grid.y.round(6)
            with _outline_lock:
                if not self.outline.covers(shapely.box(x[0], y[-1], x[-1], y[0])):
                    part[~shapely.intersects_xy(self.outline, x, y[:, np.newaxis])] = Status.NO_DATA
            cover[inner.within(frame)] = part
        return cover

    @cached_property
    def _all_passes(self) -> list[Pass]:
        return group_passes(self.scenes)

    @cached_property
    def _footprints(self) -> np.ndarray:
        """Each scene's bounds in the grid's CRS."""
        first_assets = (next(iter(scene.assets.values())) for scene in self.scenes)
        boxes = [bounds_in(self.grid.epsg, asset.epsg, asset.bounds) for asset in first_assets]
        return np.reshape(boxes, (-1, 4))


@lru_cache(maxsize=4096)
def bounds_in(epsg: int, own_epsg: int, bounds: Bounds) -> Bounds:
    """A box in `epsg` that holds all of `bounds`."""
    if own_epsg == epsg:
        return bounds
    west, south, east, north = transform_bounds(own_epsg, epsg, *bounds)
    return west - 100, south - 100, east + 100, north + 100


def slimmed(scenes: Sequence[Scene], bands: Sequence[str]) -> tuple[Scene, ...]:
    """The scenes that have any of `bands`, without their other assets."""
    kept = (*bands, QUALITY)
    return tuple(
        replace(scene, assets={band: scene.assets[band] for band in kept if band in scene.assets})
        for scene in scenes
        if any(band in scene.assets for band in bands)
    )
