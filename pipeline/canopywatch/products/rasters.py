"""Stream a layer's blocks into a Cloud Optimized GeoTIFF."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.windows import Window as RasterWindow

from canopywatch.grid import Grid, Window
from canopywatch.layers import STATUS, Layer, LayerSource, Status
from canopywatch.products.ledger import Ledger
from canopywatch.products.palette import STATUS_CLASSES, rgb
from canopywatch.storage import Folder

Blocks = Iterable[tuple[Window, np.ndarray]]


def write_layer(source: LayerSource, layer: Layer, ledger: Ledger, target: Folder) -> str:
    """Write one layer with the mapping unit applied, and return the file's name."""
    name = f"{layer.name}.tif"
    with tempfile.TemporaryDirectory(prefix="canopywatch-") as scratch:
        draft, cog = Path(scratch, "draft.tif"), Path(scratch, name)
        _write_draft(draft, source.layout.grid, layer, _final_blocks(source, layer, ledger))
        rasterio.shutil.copy(
            draft, cog, driver="COG", compress="deflate", level=1, overview_resampling="nearest"
        )
        target.put(name, cog)
    return name


def _final_blocks(
    source: LayerSource, layer: Layer, ledger: Ledger
) -> Iterator[tuple[Window, np.ndarray]]:
    for block in source.layout.blocks:
        if layer.name == STATUS.name:
            status = source.read(block, layer.name).copy()
            status[status == np.uint8(Status.CONFIRMED)] = Status.BELOW_MAPPING_UNIT
            status.put(ledger.confirmed(block).pixels, Status.CONFIRMED)
            yield block, status
        elif not layer.confirmed_only:
            yield block, source.read(block, layer.name)
        elif (pixels := ledger.confirmed(block).pixels).size:
            raw = source.read(block, layer.name).reshape(-1, block.height * block.width)
            kept = np.full(raw.shape, layer.nodata, layer.dtype)
            kept[:, pixels] = raw[:, pixels]
            yield block, kept


def _write_draft(path: Path, grid: Grid, layer: Layer, blocks: Blocks) -> None:
    names = layer.bands or (layer.name,)
    with rasterio.open(
        path, "w", driver="GTiff", height=grid.height, width=grid.width, count=len(names),
        dtype=layer.dtype, nodata=float(layer.nodata), crs=grid.crs, transform=grid.transform,
        tiled=True, sparse_ok=True, compress="zstd", zstd_level=1, bigtiff="yes",
    ) as draft:  # fmt: skip
        draft.descriptions = names
        if layer.name == STATUS.name:
            draft.write_colormap(1, {code: rgb(c) for code, (_, c) in STATUS_CLASSES.items()})
        for block, values in blocks:
            window = RasterWindow(block.col, block.row, block.width, block.height)
            draft.write(values.reshape(-1, *block.shape), window=window)
