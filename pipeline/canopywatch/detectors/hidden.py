"""Finds forest that stays masked for months while the forest around it is seen.

Cloud masks take burnt or flooded forest for dark ground or water, so the detector never gets a view
of the loss. Such ground raises no alert, since nothing shows what happened to it, but it is not
called stable either.
"""

from dataclasses import dataclass

import numpy as np

from canopywatch.core.dates import days_since
from canopywatch.core.layers import STATUS, Status
from canopywatch.core.observations import Observations, Series
from canopywatch.detectors import control
from canopywatch.detectors.base import NO_OBSERVER, Method, Observer, State
from canopywatch.detectors.filters import by_row, strip_height
from canopywatch.detectors.preprocessing import Wrapper, join_states, split_state
from canopywatch.kernels import gaps
from canopywatch.kernels.pixels import adjacent, doubled

HIDDEN_DAYS = 60
"""A pixel is hidden once it has missed this many days in a row, beyond its usual gap."""
USUAL_GAP_FACTOR = 1.5
"""The usual gap is this many times the history's longest, which allows for winter shade or snow."""
LONGEST_SPACING = 15
"""One missed view counts for at most this many days."""

_PREFIX = "hidden_"


@dataclass(frozen=True)
class HiddenGround(Wrapper):
    """A method with a control, whose stable pixels become UNSEEN while they are hidden.

    A view that a pixel misses counts for the days since its cell's previous view, times the share
    of the cell's forest that it shows. So cloud over the whole cell counts for nothing.
    """

    method: Method
    signal: str
    """The optical signal whose gaps are followed."""
    monitor_start: np.datetime64

    def bytes_per_pixel(self, dates: int) -> float:
        return self.method.bytes_per_pixel(dates) + 8

    def advance(
        self, observations: Observations, state: State | None, observer: Observer = NO_OBSERVER
    ) -> State:
        own, inner = split_state(state, _PREFIX)
        series, shape = observations.series(self.signal), observations.forest.shape
        bands, columns = (
            [slice(span.start // series.factor, span.stop // series.factor) for span in spans]
            for spans in observations.cells.spans(shape)
        )
        if not own:
            image = shape[0] // series.factor, shape[1] // series.factor
            own = {"gaps": np.zeros((gaps.SLOTS, *image), np.float32)}
            own["cell_day"] = np.full(len(bands) * len(columns), -np.inf)
        days = days_since(observations.times, self.monitor_start)
        missed = _missed_days(observations, series, days, own["cell_day"])
        height = strip_height(own["gaps"].shape[1:], len(days))
        for band, by_cell in zip(bands, np.split(missed, len(bands)), strict=True):
            for top in range(band.start, band.stop, height):
                rows = slice(top, min(top + height, band.stop))
                values, stored = by_row(adjacent(series.read(rows))), by_row(own["gaps"][:, rows])
                for cols, one in zip(columns, by_cell, strict=True):
                    gaps.follow_gaps(values[..., cols], days, one, stored[..., cols])
        return join_states(own, _PREFIX, self.method.advance(observations, inner or None, observer))

    def read_layers(self, state: State) -> dict[str, np.ndarray]:
        own, inner = split_state(state, _PREFIX)
        layers = self.method.read_layers(inner)
        status = layers[STATUS.name]
        excess = own["gaps"][gaps.GAP] - USUAL_GAP_FACTOR * own["gaps"][gaps.LONGEST_GAP]
        if excess.shape != status.shape:
            excess = doubled(excess[np.newaxis])[0]
        status[(status == Status.STABLE) & (excess >= HIDDEN_DAYS)] = Status.UNSEEN
        return layers


def _missed_days(
    observations: Observations, series: Series, days: np.ndarray, cell_days: np.ndarray
) -> np.ndarray:
    """Return the days for which a missed view counts, as (cell, time).

    `cell_days` holds the day of each cell's newest view, and is updated.
    """
    sample = control.choose_sample(observations.forest, observations.cells)
    missed = np.zeros((len(cell_days), len(days)), np.float32)
    for cell, members in control.by_cell(sample):
        shares = np.isfinite(series.read_at(*sample[1:, members])).mean(axis=1)
        seen = np.flatnonzero(shares)
        views = np.append(cell_days[cell], days[seen])
        missed[cell, seen] = np.minimum(np.diff(views), LONGEST_SPACING) * shares[seen]
        cell_days[cell] = views[-1]
    return missed
