"""The Kalman detector with an anomaly counter per signal, and a vote among neighbours."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from canopywatch.core.dates import as_yyyymmdd
from canopywatch.core.layers import Layer, Status, monitoring_layers
from canopywatch.core.observations import Observations
from canopywatch.detectors.base import NO_OBSERVER, Observer, State
from canopywatch.detectors.filters import Filters, Innovations, by_row
from canopywatch.kernels import counter


@dataclass(frozen=True)
class KalmanCounter:
    """Counts each signal's anomalies, and confirms a change by a vote of signals and pixels."""

    filters: Filters
    halo: int = 1
    """The reach of the vote: 1 for 3 × 3 pixels, or 0 for points, which have no neighbours."""
    has_control = False
    area_percentile = None

    @property
    def signals(self) -> tuple[str, ...]:
        return self.filters.signals

    @property
    def layers(self) -> tuple[Layer, ...]:
        return monitoring_layers(self.signals)

    def bytes_per_pixel(self, dates: int) -> float:
        return self.filters.bytes_per_pixel + 4 * (counter.SLOTS + 2 * 9) * len(self.signals)

    def start(self, observations: Observations) -> State:
        shape = (len(self.signals), counter.SLOTS, *observations.forest.shape)
        counting = {"counters": np.zeros(shape, np.float32), "forest": observations.forest}
        return self.filters.start(observations) | counting

    def advance(
        self, observations: Observations, state: State | None, observer: Observer = NO_OBSERVER
    ) -> State:
        state = state or self.start(observations)
        observer.tested(observations)
        for innovations in self.filters.advance(observations, state):
            if innovations.days.size:
                innovations.report(observer)
                scores = self.scan(innovations, state)
                observer.by_acquisition("counter", scores, innovations.rows)
        return state

    def scan(self, innovations: Innovations, state: State) -> np.ndarray:
        """Update a strip's state, and return its signals' mean count as (time, y, x)."""
        detector, total = (
            self.filters.detector,
            np.zeros(innovations.deviation.shape[1:], np.float32),
        )
        for number, stored in enumerate(state["counters"][:, :, innovations.rows]):
            by_row(stored)[:], counts = counter.count_anomalies(
                by_row(innovations.values[number]),
                by_row(innovations.deviation[number]),
                innovations.days,
                np.float32(detector.gate),
                np.float32(detector.threshold),
                by_row(stored),
            )
            total += by_row(counts)
        return total / len(self.signals)

    def read_layers(self, state: State) -> dict[str, np.ndarray]:
        slots, threshold = state["counters"].swapaxes(0, 1), self.filters.detector.threshold
        crossed = (slots[counter.COUNT] >= threshold) & state["forest"]
        status, last_observed = self.filters.coverage(state, crossed.shape[1:])
        close = slots[counter.LIVE_COUNT] >= max(threshold - 1, 1)
        status[close.sum(axis=0) > len(self.signals) / 2] = Status.PROVISIONAL

        # The vote may confirm a pixel that was never seen itself.
        monitored = status <= Status.UNSEEN
        change_day, onset_day, magnitude = _vote(slots, crossed, monitored, self.halo)
        confirmed = np.isfinite(change_day)
        status[confirmed] = Status.CONFIRMED
        return {
            "status": status,
            "change_date": as_yyyymmdd(change_day, self.filters.monitor_start),
            "onset_date": as_yyyymmdd(onset_day, self.filters.monitor_start),
            "magnitude": magnitude,
            "alert_count": np.maximum(crossed.sum(axis=0), confirmed).astype(np.uint8),
            "last_observed": last_observed,
        }


def _vote(
    slots: np.ndarray, crossed: np.ndarray, monitored: np.ndarray, reach: int
) -> tuple[np.ndarray, ...]:
    """Return the day of change, the day of onset and the magnitude, by a majority of counters.

    Each signal of each pixel within `reach` has a vote. The day of change is that on which the
    majority was reached. Only votes cast by then count, so that later scenes alter nothing.
    """
    side = 2 * reach + 1

    def around(values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, ((0, 0), (reach, reach), (reach, reach)))
        return np.moveaxis(sliding_window_view(padded, (side, side), axis=(1, 2)), 0, 2)

    cells = side * side * len(crossed)
    won = monitored & (around(crossed).sum(axis=(2, 3, 4)) > cells / 2)
    days = np.where(around(crossed)[won], around(slots[counter.LAST_DAY])[won], np.inf)
    decided = np.sort(days.reshape(-1, cells))[:, cells // 2]
    voters = days <= decided[:, None, None, None]
    onsets = np.where(voters, around(slots[counter.FIRST_DAY])[won], np.inf).reshape(-1, cells)
    departure, length = (
        (around(slots[slot])[won] * voters).sum(axis=(2, 3), dtype=np.float64)
        for slot in (counter.DEPARTURE, counter.LENGTH)
    )

    change_day, onset_day = np.full((2, *won.shape), np.nan, np.float32)
    magnitude = np.full(crossed.shape, np.nan, np.float32)
    change_day[won], onset_day[won] = decided, np.sort(onsets)[:, cells // 4]
    magnitude[:, won] = (departure / np.where(length > 0, length, np.nan)).T
    return change_day, onset_day, magnitude
