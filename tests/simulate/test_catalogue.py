import json
from dataclasses import replace
from datetime import date

import numpy as np
import pystac
import pytest
import rasterio
import xarray as xr
from rio_cogeo import cog_validate

from canopywatch.errors import InputError, OutputError
from canopywatch.job import Job
from canopywatch.simulate import Scenario, simulate, simulate_cube
from canopywatch.simulate.schedule import schedule

SMALL = Scenario(
    seed=3,
    size=50,
    history_start=date(2021, 1, 1),
    end=date(2022, 9, 30),
    dates=8,
    bands=("B04", "B11"),
    cut_share=0.4,
)
TINY = replace(SMALL, size=12, dates=2, bands=("B04",))


def read_items(simulation, name="items.json"):
    return json.loads((simulation.folder / name).read_text())["features"]


def decode(simulation, asset):
    """An asset on the 10 m grid, by its STAC metadata alone."""
    (band,) = asset["raster:bands"]
    with rasterio.open(simulation.folder / asset["href"]) as file:
        assert list(file.transform)[:6] == asset["proj:transform"]
        assert list(file.shape) == asset["proj:shape"]
        assert (file.dtypes[0], file.nodata) == (band["data_type"], band["nodata"])
        assert file.crs.to_string() == simulation.grid.crs
        values = file.read(1) * band.get("scale", 1) + band.get("offset", 0)
    factor, size = band["spatial_resolution"] // 10, simulation.grid.width
    return values.repeat(factor, 0).repeat(factor, 1)[:size, :size]


def files(simulation):
    paths = (path for path in simulation.folder.rglob("*") if path.is_file())
    return {path.relative_to(simulation.folder): path.read_bytes() for path in paths}


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("a forêt"), SMALL)


def test_files_hold_the_cube_on_both_sides_of_the_baseline_switch(small):
    cube, truth = simulate_cube(SMALL)
    items = read_items(small)
    assert {item["properties"]["s2:processing_baseline"] for item in items} == {"02.14", "04.00"}
    assert len(items) == cube.sizes["time"] == 8
    for index, item in enumerate(items):
        classes = decode(small, item["assets"]["SCL"])
        cloudy = 100 * np.isin(classes, (8, 9, 10)).mean()
        assert item["properties"]["eo:cloud_cover"] == pytest.approx(cloudy, abs=0.001)
        for band in SMALL.bands:
            values = decode(small, item["assets"][band])
            values[~np.isin(classes, (4, 5))] = np.nan
            np.testing.assert_allclose(values, cube[band][index], atol=1e-6)
    xr.testing.assert_equal(small.truth.compute(), truth)


def test_job_and_items_parse(small):
    job = Job.from_file(small.job_file)
    assert job.area.bbox == small.grid.bounds
    assert job.output == str(small.folder / "out")
    assert job.period.end == SMALL.end
    with rasterio.open(job.area.forest_mask) as mask:
        assert mask.transform == small.grid.transform
    items = pystac.ItemCollection.from_file(job.source.catalog)
    assert {item.properties["sat:relative_orbit"] for item in items} == {79, 122}


def test_blocks_change_no_file(small, tmp_path, monkeypatch):
    monkeypatch.setattr("canopywatch.simulate.scenario.BLOCK", 36)
    assert len(SMALL.blocks) == 4
    assert files(simulate(tmp_path, SMALL)) == files(small)


def test_workers_change_no_file(tmp_path, client):
    alone = simulate(tmp_path / "alone", TINY)
    with client.as_current():
        handled = client.run(lambda dask_worker: dask_worker.state.executed_count)
        spread = simulate(tmp_path / "spread", TINY)
        assert client.run(lambda dask_worker: dask_worker.state.executed_count) != handled
    assert files(spread) == files(alone)


def test_large_files_have_the_providers_encoding(tmp_path):
    large = simulate(tmp_path, replace(TINY, size=1030, dates=1, bands=("B04", "B11")))
    (item,) = read_items(large)
    for key, tile in {"B04": 1024, "B11": 512, "SCL": 512}.items():
        path = tmp_path / item["assets"][key]["href"]
        assert cog_validate(path, strict=True)[0]
        with rasterio.open(path) as file:
            assert (file.block_shapes, file.overviews(1)) == ([(tile, tile)], [2])
            structure = file.tags(ns="IMAGE_STRUCTURE")
            assert (structure["COMPRESSION"], structure["PREDICTOR"]) == ("DEFLATE", "2")


def test_other_sensors_are_further_sources(tmp_path, monkeypatch):
    scenario = replace(TINY, size=14, end=date(2022, 1, 10), radar=True, landsat=True)
    scenes = schedule(scenario)
    few = [s for s in scenes if s.sensor == "sentinel-2" or s.time.month == 7]
    for module in ("catalogue", "cube"):
        monkeypatch.setattr(f"canopywatch.simulate.{module}.schedule", lambda _: few)
    simulation = simulate(tmp_path, scenario)
    cube, _ = simulate_cube(scenario)
    assert [source.collection for source in Job.from_file(simulation.job_file).sources] == [
        "sentinel-2-l2a",
        "landsat-c2-l2",
        "sentinel-1-rtc",
    ]
    power = decode(simulation, read_items(simulation, "radar.json")[0]["assets"]["vh"])
    np.testing.assert_allclose(10 * np.log10(power), cube.VH[cube.sensor == "radar"][0], atol=1e-4)
    landsat = zip(
        read_items(simulation, "landsat.json"), cube.B04[cube.sensor == "landsat"], strict=True
    )
    for item, expected in landsat:
        masked = decode(simulation, item["assets"]["qa_pixel"]) & 0b111111
        red = np.where(masked, np.nan, decode(simulation, item["assets"]["red"]))
        np.testing.assert_allclose(red, expected, atol=1e-6)


def test_replaces_a_simulation_but_not_a_users_job(tmp_path):
    simulate(tmp_path, TINY)
    again = simulate(tmp_path, replace(TINY, dates=3))
    assert len(read_items(again)) == 3
    again.job_file.write_text("mine")
    with pytest.raises(InputError, match="not from a simulation"):
        simulate(tmp_path, TINY)
    assert again.job_file.read_text() == "mine"


def test_a_file_in_place_of_the_folder(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(OutputError, match="taken"):
        simulate(tmp_path / "taken", TINY)
