"""Serve a simulated tile as if every file tile had bytes of its own.

On disk, a repeated file's tiles share their bytes. A cache would then serve one place from the
pieces of another, and flatter every figure. Overviews also compress too well where they repeat
within a tile, so their tiles are padded to the mean length of those at full resolution.
"""

import functools
import io
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import tifffile

from canopywatch.core.grid import Window


class UnrolledFolder:
    """Takes the place of the `folder` of a `FileServer`."""

    def __init__(self, folder: Path) -> None:
        self._file = functools.cache(lambda name: UnrolledFile(folder / name))
        self._folder = folder

    def __truediv__(self, name: str) -> "UnrolledFile | Path":
        path = self._folder / name
        return self._file(name) if path.suffix == ".tif" and path.is_file() else path


class UnrolledFile:
    """The part of `Path` that the server uses. The tiles follow the header in their order."""

    def __init__(self, path: Path) -> None:
        self._path, self.parts = path, path.parts
        with tifffile.TiffFile(path) as tiff:
            pages = list(tiff.pages)
            self._side, self._tile_side = pages[0].imagewidth, pages[0].tilewidth
            self._sources = np.concatenate([page.dataoffsets for page in pages])
            self._stored = np.concatenate([page.databytecounts for page in pages])
            tables = [(page.tags["TileOffsets"], page.tags["TileByteCounts"]) for page in pages]
        full = tables[0][0].count
        self._lengths = self._stored.copy()
        self._lengths[full:] = np.maximum(self._stored[full:], self._stored[:full].mean())
        with path.open("rb") as file:
            self._header = bytearray(file.read(self._sources.min()))
        self._ends = len(self._header) + np.cumsum(self._lengths)
        first = 0
        for tags in tables:
            for tag, values in zip(tags, (self._ends - self._lengths, self._lengths), strict=True):
                packed = values[first : first + tag.count].astype("<u4").tobytes()
                self._header[tag.valueoffset : tag.valueoffset + len(packed)] = packed
            first += tags[0].count

    def tile_bytes(self, window: Window, grid_side: int) -> int:
        """Return the bytes of the tiles under a window of a grid that covers the whole file."""
        step, across = self._tile_side * grid_side // self._side, -(-self._side // self._tile_side)
        lengths = self._lengths[: across**2].reshape(across, across)
        return int(lengths[window.snap(step).within(Window(0, 0, 0, 0), step)].sum())

    def is_file(self) -> bool:
        return True

    def stat(self) -> SimpleNamespace:
        size, changed = int(self._ends[-1]), self._path.stat().st_mtime_ns
        return SimpleNamespace(st_size=size, st_mtime_ns=changed)

    def open(self, mode: str) -> io.RawIOBase:
        return _Stream(self)

    def read_range(self, start: int, stop: int) -> bytes:
        parts = [bytes(self._header[start:stop])]
        first, last = np.searchsorted(self._ends, [start, stop - 1], side="right")
        with self._path.open("rb") as file:
            for tile in range(first, last + 1):
                begin = self._ends[tile] - self._lengths[tile]
                file.seek(self._sources[tile])
                content = file.read(self._stored[tile]).ljust(self._lengths[tile], b"\0")
                parts.append(content[max(start - begin, 0) : max(stop - begin, 0)])
        return b"".join(parts)


class _Stream(io.RawIOBase):
    def __init__(self, file: UnrolledFile) -> None:
        self._file, self._position = file, 0

    def seek(self, position: int, whence: int = io.SEEK_SET) -> int:
        self._position = position
        return position

    def read(self, size: int = -1) -> bytes:
        self._position += size
        return self._file.read_range(self._position - size, self._position)
