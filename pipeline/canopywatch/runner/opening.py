"""`open_cube`: a job's scenes as a lazy cube."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import xarray as xr

from canopywatch.cube.inventory import open_site
from canopywatch.cube.lazy import lazy_cube
from canopywatch.detectors.choice import bands_of
from canopywatch.job import Job, as_job
from canopywatch.runner.setup import set_up
from canopywatch.signals import canonical_name


def open_cube(
    job: Job | str | Path, *, bands: Sequence[str] | None = None, preview_m: float | None = None
) -> xr.Dataset:
    """Search the catalogues, and return a lazy float32 (time, y, x) variable for each band.

    Values are reflectance, or backscatter in dB, and NaN where masked or outside the forest.
    `bands` defaults to those of the job's signals. `preview_m` gives a quick look with pixels
    of that size, picked from the files' overviews.
    """
    job = as_job(job)
    if bands is not None:
        bands = bands_of(map(canonical_name, [bands] if isinstance(bands, str) else bands))
    if preview_m is not None:
        job = job.replace(area=job.area.replace(resolution=preview_m))
    recipe = set_up(job, open_site(job), bands=bands).recipe
    return lazy_cube(
        replace(recipe, preview=preview_m is not None), chunk_size=job.compute.block_size
    )
