from dataclasses import replace
from datetime import date

import numpy as np
import pytest
import xarray as xr

from canopywatch.errors import InputError
from canopywatch.simulate import Cover, Event, Scenario, simulate_cube

WORLD = Scenario(seed=1, size=96, bands=("B04", "B11"), cut_share=0.2, dieback_share=0.1)


@pytest.fixture(scope="module")
def world():
    return simulate_cube(WORLD)


def test_a_small_world_is_the_corner_of_a_larger_one_and_seeds_differ():
    scenario = replace(WORLD, size=40, dates=6)
    larger, _ = simulate_cube(scenario)
    smaller, _ = simulate_cube(replace(scenario, size=17))
    xr.testing.assert_equal(smaller, larger.isel(y=slice(17), x=slice(17)))
    other, _ = simulate_cube(replace(scenario, seed=2))
    assert not np.array_equal(other.B04, larger.B04, equal_nan=True)
    assert {variable.dtype for variable in larger.values()} == {np.dtype("float32")}


def test_truth_agrees_with_the_cube(world):
    cube, truth = world
    assert set(np.unique(truth.kind)) == set(Event)
    assert truth.forest.values[truth.kind.values > 0].all()
    clear = cube.B04.sel(time=slice("2022", None)).notnull()
    np.testing.assert_array_equal(truth.clear, clear)
    days = clear.time.dt.floor("D")
    first = days.where(clear & (days >= truth.event_date)).min("time", skipna=True)
    np.testing.assert_array_equal(first, truth.first_clear)
    assert truth.event_date.min(skipna=True) >= np.datetime64(WORLD.monitor_start)


def test_cuts_show_at_once_and_dieback_slowly(world):
    cube, truth = world
    usual = cube.B04.where(truth.forest & (truth.kind == Event.NONE)).mean(("y", "x"))
    contrast = cube.B04 / usual
    since = (cube.time - truth.event_date) / np.timedelta64(1, "D")

    def rise(kind, first, last):
        own = contrast.where(truth.kind == kind)
        before = own.where((since < 0) & (since > -60)).median()
        return float(own.where((since >= first) & (since < last)).median() / before)

    assert rise(Event.CLEAR_CUT, 0, 20) > 2
    assert rise(Event.DIEBACK, 0, 20) < 1.25 < rise(Event.DIEBACK, 100, 200)


def test_stable_forest_is_about_as_noisy_as_real_forest(world):
    """The two real sites have a spread of 0.010 and 0.019, and lag-one 0.1 to 0.4."""
    cube, truth = world
    stable = ((truth.forest_type == Cover.BROADLEAF) & (truth.kind == Event.NONE)).values
    angle = 2 * np.pi * cube.time.dt.dayofyear.values / 365.25
    design = np.array([angle**0, *(f(k * angle) for k in (1, 2) for f in (np.sin, np.cos))]).T
    for band, real_sigma in {"B04": 0.010, "B11": 0.019}.items():
        sigmas, lags = [], []
        for series in cube[band].values[:, stable].T[::40]:
            seen = np.isfinite(series)
            residual = series[seen] - design[seen] @ np.linalg.lstsq(design[seen], series[seen])[0]
            sigmas.append(np.median(abs(residual)) / 0.6745)
            residual = residual.clip(-3 * sigmas[-1], 3 * sigmas[-1])
            lags.append(np.corrcoef(residual[1:], residual[:-1])[0, 1])
        assert np.median(sigmas) == pytest.approx(real_sigma, rel=0.35)
        assert 0.1 < np.median(lags) < 0.55


def test_winter_has_gaps_and_some_cloud_passes_as_clear(world):
    cube, truth = world
    seen = cube.B04.notnull().mean(("y", "x")).groupby("time.season").sum()
    assert seen.sel(season="DJF") < seen.sel(season="JJA") / 2
    summer = cube.B04.where(truth.forest & (truth.kind == 0))[cube.time.dt.season == "JJA"]
    assert (summer > 0.07).sum() > 1000


def test_no_cloudiness_masks_nothing():
    cube, _ = simulate_cube(replace(WORLD, size=16, dates=40, cloudiness=0))
    assert cube.B04.notnull().all()


def test_radar_sees_cuts_through_the_rains():
    cube, truth = simulate_cube(
        Scenario.rainy_season(
            size=48, history_start=date(2021, 1, 1), bands=("B04",), cut_share=0.3
        )
    )
    rains = cube.sel(time=slice("2021-11", "2022-04"))
    assert rains.B04.count("time").mean() < 1 and rains.VH.count("time").min() >= 30
    since = (cube.time - truth.event_date.where(truth.kind == Event.CLEAR_CUT)).dt.days
    drop = cube.VH.where(since < 0).mean() - cube.VH.where((since >= 0) & (since < 60)).mean()
    assert 1.5 < drop < 4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"size": 0}, "size = 0"),
        ({"size": 64.5}, "whole number"),
        ({"cloudiness": float("nan")}, "cloudiness = nan"),
        ({"cut_share": 0.95}, "add up to"),
        ({"bands": ("NDVI",)}, "choose among"),
        ({"climate": "polar"}, "temperate or rainy"),
        ({"end": date(2020, 1, 1)}, "is after end"),
        ({"dates": 5000}, "only 585 passes"),
        ({"size": 10_980}, "GiB"),
    ],
)
def test_impossible_scenarios(settings, message):
    with pytest.raises(InputError, match=message):
        simulate_cube(Scenario(**settings))


def test_dates_and_bands_may_be_typed_as_in_a_job():
    typed = Scenario(end="2022-06-30", bands=["red", "b11"])
    assert typed == Scenario(end=date(2022, 6, 30), bands=("B04", "B11"))
