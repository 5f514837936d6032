"""Make parts of a result of `detect` again: a few cells, a coarse version, or one pixel's story."""

from dataclasses import replace
from functools import cached_property

import dask.array as da
import xarray as xr

from canopywatch.core.grid import Grid, Layout, Window
from canopywatch.cube.adapter import grid_of, north_up, transform_of
from canopywatch.cube.lazy import lazy_cube
from canopywatch.cube.origin import Origin
from canopywatch.cube.specification import CubeSpec, Placement
from canopywatch.detectors.detect import Detection, map_chunks, prepare
from canopywatch.errors import InputError
from canopywatch.explore.backdrop import overview_spec, strided
from canopywatch.explore.explaining import explain_pixel
from canopywatch.explore.explanation import Explanation
from canopywatch.explore.places import LONLAT, locate_pixel, take_chips

_FILE_TILE = 1024
"""The side of the largest tiles in providers' files, in pixels of the grid."""
_COARSE_PIXELS = 384
"""The longest side of a coarse detection."""


class Recipe:
    """The cube and the settings that made a result."""

    def __init__(self, origin: Origin) -> None:
        assert origin.cube is not None
        self._origin = origin
        self.detection = self._prepare(origin.cube)

    @property
    def needs_whole_area(self) -> bool:
        """Whether every pixel's result depends on a statistic of the whole cube."""
        return self.detection.method.area_percentile is not None

    @cached_property
    def spec(self) -> CubeSpec | None:
        """The cube's specification, if any of its cells can be detected without the others."""
        spec, method = self._origin.spec, self.detection.method
        if not spec or method.halo or self.needs_whole_area:
            return None
        return spec if self._origin.window == Window(0, 0, *spec.grid.shape) else None

    def file_tiles(self) -> Layout:
        """Divide the grid of `spec` into the blocks whose cells share tiles of the files."""
        assert self.spec
        return self.spec.placement.layout(_FILE_TILE, whole_cells=True)

    def cells(self, window: Window) -> dict[str, da.Array] | None:
        """Return the lazy layers of whole cells, or None if only the whole result can give them.

        The cells are read as one chunk. The result's own chunks would each fetch the tiles that
        they share, and would compute ground that is not in view.
        """
        detection = self._of_cells(window)
        return map_chunks(detection) if detection else None

    def coarse(self, result_grid: Grid, window: Window) -> xr.Dataset:
        """Return a lazy detection of a window of `result_grid`, with far fewer pixels."""
        source = north_up(self.detection.source)
        grid = grid_of(source)
        left, top = map(round, ~grid.transform * (result_grid.transform * (window.col, window.row)))
        halvings = max(((max(window.shape) - 1) // _COARSE_PIXELS).bit_length(), 1)
        step = 2**halvings
        fine = Window(top, left, *window.shape).snap(step)
        coarse = Window(fine.row // step, fine.col // step, fine.height // step, fine.width // step)
        if (spec := self._origin.spec) and spec.grid == grid:
            detection = self._prepare(lazy_cube(overview_spec(spec, halvings, coarse)))
        else:
            # Adapted once more, masked reflectance stays as it is.
            detection = self._prepare(strided(source, halvings, coarse).chunk({"y": -1, "x": -1}))
        layers = {
            name: (("signal", "y", "x")[-values.ndim :], values)
            for name, values in map_chunks(detection).items()
        }
        coarse_grid = grid.coarsen(step).crop(coarse)
        coords = {"y": coarse_grid.y, "x": coarse_grid.x, "signal": list(detection.method.signals)}
        result = xr.Dataset(layers, coords).rio.write_crs(grid.crs)
        return result.rio.write_transform(coarse_grid.transform)

    def explain(self, lon: float, lat: float) -> Explanation:
        """Explain the pixel at a place, reading only the cell that holds it where that can be."""
        source, detection = self.detection.source, self.detection
        shape = (source.sizes["y"], source.sizes["x"])
        pixel, name = locate_pixel(lon, lat, LONLAT, source.rio.crs, transform_of(source), shape)
        cell = detection.cells.around(pixel, shape)
        if not self.spec or not (part := self._of_cells(cell)):
            return explain_pixel(detection, pixel, name)
        why = explain_pixel(part, Window(pixel.row - cell.row, pixel.col - cell.col, 1, 1), name)
        return replace(why, chips=take_chips(self.spec, pixel, why))

    def _of_cells(self, window: Window) -> Detection | None:
        spec = self.spec
        if not spec or not spec.acquisitions(window):
            return None
        row, col = spec.placement.anchor
        anchor = (row - window.row, col - window.col)
        placement = Placement(spec.grid.crop(window), anchor, spec.placement.coarse)
        cube = lazy_cube(
            replace(spec, placement=placement), chunk_size=min(_FILE_TILE, spec.largest_block)
        )
        try:
            return self._prepare(cube)
        except InputError:
            # The scenes over these cells alone have too short a history.
            return None

    def _prepare(self, cube: xr.Dataset | xr.DataArray) -> Detection:
        origin = self._origin
        return prepare(cube, origin.monitor_start, origin.detector_argument, announce=False)
