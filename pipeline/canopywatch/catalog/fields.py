"""Reading the fields of an item and its assets, in STAC 1.0 or 1.1."""

import hashlib
import json
import math
import re
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import Any

from canopywatch.catalog.documents import Json, links_of, resolve
from canopywatch.catalog.providers import access_of
from canopywatch.core.crs import CrsKey, identify_crs
from canopywatch.core.scenes import Asset
from canopywatch.io.rasters import Header
from canopywatch.io.remote.access import is_remote

MALFORMED = (AttributeError, IndexError, KeyError, TypeError, ValueError)
"""The exceptions that JSON of an unexpected shape raises."""


def describe_fault(error: Exception) -> str:
    """Say what is wrong with an item that raised one of `MALFORMED`."""
    return f"it has no {error}" if isinstance(error, KeyError) else str(error)


def first_of(properties: Json, *names: str) -> Any:
    """Return the value under the first of `names` that has one, or else None."""
    for name in names:
        if (value := properties.get(name)) is not None:
            return value
    return None


def number(value: Any) -> float | None:
    """Return `value` as a float, or None if it is absent or not finite."""
    return float(value) if value is not None and math.isfinite(float(value)) else None


def time_of(
    properties: Json, *, names: tuple[str, ...] = ("datetime", "start_datetime")
) -> datetime:
    """Return the time under the first of `names` that has one, in UTC without a time zone."""
    if not (text := first_of(properties, *names)):
        raise ValueError("it has no datetime")
    moment = datetime.fromisoformat(text.strip().upper())
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def band_field(asset: Json, name: str, index: int = 0) -> Any:
    """Return a field of the raster extension, from the band `index` or from the asset itself."""
    bands = asset.get("raster:bands") or asset.get("bands") or ()
    # A single entry describes all bands of a stack.
    for holder in (*(bands[index - 1 : index] or bands[:1]), asset):
        if (value := first_of(holder, name, f"raster:{name}")) is not None:
            return value
    return None


def locate_asset(item: Json, key: str, base: str) -> tuple[str, str]:
    """Return an asset's unsigned URL or absolute path, and its key in `remote.ACCESS`."""
    written = item["assets"][key]["href"]
    href = resolve(written, base)
    if href != written and (selves := links_of(item, "self")):
        # Files that lie beside a copy of the item win over those beside the original.
        is_absolute = "://" in selves[0] or Path(selves[0]).is_absolute()
        if is_remote(base) or not Path(href).exists():
            href = resolve(written, selves[0]) if is_absolute else href
    access = access_of(item, key, href)
    return (href.partition("?")[0] if access == "planetary-computer" else href), access


def stated_version(item: Json, key: str, href: str) -> str:
    """Return a digest of what an item says of a remote asset's version, or "" if nothing."""
    asset, properties = item["assets"][key], item.get("properties") or {}
    stated = [asset.get(name) for name in ("file:checksum", "file:size", "created", "updated")]
    # Catalogues also update an item for its metadata's sake, so a checksum is the better sign.
    if not asset.get("file:checksum"):
        names = ("created", "updated", "version", "s2:generation_time", "processing:datetime")
        stated += [properties.get(name) for name in names]
    if not (is_remote(href) and any(stated)):
        return ""
    return hashlib.sha256(json.dumps(stated, default=str).encode()).hexdigest()[:12]


def declared_asset(
    item: Json, key: str, href: str, dtype: str | None, index: int = 0
) -> Asset | None:
    """Describe an asset from its item, or return None if that leaves its grid or data type open.

    `dtype` is the type to assume where the item declares none, and `index` is as in `Asset`.
    """
    asset, properties = item["assets"][key], item["properties"]
    crs = _declared_crs(item, key)
    # The item's grid is no default for an asset that has a shape of its own.
    holder = asset if "proj:shape" in asset or "proj:transform" in asset else properties
    shape = holder.get("proj:shape") or properties.get("proj:shape")
    transform = holder.get("proj:transform")
    box = holder.get("proj:bbox") or properties.get("proj:bbox")
    if shape and box and not transform:
        west, south, east, north = box
        transform = ((east - west) / shape[1], 0, west, 0, (south - north) / shape[0], north)
    dtype = band_field(asset, "data_type", index) or dtype
    if not (crs and shape and transform and dtype):
        return None
    nodata = number(band_field(asset, "nodata", index))
    return _asset(href, crs, tuple(transform[:6]), tuple(shape), _dtype(dtype), nodata, index)


def inspected_asset(
    item: Json, key: str, href: str, header: Header, index: int = 0, other_crs: str | None = None
) -> Asset:
    """Describe an asset from the header of its file.

    `other_crs` counts if PROJ knows neither the file's CRS nor the item's.
    """
    crs = identify_crs(header.wkt) or _declared_crs(item, key) or identify_crs(other_crs or "")
    if not crs:
        raise ValueError(
            "PROJ does not know its CRS. Define it with scene_crs under [source], as WKT or as a "
            "PROJ string"
        )
    dtype = _dtype(header.dtypes[max(index, 1) - 1])
    nodata = number(band_field(item["assets"][key], "nodata", index))
    return _asset(href, crs, header.transform, header.shape, dtype, nodata, index)


def _asset(
    href: str,
    crs: CrsKey,
    transform: tuple[Any, ...],
    shape: tuple[Any, ...],
    dtype: str,
    nodata: float | None,
    index: int,
) -> Asset:
    epsg, wkt = (crs, "") if isinstance(crs, int) else (0, crs)
    return Asset(href, epsg, *_grid(transform, shape), dtype, nodata=nodata, index=index, wkt=wkt)


def _declared_crs(item: Json, key: str) -> CrsKey | None:
    """Return the first of the asset's, or else the item's, definitions that PROJ knows."""
    for holder in (item["assets"][key], item["properties"]):
        given = [holder[name] for name in _CRS_FIELDS if holder.get(name)]
        if given:
            texts = (json.dumps(crs) if isinstance(crs, dict) else str(crs) for crs in given)
            return next(filter(None, map(identify_crs, texts)), None)
    return None


_CRS_FIELDS = ("proj:code", "proj:epsg", "proj:wkt2", "proj:projjson")


# These caches also let all scenes of a tile share one copy of each value.
@lru_cache(maxsize=4096)
def _grid(transform: tuple[Any, ...], shape: tuple[Any, ...]) -> tuple[Any, tuple[int, int]]:
    steps = tuple(map(float, transform))
    if len(steps) != 6 or not all(map(math.isfinite, steps)) or not (steps[0] and steps[4]):
        raise ValueError(f"proj:transform {list(transform)} is not an affine transform")
    if steps[1] or steps[3]:
        raise ValueError(f"proj:transform {list(transform)} is rotated, or in GDAL's order")
    sides = tuple(map(float, shape))
    if len(sides) != 2 or not all(side >= 1 and side.is_integer() for side in sides):
        raise ValueError(f"proj:shape {list(shape)} is not a height and a width")
    return steps, (int(sides[0]), int(sides[1]))


@lru_cache(maxsize=32)
def _dtype(name: str) -> str:
    if not re.fullmatch(r"u?int(8|16|32|64)|float(32|64)", name.lower()):
        raise ValueError(f"data_type {name!r} is not a type of real numbers")
    return name.lower()
