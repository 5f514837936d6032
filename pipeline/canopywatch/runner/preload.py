"""The imports that local workers need, done once in the fork server that they are forked from.

Only that server has the variable CANOPYWATCH_WORKER_VARIABLES, so elsewhere this module does
nothing. The server outlives the run and also serves the caller's own `multiprocessing`, so its
handling of Ctrl-C and its environment are put back as they were.
"""

import gc
import os
import signal
from importlib import import_module

if (_variables := os.environ.pop("CANOPYWATCH_WORKER_VARIABLES", None)) is not None:
    _handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.disable()
    try:
        for name in ("cluster", "products", "pages", "runner.block"):
            import_module(f"canopywatch.{name}")
        import_module("numba.core.registry").cpu_target.target_context.refresh()
        # Freezing spares the workers' collector these objects, and keeps their memory shared.
        gc.freeze()
    finally:
        gc.enable()
        signal.signal(signal.SIGINT, _handler)
        for name in _variables.split():
            os.environ.pop(name, None)
