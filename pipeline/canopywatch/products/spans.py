"""Find the pixels that polygons cover, as runs along the rows of a grid.

A rasteriser gives each pixel to one polygon. Stands, marks and alerts may overlap, and each must
keep all of its pixels. Runs also grow with the outlines and not with the area.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import shapely

from canopywatch.core.grid import Grid, Window

_POLYGONS_AT_ONCE = 2_000


@dataclass(frozen=True)
class Spans:
    """Runs of pixels from column `start` up to, but not including, column `stop`, by rising row."""

    owner: np.ndarray
    """The position of each run's polygon among those that were given."""
    row: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    @classmethod
    def of(cls, shapes: np.ndarray, grid: Grid) -> Spans:
        """Find the pixels of `grid` whose centres lie in valid polygons in the grid's CRS.

        A centre on the border between two polygons belongs to exactly one of them.
        """
        tables = [np.empty((4, 0), np.int32)]
        for first in range(0, len(shapes), _POLYGONS_AT_ONCE):
            tables.append(_scan(shapes[first : first + _POLYGONS_AT_ONCE], grid))
            tables[-1][0] += first
        return cls.from_table(np.hstack(tables))

    @classmethod
    def of_mask(cls, mask: np.ndarray, window: Window) -> Spans:
        """Find the pixels that are set in the (y, x) `mask` of a window. Their owner is 0."""
        edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).astype(np.int32)
        rows, cols = np.divmod(edges, window.width + 1)
        rows, cols = rows[::2] + window.row, cols + window.col
        return cls(np.zeros_like(rows), rows, cols[::2], cols[1::2])

    @classmethod
    def join(cls, parts: Iterable[Spans]) -> Spans:
        """Return the runs of all `parts`, with the owners that they have there."""
        tables = [np.empty((4, 0), np.int32), *(part.table for part in parts)]
        return cls.from_table(np.hstack(tables))

    @classmethod
    def from_table(cls, table: np.ndarray) -> Spans:
        """Build spans from a (4, run) array in any order."""
        return cls(*table[:, np.argsort(table[1], kind="stable")])

    @property
    def table(self) -> np.ndarray:
        return np.array([self.owner, self.row, self.start, self.stop], np.int32)

    def select(self, which: np.ndarray) -> Spans:
        return Spans(self.owner[which], self.row[which], self.start[which], self.stop[which])

    def sizes(self, count: int) -> np.ndarray:
        """Return the number of pixels of each of `count` owners."""
        return np.bincount(self.owner, self.stop - self.start, count).astype(np.int64)

    def cut_by(self, other: Spans) -> tuple[Spans, np.ndarray]:
        """Return the parts of the runs that lie in `other`, and the owner in `other` of each part.

        The runs of `other` must not overlap one another.
        """
        other = other.select(np.lexsort((other.start, other.row)))
        own_line, line = (spans.row.astype(np.int64) << 32 for spans in (self, other))
        first = np.searchsorted(line + other.stop, own_line + self.start, "right")
        own, met = _count_through(first, np.searchsorted(line + other.start, own_line + self.stop))
        start = np.maximum(self.start[own], other.start[met])
        stop = np.minimum(self.stop[own], other.stop[met])
        return Spans(self.owner[own], self.row[own], start, stop), other.owner[met]

    def without(self, other: Spans) -> Spans:
        """Return the parts of the runs that lie outside `other`, whose runs must not overlap."""
        lines = np.union1d(self.row, other.row)
        rows = np.append(lines, other.row)
        starts = np.append(np.zeros_like(lines), other.stop)
        stops = np.append(np.full_like(lines, np.iinfo(np.int32).max), other.start)
        starts, stops = (edges[np.lexsort((edges, rows))] for edges in (starts, stops))
        gaps = Spans(np.zeros_like(rows), np.sort(rows), starts, stops)
        return self.cut_by(gaps.select(starts < stops))[0]

    def merged(self, new_owners: np.ndarray) -> Spans:
        """Give each polygon's runs to its entry in `new_owners`, and join those that overlap."""
        if not len(self.owner):
            return self
        height, width = int(self.row[-1]) + 1, int(self.stop.max()) + 1
        lines = (new_owners[self.owner].astype(np.int64) * height + self.row) * width
        order = np.argsort(lines + self.start)
        starts = (lines + self.start)[order]
        reach = np.maximum.accumulate((lines + self.stop)[order])
        is_first = np.append(True, starts[1:] > reach[:-1])
        line, start = np.divmod(starts[is_first], width)
        stop = reach[np.append(is_first[1:], True)] % width
        return Spans.from_table(np.array([*np.divmod(line, height), start, stop], np.int32))

    def within(self, window: Window) -> WindowSpans:
        """Return the parts of the runs that lie in `window`."""
        edges = np.array([window.row, window.row + window.height], np.int32)
        rows = slice(*np.searchsorted(self.row, edges))
        start = (self.start[rows] - window.col).clip(0, window.width)
        stop = (self.stop[rows] - window.col).clip(0, window.width)
        kept = start < stop
        offsets = (self.row[rows][kept].astype(np.int64) - window.row) * window.width
        return WindowSpans(self.owner[rows][kept], offsets + start[kept], offsets + stop[kept])


@dataclass(frozen=True)
class WindowSpans:
    """Runs of pixels as positions in a flattened window."""

    owner: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    def count(self, mask: np.ndarray) -> np.ndarray:
        """Return how many of each run's pixels are set in the window's (y, x) `mask`."""
        if not mask.any():
            return np.zeros(len(self.owner), np.int32)
        before = np.zeros(mask.size + 1, np.int32)
        np.cumsum(mask.ravel(), out=before[1:])
        return before[self.stop] - before[self.start]

    def pixels(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the owner and the position of every pixel of the runs."""
        run, position = _count_through(self.start, self.stop)
        return self.owner[run], position

    def members(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of an owner and an index into the ascending `positions` that it has."""
        run, index = _count_through(*np.searchsorted(positions, [self.start, self.stop]))
        return self.owner[run], index


def _count_through(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of a range and the value, for every value of every range."""
    lengths = stops - starts
    which = np.repeat(np.arange(len(starts)), lengths)
    return which, np.arange(len(which)) + (stops - lengths.cumsum())[which]


def _scan(shapes: np.ndarray, grid: Grid) -> np.ndarray:
    """Cross the polygons' edges with the rows of pixel centres, and pair the crossings."""
    polygons, shape_of = shapely.get_parts(shapes, return_index=True)
    rings, polygon_of = shapely.get_rings(polygons, return_index=True)
    points, ring_of = shapely.get_coordinates(rings, return_index=True)
    # In these coordinates, pixel centres are whole numbers.
    x, y = ((points - (grid.west, grid.north)) / (grid.resolution, -grid.resolution) - 0.5).T
    edges = np.flatnonzero(ring_of[1:] == ring_of[:-1])
    # Every edge points south, so that two neighbours compute their border to the same bits.
    points_north = y[edges] > y[edges + 1]
    upper, lower = edges + points_north, edges + ~points_north
    first_row = np.ceil(y).clip(0, grid.height).astype(np.int64)
    edge, row = _count_through(first_row[upper], first_row[lower])
    upper, lower = upper[edge], lower[edge]
    across = x[upper] + (row - y[upper]) * (x[lower] - x[upper]) / (y[lower] - y[upper])
    col = np.ceil(across).clip(0, grid.width).astype(np.int64)

    owner = shape_of[polygon_of[ring_of[upper]]]
    keys = np.sort((owner * grid.height + row) * (grid.width + 1) + col)
    line, start = np.divmod(keys[::2], grid.width + 1)
    stop = start + keys[1::2] - keys[::2]
    return np.array([*np.divmod(line, grid.height), start, stop], np.int32)[:, start < stop]
