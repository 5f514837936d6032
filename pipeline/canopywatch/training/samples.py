"""What a detector sees at the reference pixels, taken by the code that later judges the map."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from canopywatch.detectors.choice import build_screened, screened_signals, with_steps
from canopywatch.detectors.cubes import FEATURES
from canopywatch.detectors.daily import DailyMethod, Day
from canopywatch.detectors.method import Method, State
from canopywatch.job import Detector
from canopywatch.kernels import events
from canopywatch.observations import Observations


class Samples(NamedTuple):
    """A row for each reference and day."""

    references: np.ndarray
    days: np.ndarray
    values: np.ndarray
    """(row, column): a screen's features, or for densities each signal's value."""

    @classmethod
    def joined(cls, parts: "list[Samples]", columns: int) -> "Samples":
        empty = cls(np.empty(0, np.intp), np.empty(0), np.empty((0, columns), np.float32))
        return cls(*map(np.concatenate, zip(empty, *parts, strict=True)))


@dataclass
class _Notebook:
    """Stands in for the forest: it notes the candidates at some pixels, and accepts none."""

    pixels: np.ndarray
    references: np.ndarray
    notes: list[Samples] = field(default_factory=list)

    def note(self, day: float, which: np.ndarray, values: np.ndarray) -> None:
        self.notes.append(Samples(self.references[which], np.full(len(values), day), values))

    def probability(self, features: np.ndarray, pixels: np.ndarray, day: float) -> np.ndarray:
        which = np.flatnonzero(np.isin(self.pixels, pixels))
        self.note(day, which, features[np.searchsorted(pixels, self.pixels[which])])
        return np.zeros(len(pixels))


@dataclass(frozen=True)
class _Onlooker(DailyMethod):
    """Stands in for Bayesian updating: it notes the values at some pixels."""

    notebook: _Notebook

    def learn(self, history: list[Day], forest: np.ndarray) -> State:
        for day in history:
            self._note(day)
        return {}

    def judge(self, day: Day, state: State, departures: np.ndarray) -> np.ndarray:
        self._note(day)
        return np.full(departures.shape[1:], events.CALM)

    def _note(self, day: Day) -> None:
        pixels = self.notebook.pixels
        values = np.full((len(pixels), len(self.watched)), np.nan, np.float32)
        for column, signal in enumerate(self.watched):
            if signal.name in day.images:
                values[:, column] = -signal.direction * day.image(signal.name).flat[pixels]
        seen = np.flatnonzero(np.isfinite(values).any(axis=1))
        self.notebook.note(day.number, seen, values[seen])


@dataclass(frozen=True)
class Sampler:
    detector: Detector
    signals: tuple[str, ...]
    monitor_start: np.datetime64
    speckle_window: int

    @property
    def columns(self) -> int:
        if self.detector.method == "bayes":
            return len(self.signals)
        return len(FEATURES) * len(screened_signals(self.detector, self.signals))

    def method(self, notebook: _Notebook | None = None) -> Method:
        how, start = self.detector, self.monitor_start
        notebook = notebook or _Notebook(np.empty(0, np.intp), np.empty(0, np.intp))
        if how.method == "bayes":
            method: Method = _Onlooker(tuple(map(how.signal, self.signals)), start, notebook)
        else:
            method = build_screened(how, self.signals, start, notebook)
        return with_steps(method, how, start, self.speckle_window)

    def sample(self, plot: Observations, pixels: np.ndarray, references: np.ndarray) -> Samples:
        notebook = _Notebook(pixels, references)
        self.method(notebook).advance(plot, None)
        return Samples.joined(notebook.notes, self.columns)
