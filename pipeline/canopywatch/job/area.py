"""The [area] table: where to look, and what counts as forest there."""

import os
import re
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from canopywatch.display import one_line
from canopywatch.errors import InputError
from canopywatch.job.outlines import geometry_as_wkt, is_geometry
from canopywatch.job.table import Table
from canopywatch.job.values import CatalogLocation, Location, as_keyword, as_list, locate

WORLDCOVER = "esa-worldcover"
"""The name by which `forest_mask` asks for the tree cover in ESA's global land-cover map."""
_OUTLINE_KEYS = ("bbox", "file", "tile", "wkt")


class LandCover(Table):
    """A land-cover collection in a STAC catalogue, to serve as the forest mask."""

    header: ClassVar[str] = "[area.forest_mask]"

    catalog: CatalogLocation
    collection: str = Field(min_length=1)
    asset: str = Field(min_length=1)
    year: int | None = Field(default=None, ge=1970, le=2200)
    """None: the newest map that is not after the start of monitoring."""


class Area(Table):
    """Exactly one of `bbox`, `file`, `tile` and `wkt` gives the outline.

    In Python, `geometry` may give it instead: a GeoDataFrame or GeoSeries in any CRS, a shapely
    geometry, GeoJSON, anything with `__geo_interface__`, or a list of these. It is kept as `wkt`.
    """

    bbox: tuple[float, float, float, float] | None = None
    """West, south, east, north: in `crs`, or else in degrees."""
    file: Location | None = None
    layer: str | None = None
    tile: str | None = None
    wkt: str | None = Field(default=None, min_length=1)
    crs: str | None = Field(default=None, min_length=1)
    resolution: float | None = Field(default=None, ge=1, le=1000)
    """Metres. None: that of the finest band."""
    forest_mask: str | LandCover | None = None
    forest_layer: str | None = None
    forest_classes: Annotated[tuple[int, ...], BeforeValidator(as_list)] = ()
    forest_min: float | None = None

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with some keys changed. A `geometry` replaces any outline."""
        if changes.get("geometry") is not None:
            changes = dict.fromkeys((*_OUTLINE_KEYS, "layer")) | changes
        return super().replace(**changes)

    @classmethod
    def _from_objects(cls, values: dict[str, Any]) -> dict[str, Any]:
        if (geometry := values.pop("geometry", None)) is None:
            return values
        if rivals := [key for key in _OUTLINE_KEYS if values.get(key) is not None]:
            raise InputError(f"[area] has geometry and {rivals[0]}. Keep one of them.")
        return values | {"wkt": geometry_as_wkt(geometry, has_crs=values.get("crs") is not None)}

    def __repr_args__(self) -> Any:
        """List the keys that were set, with a long outline cut short."""
        return [(k, one_line(v, 200) if k == "wkt" else v) for k, v in self.given().items()]

    @field_validator("bbox", mode="before")
    @classmethod
    def _four_edges(cls, value: Any) -> Any:
        if isinstance(value, str):
            value = re.split(r"[\s,;]+", value.strip("[]() "))
        if isinstance(value, list | tuple) and len(value) != 4:
            raise ValueError(
                "Give four numbers, with a point for decimals: west, south, east, north"
            )
        return value

    @field_validator("bbox")
    @classmethod
    def _has_extent(cls, bbox: tuple[float, ...] | None) -> tuple[float, ...] | None:
        # West may exceed east, across the antimeridian; only the CRS can tell if that is meant.
        if bbox and (bbox[1] >= bbox[3] or bbox[0] == bbox[2]):
            raise ValueError("It encloses nothing. The order is west, south, east, north")
        return bbox

    @field_validator("tile")
    @classmethod
    def _mgrs_code(cls, tile: str | None) -> str | None:
        if tile is None:
            return None
        code = re.sub(r"^MGRS-?|^T(?=\d)", "", "".join(tile.upper().split())).zfill(5)
        if not re.fullmatch(r"(0[1-9]|[1-5]\d|60)[C-HJ-NP-X][A-HJ-NP-Z][A-HJ-NP-V]", code):
            raise ValueError('It must be the code of a Sentinel-2 tile, such as "33TWN"')
        return code

    @field_validator("crs", mode="before")
    @classmethod
    def _crs_text(cls, value: Any) -> Any:
        code = re.fullmatch(r"(?i)\s*(?:epsg[\s:]*)?(\d+)\s*", str(value))
        return f"EPSG:{code[1]}" if code else value

    @field_validator("forest_mask", mode="before")
    @classmethod
    def _file_or_collection(cls, value: Any) -> str | LandCover | None:
        if value is None or isinstance(value, LandCover):
            return value
        if isinstance(value, str) and as_keyword(value) == WORLDCOVER:
            return WORLDCOVER
        return LandCover(**value) if isinstance(value, Mapping) else locate(value)

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        given = [key for key in _OUTLINE_KEYS if getattr(self, key) is not None]
        if len(given) != 1:
            found = " and ".join(given) or "no outline"
            raise ValueError(f"has {found}. Give exactly one of bbox, file, tile and wkt.")
        if self.layer is not None and self.file is None:
            raise ValueError(f"has layer = {self.layer!r} but no file. Remove layer.")
        if self.forest_classes and self.forest_min is not None:
            raise ValueError("has both forest_classes and forest_min. Keep one of them.")
        for key in ("forest_layer", "forest_classes", "forest_min"):
            if self.forest_mask is None and getattr(self, key) not in (None, ()):
                raise ValueError(f"has {key} but no forest_mask to apply it to. Add forest_mask.")
        return self


def as_area(given: Any) -> Area:
    """Return the area that a geometry, a box, a file, a tile's code or a table of keys names."""
    if is_geometry(given):
        return Area.of({"geometry": given})
    if isinstance(given, Area | Mapping):
        return Area.of(given)
    if isinstance(given, str) and re.fullmatch(r"(?i)T?\d\d?[A-Z]{3}", given.strip()):
        return Area(tile=given)
    if isinstance(given, str | os.PathLike):
        return Area.of({"file": given})
    if isinstance(given, list | tuple | np.ndarray) and len(given):
        return Area.of({"bbox": list(given)})
    raise InputError(
        f"area = {one_line(repr(given), 60)} names no ground. Give an Area, a geometry, four "
        "edges in degrees, a file or a tile's code."
    )
