"""What local workers need, imported once in the fork server that they are forked from.

The fork server outlives the run and also serves the caller's own `multiprocessing`, so its
handling of Ctrl-C and its environment are put back as they were.
"""

import gc
import os
import signal
from importlib import import_module

_handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
gc.disable()
try:
    for name in (
        "distributed.worker",
        "canopywatch.products",
        "canopywatch.pages",
        "canopywatch.runner.block",
    ):
        import_module(name)
    import_module("numba.core.registry").cpu_target.target_context.refresh()
    # Spares the workers' collector these objects, and keeps their memory shared.
    gc.freeze()
finally:
    gc.enable()
    signal.signal(signal.SIGINT, _handler)
    for name in os.environ.pop("CANOPYWATCH_WORKER_VARIABLES", "").split():
        os.environ.pop(name, None)
