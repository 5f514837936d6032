"""kill -9 at random moments of first runs and reruns, each followed by a run. POSIX only.

Most of a small run is imports, so a moment is drawn from the run's writes: a random one of them,
and up to a second after it. Half the kills take all processes, half only the first.
"""

import argparse
import gc
import json
import os
import random
import shutil
import signal
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
from distributed import Client

import canopywatch as cw
from benchmarks.meter import CANOPYWATCH
from canopywatch import cluster
from canopywatch.simulate import Scenario, simulate

SCENARIO = Scenario(
    size=64,
    dates=40,
    bands=("B04", "B11"),
    history_start="2020-01-01",
    cut_share=0.5,
    cloudiness=0.1,
)
BLOCK_SIZE, HELD_BACK = 32, 6
PATIENCE_S = 600
_POLL_S = 0.03


@dataclass(frozen=True)
class Case:
    """A run to kill, and what it leaves when it is spared."""

    name: str
    before: Path
    after: Path
    writes: int


def run_spared(name: str, job: cw.Job, before: Path, client: Client) -> Case:
    after = Path(shutil.copytree(before, before.with_name(name)))

    def run() -> None:
        with client.as_current():
            cw.run(job.replace(output=after))

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run)
        writes = watch(after, lambda _: running.done())
        running.result()
    return Case(name, before, after, writes)


def watch(output: Path, until: Callable[[int], bool]) -> int:
    """Count the files and snapshots that appear or are replaced, until `until(count)`."""

    def look(folder: str | Path = output, depth: int = 4) -> set[tuple[str, int]]:
        found = set()
        with suppress(OSError):
            for entry in list(os.scandir(folder)):
                found.add((entry.path, entry.inode()))
                if depth > 1 and entry.is_dir():
                    found |= look(entry.path, depth - 1)
        return found

    seen, deadline = look(), time.monotonic() + PATIENCE_S
    at_first = len(seen)
    while not until(len(seen) - at_first):
        require(time.monotonic() < deadline, "the run hangs")
        time.sleep(_POLL_S)
        seen |= look()
    return len(seen) - at_first


def kill_run(job_file: Path, output: Path, writes: int, chance: random.Random) -> bool:
    """Start a run and kill it. False if it had ended by then."""
    moment, delay = chance.randint(1, writes), 10 ** chance.uniform(-3, 0)
    kill = chance.choice((os.kill, os.killpg))
    command = (*CANOPYWATCH, "run", job_file, "--output", output, "--workers", "2")
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, start_new_session=True, **quiet) as process:
        try:
            watch(output, lambda count: count >= moment or process.poll() is not None)
            time.sleep(delay)
            if process.poll() is None:
                kill(process.pid, signal.SIGKILL)
            require(process.wait() in (0, -signal.SIGKILL), "the run failed by itself")
            watch(output, lambda _: not survivors(process.pid))
        finally:
            if survivors(process.pid):
                os.killpg(process.pid, signal.SIGKILL)
    return process.returncode != 0


def survivors(group: int) -> bool:
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            if os.getpgid(pid) == group and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                return True
    return False


def recover(job: cw.Job, case: Case) -> str:
    """Check what a kill left, run again, check that, and tell how far the killed run had come."""
    output = Path(job.output)
    old, new, left = maps(case.before), maps(case.after), maps(output)
    require(left.keys() >= old.keys(), "an earlier map is gone")
    require(all(left[name] in (old.get(name), new[name]) for name in left), "a map is torn")
    spared = cw.status(job.replace(output=case.after)).to_dict()
    counted = (output / "state/zarr.json").exists() and cw.status(job).to_dict()["run"]
    heads = output.glob(f"state/blocks-1/*/{spared['last_scene']}-*/zarr.json")
    unfinished = spared["blocks"]["count"] - len(list(heads))

    record = cw.run(job).to_dict()
    require(maps(output) == new, "the maps differ")
    require(record["blocks"]["computed"] == unfinished, "finished blocks were redone")
    require(alerts(output) == alerts(case.after), "an alert is lost or repeated")
    if counted == spared["run"]:
        return "after the commit"
    announced = (folder / "new_alerts.geojson" for folder in (output, case.after))
    require(len({file.read_bytes() for file in announced}) == 1, "new_alerts.geojson differs")
    if left != old:
        return "while publishing"
    return "before the last block" if unfinished else "while writing products"


def maps(output: Path) -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in output.glob("*.tif")}


def alerts(output: Path) -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in output.glob("alerts/*.geojson")}


def require(condition: bool, fault: str) -> None:
    if not condition:
        raise SystemExit(f"Failed: {fault}.")


def prepare(folder: Path, client: Client) -> tuple[Path, list[Case]]:
    """The job's file, and its first run, a rerun with new scenes and one with a late scene too."""
    job_file = simulate(folder, SCENARIO).job_file
    job_file.write_text(f"{job_file.read_text()}\n[compute]\nblock_size = {BLOCK_SIZE}\n")
    job, listing = cw.Job.from_file(job_file), folder / "items.json"
    catalogue = json.loads(listing.read_text())
    items = catalogue["features"]
    starts = {"rerun": items[:-HELD_BACK], "late rerun": items[1:-HELD_BACK]}
    for name, listed in starts.items():
        listing.write_text(json.dumps(catalogue | {"features": listed}))
        cw.run(job.replace(output=folder / f"before {name}"))
    listing.write_text(json.dumps(catalogue))
    (folder / "before first run").mkdir()
    names = ("first run", *starts)
    cases = [run_spared(name, job, folder / f"before {name}", client) for name in names]
    for case in cases:
        require(maps(case.after) == maps(cases[0].after), f"the {case.name} differs from one pass")
        require(cw.status(job.replace(output=case.after)).new_alert_count > 0, "no alerts to test")
    return job_file, cases


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=24)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    chance, tally = random.Random(arguments.seed), Counter[str]()
    gc.freeze()
    with (
        tempfile.TemporaryDirectory() as scratch,
        cluster.connect(cw.Compute(workers=1), threads_suffice=True) as client,
    ):
        job_file, cases = prepare(Path(scratch), client)
        output = Path(scratch, "out")
        for number in range(arguments.kills):
            case = cases[number % len(cases)]
            for _ in range(20):
                shutil.rmtree(output, ignore_errors=True)
                shutil.copytree(case.before, output)
                if killed := kill_run(job_file, output, case.writes, chance):
                    break
            require(killed, "every run ended before its kill")
            stage = recover(cw.Job.from_file(job_file), case)
            tally[stage] += 1
            print(f"Kill {number + 1}: a {case.name}, {stage}.", flush=True)
    stages = ", ".join(f"{count} {stage}" for stage, count in tally.most_common())
    print(f"{tally.total()} kills ({stages}) all ended in the same maps and alerts.")


if __name__ == "__main__":
    main()
