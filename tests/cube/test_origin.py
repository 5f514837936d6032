"""A cube or a result tells what it was made from, for as long as that is true."""

import json
import pickle

import pytest
import shapely
import xarray as xr

import canopywatch as cw
from canopywatch.core.grid import Window
from canopywatch.cube.origin import origin_of
from canopywatch.products.results import products_of
from support.dialects import built_series, write_series
from support.small_jobs import job_for


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("origin")
    write_series(folder, "earth-search", built_series())
    return job_for(folder)


@pytest.fixture(scope="module")
def cube(job):
    return cw.open_cube(job)


def test_each_cube_names_its_own_job(job, cube):
    other = job.replace(products={"min_patch_ha": 5})
    assert origin_of(cw.open_cube(other)).job == other
    for same in (cube, cube.copy(deep=True), cube.assign_attrs(title="Mine")):
        origin = origin_of(same)
        assert (origin.job, origin.is_slice, origin.cube) == (job, False, None)
        assert origin.spec.grid.shape == origin.window.shape == (32, 32)


def test_a_slice_knows_its_window_and_so_does_its_result(cube):
    part = cube.sel(x=slice(cube.x[4], cube.x[23])).copy()
    assert origin_of(part).window == Window(0, 4, 32, 20)
    origin = origin_of(cw.detect(part).isel(y=slice(2, 9), x=slice(1, None)))
    assert (origin.window, origin.is_slice) == (Window(2, 5, 7, 19), True)
    assert origin.cube.sizes["x"] == 20


def assigned(cube):
    cube = cube.copy(deep=True)
    cube["B04"][0] = 0
    return cube


@pytest.mark.parametrize(
    "change",
    [
        assigned,
        lambda cube: cube.assign(B04=cube.B04 * 2),
        lambda cube: cube.assign(B04=cube.B11, B11=cube.B04),
        lambda cube: cube.assign_coords(x=cube.x + 10),
        lambda cube: cube.isel(time=slice(1, None)),
        lambda cube: cube.isel(x=slice(None, None, 2)),
        lambda cube: cube.rio.write_crs(32632),
        lambda cube: cube[["B04"]],
        lambda cube: cube.B04,
        lambda cube: pickle.loads(pickle.dumps(cube)),
    ],
)
def test_changed_data_have_no_origin(cube, change):
    assert origin_of(change(cube)) is None
    assert origin_of(cube)


def test_a_result_takes_the_period_and_detector_of_its_job(job, cube):
    result = cw.detect(cube)
    origin = origin_of(result)
    assert (origin.detector, origin.monitor_start) == (job.detector, job.period.monitor_start)
    assert origin_of(origin.cube).job == origin.job == job
    assert json.loads(result.attrs["detector"])["signals"] == ["B04", "B11"]
    assert result.attrs["history_start"] < result.attrs["monitor_start"] < result.attrs["end"]
    assert origin_of(cw.detect(cube, monitor_start=origin.monitor_start)).detector == cw.Detector()
    with pytest.raises(cw.InputError, match="Give the first day of monitoring"):
        cw.detect(cube * 1)


def test_a_masked_result_keeps_the_mapping_unit_of_its_job(job):
    result = cw.detect(cw.open_cube(job.replace(products={"min_patch_ha": 5})))
    for masked in (
        result.where(result.x > result.x[3]),
        result.rio.clip([shapely.box(*result.rio.bounds())]),
    ):
        assert products_of(masked, None, None).min_patch_ha == 5
        assert products_of(masked, None, 1).min_patch_ha == 1


def test_a_result_forgets_a_cube_that_was_changed_in_memory(job, cube):
    mine = xr.Dataset(cube.compute(scheduler="sync").data_vars)
    result = cw.detect(mine, monitor_start=job.period.monitor_start)
    assert origin_of(result).spec is None
    mine["B04"].values[0] = 0.5
    assert origin_of(result) is None


def test_the_origin_enters_no_file(cube, tmp_path):
    first = cube.isel(time=0).compute(scheduler="sync")
    first.rio.to_raster(tmp_path / "first.tif")
    first.to_netcdf(tmp_path / "first.nc")
    assert not any(b"canopywatch" in file.read_bytes() for file in tmp_path.iterdir())
