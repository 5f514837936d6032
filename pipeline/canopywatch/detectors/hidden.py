"""Finds forest that stays masked for months while the forest around it is seen.

Cloud masks take burnt or flooded forest for dark ground or water, so the detector never gets a view
of the loss. Such ground raises no alert, since nothing shows what happened to it, but it is not
called stable either.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from canopywatch.core.dates import days_since
from canopywatch.core.layers import STATUS, Status
from canopywatch.core.observations import Observations, Series
from canopywatch.detectors import control
from canopywatch.detectors.base import NO_OBSERVER, Method, Observer, State
from canopywatch.detectors.preprocessing import Wrapper, join_states, split_state
from canopywatch.kernels.pixels import doubled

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
        cells = [
            tuple(slice(span.start // series.factor, span.stop // series.factor) for span in spans)
            for spans in product(*observations.cells.spans(shape))
        ]
        if not own:
            image = shape[0] // series.factor, shape[1] // series.factor
            own = {key: np.zeros(image, np.float32) for key in ("gap", "longest_gap")}
            own["cell_day"] = np.full(len(cells), -np.inf)
        gap, days = own["gap"], days_since(observations.times, self.monitor_start)
        for date, shares in enumerate(_seen_shares(observations, series, len(cells))):
            for cell in np.flatnonzero(shares):
                spacing = min(days[date] - own["cell_day"][cell], LONGEST_SPACING)
                gap[cells[cell]] += np.float32(spacing * shares[cell])
                own["cell_day"][cell] = days[date]
            gap *= np.isnan(series.read(dates=slice(date, date + 1))[0])
            if days[date] < 0:
                np.maximum(own["longest_gap"], gap, out=own["longest_gap"])
        return join_states(own, _PREFIX, self.method.advance(observations, inner or None, observer))

    def read_layers(self, state: State) -> dict[str, np.ndarray]:
        own, inner = split_state(state, _PREFIX)
        layers = self.method.read_layers(inner)
        status = layers[STATUS.name]
        excess = own["gap"] - USUAL_GAP_FACTOR * own["longest_gap"]
        if excess.shape != status.shape:
            excess = doubled(excess[np.newaxis])[0]
        status[(status == Status.STABLE) & (excess >= HIDDEN_DAYS)] = Status.UNSEEN
        return layers


def _seen_shares(observations: Observations, series: Series, cell_count: int) -> np.ndarray:
    """Return the share of each cell's forest that each date shows, as (time, cell)."""
    sample = control.choose_sample(observations.forest, observations.cells)
    shares = np.zeros((len(observations.times), cell_count))
    for cell, members in control.by_cell(sample):
        shares[:, cell] = np.isfinite(series.read_at(*sample[1:, members])).mean(axis=1)
    return shares
