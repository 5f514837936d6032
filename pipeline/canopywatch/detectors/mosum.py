"""BFAST Monitor's MOSUM test, on each signal by itself."""

from dataclasses import dataclass

import numpy as np

from canopywatch.core.signals import RADAR_BANDS, Signal
from canopywatch.detectors.base import State
from canopywatch.detectors.daily import DailyMethod, Day
from canopywatch.job import Detector
from canopywatch.kernels import events, mosum
from canopywatch.kernels.irls import harmonic_design

_MAGNITUDE_IN_FLOORS, _RADAR_MAGNITUDE_DB = 5, 1.0


@dataclass(frozen=True)
class Mosum(DailyMethod):
    """Flags a large residual, and confirms it if the residuals' moving sum crosses its boundary."""

    detector: Detector

    def bytes_per_pixel(self, dates: int) -> float:
        model = 8 * (mosum.SLOTS + 2 * self.detector.harmonics + 1)
        each = model + 4 * dates * (1 + self.detector.bandwidth)
        return super().bytes_per_pixel(dates) + 4 * dates + each * len(self.watched)

    def learn(self, history: list[Day], forest: np.ndarray) -> State:
        detector = self.detector
        state: State = {}
        for signal in self.watched:
            days = [day for day in history if signal.name in day.images]
            values = np.array([day.image(signal.name) for day in days], np.float32)
            design = harmonic_design(np.array([day.number for day in days]), detector.harmonics)
            model = np.full((mosum.SLOTS + design.shape[1], *forest.shape), np.nan)
            recent = np.zeros(
                (max(int(detector.bandwidth * len(days)), 1), *forest.shape), np.float32
            )
            # Spikes are missed clouds, which radar does not have.
            despike = detector.despike and not signal.is_radar
            values = values.reshape(len(days), *forest.shape)
            mosum.fit_history(
                values, design, detector.bandwidth, signal.min_sigma, despike, model, recent
            )
            fitted = np.isfinite(model[mosum.SCALE])
            state |= {
                f"model_{signal.name}": model,
                f"recent_{signal.name}": recent,
                f"verdict_{signal.name}": np.where(fitted, events.CALM, events.UNFIT).astype("u1"),
            }
        return state

    def judge(self, day: Day, state: State, departures: np.ndarray) -> np.ndarray:
        design = harmonic_design(np.array([day.number]), self.detector.harmonics)[0]
        for signal, residuals in zip(self.watched, departures, strict=True):
            if (name := signal.name) not in day.images:
                continue
            model, recent = state[f"model_{name}"], state[f"recent_{name}"]
            broken, critical = np.empty(residuals.shape, bool), self.detector.threshold
            mosum.observe(day.image(name), design, critical, model, recent, residuals, broken)
            large = residuals < -self._least_magnitude(signal)
            verdicts = np.uint8(events.CALM) + large + (large & broken)
            np.copyto(state[f"verdict_{name}"], verdicts, where=np.isfinite(residuals))
        return np.maximum.reduce([state[f"verdict_{name}"] for name in self.signals])

    def _least_magnitude(self, signal: Signal) -> float:
        given = self.detector.min_magnitude
        given = given.get(signal.name) if isinstance(given, dict) else given
        if given is not None:
            return given
        is_decibel = signal.name in RADAR_BANDS
        return _RADAR_MAGNITUDE_DB if is_decibel else _MAGNITUDE_IN_FLOORS * signal.min_sigma
