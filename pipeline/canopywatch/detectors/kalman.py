"""The Kalman detector with a CUSUM, of each signal or of all together."""

from dataclasses import dataclass

import numpy as np

from canopywatch.core.dates import as_yyyymmdd
from canopywatch.core.layers import (
    LATEST_CHANGE_DATE,
    MOST_ALERTS,
    Layer,
    Status,
    monitoring_layers,
)
from canopywatch.core.observations import Observations
from canopywatch.detectors.base import NO_OBSERVER, Observer, State
from canopywatch.detectors.filters import Filters, Innovations, by_row
from canopywatch.job import Detector
from canopywatch.kernels import cusum

# A provisional alert takes this many anomalies in a row, so that one missed cloud raises none,
# or a score of this share of the threshold, which is how a slow decline shows.
PROVISIONAL_ANOMALIES, PROVISIONAL_SHARE = 2, 0.8


@dataclass(frozen=True)
class KalmanCusum:
    """Confirms a change when the cumulative sum of standardised innovations crosses a threshold."""

    filters: Filters
    halo = 0
    has_control = False
    area_percentile = None

    @property
    def signals(self) -> tuple[str, ...]:
        return self.filters.signals

    @property
    def layers(self) -> tuple[Layer, ...]:
        return (*monitoring_layers(self.signals), LATEST_CHANGE_DATE)

    def bytes_per_pixel(self, dates: int) -> float:
        return self.filters.bytes_per_pixel + 4 * cusum.state_length(len(self.signals))

    def start(self, observations: Observations) -> State:
        shape = (cusum.state_length(len(self.signals)), *observations.forest.shape)
        return self.filters.start(observations) | {"scan": np.zeros(shape, np.float32)}

    def advance(
        self, observations: Observations, state: State | None, observer: Observer = NO_OBSERVER
    ) -> State:
        state = state or self.start(observations)
        observer.tested(observations)
        for innovations in self.filters.advance(observations, state):
            if innovations.days.size:
                innovations.report(observer)
                scores = self.scan(innovations, state)
                observer.by_acquisition("cusum", scores, innovations.rows)
        return state

    def scan(self, innovations: Innovations, state: State) -> np.ndarray:
        """Update a strip's state, and return its scores as (time, y, x)."""
        detector, stored = self.filters.detector, state["scan"][:, innovations.rows]
        joint = detector.rule == "joint"
        settings = cusum.ScanSettings(
            detector.clip, detector.drift, detector.threshold, detector.gate, joint
        )
        by_row(stored)[:], scores = cusum.scan_pixels(
            by_row(innovations.values),
            by_row(innovations.deviation),
            np.array([detector.signal(name).direction for name in self.signals], np.float32),
            innovations.days,
            np.array(settings, np.float32),
            by_row(stored),
        )
        return by_row(scores)

    def read_layers(self, state: State) -> dict[str, np.ndarray]:
        scan, filters = state["scan"], self.filters
        status, last_observed = filters.coverage(state, scan.shape[1:])
        status[is_provisional(scan, filters.detector)] = Status.PROVISIONAL
        magnitudes = scan[cusum.slot(cusum.MAGNITUDES, 0, len(self.signals)) :]
        layers = alert_layers(scan, status, magnitudes, filters.monitor_start)
        return layers | {"last_observed": last_observed}


def is_provisional(scan: np.ndarray, detector: Detector) -> np.ndarray:
    """Tell where a scan's (slot, y, x) state holds enough evidence for a provisional alert."""
    is_near = scan[cusum.SCORE] > PROVISIONAL_SHARE * detector.threshold
    return is_near | (scan[cusum.ANOMALIES] >= PROVISIONAL_ANOMALIES)


def alert_layers(
    scan: np.ndarray, status: np.ndarray, magnitudes: np.ndarray, start: np.datetime64
) -> dict[str, np.ndarray]:
    """Return the layers of a scan's confirmed alerts, which are also entered in `status`."""
    confirmed = scan[cusum.ALERTS] > 0
    status[confirmed] = Status.CONFIRMED
    return {
        "status": status,
        "change_date": as_yyyymmdd(scan[cusum.CHANGE_DAY], start, confirmed),
        "onset_date": as_yyyymmdd(scan[cusum.ONSET_DAY], start, confirmed),
        "magnitude": np.where(confirmed, magnitudes, np.nan),
        "alert_count": np.minimum(scan[cusum.ALERTS], MOST_ALERTS).astype(np.uint8),
        "latest_change_date": as_yyyymmdd(scan[cusum.LATEST_CHANGE_DAY], start, confirmed),
    }
