"""The simulated catalogue of the speed benchmarks, and larger ones that repeat its files."""

import json
import os
import tempfile
from datetime import date
from pathlib import Path

from canopywatch import cluster
from canopywatch.job import Compute
from canopywatch.simulate import Scenario, simulate

SCRATCH = Path(
    os.environ.get("CANOPYWATCH_BENCH") or Path(tempfile.gettempdir(), "canopywatch-bench")
)
SIZE, DATES = 2048, 230
TILE = 10980
SCENARIO = Scenario(
    size=SIZE,
    dates=DATES,
    history_start=date(2019, 9, 1),
    monitor_start=date(2022, 1, 1),
    end=date(2022, 12, 31),
)
PAPER_BANDS = ("B04", "B05", "B11", "B12")


def base_catalogue() -> Path:
    """The folder of the catalogue, which is simulated once."""
    folder = SCRATCH / "scenes"
    if not (folder / "job.toml").exists():
        with cluster.connect(Compute()):
            simulate(folder, SCENARIO)
    return folder


def base_items() -> list[dict]:
    """Its items in time order, with absolute paths."""
    folder = base_catalogue()
    items = json.loads((folder / "items.json").read_text())["features"]
    for item in items:
        for asset in item["assets"].values():
            asset["href"] = str(folder / asset["href"])
    return sorted(items, key=lambda item: item["properties"]["datetime"])
