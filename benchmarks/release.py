"""Run the real sites from the command line with a release and with this tree, and compare them.

This tree runs under the rule that was the release's default.
The maps are equal bit for bit on one machine only, so no stored map could stand in for the release.
The exit code is 1 if a layer of the release is missing or differs.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import rasterio

import canopywatch as cw

ROOT = Path(__file__).resolve().parents[1]
SITES = ("france", "romania")


def extract(commit: str, folder: Path) -> Path:
    """Write the package as it was at `commit` into `folder`, and return that folder."""
    archive = subprocess.run(["git", "archive", commit, "pipeline"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"{commit} is neither a source folder nor a commit: {archive.stderr.decode()}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def run(tree: Path, job: Path, output: Path) -> None:
    """Run a job from the command line, with the package in `tree` and no other."""
    # Without this check, Python would import the installed package, and the maps would be equal.
    if not (tree / "pipeline" / "canopywatch" / "__init__.py").is_file():
        sys.exit(f"{tree} holds no pipeline/canopywatch. Give the root of a source tree.")
    command = [sys.executable, "-P", "-m", "canopywatch", "run", str(job), "--output", str(output)]
    environment = os.environ | {"PYTHONPATH": str(tree.resolve() / "pipeline")}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{job} failed with {tree}:\n{done.stderr}")


def with_rule_of(output: Path, job: Path) -> Path:
    """Save `job` beside a release's `output`, naming the rule that was that release's default."""
    rule = json.loads((output / "run.json").read_bytes())["settings"]["detector"]["rule"]
    path = output.with_suffix(".toml")
    cw.Job.from_file(job).replace(detector={"rule": rule}).to_file(path)
    return path


def read_layer(path: Path) -> dict[str, object]:
    """Return all that must be equal in two layers. Comparing bytes makes NaN equal to itself."""
    with rasterio.open(path) as file:
        return {
            "grid": (file.crs, file.transform, file.shape),
            "bands": (file.dtypes, file.descriptions, repr(file.nodatavals)),
            "pixels": file.read().tobytes(),
        }


def judge(theirs: Path, ours: Path) -> str:
    """Return "equal", or else how our layer departs from the release's."""
    if not ours.exists():
        return "missing"
    expected, found = read_layer(theirs), read_layer(ours)
    return ", ".join(f"other {key}" for key in expected if expected[key] != found[key]) or "equal"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.release", description=__doc__)
    parser.add_argument("release", help="a commit, or the root folder of a source tree")
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    given, verdicts = parser.parse_args(), []
    with TemporaryDirectory() as name:
        scratch, release = Path(name), Path(given.release)
        release = release if release.is_dir() else extract(given.release, scratch)
        print("| Site | Layer | Against the release |\n|---|---|---|")
        for site in SITES:
            theirs, ours = scratch / f"{site}-release", scratch / f"{site}-today"
            run(release, given.data / site / "job.toml", theirs)
            run(ROOT, with_rule_of(theirs, given.data / site / "job.toml"), ours)
            if not (layers := sorted(theirs.glob("*.tif"))):
                sys.exit(f"The release wrote no layer for {site}.")
            for layer in layers:
                verdicts.append(judge(layer, ours / layer.name))
                print(f"| {site} | {layer.stem} | {verdicts[-1]} |", flush=True)
    sys.exit(set(verdicts) != {"equal"})


if __name__ == "__main__":
    main()
