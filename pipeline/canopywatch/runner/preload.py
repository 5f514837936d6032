"""What local workers need, imported once in the process that they are forked from."""

import gc
import signal
from importlib import import_module

# Ctrl-C reaches every process, and it is the client's part to stop the workers.
signal.signal(signal.SIGINT, signal.SIG_IGN)

gc.disable()
for name in ("distributed.worker", "zarr", "canopywatch.products", "canopywatch.runner.block"):
    import_module(name)
import_module("numba.core.registry").cpu_target.target_context.refresh()
# Spares the workers' collector these objects, and keeps their memory shared.
gc.freeze()
gc.enable()
