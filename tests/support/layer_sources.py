"""Raw layers held in memory, as input for the products."""

import json
from dataclasses import dataclass

import numpy as np
import pyogrio.raw
import rasterio
import shapely

from canopywatch.core.grid import Grid, Layout
from canopywatch.core.layers import PROVISIONAL_LAYERS, STATUS, Layer, Status, monitoring_layers
from canopywatch.io.storage import Folder
from canopywatch.products import write_products

SIGNALS = ("B04", "NDMI")


@dataclass(frozen=True)
class ArraySource:
    layout: Layout
    layers: tuple[Layer, ...]
    arrays: dict[str, np.ndarray]

    def read(self, block, name):
        rows = slice(block.row, block.row + block.height)
        values = self.arrays[name][..., rows, block.col : block.col + block.width]
        values.flags.writeable = False
        return values


def draw(*rows):
    """A status map from text: # is confirmed, and anything else stable."""
    return np.array([[2 * (mark == "#") for mark in row] for row in rows], np.uint8)


def monitored(status, *, block=4, edges=None, grid=None):
    """The six layers around `status`. Column c is confirmed on the 15th of month c % 12 + 1."""
    grid = grid or Grid(32633, 500_000.0, 5_200_000.0, 10.0, *status.shape)
    layout = Layout(grid, *edges) if edges else Layout.regular(grid, block)
    confirmed = status == Status.CONFIRMED
    rows, cols = np.indices(status.shape)
    dates = 20190015 + (cols % 12 + 1) * 100
    arrays = {
        "status": status,
        "change_date": np.where(confirmed, dates, 0).astype("int32"),
        "onset_date": np.where(confirmed, dates - 10, 0).astype("int32"),
        "magnitude": np.where(confirmed, [rows / 8, -cols / 8], np.nan).astype("float32"),
        "alert_count": np.where(confirmed, rows % 5 + 1, 0).astype("uint8"),
        "last_observed": np.full(status.shape, 20191231, "int32"),
    }
    return ArraySource(layout, monitoring_layers(SIGNALS), arrays)


def suspected(status, *, strength=6.0, block=16, grid=None):
    """Layers with all change confirmed on one day, and those from which warnings are chosen."""
    source = monitored(status, block=block, grid=grid)
    confirmed, provisional = status == Status.CONFIRMED, status == Status.PROVISIONAL
    arrays = source.arrays | {
        "change_date": np.where(confirmed, 20190511, 0).astype("int32"),
        "onset_date": np.where(confirmed, 20190501, 0).astype("int32"),
        "provisional_date": np.where(provisional, 20190501, 0).astype("int32"),
        "provisional_strength": np.where(provisional, strength, np.nan).astype("float32"),
    }
    return ArraySource(source.layout, (*source.layers, *PROVISIONAL_LAYERS), arrays)


def publish(source, folder, *, run=1, min_patch_ha=0.0):
    """Write the products of a run into `folder`/`run`, following on from the run before it."""
    return write_products(
        source,
        Folder(f"{folder}/{run}"),
        min_patch_ha=min_patch_ha,
        run=run,
        ledger=Folder(f"{folder}/ledger{run}"),
        previous_ledger=Folder(f"{folder}/ledger{run - 1}") if run > 1 else None,
    )


def compared(status, *, block=4):
    """The layers of a comparison of two dates: no dates, and a measurement of its own."""
    layers = (STATUS, Layer("difference", "float32", np.nan, "After less before"))
    source = monitored(status, block=block)
    arrays = {"status": status, "difference": np.full(status.shape, 0.25, "float32")}
    return ArraySource(source.layout, layers, arrays)


def scattered(shape, *, seed=0):
    """Every status, with confirmed pixels dense enough to form winding patches."""
    codes = [0, 1, 2, 253, 254, 255]
    shares = [0.45, 0.05, 0.35, 0.05, 0.05, 0.05]
    return np.random.default_rng(seed).choice(codes, shape, p=shares).astype(np.uint8)


def read_layer(folder, name):
    with rasterio.open(f"{folder}/{name}.tif") as file:
        return file.read() if file.count > 1 else file.read(1)


def read_patches(folder):
    """The rows of changes.gpkg, each with its `shape`."""
    meta, _, shapes, columns = pyogrio.raw.read(f"{folder}/changes.gpkg", datetime_as_string=True)
    # Before version 0.13, pyogrio spells dates with slashes.
    columns = [
        np.array([day and day.replace("/", "-") for day in column], object)
        if name.endswith("_date")
        else column
        for name, column in zip(meta["fields"], columns, strict=True)
    ]
    names = ["shape", *meta["fields"]]
    rows = zip(shapely.from_wkb(shapes), *(column.tolist() for column in columns), strict=True)
    return [dict(zip(names, row, strict=True)) for row in rows]


def read_alerts(folder):
    return json.loads(Folder(str(folder)).read("new_alerts.geojson"))["features"]
