"""Checking and fingerprinting users' rasters, such as forest masks and DEMs, around an area."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import shapely
from pyproj import CRS
from pyproj.exceptions import ProjError
from rasterio.io import DatasetReader

from canopywatch.core.geometry import LONLAT, crs_name
from canopywatch.core.grid import Window
from canopywatch.cube.region import Region
from canopywatch.display import get_logger
from canopywatch.errors import InputError
from canopywatch.io.rasters import Raster
from canopywatch.io.resampling import Georeference, read_masked

logger = get_logger(__name__)

MAX_SURVEY_BYTES = 256 * 2**20

_PIECE = 1024
_LISTED_VALUES = 256
# Not whole, so that an area whose edge lies on a pixel's edge is safe from rounding.
_MARGIN_PIXELS = 1.3


@dataclass(frozen=True)
class Survey:
    """A summary of the values that some rasters hold in and just around an area."""

    digest: str
    values: frozenset[float]
    """The least and greatest stored values, and some hundreds of others, without no-data."""
    dtype: str
    scale: float
    offset: float
    is_whole: bool
    """False if the area was too large to read, so that evenly spread pieces were sampled."""
    coverage: float
    """The share of the area's convex hull that lies within the files."""
    files: tuple[str, ...]
    """Local files that were needed, including those that a VRT points to."""


def survey(rasters: Sequence[Raster], region: Region, *, beyond: str) -> Survey:
    """Check that `rasters`, the tiles of one map, can be laid over `region`, and digest them.

    `beyond` says, for a warning, what the ground outside them counts as.
    """
    budget = MAX_SURVEY_BYTES // len(rasters)
    tiles = [tile for raster in rasters if (tile := _survey_file(raster, region, budget))]
    if not tiles:
        raise InputError(
            f"The {rasters[0]} lies off the area, which is at {region.place}. Give one that "
            "covers it, or check the file's CRS."
        )
    coverage = sum(tile.coverage for tile in tiles)
    if coverage < 0.98:
        logger.warning(
            "The %s covers about %.0f%% of the area. The rest counts as %s.",
            rasters[0],
            100 * coverage,
            beyond,
        )
    digests = "".join(sorted(tile.digest for tile in tiles))
    return replace(
        tiles[0],
        digest=hashlib.sha256(digests.encode()).hexdigest()[:16],
        values=frozenset().union(*(tile.values for tile in tiles)),
        is_whole=all(tile.is_whole for tile in tiles),
        coverage=coverage,
        files=tuple(file for tile in tiles for file in tile.files),
    )


def _survey_file(raster: Raster, region: Region, budget: int) -> Survey | None:
    def read(dataset: DatasetReader) -> Survey | None:
        _check_usable(dataset, raster)
        window, coverage = _footprint(dataset, region, raster)
        if window is None:
            return None
        pieces = window.split(_PIECE)
        size = window.height * window.width * np.dtype(dataset.dtypes[0]).itemsize
        stride = math.ceil(size / budget)
        digest = hashlib.sha256(_georeference_text(dataset, window).encode())
        values: set[float] = set()
        for piece in pieces[::stride]:
            pixels = read_masked(dataset, piece)
            digest.update(pixels.filled(0).tobytes() + np.packbits(pixels.mask).tobytes())
            found = np.unique(pixels.compressed())
            values.update(found[:_LISTED_VALUES].tolist(), found[-1:].tolist())
        if stride > 1 and raster.is_local:
            # An edit between the pieces will most likely change the size of a compressed file.
            digest.update(str(Path(raster.href).stat().st_size).encode())
        return Survey(
            digest=digest.hexdigest(),
            values=frozenset(values),
            dtype=dataset.dtypes[0],
            scale=dataset.scales[0],
            offset=dataset.offsets[0],
            is_whole=stride == 1,
            coverage=coverage,
            files=tuple(file for file in dataset.files if Path(file).is_file()),
        )

    return raster.inspect(read)


def _check_usable(dataset: DatasetReader, raster: Raster) -> None:
    bands = dataset.count - sum(kind.name == "alpha" for kind in dataset.colorinterp[1:])
    if bands != 1:
        raise InputError(
            f"The {raster} has {bands or len(dataset.subdatasets)} bands. Save the one that is "
            "meant as a GeoTIFF of its own, with its values and not as a rendered picture."
        )
    if not dataset.crs or not (dataset.crs.is_projected or dataset.crs.is_geographic):
        raise InputError(
            f"The {raster} names no CRS. Assign it, as in: rio edit-info --crs EPSG:32633 FILE"
        )
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        raise InputError(
            f"The {raster} does not say where its pixels lie. Save it as a georeferenced GeoTIFF, "
            "or copy its world file along with it."
        )


def _footprint(
    dataset: DatasetReader, region: Region, raster: Raster
) -> tuple[Window | None, float]:
    """Return the file's window around the area, and the share of the area that it covers."""
    hull = region.hull
    ring = shapely.get_coordinates(hull.segmentize(hull.length / 200))
    try:
        rows, cols = Georeference.of(dataset).locate(LONLAT, ring[:, 0], ring[:, 1])
    except ProjError as error:
        raise InputError(
            f"The CRS of the {raster} cannot be related to the Earth. Assign the right one."
        ) from error
    outline = shapely.multipoints(np.column_stack([cols, rows])[np.isfinite(rows)]).convex_hull
    inside = outline.intersection(shapely.box(0, 0, dataset.width, dataset.height))
    if not inside.area:
        return None, 0
    left, top = (math.floor(edge - _MARGIN_PIXELS) for edge in inside.bounds[:2])
    right, bottom = (math.ceil(edge + _MARGIN_PIXELS) for edge in inside.bounds[2:])
    around = Window(top, left, bottom - top, right - left)
    return around.overlap(Window(0, 0, *dataset.shape)), inside.area / outline.area


def _georeference_text(dataset: DatasetReader, window: Window) -> str:
    """Describe the position, scale and offset of `window`, as text for the digest."""
    step = dataset.transform
    corner = step * (window.col, window.row)
    numbers = (*corner, step.a, step.b, step.d, step.e, dataset.scales[0], dataset.offsets[0])
    crs = crs_name(CRS(dataset.crs.to_wkt()).to_2d())
    return " ".join([crs, str(window.shape), *(f"{number:.10g}" for number in numbers)])
