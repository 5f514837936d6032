"""A result of `detect`, checked and put in the form from which products are written."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import dask
import numpy as np
import xarray as xr
from pyproj import CRS, Geod

from canopywatch.core.geometry import transformer
from canopywatch.core.grid import Grid
from canopywatch.core.layers import CHANGE_DATE, DETECTED_LAYERS, ONSET_DATE, STATUS, Layer
from canopywatch.cube.adapter import grid_of
from canopywatch.cube.adapter.georeferencing import find_axes, georeference, has_axes
from canopywatch.cube.origin import recorded_origin
from canopywatch.display import get_logger
from canopywatch.errors import InputError
from canopywatch.io.storage import Folder
from canopywatch.job import Products
from canopywatch.products.datasets import ComputedLayers, compute_layers
from canopywatch.products.stands import Stands, read_stands

logger = get_logger(__name__)

_CHUNK = 1024
_CHUNKS_AT_ONCE = 16
_NOTED_AREA_ERROR, _MOST_AREA_ERROR = 0.01, 0.05
_REPROJECT = (
    "Reproject the cube before detect, as with cube.rio.reproject(cube.rio.estimate_utm_crs())."
)


@dataclass(frozen=True)
class ResultLayers:
    """The layers of a result, north up on a grid in metres. Making one computes no pixel."""

    dataset: xr.Dataset
    layers: tuple[Layer, ...]
    grid: Grid
    notes: tuple[str, ...]
    """Sentences that tell what was left out, or is not exact."""
    is_part: bool
    """Whether the result covers only a part of the area of its job."""

    @classmethod
    def of(cls, result: xr.Dataset) -> Self:
        """Check a result, which may have been computed, cut, masked, flipped or transposed."""
        _require_layers(result)
        spec, result = recorded_origin(result).spec, _north_up(result)
        grid = _metric_grid(result)
        known = {layer.name: layer for layer in DETECTED_LAYERS}
        found = [_stored_form(result, known[str(name)]) for name in result if name in known]
        notes = _area_notes(grid)
        if others := [str(name) for name in result if name not in known]:
            notes.append(f"Left out, since they are no layers of detect: {', '.join(others)}.")
        for note in notes:
            logger.warning("%s", note)
        dataset = xr.Dataset({layer.name: values for layer, values in found}, attrs=result.attrs)
        is_part = spec is not None and spec.grid.shape != grid.shape
        return cls(dataset, tuple(layer for layer, _ in found), grid, tuple(notes), is_part)

    def read_stands(self, table: Products) -> Stands | None:
        """Read the stands that `table` names. A part of a job's area may lie outside them all."""
        return read_stands(table, self.grid, may_miss=self.is_part)

    def compute(self, folder: Folder, *, beside: Any = None) -> tuple[ComputedLayers, Any]:
        """Compute the layers into the empty `folder`, and return them and the value of `beside`."""
        folder.write("shared", b"")
        # Workers on other machines send their chunks back, which must not all wait in memory.
        is_shared = dask.delayed(folder.exists)("shared").compute()
        at_once = None if is_shared else _CHUNKS_AT_ONCE
        return compute_layers(
            self.dataset, self.layers, self.grid, folder, beside=beside, chunks_at_once=at_once
        )


def products_of(
    result: xr.Dataset,
    products: Products | Mapping[str, Any] | None,
    min_patch_ha: float | None,
) -> Products:
    """Return the [products] table of the job behind a result, with the keys that a user gave."""
    job, given = recorded_origin(result).job, Products.of(products)
    kept = job.products.model_dump(exclude_unset=True) if job else {}
    if not job and "min_patch_ha" in result.attrs:
        kept["min_patch_ha"] = float(result.attrs["min_patch_ha"])
    if "stands" in given.model_fields_set:
        kept = {key: value for key, value in kept.items() if not key.startswith("stand_")}
    table = Products(**kept | given.model_dump(exclude_unset=True))
    return table if min_patch_ha is None else table.replace(min_patch_ha=min_patch_ha)


def _require_layers(result: object) -> None:
    if not isinstance(result, xr.Dataset):
        raise InputError(
            f"A {type(result).__name__} is no result of detect. Give the whole Dataset that detect "
            "returned."
        )
    needed = (STATUS.name, CHANGE_DATE.name, ONSET_DATE.name)
    if missing := [name for name in needed if name not in result]:
        raise InputError(
            f"The Dataset lacks {', '.join(missing)}, from which patches are made. Give the whole "
            "Dataset that detect returned. A cube has to go through detect first."
        )


def _north_up(result: xr.Dataset) -> xr.Dataset:
    """Name the axes y and x, and let them run from north to south and from west to east."""
    result = georeference(result, find_axes(result), [])
    if not has_axes(result):
        raise InputError(
            f"The result has the sizes {dict(result.sizes)}, and is no map with coordinates y and "
            "x. Give detect a (time, y, x) cube with coordinates, or unstack the pixels."
        )
    if not result.sizes["y"] or not result.sizes["x"]:
        raise InputError(
            "The result has no pixel. If it was cut with sel, check that the slices lie on the map "
            "and run in the order of the coordinates: y usually falls, as in slice(north, south)."
        )
    y, x = result["y"].values, result["x"].values
    reversed_axes = {"y": y[0] < y[-1], "x": x[0] > x[-1]}
    return result.isel({axis: slice(None, None, -1) for axis in "yx" if reversed_axes[axis]})


def _metric_grid(result: xr.Dataset) -> Grid:
    if not result.rio.crs:
        raise InputError(
            "The result has no CRS, so its patches have no place or area. Name the CRS of its "
            'coordinates, as with result.rio.write_crs("EPSG:32633").'
        )
    crs = CRS.from_user_input(result.rio.crs)
    if (unit := crs.axis_info[0].unit_name) != "metre":
        raise InputError(
            f"The result's CRS, {crs.name}, counts in the {unit}, and hectares need metres. "
            f"{_REPROJECT}"
        )
    if not result.rio.crs.to_epsg():
        raise InputError(f"The result's CRS has no EPSG code, which the maps need. {_REPROJECT}")
    return grid_of(result)


def _area_notes(grid: Grid) -> list[str]:
    """Refuse a grid whose hectares are far from those on the ground, and note a small error."""
    crs, (west, south, east, north) = CRS.from_epsg(grid.epsg), grid.bounds
    to_degrees, ellipsoid = transformer(crs, CRS.from_epsg(4326)), Geod(ellps="WGS84")
    # These are the corners of a hectare on the map.
    across, up = np.array([[-50, 50, 50, -50], [-50, -50, 50, 50]])
    true_ha = [
        abs(ellipsoid.polygon_area_perimeter(*to_degrees.transform(x + across, y + up))[0]) / 1e4
        for x in np.linspace(west, east, 3)
        for y in np.linspace(south, north, 3)
    ]
    if not np.all(np.array(true_ha) > 0):
        raise InputError(
            f"The result's coordinates lie outside the part of the Earth that {crs.name} covers. "
            "Name their true CRS with .rio.write_crs()."
        )
    error = max(abs(1 / area - 1) for area in true_ha)
    fault = f"In {crs.name}, hectares here differ by up to {error:.0%} from those on the ground."
    if error > _MOST_AREA_ERROR:
        raise InputError(f"{fault} {_REPROJECT}")
    return [fault] if error > _NOTED_AREA_ERROR else []


def _stored_form(result: xr.Dataset, layer: Layer) -> tuple[Layer, xr.Variable]:
    """Return a layer with its bands' names, and its values in chunks and with its own nodata."""
    values = result[layer.name]
    if layer.name == "magnitude" and "signal" in values.coords:
        values = values if "signal" in values.dims else values.expand_dims("signal")
        layer = replace(layer, bands=tuple(map(str, values["signal"].values)))
    dims = ("signal", "y", "x") if layer.bands else ("y", "x")
    if set(values.dims) != set(dims) or layer.is_date != (values.dtype.kind == "M"):
        raise InputError(
            f"The result's {layer.name} is {values.dtype} with the sizes {dict(values.sizes)}, "
            "which is not how detect made it. Give one result, with its layers in their own types."
        )
    variable = values.variable.transpose(*dims)
    if variable.chunks is None:
        variable = variable.chunk({"y": _CHUNK, "x": _CHUNK})
    if variable.dtype.kind == "f" and not np.isnan(layer.nodata):
        # `where` leaves NaN, which a cast would turn into stable forest.
        variable = variable.fillna(int(layer.nodata))
    return layer, variable
