"""A result of `detect` gives the patches, files, samples and figures that a run gives."""

import json
import re
import sys
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr

import canopywatch as cw
from canopywatch.core.dates import decode_dates
from canopywatch.io.storage import Folder
from canopywatch.simulate import Scenario, simulate
from support.small_jobs import in_threads

geopandas = pytest.importorskip("geopandas")

NO_PAGES = {"report": False}
LOADED = Counter()


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """A job that has run, with a mapping unit and stands of its own."""
    folder = tmp_path_factory.mktemp("world")
    scenario = Scenario(seed=3, size=64, dates=48, cut_share=0.4, history_start="2020-01-01")
    with dask.config.set(scheduler="sync"):
        job = cw.Job.from_file(simulate(folder, scenario).job_file)
    west, south, east, north = scenario.grid.bounds
    shapes = shapely.box([west, west + 250], south + 200, [west + 250, east], north)
    stands = geopandas.GeoDataFrame({"stand": ["A", "B"]}, geometry=shapes, crs=scenario.grid.crs)
    stands.to_file(folder / "mine.gpkg")
    job = job.replace(products={"min_patch_ha": 0.3, "stands": folder / "mine.gpkg"} | NO_PAGES)
    with in_threads():
        cw.run(job)
    return job


@pytest.fixture(scope="module")
def lazy(job):
    return cw.detect(cw.open_cube(job))


@pytest.fixture(scope="module")
def result(lazy):
    return lazy.compute()


@pytest.fixture(scope="module")
def exported(lazy, tmp_path_factory):
    return cw.export(lazy, tmp_path_factory.mktemp("parent") / "out", products={"report": True})


def own_cube():
    """One hectare is felled across the border of two chunks, and a speck of 0.09 ha."""
    days = pd.date_range("2020-01-01", "2022-12-31", freq="15D")
    values = np.random.default_rng(0).normal(0.8, 0.01, (len(days), 40, 50)).astype("float32")
    values[days > "2022-03-01", 5:15, 20:30] = values[days > "2022-03-01", 30:33, 3:6] = 0.2
    coords = {
        "time": days,
        "y": 5_500_005 - 10.0 * np.arange(40),
        "x": 500_005.0 + 10 * np.arange(50),
    }
    return xr.Dataset({"NDVI": (("time", "y", "x"), values)}, coords).rio.write_crs(32633)


def detect_own(cube):
    return cw.detect(cube, monitor_start="2022-01-01", detector={"signals": ["NDVI"]})


@pytest.fixture(scope="module")
def own():
    return detect_own(own_cube()).compute()


def test_an_export_equals_the_run(job, exported):
    run, export = Path(job.output), Path(exported)
    names = {path.name for path in run.iterdir() if path.is_file()} - {"run.json"}
    assert {"status.tif", "magnitude.tif", "stands.csv", "early_warnings.geojson"} <= names
    added = {"export.json", ".published.json", "report.html", "map.html"}
    assert {path.name for path in export.iterdir()} == names | added
    tables = {"changes.gpkg", "stands.gpkg"}
    assert [n for n in names - tables if (run / n).read_bytes() != (export / n).read_bytes()] == []
    for name in tables:
        expected = geopandas.read_file(run / name)
        assert len(expected) > 1
        pd.testing.assert_frame_equal(geopandas.read_file(export / name), expected)
    assert (exported.open().status == cw.Status.BELOW_MAPPING_UNIT).any()


def test_the_pages_show_the_figures_and_pictures(exported):
    report = Path(exported, "report.html").read_text(encoding="utf-8")
    hectares = f"{exported.summary.status_ha['confirmed']:,.2f}"
    assert hectares in report and f"{hectares} ha" in repr(exported)
    assert re.search(r"Before: 2021-.*After: 2022-", report, re.S)
    assert "canopywatch alerts" not in report and "canopywatch explain" not in report


@pytest.mark.parametrize(
    "change",
    [
        lambda result: result,
        lambda result: result.chunk(y=23, x=17),
        lambda result: result.isel(y=slice(None, None, -1), x=slice(None, None, -1)),
        lambda result: result.transpose("x", "y", "signal"),
        lambda result: result.rename(x="easting", y="northing"),
    ],
)
def test_patches_are_those_of_the_run_in_any_form(job, result, change):
    pd.testing.assert_frame_equal(cw.patches(change(result)), cw.patches(job))


def test_a_part_may_miss_all_stands(lazy):
    part = lazy.isel(y=slice(48, None))
    found = cw.patches(part, min_patch_ha=0)
    assert "stands" not in found
    assert found.area_ha.sum() == pytest.approx(0.01 * int((part.status == 2).sum()))


def test_patches_of_an_output_cannot_go_below_its_mapping_unit(job, exported):
    every = cw.patches(exported)
    largest = cw.patches(job.output, min_patch_ha=every.area_ha.max())
    assert largest.id.tolist() == [every.id[every.area_ha.idxmax()]]
    for maps in (job, exported):
        with pytest.raises(cw.InputError, match=r"mapping unit of 0\.3 ha"):
            cw.patches(maps, min_patch_ha=0.1)


def test_patches_of_an_own_cube(own):
    found = cw.patches(own)
    assert found.area_ha.tolist() == [1] and found.crs == "EPSG:32633"
    assert found.geometry[0].equals(shapely.box(500_200, 5_499_860, 500_300, 5_499_960))
    assert cw.patches(own, min_patch_ha=0).area_ha.tolist() == [1, 0.09]
    assert cw.patches(own.isel(x=slice(25, None))).area_ha.tolist() == [0.5]
    assert cw.patches(own.isel(y=[5])).area_ha.tolist() == [0.1]
    nothing = cw.patches(own.isel(x=slice(40, None)))
    assert nothing.empty and list(nothing) == list(found)


def test_masked_ground_is_not_called_stable(own, tmp_path):
    masked = own.where(own.x > 500_250).assign_attrs(own.attrs).assign(mine=own.status)
    written = cw.export(masked, tmp_path, products=NO_PAGES)
    assert {k: ha for k, ha in written.summary.status_ha.items() if ha} == {
        "stable": 9.5,
        "confirmed": 0.5,
        "no_data": 10,
    }
    assert "mine" in written.notes[0]


def test_clipped_ground_is_not_called_stable(own, tmp_path):
    east = shapely.box(500_250, 5_499_000, 501_000, 5_501_000)
    written = cw.export(own.rio.clip([east], drop=False), tmp_path, products=NO_PAGES)
    assert [written.summary.status_ha[name] for name in ("stable", "no_data")] == [9.5, 10]


def test_the_codes_come_back_from_files_unchanged(own, tmp_path):
    own.to_zarr(tmp_path / "result.zarr", zarr_format=2)
    own.to_netcdf(tmp_path / "result.nc")
    own.status.rio.to_raster(tmp_path / "status.tif")
    for name in ("result.zarr", "result.nc"):
        with xr.open_dataset(tmp_path / name) as read:
            assert read.status.dtype.kind in "iu" and (read.status == own.status).all()
    with rasterio.open(tmp_path / "status.tif") as raster:
        assert raster.nodata == cw.Status.NO_DATA


def test_an_export_holds_no_secret_of_the_detector(own, tmp_path):
    keys = {"options": {"models": ["http://127.0.0.1/a.onnx?token=SECRET"]}}
    cw.export(own.assign_attrs(detector=json.dumps(keys)), tmp_path, products=NO_PAGES)
    record = (tmp_path / "export.json").read_text()
    assert "a.onnx" in record and "SECRET" not in record


def _load(chunk, block_id=None):
    LOADED[block_id] += 1
    return chunk


@pytest.mark.parametrize("workers_see_the_folder", [True, False])
def test_each_chunk_is_computed_once(own, tmp_path, workers_see_the_folder):
    chunked = own.chunk(y=20, x=25)
    status = chunked.status.data.map_blocks(_load, meta=np.empty((0, 0), np.uint8))
    shared = {name: layer.where(status < 255) for name, layer in chunked.items() if "date" in name}
    chunked = chunked.assign(shared | {"status": chunked.status.copy(data=status)})
    LOADED.clear()
    exists = Folder.exists

    def seen(folder, name):
        return exists(folder, name) and (workers_see_the_folder or "blocks" not in folder.url[-6:])

    with mock.patch.object(Folder, "exists", seen):
        assert cw.export(chunked, tmp_path, products=NO_PAGES).summary.patch_count == 1
    assert list(LOADED.values()) == [1] * 4


def test_an_own_cube_is_exported_on_a_cluster(tmp_path):
    with in_threads(), warnings.catch_warnings(action="error", category=UserWarning):
        written = cw.export(detect_own(own_cube().chunk(x=25)), tmp_path)
    assert written.summary.status_ha["confirmed"] == 1
    assert "1.00" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_exporting_again_keeps_edits(own, tmp_path):
    cw.export(own, tmp_path, products=NO_PAGES)
    cw.patches(tmp_path).assign(permit="A-17").to_file(tmp_path / "changes.gpkg")
    (tmp_path / "notes.txt").write_text("mine")
    cw.export(own.drop_vars("confidence"), tmp_path, min_patch_ha=0, products=NO_PAGES)
    assert cw.patches(tmp_path).permit.fillna("").tolist() == ["A-17", ""]
    assert len(list(tmp_path.glob("edited/*/changes.gpkg"))) == 1
    assert (tmp_path / "notes.txt").exists() and not (tmp_path / "confidence.tif").exists()


def test_a_run_and_a_users_files_are_not_replaced(job, own, tmp_path):
    with pytest.raises(cw.InputError, match="output of a run"):
        cw.export(own, job.output)
    (tmp_path / "status.tif").write_text("mine")
    with pytest.raises(cw.InputError, match=r"status\.tif, which no export wrote"):
        cw.export(own, tmp_path)
    with pytest.raises(cw.InputError, match="is a file"):
        cw.export(own, tmp_path / "status.tif")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: r.drop_vars("spatial_ref"), "no CRS.*write_crs"),
        (lambda r: r.rio.write_crs(3857), "hectares here differ.*Reproject"),
        (lambda r: r.rio.write_crs(2263), "foot.*Reproject"),
        (
            lambda r: r.assign_coords(x=r.x / 1e5, y=r.y / 1e5).rio.write_crs(4326),
            "degree.*Reproject",
        ),
        (lambda r: r.isel(x=slice(None, None, 2)), "not squares"),
        (lambda r: r.isel(x=[0, 1, 2, 9]), "not evenly spaced"),
        (lambda r: r.isel(x=0), "no map"),
        (lambda r: r.sel(y=slice(5_499_700, 5_500_000)), "no pixel"),
        (lambda r: r.status, "whole Dataset"),
        (lambda r: own_cube(), "through detect"),
        (lambda r: r.assign(change_date=r.status), "own types"),
        (lambda r: r.drop_attrs(deep=False), "assign_attrs"),
    ],
)
def test_a_result_that_cannot_give_hectares_is_refused(own, tmp_path, change, message):
    with pytest.raises(cw.InputError, match=message):
        cw.export(change(own), tmp_path / "maps")
    assert not (tmp_path / "maps").exists()


def test_a_small_error_in_the_hectares_is_noted(own, tmp_path):
    far_from_the_meridian = own.assign_coords(x=own.x + 900_000)
    (note,) = cw.export(far_from_the_meridian, tmp_path, products=NO_PAGES).notes
    assert "differ by up to 2%" in note
    assert json.loads((tmp_path / "export.json").read_text())["notes"] == [note]


def test_missing_geopandas_is_named(own):
    with (
        mock.patch.dict(sys.modules, geopandas=None),
        pytest.raises(cw.InputError, match="notebook"),
    ):
        cw.patches(own)


def test_a_result_is_sampled_and_assessed_as_its_export(job, result, exported, tmp_path):
    subjects = (result, exported, job)
    samples = [cw.draw_sample(maps, tmp_path / str(n), size=60) for n, maps in enumerate(subjects)]
    assert len({sample.csv.read_bytes() for sample in samples}) == 1
    table = pd.read_csv(samples[0].csv, encoding="utf-8-sig")
    table["reference"] = np.where((table.stratum == "change") ^ (table.id < 6), "change", "stable")
    table["reference_date"] = np.where(table.reference == "change", "2022-02-01", "")
    table.to_csv(samples[0].csv, index=False)
    first, second = (
        cw.assess_accuracy(m, samples[0].csv, until="2022-11-01") for m in subjects[:2]
    )
    assert first.delay and first.maps == "the result (mapping unit 0.3 ha)"
    assert replace(first, maps=second.maps).to_dict() == second.to_dict()
    finer = cw.draw_sample(result, tmp_path / "finer", size=60, min_patch_ha=0)
    assert finer.stratum_ha["change"] > samples[0].stratum_ha["change"]
    with pytest.raises(cw.InputError, match="min_patch_ha is for a result"):
        cw.draw_sample(exported, tmp_path / "other", min_patch_ha=0)


def test_the_manual_writes_dates_to_a_geotiff(own, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "cubes.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(day = .*?)```", page, re.S)[1], {"result": own})
    with rasterio.open("change_date.tif") as file:
        assert (file.crs, file.nodata) == ("EPSG:32633", 0)
        np.testing.assert_array_equal(decode_dates(file.read(1)), own.change_date)
