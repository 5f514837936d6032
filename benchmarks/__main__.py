"""Measure speed and memory, and print a Markdown table. Run it on an idle Linux machine."""

import argparse
import os
import platform
import re
from pathlib import Path

from benchmarks import archives, explore, kernel, network, runs, seasons, storm
from benchmarks.table import HEADER

PARTS = {
    "kernel": kernel.findings,
    "run": runs.against_peers,
    "workers": runs.with_more_workers,
    "recipe": runs.against_the_recipe,
    "rerun": runs.nightly_reruns,
    "archive": archives.findings,
    "s3": archives.state_on_s3,
    "season": seasons.findings,
    "http": network.with_latency,
    "explore": explore.findings,
    "planning": network.planning,
    "start": runs.start_up,
    "area": runs.over_more_ground,
    "storm": storm.findings,
    "tile": runs.whole_tile,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all by default")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(sorted(unknown))}")
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    name = processor[1] if processor else platform.machine()
    print(f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}\n\n{HEADER}")
    for part in parts:
        for finding in PARTS[part]():
            print(finding, flush=True)


if __name__ == "__main__":
    main()
