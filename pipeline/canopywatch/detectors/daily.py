"""The base of the methods that test whole images day by day, such as MOSUM and users' own."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from canopywatch.core.dates import as_yyyymmdd, days_since
from canopywatch.core.layers import Layer, Status, monitoring_layers
from canopywatch.core.observations import Observations
from canopywatch.core.signals import Signal
from canopywatch.detectors.base import NO_OBSERVER, Observer, State
from canopywatch.kernels import events

STATUS_OF_VERDICT = np.array(
    [Status.SHORT_HISTORY, Status.STABLE, Status.PROVISIONAL, Status.CONFIRMED], np.uint8
)


@dataclass(frozen=True)
class Day:
    """One day's images, signed so that disturbance lowers them."""

    number: float
    """Days since the start of monitoring, negative in the history."""
    images: dict[str, list[np.ndarray]]
    """For each signal seen, a (y, x) image per acquisition. A pixel has a value in one at most."""

    def image(self, name: str) -> np.ndarray:
        """Return the mosaic of a signal's images, as (y, x)."""
        return reduce(np.fmax, self.images[name])


@dataclass(frozen=True)
class DailyMethod(ABC):
    """A method that gives every pixel a verdict on each day, and records its first change.

    Subclasses provide `learn` and `judge`. The verdicts are the codes of `kernels.events`.
    """

    watched: tuple[Signal, ...]
    monitor_start: np.datetime64
    has_control = False
    area_percentile = None

    @property
    def halo(self) -> int:
        return 0

    @property
    def signals(self) -> tuple[str, ...]:
        return tuple(signal.name for signal in self.watched)

    @property
    def layers(self) -> tuple[Layer, ...]:
        return monitoring_layers(self.signals)

    @property
    def _signs(self) -> np.ndarray:
        """The (signal, 1, 1) factors that turn observed values into a `Day`'s, and back."""
        return np.array([-signal.direction for signal in self.watched], np.float32)[:, None, None]

    def bytes_per_pixel(self, dates: int) -> float:
        return 64 + 24 * len(self.watched)

    @abstractmethod
    def learn(self, history: list[Day], forest: np.ndarray) -> State:
        """Fit the history, and return the subclass's state at the start of monitoring."""

    @abstractmethod
    def judge(self, day: Day, state: State, departures: np.ndarray) -> np.ndarray:
        """Update `state`, and return every pixel's verdict, whether it was seen today or not.

        Writes each signal's departure from the expected into `departures`, (signal, y, x).
        """

    def advance(
        self, observations: Observations, state: State | None, observer: Observer = NO_OBSERVER
    ) -> State:
        numbers = days_since(observations.times, self.monitor_start)
        state = state or self.start(observations)
        observer.tested(observations)
        signs = self._signs
        for day in self._days(observations, numbers, numbers >= 0):
            _update_last_day(day, state)
            departures = np.full((len(signs), *observations.forest.shape), np.nan, np.float32)
            verdicts = self.judge(day, state, departures).astype(np.uint8)
            departures *= signs
            events.record_day(day.number, verdicts, departures, state["events"])
            observer.by_day("departure", day.number, departures)
        return state

    def read_layers(self, state: State) -> dict[str, np.ndarray]:
        record = state["events"]
        status = STATUS_OF_VERDICT[record[events.VERDICT].astype(np.intp)]
        status[(status == Status.STABLE) & (state["last_day"] < 0)] = Status.UNSEEN
        status[np.isnan(state["last_day"])] = Status.NO_DATA
        confirmed = status == Status.CONFIRMED
        sums, counts = record[events.SLOTS :: 2], record[events.SLOTS + 1 :: 2]
        return {
            "status": status,
            "change_date": as_yyyymmdd(record[events.CHANGE_DAY], self.monitor_start, confirmed),
            "onset_date": as_yyyymmdd(record[events.FLAG_DAY], self.monitor_start, confirmed),
            "magnitude": sums / np.where(confirmed & (counts > 0), counts, np.float32(np.nan)),
            "alert_count": confirmed.astype(np.uint8),
            "last_observed": as_yyyymmdd(state["last_day"], self.monitor_start),
        }

    def start(self, observations: Observations) -> State:
        """Return the whole state at the start of monitoring, from the history in `observations`."""
        numbers = days_since(observations.times, self.monitor_start)
        shape = observations.forest.shape
        history = list(self._days(observations, numbers, numbers < 0))
        state = self.learn(history, observations.forest) | {
            "events": np.zeros((events.SLOTS + 2 * len(self.watched), *shape), np.float32),
            "last_day": np.full(shape, np.nan, np.float32),
        }
        for day in history:
            _update_last_day(day, state)
        # An empty day tells the pixels that can be monitored from the others.
        unseen = np.full((len(self.watched), *shape), np.nan, np.float32)
        state["events"][events.VERDICT] = self.judge(Day(-1, {}), state, unseen)
        return state

    def _days(
        self, observations: Observations, numbers: np.ndarray, wanted: np.ndarray
    ) -> Iterator[Day]:
        for number in np.unique(numbers[wanted]):
            today = np.flatnonzero(numbers == number)
            # Where two sensors saw a pixel, Sentinel-2's finer view counts.
            today = today[np.argsort(observations.sensors[today] != "sentinel-2", kind="stable")]
            images = {
                signal.name: _disjoint_images(observations, signal, today)
                for signal in self.watched
            }
            yield Day(float(number), {name: found for name, found in images.items() if found})


def _disjoint_images(
    observations: Observations, signal: Signal, indices: np.ndarray
) -> list[np.ndarray]:
    images, unseen = [], observations.forest
    for index in indices:
        image = observations.signal(signal.name, dates=slice(index, index + 1))[0]
        new = unseen & np.isfinite(image)
        if new.any():
            images.append(np.where(new, -signal.direction * image, np.float32(np.nan)))
            unseen = unseen & ~new
    return images


def _update_last_day(day: Day, state: State) -> None:
    for name in day.images:
        # Arithmetic is several times faster than a mask of scattered clouds.
        np.fmax(state["last_day"], day.image(name) * 0 + day.number, out=state["last_day"])
