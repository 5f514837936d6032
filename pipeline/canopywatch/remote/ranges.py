"""A remote file read by byte ranges: pixels exactly as needed, and its header only once."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field

from canopywatch.remote.piece import Piece, Span
from canopywatch.remote.retry import UnreadableFileError

PAGE_BYTES = 4096
HEADER_BYTES = 4 * PAGE_BYTES
CACHE_BYTES = 64 * 2**20
CACHE_LIFE_S = 900


class ReplacedError(UnreadableFileError):
    """The file is no longer the one whose header was read."""


@dataclass
class _Header:
    """A file's first pages, and any others that small reads have asked for."""

    file_size: int
    version: str
    pages: dict[int, bytes] = field(default_factory=dict)
    read_at: float = field(default_factory=time.monotonic)


class _Headers:
    """The headers of the files that this process used last."""

    def __init__(self) -> None:
        self._by_url: OrderedDict[str, _Header] = OrderedDict()
        self._pages = 0
        self._lock = threading.RLock()

    def get(self, url: str) -> _Header | None:
        with self._lock:
            header = self._by_url.get(url)
            if header is None or time.monotonic() - header.read_at > CACHE_LIFE_S:
                return None
            self._by_url.move_to_end(url)
            return header

    def extend(self, url: str, header: _Header, start: int, content: bytes) -> None:
        with self._lock:
            self.forget(url)
            for at in range(0, len(content), PAGE_BYTES):
                header.pages[(start + at) // PAGE_BYTES] = content[at : at + PAGE_BYTES]
            self._by_url[url] = header
            self._pages += len(header.pages)
            while self._pages * PAGE_BYTES > CACHE_BYTES:
                self.forget(next(iter(self._by_url)))

    def forget(self, url: str) -> None:
        with self._lock:
            if header := self._by_url.pop(url, None):
                self._pages -= len(header.pages)


HEADERS = _Headers()


class RemoteFile:
    """The bytes at `url`, of which `fetch` brings a span."""

    def __init__(self, url: str, fetch: Callable[[Span], Piece]) -> None:
        self.url, self._fetch = url, fetch
        self._header = HEADERS.get(url) or self._read_header()
        self.size = self._header.file_size

    def read(self, start: int, stop: int, *, keep: bool) -> bytes:
        """The bytes that the file has in this span. `keep` those that every opening needs."""
        stop = min(stop, self.size)
        if start >= stop:
            return b""
        pages = self._header.pages
        first, last = start // PAGE_BYTES, (stop - 1) // PAGE_BYTES
        gap = next((page for page in range(first, last + 1) if page not in pages), last + 1)
        if keep and gap <= last:
            content = self._download(gap * PAGE_BYTES, (last + 1) * PAGE_BYTES)
            HEADERS.extend(self.url, self._header, gap * PAGE_BYTES, content)
            gap = last + 1
        known = b"".join(pages[page] for page in range(first, gap))
        known = known[start - first * PAGE_BYTES : stop - first * PAGE_BYTES]
        return known if gap > last else known + self._download(start + len(known), stop)

    def _read_header(self) -> _Header:
        try:
            piece = self._fetch((0, HEADER_BYTES))
        except UnreadableFileError as error:
            if error.status == 416:
                raise UnreadableFileError(f"{self.url} is empty") from None
            raise
        header = _Header(piece.file_size, piece.version)
        HEADERS.extend(self.url, header, 0, piece.content)
        return header

    def _download(self, start: int, stop: int) -> bytes:
        try:
            piece = self._fetch((start, min(stop, self.size)))
            if (piece.file_size, piece.version) == (self.size, self._header.version):
                return piece.content
        except UnreadableFileError as error:
            if error.status != 416:
                raise
        raise ReplacedError(f"{self.url} changed while it was read")
