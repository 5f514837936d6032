"""Add up the hectares, and draw a small map on which no patch is lost."""

import io
from collections import Counter

import numpy as np
from PIL import Image

from canopywatch.core.dates import month_name
from canopywatch.core.grid import Grid
from canopywatch.core.layers import CHANGE_DATE, LayerSource, Status
from canopywatch.io.storage import Folder
from canopywatch.products.ledger import Ledger
from canopywatch.products.mapping_unit import final_status, read_pixels
from canopywatch.products.styles import STATUS_CLASSES, month_colours, rgb
from canopywatch.products.summary import OVERVIEW_FILE, hectares

_MAX_CELLS = 720


def pixels_per_cell(grid: Grid) -> int:
    """Return how many of the grid's pixels lie along one cell of the small map."""
    return -(-max(grid.shape) // _MAX_CELLS)


def write_overview(
    source: LayerSource, ledger: Ledger, target: Folder
) -> tuple[dict[str, float], dict[str, float]]:
    """Write the map, and return the hectares by status and by month of confirmation.

    A cell that holds any confirmed pixel shows the latest month among them. Other cells show the
    status of their first pixel.
    """
    grid = source.layout.grid
    step = pixels_per_cell(grid)
    cell_status = np.empty(grid.coarsen(step).shape, np.uint8)
    cell_month = np.full(cell_status.shape, -1, np.int64)
    dated = any(layer.name == CHANGE_DATE.name for layer in source.layers)
    by_status: Counter[Status] = Counter()
    by_month: Counter[int] = Counter()
    for block in source.layout.blocks:
        pixels = ledger.confirmed(block).pixels
        status = final_status(source, block, pixels)
        by_status.update({code: np.count_nonzero(status == np.uint8(code)) for code in Status})
        sample = status[-block.row % step :: step, -block.col % step :: step]
        top, left = -(-block.row // step), -(-block.col // step)
        cell_status[top : top + sample.shape[0], left : left + sample.shape[1]] = sample

        months = np.zeros_like(pixels)
        if dated and pixels.size:
            months += read_pixels(source, block, CHANGE_DATE.name, pixels)[0] // 100
            by_month.update(
                dict(zip(*np.unique(months[months > 0], return_counts=True), strict=True))
            )
        rows, cols = np.divmod(pixels, block.width)
        cells = (rows + block.row) // step * cell_month.shape[1] + (cols + block.col) // step
        np.maximum.at(cell_month.ravel(), cells, months)

    monthly_ha = {
        month_name(month): hectares(count, grid) for month, count in sorted(by_month.items())
    }
    cell_status[cell_month >= 0] = Status.CONFIRMED
    target.write(OVERVIEW_FILE, _draw(cell_status, cell_month, month_colours(monthly_ha)))
    return {code.name.lower(): hectares(by_status[code], grid) for code in Status}, monthly_ha


def _draw(cell_status: np.ndarray, cell_month: np.ndarray, colours: dict[str, str]) -> bytes:
    palette = np.zeros((256, 3), np.uint8)
    for code, (_, colour) in STATUS_CLASSES.items():
        palette[code] = rgb(colour)
    picture = palette[cell_status]
    if colours:
        months = [int(month.replace("-", "")) for month in colours]
        ramp = np.array([rgb(colour) for colour in colours.values()])
        picture[cell_month > 0] = ramp[np.searchsorted(months, cell_month[cell_month > 0])]
    content = io.BytesIO()
    Image.fromarray(picture).save(content, "PNG", compress_level=3)
    return content.getvalue()
