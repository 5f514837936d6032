"""Write the simulated world as a STAC catalogue of COGs, with its truth and a job to run."""

import json
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dask
import numpy as np
import xarray as xr
from rasterio._err import CPLE_BaseError

from canopywatch.core.grid import Grid, Window
from canopywatch.core.signals import QUALITY
from canopywatch.errors import InputError, OutputError
from canopywatch.io.storage import Folder
from canopywatch.products.publishing import publishing, save_files
from canopywatch.simulate.cogs import Raster, write_rasters
from canopywatch.simulate.items import COLLECTIONS, asset_href, build_item, nodata
from canopywatch.simulate.landscape import Landscape, build_landscape
from canopywatch.simulate.optical import is_cloud
from canopywatch.simulate.scenario import Scenario
from canopywatch.simulate.schedule import LANDSAT, RADAR, SENTINEL_2, Overpass, schedule
from canopywatch.simulate.sensors import band_steps, render
from canopywatch.simulate.truth import NAMES, monitored_scenes, open_truth, truth_arrays

ITEM_FILES = {SENTINEL_2: "items.json", LANDSAT: "landsat.json", RADAR: "radar.json"}
_JOB_HEADING = "# A simulated landscape: none of its scenes is a real observation."


@dataclass(frozen=True)
class Simulation:
    """A simulated catalogue on disk."""

    folder: Path
    scenario: Scenario

    @property
    def job_file(self) -> Path:
        return self.folder / "job.toml"

    @property
    def grid(self) -> Grid:
        return self.scenario.grid

    @property
    def truth(self) -> xr.Dataset:
        """The rasters in `truth/`, read lazily."""
        return open_truth(self.folder / "truth", self.scenario)


def simulate(folder: str | Path, scenario: Scenario | None = None) -> Simulation:
    """Write scenes, STAC items, truth and a job file to `folder`, replacing an earlier simulation.

    The work runs on the current Dask client if there is one, whose workers must share the folder.
    """
    simulation = Simulation(Path(folder).expanduser().absolute(), scenario or Scenario())
    scenes = schedule(simulation.scenario)
    with writing_to(simulation.folder):
        claim_folder(simulation.folder)
        items = _write_pixels(simulation, scenes)
        files = {}
        for sensor, name in ITEM_FILES.items():
            if features := [item for item in items if item["collection"] == COLLECTIONS[sensor]]:
                files[name] = item_collection(features)
        text = job_text(simulation.scenario, {scene.sensor for scene in scenes}, simulation.grid)
        save_files(Folder.at(simulation.folder), files | {simulation.job_file.name: text.encode()})
    return simulation


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Turn a failure to write into an error that names `folder` and the remedy."""
    try:
        yield
    except (OSError, CPLE_BaseError) as error:
        raise OutputError(
            f"Cannot write the simulation to {folder}: {error}. "
            "Choose a folder that is writable and has room."
        ) from error


def item_collection(items: list[dict[str, Any]]) -> bytes:
    return json.dumps({"type": "FeatureCollection", "features": items}).encode()


def claim_folder(folder: Path) -> None:
    """Mark the folder as a simulation's, unless that would replace somebody's own files."""
    job = folder / "job.toml"
    if not (job.is_file() and job.read_bytes().startswith(_JOB_HEADING.encode())):
        for name in (job.name, *ITEM_FILES.values(), "truth"):
            if (folder / name).exists():
                raise InputError(
                    f"{folder} holds a {name} that is not from a simulation. Give an empty folder."
                )
    unfinished = f"{_JOB_HEADING}\n# Unfinished: simulate it again.\n"
    save_files(Folder.at(folder), {job.name: unfinished.encode()})


def _write_pixels(simulation: Simulation, scenes: list[Overpass]) -> list[dict[str, Any]]:
    """Write the truth and the scenes. Meanwhile the blocks' landscapes wait on disk."""
    scenario = simulation.scenario
    with TemporaryDirectory(dir=simulation.folder, prefix=".scratch-") as name:
        scratch = Path(name)
        compute_all(
            [partial(_store_landscape, scenario, block, scratch) for block in scenario.blocks]
        )
        writers = [partial(_write_scene, scene, simulation.folder, scratch) for scene in scenes]
        return compute_all([partial(_write_truth, simulation, scratch), *writers])[1:]


def compute_all(tasks: list[partial]) -> list[Any]:
    # Bound arguments spare Dask from taking each dataclass apart in search of collections.
    return list(dask.compute(*(dask.delayed(task, pure=False)() for task in tasks)))


def _store_landscape(scenario: Scenario, block: Window, scratch: Path) -> None:
    (scratch / block.name).write_bytes(pickle.dumps(build_landscape(scenario, block), protocol=5))


def _landscapes(scenario: Scenario, scratch: Path) -> Iterator[Landscape]:
    for block in scenario.blocks:
        with (scratch / block.name).open("rb") as file:
            yield pickle.load(file)


def _write_truth(simulation: Simulation, scratch: Path) -> None:
    scenario = simulation.scenario
    monitored = monitored_scenes(scenario)

    def blocks() -> Iterator[tuple[Window, dict[str, np.ndarray]]]:
        for land in _landscapes(scenario, scratch):
            arrays = truth_arrays(land, monitored)
            if not monitored:  # a GeoTIFF needs a band
                arrays["clear"] = np.zeros_like(arrays["kind"])
            yield land.block, arrays

    with publishing(Folder.at(simulation.folder / "truth")) as staged:
        rasters = {name: Raster(Path(staged.path(f"{name}.tif"))) for name in NAMES}
        write_rasters(scenario.grid, rasters, blocks(), scratch)


def _write_scene(scene: Overpass, folder: Path, scratch: Path) -> dict[str, Any]:
    """Write the scene's files, and return its item."""
    cloudy = pixels = 0

    def blocks() -> Iterator[tuple[Window, dict[str, np.ndarray]]]:
        nonlocal cloudy, pixels
        for land in _landscapes(scene.scenario, scratch):
            arrays = render(scene, land)
            if QUALITY in arrays:
                cloudy += int(is_cloud(scene, arrays[QUALITY]).sum())
                pixels += arrays[QUALITY].size
            yield land.block, arrays

    rasters = {
        band: Raster(
            folder / asset_href(scene, band),
            step=step,
            nodata=nodata(scene, band),
            tile=1024 if (scene.sensor, step) == (SENTINEL_2, 1) else 512,
            resampling="nearest" if band == QUALITY else "average",
        )
        for band, step in band_steps(scene).items()
    }
    write_rasters(scene.scenario.grid, rasters, blocks(), scratch)
    return build_item(scene, 100 * cloudy / max(pixels, 1))


def job_text(scenario: Scenario, sensors: set[str], grid: Grid, remark: str = "") -> str:
    """Return the job file for the whole of `grid`, with `remark` in its first line."""
    heading = f"{_JOB_HEADING} {remark}".rstrip()
    header = "[source]" if len(sensors) == 1 else "[[source]]"
    sources = "".join(
        f'{header}\ncatalog = "{name}"\ncollection = "{COLLECTIONS[sensor]}"\nmax_cloud = 100\n\n'
        for sensor, name in ITEM_FILES.items()
        if sensor in sensors
    )
    return f"""\
{heading}
output = "out"

[area]
crs = "{grid.crs}"
bbox = {list(grid.bounds)}
forest_mask = "truth/forest.tif"

{sources}[period]
history_start = {scenario.history_start}
monitor_start = {scenario.monitor_start}
end = {scenario.end}
"""
