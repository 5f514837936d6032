"""Stream blocks into a Cloud Optimized GeoTIFF, holding few of them at a time."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.errors import RasterioError
from rasterio.io import DatasetWriter
from rasterio.session import DummySession
from rasterio.windows import Window as RasterWindow

from canopywatch.core.grid import Grid, Window
from canopywatch.core.layers import Layer
from canopywatch.io.scratch import scratch_failure
from canopywatch.products.styles import classes_of, rgb

CONTENT_TAG = "CANOPYWATCH_CONTENT"
"""The tag that marks a file as a layer. It holds "dates", "values" or, for named ones, "bands"."""

_TILE = 256
"""At this size a tile of several bands fits the processor's cache, and compresses faster."""
_SMALLEST_OVERVIEW = 512
_MOST_PLAIN_BYTES = 2**29
"""Larger drafts are compressed, which is slower but spares the scratch disk."""
_READ_BACK = 512
_CACHE_BYTES = 32 * 2**20
_CHECKSUM_RANGE = 2**64


def write_cog(
    path: Path, grid: Grid, layer: Layer, blocks: Iterable[tuple[Window, np.ndarray]]
) -> None:
    """Write (band, y, x) blocks to `path`, with drafts beside it. The rest is nodata."""
    levels = [grid]
    while max(levels[-1].shape) > _SMALLEST_OVERVIEW:
        levels.append(levels[-1].coarsen(2))
    draft = path.with_suffix(".draft.tif")
    # The drafts of the overviews are found by listing the folder.
    with _small_cache(), rasterio.Env(DummySession(), GDAL_DISABLE_READDIR_ON_OPEN="FALSE"):
        try:
            checksums = _write_drafts(draft, levels, layer, blocks)
            rasterio.shutil.copy(
                draft,
                path,
                driver="COG",
                blocksize=_TILE,
                compress="deflate",
                level=1,
                overviews="force_use_existing",
                bigtiff="if_safer",
            )
            # GDAL does not report writes that fail while a file closes, so read it all back.
            intact = checksums == [_read_checksum(path, n, layer) for n in range(len(levels))]
        # rasterio raises SystemError when GDAL fails without giving a reason.
        except (RasterioError, CPLE_BaseError, SystemError) as error:
            raise scratch_failure(path, error) from error
    if not intact:
        raise scratch_failure(path, "it does not hold what was written")


def _write_drafts(
    path: Path, levels: list[Grid], layer: Layer, blocks: Iterable[tuple[Window, np.ndarray]]
) -> list[int]:
    """Write one file per level, and return their checksums.

    GDAL takes NAME.ovr as the overview of NAME. Picking every other pixel here costs half as much
    as having it resample.
    """
    checksums = [0] * len(levels)
    with ExitStack() as stack:
        drafts = [
            stack.enter_context(_create_draft(f"{path}{'.ovr' * number}", grid, layer))
            for number, grid in enumerate(levels)
        ]
        for block, values in blocks:
            row, col = block.row, block.col
            for number, draft in enumerate(drafts):
                if not values.size:
                    break
                values = np.ascontiguousarray(values)
                draft.write(values, window=RasterWindow(col, row, *values.shape[:0:-1]))
                checksums[number] += _checksum(values, layer)
                values = values[:, row % 2 :: 2, col % 2 :: 2]
                row, col = (row + 1) // 2, (col + 1) // 2
    return [checksum % _CHECKSUM_RANGE for checksum in checksums]


def _create_draft(path: str, grid: Grid, layer: Layer) -> DatasetWriter:
    names = layer.bands or (layer.name,)
    size = len(names) * grid.height * grid.width * np.dtype(layer.dtype).itemsize
    draft = rasterio.open(
        path,
        "w",
        driver="GTiff",
        height=grid.height,
        width=grid.width,
        count=len(names),
        dtype=layer.dtype,
        nodata=float(layer.nodata),
        crs=grid.crs,
        transform=grid.transform,
        tiled=True,
        interleave="band",
        sparse_ok=True,
        **({"compress": "zstd", "zstd_level": 1} if size > _MOST_PLAIN_BYTES else {}),
        bigtiff="yes",
        photometric="palette" if classes_of(layer) else "minisblack",
    )
    draft.descriptions = names
    content = "dates" if layer.is_date else "bands" if layer.bands else "values"
    draft.update_tags(TIFFTAG_IMAGEDESCRIPTION=layer.description, **{CONTENT_TAG: content})
    if classes := classes_of(layer):
        draft.write_colormap(1, {code: rgb(colour) for code, (_, colour) in classes.items()})
    return draft


def _checksum(values: np.ndarray, layer: Layer) -> int:
    """Sum the bit patterns, so that neither nodata nor the order and shape of blocks matter."""
    bits = f"u{values.itemsize}"
    nodata = int(np.array(layer.nodata, layer.dtype).view(bits))
    return int(values.view(bits).sum(dtype=np.uint64)) - nodata * values.size


def _read_checksum(path: Path, level: int, layer: Layer) -> int:
    with rasterio.open(path, **({"overview_level": level - 1} if level else {})) as cog:
        parts = Window(0, 0, *cog.shape).split(_READ_BACK)
        tiles = (
            cog.read(window=RasterWindow(part.col, part.row, part.width, part.height))
            for part in parts
        )
        return sum(_checksum(tile, layer) for tile in tiles) % _CHECKSUM_RANGE


_cache_lock = threading.Lock()
_earlier_cache_sizes: list[int] = []


@contextmanager
def _small_cache() -> Iterator[None]:
    """Cap GDAL's block cache, which would otherwise fill 5% of the machine's memory.

    All threads share the cap, so the last one to leave restores the size that the first found.
    """
    with _cache_lock:
        _earlier_cache_sizes.append(get_gdal_config("GDAL_CACHEMAX"))
        set_gdal_config("GDAL_CACHEMAX", _CACHE_BYTES)
    try:
        yield
    finally:
        with _cache_lock:
            set_gdal_config("GDAL_CACHEMAX", _earlier_cache_sizes.pop())
