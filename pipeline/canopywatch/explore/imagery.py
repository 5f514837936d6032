"""Pictures from a job's scenes: chips around a pixel, and the ground under a map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from canopywatch.core.grid import Grid, Window
from canopywatch.core.observations import read_fine
from canopywatch.core.scenes import Acquisition
from canopywatch.cube.loading import read_observations
from canopywatch.cube.specification import CubeSpec, Placement
from canopywatch.pages.quicklooks import colour_bands as preferred_bands

CHIP_REACH = 30
"""Pixels on each side of the one that is explained."""
_CHIP_TRIES, _COMPOSITE_TRIES = 4, 6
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
        image = _read(spec, window, one)
        views.append(Chip(label, one.day, colour_bands(spec), image, spec.grid.resolution))
        if _clear_share(image) >= _ENOUGH_CLEAR:
            break
    return max(views, key=lambda chip: _clear_share(chip.image), default=None)


def composite(spec: CubeSpec, grid: Grid, days: Sequence[date]) -> np.ndarray:
    """(band, y, x) on `grid`, from the files' overviews. Each of `days` fills the gaps so far."""
    spec = replace(spec, placement=Placement(grid, (0, 0), ()), preview=True)
    window = Window(0, 0, *grid.shape)
    acquisitions = colour_passes(spec)
    image = np.full((3, *grid.shape), np.nan, np.float32)
    for one in [one for day in days for one in acquisitions if one.day == day][:_COMPOSITE_TRIES]:
        image = np.where(np.isfinite(image).all(axis=0), image, _read(spec, window, one))
        if _clear_share(image) >= 0.999:
            break
    return image


def _read(spec: CubeSpec, window: Window, one: Acquisition) -> np.ndarray:
    """Read the colour bands, outside the forest too, since a clearing needs its surroundings."""
    bands, frame = colour_bands(spec), spec.placement.frame(window)
    spec = replace(spec, bands=tuple(dict.fromkeys(bands)))
    seen = read_observations(spec, frame, [one], np.ones(frame.shape, bool))
    return np.stack([read_fine(seen.series(band))[0][window.within(frame)] for band in bands])


def _clear_share(image: np.ndarray) -> float:
    return float(np.isfinite(image).all(axis=0).mean())
