"""Keeps the import that copies of the second release's deploy/slurm.py make."""

from canopywatch.cluster import WORKER_BYTES

__all__ = ["WORKER_BYTES"]
