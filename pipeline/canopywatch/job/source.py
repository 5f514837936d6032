"""The [source] table: which scenes to use, and how to prepare them."""

import os
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    field_validator,
    model_validator,
)

from canopywatch.core import signals
from canopywatch.core.crs import identify_crs
from canopywatch.core.quality import mask_kind
from canopywatch.errors import InputError
from canopywatch.io.filenames import compile_pattern
from canopywatch.job.items import GIVEN_ITEMS, Items
from canopywatch.job.table import Table
from canopywatch.job.values import CatalogLocation, Location, as_keyword, as_list

SCL_CLASSES = {
    "saturated": 1,
    "dark": 2,
    "cloud-shadow": 3,
    "vegetation": 4,
    "not-vegetated": 5,
    "water": 6,
    "unclassified": 7,
    "cloud-medium": 8,
    "cloud-high": 9,
    "cirrus": 10,
    "snow": 11,
}
_SCL_ALIASES = {"bare": 5, "bare-soil": 5, "bare-soils": 5, "soil": 5, "thin-cirrus": 10}
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_SENSOR_ALIASES = {"sentinel2": "sentinel-2", "s2": "sentinel-2", "sentinel-1": "radar"}
_QUALITY_NAMES = ("scl", "qa-pixel", "fmask", "clm", signals.QUALITY)
_NO_MASK = "none"


def _scl_number(value: Any) -> Any:
    if value in (0, "0"):
        raise ValueError("In SCL, 0 is no data. Describe another mask with clear_values instead")
    if not isinstance(value, str) or value.isdigit():
        return value
    if number := (SCL_CLASSES | _SCL_ALIASES).get(as_keyword(value)):
        return number
    raise ValueError(f"Give an SCL number or one of {', '.join(SCL_CLASSES)}")


def _month_number(value: Any) -> Any:
    if not isinstance(value, str) or value.isdigit():
        return value
    for number, name in enumerate(_MONTHS, start=1):
        if len(value) >= 3 and name.startswith(value.lower()):
            return number
    raise ValueError("Give a month's number from 1 to 12, or its English name")


def _orbit_number(value: Any) -> Any:
    return re.sub(r"^[Rr]?0*(?=\d)", "", value) if isinstance(value, str) else value


def _sensor_name(value: Any) -> Any:
    return (
        _SENSOR_ALIASES.get(as_keyword(value), as_keyword(value))
        if isinstance(value, str)
        else value
    )


def _joined(value: Any) -> Any:
    return ", ".join(map(str, value)) if isinstance(value, list | tuple) else value


def _as_band_orders(value: Any) -> Any:
    """Let a single list of names stand for a list of such lists."""
    value = as_list(value)
    is_flat = isinstance(value, list | tuple) and value and isinstance(value[0], str)
    return [value] if is_flat else value


_Keyword = BeforeValidator(as_keyword)
_Listed = BeforeValidator(as_list)
# Order and repeats mean nothing, so they must not make two jobs differ.
_Sorted = AfterValidator(lambda members: tuple(sorted(set(members))))
_Orbit = Annotated[int, Field(ge=1, le=999), BeforeValidator(_orbit_number)]
_Month = Annotated[int, Field(ge=1, le=12), BeforeValidator(_month_number)]
_Pattern = Annotated[str, AfterValidator(lambda text: compile_pattern(text) and text)]
_SclClass = Annotated[int, Field(ge=1, le=11), BeforeValidator(_scl_number)]
_Items = Annotated[Items, PlainValidator(Items.of), PlainSerializer(repr)]


class Source(Table):
    """One collection of scenes. Keys left at None follow the catalogue's own metadata."""

    catalog: CatalogLocation
    items: _Items | None = Field(default=None, exclude_if=lambda items: items is None)
    """In place of `catalog`: a pystac-client search, an ItemCollection or a list of items."""
    collection: Annotated[str | None, BeforeValidator(_joined)] = Field(default=None, min_length=1)
    """A collection's id, or several with commas between them."""
    pattern: Annotated[
        tuple[_Pattern, ...], BeforeValidator(lambda one: [one] if isinstance(one, str) else one)
    ] = ()
    """How the files in a folder are named, where that is not recognised."""
    sensor: Annotated[
        Literal["sentinel-2", "landsat", "hls", "radar"] | None, BeforeValidator(_sensor_name)
    ] = None
    max_cloud: float = Field(default=90, ge=0, le=100)
    assets: dict[str, str] = Field(default_factory=dict)
    """Asset keys by band name, with the cloud classification under `signals.QUALITY`."""
    bands: Annotated[tuple[tuple[str, ...], ...], BeforeValidator(_as_band_orders)] = ()
    """The names of a stack's bands in their order, for each number of bands that stacks have."""
    scene_crs: str | None = None
    """The CRS of scenes whose own is not known to PROJ."""
    scale: float | None = Field(default=None, gt=0)
    offset: float | None = None
    """As in STAC: value = stored × scale + offset."""
    units: Annotated[Literal["power", "amplitude", "db"] | None, _Keyword] = None
    orbits: Annotated[tuple[_Orbit, ...], _Listed, _Sorted] = ()
    months: Annotated[tuple[_Month, ...], _Listed, _Sorted] = ()
    clear_classes: Annotated[tuple[_SclClass, ...], _Listed, _Sorted] = (4, 5)
    mask: str | None = Field(default=None, min_length=1)
    """The name of the cloud mask's asset or band, or "none"."""
    clear_values: Annotated[tuple[int, ...], _Listed, _Sorted] = ()
    cloud_bits: Annotated[tuple[Annotated[int, Field(ge=0, le=31)], ...], _Listed, _Sorted] = ()
    """A pixel is clear if it has one of `clear_values`, if any, and none of these bits set."""
    mask_closing_m: float = Field(default=0, ge=0, le=2000)
    mask_buffer_m: float = Field(default=0, ge=0, le=2000)
    speckle_window: int = Field(default=5, ge=0, le=31)
    dem: Location | None = None
    minnaert_k: float = Field(default=0.5, ge=0, le=1)
    on_unreadable: Annotated[Literal["stop", "skip-broken", "skip"], _Keyword] = "skip-broken"
    retries: int = Field(default=5, ge=0, le=100)
    timeout_s: float = Field(default=60, gt=0, le=3600)
    connections: int | None = Field(default=None, ge=1, le=256)

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with some keys changed. `catalog` and `items` oust each other."""
        rivals = {"catalog": {"items": None}, "items": {"catalog": None}}
        for key in rivals.keys() & changes.keys():
            if changes[key] is not None:
                changes = rivals[key] | changes
        return super().replace(**changes)

    @classmethod
    def _from_objects(cls, values: dict[str, Any]) -> dict[str, Any]:
        if (given := values.get("items")) is None:
            return values
        # A copy of a source brings the name under which its items go in messages.
        if values.get("catalog") is not None and not isinstance(given, Items):
            raise InputError("[source] has both catalog and items. Keep one of them.")
        items = Items.of(given)
        implied = items.search.source_keys() if items.search else {}
        name = items.search.catalog if items.search else GIVEN_ITEMS
        return implied | values | {"items": items, "catalog": name}

    @field_validator("catalog", mode="wrap")
    @classmethod
    def _location_or_name(cls, value: Any, validate: Callable[[Any], str]) -> str:
        return GIVEN_ITEMS if value == GIVEN_ITEMS else validate(value)

    @property
    def is_unmasked(self) -> bool:
        """Whether the job says that the scenes have no cloud mask."""
        return as_keyword(self.mask) == _NO_MASK

    @property
    def describes_mask(self) -> bool:
        """Whether the job says what the values of the cloud mask mean."""
        return bool(self.clear_values or self.cloud_bits)

    @property
    def asset_names(self) -> dict[str, str]:
        """`assets`, with the cloud mask that `mask` names."""
        is_named = self.mask and not self.is_unmasked
        return self.assets | ({signals.QUALITY: str(self.mask)} if is_named else {})

    def may_skip(self, *, permanent: bool) -> bool:
        """Tell whether a run may leave out a scene for a permanent or for a transient fault."""
        return self.on_unreadable == "skip" or (permanent and self.on_unreadable == "skip-broken")

    @model_validator(mode="after")
    def _mask_is_clear(self) -> Self:
        named = self.assets.get(signals.QUALITY)
        if self.mask and named not in (None, self.mask):
            raise ValueError("names one cloud mask under mask and another under assets. Keep one.")
        if self.is_unmasked and self.describes_mask:
            raise ValueError('describes a cloud mask, but has mask = "none". Remove one of them.')
        if (
            self.describes_mask
            and self.clear_classes != type(self).model_fields["clear_classes"].default
        ):
            raise ValueError("has clear_classes for SCL, and describes another mask. Keep one.")
        is_known = not self.mask or self.is_unmasked or named or mask_kind(self.mask)
        if not (is_known or self.describes_mask):
            raise ValueError(
                f'has mask = "{self.mask}", but does not say what its values mean. Add the values '
                "of clear pixels, as in clear_values = [0], or the bits that mark cloud, shadow "
                "and snow, as in cloud_bits = [1, 3]."
            )
        return self

    @field_validator("bands")
    @classmethod
    def _orders_differ_in_length(cls, orders: tuple[tuple[str, ...], ...]) -> Any:
        if len({len(order) for order in orders}) < len(orders):
            raise ValueError("Two lists have the same length, so a file could be either. Keep one")
        return orders

    @field_validator("scene_crs")
    @classmethod
    def _is_a_crs(cls, definition: str | None) -> str | None:
        if definition is not None and not identify_crs(definition):
            raise ValueError("PROJ does not know it. Give the CRS as WKT or as a PROJ string")
        return definition

    @field_validator("assets")
    @classmethod
    def _by_band_name(cls, assets: Mapping[str, str]) -> dict[str, str]:
        named: dict[str, str] = {}
        for spelling, key in assets.items():
            if as_keyword(spelling) in _QUALITY_NAMES:
                band = signals.QUALITY
            elif len(signals.SIGNALS[band := signals.canonical_name(spelling)].bands) > 1:
                raise ValueError(f"{band} is computed. Name the assets of its bands instead")
            if named.setdefault(band, key) != key:
                raise ValueError(f"It names two assets for {band}. Keep one of them")
        return dict(sorted(named.items()))

    @field_validator("clear_classes")
    @classmethod
    def _something_is_clear(cls, classes: tuple[int, ...]) -> tuple[int, ...]:
        if not classes:
            raise ValueError("That would mask every pixel. The default is [4, 5]")
        return classes

    @field_validator("speckle_window")
    @classmethod
    def _has_centre(cls, size: int) -> int:
        if size and size % 2 == 0:
            raise ValueError("It must be odd, or 0 for no filter")
        return size


def as_source(given: Any) -> Source:
    """Return the source that a provider's name, a path, a table of keys or items stand for."""
    if isinstance(given, str | os.PathLike):
        return Source.of({"catalog": given})
    return Source.of({"items": given} if are_items(given) else given)


def are_items(given: Any) -> bool:
    """Tell whether `given` is meant as STAC items or a search, and not as one or more sources."""
    if isinstance(given, list | tuple):
        return any(hasattr(one, "get_self_href") or _is_geojson(one) for one in given)
    return _is_geojson(given) or hasattr(given, "pages_as_dicts") or hasattr(given, "to_dict")


def _is_geojson(given: Any) -> bool:
    return isinstance(given, Mapping) and not {"type", "properties"}.isdisjoint(given)
