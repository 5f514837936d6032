"""Open what users compare as images: rasters, xarray objects, date windows of a job, and masks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial, reduce
from operator import mul
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import shapely
import xarray as xr

from canopywatch.core.grid import Grid, Window
from canopywatch.core.layers import COVER, Status
from canopywatch.core.signals import RADAR_BANDS
from canopywatch.cube.forest import Forest, open_forest
from canopywatch.cube.indices import signal_name, signal_series, with_indices
from canopywatch.cube.region import Region, load_region
from canopywatch.cube.search import Site
from canopywatch.cube.windows import OpenJob, date_window
from canopywatch.errors import InputError
from canopywatch.job import Area
from canopywatch.twodate.align import resample
from canopywatch.twodate.features import (
    as_names,
    composite,
    is_feature,
    statistic,
    time_features,
)
from canopywatch.twodate.images import (
    FLOATS,
    NEAR_INFRARED,
    RED,
    Image,
    as_bands,
    checked_names,
    from_bands,
)
from canopywatch.twodate.rasters import open_raster

Input = str | Path | xr.Dataset | xr.DataArray | tuple[str | date, str | date]

Mask = str | Path | xr.DataArray

_USUAL_BANDS = ("B02", "B03", "B04", "B05", "B08", "B8A", "B11", "B12", *RADAR_BANDS)


@dataclass(frozen=True)
class DateInput:
    """What is compared at one date: either a `raster`, or the `bands` of a cube."""

    name: str
    raster: Image | None = None
    bands: xr.Dataset | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return self.raster.bands if self.raster else tuple(map(str, self.cube))

    @property
    def is_series(self) -> bool:
        return self.bands is not None and "time" in self.bands.dims

    @property
    def has_ndvi(self) -> bool:
        names = {name.removesuffix("_p50") for name in self.names}
        return "NDVI" in names or all(names.intersection(band) for band in (RED, NEAR_INFRARED))

    def class_map(self) -> Image:
        """Return the input as a class map, which has one band and one date."""
        names = ["class"] if "class" in self.names else self.names
        if len(names) > 1 or (self.is_series and self.cube.sizes["time"] > 1):
            raise InputError(
                f"A class map has one band and one date, and {self.name} has more. Give two class "
                "maps, or labels with which to make them."
            )
        return self.only(names).image()

    def image(self, *, features: bool = False) -> Image:
        """Return the raster, or the cube's median over time, or its time features."""
        if features:
            summary = time_features(self.cube)
        elif self.raster:
            return self.raster.select([band for band in self.names if is_feature(band)])
        else:
            summary = composite(self.cube)
        return from_bands(summary[[name for name in summary if is_feature(str(name))]], self.name)

    def lowest_ndvi(self) -> Image:
        """Return NDVI, at its lowest if there are several dates. A lone band counts as NDVI."""
        if self.raster:
            return self.raster.as_ndvi()
        if not self.is_series:
            return self.image().as_ndvi()
        name = self.names[0] if len(self.names) == 1 else "NDVI"
        lowest = statistic(signal_series(self.cube, name), "min")
        return from_bands(composite(self.cube[[self.names[0]]]), self.name).with_band(
            "NDVI", lowest
        )

    def only(self, wanted: Sequence[str]) -> DateInput:
        """Keep those of the `wanted` bands that the input has."""
        if not (kept := [band for band in wanted if band in self.names]):
            raise InputError(
                f"There is none of the bands {', '.join(wanted)} in {self.name}, which has "
                f"{', '.join(self.names)}. Choose some bands of each image."
            )
        if self.raster:
            return DateInput(self.name, self.raster.select(kept))
        return DateInput(self.name, bands=self.cube[kept])

    @property
    def cube(self) -> xr.Dataset:
        if self.bands is None:
            raise InputError(
                f"Time features need a series, and {self.name} is a single raster. Give cubes, or "
                "date windows of a job."
            )
        return self.bands


def open_inputs(
    inputs: Sequence[Input],
    *,
    job: OpenJob | None,
    bands: Sequence[str] | None = None,
    names: Sequence[Sequence[str] | None] = (None, None),
    zero_is_fill: bool = True,
) -> list[DateInput]:
    """Open the earlier and the later input, each with those of `bands` that it has.

    `names` holds, for each input, new names for all its bands, or None.
    """
    wanted = list(dict.fromkeys(map(signal_name, as_names(bands or ()))))
    windows = [date_window(given) for given in inputs]
    if windows[0] and windows[1] and windows[1] < windows[0]:
        raise InputError(
            f"The window from {windows[0][0]} comes after the one from {windows[1][0]}. Give the "
            "earlier one first."
        )
    opened = []
    for given, window, renamed, order in zip(
        inputs, windows, names, ("earlier", "later"), strict=True
    ):
        name = f"the window {window[0]}/{window[1]}" if window else f"the {order} image"
        if window and job is None:
            raise InputError(f"Give a job, for its area and catalogue, along with {name}.")
        if window and job:
            given = job.cube(window, partial(_bands_to_read, wanted), name)
        side = open_input(given, name, names=renamed, zero_is_fill=zero_is_fill)
        opened.append(side if side.raster else replace(side, bands=with_indices(side.cube, wanted)))
    for band in wanted:
        if not any(band in side.names for side in opened):
            found = dict.fromkeys(name for side in opened for name in side.names)
            raise InputError(f"Neither image has a band {band}. They have {', '.join(found)}.")
    return [side.only(wanted) for side in opened] if wanted else opened


def _bands_to_read(wanted: Sequence[str], available: set[str]) -> list[str]:
    """Choose the usual bands and the `wanted` ones. B08 serves for B8A unless that is wanted."""
    if "B08" in available and "B8A" not in wanted:
        available = available - {"B8A"}
    return [band for band in dict.fromkeys([*_USUAL_BANDS, *wanted]) if band in available]


def open_input(
    given: Input, name: str, *, names: Sequence[str] | None = None, zero_is_fill: bool = True
) -> DateInput:
    """Open a raster's path or an xarray object. `name` is what messages call the latter."""
    names = as_names(names or ())
    if isinstance(given, str | Path):
        raster = open_raster(given, names=names, zero_is_fill=zero_is_fill)
        return DateInput(raster.name, raster)
    if not isinstance(given, xr.Dataset | xr.DataArray):
        raise InputError(
            f"Cannot use a {type(given).__name__} as {name}. Give a raster's path, an xarray "
            "object with y and x, or a window such as '2018-06-01/2018-08-31' with job."
        )
    bands = as_bands(given, name)
    if names:
        bands = bands.rename(dict(zip(bands, checked_names(names, len(bands), name), strict=True)))
    return DateInput(name, bands=bands)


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
    image = from_bands(composite(as_bands(mask.rename("mask"), "the mask")), "the mask")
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
