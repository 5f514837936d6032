"""Pictures that lie inside the page."""

import base64
import io

import numpy as np
from PIL import Image

from canopywatch.products.report.facts import Pictures

_MAX_LOSSLESS_PIXELS = 300 * 300


def data_url(content: bytes, kind: str = "png") -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def picture_urls(pictures: Pictures) -> list[str]:
    """Before and after with one stretch, so that what looks different is different."""
    pair = np.stack([pictures.before, pictures.after]).astype(np.float32)
    seen = np.isfinite(pair).all(axis=1)
    colours = np.zeros((*seen.shape, 4), np.uint8)
    if seen.any():
        values = np.moveaxis(pair, 1, -1)[seen]
        low, high = np.percentile(values[:: len(values) // 50_000 + 1], [0.5, 99], axis=0)
        # Room below the darkest values keeps forest green rather than grey, and its noise small.
        low -= np.minimum(np.abs(low) / 2, high - low)
        scaled = ((values - low) / np.maximum(high - low, 1e-6)).clip(0, 1)
        colours[seen] = np.column_stack([scaled, np.ones(len(scaled))]) * 255
    return [_encode(picture) for picture in colours]


def _encode(colours: np.ndarray) -> str:
    content = io.BytesIO()
    small = colours[..., 0].size <= _MAX_LOSSLESS_PIXELS
    Image.fromarray(colours).save(content, "WEBP", lossless=small, quality=85, method=1)
    return data_url(content.getvalue(), "webp")
