"""The offset that ESA adds to Sentinel-2's values, and what metadata and pixels say of it.

Plants reflect under a tenth of red light, and water, snow and shadow as little short-wave infrared.
Their stored values lie well below 1000 without the offset, and a little above 1000 with it. All
values here are stored ones: reflectance × 10,000.
"""

from datetime import datetime
from enum import IntEnum, auto

import numpy as np
from numpy.typing import ArrayLike

OFFSET, SCALE = 1000, 0.0001
FIRST_BASELINE, FIRST_DAY_WITH_OFFSET = 4, datetime(2022, 1, 25)
DARK_BANDS, NEAR_INFRARED = ("B04", "B02", "B03"), ("B8A", "B08")
"""The bands in which plants are dark, and those in which they are bright, each best first."""
VEGETATION, BARE, CLOUD, SNOW = 4, 5, 9, 11
_WATER_AND_SHADOW = (2, 3, 6)
_ENOUGH_PIXELS = 10
_OVERCORRECTION = 100
"""How far below zero atmospheric correction may push dark plants."""
_FAR_BELOW, _REMOVED_TWICE = 500, -300
"""Ground lies below the first value only without the offset, and below the second hardly ever."""
_DARK, _DARK_GROUND = 500, 300
"""The values under which water or shadow is dark, and under which any pixel is."""


class Claim(IntEnum):
    """What a scene's metadata says of the offset."""

    NEVER_ADDED = auto()
    ADDED = auto()
    REMOVED = auto()
    PERHAPS_REMOVED = auto()
    UNKNOWN = auto()


def judge_by_metadata(baseline: float | None, removed: str) -> Claim:
    """Judge by the processing baseline and Earth Search's flag: "true", "false", or "" for none."""
    if baseline is not None and baseline < FIRST_BASELINE:
        return Claim.NEVER_ADDED
    if removed:
        # Earth Search's flag is false on some scenes from which it has removed the offset.
        return Claim.REMOVED if removed == "true" else Claim.PERHAPS_REMOVED
    return Claim.UNKNOWN if baseline is None or np.isnan(baseline) else Claim.ADDED


def count_offsets(darkest: ArrayLike, typical: ArrayLike, margin: float) -> np.ndarray:
    """Return how often plants in a dark band hold the offset: 1, 0, -1, or NaN if it is unclear.

    `darkest` is the level of their darkest tenth. With the offset, their `typical` level lies at
    most `margin` below it. A count of -1 means that the offset was removed twice.
    """
    darkest, typical, least = np.asarray(darkest), np.asarray(typical), OFFSET - margin
    holds_it = (least <= darkest) & (darkest < 2 * OFFSET) & (typical >= OFFSET)
    return np.select([typical < _REMOVED_TWICE, typical < least, holds_it], [-1, 0, 1], np.nan)


def judge_by_vegetation(red: np.ndarray, classes: np.ndarray) -> bool | None:
    """Tell whether a sample of a scene's red band has the offset, or return None if unclear."""
    seen = (red > 0) & (classes > 0)
    if _is_common(red[seen] < _FAR_BELOW):
        return False
    if (plants := red[seen & (classes == VEGETATION)]).size < _ENOUGH_PIXELS:
        return None
    darkest, typical = np.percentile(plants, (10, 50))
    count = count_offsets(darkest, typical, _OVERCORRECTION)
    return None if np.isnan(count) else bool(count == 1)


def judge_by_dark_pixels(
    red: np.ndarray, infrared: np.ndarray | None, classes: np.ndarray
) -> bool | None:
    """Tell whether a scene has the offset by whether its darkest values lie near 1000 or 0.

    Infrared is the better evidence, since muddy water and shaded snow are bright in red.
    """
    seen = (red > 0) & (classes > 0)
    dark_classes = np.isin(classes, _WATER_AND_SHADOW)
    darkest = brightest = red
    if infrared is not None:
        seen &= infrared > 0
        if _is_common(infrared[seen] < OFFSET - _OVERCORRECTION):
            return False
        dark_classes |= classes == SNOW
        darkest, brightest = np.minimum(red, infrared), np.maximum(red, infrared)
    is_dark = dark_classes & (darkest < OFFSET + _DARK)
    if infrared is not None:
        # Soil of reflectance 0.1 in one band is far brighter in the other.
        is_dark |= brightest < OFFSET + _DARK_GROUND
    is_below = seen & (darkest < OFFSET - _OVERCORRECTION)
    witnesses = np.count_nonzero(is_dark & seen & ~is_below)
    return True if witnesses >= max(_ENOUGH_PIXELS, 50 * int(is_below.sum())) else None


def _is_common(flags: np.ndarray) -> bool:
    return bool(np.count_nonzero(flags) >= max(_ENOUGH_PIXELS, flags.size / 100))
