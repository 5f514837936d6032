"""Bayesian updating across sensors. Probabilities are held as log-odds, which add."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from canopywatch.core.dates import as_yyyymmdd
from canopywatch.core.layers import FLAG_DATE, PROBABILITY, Layer
from canopywatch.detectors.base import State
from canopywatch.detectors.daily import DailyMethod, Day
from canopywatch.job.defaults import Densities
from canopywatch.kernels import events

_MOST_EVIDENCE = float(logit(0.9))
_ROUNDING = 1e-5
"""A margin in log-odds that lets a probability equal to the threshold reach it."""


@dataclass(frozen=True)
class Bayes(DailyMethod):
    """Flags a pixel that looks more cleared than forested, and updates that belief at each view.

    The change is confirmed when its probability reaches `threshold`, and dropped below one half.
    """

    densities: dict[str, Densities]
    threshold: float

    @property
    def layers(self) -> tuple[Layer, ...]:
        return (*super().layers, FLAG_DATE, PROBABILITY)

    def bytes_per_pixel(self, dates: int) -> float:
        return super().bytes_per_pixel(dates) + 4 * dates * len(self.watched)

    def learn(self, history: list[Day], forest: np.ndarray) -> State:
        # A signal that usually looked cleared, as radar does in young stands, would always flag.
        votes = np.zeros((len(self.watched), *forest.shape), np.int16)
        for day in history:
            for number, ratio in self._ratios(day):
                votes[number] += (ratio > 0).astype(np.int16) - (ratio <= 0)
        trusted, previous = votes <= 0, np.zeros(forest.shape, np.float32)
        for day in history:
            evidence = self._evidence(day, trusted)
            np.copyto(previous, evidence, where=np.isfinite(evidence))
        odds = np.full(forest.shape, np.nan, np.float32)
        return {"trusted": trusted, "previous": previous, "odds": odds}

    def judge(self, day: Day, state: State, departures: np.ndarray) -> np.ndarray:
        previous, odds = state["previous"], state["odds"]
        for signal, departure in zip(self.watched, departures, strict=True):
            if signal.name in day.images:
                expected = -signal.direction * self.densities[signal.name]["forest"][0]
                departure[:] = day.image(signal.name) - expected

        evidence = self._evidence(day, state["trusted"])
        evidence[state["events"][events.VERDICT] == events.CONFIRMED] = np.nan
        seen, updated = np.isfinite(evidence), odds + evidence
        raised = np.isnan(odds) & (evidence >= 0)
        np.copyto(odds, np.where(updated >= 0, updated, np.nan), where=seen)
        np.copyto(odds, previous + evidence, where=raised)
        np.copyto(previous, evidence, where=seen)
        confirmed = (evidence >= 0) & (odds >= float(logit(self.threshold)) - _ROUNDING)
        return np.uint8(events.UNFIT) + state["trusted"].any(axis=0) + np.isfinite(odds) + confirmed

    def read_layers(self, state: State) -> dict[str, np.ndarray]:
        flag_date = as_yyyymmdd(
            state["events"][events.FLAG_DAY], self.monitor_start, np.isfinite(state["odds"])
        )
        added = {FLAG_DATE.name: flag_date, PROBABILITY.name: expit(state["odds"])}
        return super().read_layers(state) | added

    def _evidence(self, day: Day, trusted: np.ndarray) -> np.ndarray:
        """Return the log-odds of clearing that today adds, or NaN where nothing was seen.

        One sensor's signals are far from independent, so they count once, by their mean.
        """
        sums, counts = np.zeros((2, 2, *trusted.shape[1:]), np.float32)
        for number, ratio in self._ratios(day):
            seen = np.isfinite(ratio) & trusted[number]
            sensor = int(self.watched[number].is_radar)
            sums[sensor] += np.where(seen, ratio, 0)
            counts[sensor] += seen
        by_sensor = (sums / np.maximum(counts, 1)).clip(-_MOST_EVIDENCE, _MOST_EVIDENCE)
        return np.where(counts.any(axis=0), by_sensor.sum(axis=0), np.nan)

    def _ratios(self, day: Day) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the position and the (y, x) log-likelihood ratio of each signal seen on `day`."""
        for number, signal in enumerate(self.watched):
            if signal.name in day.images:
                values = -signal.direction * day.image(signal.name)
                yield number, log_likelihood_ratio(values, self.densities[signal.name])


def log_likelihood_ratio(values: np.ndarray, densities: Densities) -> np.ndarray:
    """ln p(x | cleared) − ln p(x | forest) for two Gaussians, held level where it would turn.

    Otherwise the wider one would win in both tails, and the greenest forest would look cleared.
    """
    (forest, forest_sd), (cleared, cleared_sd) = densities["forest"], densities["cleared"]
    if forest_sd != cleared_sd:
        turn = (forest * cleared_sd**2 - cleared * forest_sd**2) / (cleared_sd**2 - forest_sd**2)
        values = np.minimum(values, turn) if turn > forest else np.maximum(values, turn)
    squares = ((values - forest) / forest_sd) ** 2 - ((values - cleared) / cleared_sd) ** 2
    return squares / 2 + float(np.log(forest_sd / cleared_sd))
