"""What stored values mean: scale, offset and units, item by item."""

import math
import re
from dataclasses import dataclass

from canopywatch.catalog.documents import Json
from canopywatch.catalog.fields import band_field, first_of, number, time_of
from canopywatch.catalog.sensors import Sensor, baseline_of
from canopywatch.core.offset import FIRST_DAY_WITH_OFFSET, OFFSET, Claim, judge_by_metadata
from canopywatch.errors import InputError
from canopywatch.io.rasters import Header
from canopywatch.job import Source

EXACT_SCALING = "canopywatch:exact_scaling"
"""A property of an item whose scale and offset come from its product's own metadata."""
CONVERTED = "canopywatch:converted"
"""A property of an item whose files were converted by a tool that may have removed the offset."""

_ESA_OFFSET = -float(OFFSET)
_REMOVED_FLAGS = ("earthsearch:boa_offset_applied", "sentinel:boa_offset_applied")
_RADAR_UNITS = {"db": "db", "decibel": "db", "power": "power", "amplitude": "amplitude"}
_COLLECTION_UNITS = {"sentinel-1-rtc": "power"}


@dataclass(frozen=True)
class Scaling:
    """A stored value v means (v + offset) × scale."""

    scale: float
    offset: float
    in_doubt: bool = False
    """Whether only the scene's pixels can tell if the offset is still in its values."""
    by_default: bool = False
    """Whether the doubt is about a declared 0, which holds unless the pixels disprove it."""


Declared = tuple[float | None, float | None]
"""The scale and offset that an item or a file states, as in STAC."""


def declared_scaling(asset: Json, index: int, header: Header | None) -> Declared:
    """Return what an asset states for its band `index`, or else its file if that was opened."""
    scale, offset = (number(band_field(asset, name, index)) for name in ("scale", "offset"))
    if header and scale in (None, 1) and not offset:
        in_file = header.scales[max(index, 1) - 1], header.offsets[max(index, 1) - 1]
        return (scale, offset) if in_file == (1, 0) else in_file
    return scale, offset


def scaling_of(
    item: Json, href: str, declared: Declared, dtype: str, sensor: Sensor, source: Source
) -> Scaling:
    """Return what a band's values mean. The job counts first, then the provider, then the item."""
    declared_scale, offset = declared
    is_whole = "int" in dtype
    if sensor.mask and declared_scale == 1 and (is_whole or source.scale):
        # Whole numbers cannot be reflectance as they stand. These are the defaults of GDAL.
        declared_scale, offset = None, offset or None
    scale = source.scale or declared_scale or (sensor.scale if is_whole else 1.0)
    if source.offset is not None:
        _check_offset(source.offset, scale, sensor)
        return Scaling(scale, _in_stored_units(source.offset, scale))
    if offset is not None and not (declared[0] == 1 and abs(offset) >= 1):
        offset = _in_stored_units(offset, declared_scale or scale)
    is_usual = math.isclose(scale, sensor.scale, rel_tol=1e-6)
    if sensor.name == "sentinel-2" and is_usual and not item["properties"].get(EXACT_SCALING):
        return _sentinel_2_scaling(item, href, scale, offset, has_scale=declared_scale is not None)
    # Landsat's scale is never used without its offset.
    if is_usual and not offset:
        offset = _in_stored_units(sensor.offset, scale)
    return Scaling(scale, offset or 0.0)


def _sentinel_2_scaling(
    item: Json, href: str, scale: float, declared: float | None, *, has_scale: bool
) -> Scaling:
    properties = item["properties"]
    flag = first_of(properties, *_REMOVED_FLAGS)
    # Earth Search declares the offset even where it has removed it from its COGs, so there only
    # its flag counts. Its JP2 files are ESA's own.
    has_flag = flag is not None and not href.partition("?")[0].lower().endswith(".jp2")
    removed = "" if not has_flag else "true" if str(flag).lower() == "true" else "false"
    claim = judge_by_metadata(baseline_of(item), removed)
    if claim is Claim.PERHAPS_REMOVED:
        return Scaling(scale, _ESA_OFFSET, in_doubt=True)
    if has_flag or (claim is Claim.NEVER_ADDED and declared in (None, 0, _ESA_OFFSET)):
        return Scaling(scale, 0.0)
    if declared == 0 and claim is Claim.ADDED:
        return Scaling(scale, _ESA_OFFSET, in_doubt=True, by_default=True)
    if declared is not None:
        return Scaling(scale, declared)
    # THEIA corrects the atmosphere itself, and adds no offset.
    if re.match(r"SENTINEL2[A-Z]_\d{8}-", str(item["id"])):
        return Scaling(scale, 0.0)
    if claim is Claim.ADDED:
        return Scaling(scale, _ESA_OFFSET, in_doubt=bool(properties.get(CONVERTED)))
    # Nothing is said. A scale without an offset means none, unless it may have been overlooked.
    if has_scale and time_of(properties) < FIRST_DAY_WITH_OFFSET:
        return Scaling(scale, 0.0)
    return Scaling(scale, _ESA_OFFSET, in_doubt=True)


def _check_offset(offset: float, scale: float, sensor: Sensor) -> None:
    if sensor.mask and scale < 0.01 and abs(offset) >= 10:
        raise InputError(
            f"[source] offset = {offset:g} is added to the reflectance, after the scale of "
            f"{scale:g}. For {offset:g} in stored values, write offset = {offset * scale:g}."
        )


def _in_stored_units(offset: float, scale: float) -> float:
    """Divide, so that -0.1 / 0.0001 is exactly -1000 and providers agree to the last bit."""
    stored = offset / scale
    return (
        float(round(stored)) if abs(stored - round(stored)) < 1e-3 and scale < 1 else stored + 0.0
    )


def radar_units(item: Json, key: str, source: Source) -> str:
    """Return whether an asset's backscatter is power, amplitude or db."""
    declared = str(band_field(item["assets"][key], "unit")).lower()
    collection = item.get("collection") or source.collection or ""
    if units := source.units or _RADAR_UNITS.get(declared) or _COLLECTION_UNITS.get(collection):
        return units
    raise InputError(
        f"Item {item['id']} does not tell the units of its backscatter. Set units under [source] "
        'to "power", "amplitude" or "db". The files must be calibrated and terrain-corrected.'
    )
