"""The files of `canopywatch season`: maps as COGs, and parcels as a layer and a table."""

from collections import Counter

import numpy as np
import xarray as xr

from canopywatch.core.grid import Grid
from canopywatch.core.layers import Layer
from canopywatch.io.scratch import scratch_folder
from canopywatch.io.storage import Folder
from canopywatch.io.tables import format_csv
from canopywatch.products.datasets import compute_layers, write_cogs
from canopywatch.products.geopackage import Columns, append_rows, plain_values, unused_name
from canopywatch.products.publishing import publishing
from canopywatch.products.stands import Stands
from canopywatch.seasons.greenup import Reason

LAYERS = (
    Layer("green_up", "int32", 0, "Date of green-up", is_date=True),
    Layer("reason", "uint8", 255, "Why there is no date"),
    Layer("amplitude", "float32", np.nan, "Rise of the signal"),
    Layer("gap_days", "float32", np.nan, "Days between the views around the rise"),
)
PARCELS_NAME = "parcels"
_CHUNKS_AT_ONCE = 16


def write_maps(dated: xr.Dataset, grid: Grid, target: Folder) -> Counter[str]:
    """Compute a (y, x) result of `season` into `target`, and return its pixels by reason."""
    counts: Counter[str] = Counter()
    with scratch_folder() as scratch, publishing(target, "season maps") as staged:
        source, _ = compute_layers(
            dated, LAYERS, grid, Folder.at(scratch), chunks_at_once=_CHUNKS_AT_ONCE
        )
        write_cogs(source, staged)
        for block in source.layout.blocks:
            reasons = source.read(block, "reason")
            counts.update({code.name.lower(): int((reasons == code).sum()) for code in Reason})
    return +counts


def write_parcels(results: xr.Dataset, parcels: Stands, grid: Grid, target: Folder) -> None:
    """Write computed results by parcel into `target`, beside the user's own fields."""
    columns: Columns = {"parcel": parcels.names}
    for name, variable in results.items():
        values = variable.values
        if meanings := variable.attrs.get("flag_meanings"):
            values = np.array(meanings.split(), object)[values]
        columns[str(name)] = values.astype("datetime64[D]") if values.dtype.kind == "M" else values
    for name, values in parcels.fields.items():
        columns[unused_name(name, {*map(str.casefold, columns), "fid", "geom"})] = values
    layer, table = f"{PARCELS_NAME}.gpkg", f"{PARCELS_NAME}.csv"
    with scratch_folder() as scratch, publishing(target, "season parcels") as staged:
        append_rows(scratch / layer, parcels.shapes, columns, grid.crs)
        staged.put(layer, scratch / layer)
        rounded = {
            n: v.astype(float).round(4) if n in results and v.dtype.kind == "f" else v
            for n, v in columns.items()
        }
        staged.write(table, format_csv({name: plain_values(v) for name, v in rounded.items()}))
