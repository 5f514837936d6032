"""Turn what users compare into images: rasters, cubes, or date windows of a job."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import pandas as pd
import xarray as xr

from canopywatch.errors import InputError
from canopywatch.job import Job
from canopywatch.job.job import MIN_HISTORY_DAYS
from canopywatch.twodate.features import (
    as_names,
    composite,
    is_feature,
    signal_series,
    statistic,
    time_features,
)
from canopywatch.twodate.images import (
    NEAR_INFRARED,
    RED,
    Image,
    as_bands,
    band_name,
    checked_names,
    from_bands,
)
from canopywatch.twodate.rasters import open_raster

Input = str | Path | xr.Dataset | xr.DataArray | tuple[str | date, str | date]
Dates = tuple[date, date]

_DAY = r"\d{4}-\d\d?(?:-\d\d?)?|\d{4}"
_WINDOW = re.compile(rf"\s*({_DAY})\s*(?:/|\.\.|:|,| to )\s*({_DAY})\s*")


@dataclass(frozen=True)
class Side:
    """One of the two dates: a raster, or else a cube's `bands` as `as_bands` gives them."""

    name: str
    raster: Image | None = None
    bands: xr.Dataset | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return self.raster.bands if self.raster else tuple(map(str, self._cube))

    @property
    def is_series(self) -> bool:
        return self.bands is not None and "time" in self.bands.dims

    @property
    def has_ndvi(self) -> bool:
        names = {name.removesuffix("_p50") for name in self.names}
        return "NDVI" in names or all(names.intersection(one) for one in (RED, NEAR_INFRARED))

    def class_map(self) -> Image:
        names = ["class"] if "class" in self.names else self.names
        if len(names) > 1 or (self.is_series and self._cube.sizes["time"] > 1):
            raise InputError(
                f"A class map has one band and one date, and {self.name} has more. Give two class "
                "maps, or labels with which to make them."
            )
        return self.only(names).image()

    def image(self, *, features: bool = False) -> Image:
        """The raster, or the cube's median or time features."""
        if features:
            summary = time_features(self._cube)
        elif self.raster:
            return self.raster.select([band for band in self.names if is_feature(band)])
        else:
            summary = composite(self._cube)
        return from_bands(summary[[name for name in summary if is_feature(str(name))]], self.name)

    def least_ndvi(self) -> Image:
        """NDVI, at its lowest if there are several dates. A lone band is taken for it."""
        if self.raster:
            return self.raster.as_ndvi()
        if not self.is_series:
            return self.image().as_ndvi()
        name = self.names[0] if len(self.names) == 1 else "NDVI"
        least = statistic(signal_series(self._cube, name), "min")
        return from_bands(composite(self._cube[[self.names[0]]]), self.name).with_band(
            "NDVI", least
        )

    def only(self, wanted: Sequence[str]) -> Side:
        if not (kept := [band for band in wanted if band in self.names]):
            raise InputError(
                f"There is none of the bands {', '.join(wanted)} in {self.name}, which has "
                f"{', '.join(self.names)}. Choose some bands of each image."
            )
        if self.raster:
            return Side(self.name, self.raster.select(kept))
        return Side(self.name, bands=self._cube[kept])

    @property
    def _cube(self) -> xr.Dataset:
        if self.bands is None:
            raise InputError(
                f"Time features need a series, and {self.name} is a single raster. Give cubes, or "
                "date windows of a job."
            )
        return self.bands


def open_sides(
    inputs: Sequence[Input],
    *,
    job: Job | None,
    bands: Sequence[str] | None = None,
    names: Sequence[Sequence[str] | None] = (None, None),
    zero_is_fill: bool = True,
) -> list[Side]:
    """The earlier and the later side, each with those of `bands` that it has."""
    wanted = list(dict.fromkeys(map(band_name, as_names(bands or ()))))
    windows = [date_window(one) for one in inputs]
    if windows[0] and windows[1] and windows[1] < windows[0]:
        raise InputError(
            f"The window from {windows[0][0]} comes after the one from {windows[1][0]}. Give the "
            "earlier one first."
        )
    sides = []
    for one, window, own, which in zip(inputs, windows, names, ("earlier", "later"), strict=True):
        name = f"the window {window[0]}/{window[1]}" if window else f"the {which} image"
        given = _window_cube(job, window, wanted, name) if window else one
        sides.append(open_side(given, name, names=own, zero_is_fill=zero_is_fill))
    for band in wanted:
        if not any(band in side.names for side in sides):
            found = dict.fromkeys(name for side in sides for name in side.names)
            raise InputError(f"Neither image has a band {band}. They have {', '.join(found)}.")
    return [side.only(wanted) for side in sides] if wanted else sides


def open_side(
    given: Input, name: str, *, names: Sequence[str] | None = None, zero_is_fill: bool = True
) -> Side:
    names = as_names(names or ())
    if isinstance(given, str | Path):
        raster = open_raster(given, names=names, zero_is_fill=zero_is_fill)
        return Side(raster.name, raster)
    if not isinstance(given, xr.Dataset | xr.DataArray):
        raise InputError(
            f"Cannot use a {type(given).__name__} as {name}. Give a raster's path, an xarray "
            "object with y and x, or a window such as '2018-06-01/2018-08-31' with job."
        )
    bands = as_bands(given, name)
    if names:
        bands = bands.rename(dict(zip(bands, checked_names(names, len(bands), name), strict=True)))
    return Side(name, bands=bands)


def date_window(given: object) -> Dates | None:
    """The first and last day, if that is what is `given`. A month or a year counts whole."""
    if isinstance(given, tuple | list) and len(given) == 2:
        given = "/".join(f"{end:%Y-%m-%d}" if isinstance(end, date) else str(end) for end in given)
    if not isinstance(given, str) or not (match := _WINDOW.fullmatch(given)):
        return None
    if Path(given).exists():
        return None
    try:
        first, last = pd.Period(match[1]).start_time.date(), pd.Period(match[2]).end_time.date()
    except ValueError:
        raise InputError(f"{given} holds a date that does not exist. Write YYYY-MM-DD.") from None
    if last < first:
        raise InputError(f"The window {given} ends before it begins. Give the first day first.")
    return first, last


def _window_cube(job: Job | None, window: Dates, bands: list[str], name: str) -> xr.Dataset:
    from canopywatch.cube import open_cube  # slow to import, and of no use for rasters

    if job is None:
        raise InputError(f"Give a job, for its area and catalogue, along with {name}.")
    first, last = window
    # A job's period spans a year or more, and building a cube of it reads no pixel.
    start = min(first, last - timedelta(MIN_HISTORY_DAYS))
    period = {"history_start": start, "monitor_start": last, "end": last}
    cube = open_cube(job.replace(period=period), bands=bands or None)
    cube = cube.sel(time=slice(str(first), str(last)))
    if not cube.sizes["time"]:
        raise InputError(f"The catalogue has no scene in {name}. Widen it, or raise max_cloud.")
    return cube
