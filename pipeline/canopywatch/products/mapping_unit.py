"""Apply the mapping unit to a layer, and publish it."""

from collections.abc import Iterator

import numpy as np

from canopywatch.core.dates import month_name
from canopywatch.core.grid import Window
from canopywatch.core.layers import STATUS, Layer, LayerSource, Status
from canopywatch.io.scratch import scratch_folder
from canopywatch.io.storage import Folder
from canopywatch.products.cog import write_cog
from canopywatch.products.ledger import Ledger
from canopywatch.products.styles import write_style

_Blocks = Iterator[tuple[Window, np.ndarray]]


def write_layer(source: LayerSource, layer: Layer, ledger: Ledger, target: Folder) -> list[str]:
    """Write one layer as a COG, with its style if it has one, and return the files' names."""
    name = f"{layer.name}.tif"
    months: set[str] = set()
    blocks = _final_blocks(source, layer, ledger)
    with scratch_folder() as scratch:
        noted = _noting_months(blocks, months) if layer.is_date else blocks
        write_cog(scratch / name, source.layout.grid, layer, noted)
        target.put(name, scratch / name)
    return [name, *write_style(target, layer, months)]


def final_status(source: LayerSource, block: Window, confirmed: np.ndarray) -> np.ndarray:
    """Return a block's status, where `confirmed` holds the flat positions that lie in patches."""
    status = source.read(block, STATUS.name).copy()
    status[status == np.uint8(Status.CONFIRMED)] = Status.BELOW_MAPPING_UNIT
    status.put(confirmed, Status.CONFIRMED)
    return status


def read_pixels(source: LayerSource, block: Window, name: str, pixels: np.ndarray) -> np.ndarray:
    """Return a layer's values at flat positions of a block, as (band, pixel)."""
    rows, cols = np.divmod(pixels, block.width)
    return np.atleast_2d(source.read(block, name)[..., rows, cols])


def _final_blocks(source: LayerSource, layer: Layer, ledger: Ledger) -> _Blocks:
    """Yield a layer's blocks after the mapping unit, leaving out those that are all nodata."""
    for block in source.layout.blocks:
        if layer.name == STATUS.name:
            values = final_status(source, block, ledger.confirmed(block).pixels)
        elif not layer.confirmed_only:
            values = _canonical(source.read(block, layer.name), layer)
        elif (pixels := ledger.confirmed(block).pixels).size:
            kept = _canonical(read_pixels(source, block, layer.name, pixels), layer)
            values = np.full((len(kept), block.height * block.width), layer.nodata, layer.dtype)
            values[:, pixels] = kept
        else:
            continue
        yield block, values.reshape(-1, *block.shape)


def _noting_months(blocks: _Blocks, months: set[str]) -> _Blocks:
    """Pass blocks of dates on, adding the first and last month of each to `months`."""
    for block, dates in blocks:
        if latest := int(dates.max()):
            # As unsigned numbers less one, zeros become the greatest.
            earliest = int((dates.astype(np.uint32) - 1).min()) + 1
            months.update(month_name(day // 100) for day in (earliest, latest))
        yield block, dates


def _canonical(values: np.ndarray, layer: Layer) -> np.ndarray:
    """Cast to the layer's type, with one bit pattern each for NaN and zero, so files repeat."""
    values = values.astype(layer.dtype, copy=False)
    if values.dtype.kind == "f":
        values = values + 0
        values[np.isnan(values)] = np.nan
    return values
