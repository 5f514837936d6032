"""Print how well patches are dated, and how many a clear-cut makes, over six simulated years."""

import argparse
import logging
import tempfile
from datetime import date

import dask
import numpy as np
import pyogrio.raw
import shapely
import xarray as xr
from rasterio.features import rasterize

import canopywatch as cw
from canopywatch.core.grid import Grid
from canopywatch.core.layers import CHANGE_DATE, LAST_INTACT_DATE, ONSET_DATE, STATUS
from canopywatch.io.storage import Folder
from canopywatch.products import write_products
from canopywatch.products.datasets import compute_layers
from canopywatch.simulate import Event, Scenario, simulate_cube

SEEDS = range(301, 305)
"""None of these had a part in choosing the rules."""
UNIT_PIXELS = 10
NEAR = np.timedelta64(30, "D")


def patch_maps(layers: xr.Dataset, grid: Grid) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Write the products, and return a map of the patches' numbers and maps of their dates."""
    wanted = [
        one for one in (STATUS, CHANGE_DATE, ONSET_DATE, LAST_INTACT_DATE) if one.name in layers
    ]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Folder(scratch)
        source, _ = compute_layers(layers, wanted, grid, folder / "layers")
        ledgers = {"ledger": folder / "ledger", "previous_ledger": None}
        write_products(source, folder, min_patch_ha=UNIT_PIXELS * grid.pixel_ha, run=1, **ledgers)
        meta, _, shapes, columns = pyogrio.raw.read(folder.path("changes.gpkg"))
    numbered = [(shape, number) for number, shape in enumerate(shapely.from_wkb(shapes), 1)]
    numbers = rasterize(numbered, grid.shape, transform=grid.transform, dtype="int32")
    fields = zip(meta["fields"], columns, strict=True)
    return numbers, {
        name: np.append(np.datetime64("NaT"), days)[numbers]
        for name, days in fields
        if name.endswith("_date")
    }


def count(scenario: Scenario) -> np.ndarray:
    """Count the clear-cut's pixels in patches, those dated well, its patches and its cuts."""
    cube, truth = simulate_cube(scenario)
    layers = cw.detect(cube.where(truth["forest"]), monitor_start=scenario.monitor_start).compute()
    numbers, dates = patch_maps(layers, scenario.grid)
    cut = (truth["kind"].values == Event.CLEAR_CUT) & (numbers > 0)
    is_near = abs(dates["first_changed_date"] - truth["first_clear"].values) <= NEAR
    pairs, sizes = np.unique([truth["stand"].values[cut], numbers[cut]], axis=1, return_counts=True)
    # A patch counts for a cut if it holds a mapping unit of it, and not a few pixels of its edge.
    stands = pairs[0, sizes >= UNIT_PIXELS]
    return np.array([cut.sum(), is_near[cut].sum(), len(stands), len(set(stands))])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.events", description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=SEEDS)
    parser.add_argument("--size", type=int, default=384, help="pixels along a landscape")
    arguments = parser.parse_args()
    logging.getLogger("canopywatch").setLevel(logging.ERROR)
    period = {"monitor_start": date(2019, 1, 1), "end": date(2024, 12, 31)}
    total = np.zeros(4, int)
    for seed in arguments.seeds:
        scenario = Scenario(
            seed=seed, size=arguments.size, history_start=date(2016, 1, 1), **period
        )
        with dask.config.set(scheduler="synchronous"):
            total += (own := count(scenario))
        print(f"Seed {seed}: {_describe(own)}", flush=True)
    print(f"All: {_describe(total)}")


def _describe(counts: np.ndarray) -> str:
    pixels, dated, patches, cuts = counts
    return (
        f"{dated / pixels:.1%} of {pixels:,} confirmed clear-cut pixels lie in a patch that is "
        "dated within 30 days of their first clear view; "
        f"{patches / cuts:.2f} patches for each of {cuts} cuts"
    )


if __name__ == "__main__":
    main()
