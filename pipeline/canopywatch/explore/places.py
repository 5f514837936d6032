"""Explain places in a job's area, from the very scenes that made its maps."""

import math
from dataclasses import dataclass, replace
from datetime import date
from typing import Self

import numpy as np
from affine import Affine
from pyproj import Transformer
from pyproj.exceptions import ProjError

from canopywatch.core.grid import Window
from canopywatch.core.layers import CHANGE_DATE, STATUS, Status
from canopywatch.cube.specification import CubeSpec
from canopywatch.errors import InputError
from canopywatch.explore.explanation import Explanation
from canopywatch.explore.imagery import Chip, take_chip
from canopywatch.explore.tracing import trace
from canopywatch.io.storage import Folder
from canopywatch.job.maps import MapsLike, MapsLocation, resolve_maps
from canopywatch.products.opening import StoredLayer
from canopywatch.runner.points import PointReader
from canopywatch.runner.setup import RunSetup

LONLAT = "EPSG:4326"


@dataclass(frozen=True)
class PointExplainer:
    """Explains places in a job's area. It searches the catalogues once, for any number of them."""

    reader: PointReader

    @classmethod
    def of(cls, maps: MapsLike | MapsLocation, *, needs_maps: bool = False) -> Self:
        """Find the scenes of the job's last run. Without one, search, unless it `needs_maps`."""
        location = maps if isinstance(maps, MapsLocation) else resolve_maps(maps)
        return cls(PointReader.of_maps(location, needs_maps=needs_maps))

    @property
    def setup(self) -> RunSetup:
        return self.reader.setup

    def explain(self, x: float, y: float, crs: str = LONLAT) -> Explanation:
        """Read the pixel at `x`, `y` in `crs` with its neighbours, and explain its status."""
        job, spec, method = self.setup.job, self.setup.spec, self.setup.method
        grid = spec.grid
        pixel, name = locate_pixel(x, y, crs, grid.crs, grid.transform, grid.shape)
        points = self.reader.read(pixel.row, pixel.col, method=method)
        if points is None:
            frame = spec.placement.frame(pixel)
            if spec.cover(frame)[pixel.within(frame)].item() == Status.NOT_FOREST:
                raise InputError(
                    f"{x}, {y} lies outside the forest mask, so it is not monitored. Choose a "
                    "place in the forest, or change forest_mask under [area]."
                )
            raise InputError(
                f"{x}, {y} lies outside the area's outline or its scenes. Choose a place that "
                "has data on the map."
            )
        start, at = job.period.monitor_start, (int(points.rows[0]), int(points.cols[0]))
        found = trace(method, job.detector, start, points.observations, at)
        status = Status(found.layers[STATUS.name])
        result = Explanation(
            name, status, start, job.detector, method.signals, found, notes=self.reader.notes
        )
        return replace(self._as_mapped(result, pixel), chips=take_chips(spec, pixel, result))

    def _as_mapped(self, result: Explanation, pixel: Window) -> Explanation:
        """Apply the mapping unit as the written map did, or note that the map differs."""
        folder = Folder(self.setup.job.output)
        names = [name for name in (STATUS.name, CHANGE_DATE.name) if folder.exists(f"{name}.tif")]
        layers = [StoredLayer.find(folder, name) for name in names if self.reader.manifest]
        mapped = [layer.read(pixel).item() for layer in layers if layer]
        if result.status == Status.CONFIRMED and mapped[:1] == [Status.BELOW_MAPPING_UNIT]:
            return replace(result, status=Status.BELOW_MAPPING_UNIT)
        if len(mapped) == 2 and mapped != [result.status, result.trace.layers[CHANGE_DATE.name]]:
            note = "The map differs here: scenes or the release have changed since the run."
            return replace(result, notes=(*result.notes, note))
        return result


def take_chips(spec: CubeSpec, pixel: Window, result: Explanation) -> tuple[Chip, ...]:
    """Return pictures around an explained pixel: before its change, after it, and the latest."""
    if result.table.empty:
        return ()
    days = sorted(set(result.table["date"].dt.date))
    turn, confirmed = result.onset_date or result.monitor_start, result.change_date
    earlier = [day for day in reversed(days) if day < turn]
    # Bare trees in spring would look more cleared than a clearing in summer.
    earlier.sort(key=lambda day: _months_apart(day, confirmed or days[-1]))
    wanted = {"Before": earlier}
    if confirmed:
        wanted["After"] = [day for day in days if day >= confirmed]
    wanted["Latest"] = [day for day in reversed(days) if day >= (confirmed or turn)]
    chips: list[Chip] = []
    for label, choice in wanted.items():
        later = [day for day in choice if not chips or day > chips[-1].day]
        chips += filter(None, [take_chip(spec, pixel, label, later)])
    return tuple(chips)


def locate_pixel(
    x: float, y: float, crs: str, grid_crs: object, transform: Affine, shape: tuple[int, ...]
) -> tuple[Window, str]:
    """Return the pixel of a raster that holds `x`, `y` in `crs`, and a title that names it."""
    try:
        project = Transformer.from_crs(crs, grid_crs, always_xy=True)
    except ProjError:
        raise InputError(f"crs = {crs!r} is unknown. Give one such as {grid_crs}.") from None
    height, width = shape

    def pixel_at(x: float, y: float) -> Window | None:
        col, row = ~transform * project.transform(x, y)
        inside = 0 <= row < height and 0 <= col < width
        return Window(math.floor(row), math.floor(col), 1, 1) if inside else None

    if pixel := pixel_at(x, y):
        centre = transform * (pixel.col + 0.5, pixel.row + 0.5)
        lon, lat = Transformer.from_crs(grid_crs, LONLAT, always_xy=True).transform(*centre)
        return pixel, f"Pixel at lon {lon:.5f}, lat {lat:.5f} (row {pixel.row}, column {pixel.col})"
    corners = np.array([transform * (0, 0), transform * (width, height)])
    (left, bottom), (right, top) = corners.min(axis=0), corners.max(axis=0)
    west, south, east, north = project.transform_bounds(
        left, bottom, right, top, direction="INVERSE"
    )
    remedy = "Choose a place inside."
    if pixel_at(y, x):
        remedy = "Swap the two: longitude or easting comes first."
    elif crs == LONLAT and max(abs(x), abs(y)) > 360:
        remedy = f"These are no degrees: give their crs, such as {grid_crs}."
    raise InputError(
        f"{x}, {y} lies outside the area, which spans {round(west, 5)} to {round(east, 5)} "
        f"and {round(south, 5)} to {round(north, 5)}. {remedy}"
    )


def _months_apart(first: date, second: date) -> int:
    """Return the whole months between two dates' places in the year, from 0 to 6."""
    days = abs((first - second).days) % 365
    return min(days, 365 - days) // 30
