"""Time and memory of all products, and how they grow with ten times the area and patches.

The layers are synthetic. Each size runs on one thread in a process of its own.
"""

import argparse
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from datetime import date

import dask
import numpy as np
from scipy import ndimage

from canopywatch import pages, products
from canopywatch.core.grid import Grid, Layout, Window
from canopywatch.core.layers import Layer, Status, monitoring_layers
from canopywatch.io.storage import Folder

BLOCK = 512
SIGNALS = ("B04", "B05", "B11", "B12", "NDMI", "NDVI")
PATCHES_PER_BLOCK = 240
"""Some touch, which leaves about 100,000 on a Sentinel-2 tile."""


@dataclass(frozen=True)
class RepeatedBlock:
    """One block over and over, so that reading it costs nothing."""

    layout: Layout
    layers: tuple[Layer, ...]
    arrays: dict[str, np.ndarray]

    def read(self, block: Window, name: str) -> np.ndarray:
        return self.arrays[name][..., : block.height, : block.width]


def ragged_patches() -> dict[str, np.ndarray]:
    """A block of patches of about 0.4 ha, some on its borders, among lone alerts and old views."""
    random = np.random.default_rng(0)
    shape = (BLOCK, BLOCK)
    elsewhere = np.ones(shape, bool)
    elsewhere[*random.integers(0, BLOCK, (2, PATCHES_PER_BLOCK))] = False
    confirmed = ndimage.distance_transform_edt(elsewhere) + random.random(shape) * 2 < 4.5
    confirmed |= random.random(shape) < 0.001
    dates = np.where(confirmed, 20190015 + 100 * random.integers(1, 13, shape), 0).astype("int32")
    magnitude = np.where(confirmed, random.normal(0.1, 0.02, (len(SIGNALS), *shape)), np.nan)
    cloudy = np.kron(random.random((BLOCK // 8, BLOCK // 8)) < 0.3, np.ones((8, 8), bool))
    return {
        "status": np.where(confirmed, Status.CONFIRMED, Status.STABLE).astype("uint8"),
        "change_date": dates,
        "onset_date": dates,
        "magnitude": magnitude.astype("float32"),
        "alert_count": (confirmed * random.integers(1, 4, shape)).astype("uint8"),
        "last_observed": np.where(cloudy, 20191215, 20191230).astype("int32"),
    }


def publish(arrays: dict[str, np.ndarray], height: int, width: int) -> products.Summary:
    grid = Grid(32633, 500_000.0, 5_300_000.0, 10.0, height, width)
    source = RepeatedBlock(Layout.regular(grid, BLOCK), monitoring_layers(SIGNALS), arrays)
    period = {"first": date(2017, 1, 1), "last": date(2019, 12, 31)}
    with tempfile.TemporaryDirectory() as scratch, dask.config.set(scheduler="synchronous"):
        target = Folder(scratch)
        summary = products.write_products(
            source, target, min_patch_ha=0.1, run=1, ledger=target / "ledger", previous_ledger=None
        )
        products.write_item(target, summary, source.layers, name="benchmark", **period)
        pages.write_report(target, summary, pages.RunFacts(title="Benchmark", **period), None)
    return summary


def measure_size(side: int) -> dict[str, float]:
    arrays = ragged_patches()
    publish(arrays, 64, 64)  # Leaves late imports out of the time.
    start = time.process_time()
    summary = publish(arrays, side, side)
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "megapixels": side**2 / 1e6,
        "patches": summary.patch_count,
        "cpu_seconds": seconds,
        "cpu_seconds_per_megapixel": seconds / (side**2 / 1e6),
        "peak_mib": peak / (2**20 if sys.platform == "darwin" else 2**10),
    }


def measure(*, side: int = 5000) -> dict:
    """`side` is that of the large area in pixels; a Sentinel-2 tile has 10980."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        small, large = pool.map(measure_size, (round(side / 10**0.5), side))
    return {
        "small": small,
        "large": large,
        "time_ratio": large["cpu_seconds"] / small["cpu_seconds"],
        "memory_ratio": large["peak_mib"] / small["peak_mib"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=5000, help="pixels along the large area")
    print(json.dumps(measure(side=parser.parse_args().side), indent=2))
