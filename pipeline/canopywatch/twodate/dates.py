"""What a method takes from each of the two dates: some bands, a class map or NDVI."""

from collections.abc import Sequence
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from canopywatch.core.signals import RADAR_BANDS, normalised_difference
from canopywatch.cube.adapter.clouds import find_masks
from canopywatch.cube.images import NEAR_INFRARED, RED, Image
from canopywatch.cube.indices import signal_name, signal_series, with_indices
from canopywatch.cube.rasters import open_imagery
from canopywatch.cube.windows import OpenJob, date_window
from canopywatch.errors import InputError
from canopywatch.twodate.features import as_names, composite, describe_series, is_feature

Input = str | Path | xr.Dataset | xr.DataArray | tuple[str | date, str | date]

_USUAL_BANDS = ("B02", "B03", "B04", "B05", "B08", "B8A", "B11", "B12", *RADAR_BANDS)


def open_dates(
    inputs: Sequence[Input],
    *,
    job: OpenJob | None,
    bands: Sequence[str] | None = None,
    names: Sequence[Sequence[str] | None] = (None, None),
    **options: Any,
) -> list[xr.Dataset]:
    """Adapt the earlier and the later input, each with those of `bands` that it has.

    `names` holds, for each input, new names for all its bands, or None. `options` are those of
    `open_imagery`.
    """
    wanted = list(dict.fromkeys(map(signal_name, as_names(bands or ()))))
    windows = [date_window(given) for given in inputs]
    if windows[0] and windows[1] and windows[1] < windows[0]:
        raise InputError(
            f"The window from {windows[0][0]} comes after the one from {windows[1][0]}. Give the "
            "earlier one first."
        )
    sides = []
    for given, window, own, order in zip(inputs, windows, names, ("earlier", "later"), strict=True):
        name = f"the window {window[0]}/{window[1]}" if window else f"the {order} image"
        if window and job is None:
            raise InputError(f"Give a job, for its area and catalogue, along with {name}.")
        if window and job:
            given = job.cube(window, partial(_bands_to_read, wanted), name)
        side = open_imagery(given, name, names=as_names(own or ()), **options)
        sides.append(with_indices(side, wanted))
    for band in wanted:
        if not any(band in side for side in sides):
            found = dict.fromkeys(str(name) for side in sides for name in side)
            raise InputError(f"Neither image has a band {band}. They have {', '.join(found)}.")
    return [only(side, wanted) for side in sides] if wanted else sides


def _bands_to_read(wanted: Sequence[str], available: set[str]) -> list[str]:
    """Choose the usual bands and the `wanted` ones. B08 serves for B8A unless that is wanted."""
    if "B08" in available and "B8A" not in wanted:
        available = available - {"B8A"}
    return [band for band in dict.fromkeys([*_USUAL_BANDS, *wanted]) if band in available]


def only(side: xr.Dataset, wanted: Sequence[str]) -> xr.Dataset:
    """Keep those of the `wanted` bands that a date has."""
    if not (kept := [band for band in wanted if band in side]):
        raise InputError(
            f"There is none of the bands {', '.join(wanted)} in {side.attrs['name']}, which has "
            f"{', '.join(map(str, side))}. Choose some bands of each image."
        )
    return side[kept]


def has_ndvi(side: xr.Dataset) -> bool:
    """Tell whether a date has NDVI, or the bands to compute it."""
    names = {str(name).removesuffix("_p50") for name in side}
    return "NDVI" in names or all(names.intersection(band) for band in (RED, NEAR_INFRARED))


def image_of(side: xr.Dataset, *, features: bool = False) -> Image:
    """Return a date's bands, or their medians if it is a series, or its time features."""
    names = list(map(str, side))
    bands = side.drop_vars(find_masks(names, only_known=not has_ndvi(side)))
    summary = describe_series(bands) if features else composite(bands)
    return Image.of(summary[[key for key in summary if is_feature(str(key))]], side.attrs["name"])


def class_map(side: xr.Dataset) -> Image:
    """Return a date as a class map, which has one band and one time."""
    side = side[["class"]] if "class" in side else side
    if len(side) > 1 or side.sizes.get("time", 1) > 1:
        raise InputError(
            f"A class map has one band and one date, and {side.attrs['name']} has more. Give two "
            "class maps, or labels with which to make them."
        )
    return image_of(side)


def lowest_ndvi(side: xr.Dataset) -> Image:
    """Return NDVI, at its lowest if there are several times. A lone band counts as NDVI."""
    names = list(map(str, side))
    if "time" in side.dims:
        series = signal_series(side, names[0] if len(names) == 1 else "NDVI")
        ndvi = side.drop_vars(names).assign(NDVI=(("time", "y", "x"), series))
        return Image.of(composite(ndvi, "min"), side.attrs["name"])
    image = image_of(side)
    band = 0 if len(image.bands) == 1 else image.find(("NDVI_min", "NDVI"))
    if band is not None:
        return image.with_band("NDVI", image.data[band])
    red, near_infrared = (image.data[n] for n in image.red_and_near_infrared("NDVI"))
    return image.with_band("NDVI", near_infrared.map_blocks(normalised_difference, red, dtype="f4"))
