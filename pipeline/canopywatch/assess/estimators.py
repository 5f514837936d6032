"""Stratified estimators of accuracy and area (Stehman 2014).

Where the strata are the map's classes, they are those of Olofsson et al. (2014).
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Self

import numpy as np

from canopywatch.assess.scoring import Outcome, ratios

Z_95 = NormalDist().inv_cdf(0.975)


@dataclass(frozen=True)
class Estimate:
    """A figure, and half the width of its 95% interval. Either is NaN if it cannot be known."""

    value: float
    margin: float

    def format(self, pattern: str, scale: float = 1) -> str:
        if math.isnan(self.value):
            return "none"
        parts = (part for part in (self.value, self.margin) if not math.isnan(part))
        return " ± ".join(format(scale * part, pattern) for part in parts)


@dataclass(frozen=True)
class Interval:
    """A figure and the ends of its 95% interval, which need not lie equally far from it."""

    value: float
    low: float
    high: float

    def scaled(self, factor: float) -> "Interval":
        return Interval(factor * self.value, factor * self.low, factor * self.high)

    def format(self, pattern: str) -> str:
        return f"{self.value:{pattern}} ({self.low:{pattern}} to {self.high:{pattern}})"


@dataclass(frozen=True, eq=False)
class Tally:
    """How many references of each stratum fell in each category."""

    counts: np.ndarray
    """Whole numbers, as (stratum, category)."""
    pixels: np.ndarray | None
    """The size of each stratum. None if the references are no random sample, but all there is."""

    def total(self, values: np.ndarray) -> Estimate:
        """Estimate the sum over all pixels of a quantity that has `values` in the categories."""
        if self.pixels is None:
            return Estimate(float((self.counts @ values).sum()), math.nan)
        drawn = self.counts.sum(axis=1)
        means = self.counts @ values / drawn
        squares = (self.counts * (values - means[:, None]) ** 2).sum(axis=1)
        undrawn = np.clip(1 - drawn / self.pixels, 0, None)
        variance = self.pixels**2 * undrawn * squares / np.maximum(drawn - 1, 1) / drawn
        return Estimate(float(self.pixels @ means), Z_95 * math.sqrt(variance.sum()))

    def ratio(self, above: np.ndarray, below: np.ndarray) -> Estimate:
        """Estimate one total over another, with the variance of the linearised ratio."""
        if not (whole := self.total(below).value):
            return Estimate(math.nan, math.nan)
        ratio = self.total(above).value / whole
        return Estimate(ratio, self.total(above - ratio * below).margin / whole)

    def share(self, category: int) -> Interval:
        """Estimate the share of all pixels that lies in one category, with Wilson's interval.

        A symmetric interval is too narrow for a rare category, and has no width for one that
        never turned up. Wilson's is taken at the size of the simple random sample that would
        have the same variance.
        """
        assert self.pixels is not None
        categories = np.arange(self.counts.shape[1])
        estimate = self.ratio(1.0 * (categories == category), np.ones(len(categories)))
        share, variance = estimate.value, (estimate.margin / Z_95) ** 2
        drawn, weights = self.counts.sum(axis=1), self.pixels / self.pixels.sum()
        # Where no stratum is mixed, the sample tells nothing of the variance but its design does.
        inverse_size = float((weights**2 * np.clip(1 - drawn / self.pixels, 0, 1) / drawn).sum())
        if variance > 1e-15:
            inverse_size = variance / (share * (1 - share))
        shift = Z_95**2 * inverse_size
        centre = (share + shift / 2) / (1 + shift)
        reach = math.sqrt(shift * max(share * (1 - share), 0) + shift**2 / 4) / (1 + shift)
        return Interval(
            share, max(min(centre - reach, share), 0), min(max(centre + reach, share), 1)
        )


@dataclass(frozen=True)
class Accuracy:
    """Accuracies as shares from 0 to 1. They are of the change class unless they say otherwise."""

    counts: tuple[tuple[int, ...], ...]
    """The error matrix: references by map class and then by reference class, stable first."""
    shares: tuple[tuple[float, ...], ...]
    """The same matrix as estimated shares of the area."""
    users: Estimate
    producers: Estimate
    f1: Estimate
    overall: Estimate
    stable_users: Estimate
    stable_producers: Estimate
    change_ha: Estimate

    @classmethod
    def of(cls, tally: Tally, pixel_ha: float, *, early_is_wrong: bool = False) -> Self:
        """Estimate everything from a tally whose categories are the `Outcome`s.

        With `early_is_wrong`, a confirmation before its change is a false alarm and a miss.
        """
        figures = ratios(early_is_wrong=early_is_wrong)
        del figures["stable_flagged"]
        (right, mapped), changed = figures["users"], figures["producers"][1]
        outcome, scored = np.eye(len(Outcome)), figures["overall"][1]
        matrix = ((outcome[Outcome.TRUE_STABLE], outcome[Outcome.MISS]), (mapped - right, right))
        area = tally.total(changed)
        return cls(
            counts=tuple(tuple(int((tally.counts @ c).sum()) for c in row) for row in matrix),
            shares=tuple(tuple(tally.ratio(c, scored).value for c in row) for row in matrix),
            change_ha=Estimate(area.value * pixel_ha, area.margin * pixel_ha),
            **{name: tally.ratio(above, below) for name, (above, below) in figures.items()},
        )


def weighted_quantile(values: np.ndarray, weights: np.ndarray, share: float = 0.5) -> float:
    """Return the least of `values` that `share` of the weight does not exceed, or NaN for none."""
    if not len(values):
        return math.nan
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def without_nan(value: Any) -> Any:
    """Replace NaN by None throughout nested figures, since JSON has no NaN."""
    if isinstance(value, dict):
        return {key: without_nan(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [without_nan(member) for member in value]
    return None if isinstance(value, float) and math.isnan(value) else value
