"""Whole runs of the command, from files to maps, start-up and all."""

import functools
import json
import shutil
import sys
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import rasterio
import shapely

from benchmarks import peers, tile
from benchmarks.catalogue import (
    DEFAULT_BANDS,
    PAPER_BANDS,
    SCRATCH,
    SIZE,
    TILE,
    base_catalogue,
    base_items,
    write_job,
)
from benchmarks.meter import CANOPYWATCH, Cost, best_of_turns, measure
from benchmarks.table import Finding
from canopywatch.products.geopackage import append_rows

WORK = SCRATCH / "work"
NIGHTS = 12


def run_afresh(job: Path, *options: object) -> Cost:
    _compile_kernels()
    shutil.rmtree(job.parent / "out", ignore_errors=True)
    return measure(*CANOPYWATCH, "run", job, *options)


def usual_run(workers: int = 2) -> Cost:
    """The default detector on the simulated catalogue."""
    return run_afresh(write_job(WORK / "usual", base_items()), "--workers", workers)


@functools.cache
def _compile_kernels() -> None:
    job = write_job(WORK / "small", base_items(), width=64, height=64)
    measure(*CANOPYWATCH, "run", job, "--restart", "--workers", 1)


def against_peers() -> Iterator[Finding]:
    items = base_items()
    preset = write_job(WORK / "preset", items, preset=True)
    usual, floor, paper, paper_floor = best_of_turns(
        usual_run,
        lambda: peers.decoding(items, DEFAULT_BANDS),
        lambda: run_afresh(preset, "--workers", 2),
        lambda: peers.decoding(items, PAPER_BANDS),
    )
    for name, own, other in (
        ("A run", usual, floor),
        ("A run with `puhm2020`", paper, paper_floor),
    ):
        source = f"{own}; decoding {other.cpu_s:.1f} CPU-s"
        yield Finding(f"{name} over decoding its files", own.cpu_s / other.cpu_s, "×", source)
    yield Finding("Peak memory of a worker", usual.worker_mib, " MiB")


def against_the_recipe() -> Iterator[Finding]:
    items = base_items()
    usual = run_afresh(write_job(WORK / "preset", items, preset=True), "--workers", 2)
    with rasterio.open(base_catalogue() / "truth" / "forest.tif") as file:
        reading, fitting = peers.recipe_cpu_s(items, file.read(1) == 1)
    gain = (reading + fitting) / usual.cpu_s
    source = f"stackstac {reading:.0f} CPU-s and nrt {fitting:.0f} CPU-s, scaled from crops"
    yield Finding("`puhm2020` against the plain recipe", gain, "×", source)


def with_more_workers() -> Iterator[Finding]:
    two, one = best_of_turns(usual_run, lambda: usual_run(workers=1))
    source = f"{one.wall_s:.1f} against {two.wall_s:.1f} s wall"
    yield Finding("Two workers against one", one.wall_s / two.wall_s, "×", source)


def nights(count: int, items: list[dict] | None = None) -> list[list[dict]]:
    """Return the catalogue after each of some nights, five days apart.

    They bring the clearest and the cloudiest of the last twenty scenes in turn. The mask of the
    latter is made all cloud.
    """
    items = items or base_items()
    clear = min(items[-20:], key=lambda item: item["properties"]["eo:cloud_cover"])
    cloudy, mask = json.loads(json.dumps(clear)), WORK / "cloud.tif"
    mask.parent.mkdir(exist_ok=True)
    with (
        rasterio.open(clear["assets"]["SCL"]["href"]) as file,
        rasterio.open(mask, "w", **file.profile) as copy,
    ):
        copy.write(np.full_like(file.read(), 9))
    cloudy["assets"]["SCL"]["href"] = str(mask)
    catalogues = []
    for night in range(count):
        day, model = date(2023, 1, 1) + timedelta(5 * night), cloudy if night % 2 else clear
        changes = {
            "s2:datatake_id": f"GS2A_{day:%Y%m%d}T095031_000001_N05.09",
            "datetime": f"{day}T10:00:00Z",
        }
        items = [
            *items,
            model | {"id": f"night-{night}", "properties": model["properties"] | changes},
        ]
        catalogues.append(items)
    return catalogues


def nightly_reruns() -> Iterator[Finding]:
    """Twelve nights follow a first run, so that the figures include replacing checkpoints."""
    usual, job = usual_run(), WORK / "usual" / "job.toml"

    def again(items: list[dict]) -> Cost:
        write_job(job.parent, items)
        return measure(*CANOPYWATCH, "run", job, "--workers", 2, "--until", "2023-12-31")

    idle, reruns = again(base_items()), [again(items) for items in nights(NIGHTS)]
    for name, costs in (("a clear scene", reruns[::2]), ("a scene of cloud", reruns[1::2])):
        cpu_s = np.mean([cost.cpu_s for cost in costs])
        source = f"{cpu_s:.1f} against {usual.cpu_s:.1f} CPU-s"
        yield Finding(
            f"A rerun with {name}, of a first run", 100 * cpu_s / usual.cpu_s, "%", source
        )
    yield Finding("A rerun with nothing new", 100 * idle.cpu_s / usual.cpu_s, "%", str(idle))
    with rasterio.open(base_catalogue() / "truth" / "forest.tif") as file:
        forest = f"{np.mean(file.read(1) == 1):.0%} of the area is forest"
    state = _bytes_under(job.parent / "out" / "state") / SIZE**2
    yield Finding("The state on disk after those nights", state, " B a pixel", forest)


def whole_tile() -> Iterator[Finding]:
    """Run a whole tile, then a night, and then its products without and with 100,000 stands."""
    cost, record = _run_on_tile(TILE, TILE, keep=True)
    yield from _describe_tile(cost, record)
    job, side = WORK / "tile" / "job.toml", 316
    west, north = record["grid"]["west"], record["grid"]["north"]
    rows, cols = np.divmod(np.arange(side**2), side)
    size = TILE * 10 / side
    boxes = shapely.box(
        west + cols * size, north - (rows + 1) * size, west + (cols + 1) * size, north - rows * size
    )
    columns = {"name": np.arange(side**2), "district": rows // 32 * 10 + cols // 32}
    (job.parent / "stands.gpkg").unlink(missing_ok=True)
    append_rows(job.parent / "stands.gpkg", shapely.segmentize(boxes, 50), columns, "EPSG:32633")
    text, until = job.read_text(), ("--workers", 2, "--until", "2023-12-31")
    write_job(job.parent, nights(1, tile.tile_items())[0])
    job.write_text(text)
    night = measure(*CANOPYWATCH, "run", job, *until)
    (job.parent / "out" / "status.tif").unlink()
    without = measure(*CANOPYWATCH, "run", job, *until)
    job.write_text(
        f'{job.read_text()}\n[products]\nstands = "stands.gpkg"\nstand_group = "district"'
    )
    with_stands = measure(*CANOPYWATCH, "run", job, *until)
    yield Finding("A night with a clear scene", 100 * night.cpu_s / cost.cpu_s, "%", str(night))
    state = _bytes_under(job.parent / "out" / "state") / 1e9
    yield Finding("Its state", state, " GB")
    share, source = 100 * with_stands.wall_s / cost.wall_s, f"{with_stands}; {without} without"
    yield Finding("All products again with 100,000 stands, in wall time", share, "%", source)
    shutil.rmtree(job.parent / "out" / "state")


def over_more_ground() -> Iterator[Finding]:
    small, large = (_run_on_tile(columns * SIZE, rows * SIZE) for columns, rows in ((1, 1), (5, 2)))
    (one, _), (ten, record) = small, large
    source = f"{ten} against {one}"
    yield Finding("Ten times the area: time", ten.cpu_s / one.cpu_s, "×", source)
    for name in ("worker", "client"):
        before, after = (getattr(cost, f"{name}_mib") for cost in (one, ten))
        source = f"{after:,.0f} against {before:,.0f} MiB"
        yield Finding(f"Ten times the area: {name} memory", after / before, "×", source)
    yield _product_share(record, "ten times the area")


def _describe_tile(cost: Cost, record: dict) -> Iterator[Finding]:
    source = (
        f"{cost}; worker {cost.worker_mib:,.0f} MiB, client {cost.client_mib:,.0f} MiB; "
        f"{record['patch_count']:,} patches"
    )
    yield Finding("A whole tile on two cores", cost.wall_s / 60, " min", source)
    yield _product_share(record, "a whole tile")


def start_up() -> Iterator[Finding]:
    seconds = min(measure(*CANOPYWATCH, "--help").wall_s for _ in range(5))
    bare = min(measure(sys.executable, "-c", "").wall_s for _ in range(5))
    yield Finding("`--help`", seconds, " s", f"Python alone takes {bare:.2f} s")


def _run_on_tile(width: int, height: int, *, keep: bool = False) -> tuple[Cost, dict]:
    items, forest = tile.tile_items(), tile.FOREST
    job = write_job(WORK / "tile", items, width=width, height=height, forest=forest)
    cost, record = run_afresh(job, "--workers", 2), _record(job)
    if not keep:
        shutil.rmtree(job.parent / "out" / "state")
    return cost, record


def _product_share(record: dict, run: str) -> Finding:
    seconds = record["timings_s"]
    source = f"{seconds['products']:.1f} of {seconds['total']:.1f} s wall"
    share = 100 * seconds["products"] / seconds["total"]
    return Finding(f"COGs, patches and report: share of {run}", share, "%", source)


def _record(job: Path) -> dict:
    return json.loads((job.parent / "out" / "run.json").read_text())


def _bytes_under(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
