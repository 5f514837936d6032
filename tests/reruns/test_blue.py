"""The default rule reads blue beside its signals, in runs and in cubes."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pytest

import canopywatch as cw
from canopywatch.cube.search import open_site
from canopywatch.detectors.detect import prepare
from canopywatch.job.maps import resolve_maps
from canopywatch.job.signals import auxiliary_bands
from canopywatch.runner.points import PointReader
from canopywatch.runner.setup import set_up
from canopywatch.simulate import Scenario, simulate
from support.stored_detectors import layers_in

BANDS = ("B02", "B04", "B11")


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """A small world in which one scene of the history and the newest one lack blue."""
    folder = tmp_path_factory.mktemp("blue")
    period = {"history_start": date(2020, 7, 1), "end": date(2022, 9, 30)}
    scenario = Scenario(size=16, seed=3, dates=36, bands=BANDS, cut_share=0.4, **period)
    job = cw.Job.from_file(simulate(folder, scenario).job_file)
    catalogue = Path(job.source.catalog)
    listing = json.loads(catalogue.read_text())
    for item in listing["features"][3], listing["features"][-1]:
        (key,) = (key for key, asset in item["assets"].items() if "B02" in asset["href"])
        del item["assets"][key]
    catalogue.write_text(json.dumps(listing))
    return job.replace(products={"min_patch_ha": 0, "report": False})


@pytest.mark.parametrize(
    ("keys", "signals", "is_read"),
    [
        ({}, ["B04", "B11"], True),
        ({}, ["NDVI"], True),
        ({}, ["NDMI"], False),
        ({}, ["B02", "B04"], False),
        ({"rule": "controlled"}, ["B04"], False),
        ({"preset": "puhm2020"}, ["B04"], False),
        ({"method": "mosum"}, ["NDVI"], False),
        ({"normalise": "area"}, ["B04"], False),
        ({"min_sigma": 50}, ["B04"], False),
    ],
)
def test_blue_is_read_where_it_can_be_compared_with_red(keys, signals, is_read):
    detector = cw.Detector(**keys)
    assert auxiliary_bands(detector, signals, [*BANDS, "B8A"]) == ("B02",) * is_read
    assert auxiliary_bands(detector, signals, ["B04", "B8A", "B11"]) == ()


def test_blue_is_no_signal_and_a_scene_that_lacks_it_is_used(job):
    setup = set_up(job, open_site(job))
    without = set_up(job.replace(detector={"rule": "controlled"}), open_site(job))
    assert setup.spec.bands == ("B04", "B11", "B02")
    assert setup.spec.watched_bands == without.spec.bands
    assert (setup.signals, setup.dropped_signals) == (without.signals, without.dropped_signals)
    assert [scene.id for scene in setup.spec.scenes] == [scene.id for scene in without.spec.scenes]
    assert sum("B02" not in scene.assets for scene in setup.spec.scenes) == 2


def test_the_plan_counts_the_bytes_of_blue(job):
    without = cw.plan(job.replace(detector={"rule": "controlled"}))
    assert cw.plan(job).bytes_to_read > 1.5 * without.bytes_to_read


def test_reruns_keep_reading_blue_and_equal_detect(job):
    cw.run(job.replace(until="2022-05-31"))
    cw.run(job)
    assert PointReader.of_maps(resolve_maps(job.output)).spec.bands[-1] == "B02"
    cube, maps = cw.open_cube(job).compute(), layers_in(job.output)
    assert list(prepare(cube, job.period.monitor_start, None).cube) == ["B04", "B11", "B02"]
    layers = cw.detect(cube, monitor_start=job.period.monitor_start).compute()
    assert (maps["status"] == cw.Status.CONFIRMED).any()
    np.testing.assert_array_equal(layers["status"], maps["status"][0])
    np.testing.assert_array_equal(layers["magnitude"], maps["magnitude"])

    elsewhere = cube.assign(B02=cube["B02"].isel(x=0, drop=True))
    assert list(prepare(elsewhere, job.period.monitor_start, None).cube) == ["B04", "B11"]


def test_an_output_of_the_earlier_default_goes_on_without_blue(job, tmp_path):
    job = job.replace(output=tmp_path)
    cw.run(job.replace(until="2022-05-31", detector={"rule": "controlled"}))
    assert cw.run(job).to_dict()["rewind"] is None
    setup = PointReader.of_maps(resolve_maps(job)).setup
    assert (setup.job.detector.rule, setup.spec.bands) == ("controlled", ("B04", "B11"))
