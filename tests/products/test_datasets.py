"""A lazy Dataset becomes a source of layers, whatever its chunks and wherever its workers are."""

from unittest import mock

import dask
import numpy as np
import pytest
import xarray as xr

from canopywatch.core.layers import CHANGE_DATE, Layer
from canopywatch.io.storage import Folder
from canopywatch.products.datasets import compute_layers
from support.assessed import grid_for

BANDS = Layer("size", "float32", np.nan, "A layer with bands", bands=("a", "b"))


@pytest.mark.parametrize("workers_see_the_folder", [True, False])
def test_blocks_hold_the_stored_values(tmp_path, workers_see_the_folder):
    sizes = np.arange(70.0).reshape(2, 5, 7)
    days = np.where(sizes[0] % 3, np.datetime64("2024-02-29", "ns"), np.datetime64("NaT", "ns"))
    result = xr.Dataset(
        {
            "change_date": xr.DataArray(days, dims=("y", "x")).chunk(y=2, x=4),
            "size": xr.DataArray(sizes, dims=("signal", "y", "x")).T.chunk(signal=1, x=3),
        }
    )
    with (
        dask.config.set(scheduler="sync"),
        mock.patch.object(Folder, "exists", return_value=workers_see_the_folder),
    ):
        source, total = compute_layers(
            result,
            (CHANGE_DATE, BANDS),
            grid_for(days),
            Folder.at(tmp_path),
            beside=result["size"].data.sum(),
            chunks_at_once=4,
        )
    assert total == sizes.sum() and len(source.layout.blocks) == 6
    for block in source.layout.blocks:
        part = sizes[:, block.row : block.row + block.height, block.col : block.col + block.width]
        np.testing.assert_array_equal(source.read(block, "size"), part)
        dates = np.where(part[0] % 3, 20240229, 0)
        np.testing.assert_array_equal(source.read(block, "change_date"), dates)
