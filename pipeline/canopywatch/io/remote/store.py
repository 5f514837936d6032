"""A folder of checksummed entries that stays within a size, shared by threads and processes.

An entry is a plain file that appears by a rename, so readers need no lock and a kill leaves no
half of one. Its modification time is that of its last use. No database is used, since a home
folder on a cluster is often a network share, on which SQLite's journal is not safe.
"""

import os
import re
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from filelock import FileLock

from canopywatch.display import get_logger

logger = get_logger(__name__)

_GROUP = re.compile(r"[0-9a-f]{40}")
_SUFFIX = ".piece"
_BLOCK_BYTES = 4096
_SHARE_AFTER_EVICTION = 0.9
"""Eviction lists the whole folder, so it makes room for many entries at once."""
_LOCK_WAIT_S = 30
_PAUSE_S = 60
"""How long nothing is written after a write has failed."""


class Store:
    """Entries by group and name. A group is 40 hexadecimal digits. No method raises `OSError`."""

    def __init__(self, folder: Path, max_bytes: int) -> None:
        self._root, self._max_bytes = folder / "canopywatch-pieces-1", max_bytes
        self._write_lock = threading.Lock()
        self._paused_until: float | None = None

    def names(self, group: str) -> list[str]:
        """List the entries of a group."""
        try:
            names = os.listdir(self._root / group)  # noqa: PTH208
        except OSError:
            return []
        return [name.removesuffix(_SUFFIX) for name in names if name.endswith(_SUFFIX)]

    def get(self, group: str, name: str) -> bytes | None:
        """Return an entry's content, or None if it is absent or damaged."""
        path = self._path(group, name)
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        content = stored[:-4]
        if stored[-4:] != _checksum(group, name, content):
            _delete(path)
            return None
        _mark_used(path)
        return content

    def put(self, group: str, name: str, content: bytes) -> None:
        """Keep an entry, in place of the least recently used ones if there is no room."""
        needed = _disk_bytes(len(content) + 4)
        if needed > self._max_bytes * _SHARE_AFTER_EVICTION:
            return
        with self._write_lock:
            if self._is_paused:
                return
            path, incoming = self._path(group, name), self._root / "incoming"
            try:
                self._root.mkdir(parents=True, exist_ok=True)
                with FileLock(self._root / "lock").acquire(_LOCK_WAIT_S, poll_interval=0.002):
                    self._reserve(needed)
                    path.parent.mkdir(exist_ok=True)
                    incoming.write_bytes(content + _checksum(group, name, content))
                    incoming.replace(path)
                    _mark_used(path)
            except OSError as error:
                self._pause(error)

    def discard(self, group: str) -> None:
        """Delete the entries of a group."""
        for name in self.names(group):
            _delete(self._path(group, name))

    @contextmanager
    def turn(self, group: str) -> Iterator[None]:
        """Wait a while for others who fill `group`. This only saves work, so it may fail."""
        with ExitStack() as stack:
            if not self._is_paused:
                with suppress(OSError):
                    # Groups share a fixed number of lock files, which need never be deleted.
                    (self._root / "turns").mkdir(parents=True, exist_ok=True)
                    lock = FileLock(self._root / "turns" / group[:3])
                    stack.enter_context(lock.acquire(_LOCK_WAIT_S, poll_interval=0.01))
            yield

    @property
    def _is_paused(self) -> bool:
        return self._paused_until is not None and time.monotonic() < self._paused_until

    def _pause(self, error: OSError) -> None:
        if self._paused_until is None:
            logger.warning(
                "The cache in %s cannot be written (%s), so pieces of scenes may be fetched more "
                "than once. Make room there, or set another cache under [compute].",
                self._root.parent,
                error.strerror or error,
            )
        self._paused_until = time.monotonic() + _PAUSE_S

    def _path(self, group: str, name: str) -> Path:
        return self._root / group / f"{name}{_SUFFIX}"

    def _reserve(self, needed: int) -> None:
        """Count an entry before it is written, so that a kill can only make the count too high."""
        counter = self._root / "used"
        counter.touch()
        with counter.open("r+b") as file:
            stored = file.read(12)
            used = int.from_bytes(stored[:8])
            if stored[8:] != _checksum("", "", stored[:8]) or used + needed > self._max_bytes:
                used = self._evict(int(self._max_bytes * _SHARE_AFTER_EVICTION) - needed)
            count = (used + needed).to_bytes(8)
            file.seek(0)
            file.write(count + _checksum("", "", count))

    def _evict(self, allowed: int) -> int:
        """Delete the least recently used entries down to `allowed` bytes, and return those left."""
        groups = [
            path
            for path in self._root.iterdir()
            if _GROUP.fullmatch(path.name) and not path.is_symlink()
        ]
        entries = []
        for group in groups:
            for name in self.names(group.name):
                path = self._path(group.name, name)
                with suppress(FileNotFoundError):
                    status = path.stat()
                    entries.append((status.st_mtime_ns, _disk_bytes(status.st_size), str(path)))
        used = sum(size for _, size, _ in entries)
        for _, size, oldest in sorted(entries):
            if used <= allowed:
                break
            Path(oldest).unlink(missing_ok=True)
            used -= size
        for group in groups:
            with suppress(OSError):
                group.rmdir()  # Only an empty folder can be removed in this way.
        return used


_opening_lock = threading.Lock()


def open_store(folder: str, max_bytes: int) -> Store:
    """Return this process's store in `folder`, in which ~ is this process's home."""
    with _opening_lock:
        return _store(os.path.expanduser(folder), max_bytes, os.getpid())  # noqa: PTH111


@cache
def _store(folder: str, max_bytes: int, process: int) -> Store:
    return Store(Path(folder), max_bytes)


def _checksum(group: str, name: str, content: bytes) -> bytes:
    """Return a checksum that also fails for a whole entry under another's name."""
    return zlib.crc32(content, zlib.crc32(f"{group}/{name}".encode())).to_bytes(4)


def _disk_bytes(size: int) -> int:
    """Return the room that an entry takes: whole blocks, and one for its share of the folders."""
    return (-(-size // _BLOCK_BYTES) + 1) * _BLOCK_BYTES


def _mark_used(path: Path) -> None:
    # The file system's own clock is too coarse to order uses that follow each other closely.
    now = time.time_ns()
    with suppress(OSError):
        os.utime(path, ns=(now, now))


def _delete(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
