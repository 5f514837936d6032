"""`detect`: any method, mapped lazily over the chunks of an xarray cube."""

import json
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from canopywatch.core.cells import CELL_PIXELS, CORNER_ATTRIBUTE, Cells
from canopywatch.core.dates import as_datetime
from canopywatch.core.graphs import as_delayed
from canopywatch.core.grid import Window
from canopywatch.core.layers import COVER, Layer, Status
from canopywatch.core.observations import Floats, Observations
from canopywatch.core.signals import BOUNDED, RADAR_BANDS, SIGNALS, Signal
from canopywatch.cube.adapter import adapt, restore_axes, transform_of
from canopywatch.cube.origin import Origin, origin_of, with_origin
from canopywatch.detectors.base import Method
from canopywatch.detectors.control import SMALLEST_CLASS
from canopywatch.detectors.guard import check_values, with_map_warnings, without_implausible
from canopywatch.detectors.mapping import map_method
from canopywatch.detectors.own import PixelDetector
from canopywatch.detectors.percentiles import (
    BINS,
    FEWEST_PIXELS,
    OCTAVES,
    count_magnitudes,
    fit_units,
    histogram,
    percentile,
)
from canopywatch.detectors.registry import build_method
from canopywatch.display import get_logger
from canopywatch.errors import InputError, redact_values
from canopywatch.job import Detector
from canopywatch.job.defaults import OWN_METHOD, RULES_WITH_CONTROL
from canopywatch.job.detector import rule_note
from canopywatch.job.history import history_fault, history_warning
from canopywatch.job.radar import with_radar_defaults
from canopywatch.job.signals import auxiliary_bands, bands_of, choose_signals
from canopywatch.job.values import parse_day
from canopywatch.kernels.irls import MAX_DATES

logger = get_logger(__name__)

_CHUNK_BYTES = 384 * 2**20
_WIDEST = 1024
_DIMS = ("time", "y", "x")


def detect(
    cube: xr.Dataset | xr.DataArray,
    *,
    monitor_start: str | date | np.datetime64 | None = None,
    detector: Detector | Mapping[str, Any] | PixelDetector | None = None,
) -> xr.Dataset:
    """Find change in a cube, and return the layers as a lazy Dataset.

    Args:
        cube: A Dataset with a variable for each band, or a DataArray with a `band` dimension. It
            has dates and up to two other dimensions, and holds reflectance or backscatter in dB.
            Fill values, scale, offset and a cloud mask beside the bands are applied, and one
            logged line tells what was assumed.
        monitor_start: The first day of monitoring, year first. Earlier dates are the history.
            Leave it out for the cube of a job, to use the job's day and, unless you give another,
            the job's detector.
        detector: The keys of a job's [detector] table, or a `PixelDetector` of your own. To give
            your own together with other keys, put it under "method".

    Returns:
        A variable for each layer, on the cube's pixels and in its CRS, with dates as datetime64.
        `.rio.to_raster` raises `TypeError` for that type, so write GeoTIFFs with `export`, which
        stores dates as YYYYMMDD and applies the mapping unit. Computing the result raises
        `InputError` if the values cannot be reflectance, and warns if the map is unlikely.
    """
    origin = origin_of(cube) or Origin()
    if monitor_start is None:
        if origin.job is None:
            raise InputError(
                'Give the first day of monitoring, as in monitor_start="2019-01-01". Only the '
                "unchanged cube of a job brings its own."
            )
        monitor_start = origin.job.period.monitor_start
        detector = origin.job.detector if detector is None else detector
    detection = prepare(cube, monitor_start, detector)
    for note in detection.notes:
        logger.warning(note)
    method, dims = detection.method, detection.pixel_dims
    # A cube of points, or of one pixel, was given dimensions of length 1.
    without_added = (..., *(0,) * (2 - len(dims)), *(slice(None),) * len(dims))
    arrays = with_map_warnings(map_chunks(detection))
    variables = {
        layer.name: (
            ("signal", *dims) if layer.bands else dims,
            arrays[layer.name][without_added],
            _attributes(layer),
        )
        for layer in method.layers
    }
    source = detection.source
    others = [name for name, c in source.coords.items() if name == COVER or set(c.dims) - set(dims)]
    coords = source.drop_vars(others).coords
    days = source["time"].values.astype("datetime64[D]")
    keys = detection.detector.model_dump(mode="json", exclude_none=True)
    attrs: dict[str, Any] = {
        "history_start": str(days.min()),
        "monitor_start": detection.start.isoformat(),
        "end": str(days.max()),
        "detector": json.dumps(redact_values(keys)),
        "dropped_signals": list(detection.dropped_signals),
    }
    if origin.job:
        # Masking a result drops its origin but keeps its attributes, and hectares must not change.
        attrs["min_patch_ha"] = origin.job.products.min_patch_ha
    layers = xr.Dataset(variables, coords, attrs).assign_coords(signal=list(method.signals))
    settings, own = settings_and_object(detector)
    origin = replace(
        origin, cube=cube, detector=settings, own_detector=own, monitor_start=detection.start
    )
    return with_origin(restore_axes(layers, source), origin)


def _attributes(layer: Layer) -> dict[str, Any]:
    """Return a layer's attributes. Without a nodata value, rioxarray fills integers with 0."""
    attrs: dict[str, Any] = {"long_name": layer.description}
    if not layer.is_date and np.dtype(layer.dtype).kind in "iu":
        # Under the name _FillValue, xarray would read the codes back from a file as floats.
        attrs["nodata"] = int(layer.nodata)
    return attrs


@dataclass(frozen=True)
class Detection:
    """A user's cube with all that detection has chosen for it. `prepare` makes one."""

    source: xr.Dataset
    """The bands that the detector reads, as the adapter returned them."""
    detector: Detector
    signals: tuple[str, ...]
    dropped_signals: tuple[str, ...]
    start: date
    notes: tuple[str, ...]
    """Sentences that tell what was left out or replaced."""
    assumptions: Delayed
    """Computes to the adapter's line on what it assumed, which may be empty."""
    own: PixelDetector | None = None
    """The user's detector, if it was given as an object."""

    @property
    def pixel_dims(self) -> tuple[Hashable, ...]:
        """The source's dimensions other than time: two, one for points, or none for a pixel."""
        return next(iter(self.source.values())).dims[1:]

    @cached_property
    def cube(self) -> xr.Dataset:
        """The bands as (time, y, x), with points in one row, and `cover` as a coordinate."""
        source, dims = self.source, self.pixel_dims
        added = (np.newaxis,) * (2 - len(dims))
        bands = {name: (_DIMS, band.data[(slice(None), *added)]) for name, band in source.items()}
        coords = {name: source[name].variable for name in ("time", "sensor", "orbit")}
        cube = xr.Dataset(bands, coords)
        if COVER in source.coords:
            cover = da.asarray(source[COVER].variable.transpose(*dims).data)[added]
        else:
            first = next(iter(cube.values())).data
            cover = da.zeros(first.shape[1:], dtype=np.uint8, chunks=first.chunks[1:])
        return cube.assign_coords({COVER: (("y", "x"), cover)})

    @property
    def has_neighbours(self) -> bool:
        """Whether the pixels form an image, large enough for a majority of 3 × 3 pixels."""
        sizes = [min(self.source.sizes[dim], 3) for dim in self.pixel_dims]
        return math.prod(sizes) > 4 and _uneven_dim(self.source, self.pixel_dims) is None

    @cached_property
    def cells(self) -> Cells:
        """The cells of the control. They begin at the first pixel, unless the cube says where."""
        source, anchor = self.source, (0, 0)
        corner = source.attrs.get(CORNER_ATTRIBUTE)
        is_map = self.pixel_dims == ("y", "x") and {"y", "x"} <= set(source.coords)
        if corner is not None and is_map and min(self.cube[COVER].shape) > 1:
            col, row = ~transform_of(source) * tuple(corner)
            anchor = round(row), round(col)
        return Cells.of_grid(self.cube[COVER].shape, anchor)

    @property
    def speckle_window(self) -> int:
        """The side of the speckle filter that the cube asks for. Points are not filtered."""
        return int(self.source.attrs.get("speckle_window", 0)) if len(self.pixel_dims) == 2 else 0

    @cached_property
    def method(self) -> Method:
        return build_method(
            self.detector,
            self.signals,
            self.start,
            speckle_window=self.speckle_window,
            has_neighbours=self.has_neighbours,
            own=self.own,
        )

    def observations(self, window: Window, percentiles: np.ndarray | da.Array) -> Delayed:
        """Return the `Observations` of a window of `cube`, lazily, given `area_percentiles`."""
        rows, cols = window.within(Window(0, 0, *self.cube[COVER].shape))
        part = self.cube.isel(y=rows, x=cols)
        bands = [band.data for band in part.values()]
        load = dask.delayed(self.loader.load)
        return load(
            part[COVER].data, *bands, percentiles=percentiles, corner=(window.row, window.col)
        )

    def area_percentiles(self, method: Method | None = None) -> da.Array:
        """Return each date's percentile over the forest, lazily, as float32 (time, signal).

        They are NaN if the method, which is this detection's unless given, needs none.
        """
        method = method or self.method
        shape = (self.cube.sizes["time"], len(method.signals))
        if method.area_percentile is None:
            return da.full(shape, np.nan, dtype=np.float32, chunks=-1)
        chunks, loader = self.chunks(method), self.loader
        units: Any = 1
        own = self.detector.own_indices
        if self.detector.min_sigma is not None or not set(self.signals) <= set(SIGNALS):
            magnitudes = _sum_chunks(count_magnitudes, loader, chunks, (shape[1], OCTAVES))
            units = dask.delayed(fit_units, pure=True)(magnitudes, self.signals, own)
        counts = _sum_chunks(histogram, loader, chunks, (*shape, BINS), units=units)
        percentiles = dask.delayed(percentile, pure=True)(
            counts, self.signals, method.area_percentile, units, own
        )
        return da.from_delayed(percentiles, shape, np.float32)

    @property
    def loader(self) -> "_Loader":
        times, sensors, orbits = (self.cube[name].values for name in ("time", "sensor", "orbit"))
        bands, detector = tuple(map(str, self.cube)), self.detector
        checked = bands
        if detector.has_own_units:
            checked = tuple(n for n in bands if n in self.signals and not detector.is_own_unit(n))
        elif detector.min_sigma is not None:
            checked = tuple(name for name in bands if name in (*BOUNDED, *RADAR_BANDS))
        auxiliary = auxiliary_bands(detector, self.signals, bands)
        checked = tuple(name for name in checked if name not in auxiliary)
        by_date, own = (times, sensors, orbits), detector.own_indices
        return _Loader(bands, self.signals, *by_date, checked, auxiliary, self.cells, own)

    def chunks(self, method: Method) -> list[da.Array]:
        """Return the cover as (y, x), then the bands as (time, y, x), in chunks that fit memory."""
        bands, dates = [band.data for band in self.cube.values()], self.cube.sizes["time"]
        most_pixels = _CHUNK_BYTES / (4 * dates * len(bands) + method.bytes_per_pixel(dates))
        if method.has_control:
            rows, cols = self.cells.spans(bands[0].shape[1:])
            widths = _joined(cols, min(max(bands[0].chunks[2]), _WIDEST, most_pixels / CELL_PIXELS))
            heights = _joined(rows, min(max(bands[0].chunks[1]), most_pixels / max(widths)))
        else:
            widths = _divided(bands[0].chunks[2], _WIDEST)
            heights = _divided(bands[0].chunks[1], max(int(most_pixels / max(widths)), 16))
        bands = [band.rechunk((-1, heights, widths)) for band in bands]
        return [self.cube[COVER].data.rechunk((heights, widths)), *bands]


def prepare(
    cube: xr.Dataset | xr.DataArray,
    monitor_start: object,
    detector: Detector | Mapping[str, Any] | PixelDetector | None,
    *,
    announce: bool = True,
) -> Detection:
    """Adapt and check a user's cube, and choose its signals.

    The arguments are `detect`'s. With `announce`, computing the cube logs what was assumed of it.
    """
    detector, own = settings_and_object(detector)
    adapted = adapt(cube, keep_units=detector.has_own_units, announce=announce)
    cube, notes = adapted.dataset, []
    start = _monitoring_day(monitor_start, cube["time"].values)
    days = cube["time"].values.astype("datetime64[D]").tolist()
    if fault := history_fault(detector, days, start, only_radar=set(cube) <= set(RADAR_BANDS)):
        raise InputError(fault)
    if warning := history_warning(days, start):
        notes.append(warning)
    borrows = "B08" in cube and "B8A" not in cube
    if borrows:
        cube = cube.assign(B8A=cube["B08"])
    available = [str(name) for name in cube.data_vars]
    signals, dropped = choose_signals(detector, available)
    detector = with_radar_defaults(detector, signals)
    bands = bands_of(signals, available, detector.own_indices)
    if borrows and "B8A" in bands:
        notes.append("Indices take their near infrared from B08 (nir).")
    if note := rule_note(detector, detector.rule):
        notes.append(note)
    if dropped:
        notes.append(f"Left out for lack of their bands: {', '.join(dropped)}.")
    on_grid = [name for name in available if cube[name].sizes == cube[bands[0]].sizes]
    cube = cube[[*bands, *auxiliary_bands(detector, signals, on_grid)]]
    cube = cube.transpose(*_common_dims(cube), ...)
    detection = Detection(cube, detector, signals, dropped, start, (), adapted.assumptions, own)
    _check_neighbours(detection)
    is_filtered = cube.attrs.get("speckle_window", 0) > 1 and set(bands) & set(RADAR_BANDS)
    if is_filtered and len(detection.pixel_dims) < 2:
        notes.append("Speckle cannot be filtered without neighbours, so a map may differ.")
    pixels = math.prod(cube.sizes[dim] for dim in detection.pixel_dims)
    has_control = detector.method == "kalman" and detector.rule in RULES_WITH_CONTROL
    if has_control and pixels < SMALLEST_CLASS:
        notes.append(
            f"With fewer than {SMALLEST_CLASS} pixels there is no control, so drought or a late "
            "season may raise an alert."
        )
    return replace(detection, notes=tuple(notes))


def settings_and_object(given: Any) -> tuple[Detector, PixelDetector | None]:
    """Split the argument `detector` into its settings and the user's own detector, if any."""
    if not isinstance(given, Detector | Mapping | str | None):
        given = {"method": given}
    if isinstance(given, Mapping) and not isinstance(given.get("method", ""), str | None):
        if given.get("options"):
            raise InputError(
                "options is for a registered method. Give your object its own settings."
            )
        return Detector.of({**given, "method": OWN_METHOD}), given["method"]
    return Detector.of(given), None


def _monitoring_day(monitor_start: object, times: np.ndarray) -> date:
    """Read `monitor_start` as a job file would, and check the number of the cube's dates."""
    if len(times) > MAX_DATES:
        raise InputError(f"The cube has {len(times):,} dates. Give at most {MAX_DATES:,}.")
    try:
        if isinstance(monitor_start, np.datetime64):
            monitor_start = monitor_start.astype("datetime64[D]").item()
        return parse_day(monitor_start)
    except (TypeError, ValueError) as error:
        raise InputError(f"monitor_start = {monitor_start!r} is no date. {error}.") from None


def _common_dims(cube: xr.Dataset) -> tuple[Hashable, ...]:
    dims = next(iter(cube.values())).dims
    for name, band in cube.items():
        if len(dims) > 3 or set(band.dims) != set(dims) or not band.size:
            raise InputError(
                f"{name} has the sizes {dict(band.sizes)}. All bands must lie on one grid "
                "with some pixels, as (time, y, x): resample them first."
            )
    return dims


def _check_neighbours(detection: Detection) -> None:
    """Refuse a detector that needs neighbours or a regular grid which the cube lacks."""
    cube, dims, detector = detection.source, detection.pixel_dims, detection.detector
    has_window = detector.normalise == "window" or detector.method == "extremes" or detector.screen
    pixels = math.prod(cube.sizes[dim] for dim in dims)
    if (has_window and len(dims) < 2) or (detector.normalise != "none" and pixels < FEWEST_PIXELS):
        raise InputError(
            f"The cube has the sizes {dict(cube.sizes)}, but this detector compares each pixel "
            'with the forest around it. Give a (time, y, x) cube, or set normalise = "none" with '
            'a method other than "extremes" and no screen.'
        )
    mixes_sensors = len({band in RADAR_BANDS for band in cube}) > 1
    if len(dims) == 2 and (has_window or mixes_sensors) and (dim := _uneven_dim(cube, dims)):
        steps = np.diff(cube[dim].values)
        raise InputError(
            f"The cube's {dim} moves in steps from {steps.min():g} to {steps.max():g}, as when "
            "different grids are merged. Put all bands on one grid first, with "
            ".rio.reproject_match()."
        )


def _uneven_dim(cube: xr.Dataset, dims: tuple[Hashable, ...]) -> Hashable | None:
    for dim in dims:
        steps = np.diff(cube[dim].values) if cube[dim].dtype.kind in "fi" else np.empty(0)
        # The margin allows for coordinates that were stored as float32.
        if steps.size and np.ptp(steps) > 0.25 * abs(steps).max():
            return dim
    return None


@dataclass(frozen=True)
class _Loader:
    """What a task needs, besides its pixels, to make observations of a chunk."""

    bands: tuple[str, ...]
    signals: tuple[str, ...]
    times: np.ndarray
    sensors: np.ndarray
    orbits: np.ndarray
    checked: tuple[str, ...]
    """The bands whose values must be plausible."""
    auxiliary: tuple[str, ...]
    """The bands that no signal needs, which are left out unless their values are plausible."""
    cells: Cells
    own_indices: Mapping[str, Signal]

    def __call__(
        self,
        cover: np.ndarray,
        percentiles: np.ndarray,
        rows: np.ndarray,
        cols: np.ndarray,
        *bands: np.ndarray,
    ) -> Observations:
        """Load a chunk as `map_method` gives it, with the numbers of its rows and columns."""
        corner = int(rows.flat[0]), int(cols.flat[0])
        return self.load(cover, *bands, percentiles=percentiles[:, 0, 0], corner=corner)

    def load(
        self,
        cover: np.ndarray,
        *bands: np.ndarray,
        percentiles: np.ndarray | None = None,
        corner: tuple[int, int] = (0, 0),
    ) -> Observations:
        """Take the cover as (y, x), the bands as (time, y, x) and percentiles as (time, signal).

        `corner` is the row and column of the chunk's first pixel in the whole cube.
        """
        variables = dict(zip(self.bands, map(Floats, bands), strict=True))
        by_signal = (
            {} if percentiles is None else dict(zip(self.signals, percentiles.T, strict=True))
        )
        by_date, forest = (self.times, self.sensors, self.orbits), cover == Status.STABLE
        cells = self.cells.within(Window(*corner, *cover.shape))
        loaded = Observations(*by_date, forest, variables, by_signal, cells, self.own_indices)
        check_values(loaded, self.checked)
        return without_implausible(loaded, self.auxiliary)


def _divided(chunks: tuple[int, ...], most: int) -> tuple[int, ...]:
    """Cut each of `chunks` into nearly equal parts of at most `most`."""
    counts = [-(-size // most) for size in chunks]
    return tuple(
        (size + part) // count
        for size, count in zip(chunks, counts, strict=True)
        for part in range(count)
    )


def _joined(spans: list[slice], most: float) -> tuple[int, ...]:
    """Return the sizes of chunks of whole `spans`, each within `most` unless it has only one."""
    sizes: list[int] = []
    for size in (span.stop - span.start for span in spans):
        if sizes and sizes[-1] + size <= most:
            sizes[-1] += size
        else:
            sizes.append(size)
    return tuple(sizes)


def _sum_chunks(
    count: Callable, loader: _Loader, chunks: list[da.Array], shape: tuple[int, ...], **options: Any
) -> Delayed:
    """Sum `count(observations, signals, **options)`, an array of `shape`, over all chunks."""
    cover, *bands = chunks
    counts = da.blockwise(
        _count_chunk,
        "yxtc",
        *(cover, "yx"),
        *(part for band in bands for part in (band, "tyx")),
        new_axes={"c": math.prod(shape)},
        adjust_chunks={"y": 1, "x": 1, "t": 1},
        meta=np.empty((0,) * 4, np.int64),
        count=count,
        loader=loader,
        **options,
    )
    return as_delayed(counts.sum(axis=(0, 1, 2)).reshape(shape))


def _count_chunk(
    *arrays: np.ndarray, count: Callable, loader: _Loader, **options: Any
) -> np.ndarray:
    return count(loader.load(*arrays), loader.signals, **options).reshape(1, 1, 1, -1)


def map_chunks(detection: Detection) -> dict[str, da.Array]:
    """Return each layer lazily, as (y, x) or (signal, y, x)."""
    method = detection.method
    cover, *bands = detection.chunks(method)
    depth = {axis: method.halo if cover.numblocks[axis] > 1 else 0 for axis in (0, 1)}
    depth = {axis: min(reach, cover.shape[axis]) for axis, reach in depth.items()}
    rows, cols = (da.arange(sum(sizes), chunks=(sizes,)) for sizes in cover.chunks)
    if any(depth.values()):
        cover = da.overlap.overlap(cover, depth, "none")
        bands = [da.overlap.overlap(band, {1: depth[0], 2: depth[1]}, "none") for band in bands]
        rows, cols = (da.overlap.overlap(a, depth[n], "none") for n, a in enumerate((rows, cols)))
    inputs = [
        xr.Variable(("time", "percentile"), detection.area_percentiles()),
        xr.Variable("y", rows),
        xr.Variable("x", cols),
        *(xr.Variable(_DIMS, band) for band in bands),
    ]
    found = map_method(method, detection.loader, xr.Variable(("y", "x"), cover), inputs)
    layers = {}
    for layer in method.layers:
        values = found[layer.name].data
        if any(depth.values()):
            values = da.overlap.trim_overlap(values, depth, "none")
        # The copy gives the user an array that can be written to.
        finish, dtype = (as_datetime, "M8[ns]") if layer.is_date else (np.copy, layer.dtype)
        values = values.map_blocks(finish, meta=np.empty((0,) * values.ndim, dtype))
        layers[layer.name] = da.moveaxis(values, -1, 0) if layer.bands else values
    return layers
