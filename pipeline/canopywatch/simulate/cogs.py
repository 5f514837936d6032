"""Write several Cloud Optimized GeoTIFFs side by side, one block at a time."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.io import DatasetWriter
from rasterio.session import DummySession
from rasterio.windows import Window as RasterWindow

from canopywatch.core.grid import Grid, Window

_GDAL_SETTINGS = {
    "GDAL_CACHEMAX": 64 * 2**20,
    # Looking for side files and looking up the CRS cost more than a small file's pixels do.
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GTIFF_SRS_SOURCE": "GEOKEYS",
}


@dataclass(frozen=True)
class Raster:
    """A file to write, whose pixels are `step` times as wide as the grid's."""

    path: Path
    step: int = 1
    nodata: float | None = None
    tile: int = 512
    resampling: str = "nearest"


def write_rasters(
    grid: Grid,
    rasters: Mapping[str, Raster],
    blocks: Iterable[tuple[Window, Mapping[str, np.ndarray]]],
    scratch: Path,
) -> None:
    """Write `rasters` as COGs, from blocks that hold a (y, x) or (band, y, x) array for each."""
    with rasterio.Env(DummySession(), **_GDAL_SETTINGS), TemporaryDirectory(dir=scratch) as folder:
        with ExitStack() as stack:
            drafts: dict[str, DatasetWriter] = {}
            for block, arrays in blocks:
                for name, raster in rasters.items():
                    values = arrays[name].reshape(-1, *arrays[name].shape[-2:])
                    if name not in drafts:
                        draft = _create_draft(Path(folder, name), grid, raster, values)
                        drafts[name] = stack.enter_context(draft)
                    corner = block.col // raster.step, block.row // raster.step
                    drafts[name].write(values, window=RasterWindow(*corner, *values.shape[:0:-1]))
        for name, raster in rasters.items():
            raster.path.parent.mkdir(parents=True, exist_ok=True)
            rasterio.shutil.copy(
                Path(folder, name),
                raster.path,
                driver="COG",
                blocksize=_tile_size(grid, raster),
                compress="deflate",
                predictor="yes",
                level=1,
                overview_resampling=raster.resampling,
                bigtiff="if_safer",
            )


def _tile_size(grid: Grid, raster: Raster) -> int:
    """Return the side of a file's tiles. A small file gets small ones, since padding is slow."""
    longest = max(grid.coarsen(raster.step).shape)
    return min(raster.tile, -(-longest // 128) * 128)


def _create_draft(path: Path, grid: Grid, raster: Raster, values: np.ndarray) -> DatasetWriter:
    grid = grid.coarsen(raster.step)
    return rasterio.open(
        path,
        "w",
        driver="GTiff",
        height=grid.height,
        width=grid.width,
        count=len(values),
        dtype=values.dtype,
        nodata=raster.nodata,
        crs=grid.crs,
        transform=grid.transform,
        tiled=True,
        blockxsize=192 if raster.step < 3 else 128,
        blockysize=192 if raster.step < 3 else 128,
        interleave="band",
        photometric="minisblack",
    )
