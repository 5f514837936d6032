"""The benchmarks' catalogue repeated over a whole Sentinel-2 tile, and that tile moved."""

import json

from benchmarks.catalogue import SCENARIO, SCRATCH, TILE, base_catalogue, items_in
from canopywatch.core.grid import Grid
from canopywatch.simulate import Simulation
from canopywatch.simulate.items import footprint
from canopywatch.simulate.tile import repeat_over_tile

FOLDER = SCRATCH / "repeated"
FOREST = FOLDER / "truth" / "forest.tif"


def tile_items() -> list[dict]:
    if not (FOLDER / "items.json").exists():
        repeat_over_tile(Simulation(base_catalogue(), SCENARIO), FOLDER)
    return items_in(FOLDER)


def placed(item: dict, east_m: float, south_m: float) -> dict:
    """Return one of the tile's items moved, with the footprint that its assets then have."""
    item = json.loads(json.dumps(item))
    for asset in item["assets"].values():
        asset["proj:transform"][2] += east_m
        asset["proj:transform"][5] -= south_m
    size, _, west, _, _, north = item["assets"]["B04"]["proj:transform"]
    return item | footprint(Grid(item["properties"]["proj:epsg"], west, north, size, TILE, TILE))
