"""Checking that a cluster's workers run this very code, and see the same files."""

import hashlib
import pkgutil
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from distributed import Client, Worker, WorkerPlugin

import canopywatch
from canopywatch.errors import ClusterError, redact
from canopywatch.io.storage import Folder

_LEAVING_S = 2
"""How long the scheduler may take to notice that a worker has left."""
_REMEDY = f"Install the same canopywatch {canopywatch.__version__} on every worker, and restart it."


def digest_sources(package: Path) -> str:
    """Return a digest of a package's modules, which ignores line endings and editors' copies."""
    modules = sorted(path.relative_to(package).parts for path in package.rglob("*.py"))
    digest = hashlib.sha256()
    for parts in modules:
        if all(part.removesuffix(".py").isidentifier() for part in parts):
            digest.update(package.joinpath(*parts).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


# It is taken at import, since an upgrade changes the files but not the code that is running.
SOURCE_DIGEST = digest_sources(Path(canopywatch.__file__).parent)


def other_code_error(worker: str) -> ClusterError:
    """Return the error for a worker whose modules differ from those of the client."""
    return ClusterError(f"The worker {worker} has other code than this process. {_REMEDY}")


def check_releases(client: Client) -> None:
    """Refuse workers with other code. They are asked through the standard library alone."""
    for worker, version in _ask(client, pkgutil.resolve_name, "canopywatch:__version__").items():
        if version != canopywatch.__version__:
            fault = f"has canopywatch {version}"
            if isinstance(version, Exception):
                fault = f"lacks canopywatch, or cannot import it ({version!r})"
            raise ClusterError(f"The worker {worker} {fault}. {_REMEDY}")
    for worker, digest in _ask(client, pkgutil.resolve_name, f"{__name__}:SOURCE_DIGEST").items():
        if isinstance(digest, Exception):
            raise ClusterError(f"The worker {worker} failed a check ({digest!r}). {_REMEDY}")
        if digest != SOURCE_DIGEST:
            raise other_code_error(worker)


@contextmanager
def checking_new_workers(client: Client) -> Iterator[Callable[[], str | None]]:
    """Check each worker as it joins. Yields a function that names one with other code, if any."""
    key, attribute, ours = (
        f"canopywatch-{uuid.uuid4().hex}",
        f"{__name__}:SOURCE_DIGEST",
        SOURCE_DIGEST,
    )

    # A local class travels by value, so a worker needs no canopywatch to run it. It only reports,
    # since a killed client leaves it behind.
    class ReleaseCheck(WorkerPlugin):
        async def setup(self, worker: Worker) -> None:
            with suppress(Exception):
                if pkgutil.resolve_name(attribute) == ours:
                    return
            await worker.scheduler.set_metadata(keys=[key], value=worker.address)

    # The scheduler keeps the plugin even if a worker leaves while it is handed out.
    with suppress(OSError):
        client.register_plugin(ReleaseCheck(), name=key)
    try:
        yield lambda: client.get_metadata(key, None)
    finally:
        if client.status == "running":
            with suppress(OSError):
                client.unregister_worker_plugin(key)


def check_access(client: Client, state: Folder, inputs: Sequence[str]) -> None:
    """Refuse workers that cannot see the folder `state`, or one of the local `inputs`."""
    probe = f"probe-{uuid.uuid4().hex}"
    state.write(probe, b"")
    try:
        faults = _ask(client, _describe_access_fault, state, probe, inputs)
    finally:
        state.remove(probe)
    for worker, fault in faults.items():
        if isinstance(fault, Exception):
            fault = f"failed a check ({fault!r}). See its log, and restart it"
        if fault:
            raise ClusterError(redact(f"The worker {worker} {fault}."))


def _ask(client: Client, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """Return each worker's result or exception. A worker that has just left is passed over."""
    answers = client.run(function, *arguments, on_error="return")
    if lost := {worker for worker, answer in answers.items() if isinstance(answer, OSError)}:
        time.sleep(_LEAVING_S)
        lost -= client.nthreads().keys()
    return {worker: answer for worker, answer in answers.items() if worker not in lost}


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
