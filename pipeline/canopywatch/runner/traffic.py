"""Estimate the bytes and requests that a first run will fetch, from a sample of its scenes.

A sampled scene's headers give the size of each tile, and an overview of its cloud mask tells
which tiles a run would pass over. A tile counts once for each group of blocks that reads it.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import shapely
from pyproj import CRS
from rasterio.io import DatasetReader

from canopywatch.core.geometry import reproject
from canopywatch.core.grid import Window
from canopywatch.core.quality import MASK_BANDS
from canopywatch.core.scenes import Asset, Scene
from canopywatch.core.signals import QUALITY
from canopywatch.cube import masks
from canopywatch.cube.specification import CubeSpec, bounds_in
from canopywatch.display import get_logger
from canopywatch.io.rasters import read_raster
from canopywatch.io.remote import ACCESS, RetryPolicy, UnreadableFileError
from canopywatch.io.remote.access import is_remote
from canopywatch.io.remote.ranges import HEADER_BYTES
from canopywatch.io.tiling import Tiling, read_tiling
from canopywatch.runner.groups import group_blocks, mask_margin

logger = get_logger(__name__)

SAMPLED_SCENES = 64
_MASK_SIDE = 512
_TILE_M = 5_000
"""Half the side of a usual tile. So much ground around the area comes along with it."""


@dataclass(frozen=True)
class Traffic:
    """What a first run will fetch of the scenes that lie on servers."""

    bytes: int
    requests: int
    quota_hours: float | None
    """The least time that a provider's quota allows for the requests, if there is one."""


def estimate_traffic(
    spec: CubeSpec, blocks: Sequence[Window], workers: int, halo: int
) -> Traffic | None:
    """Return the estimate for reading `blocks` with their `halo`, or None if all scenes are local.

    Raises `UnreadableFileError` if no sampled scene can be read, and `InputError` without keys.
    """
    needed = sorted(_needed_ground(spec), key=lambda pair: (pair[0].cloud_percent or 0, pair[0].id))
    if not needed:
        return None
    area_of = cache(lambda ground: ground.buffer(_TILE_M).area)
    weights = np.array([area_of(ground) for _, ground in needed])
    # Even steps through the scenes by cloud cover, in which a scene is as long as its weight.
    steps = (np.arange(SAMPLED_SCENES) + 0.5) / SAMPLED_SCENES * weights.sum()
    chosen, repeats = np.unique(np.searchsorted(weights.cumsum(), steps), return_counts=True)
    logger.info("Measuring the files of %d scenes.", len(chosen))
    groups = group_blocks(spec, blocks, workers, halo)
    meter = _Meter(spec, groups, workers, halo)
    access = ACCESS[needed[-1][0].access]
    with ThreadPoolExecutor(access.connections) as pool:
        costs = np.array([*pool.map(lambda number: meter.cost(*needed[number]), chosen)])
    if not (is_read := np.isfinite(costs[:, 0])).any():
        raise meter.faults[0]
    rates = (costs / weights[chosen, np.newaxis])[is_read]
    size, requests = np.average(rates, 0, repeats[is_read]) * weights.sum()
    quota = access.quota() if access.quota else None
    hours = requests * quota.seconds_per_request / quota.connections / 3600 if quota else None
    return Traffic(round(size), round(requests), hours)


def _needed_ground(spec: CubeSpec) -> Iterator[tuple[Scene, shapely.Geometry]]:
    """Yield each remote scene with the part of the area that no scene above it covers."""

    @cache
    def share_out(boxes: tuple) -> list[shapely.Geometry]:
        left, parts = spec.outline, []
        for box in shapely.box(*np.transpose(boxes)):
            parts.append(left & box)
            left = left - box
        return parts

    for acquisition in spec.acquisitions():
        assets = (next(iter(scene.assets.values())) for scene in acquisition.scenes)
        boxes = tuple(bounds_in(spec.grid.epsg, asset.crs, asset.bounds) for asset in assets)
        for scene, ground in zip(acquisition.scenes, share_out(boxes), strict=True):
            if ground.area and any(is_remote(asset.href) for asset in scene.assets.values()):
                yield scene, ground


class _Meter:
    """Measures what the tasks of a run, one for each of the `groups`, will fetch of a scene."""

    def __init__(self, spec: CubeSpec, groups: list[list[Window]], workers: int, halo: int) -> None:
        self._spec, self._workers, self._halo = spec, workers, halo
        self._block_size = max(block.width for group in groups for block in group)
        boxes = ([shapely.box(*spec.grid.crop(block).bounds) for block in g] for g in groups)
        self._groups = np.array([*map(shapely.union_all, boxes)])
        self.faults: list[UnreadableFileError] = []

    def cost(self, scene: Scene, ground: shapely.Geometry) -> tuple[float, float]:
        """Return the bytes and requests for a scene's part of the area, or NaN if it fails."""
        try:
            clear = self._clear(scene)
            costs = [self._file_cost(scene, band, ground, clear) for band in scene.assets]
        except UnreadableFileError as error:
            self.faults.append(error)
            return np.nan, np.nan
        return sum(size for size, _ in costs), sum(requests for _, requests in costs)

    def _clear(self, scene: Scene) -> np.ndarray:
        """Return a coarse image of where the whole scene is clear."""
        if not (mask := scene.assets.get(QUALITY)):
            return np.ones((1, 1), bool)
        source = self._spec.sources[scene.source]
        read, policy = partial(_overview, mask), RetryPolicy.of(source)
        codes = read_raster(
            mask.href,
            read,
            access=scene.access,
            policy=policy,
            cache=self._spec.cache,
            version=mask.version,
        )
        classes = masks.rule_for(scene, QUALITY, source).classify(codes)
        return masks.find_clear(classes, source, mask.resolution * mask.shape[0] / len(codes))

    def _file_cost(
        self, scene: Scene, band: str, ground: shapely.Geometry, clear: np.ndarray
    ) -> tuple[float, float]:
        spec, asset, grid = self._spec, scene.assets[band], self._spec.grid
        policy = RetryPolicy.of(spec.sources[scene.source])
        tiling = read_tiling(asset.href, scene.access, policy, spec.cache, asset.version)
        margin = self._halo + (mask_margin(spec) if band in MASK_BANDS else 0)
        # A metre less keeps a group off the tiles that only touch its edge.
        parts = shapely.buffer(
            shapely.intersection(self._groups, ground), margin * grid.resolution - 1, quad_segs=1
        )
        fetches = _count_by_tile(reproject(parts, CRS(grid.epsg), CRS(asset.crs)), asset, tiling)
        if band not in MASK_BANDS:
            fetches *= _tiles_with(clear, asset, tiling)
        if fetches.any() and tiling.tile_bytes.sum() < HEADER_BYTES:
            return tiling.tile_bytes.sum(), 1
        # Tiles that lie side by side in one block come in one request.
        per_block = self._block_size * grid.resolution / asset.resolution / tiling.tile_shape[1]
        in_a_row = min(per_block, np.count_nonzero(fetches, axis=1).max())
        requests = fetches.sum() / (max(in_a_row, 1) if tiling.is_indexed else 1)
        headers = min(self._workers, requests)
        return (tiling.tile_bytes * fetches).sum() + headers * HEADER_BYTES, requests + headers


def _overview(mask: Asset, file: DatasetReader) -> np.ndarray:
    return np.asarray(file.read(mask.number, out_shape=tuple(np.minimum(file.shape, _MASK_SIDE))))


def _count_by_tile(parts: np.ndarray, asset: Asset, tiling: Tiling) -> np.ndarray:
    """Return how many of `parts`, polygons in the file's CRS, touch each of its tiles."""
    step_x, _, west, _, step_y, north = asset.transform
    rows, cols = np.indices(tiling.tile_bytes.shape)
    height, width = tiling.tile_shape[0] * step_y, tiling.tile_shape[1] * step_x
    left, top = west + cols * width, north + rows * height
    tiles = shapely.box(left, top + height, left + width, top)
    _, touched = shapely.STRtree(tiles.ravel()).query(parts, "intersects")
    return np.bincount(touched, minlength=tiles.size).reshape(tiles.shape)


def _tiles_with(clear: np.ndarray, asset: Asset, tiling: Tiling) -> np.ndarray:
    for axis, (side, tile) in enumerate(zip(asset.shape, tiling.tile_shape, strict=True)):
        starts = np.arange(0, side, tile) * clear.shape[axis] // side
        clear = np.logical_or.reduceat(clear, starts, axis)
    return clear
