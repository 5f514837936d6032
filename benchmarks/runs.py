"""Whole runs of the command, from files to maps, start-up and all."""

import functools
import json
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import rasterio

from benchmarks import peers, tile
from benchmarks.catalogue import (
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

WORK = SCRATCH / "work"


def run_afresh(job: Path, *options: object) -> Cost:
    _compile_kernels()
    shutil.rmtree(job.parent / "out", ignore_errors=True)
    return measure(*CANOPYWATCH, "run", job, *options)


def usual_run(workers: int = 2) -> Cost:
    """The paper's preset on the simulated catalogue."""
    return run_afresh(write_job(WORK / "usual", base_items()), "--workers", workers)


@functools.cache
def _compile_kernels() -> None:
    job = write_job(WORK / "small", base_items(), width=64, height=64, preset=False)
    measure(*CANOPYWATCH, "run", job, "--restart", "--workers", 1)


def against_peers() -> Iterator[Finding]:
    items = base_items()
    usual, floor = best_of_turns(usual_run, lambda: peers.decoding(items, PAPER_BANDS))
    ratio, source = usual.cpu_s / floor.cpu_s, f"{usual}; decoding {floor.cpu_s:.1f} CPU-s"
    yield Finding("Whole run against decoding", ratio, "×", source, at_most=3.5)
    yield Finding("Peak memory of a worker", usual.worker_mib, " MiB", at_most=2048)
    yield Finding("Most open files of a process", usual.open_files, "", "sampled", at_most=1024)

    floor = peers.decoding(items, (*PAPER_BANDS, "B8A"))
    default = run_afresh(write_job(WORK / "default", items, preset=False), "--workers", 2)
    source = f"{default}; decoding {floor.cpu_s:.1f} CPU-s; worker {default.worker_mib:,.0f} MiB"
    yield Finding("Default signals against decoding", default.cpu_s / floor.cpu_s, "×", source)

    with rasterio.open(base_catalogue() / "truth" / "forest.tif") as file:
        reading, fitting = peers.recipe_cpu_s(items, file.read(1) == 1)
    gain = (reading + fitting) / usual.cpu_s
    source = f"stackstac {reading:.0f} CPU-s and nrt {fitting:.0f} CPU-s, scaled from crops"
    yield Finding("Whole run against the plain recipe", gain, "×", source, at_least=25)


def with_more_workers() -> Iterator[Finding]:
    two, one = best_of_turns(usual_run, lambda: usual_run(workers=1))
    source = f"{one.wall_s:.1f} against {two.wall_s:.1f} s wall"
    yield Finding("Two workers against one", one.wall_s / two.wall_s, "×", source, at_least=1.7)


def one_more_scene() -> Iterator[Finding]:
    """The added scene is the clearest of the last ten, since a cloudy one would cost less."""
    items = base_items()
    clearest = min(items[-10:], key=lambda item: item["properties"]["eo:cloud_cover"])
    last = items[-1]["properties"] | {"s2:datatake_id": "GS2A_20221231T095031_000001_N05.09"}
    added = clearest | {"id": "added", "properties": last | {"datetime": "2022-12-31T23:00:00Z"}}
    job = write_job(WORK / "usual", items)

    def again(listed: list[dict]) -> Cost:
        return measure(*CANOPYWATCH, "run", write_job(job.parent, listed), "--workers", 2)

    usual, idle, rerun = best_of_turns(
        usual_run, lambda: again(items), lambda: again([*items, added])
    )
    assert _record(job)["scenes"]["new"] == ["added"]
    state = _bytes_under(job.parent / "out" / "state") / SIZE**2
    share = 100 * rerun.cpu_s / usual.cpu_s
    yield Finding("Rerun with one new scene, of a full run", share, "%", str(rerun), at_most=20)
    yield Finding("Rerun with nothing new", idle.wall_s, " s")
    yield Finding("Stored state, checkpoints included", state, " B/pixel")


def over_more_ground() -> Iterator[Finding]:
    small, large = (_run_on_tile(columns * SIZE, rows * SIZE) for columns, rows in ((1, 1), (5, 2)))
    (one, _), (ten, record) = small, large
    source = f"{ten} against {one}"
    yield Finding("Ten times the area: time", ten.cpu_s / one.cpu_s, "×", source, at_most=11)
    for name in ("worker", "client"):
        before, after = (getattr(cost, f"{name}_mib") for cost in (one, ten))
        source = f"{after:,.0f} against {before:,.0f} MiB"
        yield Finding(
            f"Ten times the area: {name} memory", after / before, "×", source, at_most=1.3
        )
    yield _product_share(record, "ten times the area")


def whole_tile() -> Iterator[Finding]:
    cost, record = _run_on_tile(TILE, TILE)
    source = (
        f"{cost}; worker {cost.worker_mib:,.0f} MiB, client {cost.client_mib:,.0f} MiB; "
        f"{record['patch_count']:,} patches"
    )
    yield Finding("A whole tile on two cores", cost.wall_s / 60, " min", source)
    yield _product_share(record, "a whole tile")


def start_up() -> Iterator[Finding]:
    seconds = min(measure(*CANOPYWATCH, "--help").wall_s for _ in range(5))
    bare = min(measure(sys.executable, "-c", "").wall_s for _ in range(5))
    yield Finding("`--help`", seconds, " s", f"Python alone takes {bare:.2f} s", at_most=0.5)


def _run_on_tile(width: int, height: int) -> tuple[Cost, dict]:
    items, forest = tile.tile_items(), tile.FOLDER / "forest.tif"
    job = write_job(WORK / "tile", items, width=width, height=height, forest=forest)
    cost, record = run_afresh(job, "--workers", 2), _record(job)
    shutil.rmtree(job.parent / "out" / "state")
    return cost, record


def _product_share(record: dict, run: str) -> Finding:
    seconds = record["timings_s"]
    source = f"{seconds['products']:.1f} of {seconds['total']:.1f} s wall"
    share = 100 * seconds["products"] / seconds["total"]
    return Finding(f"COGs, patches and report: share of {run}", share, "%", source, at_most=10)


def _record(job: Path) -> dict:
    return json.loads((job.parent / "out" / "run.json").read_text())


def _bytes_under(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
