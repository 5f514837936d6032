"""One signal through one season, for each pixel or as the mean of each parcel."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import shapely
import xarray as xr

from canopywatch.core.dates import days_since
from canopywatch.core.grid import Grid, Window
from canopywatch.cube.adapter import adapt, grid_of, north_up
from canopywatch.cube.indices import INDICES, bands_for, signal_name, signal_series
from canopywatch.cube.windows import open_job
from canopywatch.errors import InputError
from canopywatch.job import Job, Products
from canopywatch.job.values import parse_day
from canopywatch.products.spans import Spans, WindowSpans
from canopywatch.products.stands import Stands, read_stands

LONGEST_SEASON_DAYS = 400
LEAST_CLEAR_SHARE = 0.5
"""A parcel's date counts if it shows this share of the pixels that its best date shows."""

CubeLike = xr.Dataset | xr.DataArray | Job | str | Path
DayLike = str | date | np.datetime64


@dataclass(frozen=True)
class SeasonSeries:
    """A signal on the dates of one season."""

    signal: str
    values: xr.DataArray
    """Lazy float32, with time first and NaN where nothing was seen."""
    cube: xr.Dataset
    """The adapted cube, for its coordinates."""
    first: date
    last: date

    @property
    def days(self) -> np.ndarray:
        """The dates, counted from `first`."""
        return days_since(self.values["time"].values, np.datetime64(self.first))

    @property
    def grid(self) -> Grid:
        return grid_of(self._north_up)

    @property
    def _north_up(self) -> xr.Dataset:
        return north_up(self.values.to_dataset(name=self.signal))

    def means(self, shapes: np.ndarray) -> da.Array:
        """Return the mean of each polygon, or the pixel of each point, as lazy (time, shape).

        `shapes` are in the cube's CRS. A polygon has the pixels whose centres it holds.
        """
        grid, values = self.grid, self._north_up[self.signal].transpose("time", "y", "x").data
        is_point = shapely.get_dimensions(shapes) == 0
        shapes = np.where(
            is_point, shapely.buffer(shapes, grid.resolution / 2, cap_style="square"), shapes
        )
        spans, parts = Spans.of(shapes, grid), []
        starts = [np.cumsum((0, *sizes)) for sizes in values.chunks]
        for (t, row, col), chunk in np.ndenumerate(values.to_delayed()):
            size = values.chunks[1][row], values.chunks[2][col]
            inside = spans.within(Window(int(starts[1][row]), int(starts[2][col]), *size))
            if inside.owner.size:
                parts.append(
                    dask.delayed(_add_up)(
                        chunk, dask.delayed(inside, traverse=False), int(starts[0][t])
                    )
                )
        shape = (len(values), len(shapes))
        return da.from_delayed(dask.delayed(_averages)(parts, shape), shape, np.float32)


def _add_up(chunk: np.ndarray, inside: WindowSpans, first_date: int) -> tuple:
    """Return the first date, the polygons, and their sums and counts on each date of a chunk."""
    owners, pixels = inside.pixels()
    present, numbers = np.unique(owners, return_inverse=True)
    totals = np.empty((2, len(chunk), len(present)))
    for t, image in enumerate(chunk):
        values = image.ravel()[pixels]
        seen = np.isfinite(values)
        totals[:, t] = [np.bincount(numbers[seen], w, len(present)) for w in (values[seen], None)]
    return first_date, present, totals


def _averages(parts: Sequence[tuple], shape: tuple[int, int]) -> np.ndarray:
    totals = np.zeros((2, *shape))
    for first_date, present, own in parts:
        totals[:, first_date : first_date + own.shape[1], present] += own
    sums, counts = totals
    is_clear = (counts > 0) & (counts >= LEAST_CLEAR_SHARE * counts.max(axis=0, initial=0))
    return (sums / np.where(is_clear, counts, np.nan)).astype(np.float32)


def open_season(cube: CubeLike, first: DayLike, last: DayLike, signal: str) -> SeasonSeries:
    """Select a signal from the day `first` to `last`, of a user's cube or of a job's scenes."""
    start, end = _day(first, "first"), _day(last, "last")
    if not 0 < (end - start).days <= LONGEST_SEASON_DAYS:
        raise InputError(
            f"{start} to {end} is not one season. Give its first day and then its last, at most "
            f"{LONGEST_SEASON_DAYS} days apart. They may lie in different years."
        )
    name = signal_name(signal)
    if isinstance(cube, Job | str | Path):

        def choose(found: set[str]) -> Sequence[str]:
            return bands_for(name, found) or (
                INDICES[name].choices[0] if name in INDICES else [name]
            )

        cube = open_job(cube).cube((start, end), choose, f"the season from {start} to {end}")
    elif isinstance(cube, xr.DataArray) and cube.name is None and "band" not in cube.dims:
        cube = cube.rename(name)
    adapted = adapt(cube).dataset
    days = adapted["time"].values.astype("datetime64[D]")
    (inside,) = np.nonzero((days >= np.datetime64(start)) & (days <= np.datetime64(end)))
    if not inside.size:
        raise InputError(
            f"The cube has no date from {start} to {end}: it runs from {days[0]} to {days[-1]}."
        )
    season = adapted.isel(time=slice(inside[0], inside[-1] + 1))
    series = signal_series(season, name)
    like = season[name if name in season else bands_for(name, season)[0]]
    return SeasonSeries(name, like.copy(data=series).rename(name), adapted, start, end)


def _day(value: DayLike, name: str) -> date:
    try:
        is_numpy = isinstance(value, np.datetime64)
        return parse_day(value.astype("datetime64[D]").item() if is_numpy else value)  # type: ignore[union-attr]
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} = {value!r} is no date. {error}.") from None


def read_parcels(
    parcels: str | Path,
    grid: Grid,
    parcel_id: str | None,
    parcel_group: str | None,
    parcel_layer: str | None,
) -> Stands:
    """Read the user's polygons as a job's stands are read, and place them on `grid`."""
    fields = {"stand_id": parcel_id, "stand_group": parcel_group, "stand_layer": parcel_layer}
    try:
        found = read_stands(Products(stands=str(parcels), **fields), grid)
    except InputError as error:
        text = str(error).replace("[products] stands", "parcels").replace("[products] ", "")
        text = re.sub(r"\bstand_(?=id =|group =|layer to)", "parcel_", text)
        raise InputError(text.replace("no stand of", "no parcel of")) from None
    assert found is not None
    notes = (note.replace(" under [products]", "") for note in found.notes)
    renamed = (note.replace("stand", "parcel").replace("Stand", "Parcel") for note in notes)
    return replace(found, notes=tuple(renamed))


def parcel_coords(parcels: Stands) -> dict[str, object]:
    """Return the coordinates of a Dataset by parcel: names, groups and a point inside each."""
    x, y = shapely.get_coordinates(shapely.point_on_surface(parcels.shapes)).T
    coords: dict[str, object] = {"parcel": parcels.names, "x": ("parcel", x), "y": ("parcel", y)}
    return coords | ({} if parcels.groups is None else {"group": ("parcel", parcels.groups)})
