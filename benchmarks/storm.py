"""How the CPU time of products, `alerts` and `review` grows with one speckled storm patch."""

import logging
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from distributed import Client

import canopywatch as cw
from benchmarks.table import Finding
from canopywatch.core.grid import Grid

THROWN_SHARE = 0.7
"""This share of random pixels makes one patch with a great many holes."""


def _storm_job(folder: Path, side: int) -> cw.Job:
    """Write monthly scenes of a forest that a storm strikes, and return their job."""
    grid, random = Grid(32633, 500_000, 5_200_000, 10, side, side), np.random.default_rng(0)
    is_thrown = random.random(grid.shape) < THROWN_SHARE
    profile = {"width": side, "height": side, "crs": grid.crs, "transform": grid.transform}
    for day in pd.date_range("2019-01-01", "2021-08-01", freq="MS"):
        red = np.where(is_thrown & (day >= pd.Timestamp("2021-03-01")), 1500, 300)
        path = folder / f"{day:%Y%m%d}_B04.tif"
        with rasterio.open(path, "w", count=1, dtype="uint16", **profile) as file:
            file.write((red + random.integers(0, 50, grid.shape)).astype("uint16"), 1)
    return cw.Job(
        output=folder / "out",
        area={"bbox": grid.bounds, "crs": grid.epsg},
        source={"catalog": str(folder), "mask": "none", "scale": 1e-4, "offset": 0},
        period={"history_start": "2019-01-01", "monitor_start": "2021-01-01", "end": "2021-08-31"},
        detector={"rule": "joint", "signals": ["B04"]},
        compute={"block_size": 256},
    )


def _cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _measure(side: int) -> tuple[float, dict[str, float]]:
    """Return the storm's hectares, and the CPU seconds of each command."""
    with tempfile.TemporaryDirectory() as name:
        job, marks = _storm_job(Path(name), side), Path(name, "marks.csv")
        hectares = cw.run(job).changed_ha
        marks.write_text("patch_id,review\n1,real\n")
        # Another title writes all products again, without reading a scene.
        renamed = job.replace(products={"title": "Storm"})
        return hectares, {
            "Products and pages": _cpu_seconds(lambda: cw.run(renamed)),
            "`alerts`": _cpu_seconds(lambda: cw.alerts(job, since=0)),
            "`review`": _cpu_seconds(lambda: cw.review(job, marks)),
        }


def findings() -> Iterator[Finding]:
    logging.getLogger("canopywatch").setLevel(logging.ERROR)
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=1, **loopback):
        # The smallest storm keeps late imports out of the others' times.
        _, (small_ha, small), (large_ha, large) = map(_measure, (32, 256, 512))
    for name in large:
        figures = (
            f"{large[name]:.1f} s for {large_ha:,.0f} ha, "
            f"{small[name]:.1f} s for {small_ha:,.0f} ha"
        )
        yield Finding(
            f"{name}, for a storm of four times the area", large[name] / small[name], "×", figures
        )
