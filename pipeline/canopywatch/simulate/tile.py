"""A catalogue as large as a Sentinel-2 tile, which repeats a small simulation."""

import json
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from canopywatch.core.grid import Grid
from canopywatch.errors import InputError
from canopywatch.io.storage import Folder
from canopywatch.products.publishing import save_files
from canopywatch.simulate.catalogue import (
    ITEM_FILES,
    Simulation,
    claim_folder,
    compute_all,
    item_collection,
    job_text,
    simulate,
    writing_to,
)
from canopywatch.simulate.items import footprint
from canopywatch.simulate.repeating import write_repeated
from canopywatch.simulate.scenario import Scenario
from canopywatch.simulate.schedule import SENTINEL_2

TILE_PIXELS = 10_980
"""The side of a Sentinel-2 tile, in pixels of 10 m."""
SIZES = (64, 128, 256, 512, 1024, 2048, 4096)
"""The sizes of a simulation whose repeats fit the files' tiles in every overview."""

_FOREST = "truth/forest.tif"


@dataclass(frozen=True)
class SimulatedTile:
    """A tile-sized catalogue on disk, whose ground repeats the simulation `pattern`."""

    folder: Path
    pattern: Simulation

    @property
    def job_file(self) -> Path:
        return self.folder / "job.toml"

    @property
    def grid(self) -> Grid:
        return replace(self.pattern.grid, height=TILE_PIXELS, width=TILE_PIXELS)


def simulate_tile(folder: str | Path, scenario: Scenario | None = None) -> SimulatedTile:
    """Write scenes of 110 km a side, STAC items, a forest mask and a job file to `folder`.

    Only `scenario`, by default of 256 pixels a side, is simulated, in the subfolder `pattern`. The
    tile repeats its ground and its clouds to the east and the south.
    """
    scenario = scenario or Scenario(size=256)
    _check(scenario)
    folder = Path(folder).expanduser().absolute()
    with writing_to(folder):
        claim_folder(folder)
    return repeat_over_tile(simulate(folder / "pattern", scenario), folder)


def repeat_over_tile(pattern: Simulation, folder: Path) -> SimulatedTile:
    """Write a tile that repeats a finished simulation to another, absolute `folder`."""
    _check(pattern.scenario)
    tile, name = SimulatedTile(folder, pattern), ITEM_FILES[SENTINEL_2]
    with writing_to(folder):
        claim_folder(folder)
        items = json.loads((pattern.folder / name).read_text())["features"]
        write_repeated(pattern.folder / _FOREST, folder / _FOREST, TILE_PIXELS, is_classes=True)
        items = compute_all([partial(_write_scene, item, tile) for item in items])
        text = job_text(pattern.scenario, {SENTINEL_2}, tile.grid, remark=_repeats(tile))
        files = {name: item_collection(items), tile.job_file.name: text.encode()}
        save_files(Folder.at(folder), files)
    return tile


def _check(scenario: Scenario) -> None:
    if scenario.size not in SIZES:
        raise InputError(
            f"Scenario size = {scenario.size} cannot be repeated over a tile: "
            f"give one of {', '.join(map(str, SIZES))}."
        )
    if scenario.radar or scenario.landsat:
        raise InputError(
            "A simulated tile has only Sentinel-2 scenes: set radar and landsat to False."
        )


def _repeats(tile: SimulatedTile) -> str:
    return f"The same ground repeats every {tile.pattern.scenario.size / 100:g} km."


def _write_scene(item: dict[str, Any], tile: SimulatedTile) -> dict[str, Any]:
    """Write the large files of one of the pattern's scenes, and return their item."""
    assets = {}
    for name, asset in item["assets"].items():
        side = TILE_PIXELS * asset["proj:shape"][0] // tile.pattern.scenario.size
        source, target = (one.folder / asset["href"] for one in (tile.pattern, tile))
        write_repeated(source, target, side, is_classes=name == "SCL")
        assets[name] = asset | {"proj:shape": [side, side]}
    description = f"{item['properties']['description']} {_repeats(tile)}"
    properties = item["properties"] | {"description": description}
    return item | footprint(tile.grid) | {"assets": assets, "properties": properties}
