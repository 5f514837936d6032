"""Finding the bands in a user's cube, and giving them the names of Sentinel-2's."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from canopywatch.core.platforms import BANDS_BY_NUMBER, band_number, band_of
from canopywatch.core.quality import mask_kind
from canopywatch.core.signals import known_name
from canopywatch.cube.adapter.acquisitions import Slices
from canopywatch.cube.adapter.fills import fill_values, without_fills
from canopywatch.errors import InputError

_BAND_DIMS = ("band", "bands", "variable", "band_name", "channel")
_BY_BAND = ("common_name", "eo:common_name", "raster:bands", "raster:scale", "raster:offset")
"""Coordinates of stackstac that describe a band, and become its attributes."""
_DECORATION = re.compile(r"(?i)^(sr|nbart?|boa|[fs]re)[_-]|[_-]\d0m$")
_OTHER_NAMES = {"nirnarrow": "B8A", "nirbroad": "B08", "nir1": "B08", "nir2": "B8A"}
_THREE_SWIR_NAMES = {"swir2": "B11", "swir3": "B12"}
"""Digital Earth Australia counts Sentinel-2's cirrus band as its first short-wave infrared."""
_SATELLITES = {"oli": "Landsat 8 and 9", "tm": "Landsat 4 to 7"}


def band_name(spelling: object) -> str:
    """Return the usual name of a known band or index, and any other name as it is."""
    return known_name(str(spelling)) or str(spelling).strip()


def split_bands(cube: xr.Dataset | xr.DataArray, *, needs_name: bool) -> xr.Dataset:
    """Return a Dataset with one variable for each band, and no dimension of bands."""
    if isinstance(cube, xr.DataArray):
        return _split(cube, needs_name)
    stacks = [key for key, values in cube.items() if _band_dim(values) and values.ndim > 2]
    if len(stacks) == 1:
        rest = cube.drop_dims(str(_band_dim(cube[stacks[0]])))
        return rest.assign(_split(cube[stacks[0]], needs_name)).assign_attrs(cube[stacks[0]].attrs)
    single = [dim for dim in cube.dims if dim in _BAND_DIMS and cube.sizes[dim] == 1]
    return cube.squeeze(single, drop=True)


def _band_dim(array: xr.DataArray) -> Hashable | None:
    # Rasters with a band for each date have the dates along `band`.
    dims = [dim for dim in array.dims if str(dim).lower() in _BAND_DIMS]
    dated = [values.dims for key, values in array.coords.items() if key == "time"]
    return next((d for d in dims if array[d].dtype.kind != "M" and (d,) not in dated), None)


def _split(array: xr.DataArray, needs_name: bool) -> xr.Dataset:
    dim = _band_dim(array)
    own_name = array.name if array.name is not None else None if needs_name else "band1"
    if dim is None:
        chosen = array.coords.get("band")
        if chosen is not None and not chosen.ndim and not known_name(str(own_name)):
            own_name = known_name(str(chosen.item())) or own_name
        names, parts = [own_name], [array]
    else:
        names = _labels(array, dim)
        parts = [array.isel({dim: number}) for number in range(len(names))]
    if not names or None in names or len(set(names)) < len(names):
        raise InputError(
            "The DataArray does not say what it holds. Give it a dimension 'band' with distinct "
            "names such as B04, or name it: .rename('NDVI')."
        )
    bands = {}
    for number, (name, part) in enumerate(zip(names, parts, strict=True)):
        bands[name] = part.variable.copy(deep=False)
        bands[name].attrs = {key: _pick(value, number) for key, value in part.attrs.items()}
        bands[name].attrs |= {key: part[key].item() for key in _BY_BAND if _is_scalar(part, key)}
    coords = {
        key: values.variable for key, values in array.coords.items() if dim not in values.dims
    }
    return xr.Dataset(bands, {k: v for k, v in coords.items() if k not in bands}, array.attrs)


def _is_scalar(array: xr.DataArray, key: str) -> bool:
    return key in array.coords and not array[key].ndim


def _pick(value: Any, number: int) -> Any:
    """Return one band's entry of an attribute that rasterio lists for all bands."""
    return value[number] if type(value) is tuple and number < len(value) else value


def _labels(array: xr.DataArray, dim: Hashable) -> list[Any]:
    labels = array[dim].values
    if labels.dtype.kind not in "iu":
        return list(map(str, labels.astype(str)))
    # rioxarray numbers the bands, and keeps their descriptions in an attribute.
    if len(labels) == 1 and known_name(str(array.name)):
        return [array.name]
    described = np.atleast_1d(array.attrs.get("long_name", ()))
    is_named = len(set(described)) == len(labels)
    return list(map(str, described)) if is_named else [f"band{number}" for number in labels]


def with_names(
    bands: dict[str, xr.Variable], names: Sequence[str], name: str
) -> dict[str, xr.Variable]:
    """Give `bands` the user's `names` in their order. Those may leave out the cloud masks."""
    old = [key for key in bands if len(names) == len(bands) or not mask_kind(key)]
    if not len(old) == len(names) == len(set(map(band_name, names))):
        raise InputError(
            f"The {len(old)} bands of {name} cannot be called {', '.join(names)}. Give each a name "
            "of its own, in their order, with before_bands and after_bands."
        )
    new = dict(zip(old, map(band_name, names), strict=True))
    return {new.get(key, key): band for key, band in bands.items()}


def name_bands(
    bands: dict[str, xr.Variable], slices: Slices, name: str, notes: list[str], *, strict: bool
) -> dict[str, xr.Variable]:
    """Rename (time, ...) `bands`, each by what its name means on the satellite of each date.

    If the numbers could be of more than one satellite, `strict` refuses them. Otherwise they are
    taken for Sentinel-2's.
    """
    instruments = _numbering(bands, slices, name, strict)
    kinds = sorted(set(instruments))
    shape = (-1, *(1,) * (max((band.ndim for band in bands.values()), default=1) - 1))
    places: dict[str, Any] = {kind: (instruments == kind).reshape(shape) for kind in kinds}
    sources = {kind: _sources(bands, kind, name) for kind in kinds}
    for kind in filter(_SATELLITES.__contains__, kinds):
        if pairs := [f"{old} as {new}" for new, old in sources[kind].items() if band_number(old)]:
            notes.append(f"band numbers are those of {_SATELLITES[kind]} ({', '.join(pairs)})")
    is_unsaid = kinds == [""] or (bool(kinds) and (slices.instruments == "").all())
    if is_unsaid and (mixture := _possible_mixture(bands)):
        kind, witness = mixture
        notes.append(f"where {witness} is empty, band numbers are those of {_SATELLITES[kind]}")
        fills = fill_values(bands[witness].attrs, "B11")
        places[kind] = np.isnan(bands[witness].data.map_blocks(without_fills, fills, dtype="f4"))
        sources[kind] = _sources(bands, kind, name)
        sources[kind] = {band: sources[kind].get(band, "") for band in sources[kinds[0]]}
        kinds = list(places)
    named = {}
    for band in dict.fromkeys(band for kind in kinds for band in sources[kind]):
        spellings = [sources[kind].get(band) for kind in kinds]
        first = bands[next(filter(None, spellings))]
        named[band] = first
        if len(set(spellings)) > 1:
            values = first.data.astype(np.float32)
            for kind, spelling in zip(kinds, spellings, strict=True):
                source = bands[spelling].data if spelling else np.float32(np.nan)
                values = np.where(places[kind], source, values)
            named[band] = first.copy(data=values)
    return named


def _possible_mixture(bands: dict[str, xr.Variable]) -> tuple[str, str] | None:
    """Return an instrument whose scenes may lie among the others, and a band that it lacks.

    odc-stac keeps no platform, and leaves a band empty on the dates that do not have it.
    """
    numbers = {band_number(key): key for key in bands}
    if any(mask_kind(key) == "fmask" for key in bands) and numbers.keys() & {5, 6, 7, 11}:
        own = [key for key in bands if known_name(key) in ("B8A", "B12", "B08")]
        return ("oli", own[0]) if own else None
    return ("tm", numbers[6]) if numbers.get(6, "").upper() == "SR_B6" else None


def _numbering(
    bands: dict[str, xr.Variable], slices: Slices, name: str, strict: bool
) -> np.ndarray:
    """Return for each date the instrument by which numbered bands are to be read."""
    numbered = {key: number for key in bands if (number := band_number(key)) is not None}
    numbers, stated = set(numbered.values()), set(slices.instruments)
    only_sentinel = 12 in numbers or any(key.upper() == "B8A" for key in bands)
    is_collection_2 = any(re.match(r"(?i)s[rt]_b\d", key) for key in bands)
    # Users give Landsat's bands our names too. Its own B8 and B11 are no reflectance.
    is_renamed = only_sentinel and "msi" not in stated
    is_renamed |= bool(only_sentinel or numbers & {8, 11}) and not numbers & {5, 6, 7}
    has_own_names = all(known_name(str(_common_name(bands[key]))) for key in numbered)
    if is_renamed or has_own_names:
        return np.full(len(slices.times), "")
    unknown = slices.instruments == ""
    is_landsat = is_collection_2 or "landsat" in slices.families[unknown]
    is_hls = any(mask_kind(key) == "fmask" for key in bands) and not only_sentinel
    if not unknown.any() or "sentinel-2" in slices.families[unknown]:
        return slices.instruments
    if (is_collection_2 and 6 in numbers) or (is_hls and 8 not in numbers):
        return np.where(unknown, "oli", slices.instruments)
    if is_collection_2 and "ST_B6" in map(str.upper, bands):
        return np.where(unknown, "tm", slices.instruments)
    is_like_landsat = 5 in numbers and numbers & {6, 7} and (8 not in numbers or 10 in numbers)
    # Few would take Sentinel-2's red edge without its infrared, and spell it as Landsat does.
    is_like_landsat = is_like_landsat or (
        "B5" in map(str.upper, bands) and 4 in numbers and max(numbers) == 5
    )
    if strict and (is_landsat or is_like_landsat) and not only_sentinel:
        raise InputError(
            f"{name.capitalize()} has the bands {', '.join(numbered)}, but does not say of which "
            "satellite, and their numbers mean other bands on each. Say which: "
            '.assign_attrs(platform="landsat-8"), or "landsat-7" or "sentinel-2". A table takes '
            "a column platform, and a cube of several satellites a coordinate platform along time."
        )
    return slices.instruments


def _common_name(band: xr.Variable) -> object:
    return band.attrs.get("common_name") or band.attrs.get("eo:common_name")


def _sources(bands: dict[str, xr.Variable], instrument: str, name: str) -> dict[str, str]:
    """Return the spelling of each band on `instrument`. Its thermal bands are left out."""
    sources: dict[str, str] = {}
    plain = {key: re.sub(r"[\W_]", "", _DECORATION.sub("", key)).lower() for key in bands}
    others = _OTHER_NAMES | (_THREE_SWIR_NAMES if "swir3" in plain.values() else {})
    has_fifth = 5 in map(band_number, bands)
    for spelling, variable in bands.items():
        stem, common = _DECORATION.sub("", spelling), known_name(str(_common_name(variable)))
        is_numbered = band_number(stem) is not None
        if is_numbered and instrument in BANDS_BY_NUMBER:
            band = band_of(stem, instrument)
        elif is_numbered and common and not instrument:
            band = common
        elif plain[spelling] == "b8a" and instrument in BANDS_BY_NUMBER and has_fifth:
            band = None
        else:
            band = others.get(plain[spelling]) or known_name(stem) or common or spelling.strip()
        if band and sources.setdefault(band, spelling) != spelling:
            raise InputError(
                f"{name.capitalize()} has {band} as {sources[band]} and {spelling}. Drop one."
            )
    return sources
