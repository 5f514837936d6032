"""What the map fetches of a whole tile over HTTP, when nothing has been run."""

import shutil
import sys
import time
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any

from distributed import Client
from rasterio.warp import transform_bounds

import canopywatch as cw
from benchmarks.catalogue import SCRATCH
from benchmarks.network import LATENCY_S
from benchmarks.table import Finding
from benchmarks.unrolled import UnrolledFolder
from canopywatch.core.cells import Cells
from canopywatch.core.grid import Window
from canopywatch.simulate import Scenario, SimulatedTile, Simulation, simulate_tile
from canopywatch.simulate.scenario import BANDS

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support.servers import HOST, FileServer, serve_files

# At this size, the files' tiles are as large as the providers'.
SCENARIO = Scenario(size=1024, dates=48, history_start=date(2020, 1, 1), bands=BANDS)
FOLDER = SCRATCH / "explore"
GRID = SimulatedTile(FOLDER, Simulation(FOLDER / "pattern", SCENARIO)).grid
VIEWS = {
    "within one file tile": Window(5390, 5390, 200, 200),
    "on the corner of four": Window(1948, 1948, 200, 200),
}


def findings() -> Iterator[Finding]:
    if not (FOLDER / "items.json").exists():
        simulate_tile(FOLDER, SCENARIO)
    local = {"host": HOST, "dashboard_address": f"{HOST}:0"}
    with (
        serve_files(latency_s=LATENCY_S) as server,
        Client(n_workers=2, threads_per_worker=1, **local),
    ):
        server.folder = UnrolledFolder(FOLDER)
        shutil.rmtree(FOLDER / "work", ignore_errors=True)
        job = cw.Job.from_file(FOLDER / "job.toml").replace(
            source=cw.Source(catalog=f"{server.url}/items.json", max_cloud=100),
            output=FOLDER / "work" / "out",
        )
        run_bytes, files = _run_on_one_file_tile(job, server)
        job = job.replace(compute=cw.Compute(cache=FOLDER / "work" / "cache"))
        yield from _first_pictures(job, server, run_bytes)
        for name, window in VIEWS.items():
            yield from _views(job, server, files, name, window)


def _run_on_one_file_tile(job: cw.Job, server: FileServer) -> tuple[float, set[str]]:
    """Return the bytes that a run fetches, scaled to the whole tile, and the files it reads."""
    corner = SCENARIO.grid
    area = cw.Area(bbox=corner.bounds, crs=corner.crs, forest_mask=job.area.forest_mask)
    cw.run(job.replace(area=area, products={"report": False}))
    files = {request.path.lstrip("/") for request in server.log if request.path.endswith(".tif")}
    return server.bytes_sent * (GRID.width / corner.width) ** 2, files


def _first_pictures(job: cw.Job, server: FileServer, run_bytes: float) -> Iterator[Finding]:
    summer = {"area": job.area, "source": job.source, "start": "2022-06-01", "end": "2022-09-15"}
    for name, open_data in (
        ("a summer's imagery", lambda: cw.open_cube(**summer)),
        ("a lazy result", lambda: cw.detect(cw.open_cube(job))),
    ):
        start = _count_afresh(server)
        _drawn(cw.show_map(open_data()))
        source = f"{_traffic(server, start)}; a run fetches {run_bytes / 1e6:,.0f} MB"
        share = 100 * server.bytes_sent / run_bytes
        yield Finding(f"The first picture of {name}, of a run's bytes", share, "%", source)


def _views(
    job: cw.Job, server: FileServer, files: set[str], name: str, window: Window
) -> Iterator[Finding]:
    with_control = Cells.of_grid(GRID.shape).around(window, GRID.shape)
    needed = sum((server.folder / file).tile_bytes(with_control, GRID.width) for file in files)
    cube = cw.open_cube(job)
    view = _drawn(cw.show_map(cw.detect(cube)))
    start = _count_afresh(server)
    _look_at(view, window)
    source = f"{_traffic(server, start)}; the file tiles hold {needed / 1e6:,.1f} MB"
    yield Finding(f"A view of 2 km {name}", server.bytes_sent / needed, "×", source)

    start = _count_afresh(server)
    other = cw.detect(cube, monitor_start=SCENARIO.monitor_start, detector={"threshold": 7})
    _look_at(_drawn(cw.show_map(other)), window)
    yield Finding("A second setting there", server.bytes_sent, " B", _traffic(server, start))


def _look_at(view: Any, window: Window) -> None:
    west, south, east, north = transform_bounds(GRID.crs, 4326, *GRID.crop(window).bounds)
    view.look_at((west + east) / 2, (south + north) / 2, km=window.width / 100)
    if "is computed" not in _drawn(view).message:
        raise RuntimeError(f"The view was not computed: {view.message}")


def _drawn(view: Any) -> Any:
    """Wait for a map. One that failed would fetch little, and must not count."""
    view.wait()
    if view.errors:
        raise RuntimeError(view.message)
    return view


def _count_afresh(server: FileServer) -> float:
    server.reset()
    return time.monotonic()


def _traffic(server: FileServer, start: float) -> str:
    seconds = time.monotonic() - start
    return f"{server.bytes_sent / 1e6:,.1f} MB in {server.requests:,} requests, {seconds:.0f} s"
