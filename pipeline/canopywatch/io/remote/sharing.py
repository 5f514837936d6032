"""What the readers on all workers of a Dask cluster have in common: quotas and indexes of files.

Both are kept by the scheduler. Outside a Dask worker, a quota holds for this process alone.
"""

import sys
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

_METADATA_KEY = "canopywatch"
_MARGIN = 1.08
"""Requests are spaced this much wider than a quota demands, since the server counts arrivals."""

_lock = threading.Lock()
_semaphores: weakref.WeakKeyDictionary[Any, dict["Quota", Any]] = weakref.WeakKeyDictionary()
"""The cluster-wide semaphores of each Dask worker in this process."""


def _worker() -> Any:
    """Return the Dask worker that runs in this process, or None.

    `get_worker` answers only in a task's own thread, and files are read in other threads too.
    """
    worker_class = getattr(sys.modules.get("distributed"), "Worker", None)
    workers = list(worker_class._instances) if worker_class else []
    return next((w for w in workers if w.status.name in ("running", "paused")), None)


@dataclass(frozen=True)
class Quota:
    """The limits of one account at a provider, for all workers together."""

    name: str
    connections: int
    requests_per_minute: int

    @property
    def seconds_per_request(self) -> float:
        """The least time for which a request keeps its connection, which bounds the rate."""
        return _MARGIN * 60 * self.connections / self.requests_per_minute

    @contextmanager
    def connection(self) -> Iterator[None]:
        """Wait for a free connection, and keep it for one request. No clocks are compared."""
        with _lock:
            in_process = _process_semaphore(self)
        with in_process, self._cluster_semaphore():
            free_at = time.monotonic() + self.seconds_per_request
            try:
                yield
            finally:
                time.sleep(max(0.0, free_at - time.monotonic()))

    def _cluster_semaphore(self) -> AbstractContextManager[Any]:
        if not (worker := _worker()):
            return nullcontext()
        from distributed import Semaphore

        with _lock:
            if self not in _semaphores.setdefault(worker, {}):
                name = f"canopywatch-{self.name}-{self.connections}"
                semaphore = Semaphore(self.connections, name, worker.scheduler, worker.loop)
                _semaphores[worker][self] = semaphore
            return _semaphores[worker][self]


@cache
def _process_semaphore(quota: Quota) -> threading.Semaphore:
    return threading.Semaphore(quota.connections)


def publish(topic: str, name: str, content: bytes) -> None:
    """Leave `content` with the scheduler, where every worker can `collect` it."""
    _ask_scheduler("set_metadata", keys=[_METADATA_KEY, topic, name], value=content)


def collect(topic: str) -> list[bytes]:
    """Return all that workers have published under `topic`."""
    published = _ask_scheduler("get_metadata", keys=[_METADATA_KEY, topic], default=None)
    return [bytes(content) for content in (published or {}).values()]


def forget(topic: str) -> None:
    """Remove all that workers have published under `topic`."""
    _ask_scheduler("set_metadata", keys=[_METADATA_KEY, topic], value={})


def _ask_scheduler(handler: str, **arguments: Any) -> Any:
    """Return the scheduler's answer, or None without one: what is shared only saves requests."""
    if worker := _worker():
        from distributed.utils import sync

        with suppress(OSError):
            return sync(worker.loop, getattr(worker.scheduler, handler), **arguments)
    return None
