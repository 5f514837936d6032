"""Open a raster, or a folder with a file for each band, as a lazy image."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import dask.array as da
import numpy as np
import rasterio
from dask.base import tokenize
from pyproj import CRS
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from canopywatch.errors import InputError, redact
from canopywatch.signals import known_name
from canopywatch.twodate.align import align
from canopywatch.twodate.images import BLOCK, Image, band_name

_SUFFIXES = (".tif", ".tiff", ".jp2", ".vrt", ".img")
_SCENE_CLASSES = "SCL"
_CLEAR_CLASSES = (4, 5, 6, 7)
_COLOURS = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)


def open_raster(
    location: str | Path, *, names: Sequence[str] | None = None, zero_is_fill: bool = True
) -> Image:
    """Read only the header. `names` replace those of the file's bands; SCL masks the clouds.

    With `zero_is_fill`, a pixel that is 0 in every band is missing if the file has no nodata.
    """
    location = str(location)
    if "://" not in location and not location.startswith("/vsi"):
        location = str(Path(location).expanduser().absolute())
    is_folder = Path(location).is_dir()
    image = _open_folder(Path(location)) if is_folder else _open_file(location, zero_is_fill)
    if names is not None:
        if len(names) != len(image.bands):
            raise InputError(
                f"{image.name} has {len(image.bands)} bands, but {len(names)} names were given: "
                f"{', '.join(names)}. Name every band, in the file's order."
            )
        image = replace(image, bands=tuple(map(band_name, names)))
    if len(set(image.bands)) < len(image.bands):
        raise InputError(
            f"The bands of {image.name} repeat a name: {', '.join(image.bands)}. Give each its "
            "own with before_bands or after_bands."
        )
    return _without_clouds(image)


@dataclass(frozen=True)
class _Reader:
    """A file's bands as something that Dask can slice."""

    location: str
    indexes: tuple[int, ...]
    shape: tuple[int, int, int]
    zero_is_fill: bool
    dtype = np.dtype(np.float32)
    ndim = 3

    def __getitem__(self, key: tuple[slice, slice, slice]) -> np.ndarray:
        bands, rows, cols = key
        window = [part.indices(size)[:2] for part, size in zip(key, self.shape, strict=True)][1:]
        with _opened(self.location) as file:
            stored = file.read(self.indexes, window=window)
            values = stored.astype(np.float32, copy=False)
            flags = file.mask_flag_enums[0]
            if MaskFlags.per_dataset in flags:
                values[:, file.read_masks(1, window=window) == 0] = np.nan
            elif file.nodata is None and self.zero_is_fill:
                values[:, ~stored.any(axis=0)] = np.nan
            for index, raw, band in zip(self.indexes, stored, values, strict=True):
                if (nodata := file.nodatavals[index - 1]) is not None:
                    band[raw == raw.dtype.type(nodata)] = np.nan
                if (scale := file.scales[index - 1]) != 1:
                    band *= scale
                if offset := file.offsets[index - 1]:
                    band += offset
        return values[bands][:, :: rows.step, :: cols.step]


@contextmanager
def _opened(location: str) -> Iterator[DatasetReader]:
    try:
        with rasterio.open(location) as file:
            yield file
    except RasterioError as error:
        cause = str(error.__cause__ or error).removeprefix(f"{location}: ").rstrip(".")
        raise InputError(
            redact(f"Cannot read {location} as a raster: {cause}. Check the path and the file.")
        ) from None


def _open_file(location: str, zero_is_fill: bool) -> Image:
    name = redact(location)
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        with _opened(location) as file:
            indexes = [n for n in file.indexes if file.colorinterp[n - 1] != ColorInterp.alpha]
            if not indexes or "complex" in file.dtypes[0]:
                raise InputError(f"{name} has no bands of real numbers. Save it as a GeoTIFF.")
            bands = tuple(_describe(file, index) for index in indexes)
            reader = _Reader(location, tuple(indexes), (len(bands), *file.shape), zero_is_fill)
            crs, transform = CRS(file.crs) if file.crs else None, file.transform
            tile_height, tile_width = file.block_shapes[0]
    # Whole tiles or strips, so that none is decoded twice.
    width = tile_width * max(1, BLOCK // tile_width)
    height = tile_height * max(1, BLOCK**2 // width // tile_height)
    written = Path(location).stat().st_mtime_ns if Path(location).exists() else None
    data = da.from_array(
        reader,
        chunks=(-1, height, width),
        name=f"read-{tokenize(reader, written)}",
        meta=np.empty((0, 0, 0), np.float32),
        fancy=False,
        inline_array=True,
    )
    return Image(name, bands, data, crs, transform)


def _describe(file: DatasetReader, index: int) -> str:
    if description := file.descriptions[index - 1]:
        return band_name(description)
    # GDAL calls any three bands of bytes red, green and blue, so only those are believed.
    colour = file.colorinterp[index - 1]
    return band_name(colour.name) if colour in _COLOURS and file.count == 3 else f"band{index}"


def _open_folder(folder: Path) -> Image:
    files: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        words = re.split(r"[\W_]+", path.stem.upper())
        named = [word for word in words if word == _SCENE_CLASSES or known_name(word)]
        if not named or path.suffix.lower() not in _SUFFIXES or path.name.startswith("."):
            continue
        if (other := files.setdefault(band := band_name(named[-1]), path)) != path:
            raise InputError(f"{other} and {path.name} both hold {band}. Keep one in the folder.")
    if not set(files) - {_SCENE_CLASSES}:
        raise InputError(
            f"{folder} holds no raster that is named after a band, such as B04.tif or "
            "scene_red.tif. Give one raster with all the bands, or a folder with one for each."
        )
    bands = tuple(sorted(files))
    parts = align([_open_file(str(files[band]), True) for band in bands])
    data = da.concatenate([part.data[:1] for part in parts]).rechunk({0: -1})
    return replace(parts[0], name=str(folder), bands=bands, data=data)


def _without_clouds(image: Image) -> Image:
    names = [band.upper() for band in image.bands]
    if _SCENE_CLASSES not in names or len(names) == 1:
        return image
    at = names.index(_SCENE_CLASSES)
    chunks = ((len(names) - 1,), *image.data.chunks[1:])
    data = image.data.map_blocks(_mask_clouds, at, chunks=chunks, meta=image.data._meta)
    return replace(image, bands=image.bands[:at] + image.bands[at + 1 :], data=data)


def _mask_clouds(block: np.ndarray, at: int) -> np.ndarray:
    values = np.delete(block, at, axis=0)
    values[:, ~np.isin(block[at], _CLEAR_CLASSES)] = np.nan
    return values
