"""Calm the speckle of one radar image, which would otherwise make clusters of its own."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from canopywatch.twodate.images import Image


def despeckled(image: Image) -> Image:
    """Each pixel as the mean of those that have data among the 3 × 3 around it."""
    data = image.data.map_overlap(_local_mean, (0, 1, 1), "none", meta=image.data._meta)
    return replace(image, data=data)


def _local_mean(block: np.ndarray) -> np.ndarray:
    seen = np.isfinite(block)
    # Not uniform_filter, whose running sum rounds differently in each chunk.
    total, count = (
        ndimage.correlate(part, np.ones((1, 3, 3)), np.float32, "constant")
        for part in (np.where(seen, block, 0), seen.view(np.uint8))
    )
    return np.divide(total, count, out=np.full_like(total, np.nan), where=seen)
