"""Handing blocks to the cluster, and showing their progress."""

import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple
from typing import Any, TypeVar

import dask
from distributed import Client, Future, as_completed, get_worker, wait

from canopywatch.cluster.workers import SOURCE_DIGEST, other_code_error
from canopywatch.core.grid import Window
from canopywatch.display import get_logger
from canopywatch.errors import CanopywatchError, UnreadableScenesError

logger = get_logger(__name__)

T = TypeVar("T")
Block = TypeVar("Block")


@contextmanager
def progress(title: str, total: int) -> Iterator[Callable[[], None]]:
    """Show a progress bar, or log every tenth. Yields the function to call after each block."""
    if sys.stderr and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True)) as bar:
            task = bar.add_task(title, total=total)
            yield lambda: bar.advance(task)
        return

    done = 0

    def step() -> None:
        nonlocal done
        done += 1
        if 10 * done // total > 10 * (done - 1) // total:
            logger.info("%s: %d of %d blocks.", title, done, total)

    yield step


def map_blocks(
    client: Client,
    title: str,
    task: Callable[[Block, Any], T],
    blocks: Sequence[Block],
    shared: Any,
    size: Callable[[Block], int] = lambda _: 1,
) -> Iterator[T]:
    """Run `task(block, shared)` for each block on the cluster, and yield results as they come.

    `shared` is sent to each worker once. The first failure is raised after the blocks that have
    begun are finished. Where a task takes a group of blocks, `size` counts them for the progress.
    """
    once = client.compute(dask.delayed(shared, name=f"work-{uuid.uuid4().hex}", traverse=False))
    keys = [f"{task.__name__}-{uuid.uuid4().hex}" for _ in blocks]
    futures = client.map(
        _caught, blocks, [once] * len(blocks), key=keys, task=task, code=SOURCE_DIGEST
    )
    sizes = dict(zip(keys, map(size, blocks), strict=True))
    pending = as_completed(futures, loop=client.loop)
    try:
        with progress(title, sum(sizes.values())) as step:
            for future in pending:
                result = future.result()
                future.release()
                if isinstance(result, Exception):
                    _wind_down(client, futures)
                    raise result
                for _ in range(sizes[future.key]):
                    step()
                yield result
    finally:
        if client.status == "running":
            client.cancel([future for future in futures if not future.done()])


def _wind_down(client: Client, futures: Sequence[Future]) -> None:
    """Cancel the waiting blocks, and await those that have begun, since Dask cannot stop them."""
    begun = {key for keys in client.processing().values() for key in keys}
    client.cancel([future for future in futures if not future.done() and future.key not in begun])
    wait([future for future in futures if future.key in begun])


def _caught(block: Block, shared: Any, task: Callable[[Block, Any], T], code: str) -> T | Exception:
    """Run a task, and return an expected failure: if raised, Dask would log its traceback."""
    # A worker that joined late with other code must not write to the state.
    if code != SOURCE_DIGEST:
        return other_code_error(get_worker().address)
    try:
        return task(block, shared)
    except (CanopywatchError, OSError) as error:
        if isinstance(error, UnreadableScenesError) and isinstance(block, Window):
            error.block = astuple(block)
        error.__cause__ = error.__context__ = None  # GDAL's exceptions cannot be unpickled.
        return error.with_traceback(None)
