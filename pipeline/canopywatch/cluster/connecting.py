"""Connecting to a Dask cluster or starting a local one, and giving up on one without workers."""

import logging
import os
import platform
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker, LocalCluster
from distributed.comm import CommClosedError
from distributed.system import MEMORY_LIMIT
from distributed.utils import get_mp_context

from canopywatch.cluster.workers import check_releases, checking_new_workers, other_code_error
from canopywatch.display import get_logger
from canopywatch.errors import ClusterError, redact
from canopywatch.job import Compute

logger = get_logger(__name__)

WORKER_BYTES = 2 * 2**30
CONNECT_S = 15
WORKER_WAIT_S = 900
"""How long a cluster may be without workers: batch queues take their time."""
_WATCH_S = 3

# Ctrl-C reaches every process, and it is the client's part to stop the workers.
_WORKER_PRELOAD = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"
_KEEP_FREED_MEMORY = """
import ctypes
M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4
ctypes.CDLL(None).mallopt(M_MMAP_MAX, 0)
ctypes.CDLL(None).mallopt(M_TRIM_THRESHOLD, 2**31 - 1)
"""
"""Makes glibc keep one block's memory for the next. Fresh pages are slow in a virtual machine."""
_START_METHOD = "distributed.worker.multiprocessing-method"
_LOCAL_SETTINGS = {
    # Dask's watches wake every process up to 50 times a second, which slows a run.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.cycle": "5s",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.worker.memory.monitor-interval": "500ms",
    "distributed.scheduler.work-stealing-interval": "2s",
    # On a busy machine, a killed worker takes longer than the usual 15 s to come back.
    "distributed.deploy.lost-worker-timeout": "600s",
    # Dask's own value makes glibc hand back and fault in every strip's arrays anew.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**27,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    # Only glibc's first arena can hold, and so reuse, arrays of over 64 MiB.
    "distributed.nanny.pre-spawn-environ.MALLOC_ARENA_MAX": 1,
}


@contextmanager
def connect(
    compute: Compute,
    *,
    threads_suffice: bool = False,
    keeps_memory: bool = False,
    worker_wait_s: float | None = None,
) -> Iterator[Client]:
    """Yield a client of the scheduler in `compute`, else the current one, else a local cluster's.

    With `threads_suffice`, a local cluster stays in this process, which is quicker to start. With
    `keeps_memory`, which suits tasks of a bounded size, local workers reuse the memory they free.
    Raises `ClusterError` if the cluster is lost, has a worker with other code, or has none for
    `WORKER_WAIT_S`. The wait for the first worker may be shortened to `worker_wait_s`.
    """
    with ExitStack() as stack:
        current = _current_client()
        if compute.scheduler:
            client = stack.enter_context(_dial(compute.scheduler))
        elif current:
            client = current
        else:
            workers = compute.workers or default_workers()
            cluster = stack.enter_context(_local_cluster(workers, threads_suffice, keeps_memory))
            client = stack.enter_context(_Client(cluster, set_as_default=False))
        stack.enter_context(client.as_current())
        try:
            _await_workers(client, worker_wait_s or WORKER_WAIT_S)
            check_releases(client)
            if client is not current and not threads_suffice:
                with suppress(KeyError):
                    logger.info("Dashboard: %s", client.dashboard_link)
            with checking_new_workers(client) as misfit, _watching_workers(client, misfit):
                yield client
        except KilledWorker as error:
            raise ClusterError(
                "Workers died again and again on one task, most likely for lack of memory. Give "
                "them more, or set a smaller block_size under [compute] and run with --restart."
            ) from error
        except (CancelledError, CommClosedError) as error:
            raise ClusterError(
                f"The Dask scheduler was lost or cancelled the work ({error}). Run again: "
                "finished blocks are kept."
            ) from error


def default_workers() -> int:
    """Return as many workers as this machine has cores and memory for."""
    return max(1, min(CPU_COUNT, MEMORY_LIMIT // WORKER_BYTES))


def capacity(client: Client | None, compute: Compute) -> tuple[int, float]:
    """Return how many tasks run at once, and the bytes of memory that each of them may use.

    Without a `client`, the figures are those of a local cluster on this machine.
    """
    workers = client.scheduler_info(n_workers=-1)["workers"].values() if client else ()
    if not workers:
        count = compute.workers or default_workers()
        return count, MEMORY_LIMIT / count
    shares = (
        (worker["memory_limit"] or WORKER_BYTES * worker["nthreads"]) / worker["nthreads"]
        for worker in workers
    )
    return sum(worker["nthreads"] for worker in workers), min(shares)


def _current_client() -> Client | None:
    with suppress(ValueError):
        return Client.current()
    return None


class _Client(Client):
    """A Dask client that closes itself if it cannot connect."""

    def start(self, **kwargs: Any) -> None:
        try:
            super().start(**kwargs)
        except BaseException:
            # Left to the garbage collector, closing can block the next client or the exit.
            self.close()
            raise


def _dial(address: str) -> Client:
    try:
        return _Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        remedy = "Check the address"
        if address.startswith("tls://"):
            remedy += ", and that DASK_CONFIG names this cluster's certificates"
        elif dask.config.get("distributed.comm.require-encryption"):
            remedy += ", which must begin with tls://"
        raise ClusterError(
            redact(f"Cannot reach the Dask scheduler at {address} ({error}). {remedy}.")
        ) from None


def _await_workers(client: Client, wait_s: float) -> None:
    if client.nthreads():
        return
    logger.info("Waiting for the cluster's first worker.")
    # An adaptive cluster starts workers only when there is work.
    nudge = client.submit(int, pure=False)
    try:
        nudge.result(timeout=wait_s)
    except TimeoutError:
        raise ClusterError(
            f"No worker joined the cluster in {wait_s:g} s. Start some, and run again."
        ) from None


@contextmanager
def _watching_workers(client: Client, misfit: Callable[[], str | None]) -> Iterator[None]:
    """Cancel the work submitted inside if no worker is left, or once `misfit` names a worker."""
    earlier, done, gave_up = set(client.futures), threading.Event(), threading.Event()

    def watch() -> None:
        last_seen = time.monotonic()
        while not done.wait(min(_WATCH_S, WORKER_WAIT_S / 30)):
            # Whoever waits for the work hears of a lost scheduler too.
            with suppress(OSError, CancelledError, RuntimeError):
                states = list(client.futures.items())
                pending = [k for k, state in states if k not in earlier and not state.done()]
                if not pending or client.nthreads():
                    last_seen = time.monotonic()
                elif time.monotonic() - last_seen > WORKER_WAIT_S:
                    gave_up.set()
                if pending and (gave_up.is_set() or misfit()):
                    client.cancel([Future(key, client) for key in pending])

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    except (CancelledError, KilledWorker):
        if gave_up.is_set():
            raise ClusterError(
                f"The cluster lost all its workers, and none came back in {WORKER_WAIT_S} s. Start "
                "some, and run again: finished blocks are kept."
            ) from None
        if client.status != "running" or not misfit():
            raise
    finally:
        done.set()
    if worker := misfit():
        raise other_code_error(worker)


@contextmanager
def _local_cluster(workers: int, in_process: bool, keeps_memory: bool) -> Iterator[LocalCluster]:
    # With Dask's in-process protocol, its web servers would listen on every interface.
    protocol = "tls" if dask.config.get("distributed.comm.require-encryption") else "tcp"
    options: dict[str, Any] = {
        "protocol": protocol,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    options |= {"silence_logs": logging.ERROR, "scheduler_kwargs": {"dashboard": not in_process}}
    with dask.config.set(_local_settings()), _script_hidden(), _environment_restored():
        if in_process:
            options |= {"n_workers": 1, "threads_per_worker": workers}
        else:
            # The fork server may be older than the latest change to the environment.
            options |= {"n_workers": workers, "threads_per_worker": 1, "env": dict(os.environ)}
            options |= {"memory_limit": MEMORY_LIMIT // workers}
            options["preload"] = [*dask.config.get("distributed.worker.preload"), _WORKER_PRELOAD]
            # Dask pauses a worker near its limit, and one that kept its memory would never resume.
            has_room = options["memory_limit"] >= 2 * WORKER_BYTES
            if keeps_memory and has_room and platform.libc_ver()[0] == "glibc":
                options["preload"].append(_KEEP_FREED_MEMORY)
            if get_mp_context().get_start_method() == "forkserver":
                _start_fork_server()
        with LocalCluster(processes=not in_process, **options) as cluster:
            yield cluster


def _local_settings() -> dict[str, Any]:
    """Return the Dask settings of a local cluster, except those that the user has chosen."""
    settings = dict(_LOCAL_SETTINGS)
    # Workers are then forked from one process that has done the imports. On macOS that crashes.
    if sys.platform == "linux":
        settings[_START_METHOD] = "forkserver"
    defaults, given = dask.config.merge(*dask.config.defaults), dask.config.collect()

    def is_chosen(key: str) -> bool:
        # Identity also tells a value that was set in code from an equal default.
        is_default = dask.config.get(key, None) is dask.config.get(key, None, config=defaults)
        return not is_default or dask.config.get(key, None, config=given) is not None

    return {key: value for key, value in settings.items() if not is_chosen(key)}


def _worker_variables() -> dict[str, str]:
    """Return the environment variables that Dask sets in this process before it starts a worker."""
    settings = {"PYTHONHASHSEED": 6640} | dask.config.get("distributed.nanny.pre-spawn-environ")
    return {name: str(value) for name, value in settings.items() if value is not None}


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Put back the variables that starting workers changes, which Dask would leave set."""
    # The variable for the parent's process ID has had two names.
    names = (*_worker_variables(), "__DASK_PARENT_PID", "DASK_PARENT")
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _start_fork_server() -> None:
    """Start the fork server ahead of the cluster, so that both do their imports at once."""
    from multiprocessing import forkserver

    # Libraries read these variables as they load. `preload` then removes them from the server.
    added = {name: value for name, value in _worker_variables().items() if name not in os.environ}
    os.environ.update(added, CANOPYWATCH_WORKER_VARIABLES=" ".join(added))
    forkserver.set_forkserver_preload(["canopywatch.runner.preload"])
    try:
        forkserver.ensure_running()
    finally:
        del os.environ["CANOPYWATCH_WORKER_VARIABLES"]


@contextmanager
def _script_hidden() -> Iterator[None]:
    """Keep workers from running the user's script again, which may lack a __main__ guard."""
    script = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {key: script[key] for key in ("__spec__", "__file__") if key in script}
    script.update(dict.fromkeys(hidden))
    try:
        yield
    finally:
        script.update(hidden)
