"""The imagery under a map: from the overviews of a job's scenes, or from a user's cube."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from functools import cached_property, lru_cache
from typing import Protocol

import dask
import dask.array as da
import numpy as np
import xarray as xr

from canopywatch.core.grid import Grid, Window
from canopywatch.core.scenes import Scene
from canopywatch.cube.adapter import adapt, grid_of, north_up
from canopywatch.cube.search import open_site, search
from canopywatch.cube.specification import CubeSpec, Placement, with_only_bands
from canopywatch.errors import InputError
from canopywatch.explore.imagery import clear_share, colour_bands, colour_passes, read_picture
from canopywatch.explore.views import View
from canopywatch.job import Job
from canopywatch.pages.quicklooks import Stretch
from canopywatch.pages.quicklooks import colour_bands as preferred_bands
from canopywatch.pages.quicklooks.composites import SAME_SEASON_DAYS, season_gap

GREY, FALSE_COLOUR, TRUE_COLOUR = COLOURS = ("grey", "false colour", "true colour")
_TRUE_BANDS = ("B04", "B03", "B02")
_TRUE_WHITE, _TRUE_GAMMA = 0.25, 0.6
"""The reflectance that is white in true colour, and the power that brightens dark forest."""
_CLEAR_PERCENT = 25
_MOST_DAYS = 6
"""A composite reads at most this many days, which bounds what a picture fetches."""
_KEPT_PICTURES = 4


class Imagery(Protocol):
    """Images on one grid, which can be read at a fraction of their resolution."""

    grid: Grid
    days: list[date]
    """Every day with an image, the newest first."""
    clear_days: list[date]
    """Those of `days` that are worth reading for a composite."""
    false_bands: tuple[str, ...]
    has_true_colour: bool
    """Whether true colour is known to be there."""

    def read(self, halvings: int, window: Window, bands: Sequence[str], day: date) -> np.ndarray:
        """Return a window of the halved grid as (band, y, x), with NaN where it is not clear."""


class SceneImagery:
    """The scenes of `open_cube`, read from their files' overviews and without the forest mask."""

    def __init__(self, spec: CubeSpec, job: Job | None) -> None:
        self._spec, self.job, self.grid = spec, job, spec.grid
        self.false_bands = colour_bands(spec)
        self.has_true_colour = any(set(_TRUE_BANDS) <= set(s.assets) for s in spec.scenes)
        passes = colour_passes(spec)
        clear = [one for one in passes if (one.lead.cloud_percent or 0) <= _CLEAR_PERCENT]
        self.days = sorted({one.day for one in passes}, reverse=True)
        self.clear_days = sorted({one.day for one in clear or passes}, reverse=True)

    def read(self, halvings: int, window: Window, bands: Sequence[str], day: date) -> np.ndarray:
        is_listed = tuple(bands) != _TRUE_BANDS or self.has_true_colour
        listed = self._spec.scenes if is_listed else self._true_colour_scenes
        scenes = tuple(s for s in listed if s.day == day and set(bands) <= set(s.assets))
        spec = replace(self._spec, scenes=scenes)
        if halvings:
            spec = overview_spec(spec, halvings, window)
            window = Window(0, 0, *window.shape)
        image = np.full((3, *window.shape), np.nan, np.float32)
        for one in spec.acquisitions(window):
            image = _filled(image, read_picture(spec, window, one, bands))
        return image

    @cached_property
    def _true_colour_scenes(self) -> tuple[Scene, ...]:
        """The cube's scenes from a new search, since a cube keeps only its own bands' files."""
        if self.job is None:
            raise _lacking_true_colour("The cube lacks")
        used = {scene.id for scene in self._spec.scenes}
        found, _ = search(self.job, open_site(self.job).region)
        scenes = [s for s in found if s.id in used and set(_TRUE_BANDS) <= set(s.assets)]
        if not scenes:
            raise _lacking_true_colour("The scenes lack")
        return with_only_bands(scenes, _TRUE_BANDS)


def overview_spec(spec: CubeSpec, halvings: int, window: Window) -> CubeSpec:
    """Return the cube of a window of the halved grid, which reads the files' overviews."""
    grid = spec.grid.coarsen(2**halvings).crop(window)
    return replace(spec, placement=Placement(grid, (0, 0), ()), preview=True)


class CubeImagery:
    """A user's own cube, of which every few pixels are shown."""

    def __init__(self, cube: xr.Dataset | xr.DataArray) -> None:
        self._cube = north_up(adapt(cube, announce=False).dataset)
        self.grid, names = grid_of(self._cube), [str(name) for name in self._cube.data_vars]
        self.false_bands = preferred_bands(names)
        self.has_true_colour = set(_TRUE_BANDS) <= set(names)
        self._dates = self._cube["time"].values.astype("datetime64[D]")
        self.days = self.clear_days = sorted(set(self._dates.tolist()), reverse=True)

    def read(self, halvings: int, window: Window, bands: Sequence[str], day: date) -> np.ndarray:
        if not set(bands) <= set(self._cube.data_vars):
            raise _lacking_true_colour("The cube lacks")
        part = strided(self._cube[list(dict.fromkeys(bands))], halvings, window)
        part = part.isel(time=self._dates == np.datetime64(day))
        stack = da.stack([part[b].transpose("time", "y", "x").data for b in bands], axis=1)
        image = np.full((3, *window.shape), np.nan, np.float32)
        # The detection computes these chunks at the same time. A scheduler fails on one key with
        # two differently fused tasks, and `delayed` gives its argument keys of its own.
        for one in dask.delayed(np.asarray)(stack).compute():
            image = _filled(image, one)
        return image


def strided(cube: xr.Dataset, halvings: int, window: Window) -> xr.Dataset:
    """Return one pixel of `cube` for each pixel of a window of its halved grid."""
    step = 2**halvings
    rows = slice(window.row * step, (window.row + window.height) * step, step)
    cols = slice(window.col * step, (window.col + window.width) * step, step)
    return cube.isel(y=rows, x=cols)


class Backdrop:
    """Draws imagery for views. It keeps its first stretch, so that colours stay comparable."""

    def __init__(self, imagery: Imagery) -> None:
        self.imagery = imagery
        self._stretch: Stretch | None = None
        self._composite = lru_cache(_KEPT_PICTURES)(self._read_composite)

    def earlier_day(self, monitor_start: date | None) -> date:
        """Return a clear day before monitoring, or a year back, in the newest one's season."""
        days = self.imagery.clear_days
        limit = monitor_start or date.fromordinal(days[0].toordinal() - 300)
        earlier = [day for day in days if day < limit] or days[-1:]
        return min(earlier, key=lambda day: season_gap((days[0] - day).days) // SAME_SEASON_DAYS)

    def draw(
        self, view: View, day: date, colours: str, *, composite: bool
    ) -> tuple[np.ndarray, str] | None:
        """Return the screen's (y, x, RGBA) and a caption, or None if the view is off the grid.

        With `composite`, earlier clear days fill the clouds and gaps of `day`.
        """
        imagery = self.imagery
        halvings, window = view.window(imagery.grid)
        if not window:
            return None
        bands = _TRUE_BANDS if colours == TRUE_COLOUR else imagery.false_bands
        earlier = [one for one in imagery.clear_days if one < day and composite]
        image, used = self._composite(halvings, window, bands, (day, *earlier[: _MOST_DAYS - 1]))
        grid = imagery.grid.coarsen(2**halvings).crop(window)
        caption = " to ".join(map(str, sorted({*used[:1], *used[-1:]})))
        return view.draw(self._coloured(image, colours), grid), caption or f"{day}, not clear here"

    def _read_composite(
        self, halvings: int, window: Window, bands: tuple[str, ...], days: tuple[date, ...]
    ) -> tuple[np.ndarray, list[date]]:
        image, used, share = np.full((3, *window.shape), np.nan, np.float32), [], 0.0
        for day in days:
            image = _filled(image, self.imagery.read(halvings, window, bands, day))
            if clear_share(image) > share:
                used.append(day)
            if (share := clear_share(image)) >= 0.999:
                break
        return image, used

    def _coloured(self, image: np.ndarray, colours: str) -> np.ndarray:
        if colours == TRUE_COLOUR:
            brightness = (image.clip(0) / _TRUE_WHITE) ** _TRUE_GAMMA
            return Stretch(np.full(3, 0.08), np.ones(3)).colours(brightness)
        stretch = self._stretch or Stretch.fit(image, self.imagery.false_bands)
        if np.isfinite(image).any():
            self._stretch = stretch
        drawn = stretch.colours(image)
        if colours == GREY:
            drawn[..., :3] = drawn[..., :3].mean(axis=-1, keepdims=True) * 0.7 + 76
        return drawn


def swiped(before: np.ndarray, after: np.ndarray, share: float) -> np.ndarray:
    """Join two (y, x, RGBA) pictures at a white line, with `before` on the left `share`."""
    edge, joined = round(share * after.shape[1]), after.copy()
    joined[:, :edge] = before[:, :edge]
    joined[:, max(edge - 1, 0) : edge + 1] = 255
    return joined


def _filled(image: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(image).all(axis=0), image, other)


def _lacking_true_colour(subject: str) -> InputError:
    return InputError(
        f"{subject} some of red, green and blue (B04, B03 and B02). Choose false colour."
    )
