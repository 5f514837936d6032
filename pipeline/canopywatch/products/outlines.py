"""Trace patches and gather their attributes, block by block.

Outlines stay in whole pixel coordinates here, so that parts from different blocks fit exactly.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain

import numpy as np
import shapely
from rasterio import Env, features
from rasterio.session import DummySession

from canopywatch.core.dates import decode_dates
from canopywatch.core.grid import Grid, Window
from canopywatch.core.layers import (
    CHANGE_KIND,
    CONFIDENCE,
    FIRST_KIND,
    LAST_INTACT_DATE,
    LATEST_CHANGE_DATE,
    PROVISIONAL_STRENGTH,
    RECOVERED_DATE,
    STATUS,
    WORSENED_DATE,
    WORSENED_ONSET_DATE,
    ChangeKind,
    Confidence,
    Layer,
    LayerSource,
)
from canopywatch.products.ledger import Entries
from canopywatch.products.mapping_unit import read_pixels
from canopywatch.products.spans import Spans
from canopywatch.products.story import count_days, date_fields, read_days

CLASS_CODES = {CHANGE_KIND: range(1, len(ChangeKind)), CONFIDENCE: range(1, len(Confidence))}
"""The layers of ordered classes, with the codes that an alert can have."""

_LATER_EVENTS = (LATEST_CHANGE_DATE, WORSENED_DATE, RECOVERED_DATE)
_WITHOUT_FIELD = (
    STATUS.name,
    LAST_INTACT_DATE.name,
    WORSENED_ONSET_DATE.name,
    FIRST_KIND.name,
    PROVISIONAL_STRENGTH.name,
)


@dataclass(frozen=True)
class Outlines:
    """A row for each patch or part of a patch, with statistics that parts can pool."""

    ids: np.ndarray
    pixels: np.ndarray
    shapes: np.ndarray
    values: np.ndarray
    """By row and field: the least, greatest or summed value; NaN where there is none."""
    known: np.ndarray
    """By row and field: how many pixels have a value."""
    day_counts: np.ndarray
    """By row, the bytes of `count_days`."""

    def select(self, rows: np.ndarray) -> Outlines:
        return Outlines(*(column[rows] for column in vars(self).values()))


def prevailing_class(counts: np.ndarray) -> np.ndarray:
    """Return the gravest class that a third of the pixels reach, or 0 if there are none.

    `counts` holds pixels by row and class, from class 1 upward. The gravest pixel would let one
    stray pixel name a patch, and the majority would let a small clearing's mixed edge name it.
    """
    reaching = counts[:, ::-1].cumsum(axis=1)[:, ::-1]
    return ((3 * reaching >= reaching[:, :1]) & (reaching > 0)).sum(axis=1)


@dataclass(frozen=True)
class Fields:
    """The layers that describe a patch, and how the values of its pixels are pooled.

    Measurements give their mean, counts their greatest, and classes the prevailing one. Dates give
    their earliest, except those that tell of a later event, which give their latest.
    `products.story` adds the median dates.
    """

    layers: tuple[Layer, ...]
    pixel_ha: float
    all_layers: tuple[Layer, ...]
    min_pixels: int
    """The mapping unit. Less worsened ground than this, or than half a patch, does not date it."""

    @classmethod
    def of(cls, source: LayerSource, min_pixels: int) -> Fields:
        # Other dates, such as the newest observation, say nothing about the change.
        telling = (layer for layer in source.layers if layer.confirmed_only or not layer.is_date)
        layers = tuple(layer for layer in telling if layer.name not in _WITHOUT_FIELD)
        return cls(layers, source.layout.grid.pixel_ha, source.layers, min_pixels)

    @property
    def columns(self) -> list[Layer]:
        """The layer behind each column of `Outlines.values`: one for each band or class."""
        return [layer for layer in self.layers for _ in CLASS_CODES.get(layer, layer.bands or [0])]

    def read(self, source: LayerSource, block: Window, pixels: np.ndarray) -> np.ndarray:
        """Return values by pixel and column, with NaN for nodata."""
        rows = [np.empty((0, len(pixels)))]
        for layer in self.layers:
            values = read_pixels(source, block, layer.name, pixels).astype(float)
            missing = values == layer.nodata
            if layer in CLASS_CODES:
                values = values == np.array(CLASS_CODES[layer])[:, None]
            rows.append(np.where(missing, np.nan, values))
        return np.concatenate(rows).T

    def pool(self, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Reduce the runs of rows that begin at `starts`."""
        pooled = np.empty((len(starts), values.shape[1]))
        for number, layer in enumerate(self.columns):
            column = values[:, number]
            if _is_measurement(layer) or layer in CLASS_CODES:
                pooled[:, number] = np.add.reduceat(np.where(np.isnan(column), 0, column), starts)
            elif layer.is_date and layer not in _LATER_EVENTS:
                pooled[:, number] = np.fmin.reduceat(column, starts)
            else:
                pooled[:, number] = np.fmax.reduceat(column, starts)
        return pooled

    def attributes(self, outlines: Outlines) -> dict[str, np.ndarray]:
        """Return the finished fields, masked where a patch has no value."""
        finished = date_fields(outlines.day_counts, self.all_layers)
        for layer in self.layers:
            own = [other is layer for other in self.columns]
            values, known = outlines.values[:, own].T, outlines.known[:, own].T
            missing = known == 0
            if layer in CLASS_CODES:
                values = prevailing_class(values.T)[None]
            elif layer.is_date:
                values = decode_dates(values)
            elif _is_measurement(layer):
                values = (values / np.maximum(known, 1)).round(6)
            else:
                values = np.nan_to_num(values).astype(np.int64)
            if layer == RECOVERED_DATE:
                finished["recovered_ha"] = (known[0] * self.pixel_ha).round(6)
                missing = 2 * known <= outlines.pixels
            elif layer == WORSENED_DATE:
                missing |= known < np.minimum(self.min_pixels, outlines.pixels / 2)
            names = [f"{layer.name}_{band}" for band in layer.bands] or [layer.name]
            for band, name in enumerate(names):
                finished[name] = np.ma.masked_array(values[band], missing[band])
        return finished


def trace_block(
    source: LayerSource, block: Window, entries: Entries, fields: Fields
) -> list[Outlines]:
    """Return the parts of patches in a block, then their new ground, then their worsened ground."""
    entries = entries.select(np.argsort(entries.patch, kind="stable"))
    values = fields.read(source, block, entries.pixels)
    days = read_days(source, block, entries.pixels)

    def describe(chosen: np.ndarray | slice) -> Outlines:
        return _describe(block, entries.select(chosen), values[chosen], days[chosen], fields)

    parts = describe(slice(None))
    return [parts] + [
        parts if chosen.all() else describe(chosen) for chosen in (entries.fresh, entries.worsened)
    ]


def merge_parts(parts: Outlines, fields: Fields) -> Outlines:
    """Merge `parts`, which are sorted by id, into one row for each patch, with no seams."""
    ids, starts, counts = np.unique(parts.ids, return_index=True, return_counts=True)
    shapes = parts.shapes[starts]
    for row in np.flatnonzero(counts > 1):
        shapes[row] = _unite(parts.shapes[starts[row] : starts[row] + counts[row]])
    return Outlines(
        ids,
        np.add.reduceat(parts.pixels, starts),
        shapely.normalize(shapes),
        fields.pool(parts.values, starts),
        np.add.reduceat(parts.known, starts),
        np.add.reduceat(parts.day_counts, starts),
    )


def to_map(shapes: np.ndarray, grid: Grid) -> np.ndarray:
    """Transform geometries from pixel coordinates to the grid's CRS."""
    scale, corner = (grid.resolution, -grid.resolution), (grid.west, grid.north)
    return shapely.transform(shapes, lambda points: points * scale + corner)


def _unite(parts: np.ndarray) -> shapely.Geometry:
    """Trace the parts of one patch again as a whole, which takes a byte for each pixel of its box.

    Shapely's union would take time with the square of the number of holes.
    """
    left, top, right, bottom = shapely.total_bounds(parts).astype(int)
    image = np.zeros((bottom - top, right - left), np.uint8)
    box = Grid(0, left, -top, 1, *image.shape)
    for part in shapely.transform(parts, lambda points: points * (1, -1)):
        spans = Spans.of(np.array([part]), box).within(Window(0, 0, *image.shape))
        image.put(spans.pixels()[1], 1)
    return _trace_image(image, image.view(bool), left, top)[0]


def _is_measurement(layer: Layer) -> bool:
    return np.dtype(layer.dtype).kind == "f"


def _describe(
    block: Window, entries: Entries, values: np.ndarray, days: np.ndarray, fields: Fields
) -> Outlines:
    """Return one row for each patch among `entries`, which are sorted by patch."""
    ids, starts, pixels = np.unique(entries.patch, return_index=True, return_counts=True)
    rows = np.repeat(np.arange(len(ids)), pixels)
    return Outlines(
        ids,
        pixels,
        trace_pixels(block, entries.pixels, rows),
        fields.pool(values, starts),
        np.add.reduceat(~np.isnan(values), starts, dtype=np.int64),
        count_days(days, rows),
    )


def trace_pixels(block: Window, pixels: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return a MultiPolygon for each group of pixels; groups are numbered from 0."""
    if not pixels.size:
        return np.empty(0, object)
    rows, cols = np.divmod(pixels, block.width)
    top, left = rows.min(), cols.min()
    image = np.zeros((rows.max() - top + 1, cols.max() - left + 1), np.int32)
    image[rows - top, cols - left] = groups + 1
    return _trace_image(image, image > 0, block.col + left, block.row + top)


def trace_spans(spans: Spans) -> tuple[np.ndarray, np.ndarray]:
    """Return the owners of `spans` and a MultiPolygon for each. An owner's runs must not overlap.

    Tracing takes a byte for each pixel of one owner's box.
    """
    order = np.argsort(spans.owner, kind="stable")
    owners, starts = np.unique(spans.owner[order], return_index=True)
    shapes = np.empty(len(owners), object)
    for number, own in enumerate(map(spans.select, np.split(order, starts)[1:])):
        top, left = own.row.min(), own.start.min()
        steps = np.zeros((own.row.max() - top + 1, own.stop.max() - left + 1), np.int8)
        steps[own.row - top, own.start - left] = 1
        steps[own.row - top, own.stop - left] -= 1
        image = steps.cumsum(axis=1, out=steps).view(np.uint8)
        shapes[number] = _trace_image(image, image.view(bool), left, top)[0]
    return owners, shapely.normalize(shapes)


def _trace_image(image: np.ndarray, mask: np.ndarray, left: int, top: int) -> np.ndarray:
    """Return a MultiPolygon for each value from 1 on. The image's corner is at `left`, `top`."""
    # Where AWS keys are set, rasterio would otherwise start a slow boto3 session for every call.
    with Env(DummySession()):
        # Pixels that share only a corner become separate parts: one ring around both is not valid.
        traced = sorted(features.shapes(image, mask, connectivity=4), key=lambda part: part[1])
    polygons = [shape["coordinates"] for shape, _ in traced]
    rings = [*chain(*polygons)]
    points = np.fromiter(chain.from_iterable(chain(*rings)), float).reshape(-1, 2)
    parts = np.bincount([int(group) for _, group in traced])
    offsets = (
        np.cumsum([0, *map(len, rings)]),
        np.cumsum([0, *map(len, polygons)]),
        parts.cumsum(),
    )
    points += (left, top)
    return shapely.from_ragged_array(shapely.GeometryType.MULTIPOLYGON, points, offsets)
