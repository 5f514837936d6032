"""How a remote raster is divided into tiles, as far as its header tells."""

from dataclasses import dataclass

import numpy as np
from rasterio.io import DatasetReader

from canopywatch.io.rasters import read_raster
from canopywatch.io.remote import ACCESS, BrokenFileError, Cache, RetryPolicy


@dataclass(frozen=True)
class Tiling:
    """The tiles of a file at its full resolution. Strips count as tiles."""

    tile_shape: tuple[int, int]
    tile_bytes: np.ndarray
    """The compressed size of each tile, by row and column."""
    is_indexed: bool
    """False for a file such as a JP2, whose size was shared out among its tiles by their area."""


def read_tiling(
    href: str, access: str, policy: RetryPolicy, cache: Cache | None = None, version: str = ""
) -> Tiling:
    """Read the header of the remote file `href`, which is reached through `ACCESS[access]`.

    Raises `BrokenFileError` if the file is missing, is no raster, or ends before its last tile.
    """

    def describe(dataset: DatasetReader) -> Tiling:
        cached = ACCESS[access].cached(href, cache, version)
        size = ACCESS[access].open(href, policy, cached).size
        tile_shape = dataset.block_shapes[0]
        heights, widths = (
            np.diff([*range(0, side, step), side])
            for side, step in zip(dataset.shape, tile_shape, strict=True)
        )
        areas = np.outer(heights, widths)
        if dataset.driver != "GTiff":
            return Tiling(tile_shape, size * areas / areas.sum(), is_indexed=False)
        starts, sizes = (
            np.reshape(
                [_tag(dataset, name, *tile) for tile in np.ndindex(areas.shape)], areas.shape
            )
            for name in ("BLOCK_OFFSET", "BLOCK_SIZE")
        )
        if (starts + sizes).max() > size:
            raise BrokenFileError(f"{href} is truncated: it ends at byte {size:,}")
        return Tiling(tile_shape, sizes, is_indexed=True)

    return read_raster(href, describe, access=access, policy=policy, cache=cache, version=version)


def _tag(dataset: DatasetReader, name: str, row: int, col: int) -> int:
    return int(dataset.get_tag_item(f"{name}_{col}_{row}", "TIFF", bidx=1) or 0)
