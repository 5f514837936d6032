"""Which pixels to compare: 1 for those, 0 outside the forest mask, NaN outside the area."""

from dataclasses import replace
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import shapely
import xarray as xr

from canopywatch.cube.forest import Forest, open_forest
from canopywatch.geo.area import load_region
from canopywatch.grid import Grid, Window
from canopywatch.job import Area, Job
from canopywatch.twodate.align import resample
from canopywatch.twodate.images import Image, as_bands, from_bands

Mask = str | Path | xr.DataArray


def open_mask(mask: Mask | None, job: Job | None, frame: Image) -> Image | None:
    """`mask`, or else the job's forest mask, within the job's area and on the grid of `frame`."""
    in_memory = isinstance(mask, xr.DataArray)
    image = _from_array(mask, frame) if isinstance(mask, xr.DataArray) else None
    if job is None and (mask is None or in_memory):
        return image
    grid = frame.grid("A mask file or a job")
    area = job.area if job else Area(bbox=grid.bounds, crs=grid.crs)
    if mask is not None:
        file = None if in_memory else mask
        area = area.replace(forest_mask=file, forest_classes=(), forest_min=None, forest_layer=None)
    region = load_region(area)
    year = job.period.monitor_start.year if job else 0
    forest = open_forest(area, region, year) if area.forest_mask else None
    outline = dask.delayed(region.in_crs(grid.epsg).wkb if job else None, pure=True)
    chunks = ((1,), *frame.data.chunks[1:])
    data = da.map_blocks(_read, forest, outline, grid, chunks=chunks, meta=frame.data._meta)
    return replace(
        frame, name="the mask", bands=("mask",), data=data * image.data if image else data
    )


def _from_array(mask: xr.DataArray, frame: Image) -> Image:
    image = from_bands(as_bands(mask.rename("mask"), "the mask"), "the mask")
    # Comparisons such as `cover > 30` may drop the CRS.
    image = resample(replace(image, crs=image.crs or frame.crs), frame)
    return image.with_band("mask", (image.data[0] > 0).astype(np.float32))


def _read(forest: Forest | None, outline: bytes | None, grid: Grid, block_info: dict) -> np.ndarray:
    _, (top, bottom), (left, right) = block_info[None]["array-location"]
    grid = grid.crop(Window(top, left, bottom - top, right - left))
    values = (forest.read(grid) if forest else np.ones(grid.shape)).astype(np.float32)
    if outline and not (area := shapely.from_wkb(outline)).covers(shapely.box(*grid.bounds)):
        values[~shapely.intersects_xy(area, grid.x, grid.y[:, None])] = np.nan
    return values[None]
