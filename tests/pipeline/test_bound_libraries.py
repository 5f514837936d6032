"""stackstac, distributed and rioxarray each do a job on which the results depend."""

import re
import tomllib
from pathlib import Path

import dask
import distributed
import pytest
import stackstac
from rioxarray.rioxarray import XRasterBase

import canopywatch as cw
from canopywatch.runner import groups
from canopywatch.simulate import Scenario, simulate
from support.threads import thread_client

BOUND = "dask distributed xarray stackstac pystac-client numpy numba rioxarray"


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    scenario = Scenario(size=32, dates=20, bands=("B04", "B8A", "B11"), cloudiness=0)
    with dask.config.set(scheduler="sync"), thread_client() as client, client.as_current():
        job = cw.Job.from_file(simulate(tmp_path_factory.mktemp("world"), scenario).job_file)
        job = job.replace(products={"report": False}, compute={"block_size": 16})
        cw.run(job)
        yield job


def test_each_is_a_declared_dependency():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    declared = {re.match(r"[\w-]+", text)[0] for text in project["project"]["dependencies"]}
    assert declared >= set(BOUND.split())


def test_the_pixels_of_a_cube_and_of_a_run_are_those_of_stackstac(job, tmp_path, monkeypatch):
    red, stack = cw.open_cube(job).B04.compute(), stackstac.stack

    def brighter(items, *, assets, **options):
        stacked = stack(items, assets=assets, **options)
        return stacked.copy(data=stacked.data + 100) if assets == ["B04"] else stacked

    monkeypatch.setattr(stackstac, "stack", brighter)
    assert float((cw.open_cube(job).B04 - red).mean()) == pytest.approx(0.01, abs=1e-4)
    monkeypatch.setattr(stackstac, "stack", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cw.run(job.replace(output=tmp_path))


def test_every_block_of_a_run_is_a_task_on_a_worker(job, tmp_path, monkeypatch):
    tasks, advance = {}, groups.advance_block

    def noted(block, *arguments):
        tasks[block] = distributed.get_worker().get_current_task()
        return advance(block, *arguments)

    monkeypatch.setattr(groups, "advance_block", noted)
    record = cw.run(job.replace(output=tmp_path)).to_dict()
    assert len(tasks) == record["blocks"]["count"] == 4 and all(tasks.values())


@pytest.mark.parametrize("opened", [cw.open_cube, lambda job: cw.open_output(job.output)])
def test_cubes_and_maps_get_their_crs_from_rioxarray(job, monkeypatch, opened):
    assert opened(job).rio.crs == "EPSG:32633"
    write = XRasterBase.write_crs
    monkeypatch.setattr(
        XRasterBase,
        "write_crs",
        lambda self, _=None, *more, **keys: write(self, 3035, *more, **keys),
    )
    assert opened(job).rio.crs == "EPSG:3035"
