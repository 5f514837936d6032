"""Choose three bands, turn their values into colours, and embed the picture in a page."""

import base64
import io
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from PIL import Image

from canopywatch.core.signals import COMMON_NAMES

# In each triple, healthy forest is green. The first also chose the bands of stored release states.
_PREFERRED_BANDS = (
    ("B11", "B8A", "B04"),
    ("B12", "B05", "B04"),
    ("B04", "B8A", "B04"),
    ("VV", "VH", "VV"),
    ("B11", "B08", "B04"),
    ("B12", "B8A", "B04"),
    ("B04", "B08", "B04"),
    ("B11", "B8A", "B11"),
    ("B12", "B8A", "B12"),
)
_FULL_REFLECTANCE = {"B02": 0.2, "B03": 0.2, "B04": 0.2, "B05": 0.24, "B11": 0.36, "B12": 0.26}
_FULL_NEAR_INFRARED = 0.48
_STRETCH_SAMPLE = 50_000


def colour_bands(bands: Collection[str]) -> tuple[str, ...]:
    """Return the three of `bands` to show as red, green and blue. A band may occur twice."""
    available = (triple for triple in _PREFERRED_BANDS if set(triple) <= set(bands))
    return next(available, (*sorted(bands, reverse=True),) * 3)[:3]


def is_optical(bands: Sequence[str]) -> bool:
    """Tell whether all `bands` hold reflectance, as opposed to backscatter or an index."""
    return set(bands) <= set(COMMON_NAMES)


def _full_colour(bands: Sequence[str]) -> np.ndarray:
    return np.array([_FULL_REFLECTANCE.get(band, _FULL_NEAR_INFRARED) for band in bands])


@dataclass(frozen=True)
class Stretch:
    """A linear mapping of three bands to colours. `low` is black and `high` is full colour."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def fit(cls, images: np.ndarray, bands: Sequence[str] = ()) -> Self:
        """Fit one stretch to all (…, 3, y, x) `images`, so that their colours can be compared.

        Optical `bands` share one brightness. Stretched one by one, they would turn the darker half
        of a forest purple, which is the colour of bare ground.
        """
        values = np.moveaxis(images, -3, -1).reshape(-1, 3)
        values = values[:: len(values) // (4 * _STRETCH_SAMPLE) + 1]
        values = values[np.isfinite(values).all(axis=1)]
        if not values.size:
            return cls(np.zeros(3), np.ones(3))
        low, high = np.percentile(values[:: len(values) // _STRETCH_SAMPLE + 1], [0.5, 99], axis=0)
        if bands and is_optical(bands) and high.max() > 0:
            full = _full_colour(bands)
            full *= 1.2 * (high / full).max()
            return cls(full * 0.03, full)
        # Room at both ends keeps forest green rather than grey or neon, and its noise small.
        span = high - low
        return cls(low - np.minimum(np.abs(low) / 2, span), high + span * (0.1, 0.4, 0.5))

    @classmethod
    def for_chips(cls, images: np.ndarray, bands: Sequence[str]) -> Self:
        """Return a stretch for small (…, 3, y, x) `images`, which may show nothing but forest.

        A fitted stretch would blow such a picture's noise up into what looks like change. So
        reflectance gets fixed colours, and only a dark pair is brightened.
        """
        seen = np.isfinite(images).all(axis=-3)
        if not is_optical(bands) or not seen.any():
            return cls.fit(images)
        full = _full_colour(bands)
        brightest = (np.moveaxis(images, -3, -1)[seen] / full).max()
        return cls(full * 0.03, full * np.clip(brightest * 1.1, 0.6, 1))

    def colours(self, images: np.ndarray) -> np.ndarray:
        """Turn (…, 3, y, x) values into uint8 (…, y, x, RGBA), transparent where a band is NaN."""
        seen = np.isfinite(images).all(axis=-3)
        colours = np.zeros((*seen.shape, 4), np.uint8)
        gains = 255 / np.maximum(self.high - self.low, 1e-6)
        for channel, (low, gain) in enumerate(zip(self.low.tolist(), gains.tolist(), strict=True)):
            scaled = (images[..., channel, :, :].astype(np.float32) - low) * gain
            colours[..., channel] = np.where(seen, scaled.clip(0, 255), 0)
        colours[..., 3] = seen * np.uint8(255)
        return colours


def data_url(content: bytes, kind: str = "png") -> str:
    """Return an image file's `content` as a URL that can stand inside a page."""
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def image_url(colours: np.ndarray, *, lossless: bool) -> str:
    """Encode uint8 (y, x, RGBA) as WebP, and return it as a data URL."""
    content = io.BytesIO()
    # Without loss, the quality is only the effort spent on compressing.
    quality = 20 if lossless else 85
    Image.fromarray(colours).save(content, "WEBP", lossless=lossless, quality=quality, method=1)
    return data_url(content.getvalue(), "webp")
