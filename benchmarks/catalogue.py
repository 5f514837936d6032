"""The simulated catalogue of the speed benchmarks."""

import json
import os
import tempfile
from datetime import date
from pathlib import Path

from canopywatch import cluster
from canopywatch.job import Compute
from canopywatch.simulate import Scenario, simulate
from canopywatch.simulate.tile import TILE_PIXELS

SCRATCH = Path(
    os.environ.get("CANOPYWATCH_BENCH") or Path(tempfile.gettempdir(), "canopywatch-bench")
)
SIZE, DATES = 2048, 230
TILE = TILE_PIXELS
SCENARIO = Scenario(
    size=SIZE,
    dates=DATES,
    history_start=date(2019, 9, 1),
    monitor_start=date(2022, 1, 1),
    end=date(2022, 12, 31),
)
PAPER_BANDS = ("B04", "B05", "B11", "B12")
DEFAULT_BANDS = (*PAPER_BANDS, "B8A")


def base_catalogue() -> Path:
    """The folder of the catalogue, which is simulated once."""
    folder = SCRATCH / "scenes"
    if not (folder / "job.toml").exists():
        with cluster.connect(Compute()):
            simulate(folder, SCENARIO)
    return folder


def base_items() -> list[dict]:
    return items_in(base_catalogue())


def items_in(folder: Path) -> list[dict]:
    """Return the items of a simulated catalogue in time order, with absolute paths."""
    items = json.loads((folder / "items.json").read_text())["features"]
    for item in items:
        for asset in item["assets"].values():
            asset["href"] = str(folder / asset["href"])
    return sorted(items, key=lambda item: item["properties"]["datetime"])


def write_job(
    folder: Path,
    items: list[dict],
    *,
    width: int = SIZE,
    height: int = SIZE,
    forest: Path | None = None,
    preset: bool = False,
) -> Path:
    """A job for the top left corner of `items`, whose output is `folder`/out."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "items.json").write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    size, _, west, _, _, north = items[0]["assets"]["B04"]["proj:transform"][:6]
    forest = forest or base_catalogue() / "truth" / "forest.tif"
    (folder / "job.toml").write_text(f"""
        output = "out"
        [area]
        crs = "EPSG:{items[0]["properties"]["proj:epsg"]}"
        bbox = {[west, north - height * size, west + width * size, north]}
        forest_mask = '{forest}'
        [source]
        catalog = "items.json"
        max_cloud = 100
        [period]
        history_start = {SCENARIO.history_start}
        monitor_start = {SCENARIO.monitor_start}
        end = {SCENARIO.end}
        [detector]
        {'preset = "puhm2020"' if preset else ""}
    """)
    return folder / "job.toml"
