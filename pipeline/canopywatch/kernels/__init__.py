"""Numba arithmetic on bare arrays. Kernels are serial: Dask owns the parallelism."""
