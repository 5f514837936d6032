"""The Kalman filter over a block, each signal at its own resolution."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from canopywatch.core.dates import as_yyyymmdd, days_since
from canopywatch.core.layers import Status
from canopywatch.core.observations import Observations, select_dates
from canopywatch.detectors.base import Observer, State
from canopywatch.job import Detector
from canopywatch.kernels import kalman
from canopywatch.kernels.irls import TOLERANCE, harmonic_design
from canopywatch.kernels.pixels import adjacent, doubled

STRIP_PIXELS, STRIP_DATES = 8192, 64
"""Floats exist for this many pixels at a time, so that they stay in the processor's cache. With
fewer dates than these a strip has more pixels, since each call of a kernel has a fixed cost."""
DROPPED_BITS = 8
"""The weighted rule rounds away so many of the 24 bits of x and P, which saves storing a byte."""


@dataclass(frozen=True)
class Innovations:
    """The errors of the filters' forecasts in some rows of a block, on the monitoring dates."""

    rows: slice
    days: np.ndarray
    """(time,), counted from the start of monitoring."""
    values: np.ndarray
    """Observation less forecast, as (signal, time, y, x). NaN where nothing was tested."""
    deviation: np.ndarray
    """The standard deviation that the filter expects of each value."""

    def report(self, observer: Observer) -> None:
        observer.by_acquisition("departure", self.values, self.rows)
        observer.by_acquisition("deviation", self.deviation, self.rows)


@dataclass(frozen=True)
class Filters:
    """One filter per signal. A 20 m signal is filtered once for its four 10 m pixels."""

    detector: Detector
    signals: tuple[str, ...]
    monitor_start: np.datetime64
    tolerance: float = TOLERANCE
    """The step, in sigmas, below which the Huber rounds of the history's fit end."""
    steady: tuple[str, ...] = ()
    """Those of the `signals` whose filters are steady, and whose fit has a single Huber round."""

    @property
    def bytes_per_pixel(self) -> float:
        """The size of the state, estimated for the usual mix of 10 m and 20 m signals."""
        return 4 * kalman.state_length(self.detector.harmonics) * (1 + len(self.signals)) / 2

    def start(self, observations: Observations) -> State:
        """Return empty filters for a block, as (slot, y, x) at each signal's resolution."""
        harmonics = self.detector.harmonics
        height, width = observations.forest.shape
        factors = {name: observations.series(name).factor for name in self.signals}
        return {
            filter_key(name): np.full(
                (
                    kalman.state_length(harmonics, name in self.steady),
                    height // factor,
                    width // factor,
                ),
                np.nan,
                np.float32,
            )
            for name, factor in factors.items()
        }

    def fit(self, observations: Observations) -> State:
        """Return a block's filters as they stand at the end of the history."""
        state, start = self.start(observations), self.monitor_start
        history = select_dates(observations, slice(int(np.searchsorted(observations.times, start))))
        for _ in self.advance(history, state):
            pass
        return state

    def advance(self, observations: Observations, state: State) -> Iterator[Innovations]:
        """Filter strip by strip, updating `state`. A strip's arrays are reused for the next."""
        days = days_since(observations.times, self.monitor_start)
        design = harmonic_design(days, self.detector.harmonics)
        split = int(np.searchsorted(days, 0))
        height, width = observations.forest.shape
        step = strip_height((height, width), len(days))
        shape = (2, len(self.signals), step, len(days) - split, width)
        buffer = np.empty(shape, np.float32).swapaxes(2, 3)
        settings = {name: self.settings(name) for name in self.signals}

        for top in range(0, height, step):
            rows = slice(top, min(top + step, height))
            if not observations.forest[rows].any():
                continue
            strip = buffer[..., : rows.stop - top, :]
            for number, name in enumerate(self.signals):
                series = observations.series(name)
                signal_rows = slice(rows.start // series.factor, rows.stop // series.factor)
                values, stored = (
                    adjacent(series.read(signal_rows)),
                    state[filter_key(name)][:, signal_rows],
                )
                out = map(by_row, strip[:, number]) if series.factor == 1 else (None, None)
                by_row(stored)[:], *results = kalman.filter_pixels(
                    *(by_row(values[:split]), design[:split], days[:split]),
                    *(by_row(values[split:]), design[split:], days[split:]),
                    settings[name],
                    by_row(stored),
                    out=(None, *out),
                )
                if series.factor == 2:
                    for result, fine in zip(results, strip[:, number], strict=True):
                        doubled(by_row(result), fine)
            yield Innovations(rows, days[split:], *strip)

    def coverage(self, state: State, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Return each pixel's status apart from alerts, and the layer `last_observed`."""
        monitored, last_day = np.zeros(shape, bool), np.full(shape, np.nan, np.float32)
        for name in self.signals:
            slots = state[filter_key(name)][[kalman.JOIN_DAY, kalman.LAST_DAY]]
            join_day, seen_day = slots if slots.shape[1:] == shape else doubled(slots)
            monitored |= join_day == kalman.JOINED
            np.fmax(last_day, seen_day, out=last_day)
        status = np.full(shape, Status.NO_DATA, np.uint8)
        status[np.isfinite(last_day)] = Status.SHORT_HISTORY
        status[monitored] = Status.UNSEEN
        status[monitored & (last_day >= 0)] = Status.STABLE
        return status, as_yyyymmdd(last_day, self.monitor_start)

    def settings(self, name: str) -> np.ndarray:
        """Return one signal's `FilterSettings` as the array that kernels take."""
        detector = self.detector
        settings = kalman.FilterSettings(
            detector.signal(name).min_sigma,
            detector.gate,
            detector.q_trend,
            detector.q_season,
            detector.relearn,
            np.inf if name in self.steady else self.tolerance,
            name in self.steady,
            DROPPED_BITS if detector.rule == "weighted" else 0,
        )
        return np.array(settings, np.float32)


def strip_height(shape: tuple[int, ...], dates: int, share: float = 1) -> int:
    """Return the rows of a block that are filtered at once. They hold whole coarse pixels.

    A strip takes this `share` of `STRIP_PIXELS`.
    """
    usual = int(share * STRIP_PIXELS) // shape[1]
    # A larger strip stays a small part of its block, so that `bytes_per_pixel` holds.
    larger = min(usual * (STRIP_DATES // max(dates, 1)), shape[0] // 16)
    return min(shape[0], max(2, max(usual, larger) // 2 * 2))


def by_row(images: np.ndarray) -> np.ndarray:
    """View (…, y, x) as (y, …, x), since a gufunc loops over rows. With three axes, also back."""
    rows = images.ndim - 2
    return images.transpose(rows, *range(rows), rows + 1)


def filter_key(signal: str) -> str:
    """Return the key of a signal's filters in the state."""
    return f"filter_{signal}"
