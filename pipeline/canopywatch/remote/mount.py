"""Lets GDAL read a `RemoteFile`.

GDAL's own HTTP client ignores Retry-After, remembers failures, and quotes tokens. Here GDAL only
decodes: it sees neither the network nor the URL.
"""

import atexit
import contextvars
import io
import itertools
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import rasterio
from rasterio.abc import MultiByteRangeResourceContainer

from canopywatch.remote.ranges import PAGE_BYTES, RemoteFile
from canopywatch.remote.retry import UnreadableFileError

T = TypeVar("T")

_ANCHOR = "anchor.vrt"
_ANCHOR_CONTENT = (
    b'<VRTDataset rasterXSize="1" rasterYSize="1"><GeoTransform>0,2,0,0,0,-2</GeoTransform>'
    b'<VRTRasterBand dataType="Byte" band="1"/></VRTDataset>'
)


@dataclass
class _Mounted:
    file: RemoteFile
    fault: BaseException | None = None

    def read(self, start: int, size: int, *, keep: bool) -> bytes:
        """No exception can pass through GDAL, so the first is kept until GDAL has returned."""
        if self.fault is None:
            try:
                return self.file.read(start, start + size, keep=keep)
            except BaseException as fault:
                self.fault = fault
        return b""


_mounted: dict[str, _Mounted] = {}
_numbers = itertools.count()
_lock = threading.Lock()


def with_path(file: RemoteFile, use: Callable[[str], T]) -> T:
    """Call `use` with a path at which GDAL finds `file`. Any failed read raises, come what may."""
    with _lock:
        anchor, context = _anchor()
    suffix = re.search(r"\.\w+$", file.url.partition("?")[0])
    name = f"remote{next(_numbers)}{suffix[0] if suffix else ''}"
    mounted = _mounted[name] = _Mounted(file)
    try:
        return context.copy().run(use, anchor.name.removesuffix(_ANCHOR) + name)
    finally:
        del _mounted[name]
        if mounted.fault:
            raise mounted.fault from None


@cache
def _anchor() -> tuple[rasterio.DatasetReader, contextvars.Context]:
    """A dataset that stays open, so that every remote file can be opened as its neighbour.

    Each `opener=` adds a file system to a table of GDAL's that other threads read without a lock,
    so it is passed only once. rasterio finds the opener again through the context.
    """
    context = contextvars.Context()
    anchor = context.run(rasterio.open, f"canopywatch/{_ANCHOR}", opener=_Folder())
    atexit.register(context.run, anchor.close)
    return anchor, context


class _Handle(io.RawIOBase):
    def __init__(self, mounted: _Mounted) -> None:
        self._mounted, self._position = mounted, 0

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._mounted.file.size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        content = self._mounted.read(self._position, size, keep=size <= 2 * PAGE_BYTES)
        self._position += len(content)
        return content

    def get_byte_ranges(self, offsets: list[int], sizes: list[int]) -> list[bytes]:
        """GDAL asks in this way for the runs of tiles that a window needs."""
        mounted, runs = self._mounted, []
        for start, size in zip(offsets, sizes, strict=True):
            run = mounted.read(start, size, keep=False)
            if len(run) < size and mounted.fault is None:
                cause = f"{mounted.file.url} is truncated: it ends at byte {mounted.file.size:,}"
                mounted.fault = UnreadableFileError(cause)
            # This call has no way to fail. The padding goes nowhere, since the fault is raised.
            runs.append(run.ljust(size, b"\0"))
        return runs


class _Folder(MultiByteRangeResourceContainer):
    def open(self, path: str, mode: str = "r", **options: Any) -> Any:
        name = _name(path)
        if name in _mounted:
            return _Handle(_mounted[name])
        if name == _ANCHOR:
            return io.BytesIO(_ANCHOR_CONTENT)
        raise FileNotFoundError(path)

    def size(self, path: str) -> int:
        name = _name(path)
        return _mounted[name].file.size if name in _mounted else len(_ANCHOR_CONTENT)

    def isfile(self, path: str) -> bool:
        return _name(path) == _ANCHOR or _name(path) in _mounted

    def isdir(self, path: str) -> bool:
        return False

    def ls(self, path: str) -> list[str]:
        return []

    def mtime(self, path: str) -> int:
        return 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)


def _name(path: str) -> str:
    return path.rpartition("/")[2]
