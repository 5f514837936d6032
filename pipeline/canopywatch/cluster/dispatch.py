"""Handing blocks to the cluster, showing progress, and checking first that workers can work."""

import logging
import pkgutil
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import dask
from distributed import Client, Future, as_completed, wait

import canopywatch
from canopywatch.errors import CanopywatchError, ClusterError
from canopywatch.io.remote.sharing import attach_to_worker
from canopywatch.io.storage import Folder

logger = logging.getLogger(__name__)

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

    `shared` is sent to each worker once. The first failure is raised, with its block in the
    attribute `block`, after the blocks that have begun are finished. Where a task takes a group of
    blocks, `size` counts them for the progress bar.
    """
    once = client.compute(dask.delayed(shared, name=f"work-{uuid.uuid4().hex}", traverse=False))
    keys = [f"{task.__name__}-{uuid.uuid4().hex}" for _ in blocks]
    futures = client.map(_caught, blocks, [once] * len(blocks), key=keys, task=task)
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


def _caught(block: Block, shared: Any, task: Callable[[Block, Any], T]) -> T | Exception:
    """Run a task, and return an expected failure: if raised, Dask would log its traceback."""
    attach_to_worker()
    try:
        return task(block, shared)
    except (CanopywatchError, OSError) as error:
        vars(error).setdefault("block", block)
        error.__cause__ = error.__context__ = None  # GDAL's cannot be unpickled
        return error.with_traceback(None)


def check_workers(client: Client, state: Folder, inputs: Sequence[str]) -> None:
    """Refuse workers that have another release, or see other files than this process."""
    _check_releases(client)
    probe = f"probe-{uuid.uuid4().hex}"
    state.write(probe, b"")
    try:
        faults = client.run(_describe_access_fault, state, probe, inputs, on_error="return")
    finally:
        state.remove(probe)
    for worker, fault in faults.items():
        # A worker that has just died is Dask's to replace.
        if isinstance(fault, str):
            raise ClusterError(f"The worker {worker} {fault}.")


def _check_releases(client: Client) -> None:
    """Compare releases through the standard library, which even a bare worker can unpickle."""
    ours = canopywatch.__version__
    releases = client.run(pkgutil.resolve_name, "canopywatch:__version__", on_error="return")
    for worker, theirs in releases.items():
        if isinstance(theirs, ImportError | str) and theirs != ours:
            fault = f"has canopywatch {theirs}" if isinstance(theirs, str) else "lacks canopywatch"
            raise ClusterError(f"The worker {worker} {fault}. Install {ours} on every worker.")


def _describe_access_fault(state: Folder, probe: str, inputs: Sequence[str]) -> str | None:
    """Say what the calling worker cannot see of the output and the inputs, if anything."""
    try:
        seen = state.exists(probe)
    except Exception as error:
        return f"cannot reach {state} ({error}). Give it the same keys and extras"
    if not seen:
        return (
            f"cannot see the output {state.url.rpartition('/')[0]}. Put it on a file system that "
            "all workers share under the same path, or on S3"
        )
    for path in inputs:
        if not Path(path).exists():
            return f"cannot see {path}. Share it with all workers, or give a URL"
    return None
