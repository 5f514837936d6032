"""Which pixels of an image count: those in the job's area and forest, and in a user's mask."""

from dataclasses import replace
from functools import reduce
from operator import mul
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import shapely
import xarray as xr

from canopywatch.core.grid import Grid, Window
from canopywatch.core.layers import COVER, Status
from canopywatch.cube.alignment import resample
from canopywatch.cube.forest import Forest, open_forest
from canopywatch.cube.images import FLOATS, Image
from canopywatch.cube.rasters import open_imagery
from canopywatch.cube.region import Region, load_region
from canopywatch.cube.search import Site
from canopywatch.job import Area

Mask = str | Path | xr.DataArray


def open_mask(
    mask: Mask | None, site: Site | None, before: object, frame: Image
) -> da.Array | None:
    """Combine `mask`, the job's area and forest, and the `cover` of a cube given as `before`.

    The result is (1, y, x) in the chunks of `frame`: 1 where the dates are to be compared, 0
    outside the mask, and NaN outside the area. It is None if nothing limits the comparison.
    """
    parts = []
    if site:
        parts.append(_region_mask(site.region, site.forest, frame))
    if isinstance(before, xr.Dataset | xr.DataArray) and COVER in before.coords:
        cover = _resampled_mask(before[COVER], frame)
        parts.append(da.where(cover == Status.NO_DATA, np.float32(np.nan), cover == Status.STABLE))
    if isinstance(mask, xr.DataArray):
        parts.append((_resampled_mask(mask, frame) > 0).astype(np.float32))
    elif mask is not None:
        grid = frame.grid("A mask file")
        area = Area(bbox=grid.bounds, crs=grid.crs, forest_mask=mask)
        region = load_region(area)
        parts.append(_region_mask(region, open_forest(area, region, year=0), frame))
    return reduce(mul, parts) if parts else None


def _resampled_mask(mask: xr.DataArray, frame: Image) -> da.Array:
    bands = open_imagery(mask.rename("mask"), "the mask", holds_codes=True, announce=False)
    image = Image.of(bands.median("time") if "time" in bands.dims else bands, "the mask")
    # Comparisons such as `tree_cover > 30` may drop the CRS.
    return resample(replace(image, crs=image.crs or frame.crs), frame).data[:1]


def _region_mask(region: Region, forest: Forest, frame: Image) -> da.Array:
    grid = frame.grid("A job")
    outline = dask.delayed(region.in_crs(grid.epsg).wkb, pure=True)
    chunks = ((1,), *frame.data.chunks[1:])
    return da.map_blocks(_read_region, forest, outline, grid, chunks=chunks, meta=FLOATS)


def _read_region(forest: Forest, outline: bytes, grid: Grid, block_info: dict) -> np.ndarray:
    _, (top, bottom), (left, right) = block_info[None]["array-location"]
    grid = grid.crop(Window(top, left, bottom - top, right - left))
    values = forest.read(grid).astype(np.float32)
    if not (area := shapely.from_wkb(outline)).covers(shapely.box(*grid.bounds)):
        values[~shapely.intersects_xy(area, grid.x, grid.y[:, None])] = np.nan
    return values[None]
