"""The layers of a lazy result, of which only the blocks in view are computed."""

from collections.abc import Callable
from itertools import accumulate
from threading import Event, Lock

import dask.array as da
import numpy as np
import xarray as xr

from canopywatch.core.graphs import computed_apart_together
from canopywatch.core.grid import Layout, Window
from canopywatch.core.layers import STATUS, Layer
from canopywatch.explore.computing import Computation
from canopywatch.explore.layers import Layers, as_stored
from canopywatch.explore.recipe import Recipe

MOST_VIEW_PIXELS = 2**19
"""A view with more of the result's pixels starts no work. It is 52 km² of Sentinel-2."""
REMEMBERED_BYTES = 2**28
"""Beyond this size, the finished blocks that were longest out of view are forgotten."""
_POLL_S = 0.1


class LazyLayers(Layers):
    """Computes blocks for one thread, and lets any thread read those that are finished."""

    def __init__(self, result: xr.Dataset, recipe: Recipe | None) -> None:
        super().__init__(result)
        self._recipe = recipe if recipe and recipe.spec and recipe.spec.grid == self.grid else None
        self._needs_whole_area = bool(recipe and recipe.needs_whole_area)
        if self._recipe:
            cells, (height, width) = self._recipe.detection.cells, self.grid.shape
            layout = Layout(self.grid, (0, *cells.rows, height), (0, *cells.cols, width))
            self._groups = self._recipe.file_tiles().blocks
        else:
            sizes = result[STATUS.name].chunk().chunksizes
            layout = Layout(self.grid, (0, *accumulate(sizes["y"])), (0, *accumulate(sizes["x"])))
            self._groups = layout.blocks
        self._blocks = layout.blocks
        self._finished: dict[Window, dict[str, np.ndarray]] = {}
        self._running: dict[Window, Computation] = {}
        self._lock = Lock()

    @property
    def is_too_wide_for_detector(self) -> bool:
        """Whether even one block would read an area that is larger than a view may be."""
        return self._needs_whole_area and self.grid.height * self.grid.width > MOST_VIEW_PIXELS

    def may_compute(self, window: Window) -> bool:
        """Tell whether a view of `window` is small enough to be computed without being asked."""
        is_small = window.height * window.width <= MOST_VIEW_PIXELS
        return is_small and not self.is_too_wide_for_detector

    def cancel_outside(self, window: Window | None) -> None:
        """Cancel the work that does not reach `window`, or all work if that is None."""
        for part in [part for part in self._running if not (window and part.overlap(window))]:
            self._running.pop(part).cancel()

    def compute(
        self, window: Window, left: Event, report: Callable[[int, int, float], None]
    ) -> None:
        """Compute the blocks under `window`, until they are finished or the view is `left`.

        `report` is given the finished blocks, all blocks, and the share of the work that is done.
        """
        wanted = [block for block in self._blocks if block.overlap(window)]
        with self._lock:
            for block in filter(self._finished.__contains__, wanted):
                self._finished[block] = self._finished.pop(block)
        taken = [*self._finished, *self._running]
        missing = [block for block in wanted if not any(map(block.overlap, taken))]
        for group in self._groups:
            if (
                inside := [block for block in missing if block.overlap(group)]
            ) and not left.is_set():
                self._start(_around(inside))
        while True:
            for part in [part for part, work in self._running.items() if work.is_done]:
                self._remember(part, self._running.pop(part).result(), wanted)
            done = sum(block in self._finished for block in wanted)
            begun = sum(
                max((w.share for part, w in self._running.items() if part.overlap(b)), default=0)
                for b in wanted
                if b not in self._finished
            )
            report(done, len(wanted), (done + begun) / len(wanted))
            if done == len(wanted) or left.wait(_POLL_S):
                return

    def ready_blocks(self) -> list[Window]:
        with self._lock:
            return list(self._finished)

    def known(self, halvings: int, window: Window) -> np.ndarray:
        known = np.zeros(window.shape, bool)
        for block in self.ready_blocks():
            known[_shared_pixels(block, halvings, window)[0]] = True
        return known

    def read(self, layer: Layer, halvings: int, window: Window) -> np.ndarray:
        values = np.full((len(layer.bands) or 1, *window.shape), layer.nodata, layer.dtype)
        with self._lock:
            finished = dict(self._finished)
        for block, arrays in finished.items():
            target, source = _shared_pixels(block, halvings, window)
            values[:, *target] = arrays[layer.name][:, *source]
        return values

    def _start(self, part: Window) -> None:
        arrays = self._recipe.cells(part) if self._recipe else None
        if arrays is None:
            pixels = (..., *part.within(Window(0, 0, *self.grid.shape)))
            parts = [da.asarray(layer.data)[pixels] for layer in self.dataset.values()]
            # Dask's scheduler can fail if the user computes the same keys, fused in another way.
            arrays = dict(zip(map(str, self.dataset), computed_apart_together(parts), strict=True))
        self._running[part] = Computation(arrays)

    def _remember(self, part: Window, arrays: dict[str, np.ndarray], wanted: list[Window]) -> None:
        layers = {layer.name: layer for layer, _ in self.choices.values()}
        stored = {name: as_stored(layer, arrays[name]) for name, layer in layers.items()}
        with self._lock:
            for block in filter(part.overlap, self._blocks):
                pixels = block.within(part)
                self._finished[block] = {n: v[:, *pixels].copy() for n, v in stored.items()}
            sizes = {b: sum(v.nbytes for v in kept.values()) for b, kept in self._finished.items()}
            excess = sum(sizes.values()) - REMEMBERED_BYTES
            for block in sizes:
                if excess > 0 and block not in wanted:
                    excess -= sizes[block]
                    del self._finished[block]


def _around(blocks: list[Window]) -> Window:
    top, left = min(block.row for block in blocks), min(block.col for block in blocks)
    bottom, right = max(b.row + b.height for b in blocks), max(b.col + b.width for b in blocks)
    return Window(top, left, bottom - top, right - left)


def _shared_pixels(
    block: Window, halvings: int, window: Window
) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Return the slices of the same pixels in a window of the halved grid, and in `block`."""
    step, target, source = 2**halvings, [], []
    axes = zip(
        (block.row, block.col), block.shape, (window.row, window.col), window.shape, strict=True
    )
    for start, size, window_start, window_size in axes:
        first = max(-(-start // step), window_start)
        count = max(min(-(-(start + size) // step), window_start + window_size) - first, 0)
        target.append(slice(first - window_start, first - window_start + count))
        source.append(slice(first * step - start, (first + count) * step - start, step))
    return tuple(target), tuple(source)
