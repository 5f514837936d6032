"""Open a raster, or a folder with a file for each band, as a lazy Dataset for the adapter."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from pyproj import CRS
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import DatasetReader

from canopywatch.core.quality import mask_kind
from canopywatch.core.signals import known_name
from canopywatch.cube.adapter import adapt, band_name
from canopywatch.cube.alignment import align
from canopywatch.cube.images import BLOCK, Image
from canopywatch.errors import InputError, redact
from canopywatch.io.rasters import Raster, file_version

_SUFFIXES = (".tif", ".tiff", ".jp2", ".vrt", ".img")
_COLOURS = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
_WORD = re.compile(r"QA_PIXEL|PIXEL_QA|SR_B\d|[^\W_]+")


def open_imagery(
    given: object, name: str, *, zero_is_fill: bool = True, **options: Any
) -> xr.Dataset:
    """Adapt a raster, a folder or an xarray object, with or without dates.

    `options` are those of `adapt`. The result's attribute `name` is what messages call it.
    """
    if isinstance(given, str | Path):
        given = open_raster(given, zero_is_fill=zero_is_fill)
        name = given.attrs["name"]
    if not isinstance(given, xr.Dataset | xr.DataArray):
        raise InputError(
            f"Cannot use a {type(given).__name__} as {name}. Give a raster's path, an xarray "
            "object with y and x, or a window such as '2018-06-01/2018-08-31' with job."
        )
    return adapt(given, name, needs_time=False, **options).dataset.assign_attrs(name=name)


def open_raster(location: str | Path, *, zero_is_fill: bool = True) -> xr.Dataset:
    """Return the stored values of each band as lazy float32 (y, x), reading only the header.

    A band's nodata, scale and offset become its attributes, which `adapt` applies. With
    `zero_is_fill`, a pixel that is 0 in every band is missing if the file has no nodata.
    """
    if "://" not in str(location):
        location = Path(location).expanduser().absolute()
    if Path(location).is_dir():
        return _open_folder(Path(location))
    image, attrs = _open_file(str(location), zero_is_fill)
    return _as_dataset(image, image.name, image.bands, list(zip(image.data, attrs, strict=True)))


def _as_dataset(grid: Image, name: str, names: Sequence[str], bands: list[tuple]) -> xr.Dataset:
    """Make a Dataset on `grid` of `bands`, each of which is an array and its attributes."""
    variables = {key: (("y", "x"), *band) for key, band in zip(names, bands, strict=True)}
    return grid.to_dataset(variables).assign_attrs(name=name)


@dataclass(frozen=True)
class _Reader:
    """A file's bands as something that Dask can slice.

    rioxarray's own reader would leave URLs to GDAL, which can neither sign nor retry as `io` does.
    """

    raster: Raster
    indexes: tuple[int, ...]
    shape: tuple[int, int, int]
    zero_is_fill: bool
    dtype = np.dtype(np.float32)
    ndim = 3

    def __getitem__(self, key: tuple[slice, slice, slice]) -> np.ndarray:
        bands, rows, cols = key
        window = rows.indices(self.shape[1])[:2], cols.indices(self.shape[2])[:2]
        values = self.raster.read(partial(self._read, window=window))
        return values[bands, :: rows.step, :: cols.step]

    @np.errstate(over="ignore")  # nodata may lie beyond float32
    def _read(self, file: DatasetReader, window: tuple[tuple[int, int], ...]) -> np.ndarray:
        stored = file.read(self.indexes, window=window)
        values = stored.astype(np.float32, copy=False)
        if MaskFlags.per_dataset in file.mask_flag_enums[0]:
            values[:, file.read_masks(1, window=window) == 0] = np.nan
        elif file.nodata is None and self.zero_is_fill:
            values[:, ~stored.any(axis=0)] = np.nan
        return values


def _open_file(location: str, zero_is_fill: bool) -> tuple[Image, list[dict]]:
    """Return a file's stored values, and the attributes of each band."""
    raster = Raster(location, "image")
    return raster.inspect(partial(_lazy_bands, raster, zero_is_fill))


def _lazy_bands(
    raster: Raster, zero_is_fill: bool, file: DatasetReader
) -> tuple[Image, list[dict]]:
    name = redact(raster.href)
    indexes = tuple(n for n in file.indexes if file.colorinterp[n - 1] != ColorInterp.alpha)
    if not indexes or "complex" in file.dtypes[0]:
        raise InputError(f"{name} has no bands of real numbers. Save them as a GeoTIFF.")
    # Chunks are whole tiles or strips, so that none is decoded twice.
    tile_height, tile_width = file.block_shapes[0]
    width = tile_width * max(1, BLOCK // tile_width)
    height = tile_height * max(1, BLOCK**2 // width // tile_height)
    reader = _Reader(raster, indexes, (len(indexes), file.height, file.width), zero_is_fill)
    data = da.from_array(
        reader,
        chunks=(-1, height, width),
        name=f"read-{tokenize(reader, file_version(raster.href))}",
        meta=np.empty((0, 0, 0), np.float32),
        fancy=False,
        inline_array=True,
    )
    bands = tuple(_describe(file, index) for index in indexes)
    if len(set(bands)) < len(bands):
        bands = tuple(f"band{index}" for index in indexes)
    stated = {"nodata": file.nodatavals, "scale_factor": file.scales, "add_offset": file.offsets}
    stated["units"] = file.units
    attrs = [{key: values[index - 1] for key, values in stated.items()} for index in indexes]
    return Image(name, bands, data, CRS(file.crs) if file.crs else None, file.transform), attrs


def _describe(file: DatasetReader, index: int) -> str:
    # GDAL calls the first three of four bands of bytes red, green and blue, whatever they are.
    colour = file.colorinterp[index - 1]
    unnamed = colour.name if colour in _COLOURS and file.count == 3 else f"band{index}"
    return (file.descriptions[index - 1] or unnamed).strip()


def _open_folder(folder: Path) -> xr.Dataset:
    files: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        words = _WORD.findall(path.stem.upper())
        named = [word for word in words if mask_kind(word) or known_name(word.removeprefix("SR_"))]
        if not named or path.suffix.lower() not in _SUFFIXES or path.name.startswith("."):
            continue
        if (other := files.setdefault(band := band_name(named[-1]), path)) != path:
            raise InputError(f"{other} and {path.name} both hold {band}. Keep one in the folder.")
    if all(map(mask_kind, files)):
        raise InputError(
            f"{folder} holds no raster that is named after a band, such as B04.tif or "
            "scene_red.tif. Give one raster with all the bands, or a folder with one for each."
        )
    names = sorted(files, key=lambda band: (bool(mask_kind(band)), band))
    opened = [_open_file(str(files[band]), not mask_kind(band)) for band in names]
    images = align([image for image, _ in opened])
    bands = [(image.data[0], attrs[0]) for image, (_, attrs) in zip(images, opened, strict=True)]
    return _as_dataset(images[0], str(folder), names, bands)
