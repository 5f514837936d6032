"""What local workers need, imported once in the process that they are forked from."""

import gc

import distributed.worker  # noqa: F401
import zarr  # noqa: F401

import canopywatch.detectors.choice
import canopywatch.products
import canopywatch.runner.block  # noqa: F401

# Spares the workers' collector these objects, and keeps their memory shared.
gc.freeze()
