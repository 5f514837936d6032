"""A job with indices of its own, from the job file to the maps, the state and the pages."""

import json
import tomllib
from datetime import date
from pathlib import Path

import numpy as np
import pytest
import rasterio
from pyproj import Transformer

import canopywatch as cw
from support.dialects import BUILT_CUT, Product, built_series, write_series
from support.small_jobs import assert_same, job_for, maps_of

DETECTOR = """
[detector]
signals = ["Fine", "Coarse", "Mixed"]
normalise = "area"

[detector.indices]
Fine = { formula = "red / green", direction = "rises", min_sigma = 0.05 }
Coarse = { formula = "B11 / B8A", direction = "rises", min_sigma = 0.03 }
Mixed = { formula = "B8A / B04", direction = "falls", min_sigma = 0.5 }
"""
KEYS = tomllib.loads(DETECTOR)["detector"]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """A job that has run once."""
    folder = tmp_path_factory.mktemp("own-indices")
    write_series(folder, "earth-search-c1", built_series())
    job = job_for(folder, folder / "items.json").replace(detector=KEYS, products={})
    cw.run(job)
    return job


def test_the_maps_and_pages_name_the_indices(job):
    maps = maps_of(job)
    assert (maps["status"][0][BUILT_CUT] == cw.Status.CONFIRMED).all()
    assert (maps["status"] == cw.Status.CONFIRMED).sum() == maps["status"][0][BUILT_CUT].size
    with rasterio.open(Path(job.output, "magnitude.tif")) as file:
        assert file.descriptions == ("Fine", "Coarse", "Mixed")
    assert "Mixed" in Path(job.output, "report.html").read_text()
    recorded = json.loads(Path(job.output, "run.json").read_text())["settings"]["detector"]
    assert recorded["indices"]["Fine"]["formula"] == "B04 / B03"


def test_worker_processes_continue_to_the_same_maps(job, tmp_path, on_cluster):
    later = job.replace(output=tmp_path / "out")
    cw.run(later.replace(period=later.period.replace(end=date(2022, 3, 1))))
    assert_same(maps_of(later), maps_of(job))


def test_detect_and_explain_agree_with_the_run(job):
    maps, start = maps_of(job), job.period.monitor_start
    layers = cw.detect(cw.open_cube(job), monitor_start=start, detector=KEYS)
    np.testing.assert_array_equal(layers.magnitude.compute(scheduler="sync"), maps["magnitude"])
    (west, _, _, north), (rows, cols) = Product().bounds, BUILT_CUT
    place = west + 10 * cols.start + 15, north - 10 * rows.start - 15
    explanation = cw.explain(job.output, *place, crs="EPSG:32633")
    assert explanation.status == cw.Status.CONFIRMED
    assert set(explanation.table.signal) == set(KEYS["signals"])


def test_plan_and_check_know_the_indices(job):
    assert "Fine, Coarse, Mixed" in str(cw.plan(job))
    assert "Fine, Coarse, Mixed" in str(cw.check(job))


def test_a_changed_formula_is_refused_by_name_and_a_respelled_one_is_not(job):
    def with_fine(formula):
        indices = KEYS["indices"] | {"Fine": KEYS["indices"]["Fine"] | {"formula": formula}}
        return job.replace(detector=KEYS | {"indices": indices})

    cw.run(with_fine("(b4)/B03"))
    with pytest.raises(cw.StateError, match=r"indices\.Fine was .*B04 / B03.* now .*B04 - B03"):
        cw.run(with_fine("B04 - B03"))


def test_calibration_tries_the_indices_and_prints_them(job, tmp_path):
    (west, _, _, north), references = Product().bounds, tmp_path / "references.csv"
    changed = np.zeros((32, 32), int)
    changed[BUILT_CUT] = 1
    to_degrees = Transformer.from_crs(32633, 4326, always_xy=True).transform
    lines = ["lon,lat,change"]
    for row, col in np.ndindex(changed.shape):
        lon, lat = to_degrees(west + 10 * col + 5, north - 10 * row - 5)
        lines.append(f"{lon},{lat},{changed[row, col]}")
    references.write_text("\n".join(lines))
    calibration = cw.calibrate(job, references, sweep={"threshold": [4, 5]})
    assert calibration.changed_pixels == changed.sum()
    printed = cw.Detector(**tomllib.loads(str(calibration))["detector"])
    assert printed.own_indices == job.detector.own_indices
