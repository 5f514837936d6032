"""`patches`: the patches of a result or of an output, as a GeoDataFrame."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import xarray as xr

from canopywatch.errors import InputError
from canopywatch.io.scratch import scratch_folder
from canopywatch.io.storage import Folder
from canopywatch.job import Products
from canopywatch.job.maps import MapsLike, resolve_maps
from canopywatch.products.publishing import fetch
from canopywatch.products.results import ResultLayers, products_of
from canopywatch.products.summary import CHANGES_FILE
from canopywatch.products.writing import write_patches

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


def patches(
    result: xr.Dataset | MapsLike,
    *,
    min_patch_ha: float | None = None,
    products: Products | Mapping[str, Any] | None = None,
) -> GeoDataFrame:
    """Return the patches of confirmed change, with the fields of changes.gpkg.

    A lazy result is computed, chunk by chunk. The patches of a slice end at its edge, and are
    numbered from 1.

    Args:
        result: A result of `detect`, or a part of one. It may also be a job, a job file, an output
            folder or an s3:// URL, whose published patches are then read.
        min_patch_ha: The mapping unit. The default is that of the job behind the result, or else
            0.1. For an output, it leaves out the smaller patches.
        products: For a result, keys of a job's [products] table, such as `stands`.

    Returns:
        A row for each patch, in the CRS of the maps.
    """
    try:
        import geopandas  # noqa: F401
    except ImportError as error:
        raise InputError("patches needs geopandas. Install canopywatch[notebook].") from error
    if not isinstance(result, xr.Dataset | xr.DataArray):
        if products is not None:
            raise InputError("products is for a result. An output has the stands of its job.")
        return _published_patches(result, min_patch_ha)
    found, table = ResultLayers.of(result), products_of(result, products, min_patch_ha)
    stands = found.read_stands(table)
    with scratch_folder() as scratch:
        work = Folder.at(scratch)
        source, _ = found.compute(work / "blocks")
        write_patches(source, work / "patches", min_patch_ha=table.min_patch_ha, stands=stands)
        return _read_patches(work / "patches")


def _published_patches(maps: MapsLike, min_patch_ha: float | None) -> GeoDataFrame:
    location = resolve_maps(maps)
    if not location.folder.exists(CHANGES_FILE):
        raise InputError(
            f"{location.folder} is not a finished output: it holds no {CHANGES_FILE}. Give the "
            "job's output folder, once the job has run."
        )
    frame = _read_patches(location.folder)
    if min_patch_ha is None:
        return frame
    least = Products(min_patch_ha=min_patch_ha).min_patch_ha
    if least < (unit := location.min_patch_ha() or 0):
        raise InputError(
            f"{location.folder} has no patches under its mapping unit of {unit:g} ha. For "
            f"min_patch_ha = {least:g}, give a result of detect, or make the output again."
        )
    return frame[frame["area_ha"] >= least].reset_index(drop=True)


def _read_patches(folder: Folder) -> GeoDataFrame:
    import pyogrio.errors

    with scratch_folder() as scratch:
        path = fetch(folder, CHANGES_FILE, scratch)
        with suppress(pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError):
            return pyogrio.read_dataframe(path, layer=path.stem)
    raise InputError(
        f"{folder.path(CHANGES_FILE)} is damaged. Restore it, or make the output again."
    )
