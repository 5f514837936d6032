"""Turn what users compare into images: rasters, cubes, or date windows of a job."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import xarray as xr

from canopywatch.errors import InputError
from canopywatch.twodate.features import (
    as_names,
    composite,
    is_feature,
    signal_name,
    signal_series,
    statistic,
    time_features,
    with_indices,
)
from canopywatch.twodate.images import (
    NEAR_INFRARED,
    RED,
    Image,
    as_bands,
    checked_names,
    from_bands,
)
from canopywatch.twodate.rasters import open_raster
from canopywatch.twodate.windows import OpenJob, date_window

Input = str | Path | xr.Dataset | xr.DataArray | tuple[str | date, str | date]


@dataclass(frozen=True)
class Side:
    """One of the two dates: a raster, or else a cube's `bands` as `as_bands` gives them."""

    name: str
    raster: Image | None = None
    bands: xr.Dataset | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return self.raster.bands if self.raster else tuple(map(str, self.cube))

    @property
    def is_series(self) -> bool:
        return self.bands is not None and "time" in self.bands.dims

    @property
    def has_ndvi(self) -> bool:
        names = {name.removesuffix("_p50") for name in self.names}
        return "NDVI" in names or all(names.intersection(one) for one in (RED, NEAR_INFRARED))

    def class_map(self) -> Image:
        names = ["class"] if "class" in self.names else self.names
        if len(names) > 1 or (self.is_series and self.cube.sizes["time"] > 1):
            raise InputError(
                f"A class map has one band and one date, and {self.name} has more. Give two class "
                "maps, or labels with which to make them."
            )
        return self.only(names).image()

    def image(self, *, features: bool = False) -> Image:
        """The raster, or the cube's median or time features."""
        if features:
            summary = time_features(self.cube)
        elif self.raster:
            return self.raster.select([band for band in self.names if is_feature(band)])
        else:
            summary = composite(self.cube)
        return from_bands(summary[[name for name in summary if is_feature(str(name))]], self.name)

    def least_ndvi(self) -> Image:
        """NDVI, at its lowest if there are several dates. A lone band is taken for it."""
        if self.raster:
            return self.raster.as_ndvi()
        if not self.is_series:
            return self.image().as_ndvi()
        name = self.names[0] if len(self.names) == 1 else "NDVI"
        least = statistic(signal_series(self.cube, name), "min")
        return from_bands(composite(self.cube[[self.names[0]]]), self.name).with_band("NDVI", least)

    def only(self, wanted: Sequence[str]) -> Side:
        if not (kept := [band for band in wanted if band in self.names]):
            raise InputError(
                f"There is none of the bands {', '.join(wanted)} in {self.name}, which has "
                f"{', '.join(self.names)}. Choose some bands of each image."
            )
        if self.raster:
            return Side(self.name, self.raster.select(kept))
        return Side(self.name, bands=self.cube[kept])

    @property
    def cube(self) -> xr.Dataset:
        if self.bands is None:
            raise InputError(
                f"Time features need a series, and {self.name} is a single raster. Give cubes, or "
                "date windows of a job."
            )
        return self.bands


def open_sides(
    inputs: Sequence[Input],
    *,
    job: OpenJob | None,
    bands: Sequence[str] | None = None,
    names: Sequence[Sequence[str] | None] = (None, None),
    zero_is_fill: bool = True,
) -> list[Side]:
    """The earlier and the later side, each with those of `bands` that it has."""
    wanted = list(dict.fromkeys(map(signal_name, as_names(bands or ()))))
    windows = [date_window(one) for one in inputs]
    if windows[0] and windows[1] and windows[1] < windows[0]:
        raise InputError(
            f"The window from {windows[0][0]} comes after the one from {windows[1][0]}. Give the "
            "earlier one first."
        )
    sides = []
    for one, window, own, which in zip(inputs, windows, names, ("earlier", "later"), strict=True):
        name = f"the window {window[0]}/{window[1]}" if window else f"the {which} image"
        if window and job is None:
            raise InputError(f"Give a job, for its area and catalogue, along with {name}.")
        given = job.cube(window, wanted, name) if job and window else one
        side = open_side(given, name, names=own, zero_is_fill=zero_is_fill)
        sides.append(side if side.raster else replace(side, bands=with_indices(side.cube, wanted)))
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
