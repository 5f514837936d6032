"""Connecting to a Dask cluster, checking its workers and handing them blocks."""

from canopywatch.cluster.connecting import WORKER_BYTES, capacity, connect

__all__ = ["WORKER_BYTES", "capacity", "connect"]
