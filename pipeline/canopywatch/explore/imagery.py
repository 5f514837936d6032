"""Pictures from a job's scenes: chips around a pixel, and the ground under a map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from canopywatch.cube.placement import Placement
from canopywatch.cube.reading import read_observations
from canopywatch.cube.recipe import Recipe
from canopywatch.grid import Grid, Window
from canopywatch.observations import read_fine
from canopywatch.runner.pictures import Camera
from canopywatch.scenes import Pass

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


def colour_bands(recipe: Recipe) -> tuple[str, ...]:
    """The report's red, green and blue, from the first source."""
    own = {band for scene in recipe.scenes if scene.source == 0 for band in scene.assets}
    return Camera.of(recipe.grid, [b for b in recipe.bands if b in own] or recipe.bands).bands


def colour_passes(recipe: Recipe, window: Window | None = None) -> list[Pass]:
    bands = set(colour_bands(recipe))
    return [one for one in recipe.passes(window) if bands <= set(one.scenes[0].assets)]


def take_chip(recipe: Recipe, pixel: Window, label: str, days: Sequence[date]) -> Chip | None:
    """The first clear view among the first few of `days`, or else the clearest of them."""
    window, views = pixel.pad(CHIP_REACH), []
    passes = {one.day: one for one in colour_passes(recipe, window)}
    for one in [passes[day] for day in days if day in passes][:_CHIP_TRIES]:
        image = _read(recipe, window, one)
        views.append(Chip(label, one.day, colour_bands(recipe), image, recipe.grid.resolution))
        if _clear_share(image) >= _ENOUGH_CLEAR:
            break
    return max(views, key=lambda chip: _clear_share(chip.image), default=None)


def composite(recipe: Recipe, grid: Grid, days: Sequence[date]) -> np.ndarray:
    """(band, y, x) on `grid`, from the files' overviews. Each of `days` fills the gaps so far."""
    recipe = replace(recipe, placement=Placement(grid, (0, 0), ()), preview=True)
    window = Window(0, 0, *grid.shape)
    passes = colour_passes(recipe)
    image = np.full((3, *grid.shape), np.nan, np.float32)
    for one in [one for day in days for one in passes if one.day == day][:_COMPOSITE_TRIES]:
        image = np.where(np.isfinite(image).all(axis=0), image, _read(recipe, window, one))
        if _clear_share(image) >= 0.999:
            break
    return image


def _read(recipe: Recipe, window: Window, one: Pass) -> np.ndarray:
    """Whether forest or not, since a clearing makes sense only in its surroundings."""
    bands, frame = colour_bands(recipe), recipe.placement.frame(window)
    recipe = replace(recipe, bands=tuple(dict.fromkeys(bands)))
    seen = read_observations(recipe, frame, [one], np.ones(frame.shape, bool))
    return np.stack([read_fine(seen.series(band))[0][window.within(frame)] for band in bands])


def _clear_share(image: np.ndarray) -> float:
    return float(np.isfinite(image).all(axis=0).mean())
