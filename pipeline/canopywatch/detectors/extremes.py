"""Extremes in local cubes: one anomaly flags a pixel, and a second in a row confirms it."""

from dataclasses import dataclass

import numpy as np

from canopywatch.detectors.cubes import LIMIT, STREAK, USUAL, LocalCubes
from canopywatch.detectors.daily import DailyMethod, Day
from canopywatch.detectors.method import State
from canopywatch.kernels import events


@dataclass(frozen=True)
class Extremes(DailyMethod):
    window: int
    percentile: float
    normalises: bool
    describes = False

    @property
    def cubes(self) -> list[LocalCubes]:
        return [
            LocalCubes(one, self.window, self.percentile, self.normalises) for one in self.watched
        ]

    @property
    def halo(self) -> int:
        return self.window // 2

    def bytes_per_pixel(self, dates: int) -> float:
        return super().bytes_per_pixel(dates) + 4 * dates * (len(self.watched) + 2) + 100

    def learn(self, history: list[Day], forest: np.ndarray) -> State:
        state = {}
        for cubes in self.cubes:
            test, description = cubes.learn(history, forest, describe=self.describes)
            state[f"test_{cubes.signal.name}"] = test
            if description is not None:
                state[f"description_{cubes.signal.name}"] = description
        return state

    def judge(self, day: Day, state: State, departures: np.ndarray) -> np.ndarray:
        fit, flagged, repeated = np.zeros((3, *departures.shape[1:]), bool)
        for cubes, departure in zip(self.cubes, departures, strict=True):
            name = cubes.signal.name
            test = state[f"test_{name}"]
            for image in day.images.get(name, []):
                own = cubes.observe(day.number, image, test, state.get(f"description_{name}"))
                np.fmax(departure, own - test[USUAL], out=departure)
            fit |= np.isfinite(test[LIMIT])
            flagged |= test[STREAK] > 0
            repeated |= (test[STREAK] > 1) & np.isfinite(departure)
        return np.uint8(events.UNFIT) + fit + flagged + repeated
