"""Keeping the fetched byte ranges of remote files on disk, so that none is fetched twice."""

import hashlib
import json
import re
import time
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from urllib.parse import unquote

from canopywatch.display import get_logger
from canopywatch.errors import redact
from canopywatch.io.remote.ranges import PAGE_BYTES
from canopywatch.io.remote.responses import Piece, Span
from canopywatch.io.remote.retry import UnreadableFileError
from canopywatch.io.remote.store import open_store

logger = get_logger(__name__)

TRUSTED_S = 7 * 86_400
"""After this long, one byte of a kept file is requested to learn whether it was replaced."""

_RECORD = "file"
_TOKEN_PARAMETER = re.compile(
    r"x-(amz|goog)-.*|s(ig|[eprstv]|ip|pr|rt|dd|k(oid|tid|[estv]))|signature|expires|policy"
    r"|awsaccesskeyid|googleaccessid|key-pair-id|(access_)?token|api_?key",
    re.IGNORECASE,
)
_RASTER_NAME = re.compile(r"\.(tiff?|jp2)$", re.IGNORECASE)


@dataclass(frozen=True)
class Cache:
    """Where fetched pieces are kept. It holds nothing open, so it can be sent to workers."""

    folder: str
    max_bytes: int


@dataclass(frozen=True)
class _Record:
    """The length and ETag of the version of a file whose pieces are kept."""

    size: int
    etag: str
    checked_at: float

    @property
    def prefix(self) -> str:
        """The start of the names of this version's pieces, which keeps versions apart."""
        return _digest(self.size, self.etag)[:16]

    def describes(self, piece: Piece) -> bool:
        return (piece.file_size, piece.version) == (self.size, self.etag)


class CachedFile:
    """The kept pieces of the file at `location`, of which its item states the `version`."""

    def __init__(self, cache: Cache, location: str, version: str) -> None:
        self._store = open_store(cache.folder, cache.max_bytes)
        self._location, self._key = location, _digest(_without_token(location), version)
        self.name = f"{self._key} {cache.folder}"
        """The name under which this file's header is kept in memory."""
        self.was_used = False
        """Whether any bytes have come from the disk."""

    def fetch(self, span: Span, request: Callable[[Span], Piece]) -> Piece:
        """Return a range of the file, and `request` only the parts that are not kept."""
        record = self._record()
        if record and not _is_due(record) and (piece := self._assemble(record, span, None)):
            return piece
        # Neighbouring blocks need the same tile at the same moment, and only one should fetch it.
        with self._store.turn(self._key):
            if record := self._record():
                try:
                    is_current = not _is_due(record) or self._check(record, request)
                    if is_current and (piece := self._assemble(record, span, request)):
                        return piece
                except UnreadableFileError as error:
                    if error.status != 416:  # This status means that the file has become shorter.
                        raise
                logger.warning(
                    "%s was replaced on its server, so it is fetched again. What was read from "
                    "the cache until now shows the earlier file.",
                    redact(self._location),
                )
                self.discard()
            start, stop = _whole_pages(span)
            piece = request((start, stop))
            record = _Record(piece.file_size, piece.version, time.time())
            self._keep(record, start, piece.content)
            self._keep_record(record)
            return replace(piece, content=piece.content[span[0] - start : span[1] - start])

    def discard(self) -> None:
        """Delete all that is kept of the file."""
        self._store.discard(self._key)

    def _assemble(
        self, record: _Record, span: Span, request: Callable[[Span], Piece] | None
    ) -> Piece | None:
        """Join `span` from kept pieces, and fill the gaps between them by `request`.

        Returns None if there is a gap and no `request`, or if the file proves to be replaced.
        """
        position, stop = span[0], min(span[1], record.size)
        kept, parts = self._kept_spans(record), []
        while position < stop:
            if holders := [one for one in kept if one[0] <= position < one[1]]:
                start, end = max(holders, key=lambda one: one[1])
                kept.remove((start, end))
                if not (content := self._store.get(self._key, f"{record.prefix}-{start}-{end}")):
                    continue
                self.was_used = True
            elif request:
                gap_end = min([stop, *(first for first, _ in kept if first > position)])
                start, end = _whole_pages((position, gap_end))
                if not record.describes(piece := request((start, min(end, record.size)))):
                    return None
                content = piece.content
                self._keep(record, start, content)
            else:
                return None
            parts.append(content[position - start : stop - start])
            position = start + len(content)
        # The record must outlast its pieces, so it is always the last to be used.
        self._record()
        return Piece(b"".join(parts), record.size, record.etag)

    def _check(self, record: _Record, request: Callable[[Span], Piece]) -> bool:
        """Ask the server whether the file is still the one that is kept."""
        if is_current := record.describes(request((0, 1))):
            self._keep_record(replace(record, checked_at=time.time()))
        return is_current

    def _kept_spans(self, record: _Record) -> list[Span]:
        pattern = re.compile(rf"{record.prefix}-(\d+)-(\d+)")
        matches = map(pattern.fullmatch, self._store.names(self._key))
        return [(int(match[1]), int(match[2])) for match in matches if match]

    def _keep(self, record: _Record, start: int, content: bytes) -> None:
        self._store.put(self._key, f"{record.prefix}-{start}-{start + len(content)}", content)

    def _record(self) -> _Record | None:
        stored = self._store.get(self._key, _RECORD)
        return _Record(*json.loads(stored)) if stored else None

    def _keep_record(self, record: _Record) -> None:
        self._store.put(self._key, _RECORD, json.dumps(astuple(record)).encode())


def _is_due(record: _Record) -> bool:
    return abs(time.time() - record.checked_at) > TRUSTED_S


def _whole_pages(span: Span) -> Span:
    """Widen a range to whole pages, since GDAL's ranges for one tile differ by a few bytes."""
    return span[0] // PAGE_BYTES * PAGE_BYTES, -(-span[1] // PAGE_BYTES) * PAGE_BYTES


def _without_token(location: str) -> str:
    """Remove the login and the known signatures from an address.

    Any other parameter may choose the file, and so may a token if the path names no raster.
    """
    address, _, query = location.partition("?")
    parameters = query.split("&") if query else []
    if _RASTER_NAME.search(address):
        parameters = [
            one for one in parameters if not _TOKEN_PARAMETER.fullmatch(unquote(one.split("=")[0]))
        ]
    return "?".join([redact(address), *parameters])


def _digest(*values: object) -> str:
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:40]
