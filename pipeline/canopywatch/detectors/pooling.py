"""Finds thinned stands by pooling the controlled innovations of neighbouring pixels.

Each of the control's cells is divided into tiles from its own corner, so no result depends on
another cell. The tiles have a state of their own, and their alerts join those of single pixels
only when these are read. How the dates are split between calls therefore changes nothing.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from canopywatch.core.dates import as_yyyymmdd
from canopywatch.core.layers import LAST_INTACT_DATE, ONSET_DATE
from canopywatch.core.observations import Observations
from canopywatch.core.signals import SIGNALS, Signal
from canopywatch.detectors.base import NO_OBSERVER, Observer, State
from canopywatch.detectors.life import ABRUPT_STEP
from canopywatch.kernels import cusum, pooling, tracks
from canopywatch.kernels.control import COURSE_STEPS
from canopywatch.kernels.irls import YEAR_DAYS
from canopywatch.kernels.onset import DECIDUOUS_AMPLITUDE
from canopywatch.kernels.pixels import doubled
from canopywatch.kernels.pooling import SIDE

TILES, EXCESS = "pool_tiles", "pool_excess"
"""The state's keys for the `state` and the `excess` of `scan_tiles`. An area that is not pooled
has none of this module's keys."""
TILE_ROWS, TILE_COLUMNS = "pool_rows", "pool_columns"
"""The state's keys for the number of the tile in which each row and each column lies."""
POOLED_SIGNALS = "pool_signals"
"""The state's key for the positions of the pooled signals among the watched ones."""
SCORE, CONFIRMS = "pooled", "pooled_alert"
"""An observer gets the score of each pixel's tile, and whether it raised the pixel's first alert,
under these names."""
_LAYER_BYTES = 80
"""The memory that a pixel's layers take, for which the detector's own estimate has room."""


def bytes_per_pixel(signals: int, dates: int) -> float:
    """Estimate the memory for the state, and for the views of one row of cells.

    Such a row is taken to be half of the block. It is less in a larger block, and the views of a
    block that is a single cell take a few megabytes more. The views are freed before the layers
    are made, so only what they take beyond those counts.
    """
    state = 4 * (pooling.RUN + 2 * signals) / SIDE**2 + 2
    views = dates * (4 * (pooling.INNOVATIONS + signals) / SIDE**2 + 1)
    return state + max(views / 2 - _LAYER_BYTES, 0)


def start(
    observations: Observations, signals: Sequence[Signal], greenness: np.ndarray | None = None
) -> State:
    """Return the tiles' first state. It is empty for a list of points, or too few signals.

    `greenness` is the course of a canopy index, and may be at half resolution.
    """
    shape = observations.forest.shape
    optical = [
        number
        for number, signal in enumerate(signals)
        if not signal.is_radar and (signal.formula or signal.name in SIGNALS)
    ]
    if min(shape) == 1 or len(optical) < pooling.FEWEST_SIGNALS:
        return {}
    rows, cols = map(_tile_numbers, observations.cells.spans(shape))
    tiles = np.zeros((pooling.RUN + 2 * len(optical), rows[-1] + 1, cols[-1] + 1), np.float32)
    tiles[pooling.CHANGE_DAY], tiles[pooling.LAST_DAY] = np.inf, -np.inf
    tiles[[pooling.GREENEST_DAY, pooling.CALM_DAY, pooling.INTACT_DAY]] = np.nan
    if greenness is not None:
        tiles[pooling.GREENEST_DAY] = _greenest_days(greenness, observations.forest, rows, cols)
    return {
        TILES: tiles,
        EXCESS: np.zeros(shape, np.int16),
        TILE_ROWS: rows,
        TILE_COLUMNS: cols,
        POOLED_SIGNALS: np.array(optical, np.int32),
    }


def _greenest_days(
    course: np.ndarray, forest: np.ndarray, rows: np.ndarray, cols: np.ndarray
) -> np.ndarray:
    """Return the day on which each deciduous tile's mean first harmonic peaks, and NaN elsewhere.

    `rows` and `cols` number the tiles.
    """
    harmonic = course[1:3] if course.shape[1:] == forest.shape else doubled(course[1:3])
    is_known = forest & np.isfinite(harmonic[0])
    sums = np.where(is_known, [*harmonic, is_known], np.float32(0))
    for axis, numbers in ((2, cols), (1, rows)):
        sums = np.add.reduceat(sums, np.unique(numbers, return_index=True)[1], axis)
    cosine, sine, count = sums.astype(np.float64)
    least = DECIDUOUS_AMPLITUDE * COURSE_STEPS * np.maximum(count, 1)
    days = np.rint(np.arctan2(sine, cosine) * YEAR_DAYS / (2 * np.pi))
    return np.where(cosine**2 + sine**2 >= least**2, days, np.nan)


def _tile_numbers(spans: Sequence[slice]) -> np.ndarray:
    begins = np.concatenate([np.arange(span.stop - span.start) % SIDE == 0 for span in spans])
    return np.cumsum(begins, dtype=np.int32) - 1


def _tiles_of(numbers: np.ndarray, span: slice) -> slice:
    return slice(numbers[span.start], numbers[span.stop - 1] + 1)


@dataclass
class Pool:
    """Collects the strips of one row of cells, and then scans its tiles."""

    state: State
    observations: Observations
    band: slice
    """The block's rows that the cells cover."""
    days: np.ndarray

    def __post_init__(self) -> None:
        numbers, dates = self.state[TILE_COLUMNS], len(self.days)
        self.edges = np.searchsorted(numbers, np.arange(numbers[-1] + 2)).astype(np.uint32)
        self.forest = self.observations.forest
        inside = self.forest[self.band]
        counts = np.add.reduceat(inside, np.arange(0, len(inside), SIDE), 0, np.float32)
        counts = np.add.reduceat(counts, self.edges[:-1], 1)
        self.shares = (counts >= pooling.FEWEST_PIXELS) / np.maximum(counts, 1)
        quantities = pooling.INNOVATIONS + len(self.state[POOLED_SIGNALS])
        self.views = np.full((len(counts), dates, counts.shape[1], quantities), np.nan, np.float32)
        self.own = np.zeros((len(inside), dates, len(numbers)), np.int8)

    def add(
        self, rows: slice, buffers: Sequence[np.ndarray], places: np.ndarray, quantities: int
    ) -> None:
        """Pool a filtered strip, which begins a multiple of `SIDE` rows below the cells' top.

        `buffers` are the fine and the coarse results, with so many `quantities` on `days`.
        `places` are the watched signals' positions among them.
        """
        top = rows.start - self.band.start
        pooling.pool_rows(
            *buffers,
            places[self.state[POOLED_SIGNALS]],
            quantities,
            self.forest[rows].astype(np.float32, order="C"),
            self.edges,
            np.ascontiguousarray(self.shares[top // SIDE :]),
            self.views[top // SIDE :],
            self.own[top:],
        )

    def scan(self, observer: Observer) -> None:
        """Scan each cell's tiles, once all its pixels have been scanned and added."""
        state, band = self.state, self.band
        tiles = state[TILES][:, _tiles_of(state[TILE_ROWS], band)]
        reported = 0 if observer is NO_OBSERVER else len(self.days)
        scores = np.zeros((reported, *tiles.shape[1:]), np.float32)
        _, rows, cols = state["sample"]
        sampled = cols[(rows >= band.start) & (rows < band.stop)]
        for span in self.observations.cells.spans(self.forest.shape)[1]:
            # In a cell without a control, every drought would be a faint step.
            if ((sampled >= span.start) & (sampled < span.stop)).any():
                cell = _tiles_of(state[TILE_COLUMNS], span)
                by_tile = np.moveaxis(tiles[..., cell], 0, -1).copy()
                pooling.scan_tiles(
                    self.views[:, :, cell],
                    self.own[..., span],
                    self.days,
                    by_tile,
                    state[EXCESS][band, span],
                    scores[..., cell],
                )
                tiles[..., cell] = np.moveaxis(by_tile, -1, 0)
        if reported:
            self._report(scores, observer)

    def _report(self, scores: np.ndarray, observer: Observer) -> None:
        monitored, numbers = self.days >= 0, self.state[TILE_ROWS][self.band]
        by_pixel = scores[monitored][:, numbers - numbers[0]][..., self.state[TILE_COLUMNS]]
        observer.by_acquisition(SCORE, by_pixel, self.band)
        pixels, tiles = _first_alerts(self.state)
        change_days = np.full(self.forest.shape, np.nan, np.float32)
        change_days[pixels] = tiles[pooling.CHANGE_DAY]
        confirms = change_days[self.band] == self.days[monitored, np.newaxis, np.newaxis]
        observer.by_acquisition(CONFIRMS, confirms, self.band)


def _first_alerts(state: State) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """Return the rows and columns of pixels that their tile confirmed before they did themselves,
    and the (slot, pixel) state of their tiles."""
    down, across, scan = state[TILE_ROWS], state[TILE_COLUMNS], state["scan"]
    is_confirmed = np.isfinite(state[TILES][pooling.CHANGE_DAY])[down][:, across]
    rows, cols = np.nonzero(is_confirmed & (state[EXCESS] > 0))
    tiles = state[TILES][:, down[rows], across[cols]]
    is_first = scan[cusum.ALERTS, rows, cols] <= 0
    is_first |= tiles[pooling.CHANGE_DAY] < scan[cusum.CHANGE_DAY, rows, cols]
    return (rows[is_first], cols[is_first]), tiles[:, is_first]


@contextmanager
def merged_scan(state: State, signals: int) -> Iterator[np.ndarray]:
    """Give the pixels' scan with the tiles' alerts entered in it, only to be read.

    The alerts are entered in the state itself and taken out afterwards, which saves a large copy.
    """
    scan = state["scan"]
    if TILES not in state:
        yield scan
        return
    (rows, cols), tiles = _first_alerts(state)
    own = scan[:, rows, cols]
    try:
        scan[:, rows, cols] = _with_alerts(own.copy(), tiles, state[POOLED_SIGNALS], signals)
        yield scan
    finally:
        scan[:, rows, cols] = own


def _with_alerts(
    own: np.ndarray, tiles: np.ndarray, pooled: np.ndarray, signals: int
) -> np.ndarray:
    """Enter the alerts of their `tiles` in some pixels' `own` scan. Both are (slot, pixel)."""
    day = tiles[pooling.CHANGE_DAY]
    since = np.where(own[cusum.ALERTS] > 0, own[cusum.CHANGE_DAY] - day, np.nan)
    has_later_event = since >= cusum.QUIET_DAYS
    has_later_event |= own[cusum.LATEST_CHANGE_DAY] > own[cusum.CHANGE_DAY]
    is_repeated = (own[cusum.ONSET_DAY] > day) & (since >= tracks.RECONFIRMATION_DAYS)
    is_repeated |= own[tracks.RECONFIRMED] > 0
    own[tracks.RECONFIRMED] = is_repeated & (since <= cusum.QUIET_DAYS)
    own[cusum.LATEST_CHANGE_DAY] = np.where(has_later_event, own[cusum.LATEST_CHANGE_DAY], day)
    own[cusum.CHANGE_DAY], own[cusum.ONSET_DAY] = day, tiles[pooling.ONSET_DAY]
    own[cusum.ALERTS] += 1
    own[tracks.STEP] = ABRUPT_STEP  # This makes the kind a partial loss.
    sums, counts = np.split(tiles[pooling.RUN :], 2)
    magnitudes = own[tracks.RUN + 2 * signals :][:signals]
    magnitudes[:] = np.nan
    magnitudes[pooled] = sums / np.where(counts > 0, counts, np.nan)
    return own


def enter_dates(state: State, start: np.datetime64, layers: dict[str, np.ndarray]) -> None:
    """Write into the `layers` the two dates between which a tile's pixels were thinned."""
    if TILES in state:
        pixels, tiles = _first_alerts(state)
        layers[LAST_INTACT_DATE.name][pixels] = as_yyyymmdd(tiles[pooling.INTACT_DAY], start)
        layers[ONSET_DATE.name][pixels] = as_yyyymmdd(tiles[pooling.SHOWN_DAY], start)
