"""The maps depend only on the job and the scenes, whichever way they are computed."""

import json
import random
import resource
import shutil

import dask
import numpy as np
import psutil
import pytest

import canopywatch as cw
from canopywatch.cube import loading as reading
from canopywatch.cube.search import open_site
from canopywatch.runner.setup import set_up
from canopywatch.runner.sizing import PROCESS_BYTES, block_bytes, choose_block_size
from canopywatch.simulate import Scenario, simulate
from support.small_jobs import assert_same, in_threads, maps_of


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """Its area begins and ends in the middle of a 20 m pixel."""
    scenario = Scenario(size=72, dates=70, cut_share=0.4, history_start="2020-01-01")
    with dask.config.set(scheduler="sync"):
        job = cw.Job.from_file(simulate(tmp_path_factory.mktemp("world"), scenario).job_file)
    west, south, east, north = job.area.bbox
    area = job.area.replace(bbox=(west + 10, south + 30, east - 10, north - 10))
    return job.replace(area=area, products={"min_patch_ha": 1.0, "report": False})


@pytest.fixture(scope="module")
def maps(job):
    with in_threads():
        maps = maps_of(job)
    assert {0, 2, 3} <= set(np.unique(maps["status"]))
    return maps


def test_small_blocks_on_two_processes_change_no_bit(job, maps, tmp_path, on_cluster):
    assert_same(maps_of(job.replace(output=tmp_path, compute={"block_size": 32})), maps)


def test_the_order_of_items_changes_no_bit(job, maps, tmp_path):
    folder = shutil.copytree(job.output.removesuffix("out"), tmp_path / "world")
    shutil.rmtree(folder / "out")
    items = json.loads((folder / "items.json").read_text())
    random.Random(0).shuffle(items["features"])
    (folder / "items.json").write_text(json.dumps(items))
    source = job.source.replace(catalog=str(folder / "items.json"))
    with in_threads():
        assert_same(maps_of(job.replace(output=folder / "out", source=source)), maps)


def test_the_lazy_cube_gives_the_runs_bits(job, maps):
    cube = cw.open_cube(job)
    lazy = cw.detect(cube, monitor_start=job.period.monitor_start).compute(scheduler="sync")
    written = cw.open_output(job.output).compute(scheduler="sync")
    small = written.status == cw.Status.BELOW_MAPPING_UNIT
    # The mapping unit is a product's step, which `detect` does not take.
    np.testing.assert_array_equal(lazy.status, written.status.where(~small, cw.Status.CONFIRMED))
    for name in ("change_date", "onset_date", "magnitude", "alert_count", "last_observed"):
        ours, theirs = (result[name].values[..., ~small.values] for result in (lazy, written))
        np.testing.assert_array_equal(ours, theirs, err_msg=name)


def test_building_the_graph_computes_and_reads_nothing(job, monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("computed too early")

    monkeypatch.setattr(reading, "read_raster", refuse)
    with dask.config.set(scheduler=refuse):
        lazy = cw.detect(cw.open_cube(job), monitor_start=job.period.monitor_start)
    assert all(variable.chunks for variable in lazy.data_vars.values())


def test_fewer_open_files_than_dates_suffice(job, maps, tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    with in_threads():
        resource.setrlimit(resource.RLIMIT_NOFILE, (psutil.Process().num_fds() + 50, limits[1]))
        try:
            assert_same(maps_of(job.replace(output=tmp_path)), maps)
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_blocks_shrink_for_small_workers(job):
    west, _, _, north = job.area.bbox
    large = job.replace(area={"bbox": (west, north - 50_000, west + 50_000, north), "crs": 32633})
    setup = set_up(large, open_site(large))
    sizes = [choose_block_size(setup, 2, mib * 2**20) for mib in (4000, 900, 600)]
    assert sizes[0] == 1024 > sizes[1] > sizes[2]
    assert PROCESS_BYTES + block_bytes(setup, sizes[1]) < 900 * 2**20
