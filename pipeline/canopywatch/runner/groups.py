"""Advancing all blocks of a run, in groups that share the tiles of the scenes' files.

A tile can only be fetched and decoded whole. Where it is larger than a block, one task takes all
the blocks under it in turn, and keeps the tile on its local disk meanwhile. A group ends where the
tiles of all bands end. Where reads cross those edges, groups are made larger, since a tile on an
edge is fetched by the groups on both sides.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import astuple
from pathlib import PurePath

import numpy as np
from distributed import Client

from canopywatch.cluster.dispatch import map_blocks
from canopywatch.core.grid import Window
from canopywatch.core.scenes import Scene
from canopywatch.cube import masks
from canopywatch.cube.specification import CubeSpec
from canopywatch.cube.tiles import SMALLEST_TILE, tile_cache
from canopywatch.errors import UnreadableScenesError
from canopywatch.io.rasters import read_raster
from canopywatch.io.remote import RetryPolicy, UnreadableFileError
from canopywatch.io.remote.access import is_remote
from canopywatch.runner.block import BlockResult, BlockTask, advance_block

LARGEST_TILE = 2048
"""The side, in pixels, of the largest tile in providers' files: 1024 pixels of 20 m."""
LARGEST_GROUP = 5120
"""Sentinel-2's JP2 tiles, of 1024 pixels of 10 m and 640 of 20 m, end together after so many."""
_MOST_TILES_ACROSS = 5
"""Bounds the disk that a group's cache takes, which holds a row of tiles for every date."""


def advance_blocks(client: Client, work: BlockTask, blocks: Sequence[Window]) -> list[BlockResult]:
    """Bring `blocks` up to date on the cluster, and then remove their spare checkpoints."""
    groups = group_blocks(work.spec, blocks, sum(client.nthreads().values()), work.method.halo)
    done = map_blocks(client, "Monitoring", advance_group, groups, work, size=len)
    results = [result for group in done for result in group]
    for result in results:
        if result.spare_checkpoint:
            work.snapshots(result.block).remove(result.spare_checkpoint)
    return results


def advance_group(blocks: Sequence[Window], work: BlockTask) -> list[BlockResult]:
    """Bring some blocks up to date, one after the other. This is a worker's task."""
    results, across = [], len({block.col for block in blocks})
    with tile_cache(reads_overlap=_reads_overlap(work.spec, work.method.halo)) as tiles:
        for block in blocks:
            try:
                results.append(advance_block(block, work, tiles if len(blocks) > 1 else None))
            except UnreadableScenesError as error:
                error.block = astuple(block)
                raise
            # A tile that a whole row of blocks has passed over lies behind them.
            tiles.end_block(keep_for=across + 1)
    return results


def group_blocks(
    spec: CubeSpec, blocks: Sequence[Window], workers: int, halo: int
) -> list[list[Window]]:
    """Group the blocks by the tiles under them. Each block is read with `halo` pixels around it.

    Local files cost little to read again, so their blocks stay apart if workers would be idle.
    """
    if len(blocks) < 2:
        return [[block] for block in blocks]
    side = group_side(spec)
    groups = _in_squares(spec, blocks, side)
    if not any(is_remote(asset.href) for asset in spec.scenes[-1].assets.values()):
        return [[block] for block in blocks] if len(groups) < 2 * workers else groups
    if _reads_overlap(spec, halo) or _has_shifted_tiles(spec, side):
        for count in range(2, min(_MOST_TILES_ACROSS, LARGEST_GROUP // side) + 1):
            larger = _in_squares(spec, blocks, side, count)
            if all(len(group) <= len(blocks) / workers for group in larger):
                groups = larger
    return groups


def mask_margin(spec: CubeSpec) -> int:
    """Return how many pixels around a block are read of the cloud masks, to widen them."""
    return max(masks.reach(source, spec.grid.resolution) for source in spec.sources)


def _in_squares(
    spec: CubeSpec, blocks: Sequence[Window], side: int, count: int = 1
) -> list[list[Window]]:
    """Group the blocks by the square of `count` × `count` tiles in which their middle lies."""
    middles = [(block.row + block.height // 2, block.col + block.width // 2) for block in blocks]
    tiles = np.subtract(middles, spec.placement.anchor) // side
    groups = defaultdict(list)
    for block, square in zip(blocks, (tiles - tiles.min(axis=0)) // count, strict=True):
        groups[tuple(square)].append(block)
    return list(groups.values())


def _reads_overlap(spec: CubeSpec, halo: int) -> bool:
    """Tell whether neighbouring blocks read some of the same pixels of a file."""
    assets = (next(iter(scene.assets.values())) for scene in spec.scenes)
    return bool(halo or mask_margin(spec)) or any(asset.epsg != spec.grid.epsg for asset in assets)


def _has_shifted_tiles(spec: CubeSpec, side: int) -> bool:
    """Tell whether any file's tiles lie across the squares, as those of a second MGRS tile do."""
    grid = spec.grid
    west, _, _, north = grid.crop(Window(*spec.placement.anchor, 1, 1)).bounds
    assets = (next(iter(scene.assets.values())) for scene in spec.scenes)
    return any(
        round((asset.bounds[0] - west) / grid.resolution) % side
        or round((asset.bounds[3] - north) / grid.resolution) % side
        for asset in assets
    )


def group_side(spec: CubeSpec) -> int:
    """Return the side of a square of whole tiles in a usual scene's files, in the grid's pixels."""
    scene, sides = _usual_scene(spec.scenes), [1]
    policy = RetryPolicy.of(spec.sources[scene.source])
    for asset in {asset.resolution: asset for asset in scene.assets.values()}.values():
        # A fault shows again when the blocks are read, and is dealt with there.
        with suppress(UnreadableFileError):
            tile = read_raster(
                asset.href,
                lambda file: min(file.block_shapes[0]),
                access=scene.access,
                policy=policy,
                cache=spec.cache,
                version=asset.version,
            )
            if tile >= SMALLEST_TILE:
                sides.append(max(1, round(tile * asset.resolution / spec.grid.resolution)))
    common = math.lcm(*sides)
    return common if common <= LARGEST_GROUP else min(max(sides), LARGEST_TILE)


def _usual_scene(scenes: Sequence[Scene]) -> Scene:
    """Return the newest scene in the commonest format, since a few items have only JP2 files."""
    hrefs = (next(iter(scene.assets.values())).href for scene in scenes)
    formats = [PurePath(href.partition("?")[0]).suffix for href in hrefs]
    ((usual, _),) = Counter(formats).most_common(1)
    return dict(zip(formats, scenes, strict=True))[usual]
