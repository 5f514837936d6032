"""A cache on local disk for those tiles of a scene's file that several blocks need.

A GeoTIFF can only be fetched and decoded in whole tiles, and a tile may cover many blocks. While
one task works through such blocks in turn, this cache lets it fetch each tile once.
"""

import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count, product
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window as FileWindow

from canopywatch.core.grid import Window
from canopywatch.display import get_logger

logger = get_logger(__name__)

SMALLEST_TILE = 128
"""Tiles with a shorter side are not worth keeping. That includes the strips of untiled files."""
_SPARE_DISK_BYTES = 2**30


@dataclass
class _KeptTile:
    path: Path
    pixels_unread: int
    last_block: int


class TileCache:
    """Keeps decoded tiles in `folder`.

    A tile is deleted once as many pixels were read as it has, unless `reads_overlap`: then pixels
    are read repeatedly, and only `end_block` deletes it.
    """

    def __init__(self, folder: Path, *, reads_overlap: bool = False) -> None:
        self._folder, self._numbers, self._reads_overlap = folder, count(), reads_overlap
        self._tiles: dict[tuple[str, int, Window], _KeptTile] = {}
        self._lock = threading.Lock()
        self._is_full, self._block = False, 0

    def end_block(self, keep_for: int) -> None:
        """Count a block, and delete the tiles that none of the last `keep_for` blocks has read.

        Blocks skip their cloudy dates, so many tiles are never read to their end.
        """
        self._block += 1
        with self._lock:
            for key, kept in list(self._tiles.items()):
                if kept.last_block < self._block - keep_for:
                    self._tiles.pop(key).path.unlink()

    def through(self, dataset: DatasetReader, href: str) -> Any:
        """Return a stand-in for the open file `href`, whose windowed reads use this cache."""
        return _CachedDataset(dataset, href, self)

    def read(self, dataset: DatasetReader, href: str, index: int, window: Window) -> np.ndarray:
        """Return a window of one of the file's bands, decoding only tiles that are not kept."""
        tiles = _tiles_under(window, dataset.block_shapes[index - 1], dataset.shape)
        is_whole = sum(tile.height * tile.width for tile in tiles) == window.height * window.width
        if is_whole and not self._reads_overlap:
            return _read_window(dataset, index, window)
        pixels = np.empty(window.shape, dataset.dtypes[index - 1])
        for tile in tiles:
            part = tile.overlap(window)
            assert part is not None
            values = self._take((href, index, tile), part, pixels.dtype)
            if values is None:
                whole = _read_window(dataset, index, tile)
                values = whole[part.within(tile)]
                self._keep((href, index, tile), whole, whole.size - values.size)
            pixels[part.within(window)] = values
        return pixels

    def _take(self, key: tuple[str, int, Window], part: Window, dtype: Any) -> np.ndarray | None:
        tile = key[2]
        rows, cols = part.within(tile)
        with self._lock:
            if (kept := self._tiles.get(key)) is None:
                return None
            start = rows.start * tile.width * dtype.itemsize
            values = np.fromfile(kept.path, dtype, part.height * tile.width, offset=start)
            kept.pixels_unread -= part.height * part.width
            kept.last_block = self._block
            if kept.pixels_unread == 0 and not self._reads_overlap:
                self._tiles.pop(key).path.unlink()
        return values.reshape(part.height, tile.width)[:, cols]

    def _keep(self, key: tuple[str, int, Window], values: np.ndarray, pixels_unread: int) -> None:
        if not (pixels_unread or self._reads_overlap) or not self._has_room():
            return
        path = self._folder / str(next(self._numbers))
        values.tofile(path)
        with self._lock:
            self._tiles[key] = _KeptTile(path, pixels_unread, self._block)

    def _has_room(self) -> bool:
        has_room = shutil.disk_usage(self._folder).free > _SPARE_DISK_BYTES
        if not has_room and not self._is_full:
            self._is_full = True
            logger.warning(
                "%s has under 1 GiB free, so parts of scenes are fetched more than once. Set "
                "TMPDIR on the workers to a folder with more room.",
                self._folder.parent,
            )
        return has_room


@contextmanager
def tile_cache(*, reads_overlap: bool) -> Iterator[TileCache]:
    """Yield an empty cache in a temporary folder, and delete it afterwards."""
    with tempfile.TemporaryDirectory(prefix="canopywatch-tiles-") as folder:
        yield TileCache(Path(folder), reads_overlap=reads_overlap)


@dataclass(frozen=True)
class _CachedDataset:
    dataset: DatasetReader
    href: str
    cache: TileCache

    def __getattr__(self, name: str) -> Any:
        return getattr(self.dataset, name)

    def read(self, index: int, *, window: Any, **options: Any) -> np.ndarray:
        (top, bottom), (left, right) = window
        wanted = Window(top, left, bottom - top, right - left)
        is_plain = options.get("out_shape") in (None, wanted.shape) and not options.get("masked")
        if is_plain and min(self.dataset.block_shapes[index - 1]) >= SMALLEST_TILE:
            return self.cache.read(self.dataset, self.href, index, wanted)
        return self.dataset.read(index, window=window, **options)


def _tiles_under(window: Window, tile: tuple[int, int], shape: tuple[int, int]) -> list[Window]:
    """List the tiles that `window` touches, in a file of `shape` whose tiles have shape `tile`."""
    rows, cols = (
        range(start // side * side, start + size, side)
        for start, size, side in zip((window.row, window.col), window.shape, tile, strict=True)
    )
    return [
        Window(row, col, min(tile[0], shape[0] - row), min(tile[1], shape[1] - col))
        for row, col in product(rows, cols)
    ]


def _read_window(dataset: DatasetReader, index: int, window: Window) -> np.ndarray:
    part = FileWindow(window.col, window.row, window.width, window.height)
    return dataset.read(index, window=part)
