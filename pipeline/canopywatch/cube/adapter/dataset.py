"""The adapter's steps in order, and the one task that settles what only the pixels can tell."""

import math
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.delayed import Delayed

from canopywatch.core.graphs import as_delayed, computed_apart, computed_if, in_chunks
from canopywatch.core.layers import COVER
from canopywatch.core.quality import CLEAR, MASKS, UNSEEN, MaskRule, mask_kind
from canopywatch.core.signals import BOUNDED, CANOPY_INDICES, COMMON_NAMES, RADAR_BANDS, SIGNALS
from canopywatch.cube.adapter import clouds, units
from canopywatch.cube.adapter.acquisitions import Slices, group_slices, mosaic, with_dates
from canopywatch.cube.adapter.bands import band_name, name_bands, split_bands, with_names
from canopywatch.cube.adapter.fills import FILL_KEYS, fill_values, undeclared_fills, without_fills
from canopywatch.cube.adapter.georeferencing import (
    GRID_MAPPING,
    find_axes,
    georeference,
    has_axes,
    transform_of,
)
from canopywatch.display import warn_user
from canopywatch.errors import InputError

_IMAGE_CHUNK, _SERIES_CHUNK = 1024, 256
_SAMPLE_PIXELS = 48 * 48
_WINDOWS, _WINDOW_PIXELS = 9, 64 * 64
"""A cube with more pixels than these windows hold is sampled within them."""
_LEAST_SHARE = 1 / 3
"""If a smaller share of the windows' pixels has data, the whole area is sampled as well."""
_LARGEST_KEPT_BYTES = 2**27
"""A larger band is read again after its sample, so that Dask need not keep all of it meanwhile."""
_SAMPLE_ORDER = (*units.DARK_BANDS, "B12", "B05", "B11", *COMMON_NAMES, *CANOPY_INDICES, *BOUNDED)
_SHARED_KEYS = (*FILL_KEYS, "scale_factor", "add_offset")
"""Attributes of a Dataset that hold for each band which has none of its own."""
_BRIGHTEST_RED = 0.2
_DECIBELS_PER_DECADE = {"power": 10, "linear": 10, "intensity": 10, "amplitude": 20}


@dataclass(frozen=True)
class Adapted:
    """A user's cube in the form of `open_cube`, and what was assumed to make it so."""

    dataset: xr.Dataset
    assumptions: Delayed
    """Computes to one line of text, which is empty if nothing was assumed."""


def adapt(
    cube: xr.Dataset | xr.DataArray,
    name: str = "the cube",
    *,
    needs_time: bool = True,
    keep_units: bool = False,
    holds_codes: bool = False,
    names: Sequence[str] = (),
    announce: bool = True,
) -> Adapted:
    """Make a lazy Dataset with one float32 variable for each band of a user's cube.

    Bands get their usual names, such as B04 for red, and are NaN where missing or cloudy. There is
    one time slice for each acquisition, in order, with the coordinates `sensor` and `orbit`.

    Args:
        cube: A Dataset of bands, or a DataArray with a `band` dimension or a name.
        name: What messages call the cube.
        needs_time: If true, the bands are the variables that have dates, as (time, y, x),
            (time, points) or (time,), and they become reflectance. If false, they are those of
            (y, x) or (time, y, x), and reflectance × 10,000 that declares no scale stays so.
        keep_units: Apply no scale at all. ESA's offset is still removed.
        holds_codes: The values are classes whatever their name, so nothing is guessed of them.
        names: New names for the bands, in their order.
        announce: Log what was assumed, once the pixels that decide it are computed.
    """
    if not isinstance(cube, xr.Dataset | xr.DataArray):
        raise InputError(
            f"{name.capitalize()} is a {type(cube).__name__}. Give an xarray Dataset or DataArray."
        )
    notes: list[str] = []
    cube = split_bands(cube, needs_name=needs_time)
    axes = find_axes(cube)
    cube = georeference(cube, axes, notes).assign_attrs(original_dims=axes)
    cube, is_image, has_dates = _with_time(cube, name, notes, needs_time)
    cube = cube.set_coords([key for key in ("sensor", "orbit") if key in cube.data_vars])
    # The bands of `open_cube` are masked reflectance already, and its slices are acquisitions.
    is_finished = {"sensor", "orbit", COVER} <= set(cube.coords) and "platform" not in cube.attrs
    slices, bands = Slices.of(cube), _lazy_bands(cube, name, needs_time)
    if names:
        bands = with_names(bands, names, name)
    else:
        bands = name_bands(bands, slices, name, notes, strict=needs_time)
    groups = group_slices(cube, slices, exact=is_finished) if has_dates else []
    if repeats := sum(len(group) - 1 for group in groups):
        notes.append(f"{len(slices.times)} slices are mosaicked into {len(groups)} acquisitions")

    reader = _Reader(
        slices, bands, notes, is_finished or holds_codes, has_dates, needs_time, keep_units
    )
    findings = reader.examine("Assumed" if needs_time else f"Assumed of {name}", announce)
    variables = reader.read(findings, groups if repeats else None)
    coords = cube.drop_vars([*cube.data_vars, *variables], errors="ignore")
    if "sensor" not in coords or coords["sensor"].dims != ("time",):
        coords = coords.assign_coords(sensor=("time", np.full(len(slices.times), "")))
    coords = coords.assign_coords(orbit=("time", slices.orbits))
    if repeats:
        firsts = [slices.times[min(group)] for group in groups]
        coords = coords.isel(time=[group[0] for group in groups]).assign_coords(time=firsts)
    dataset = coords.assign(variables)
    dataset = dataset.isel(time=0, drop=True) if is_image else dataset
    still = [key for key, values in cube.items() if set(values.dims) == {"y", "x"}]
    if still and not needs_time:
        # Layers without dates, such as elevation beside a series, are features too.
        layers = xr.Dataset({key: cube.variables[key] for key in still})
        dataset = dataset.assign(adapt(layers, name, needs_time=False).dataset)
    return Adapted(dataset, findings.line)


def restore_axes(result: xr.Dataset, adapted: xr.Dataset) -> xr.Dataset:
    """Give a result on the pixels of an `adapted` cube the CRS and the dimensions of the user's."""
    if GRID_MAPPING in result.coords:
        result = result.copy()
        result[GRID_MAPPING].attrs.pop("GeoTransform", None)
        for layer in result.data_vars.values():
            layer.variable.encoding["grid_mapping"] = GRID_MAPPING
        if has_axes(result):
            with suppress(InputError):
                result.rio.write_transform(transform_of(adapted), GRID_MAPPING, inplace=True)
    names = adapted.attrs["original_dims"]
    # rioxarray finds dimensions of other names by their attribute `axis`.
    marked = {a: result[a].assign_attrs(axis=a.upper()) for a in names if a in result.indexes}
    return result.assign_coords(marked).rename(names)


def _with_time(
    cube: xr.Dataset, name: str, notes: list[str], needs_time: bool
) -> tuple[xr.Dataset, bool, bool]:
    """Return the cube with a dimension `time`, whether it is one image, and if it has dates."""
    try:
        return with_dates(cube, name, notes), False, True
    except InputError:
        if needs_time:
            raise
    if "time" in cube.dims and any("time" in band.dims for band in cube.values()):
        return cube, False, False
    cube = cube.drop_dims("time", errors="ignore")
    cube = cube.reset_coords([key for key in cube.coords if mask_kind(str(key))])
    # Adding a dimension would read a whole file that is not in chunks.
    unchunked = {key: cube.variables[key] for key in cube if cube[key].chunks is None}
    sides = {key: [_IMAGE_CHUNK] * 2 for key, band in unchunked.items() if band.ndim == 2}
    cube = cube.assign({key: in_chunks(unchunked[key], sides[key]) for key in sides})
    cube = cube.expand_dims("time") if "time" in cube.coords else cube.expand_dims(time=1)
    return cube, True, cube["time"].dtype.kind == "M" and bool(cube["time"].notnull().all())


def _lazy_bands(cube: xr.Dataset, name: str, needs_time: bool) -> dict[str, xr.Variable]:
    """Return the variables that may be bands or masks as Dask arrays of (time, ..., y, x)."""
    masks = [
        key
        for key, values in cube.coords.items()
        if mask_kind(str(key)) or (values.ndim > 2 and clouds.may_be_mask(str(key)))
    ]
    shared = {key: cube.attrs[key] for key in _SHARED_KEYS if key in cube.attrs}
    side = _SERIES_CHUNK if needs_time or cube.sizes["time"] > 1 else _IMAGE_CHUNK
    bands = {}
    for key in (*cube.data_vars, *masks):
        band = cube.variables[key]
        if "time" not in band.dims or not (needs_time or set(band.dims) == {"time", "y", "x"}):
            continue
        if band.dtype.kind not in "biuf":
            if band_name(key) not in SIGNALS:
                continue
            raise InputError(f"{key} must hold numbers, NaN where masked, and holds {band.dtype}.")
        if band.chunks is None:
            band = in_chunks(band, [side if dim in ("y", "x") else -1 for dim in band.dims])
        band = band.transpose("time", ..., "y", "x", missing_dims="ignore").copy(deep=False)
        if not clouds.may_be_mask(str(key)):
            band.attrs = shared | band.attrs
        bands[str(key)] = band
    if not needs_time and not (bands and all(band.size for band in bands.values())):
        for dim in cube.dims:
            if {"y", "x"} <= {key for key, c in cube.coords.items() if c.dims == (dim,)} or (
                dim in cube.indexes and cube.indexes[dim].nlevels > 1
            ):
                index = "" if dim in cube.indexes else f".set_index({dim}=['y', 'x'])"
                raise InputError(
                    f"{name.capitalize()} has its pixels stacked along {dim}, and an image needs "
                    f"y and x. Unstack it first, with {index}.unstack({dim!r})."
                )
        raise InputError(
            f"{name.capitalize()} has the dimensions {dict(cube.sizes)}. Give bands of (y, x) or "
            "(time, y, x) that are not empty; if you chose dates, check that some scenes have them."
        )
    return bands


@dataclass(frozen=True)
class _Findings:
    """What a sample of the pixels showed."""

    rules: dict[str, clouds.Rule | None]
    fills: dict[str, tuple[float, ...]]
    """For each optical band and index, the fill values that it does not declare."""
    conversions: dict[str, tuple[np.ndarray, np.ndarray]]
    """For each optical band and index, the result of `units.find_conversion`."""
    line: str


@dataclass(frozen=True)
class _Examination:
    """The task that reads the samples. It holds no pixels."""

    slices: Slices
    fills: dict[str, tuple[float, ...]]
    masks: dict[str, MaskRule | None]
    """The possible masks, each with the rule that its attributes declare."""
    groups: list[tuple[units.Declared, list[str]]]
    """Bands that are stored alike, the darkest first."""
    notes: list[str]
    title: str
    announce: bool

    def run(self, *samples: Mapping[str, np.ndarray | None]) -> _Findings:
        """Judge the `samples` together. Each holds, by band, some pixels on every date, or None."""
        notes = list(self.notes)
        values = {
            name: np.hstack(
                [_by_pixel(part, fills) for s in samples if (part := s[name]) is not None]
            )
            for name, fills in self.fills.items()
            if samples
        }
        fills: dict[str, tuple[float, ...]] = {}
        for _, names in self.groups:
            sampled = _sampled(names)
            guessed = tuple(sorted({f for name in sampled for f in undeclared_fills(values[name])}))
            notes += (f"{fill:g} is a fill value, and means no data" for fill in guessed)
            fills |= dict.fromkeys(names, guessed)
            values |= {name: without_fills(values[name], guessed) for name in sampled}
        shown = next((name for name in values if name not in self.masks), "")
        if self.groups and np.isnan(values[shown]).all():
            notes.append(
                f"scale and offset are NOT checked, as the sample of {shown} is empty (crop the "
                "cube to where it has data)"
            )
        rules = {
            mask: clouds.choose_rule(mask, values[mask], declared, shown, values[shown], notes)
            for mask, declared in self.masks.items()
        }
        classes = [clouds.classify(values[mask], rule) for mask, rule in rules.items() if rule]
        clear = np.max(classes, axis=0) == CLEAR if classes else True
        conversions: dict[str, tuple] = {}
        for declared, names in self.groups:
            sample = {name: np.where(clear, values[name], np.nan) for name in _sampled(names)}
            found = units.find_conversion(sample, declared, self.slices, notes)
            conversions |= dict.fromkeys(names, found)
        is_cloudy = False
        if shown in clouds.CLOUD_SIGNALS and shown in conversions:
            offsets, scales = (part[:, np.newaxis] for part in conversions[shown])
            scaled = (values[shown] + offsets) * scales
            is_cloudy = not classes and _note_odd_values(shown, scaled, notes)
        is_stored = any((scales != 1).any() for _, scales in conversions.values())
        if is_stored and not (self.masks or is_cloudy):
            notes.append("cloud is masked already, as no mask lies beside the bands")
        line = f"{self.title}: {'; '.join(dict.fromkeys(notes))}." if notes else ""
        if line and self.announce:
            warn_user(line)
        return _Findings(rules, fills, conversions, line)


def _by_pixel(sample: np.ndarray, fills: tuple[float, ...]) -> np.ndarray:
    """Return (time, ...) values as (time, pixel), with NaN for the `fills`."""
    return without_fills(sample, fills).reshape(len(sample), -1)


def _is_sparse(sample: np.ndarray, fills: tuple[float, ...]) -> bool:
    """Tell whether too few pixels of a band's sample have data on any date."""
    values = _by_pixel(sample, fills)
    values = without_fills(values, tuple(undeclared_fills(values)))
    return bool(np.isfinite(values).any(axis=0).mean() < _LEAST_SHARE)


def _note_odd_values(band: str, sample: np.ndarray, notes: list[str]) -> bool:
    """Note and tell if a (time, pixel) sample of a band or of NDVI is unlike clear forest."""
    known = sample[np.isfinite(sample)]
    if not known.size or (darkest := np.percentile(known, 10)) > 1:
        return False
    if darkest < _BRIGHTEST_RED or band not in units.DARK_BANDS:
        return clouds.note_unmasked_cloud(band, sample, notes)
    notes.append(
        f"{band} is TOO BRIGHT for forest, at {darkest:.2f} and more (check the offset, and name "
        'the satellite if it is not Sentinel-2, as in .assign_attrs(platform="landsat-7"))'
    )
    return True


def _sampled(names: list[str]) -> list[str]:
    """Return the darkest of a group of bands, its short-wave infrared and its near infrared."""
    infrared = [name for name in ("B12", "B11") if name in names and names[0] in units.DARK_BANDS]
    bright = [name for name in units.NEAR_INFRARED if name in names] or names[-1:]
    return list(dict.fromkeys([names[0], *infrared[:1], bright[0]]))


@dataclass
class _Reader:
    """Builds the graph that turns stored values into masked reflectance."""

    slices: Slices
    bands: dict[str, xr.Variable]
    notes: list[str]
    is_finished: bool
    """Whether the values are known to need no guess about their fills and units."""
    has_dates: bool
    needs_time: bool
    keep_units: bool

    def __post_init__(self) -> None:
        self.optical = [name for name in dict.fromkeys(_SAMPLE_ORDER) if name in self.bands]
        others = [name for name in self.bands if name not in RADAR_BANDS]
        only_known = not self.optical or self.is_finished
        masks = clouds.find_masks(others, only_known=only_known)
        self.shown = next(
            iter([*self.optical, *(name for name in others if name not in masks)]), ""
        )
        for name in filter(mask_kind, masks):
            if not self._is_on_grid(name):
                raise InputError(
                    f"{name} has the sizes {dict(self.bands[name].sizes)}, unlike {self.shown}. "
                    "Put it on the bands' grid with .rio.reproject_match(), or drop it."
                )
        self.masks = list(filter(self._is_on_grid, masks))
        # ESA's offset is judged by the dates, so an image without any is taken as declared.
        examines = self.has_dates and not self.is_finished
        self.examined = list(filter(self._is_on_grid, self.optical)) if examines else []

    def _is_on_grid(self, name: str) -> bool:
        return self.bands[name].dims == self.bands[self.shown].dims

    def _fills(self, name: str) -> tuple[float, ...]:
        attrs, encoding = self.bands[name].attrs, self.bands[name].encoding
        is_unsaid = not (self.is_finished or (attrs | encoding).keys() & FILL_KEYS)
        guesses = name in self.examined or (is_unsaid and name in self.optical)
        fills = fill_values(attrs, name if guesses else None)
        # Many files declare 0 as the fill of every band, though in a mask it may mean clear.
        return tuple(fill for fill in fills if fill or name not in self.masks)

    def examine(self, title: str, announce: bool) -> Delayed:
        """Return the `_Findings` of a sample of the cube, which its chunks do not alter."""
        alike: dict[tuple[units.Declared, str], list[str]] = {}
        for name in self.examined:
            kind = "band" if name in COMMON_NAMES else name
            alike.setdefault((units.Declared.of(self.bands[name].attrs), kind), []).append(name)
        groups = [(declared, names) for (declared, _), names in alike.items()]
        wanted = [name for _, names in groups for name in _sampled(names)]
        wanted = [self.shown, *wanted, *self.masks] if self.masks else wanted
        fills = {name: self._fills(name) for name in wanted}
        masks = {name: clouds.declared_rule(self.bands[name].attrs) for name in self.masks}
        examination = _Examination(self.slices, fills, masks, groups, self.notes, title, announce)
        if not wanted or not self.bands[self.shown].size:
            self.masks, self.examined, groups = [], [], []
        # SCL has no variants, so an undated raster that has it need not be read for a sample.
        is_plain = not self.has_dates and all(mask_kind(name) == "scl" for name in self.masks)
        if is_plain or not (groups or self.masks):
            found = replace(examination, masks={}, groups=[]).run()
            found.rules.update({name: masks[name] or MASKS["scl"] for name in self.masks})
            return dask.delayed(found, traverse=False, pure=True)
        samples = _samples({name: self.bands[name].data for name in wanted}, fills)
        key = f"examine-{tokenize(examination, samples)}"
        return dask.delayed(examination.run)(*samples, dask_key_name=key)

    def read(
        self, findings: Delayed, groups: list[list[int]] | None
    ) -> dict[Hashable, xr.Variable]:
        """Return the bands, with the slices of each of `groups` mosaicked and then masked."""
        classes = None
        if self.masks:
            codes = [self.bands[name].data for name in self.masks]
            fills = {name: self._fills(name) for name in self.masks}
            classes = _elementwise(_classes, np.uint8, findings, *codes, fills=fills)
            if groups:
                # Beyond a tile's edge a mask may hold 0, which in some masks means clear.
                gaps = da.isnan(self._converted(self.shown, self.bands[self.shown], findings))
                where_seen = mosaic(da.where(gaps, np.uint8(UNSEEN), classes), groups)
                classes = da.where(where_seen == UNSEEN, mosaic(classes, groups), where_seen)
        variables: dict[Hashable, xr.Variable] = {}
        for name, band in self.bands.items():
            if name in self.masks and mask_kind(name):
                continue
            values = self._converted(name, band, findings)
            values = mosaic(values, groups) if groups else values
            if classes is not None and name not in RADAR_BANDS and self._is_on_grid(name):
                # A signal of the user's own may be radar's, on dates that the mask does not cover.
                kept = classes == CLEAR if name in BOUNDED else classes <= CLEAR
                values = da.where(kept, values, np.float32(np.nan))
            variables[name] = xr.Variable(band.dims, values)
        return variables

    def _converted(self, name: str, band: xr.Variable, findings: Delayed) -> da.Array:
        declared = units.Declared.of(band.attrs)
        meta = np.empty((0,) * band.ndim, np.float32)
        values = band.data.map_blocks(without_fills, self._fills(name), meta=meta)
        if name in self.examined:
            dates = da.arange(len(values), chunks=values.chunks[:1])
            dates = dates[(slice(None), *(np.newaxis,) * (band.ndim - 1))]
            is_kept = not self.needs_time and declared == units.Declared()
            options = {"band": name, "scaled": not self.keep_units, "keeps_10000": is_kept}
            return _elementwise(_convert, np.float32, findings, values, dates, **options)
        is_scaled = declared != units.Declared() and not declared.is_from_catalogue
        if is_scaled and (name in RADAR_BANDS or not self.keep_units):
            values = values * np.float32(declared.scale) + np.float32(declared.offset)
        factor = _DECIBELS_PER_DECADE.get(str(band.attrs.get("units")).lower())
        if name in RADAR_BANDS and factor:
            values = factor * da.log10(da.where(values > 0, values, np.float32(np.nan)))
        return values


def _samples(
    bands: Mapping[str, da.Array], fills: Mapping[str, tuple[float, ...]]
) -> list[dict[str, Delayed]]:
    """Return one or two samples of the (time, ...) `bands`, each with every date of some pixels.

    Of a large cube only a few windows are read, unless the first band has little data there.
    """
    first = next(iter(bands))
    is_large = math.prod(bands[first].shape[1:]) > _WINDOWS * _WINDOW_PIXELS
    sample = {}
    for name, values in bands.items():
        part = _in_windows(values) if is_large else _spread_evenly(values)
        is_kept = values.nbytes <= _LARGEST_KEPT_BYTES
        sample[name] = as_delayed(part if is_kept else computed_apart(part))
    if not is_large:
        return [sample]
    is_sparse = dask.delayed(_is_sparse, pure=True)(sample[first], fills[first])
    return [sample, {name: computed_if(_spread_evenly(bands[name]), is_sparse) for name in bands}]


def _spread_evenly(values: da.Array) -> da.Array:
    steps = _steps(values.shape[1:], _SAMPLE_PIXELS)
    return values[(slice(None), *(slice(0, None, step) for step in steps))]


def _in_windows(values: da.Array) -> da.Array:
    shape = values.shape[1:]
    sides = _sides(shape, _WINDOW_PIXELS)
    steps = _steps(sides, _SAMPLE_PIXELS // _WINDOWS)
    parts = []
    for number in range(_WINDOWS):
        # One window lies in the middle, and no two share a ninth of the rows or the columns.
        places = (np.resize([number, (4 * number + 6) % _WINDOWS], len(shape)) + 0.5) / _WINDOWS
        starts = (places * np.subtract(shape, sides)).astype(int)
        window = map(slice, starts.tolist(), (starts + sides).tolist(), steps)
        parts.append(values[(slice(None), *window)])
    return da.concatenate(parts, axis=1)


def _sides(shape: Sequence[int], pixels: int) -> list[int]:
    """Return the sides of a box of about `pixels` that fits in `shape` and is nearly square."""
    sides = list(shape)
    for place, axis in enumerate(np.argsort(shape, kind="stable")):
        sides[axis] = min(shape[axis], max(1, round(pixels ** (1 / (len(shape) - place)))))
        pixels //= sides[axis]
    return sides


def _steps(shape: Sequence[int], pixels: int) -> list[int]:
    """Return the step along each axis that keeps about `pixels` of `shape`."""
    return [math.ceil(size / kept) for size, kept in zip(shape, _sides(shape, pixels), strict=True)]


def _elementwise(
    function: object, dtype: type, findings: Delayed, *arrays: da.Array, **options: object
) -> da.Array:
    """Map `function(*chunks, findings=..., **options)` over arrays that broadcast together."""
    axes = tuple(range(arrays[0].ndim))
    pairs = (part for array in arrays for part in (array, axes))
    meta: np.ndarray = np.empty((0,) * len(axes), dtype)
    return da.blockwise(function, axes, *pairs, meta=meta, findings=findings, **options)


def _classes(
    *masks: np.ndarray, findings: _Findings, fills: dict[str, tuple[float, ...]]
) -> np.ndarray:
    classes = [
        clouds.classify(without_fills(codes, fills[name]) if fills[name] else codes, rule)
        for (name, rule), codes in zip(findings.rules.items(), masks, strict=True)
        if rule
    ]
    return np.max(classes, axis=0) if classes else np.full(masks[0].shape, CLEAR, np.uint8)


def _convert(
    values: np.ndarray,
    dates: np.ndarray,
    findings: _Findings,
    band: str,
    scaled: bool,
    keeps_10000: bool,
) -> np.ndarray:
    offsets, scales = (part[dates] for part in findings.conversions[band])
    if keeps_10000 and np.allclose(findings.conversions[band][1], 1 / 10_000):
        scaled = False
    if findings.fills[band]:
        values = without_fills(values, findings.fills[band])
    if offsets.any():
        values = values + offsets
    return values * scales if scaled and (scales != 1).any() else values
