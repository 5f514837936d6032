"""Runs whose scenes come over HTTP, from the tests' server on loopback."""

import itertools
import json
import shutil
import sys
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import tifffile

from benchmarks import tile
from benchmarks.catalogue import SCENARIO, SCRATCH, TILE, base_items, write_job
from benchmarks.meter import CANOPYWATCH, Cost, best_of_turns, measure
from benchmarks.runs import WORK, run_afresh, usual_run
from benchmarks.table import Finding

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support.servers import serve_files

LATENCY_S = 0.05
PLANNED_DATES = 300


def with_latency() -> Iterator[Finding]:
    """The server shares the two cores with the run."""
    with serve_files(SCRATCH, latency_s=LATENCY_S) as server:
        job = write_job(WORK / "http", _served(base_items(), server.url))

        def over_http() -> Cost:
            server.reset()
            return run_afresh(job, "--workers", 2)

        local, remote = best_of_turns(usual_run, over_http)
        fetched, paths = server.bytes_sent, {request.path for request in server.log}
    needed = sum(_tile_bytes(SCRATCH / path.lstrip("/")) for path in paths)
    source = f"{remote}, against {local.wall_s:.1f} s; {len(server.log):,} requests"
    ratio = remote.wall_s / local.wall_s
    yield Finding("Over HTTP with 50 ms a request: wall time", ratio, "×", source)
    source = f"{fetched / 1e6:,.0f} MB against {needed / 1e6:,.0f} MB"
    yield Finding("Over HTTP: bytes against the tiles", fetched / needed, "×", source)


def planning() -> Iterator[Finding]:
    """From the start of the command, the search included, to a worker's first request."""
    for side in (1, 5):
        with serve_files(SCRATCH) as server:
            items = _mosaic(_served(tile.tile_items(), server.url), side)
            size, forest = side * TILE, tile.FOREST
            job = write_job(WORK / "plan", items, width=size, height=size, forest=forest)
            shutil.rmtree(job.parent / "out", ignore_errors=True)
            cost = measure(*CANOPYWATCH, "run", job, "--workers", 2, until=lambda: server.requests)
        name = f"Planning {side**2} {'tiles' if side > 1 else 'tile'}"
        source = f"{len(items):,} items"
        yield Finding(f"{name}: first read after", cost.wall_s, " s", source)
        yield Finding(f"{name}: client memory", cost.client_mib, " MiB")


def _served(items: list[dict], url: str) -> list[dict]:
    return json.loads(json.dumps(items).replace(str(SCRATCH), url))


def _mosaic(items: list[dict], side: int) -> list[dict]:
    """`side` × `side` tiles on each of 300 dates, which all point at one tile's files."""
    first = datetime.fromisoformat(f"{SCENARIO.history_start}T10:00:00Z")
    mosaic = []
    for number, item in zip(range(PLANNED_DATES), itertools.cycle(items)):
        time = first + timedelta(days=4 * number)
        for row, col in itertools.product(range(side), repeat=2):
            moved = tile.placed(item, 10 * TILE * col, 10 * TILE * row)
            moved["id"] = f"{number}-{row}-{col}"
            moved["properties"] |= {
                "datetime": f"{time:%Y-%m-%dT%H:%M:%SZ}",
                "s2:datatake_id": f"GS2A_{time:%Y%m%dT%H%M%S}_{number:06}_N02.14",
                "grid:code": f"MGRS-33T{'STUVW'[col]}{'NMLKJ'[row]}",
            }
            mosaic.append(moved)
    return mosaic


def _tile_bytes(path: Path) -> int:
    with tifffile.TiffFile(path) as tiff:
        return sum(tiff.pages.first.databytecounts)
