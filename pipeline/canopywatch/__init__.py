"""Near real-time forest change maps from Sentinel-2, on Dask."""

__version__ = "0.1.0"
