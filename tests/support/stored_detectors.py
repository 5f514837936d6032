"""Makes an unfinished output of every detector, for later releases to continue.

    PYTHONPATH=RELEASE/pipeline:tests python -m support.stored_detectors NUMBER

It uses only the public interface, so that it runs on the checkout of the release whose state has
the format NUMBER. An archive that has been released is never made again.
"""

import io
import json
import shutil
import sys
import tarfile
import tempfile
from datetime import date
from pathlib import Path

import numpy as np
import rasterio

import canopywatch as cw
from canopywatch.simulate import Scenario, simulate
from support.threads import thread_client

FOLDER = Path(__file__).parents[1] / "reruns" / "stored"
STORED_UNTIL = "2022-05-31"
DETECTORS = {
    "joint": "",  # The default, which is "controlled" in format 2.
    "cusum": 'rule = "cusum"',
    "counter": 'rule = "counter"\nsignals = ["B04", "VH"]',
    "puhm2020": 'preset = "puhm2020"',
    "kalman-window": 'normalise = "window"\nwindow = 9',
    "kalman-screen": 'screen = "kalman-screen.json"\nsignals = ["NDVI", "VH"]',
    "mosum": 'method = "mosum"\nwindow = 9',
    "mosum-area": 'method = "mosum"\nnormalise = "area"',
    "extremes": 'method = "extremes"\nwindow = 9',
    "extremes-screen": 'method = "extremes"\nscreen = "screen.json"',
    "bayes": 'method = "bayes"\ndensities = "densities.json"',
}
_SCENARIO = Scenario.rainy_season(
    size=16,
    seed=3,
    history_start=date(2021, 4, 1),
    monitor_start=date(2022, 4, 1),
    end=date(2022, 8, 31),
    dates=22,
    bands=("B04", "B8A"),
    cut_share=0.4,
)


def layers_in(output):
    layers = {}
    for path in Path(output).glob("*.tif"):
        with rasterio.open(path) as file:
            layers[path.stem] = file.read()
    return layers


def unpack(archive_name, folder):
    with tarfile.open(FOLDER / archive_name) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return folder


def pack(folder, target):
    """Write `folder` as an archive that holds no trace of this machine."""
    if target.exists():
        raise SystemExit(f"{target} exists, and later releases must continue it as it is.")
    with tarfile.open(target, "w:xz") as archive:
        for path in sorted(filter(Path.is_file, Path(folder).rglob("*"))):
            content = path.read_bytes()
            if path.suffix in (".json", ".toml"):
                content = content.replace(str(folder).encode(), b"/elsewhere")
            member = tarfile.TarInfo(path.relative_to(folder).as_posix())
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    print(f"Wrote {target}: {target.stat().st_size:,} bytes.")


def _fill(folder):
    """Write each job, its output so far, and its layers after one pass over all scenes."""
    world = simulate(folder, _SCENARIO)
    for model in (Path(__file__).parents[1] / "spacetime" / "stored").glob("*.json"):
        shutil.copy(model, folder)
    common = world.job_file.read_text() + "\n[products]\nmin_patch_ha = 0\nreport = false\n"
    for name, keys in DETECTORS.items():
        (folder / f"{name}.toml").write_text(f"{common}[detector]\n{keys}\n")
        job = cw.Job.from_file(folder / f"{name}.toml")
        cw.run(job.replace(output=folder / name, until=STORED_UNTIL))
        with tempfile.TemporaryDirectory() as output:
            cw.run(job.replace(output=output))
            np.savez_compressed(folder / f"{name}.npz", **layers_in(output))
    # Without the older files, a release that reads them again cannot pass.
    for catalogue in folder.rglob("*.json"):
        for item in json.loads(catalogue.read_text()).get("features", ()):
            if item["properties"]["datetime"][:10] <= STORED_UNTIL:
                for asset in item["assets"].values():
                    (catalogue.parent / asset["href"]).unlink()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, thread_client() as client, client.as_current():
        _fill(Path(scratch))
        pack(scratch, FOLDER / f"detectors-{int(sys.argv[1])}.tar.xz")
