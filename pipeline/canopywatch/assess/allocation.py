"""How many points each stratum needs: Neyman's allocation for the area of change."""

import math
from dataclasses import dataclass

import numpy as np

from canopywatch.assess.estimates import Z_95
from canopywatch.errors import InputError

STRATA = ("change", "buffer", "stable")
DEFAULT_PRECISION = 0.2
FEWEST_POINTS = 50
"""In each stratum, so that its own accuracy is known too."""
MOST_POINTS = 100_000
MISSED_IN_BUFFER = 0.75
"""The share of missed change that is expected beside mapped change."""


@dataclass(frozen=True)
class Allocation:
    precision: float | None
    size: int | None
    expected_accuracy: float

    def __post_init__(self) -> None:
        if self.precision is not None and self.size is not None:
            raise InputError("The precision sets the size of a sample. Give only one of the two.")
        for key in ("precision", "expected_accuracy"):
            if (share := getattr(self, key)) is not None and not 0 < share < 1:
                raise InputError(f"{key} = {share:g} is not between 0 and 1. For 20%, give 0.2.")
        fewest = 2 * len(STRATA)
        if self.size is not None and not fewest <= self.size <= MOST_POINTS:
            raise InputError(f"size = {self.size} is out of range. Give {fewest} to {MOST_POINTS}.")

    def points(self, pixels: np.ndarray) -> np.ndarray:
        """The points for strata of so many `pixels`."""
        if self.size is not None:
            return self._share_out(pixels, self.size, min(FEWEST_POINTS, self.size // len(STRATA)))
        if not pixels[0]:
            raise InputError(
                "The map shows no change, so no precision of its area can be planned. To look for "
                "missed change, give the number of points with --size."
            )
        wanted = self.precision or DEFAULT_PRECISION
        low, high = int(np.minimum(pixels, FEWEST_POINTS).sum()), MOST_POINTS
        if (best := self.precision_of(pixels, self._share_out(pixels, high))) > wanted:
            raise InputError(
                f"Change is so rare here that {high:,} points give a precision of only {best:.2g}, "
                f"not {wanted:g}. Ask for less, or give the number of points with --size."
            )
        while low < high:
            middle = (low + high) // 2
            if self.precision_of(pixels, self._share_out(pixels, middle)) <= wanted:
                high = middle
            else:
                low = middle + 1
        return self._share_out(pixels, low)

    def precision_of(self, pixels: np.ndarray, points: np.ndarray) -> float:
        """The expected 95% margin of the area of change, as a share of that area."""
        if not pixels[0]:
            return math.nan
        rates = self._rates(pixels)
        variance = pixels * (pixels - points) * rates * (1 - rates) / np.maximum(points, 1)
        return Z_95 * math.sqrt(variance.sum()) / float(pixels @ rates)

    def _rates(self, pixels: np.ndarray) -> np.ndarray:
        """The share of each stratum that is expected to have truly changed."""
        missed = (1 - self.expected_accuracy) * max(pixels[0], 1)
        beside = MISSED_IN_BUFFER if pixels[1] else 0
        rates = missed * np.array([beside, 1 - beside]) / np.maximum(pixels[1:], 1)
        return np.array([self.expected_accuracy, *np.minimum(rates, 0.5)])

    def _share_out(self, pixels: np.ndarray, size: int, fewest: int = FEWEST_POINTS) -> np.ndarray:
        """`size` points, each beyond `fewest` going where it lowers the variance most."""
        rates = self._rates(pixels)
        spreads = pixels * np.sqrt(rates * (1 - rates))
        points = np.minimum(pixels, fewest)
        offers = [
            np.arange(have, min(most, size)) for have, most in zip(points, pixels, strict=True)
        ]
        gains = [s**2 / (offer * (offer + 1)) for s, offer in zip(spreads, offers, strict=True)]
        owners = np.repeat(range(len(pixels)), [len(offer) for offer in offers])
        best = np.argsort(-np.concatenate(gains), kind="stable")[: size - points.sum()]
        return points + np.bincount(owners[best], minlength=len(pixels))
