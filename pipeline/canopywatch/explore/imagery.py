"""Pictures from a job's scenes, and the chips around a pixel that is explained."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from canopywatch.core.grid import Window
from canopywatch.core.observations import read_fine
from canopywatch.core.scenes import Acquisition
from canopywatch.cube.loading import read_observations
from canopywatch.cube.specification import CubeSpec
from canopywatch.pages.quicklooks import colour_bands as preferred_bands

CHIP_REACH = 30
"""Pixels on each side of the one that is explained."""
_CHIP_TRIES = 4
_ENOUGH_CLEAR = 0.97


@dataclass(frozen=True, eq=False)
class Chip:
    label: str
    day: date
    bands: tuple[str, ...]
    image: np.ndarray
    """(band, y, x), NaN where not clear, with the pixel in the middle."""
    resolution: float


def colour_bands(spec: CubeSpec) -> tuple[str, ...]:
    """Return the report's red, green and blue, from the first source."""
    own = {band for scene in spec.scenes if scene.source == 0 for band in scene.assets}
    return preferred_bands([b for b in spec.watched_bands if b in own] or spec.watched_bands)


def colour_passes(spec: CubeSpec, window: Window | None = None) -> list[Acquisition]:
    bands = set(colour_bands(spec))
    return [one for one in spec.acquisitions(window) if bands <= set(one.scenes[0].assets)]


def take_chip(spec: CubeSpec, pixel: Window, label: str, days: Sequence[date]) -> Chip | None:
    """Return the first clear view among the first few of `days`, or else their clearest."""
    window, views = pixel.pad(CHIP_REACH), []
    acquisitions = {one.day: one for one in colour_passes(spec, window)}
    for one in [acquisitions[day] for day in days if day in acquisitions][:_CHIP_TRIES]:
        image = read_picture(spec, window, one, colour_bands(spec))
        views.append(Chip(label, one.day, colour_bands(spec), image, spec.grid.resolution))
        if clear_share(image) >= _ENOUGH_CLEAR:
            break
    return max(views, key=lambda chip: clear_share(chip.image), default=None)


def read_picture(
    spec: CubeSpec, window: Window, one: Acquisition, bands: Sequence[str]
) -> np.ndarray:
    """Read `bands` as (band, y, x), outside the forest too, as a clearing needs its setting."""
    frame = spec.placement.frame(window)
    spec = replace(spec, bands=tuple(dict.fromkeys(bands)))
    seen = read_observations(spec, frame, [one], np.ones(frame.shape, bool))
    return np.stack([read_fine(seen.series(band))[0][window.within(frame)] for band in bands])


def clear_share(image: np.ndarray) -> float:
    """Return the share of the pixels of a (band, y, x) image that have all bands."""
    return float(np.isfinite(image).all(axis=0).mean())
