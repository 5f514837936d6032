"""How kernels are compiled: on first use, once per installation."""

import functools
import hashlib
import os
import re
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
import numpy as np
from filelock import FileLock

from canopywatch.kernels.lanes import WIDTH

_INLINED: dict[str, Any] = {
    "error_model": "numpy",
    "forceinline": True,
    # Python never calls a step, and leaving out the wrappers halves the time to compile.
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
_UNCOUNTED: dict[str, Any] = _INLINED | {"_nrt": False}
step: Callable[[Callable], Any] = numba.njit(**_UNCOUNTED)
"""Decorates a part of a kernel. It counts no references, so it may not create or return arrays."""
allocation: Callable[[Callable], Any] = numba.njit(**_INLINED)
"""Decorates a part of a kernel that creates arrays."""

_numba_settings_lock = threading.Lock()


def gufunc(
    types: str, layout: str, updates: tuple[str, ...] = ()
) -> Callable[[Callable], Callable]:
    """Decorate as `numba.guvectorize` does, but compile or load the kernel at its first call.

    `updates` names the inputs that the kernel changes in place, which saves copying a state.
    """

    def decorate(function: Callable) -> Callable:
        @functools.cache
        def compiled() -> Callable:
            with _shared_cache(function) as cache:
                build = numba.guvectorize([types], layout, cache=cache, writable_args=updates)
                return build(function).ufunc

        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            # Lanes that hold no pixel compute NaN by design.
            with np.errstate(all="ignore"):
                return compiled()(*arguments, **options)

        vars(call).update(types=types, compiled=compiled)
        return call

    return decorate


def kernel(types: str) -> Callable[[Callable], Callable]:
    """Decorate as `gufunc` does, but for a plain function with one signature."""

    def decorate(function: Callable) -> Callable:
        @functools.cache
        def compiled() -> Callable:
            with _shared_cache(function) as cache:
                return numba.njit(types, cache=cache, nogil=True, error_model="numpy")(function)

        return functools.wraps(function)(lambda *arguments: compiled()(*arguments))

    return decorate


@contextmanager
def _shared_cache(function: Callable) -> Iterator[bool]:
    """Point Numba at the cache, if there is one, while other processes wait for the result."""
    folder = cache_folder(Path(function.__code__.co_filename))
    if folder is None:
        yield False
        return
    with _numba_settings_lock, FileLock(folder / "compile.lock"):
        config: Any = numba.config
        before, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            yield True
        finally:
            config.CACHE_DIR = before


@functools.cache
def cache_folder(module: Path) -> Path | None:
    """Return the first writable place for the compiled kernels of `module`, or None.

    Its name follows the source of the imported steps too, since Numba notices changes only in a
    kernel's own file.
    """
    here = Path(__file__).parent
    name = f"canopywatch-{hashlib.sha256(_source_with_imports(module)).hexdigest()[:16]}-{WIDTH}"
    for parent in _cache_parents(here):
        try:
            (parent / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=parent / name).close()
        except OSError:
            continue
        return parent / name
    return None


def _source_with_imports(module: Path) -> bytes:
    source = module.read_bytes()
    imported = re.findall(rb"^from canopywatch\.kernels\.(\w+) import", source, re.MULTILINE)
    files = (Path(__file__).with_name(f"{name.decode()}.py") for name in imported)
    return source + b"".join(map(_source_with_imports, files))


def _cache_parents(package: Path) -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield package / "__pycache__"
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    if home.is_absolute():
        yield home
