"""Compute a lazy Dataset of layers into a `LayerSource`, from which products are written.

Each chunk is computed once for all layers, and waits in a folder until the files are written.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import dask
import numpy as np
import xarray as xr

from canopywatch.core.dates import as_yyyymmdd, days_since
from canopywatch.core.grid import Grid, Layout, Window
from canopywatch.core.layers import Layer, LayerSource
from canopywatch.io.scratch import scratch_folder
from canopywatch.io.storage import Folder
from canopywatch.products.cog import write_cog

_EPOCH = np.datetime64("1970-01-01")
_MARKER = "started"


@dataclass(frozen=True)
class ComputedLayers:
    """A `LayerSource` with an uncompressed file for each block of each layer."""

    folder: Folder
    layout: Layout
    layers: tuple[Layer, ...]

    def read(self, block: Window, name: str) -> np.ndarray:
        layer = next(layer for layer in self.layers if layer.name == name)
        content = self.folder.read(f"{name}/{block.name}")
        return np.frombuffer(content, layer.dtype).reshape((-1,) * bool(layer.bands) + block.shape)


def compute_layers(
    result: xr.Dataset,
    layers: Sequence[Layer],
    grid: Grid,
    folder: Folder,
    *,
    beside: Any = None,
    chunks_at_once: int | None = None,
) -> tuple[ComputedLayers, Any]:
    """Compute the `layers` of `result` into `folder`, and return them and the value of `beside`.

    Args:
        result: A Dataset on `grid`. The chunks of its first layer become the blocks.
        layers: The variables to store, and their stored types. Dates may be datetime64.
        grid: The grid of the dimensions y and x.
        folder: An empty folder, which the caller removes when the products are written.
        beside: Other lazy values, which share their tasks with the layers.
        chunks_at_once: The most chunks in one computation. It bounds this process's memory when
            the workers cannot see `folder`, but tasks that all chunks share are then repeated.
    """
    sizes = result[layers[0].name].chunk().chunksizes
    layout = Layout(grid, (0, *accumulate(sizes["y"])), (0, *accumulate(sizes["x"])))
    chunks = []
    for layer in layers:
        variable = result[layer.name].variable.transpose(..., "y", "x")
        variable = variable.chunk({d: sizes[d] if d in ("y", "x") else -1 for d in variable.dims})
        chunks.append(variable.data.to_delayed(optimize_graph=False).ravel())
    folder.write(_MARKER, b"")
    store = dask.delayed(_store)
    shared = dask.delayed((folder, tuple(layers)), traverse=False)
    tasks = [store(shared, *parts) for parts in zip(layout.blocks, *chunks, strict=True)]
    step = chunks_at_once or len(tasks)
    for start in range(0, len(tasks), step):
        unsaved, beside = dask.compute(tasks[start : start + step], beside)
        for files in unsaved:
            _save(folder, files)
    return ComputedLayers(folder, layout, tuple(layers)), beside


def write_cogs(source: LayerSource, target: Folder) -> None:
    """Write each layer as a COG, as it is. `write_products` is for layers of change."""
    for layer in source.layers:
        blocks = (
            (block, source.read(block, layer.name).reshape(-1, *block.shape))
            for block in source.layout.blocks
        )
        with scratch_folder() as scratch:
            path = scratch / f"{layer.name}.tif"
            write_cog(path, source.layout.grid, layer, blocks)
            target.put(path.name, path)


def _store(
    shared: tuple[Folder, tuple[Layer, ...]], block: Window, *chunks: np.ndarray
) -> dict[str, bytes]:
    """Save a block's files, or return them if this worker does not share the caller's folder."""
    folder, layers = shared
    files = {
        f"{layer.name}/{block.name}": _as_stored(values, layer).tobytes()
        for layer, values in zip(layers, chunks, strict=True)
    }
    if not folder.exists(_MARKER):
        return files
    _save(folder, files)
    return {}


def _save(folder: Folder, files: dict[str, bytes]) -> None:
    for name, content in files.items():
        # Nothing reads these files after a crash, so they need not reach the disk first.
        folder.fs.pipe_file(folder.path(name), content)


def _as_stored(values: np.ndarray, layer: Layer) -> np.ndarray:
    if values.dtype.kind == "M":
        return as_yyyymmdd(days_since(values, _EPOCH), _EPOCH, ~np.isnat(values))
    return values.astype(layer.dtype, copy=False)
