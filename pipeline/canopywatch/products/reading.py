"""Read a published layer back, from disk or S3, at any power of two of its pixel size."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import IO

import numpy as np
import rasterio
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader
from rasterio.windows import Window as RasterWindow

from canopywatch.errors import InputError
from canopywatch.grid import Grid, Window
from canopywatch.layers import Layer
from canopywatch.products.cog import CONTENT_TAG
from canopywatch.remote import STRICT_READS
from canopywatch.storage import Folder

_REQUEST_BYTES = 2**18


@dataclass(frozen=True)
class StoredLayer:
    """A layer's COG. It holds no open file, so it travels to workers."""

    folder: Folder
    layer: Layer
    grid: Grid
    overview_count: int
    halvings: int = 0
    """How often the file's grid was halved to give `grid`."""

    @classmethod
    def find(cls, folder: Folder, name: str) -> StoredLayer | None:
        """The layer in `name`.tif, or None if other software made that file."""
        with _open(folder, name) as file:
            tags = file.tags()
            if CONTENT_TAG not in tags or not file.crs or file.nodata is None:
                return None
            layer = Layer(
                name,
                file.dtypes[0],
                file.nodata,
                tags.get("TIFFTAG_IMAGEDESCRIPTION", name),
                is_date=tags[CONTENT_TAG] == "dates",
                bands=file.descriptions if tags[CONTENT_TAG] == "bands" else (),
            )
            size, _, west, _, _, north = file.transform[:6]
            grid = Grid(file.crs.to_epsg(), west, north, size, *file.shape)
            return cls(folder, layer, grid, len(file.overviews(1)))

    def reduced(self, max_size: int) -> StoredLayer:
        """The finest view with at most `max_size` pixels a side."""
        view = self
        while max(view.grid.shape) > max_size:
            view = view.halved(1)
        return view

    def halved(self, times: int) -> StoredLayer:
        return replace(self, grid=self.grid.coarsen(2**times), halvings=self.halvings + times)

    def read(self, window: Window | None = None) -> np.ndarray:
        """A window of `grid`, or all of it, as (band, y, x)."""
        window = window or Window(0, 0, *self.grid.shape)
        level = min(self.halvings, self.overview_count)
        step = 2 ** (self.halvings - level)
        edges = (window.col, window.row, window.width, window.height)
        with _open(self.folder, self.layer.name, level) as file:
            values = file.read(window=RasterWindow(*(edge * step for edge in edges)))
        return values[:, ::step, ::step]


@contextmanager
def _open(folder: Folder, name: str, level: int = 0) -> Iterator[DatasetReader]:
    path = folder.path(f"{name}.tif")
    options: dict[str, object] = {"overview_level": level - 1} if level else {}
    location = path
    if not folder.is_local:
        location = path.partition("://")[2]
        options["opener"] = partial(_open_object, folder, location)
    try:
        with (
            rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR", **STRICT_READS),
            rasterio.open(location, driver="GTiff", **options) as file,
        ):
            yield file
    except RasterioError as error:
        raise InputError(
            f"Cannot read {path}: {str(error.__cause__ or error).rstrip('.')}. If the file is "
            "damaged, restore it or make the output again."
        ) from error


def _open_object(folder: Folder, location: str, wanted: str, mode: str = "rb") -> IO[bytes]:
    """Open a file with the keys and endpoint that wrote it. rasterio probes other names too."""
    if wanted != location:
        raise FileNotFoundError(wanted)
    # fsspec's handles of one file compare equal, so rasterio would close one for another.
    return io.BufferedReader(folder.fs.open(location, mode, block_size=_REQUEST_BYTES))
