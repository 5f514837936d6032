"""Print how well patches are dated, and how many a clear-cut makes, over six simulated years."""

import argparse
import logging
import tempfile
from datetime import date
from typing import Any

import dask
import numpy as np
import pyogrio.raw
import shapely
import xarray as xr
from rasterio.features import rasterize

import canopywatch as cw
from canopywatch.core.grid import Grid
from canopywatch.core.layers import (
    CHANGE_DATE,
    LAST_INTACT_DATE,
    ONSET_DATE,
    STATUS,
    WORSENED_DATE,
    WORSENED_ONSET_DATE,
)
from canopywatch.io.storage import Folder
from canopywatch.products import write_products
from canopywatch.products.datasets import compute_layers
from canopywatch.simulate import Event, Scenario, simulate_cube

SEEDS = range(301, 305)
"""None of these had a part in choosing the rules."""
UNIT_PIXELS = 10
BANDS = ("B02", "B04", "B05", "B8A", "B11", "B12")
RARE_SHARES = {
    "cut_share": 0.04,
    "windthrow_share": 0.008,
    "thinning_share": 0.008,
    "dieback_share": 0.012,
}
NEAR = np.timedelta64(30, "D")


def patch_maps(layers: xr.Dataset, grid: Grid) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Write the products, and return a map of the patches' numbers and maps of their dates."""
    dates = CHANGE_DATE, ONSET_DATE, LAST_INTACT_DATE, WORSENED_DATE, WORSENED_ONSET_DATE
    wanted = [one for one in (STATUS, *dates) if one.name in layers]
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


def count(scenario: Scenario, rule: str) -> np.ndarray:
    """Count the clear-cut's pixels and patches, in the order in which `_describe` takes them."""
    cube, truth = simulate_cube(scenario)
    forest, start = cube.where(truth["forest"]), scenario.monitor_start
    layers = cw.detect(forest, monitor_start=start, detector={"rule": rule}).compute()
    numbers, dates = patch_maps(layers, scenario.grid)
    cut = (truth["kind"].values == Event.CLEAR_CUT) & (numbers > 0)
    is_near = abs(dates["first_changed_date"] - truth["first_clear"].values) <= NEAR
    pairs, sizes = np.unique([truth["stand"].values[cut], numbers[cut]], axis=1, return_counts=True)
    # A patch counts for a cut if it holds a mapping unit of it, and not a few pixels of its edge.
    stands = pairs[0, sizes >= UNIT_PIXELS]
    # The controlled rule gives no last intact date, so nothing lies between its dates.
    event, intact = truth["event_date"].values, dates.get("last_intact_date", np.datetime64("NaT"))
    is_between = (intact < event) & (event <= dates["first_changed_date"])
    # The simulator strikes no pixel twice, so every worsening is false.
    worsened = np.unique(numbers[~np.isnat(dates["worsened_date"])])
    dated = cut.sum(), is_near[cut].sum(), is_between[cut].sum()
    return np.array([*dated, len(stands), len(set(stands)), len(worsened), numbers.max()])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.events", description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=SEEDS)
    parser.add_argument("--size", type=int, default=384, help="pixels along a landscape")
    parser.add_argument("--rule", default="weighted", choices=("weighted", "controlled"))
    parser.add_argument("--rare", action="store_true", help="change 1%% of the forest a year")
    arguments = parser.parse_args()
    logging.getLogger("canopywatch").setLevel(logging.ERROR)
    period: dict[str, Any] = {"monitor_start": date(2019, 1, 1), "end": date(2024, 12, 31)}
    shares: dict[str, Any] = RARE_SHARES if arguments.rare else {}
    total = np.zeros(7, int)
    for seed in arguments.seeds:
        scenario = Scenario(
            seed=seed,
            size=arguments.size,
            history_start=date(2016, 1, 1),
            bands=BANDS,
            **period,
            **shares,
        )
        with dask.config.set(scheduler="synchronous"):
            total += (own := count(scenario, arguments.rule))
        print(f"Seed {seed}: {_describe(own)}", flush=True)
    print(f"All: {_describe(total)}")


def _describe(counts: np.ndarray) -> str:
    pixels, dated, between, patches, cuts, worsened, all_patches = counts
    return (
        f"{dated / pixels:.1%} of {pixels:,} confirmed clear-cut pixels lie in a patch that is "
        "dated within 30 days of their first clear view, and "
        f"{between / pixels:.1%} were felled between its two dates; "
        f"{patches / cuts:.2f} patches for each of {cuts} cuts; "
        f"{worsened} of {all_patches} patches have worsened"
    )


if __name__ == "__main__":
    main()
