"""From each sensor's quality band to the pixels that are clear."""

import math
from functools import lru_cache

import numpy as np

from canopywatch.job import Source

# Ordered so that the greatest of several pixels describes them together.
UNSEEN, CLEAR, UNCLEAR, CLOUDY = range(4)

_SCL_CLOUDY = [3, 8, 9, 10, 11]  # shadow, two of cloud, cirrus, snow
_QA_FILL, _QA_CLOUDY, _QA_WATER = 0b1, 0b11_1110, 0b1000_0000


def classify(quality: np.ndarray, sensor: str, clear_classes: tuple[int, ...]) -> np.ndarray:
    """Sentinel-2's SCL, or Landsat's QA_PIXEL, as the classes above."""
    if quality.dtype not in (np.uint8, np.uint16):
        quality = np.nan_to_num(quality).clip(0, 2**16 - 1).astype(np.uint16)
    table = _class_table(sensor, clear_classes)
    if quality.dtype == np.uint8:
        # Several times faster than indexing, which first widens every byte to 64 bits.
        translated = bytearray(quality.tobytes()).translate(table[:256].tobytes())
        return np.frombuffer(translated, np.uint8).reshape(quality.shape)
    return table.take(quality)


@lru_cache
def _class_table(sensor: str, clear_classes: tuple[int, ...]) -> np.ndarray:
    codes = np.arange(2**16)
    if sensor == "landsat":
        tests = [
            (codes == 0) | (codes & _QA_FILL > 0),
            codes & _QA_CLOUDY > 0,
            codes & _QA_WATER > 0,
        ]
        return np.select(tests, [UNSEEN, CLOUDY, UNCLEAR], CLEAR).astype(np.uint8)
    tests = [codes == 0, np.isin(codes, clear_classes), np.isin(codes, _SCL_CLOUDY)]
    return np.select(tests, [UNSEEN, CLEAR, CLOUDY], UNCLEAR).astype(np.uint8)


def reach(source: Source, resolution: float) -> int:
    """How many pixels away a cloud can change the mask."""
    closing, buffer = (
        math.ceil(m / resolution) for m in (source.mask_closing_m, source.mask_buffer_m)
    )
    return 2 * closing + buffer


def find_clear(classes: np.ndarray, source: Source, resolution: float) -> np.ndarray:
    """Clear pixels of one pass, once cloud, shadow and snow are closed and buffered."""
    clear = classes == CLEAR
    if not reach(source, resolution) or not clear.any():
        return clear
    closing, buffer = source.mask_closing_m / resolution, source.mask_buffer_m / resolution
    closed = ~_widen(~_widen(classes == CLOUDY, closing), closing)
    return clear & ~_widen(closed, buffer)


def _widen(mask: np.ndarray, radius: float) -> np.ndarray:
    if radius < 1 or not mask.any():
        return mask
    from scipy.ndimage import distance_transform_edt  # slow to import, and seldom needed

    return distance_transform_edt(~mask) <= radius
