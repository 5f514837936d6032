"""`detect` on cubes as users build them."""

import dask
import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import canopywatch as cw

START = "2021-01-01"
CUT = np.datetime64("2021-05-01")


@pytest.fixture(scope="module")
def cube():
    """Forest of 13 × 37 pixels whose first four rows are cleared; one pixel is never seen."""
    random = np.random.default_rng(0)
    times = pd.date_range("2019-01-03 10:30", "2021-12-31", freq="9D")
    shape = (len(times), 13, 37)
    cleared = (times.values > CUT)[:, None, None] & (np.arange(13) < 4)[:, None]
    cloudy = random.random(shape) < 0.3
    cloudy[:, 12, 36] = True
    bands = {"B04": (0.03, 0.07), "B8A": (0.3, -0.08), "B11": (0.13, 0.12)}
    variables = {
        band: (
            ("time", "y", "x"),
            np.where(cloudy, np.nan, random.normal(level + step * cleared, 0.004, shape)).astype(
                "f4"
            ),
        )
        for band, (level, step) in bands.items()
    }
    return xr.Dataset(
        variables, {"time": times, "y": 5e6 - 10 * np.arange(13), "x": 10.0 * np.arange(37)}
    )


@pytest.fixture(scope="module")
def result(cube):
    return cw.detect(cube, monitor_start=START).compute()


def test_a_clearing_is_found_dated_and_measured(cube, result):
    assert (result.status[:4] == cw.Status.CONFIRMED).all()
    assert (result.status[6:12] == cw.Status.STABLE).all()
    assert result.status[12, 36] == cw.Status.NO_DATA
    seen = cube.time.dt.floor("D").where(cube.B04.notnull()).values
    np.testing.assert_array_equal(result.last_observed, np.fmax.reduce(seen))
    first_view = np.fmin.reduce(seen[cube.time > CUT])
    assert (result.onset_date == first_view)[:4].mean() > 0.95
    assert list(result.signal) == ["B04", "B11", "NDMI", "NDVI"]
    np.testing.assert_allclose(result.magnitude[:2, :4].mean(("y", "x")), [0.07, 0.12], atol=0.005)
    assert result.change_date[6:].isnull().all()
    assert result.attrs["dropped_signals"] == ["B05", "B12"]


def test_building_the_result_computes_nothing(cube):
    def refuse(*_, **__):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=refuse):
        lazy = cw.detect(cube.chunk(time=7, x=10), monitor_start=START)
    assert all(variable.chunks for variable in lazy.data_vars.values())


@settings(max_examples=8)
@given(st.integers(3, 13), st.integers(5, 37), st.integers(20, 130), st.integers(0, 99))
def test_chunks_and_order_change_no_bit(cube, result, rows, cols, dates, seed):
    shuffled = cube.isel(time=np.random.default_rng(seed).permutation(cube.sizes["time"]))
    chunked = shuffled.chunk(y=rows, x=cols, time=dates)
    xr.testing.assert_identical(cw.detect(chunked, monitor_start=START).compute(), result)


def test_worker_processes_give_the_same_bits(cube, result, on_cluster):
    xr.testing.assert_identical(cw.detect(cube.chunk(x=9), monitor_start=START).compute(), result)


@pytest.mark.parametrize(
    "rebuild",
    [
        lambda cube: cube.to_dataarray("band").transpose("time", "band", "y", "x"),
        lambda cube: (
            cube.to_dataarray("band").transpose("x", "y", "time", "band").copy().chunk(band=1)
        ),
        lambda cube: cube.rename(B04="red", B8A="nir08", B11="b11"),
        lambda cube: (
            cube.astype("f8")
            .transpose("y", "x", "time")
            .map(lambda v: v.copy(data=np.ascontiguousarray(v)))
        ),
        lambda cube: cube.assign(scl=cube.B04 * 0, height=cube.y * cube.x),
        lambda cube: cube.assign_coords(time=cube.indexes["time"].tz_localize("UTC")),
    ],
)
def test_other_forms_of_the_same_cube(cube, result, rebuild):
    xr.testing.assert_identical(cw.detect(rebuild(cube), monitor_start=START).compute(), result)


def test_a_dictionary_serves_as_the_detector(cube):
    keys = {"signals": ["NDVI"], "threshold": 3}
    by_keys, by_table = (
        cw.detect(cube, monitor_start=START, detector=given).compute()
        for given in (keys, cw.Detector(**keys))
    )
    xr.testing.assert_identical(by_keys, by_table)
    with pytest.raises(cw.InputError, match="or a dictionary of its keys"):
        cw.detect(cube, monitor_start=START, detector="mosum")


@pytest.mark.parametrize(
    "choose",
    [
        lambda cube: cube.isel(
            y=xr.DataArray([1, 8], dims="plot"), x=xr.DataArray([5, 5], dims="plot")
        ),
        lambda cube: cube.isel(y=[1, 8], x=[5]),
        lambda cube: cube.isel(y=[1, 8, 9], x=[5, 6, 30]),
    ],
    ids=["points", "one column", "scattered rows and columns"],
)
def test_the_counter_needs_no_vote_of_neighbours_that_are_none(cube, choose):
    layers = cw.detect(choose(cube), monitor_start=START, detector={"rule": "counter"})
    assert (layers.status[0] == cw.Status.CONFIRMED).all()
    assert (layers.status[1] == cw.Status.STABLE).all()


@pytest.mark.parametrize("name", ["B11", "NDVI", "wetness"])
@pytest.mark.parametrize("unit", [1, 10_000])
def test_normalising_by_the_area_works_in_any_unit(cube, name, unit):
    """A drought in the whole area is no change, and the clearing still is."""
    sign = 1 if name == "B11" else -1
    values = cube.B11 if name == "B11" else 0.9 - cube.B11
    values = ((values + 0.1 * sign * (cube.time > CUT)) * unit).rename(name).chunk(x=20)
    keys = {"signals": [name], "min_sigma": 0.01 * unit, "normalise": "area"}
    keys["directions"] = {name: "rises" if sign > 0 else "falls"}
    status = cw.detect(values, monitor_start=START, detector=keys).status.values
    assert (status[:4] == cw.Status.CONFIRMED).all()
    assert (status[4:12] == cw.Status.STABLE).all()


def test_the_crs_is_kept(cube):
    assert cw.detect(cube.rio.write_crs(32633), monitor_start=START).rio.crs.to_epsg() == 32633


def test_one_pixel_and_a_signal_of_ones_own(cube):
    own = (1 - cube.B11[:, 0, 0]).rename("greenness")
    falling = cw.detect(
        own, monitor_start=START, detector=cw.Detector(directions={"greenness": "falls"})
    )
    rising = cw.detect(
        own, monitor_start=START, detector=cw.Detector(directions={"greenness": "rises"})
    )
    assert (falling.status.values, rising.status.values) == (cw.Status.CONFIRMED, cw.Status.STABLE)


def test_with_no_monitoring_dates_nothing_is_called_stable(cube):
    status = cw.detect(cube.sel(time=slice("2020")), monitor_start=START).status
    assert (status[:12] == cw.Status.UNSEEN).all()


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda cube: cube.B04.values, {}, "Give an xarray"),
        (lambda cube: cube.isel(time=0, drop=True), {}, "no dimension 'time'"),
        (lambda cube: cube.B04.rename(None), {}, "does not say what it holds"),
        (lambda cube: cube.assign(red=cube.B04), {}, "B04 as B04 and red"),
        (lambda cube: cube[["B8A"]], {}, "none of the default signals"),
        (lambda cube: cube, {"detector": cw.Detector(signals=["NBR"])}, "NBR needs B12"),
        (lambda cube: cube, {"monitor_start": "2019-04-01"}, "88 days of history"),
        (lambda cube: cube, {"monitor_start": "spring"}, "'spring' is no date"),
        (lambda cube: cube, {"monitor_start": "01/06/2021"}, "year-month-day"),
        (lambda cube: cube, {"monitor_start": None}, "Give the first day of monitoring"),
        (lambda cube: cube.assign(B11=cube.B11.rename(x="x20")), {}, "on one grid"),
        (lambda cube: cube * 10_000, {}, "reflectance from 0 to 1"),
    ],
)
def test_bad_cubes_are_explained(cube, spoil, options, message):
    with pytest.raises(cw.InputError, match=message):
        cw.detect(spoil(cube), **{"monitor_start": START} | options).compute()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"harmonics": 4}, "harmonics = 4"),
        ({"signals": ["NDWI"]}, "Did you mean"),
        ({"signals": []}, "at least one"),
        ({"min_sigma": 0}, "above 0"),
        ({"min_sigma": {"B99": 0.1}}, "B99"),
        ({"preset": "puhm2020", "drift": 3}, "nothing would ever be detected"),
        ({"preset": "puhm"}, "puhm2020"),
        ({"treshold": 3}, "Did you mean threshold"),
    ],
)
def test_bad_settings_are_explained(keys, message):
    with pytest.raises(cw.InputError, match=message) as caught:
        cw.Detector(**keys)
    assert len(str(caught.value).splitlines()) == 1


def test_the_preset_is_the_papers_and_yields_to_given_keys():
    paper = cw.Detector(harmonics=2).replace(preset="puhm2020")
    assert (paper.rule, paper.harmonics, paper.drift, paper.threshold) == ("cusum", 2, 1, 6)
    assert (paper.clip, paper.relearn) == (pytest.approx(2.5758, abs=1e-4), False)
