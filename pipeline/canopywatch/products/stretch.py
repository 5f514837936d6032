"""From three bands to colours."""

from dataclasses import dataclass
from typing import Self

import numpy as np

_SAMPLE = 50_000


@dataclass(frozen=True)
class Stretch:
    """The values that show as none and as all of red, green and blue."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def fit(cls, images: np.ndarray) -> Self:
        """One for all (…, 3, y, x) `images`, so that what looks different is different."""
        values = np.moveaxis(images, -3, -1).reshape(-1, 3)
        values = values[np.isfinite(values).all(axis=1)]
        if not values.size:
            return cls(np.zeros(3), np.ones(3))
        low, high = np.percentile(values[:: len(values) // _SAMPLE + 1], [0.5, 99], axis=0)
        # Room at both ends keeps forest green rather than grey or neon, and its noise small.
        span = high - low
        return cls(low - np.minimum(np.abs(low) / 2, span), high + span * (0.1, 0.4, 0.5))

    def colours(self, images: np.ndarray) -> np.ndarray:
        """uint8 (…, y, x, RGBA), transparent where a band is NaN."""
        values = np.moveaxis(images, -3, -1)
        seen = np.isfinite(values).all(axis=-1, keepdims=True)
        scaled = ((values - self.low) / np.maximum(self.high - self.low, 1e-6)).clip(0, 1)
        return (255 * np.concatenate([np.where(seen, scaled, 0), seen], axis=-1)).astype(np.uint8)
