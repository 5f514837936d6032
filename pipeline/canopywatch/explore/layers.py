"""The layers that a map draws: those of an output, or of a result that is in memory."""

from abc import ABC, abstractmethod
from collections.abc import Collection

import numpy as np
import xarray as xr

from canopywatch.core.dates import as_yyyymmdd, days_since
from canopywatch.core.grid import Window
from canopywatch.core.layers import CHANGE_DATE, STATUS, Layer, Status
from canopywatch.cube.adapter import grid_of
from canopywatch.explore.backdrop import strided
from canopywatch.explore.colouring import CHANGE, Legend, colour_change, colour_layer
from canopywatch.explore.views import View
from canopywatch.io.storage import Folder
from canopywatch.products.opening import StoredLayer, open_output

_EPOCH = np.datetime64("1970-01-01")
_BLOCK = 1024


class Layers(ABC):
    """Layers on one grid. `dataset` describes them, and each subclass says how they are read."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset, self.grid = dataset, grid_of(dataset)
        self.choices: dict[str, tuple[Layer, int]] = {}
        """Each layer by name, with the number of its band. A band is named "magnitude NDMI"."""
        for name, values in dataset.items():
            layer = _describe(str(name), values)
            for number, band in enumerate(layer.bands or [""]):
                self.choices[f"{name} {band}".strip()] = layer, number

    @abstractmethod
    def read(self, layer: Layer, halvings: int, window: Window) -> np.ndarray:
        """Return a window of the halved grid as (band, y, x), with dates as YYYYMMDD."""

    def ready_blocks(self) -> list[Window]:
        """List the blocks whose values are known."""
        return Window(0, 0, *self.grid.shape).split(_BLOCK)

    def known(self, halvings: int, window: Window) -> np.ndarray:
        """Return where in a window of the halved grid the values are known."""
        return np.ones(window.shape, bool)

    def values(self, name: str, halvings: int, window: Window) -> np.ndarray:
        """Return one of `choices` in a window of the halved grid, as (y, x)."""
        layer, band = self.choices[name]
        return np.asarray(self.read(layer, halvings, window)[band])

    def draw(
        self, view: View, name: str, months: Collection[str]
    ) -> tuple[np.ndarray, np.ndarray, Legend] | None:
        """Return the screen's (y, x, RGBA), where it is not computed, and the legend.

        The result is None if the view lies off the grid.
        """
        halvings, window = view.window(self.grid)
        if not window:
            return None
        if name == CHANGE:
            status, dates = (self.values(n.name, halvings, window) for n in (STATUS, CHANGE_DATE))
            colours, legend = colour_change(status, dates, months)
        else:
            values = self.values(name, halvings, window)
            colours, legend = colour_layer(self.choices[name][0], values, months)
        grid, unknown = self.grid.coarsen(2**halvings).crop(window), ~self.known(halvings, window)
        colours[unknown] = 0
        return view.draw(colours, grid), view.draw_mask(unknown, grid), legend


class OutputLayers(Layers):
    """The maps of a finished run, read from their files' overviews."""

    def __init__(self, folder: Folder) -> None:
        super().__init__(open_output(folder.url))
        self._files = {name: StoredLayer.find(folder, str(name)) for name in self.dataset}

    def read(self, layer: Layer, halvings: int, window: Window) -> np.ndarray:
        stored = self._files[layer.name]
        assert stored is not None
        return stored.halved(halvings).read(window)


class MemoryLayers(Layers):
    """A result that has been computed, of which every few pixels are shown."""

    def read(self, layer: Layer, halvings: int, window: Window) -> np.ndarray:
        values = strided(self.dataset[[layer.name]], halvings, window)[layer.name]
        return as_stored(layer, values.values)


def as_stored(layer: Layer, values: np.ndarray) -> np.ndarray:
    """Return a result's values as (band, y, x), with dates as YYYYMMDD."""
    if values.dtype.kind == "M":
        values = as_yyyymmdd(days_since(values, _EPOCH), _EPOCH, ~np.isnat(values))
    elif layer.name == STATUS.name and values.dtype != np.uint8:
        # Masking a result, as `where` and `clip` do, turns its codes into floats with NaN.
        values = np.nan_to_num(values, nan=Status.NO_DATA).astype(np.uint8)
    return values.reshape(-1, *values.shape[-2:])


def _describe(name: str, values: xr.DataArray) -> Layer:
    is_date = values.dtype.kind == "M"
    bands = tuple(map(str, values[values.dims[0]].values)) if values.ndim > 2 else ()
    nodata = np.nan if values.dtype.kind == "f" else 255 if values.dtype == np.uint8 else 0
    dtype = "int32" if is_date else "uint8" if name == STATUS.name else str(values.dtype)
    return Layer(name, dtype, nodata, str(values.attrs.get("long_name", name)), is_date, bands)
