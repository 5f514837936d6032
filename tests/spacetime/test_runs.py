"""Every method through `run`, on simulated files of Sentinel-2, Landsat and radar."""

import json
import shutil
from datetime import date

import dask
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import maximum_filter
from typer.testing import CliRunner

import canopywatch as cw
from canopywatch.cli import app
from canopywatch.errors import StateError
from canopywatch.job.radar import RADAR_DEFAULTS
from canopywatch.simulate import Scenario, score, simulate
from support.threads import thread_client
from support.woods import DETECTORS, STORED, edited

SCENARIO = Scenario.rainy_season(
    size=40,
    seed=3,
    history_start=date(2021, 4, 1),
    monitor_start=date(2022, 4, 1),
    end=date(2022, 7, 31),
    dates=18,
    bands=("B04", "B8A"),
    landsat=True,
    cut_share=0.4,
)
METHODS = ("kalman-screen", "mosum", "extremes", "bayes")


@pytest.fixture(scope="module", autouse=True)
def in_threads():
    with thread_client() as client, client.as_current(), dask.config.set(scheduler=client):
        yield


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("world"), SCENARIO)


@pytest.fixture(scope="module")
def job(world):
    job = cw.Job.from_file(world.job_file)
    # Reading small files takes most of the time.
    sources = [*job.sources[:2], job.sources[2].replace(months=[4, 5, 6])]
    return job.replace(sources=sources, products={"min_patch_ha": 0, "report": False})


@pytest.fixture(scope="module")
def cube(job):
    return cw.open_cube(job, bands=["NDVI", "VH"]).compute(scheduler="synchronous")


def test_all_sources_share_one_grid(cube):
    assert dict(cube.sizes) | {"time": 0} == {"time": 0, "y": 40, "x": 40}
    seen = cube.notnull().any(("y", "x")).groupby("sensor").any()
    assert seen.B04.to_series().to_dict() == {"landsat": True, "radar": False, "sentinel-2": True}
    assert seen.VH.to_series().to_dict() == {"landsat": False, "radar": True, "sentinel-2": False}
    near_infrared = cube.B8A.groupby("sensor").median(...).to_series()
    assert near_infrared["landsat"] == pytest.approx(near_infrared["sentinel-2"], abs=0.04)
    assert cube.VH.median() == pytest.approx(-13.5, abs=1)


@pytest.mark.parametrize("name", METHODS)
def test_a_continued_run_has_the_bits_of_one_pass_over_the_cube(job, cube, tmp_path, name):
    west, _, east, north = job.area.bbox
    two_blocks, cube = job.area.replace(bbox=[west, north - 320, east, north]), cube.head(y=32)
    job = job.replace(
        output=tmp_path, area=two_blocks, detector=DETECTORS[name], compute={"block_size": 32}
    )
    cw.run(job.replace(period=job.period.replace(end="2022-06-05")))
    result = cw.run(job.replace(products={"min_patch_ha": 0}))
    assert 0 < len(result.to_dict()["scenes"]["new"]) < len(result.to_dict()["scenes"]["used"]) / 3
    assert job.detector.method in (tmp_path / "report.html").read_text(encoding="utf-8")

    layers = result.open().compute(scheduler="synchronous")
    expected = cw.detect(cube, monitor_start=SCENARIO.monitor_start, detector=job.detector)
    expected = expected.compute(scheduler="synchronous")
    assert set(layers) == set(expected)
    assert (expected.status == cw.Status.CONFIRMED).any()
    for layer in expected:
        np.testing.assert_array_equal(layers[layer], expected[layer], layer)


def test_landsat_supplies_the_history_that_sentinel_2_lacks(world, job, tmp_path):
    items = json.loads((world.folder / "items.json").read_text())
    items["features"] = [i for i in items["features"] if i["properties"]["datetime"] > "2022-04"]
    (world.folder / "late.json").write_text(json.dumps(items))
    late, landsat = job.sources[0].replace(catalog=world.folder / "late.json"), job.sources[1]
    with pytest.raises(cw.InputError, match="history"):
        cw.run(job.replace(output=tmp_path / "alone", sources=[late]))

    detector = {"method": "mosum", "normalise": "area"}
    layers = cw.run(job.replace(output=tmp_path, sources=[late, landsat], detector=detector)).open()
    assert layers.rio.resolution() == (10, -10)
    found = score(layers, world.truth, edge=3)
    assert found.recall["clear_cut"] > 0.7
    assert found.stable_flagged < 0.05


@pytest.mark.parametrize("method", ["mosum", "extremes"])
def test_a_job_runs_on_some_months_of_history_and_warns_of_the_seasons(
    world, job, tmp_path, method
):
    period = job.period.replace(history_start="2021-07-31")
    job = job.replace(
        output=tmp_path, period=period, detector={"method": method}, products={"min_patch_ha": 0}
    )
    result = cw.run(job)
    assert any("lacks some seasons" in warning for warning in result.to_dict()["warnings"])
    assert score(result.open(), world.truth, edge=3).recall["clear_cut"] > 0.7
    with pytest.raises(cw.InputError, match=f'method = "{method}" needs'):
        cw.run(job.replace(period=period.replace(history_start="2022-03-31")), restart=True)


def test_a_job_of_radar_alone_records_radars_defaults_and_goes_on_with_them(job, tmp_path):
    job = job.replace(output=tmp_path, sources=job.sources[2:], detector={"threshold": 3.5})
    cw.run(job.replace(until="2022-05-15"))
    result = cw.run(job)
    recorded = result.to_dict()["settings"]["detector"]
    assert {key: recorded[key] for key in RADAR_DEFAULTS} == RADAR_DEFAULTS | {"threshold": 3.5}
    assert cw.run(job.replace(detector=recorded)).new_alert_count == 0
    with pytest.raises(StateError, match=r"threshold was 3\.5 and is now 3\.0"):
        cw.run(job.replace(detector={}))


def test_a_stored_run_is_bound_to_its_models_content(job, tmp_path):
    path = shutil.copy(STORED / "densities.json", tmp_path / "moved.json")
    detector = {"method": "bayes", "signals": ["NDVI"], "densities": STORED / "densities.json"}
    job = job.replace(output=tmp_path / "out", sources=job.sources[:1], detector=detector)
    cw.run(job)
    assert cw.run(job.replace(detector=detector | {"densities": path})).new_alert_count == 0
    densities = {"NDVI": {"forest": [0, 0.1], "cleared": [-0.5, 0.1]}}
    retrained = edited("densities.json", tmp_path, densities=densities)
    with pytest.raises(StateError, match="densities"):
        cw.run(job.replace(detector=detector | {"densities": retrained}))


def test_the_command_trains_what_the_job_names(world, cube):
    truth = world.truth.compute()
    near_change = maximum_filter(truth.event_date.notnull().values, 5)
    known = truth.forest & (
        truth.event_date.notnull() | ~xr.DataArray(near_change, dims=("y", "x"))
    )
    points = truth.event_date.to_series()[known.values.ravel()].rename("date")
    points.sample(300, random_state=0).to_csv(table := world.folder / "points.csv")
    job_file = world.folder / "bayes.toml"
    text = '\n[detector]\nmethod = "bayes"\ndensities = "models/fitted.json"\n'
    job_file.write_text(world.job_file.read_text() + text)

    result = CliRunner().invoke(app, ["train", str(job_file), str(table)], catch_exceptions=False)
    assert f"Wrote {world.folder / 'models' / 'fitted.json'} from" in result.output
    detector = cw.Job.from_file(job_file).detector
    found = score(cw.detect(cube, monitor_start="2022-04-01", detector=detector), truth)
    assert found.recall["clear_cut"] > 0.7
    assert found.precision > 0.9


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"units": "db"}, "no backscatter in dB"), ({"units": "watts"}, "'power'")],
)
def test_wrong_units_stop_the_run(job, tmp_path, keys, message):
    with pytest.raises(cw.InputError, match=message):
        cw.run(job.replace(output=tmp_path, sources=[job.sources[2].replace(**keys)]))
    assert not (tmp_path / "status.tif").exists()
