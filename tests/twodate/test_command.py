"""`canopywatch compare`, from its inputs to the files that it leaves."""

import json
import shutil

import numpy as np
import pyogrio
import pytest
import rasterio
from PIL import Image
from rio_cogeo import cog_validate
from typer.testing import CliRunner

import canopywatch as cw
from canopywatch.cli import app
from canopywatch.simulate import Event, Scenario, simulate
from support.pairs import pixel_f1, stored
from support.servers import serve_files, serve_s3
from support.user_files import write_raster

SUMMERS = "2021-06-01/2021-07-31", "2022-07-01/2022-08-31"


def command(*arguments):
    return CliRunner().invoke(app, ["compare", *map(str, arguments)], catch_exceptions=False).output


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def files(pair, tmp_path_factory):
    folder = tmp_path_factory.mktemp("images")
    paths = [folder / "S2_20210715.tif", folder / "<b>2022-07-25.tif"]
    for path, image in zip(paths, pair, strict=False):
        write_raster(path, stored(image), image.rio.transform(), nodata=0)
        with rasterio.open(path, "r+") as file:
            file.descriptions = tuple(image)
    return paths


@pytest.fixture(scope="module")
def written(files, tmp_path_factory):
    output = tmp_path_factory.mktemp("output")
    return output, command(*files, "--output", output, "--min-patch-ha", 0.3)


def test_the_files_hold_the_layers_after_the_mapping_unit(files, written):
    output, printed = written
    maps, raw = cw.open_output(output).compute(), cw.compare(*files).compute()
    for name in ("primary_cluster", "magnitude", "change_type"):
        np.testing.assert_array_equal(maps[name], raw[name])
        assert cog_validate(output / f"{name}.tif", quiet=True)[0]
    assert (maps.status == cw.Status.BELOW_MAPPING_UNIT).any()
    np.testing.assert_array_equal(maps.status.where(maps.status != 3, 2), raw.status)

    areas = pyogrio.raw.read(output / "changes.gpkg", columns=["area_ha"])[3][0]
    assert areas.min() >= 0.3
    assert areas.sum() == pytest.approx(int((maps.status == 2).sum()) / 100)
    assert f"{areas.sum():.2f} ha changed, in {len(areas)} patches" in printed
    record = json.loads((output / "compare.json").read_text())
    assert record["threshold"] == raw.threshold
    assert set(contents(output)) == {*record["files"], "compare.json", ".published.json"}


def test_the_report_has_the_dates_and_the_threshold_plot(written):
    output, _ = written
    report = (output / "report.html").read_text(encoding="utf-8").replace("\u00a0", " ")
    assert "between 15 Jul 2021 and 25 Jul 2022" in report
    assert "The share of the area above each magnitude" in report
    assert "&lt;b&gt;2022" in report
    assert "<b>2022" not in report
    assert Image.open(output / "threshold.png").size == (900, 456)
    item = json.loads((output / "item.json").read_text())
    assert item["properties"]["start_datetime"].startswith("2021-07-15")


def test_the_maps_can_be_assessed(pair, written, tmp_path):
    cut, (output, _) = pair[2].cut, written
    reference = write_raster(tmp_path / "cut.tif", cut.values.astype("u1"), cut.rio.transform())
    assessment = cw.assess_accuracy(output, reference)
    mapped = cw.open_output(output).status.values == 2
    counts = np.bincount((2 * mapped + cut.values).ravel())
    assert sorted(np.ravel(assessment.to_dict()["blind"]["counts"])) == sorted(counts)


def test_undated_files_get_no_item_until_their_dates_are_given(files, tmp_path):
    undated = [shutil.copy(path, tmp_path / f"{n}.tif") for n, path in enumerate(files)]
    arguments = *undated, "--output", tmp_path, "--method", "cva"
    assert "Give them with --dates" in command(*arguments)
    assert not (tmp_path / "item.json").exists()
    command(*arguments, "--dates", "2021-07-15/2022-07-25")
    assert (tmp_path / "item.json").exists()


def test_another_method_replaces_only_the_earlier_comparison(files, tmp_path):
    command(*files, "--output", tmp_path, "--method", "mad")
    (tmp_path / "notes.txt").write_text("mine")
    command(*files, "--output", tmp_path, "--method", "cva")
    assert set(cw.open_output(tmp_path)) == {"status", "magnitude", "difference"}
    earlier = contents(tmp_path)
    assert earlier["notes.txt"] == b"mine"
    with pytest.raises(cw.InputError, match="as dark as forest"):
        command(*files, "--output", tmp_path, "--max-red", 0)
    assert contents(tmp_path) == earlier


@pytest.mark.parametrize("name", ["status.tif", "magnitude.tif", "report.html"])
def test_other_files_are_never_replaced(files, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(cw.InputError, match=f"holds {name}, which no comparison wrote"):
        command(*files, "--output", tmp_path)
    assert contents(tmp_path) == {name: b"mine"}


def test_a_cluster_writes_the_same_maps_to_s3(files, written, client):
    with serve_s3(client=client) as s3:
        options = "--min-patch-ha", 0.3, "--scheduler", client.scheduler.address
        command(*files, "--output", f"{s3.url}/out", *options)
        listed = s3.client.list_objects_v2(Bucket=s3.bucket)["Contents"]
        status = s3.client.get_object(Bucket=s3.bucket, Key="out/status.tif")["Body"].read()
    assert {one["Key"] for one in listed} == {f"out/{name}" for name in contents(written[0])}
    assert status == contents(written[0])["status.tif"]


@pytest.fixture(scope="module")
def simulation(tmp_path_factory):
    scenario = Scenario(
        size=96,
        seed=1,
        history_start="2020-08-01",
        monitor_start="2021-08-01",
        end="2022-08-31",
        dates=30,
        bands=("B04", "B8A", "B11"),
        cloudiness=0.05,
        cut_share=0.06,
        windthrow_share=0,
        thinning_share=0,
        dieback_share=0,
    )
    return simulate(tmp_path_factory.mktemp("simulation"), scenario)


def test_two_windows_of_a_job_are_its_cubes_under_its_mask(simulation, tmp_path):
    command(*SUMMERS, "--job", simulation.job_file, "--output", tmp_path, "--min-patch-ha", 0)
    status, truth = cw.open_output(tmp_path).status.values, simulation.truth.compute()
    np.testing.assert_array_equal(status == cw.Status.NOT_FOREST, ~truth.forest)
    assert pixel_f1(status == 2, truth.kind == Event.CLEAR_CUT) > 0.7

    cube = cw.open_cube(cw.Job.from_file(simulation.job_file), bands=["B04", "B8A", "B11"])
    cubes = (cube.sel(time=slice(*summer.split("/"))) for summer in SUMMERS)
    np.testing.assert_array_equal(cw.compare(*cubes).status, status)


def test_each_window_is_searched_once(simulation):
    with serve_files(simulation.folder) as server:
        job = cw.Job.from_file(simulation.job_file)
        job = job.replace(source=job.source.replace(catalog=f"{server.url}/items.json"))
        cw.open_cube(job)
        in_one_search = server.requests
        cw.compare(*SUMMERS, job=job)
        assert 0 < server.requests - in_one_search <= 2 * in_one_search


def test_a_window_without_scenes(simulation):
    with pytest.raises(
        cw.InputError, match="no scene of the area in the window 2010-01-01/2010-12"
    ):
        cw.compare("2010/2010", SUMMERS[1], job=simulation.job_file)


def test_a_job_cuts_rasters_to_its_area(files, simulation):
    job = cw.Job.from_file(simulation.job_file)
    assert cw.compare(*files, job=job).rio.bounds() == simulation.grid.bounds
    elsewhere = job.replace(area=cw.Area(bbox=(5, 50, 5.01, 50.01)))
    with pytest.raises(cw.InputError, match=r"The job's area, at .* does not overlap"):
        cw.compare(*files, job=elsewhere)
