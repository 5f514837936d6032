"""A finished output as a lazy Dataset."""

from pathlib import Path

import dask.array
import numpy as np
import rioxarray  # noqa: F401 (adds the .rio accessor)
import xarray as xr

from canopywatch.errors import InputError
from canopywatch.grid import Window
from canopywatch.layers import STATUS, monitoring_layers
from canopywatch.products.dates import decode_dates
from canopywatch.products.palette import STATUS_CLASSES
from canopywatch.products.reading import StoredLayer
from canopywatch.storage import Folder

_CHUNK = 1024
_FIRST = {layer.name for layer in monitoring_layers(())}
_DATE_TYPE = "datetime64[ns]"


def open_output(folder: str | Path, *, max_size: int | None = None) -> xr.Dataset:
    """Open the layers of an output folder or s3:// URL, reading no pixel yet.

    Dates are datetime64 with NaT for none; the other layers keep their stored type and codes.
    `max_size` gives a preview from the files' overviews, with at most that many pixels a side.
    """
    if max_size is not None and max_size < 1:
        raise InputError(f"max_size = {max_size} leaves no pixel. Give 1 or more, such as 1000.")
    url = Folder.at(folder).url
    layers = _find_layers(Folder(url))
    if max_size:
        layers = [stored.reduced(max_size) for stored in layers]
    grid = layers[0].grid
    coords: dict[str, object] = {"y": grid.y, "x": grid.x}
    variables: dict[str, tuple] = {}
    for stored in sorted(layers, key=lambda stored: stored.layer.name not in _FIRST):
        name, bands = stored.layer.name, list(stored.layer.bands)
        if bands:
            axis = "signal" if coords.setdefault("signal", bands) == bands else f"{name}_band"
            coords[axis] = bands
            variables[name] = (axis, "y", "x"), _lazy(stored), _attributes(stored)
        else:
            variables[name] = ("y", "x"), _lazy(stored)[0], _attributes(stored)
    dataset = xr.Dataset(variables, coords)
    return dataset.rio.write_crs(grid.crs).rio.write_transform(grid.transform)


def _find_layers(folder: Folder) -> list[StoredLayer]:
    """Status and the other layers of its grid. People keep their own rasters here too."""
    try:
        files = folder.names()
    except OSError as error:
        raise InputError(
            f"Cannot list {folder}: {error}. Check the path and your access."
        ) from error
    names = [file[:-4] for file in files if file.endswith(".tif") and not file.startswith(".")]
    is_folder = not folder.url.endswith(".tif")
    status = is_folder and STATUS.name in names and StoredLayer.find(folder, STATUS.name)
    if not status:
        raise InputError(
            f"{folder} is not a finished output: it holds no status.tif written by canopywatch. "
            "Give the job's output folder, once the job has run."
        )
    others = (StoredLayer.find(folder, name) for name in names if name != STATUS.name)
    return [status, *(other for other in others if other and other.grid == status.grid)]


def _lazy(stored: StoredLayer) -> dask.array.Array:
    layer = stored.layer
    shape = (len(layer.bands) or 1, *stored.grid.shape)
    dtype = _DATE_TYPE if layer.is_date else layer.dtype
    # A rerun replaces the files, and a cluster must not answer with chunks that it still holds.
    version = stored.folder.fs.ukey(stored.folder.path(f"{layer.name}.tif"))
    return dask.array.map_blocks(
        _read_chunk,
        stored=stored,
        name=f"{layer.name}-{dask.base.tokenize(stored, version)}",
        chunks=dask.array.core.normalize_chunks((-1, _CHUNK, _CHUNK), shape),
        dtype=dtype,
        meta=np.empty((0, 0, 0), dtype),
    )


def _read_chunk(stored: StoredLayer, block_info: dict) -> np.ndarray:
    _, (top, bottom), (left, right) = block_info[None]["array-location"]
    values = stored.read(Window(top, left, bottom - top, right - left))
    return decode_dates(values).astype(_DATE_TYPE) if stored.layer.is_date else values


def _attributes(stored: StoredLayer) -> dict[str, object]:
    layer = stored.layer
    attributes: dict[str, object] = {"long_name": layer.description}
    if not layer.is_date:
        attributes["_FillValue"] = np.dtype(layer.dtype).type(layer.nodata)
    if layer.name == STATUS.name:
        attributes["flag_values"] = [code.value for code in STATUS_CLASSES]
        attributes["flag_meanings"] = " ".join(code.name.lower() for code in STATUS_CLASSES)
    return attributes
