"""Where a user's cube lies: its axes, its CRS in each library's spelling, and its transform."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import rioxarray  # noqa: F401  (adds .rio)
import xarray as xr
from affine import Affine
from pyproj import CRS
from pyproj.exceptions import CRSError

from canopywatch.core.grid import Grid
from canopywatch.errors import InputError

GRID_MAPPING = "spatial_ref"
_AXES = {
    "x": ("x", "lon", "long", "longitude", "easting", "projection_x_coordinate"),
    "y": ("y", "lat", "latitude", "northing", "projection_y_coordinate"),
}
_CRS_KEYS = ("crs_wkt", "crs", "spatial_ref", "epsg", "proj:code", "proj:epsg", "proj:wkt2")
_MAPPING_KEYS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}


def find_axes(cube: xr.Dataset) -> dict[str, Hashable]:
    """Return the cube's own names for the dimensions x and y, where they are others."""
    axes: dict[str, Hashable] = {}
    for dim in cube.dims:
        clues = (dim, *(cube[dim].attrs.get(key) for key in ("axis", "standard_name")))
        for axis, spellings in _AXES.items():
            if axis not in cube.dims and any(str(clue).lower() in spellings for clue in clues):
                axes.setdefault(axis, dim)
    return axes


def has_axes(cube: xr.Dataset, axes: str = "yx") -> bool:
    """Tell whether `axes` are dimensions with coordinates. Stacked pixels have only the latter."""
    return all(axis in cube.dims and axis in cube.indexes for axis in axes)


def georeference(cube: xr.Dataset, axes: dict[str, Hashable], notes: list[str]) -> xr.Dataset:
    """Rename `axes` to x and y, put them at the pixels' centres, and write the CRS once."""
    mappings = [key for key, values in cube.variables.items() if _MAPPING_KEYS & {*values.attrs}]
    mappings = [key for key in mappings if not cube[key].ndim]
    stated = list(_stated_crs(cube, mappings))
    crs = next(iter(stated), None)
    stored = next((cube[key].attrs for key in mappings if "GeoTransform" in cube[key].attrs), {})
    cube = cube.drop_vars([*mappings, *axes], errors="ignore")
    cube = cube.rename({dim: axis for axis, dim in axes.items()})
    if has_axes(cube):
        cube = _centred(cube, notes)
        crs = next((one for one in stated if _fits(one, cube)), None)
        if stated and crs is None:
            cube.attrs = {key: value for key, value in cube.attrs.items() if key != "crs"}
            notes.append(
                f"the CRS {stated[0].name} is NOT kept, as the coordinates are in another unit "
                "(give the right one with .rio.write_crs())"
            )
        in_degrees = str(axes.get("x")).lower().startswith("lon") and (abs(cube["y"]) <= 90).all()
        if crs is None and in_degrees:
            notes.append("longitude and latitude are in WGS 84")
            crs = CRS.from_epsg(4326)
    if crs is None:
        return cube
    mapping = xr.Dataset().rio.write_crs(crs, grid_mapping_name=GRID_MAPPING)[GRID_MAPPING].variable
    if "GeoTransform" in stored:
        mapping.attrs["GeoTransform"] = stored["GeoTransform"]
    return cube.assign_coords({GRID_MAPPING: mapping})


def _stated_crs(cube: xr.Dataset, mappings: list[Hashable]) -> Iterator[CRS]:
    """Yield each CRS that the cube names. A reprojection updates only the first kind."""
    bands = [band for band in cube.data_vars.values() if band.ndim]
    linked = {(band.encoding | band.attrs).get("grid_mapping") for band in bands}
    for key in sorted(mappings, key=lambda key: key not in linked):
        with suppress(CRSError, KeyError):
            yield CRS.from_cf(cube[key].attrs)
    scalars = {key: cube[key].values[()] for key in _CRS_KEYS if key in cube.coords}
    # In xee, the cube names the CRS that was asked for, and a band may name its first scene's.
    sources: list[Any] = [cube.attrs, *(band.attrs for band in bands), scalars]
    sources = [{str(key).lower(): value for key, value in each.items()} for each in sources]
    for key in _CRS_KEYS:
        for given in (source[key] for source in sources if key in source):
            if np.ndim(given) == 0 or hasattr(given, "to_wkt"):
                with suppress(CRSError, TypeError, ValueError):
                    text = str(given).lower().removeprefix("+init=")
                    is_code = text.removeprefix("epsg:").removesuffix(".0").isdecimal()
                    yield CRS(int(float(text.removeprefix("epsg:"))) if is_code else given)


def _fits(crs: CRS, cube: xr.Dataset) -> bool:
    """Tell whether the coordinates can be in the unit of `crs`: degrees, or a unit of length."""
    x, y = cube["x"].values, cube["y"].values
    if x.dtype.kind != "f" or y.dtype.kind != "f" or len(y) < 2:
        return True
    is_in_range = bool((abs(y) <= 90).all() and (abs(x) <= 360).all())
    return is_in_range if crs.is_geographic else not (is_in_range and abs(y[1] - y[0]) < 0.01)


def _centred(cube: xr.Dataset, notes: list[str]) -> xr.Dataset:
    """Move stackstac's coordinates, which by default are the pixels' upper left corners."""
    origin = getattr(cube.attrs.get("spec"), "transform", cube.attrs.get("transform"))
    if "epsg" not in cube.coords or min(cube.sizes["x"], cube.sizes["y"]) < 1:
        return cube
    x, y = cube["x"].values, cube["y"].values
    steps = [abs(axis[1] - axis[0]) for axis in (x, y) if len(axis) > 1]
    if origin is not None and np.size(origin) in (6, 9):
        width, _, west, _, height, north = np.ravel(origin)[:6]
        # Other steps than the transform's mean that the cube was resampled since.
        is_same_grid = all(np.isclose(step, [width, -height]).any() for step in steps)
    else:
        # Arithmetic may drop the attributes. stackstac snaps its corners to whole pixels.
        is_same_grid = len(steps) == 2
        width, west, height, north = (steps[0], 0, -steps[1], 0) if is_same_grid else (1, 0, 1, 0)
    cells = np.array([(x[0] - west) / width, (y[0] - north) / height])
    if not is_same_grid or not np.allclose(cells, cells.round(), rtol=0, atol=0.01):
        return cube
    notes.append(
        "x and y are the pixels' corners, as stackstac gives them, and move to the centres"
    )
    return cube.assign_coords(x=x + width / 2, y=y + height / 2)


def north_up(cube: xr.Dataset) -> xr.Dataset:
    """Return the cube with its rows from north to south. NetCDF files often run the other way."""
    upside_down = has_axes(cube, "y") and cube.indexes["y"].is_monotonic_increasing
    return cube.isel(y=slice(None, None, -1)) if upside_down else cube


def transform_of(cube: xr.Dataset, name: str = "the cube") -> Affine:
    """Return the transform of the coordinates, as a stored one goes stale in a sliced cube.

    The stored one is more exact where they agree, and is all that a rotated raster has.
    """
    text = cube[GRID_MAPPING].attrs.get("GeoTransform") if GRID_MAPPING in cube.coords else None
    written = Affine.from_gdal(*map(float, text.split())) if isinstance(text, str) else None
    if written and not {"x", "y"} & set(cube.coords):
        return written
    steps, edges = [], []
    stored = cube.rio.transform() if min(cube.sizes["x"], cube.sizes["y"]) < 2 else None
    for axis, dim in enumerate("xy"):
        centres = cube[dim].values.astype(float)
        if len(centres) == 1 and stored:
            step = (stored.a, stored.e)[axis]
        else:
            step = (centres[-1] - centres[0]) / (len(centres) - 1)
        if not step or not np.allclose(np.diff(centres), step, rtol=0.1, atol=0):
            raise InputError(f"The {dim} of {name} is not evenly spaced. Put it on a regular grid.")
        steps.append(step)
        edges.append(centres[0] - step / 2)
    found = Affine(steps[0], 0, edges[0], 0, steps[1], edges[1])
    return written if written and found.almost_equals(written, 1e-9 * abs(found.a)) else found


def grid_of(cube: xr.Dataset) -> Grid:
    """Return the grid of a cube whose rows run from north to south."""
    epsg = cube.rio.crs and cube.rio.crs.to_epsg()
    if not epsg or not has_axes(cube):
        raise InputError(
            "To find places in the cube, it needs coordinates y and x and a CRS with an EPSG "
            "code. Give it one with .rio.write_crs()."
        )
    width, _, west, _, height, north = transform_of(cube)[:6]
    if width <= 0 or not np.isclose(width, -height, rtol=1e-3, atol=0):
        raise InputError(
            "The cube's pixels are not squares on one north-up grid. Resample it with "
            ".rio.reproject()."
        )
    return Grid(epsg, west, north, width, cube.sizes["y"], cube.sizes["x"])
