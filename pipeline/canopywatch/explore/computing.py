"""Compute lazy arrays in the background, on the current Dask client or else in threads."""

from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from threading import Event
from typing import Any

import dask
import dask.array as da
import numpy as np
from distributed import default_client

_thread = ThreadPoolExecutor(1, "canopywatch-map")
"""Computations without a client take turns, since each already uses every core."""


class Computation:
    """Arrays that are being computed together. It starts at once, and can be cancelled."""

    def __init__(self, arrays: dict[str, da.Array]) -> None:
        self._cancelled, self._share = Event(), 0.0
        self._future: Any = None
        # Optimised one by one, the arrays would each repeat the tasks that they share.
        chunks = {name: a.to_delayed(optimize_graph=False).tolist() for name, a in arrays.items()}
        joined = dask.delayed(_join)(chunks)
        client = None
        with suppress(ValueError):
            client = default_client()
        self._future = client.compute(joined) if client else _thread.submit(self._compute, joined)

    @property
    def is_done(self) -> bool:
        """Whether the computation has finished or failed."""
        return bool(self._future.done())

    @property
    def share(self) -> float:
        """The share of the tasks that are finished. On a cluster it is 0 until all are."""
        return 1.0 if self.is_done else self._share

    def result(self) -> dict[str, np.ndarray]:
        """Wait for the arrays, or raise the error of the task that failed."""
        return dict(self._future.result())

    def cancel(self) -> None:
        """Start no further task. Those that are running finish."""
        self._cancelled.set()
        self._future.cancel()

    def _compute(self, joined: Any) -> Any:
        callbacks = [(None, None, self._before_task, None, None)]
        return joined.compute(scheduler="threads", callbacks=callbacks)

    def _before_task(self, _key: object, _graph: object, state: dict[str, Any]) -> None:
        if self._cancelled.is_set():
            raise CancelledError
        total = sum(len(state[kind]) for kind in ("finished", "running", "ready", "waiting"))
        self._share = len(state["finished"]) / total


def _join(chunks: dict[str, list]) -> dict[str, np.ndarray]:
    return {name: np.block(parts) for name, parts in chunks.items()}
