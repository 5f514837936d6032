"""The float32 filter against the literal equations, and against stored float64 results."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import canopywatch as cw
from canopywatch.kernels import kalman
from canopywatch.kernels.irls import harmonic_design
from support import equations

SETTINGS = {"min_sigma": 0.005, "alpha": 0.01, "q_trend": 1e-4, "q_season": 1e-3}
START = np.datetime64("2020-01-01")


def run_filter(days, values, harmonics, state=None):
    """The state, and the standardised innovations of values (time, pixel)."""
    days, values = days.astype(np.float32), np.ascontiguousarray(values, np.float32)
    design, split = harmonic_design(days, harmonics), np.searchsorted(days, 0)
    if state is None:
        state = np.full((kalman.state_length(harmonics), values.shape[1]), np.nan, np.float32)
    settings = np.float32(kalman.FilterSettings(0.005, cw.Detector().gate, 1e-4, 1e-3, 0))
    state, departure, spread = kalman.filter_pixels(
        *(values[:split], design[:split], days[:split]),
        *(values[split:], design[split:], days[split:]),
        settings,
        state,
    )
    return state, departure / spread


def series(seed, pixels, *, years=1, missing=0.4, history=90):
    """Seasonal pixels with missed clouds, a third of them cleared at some time."""
    random = np.random.default_rng(seed)
    past = random.choice(np.arange(-1095, 0), history, replace=False)
    days = np.sort([*past, *random.choice(365 * years, 35 * years, replace=False)]).astype(float)
    shape = (len(days), pixels)
    values = 0.12 + 0.03 * np.cos(2 * np.pi * days[:, None] / 365.25 + random.uniform(0, 6, pixels))
    values += random.normal(0, 0.008, shape) + 0.2 * (random.random(shape) < 0.04)
    values += 0.1 * (days[:, None] > random.uniform(0, 3 * 365 * years, pixels))
    values[random.random(shape) < missing] = np.nan
    return days, values.astype(np.float32).astype(float)


def literal(days, values, harmonics):
    return [equations.kalman(days, pixel, harmonics=harmonics, **SETTINGS) for pixel in values.T]


def assert_near(days, values, harmonics, tolerance):
    """Bound the error of every innovation of every pixel.

    An observation on the anomaly test's very limit may go either way, so the equations follow the
    kernel's verdicts. A wrong verdict still shows, in its own innovation or in the later ones.
    """
    _, found = run_filter(days, values, harmonics)
    accepted = np.abs(found) <= np.float32(cw.Detector().gate)
    wanted = np.transpose(
        [
            equations.kalman(
                days, pixel, harmonics=harmonics, accepted=own, **SETTINGS
            ).standardised
            for pixel, own in zip(values.T, accepted.T, strict=True)
        ]
    )
    np.testing.assert_array_equal(np.isnan(found), np.isnan(wanted))
    error = np.nanmax(np.abs(found - wanted) / np.maximum(np.abs(wanted), 1), axis=0)
    assert error.max() < tolerance
    assert np.median(error) < tolerance / 4


@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from([5, 31, 33]))
def test_innovations_follow_the_equations(seed, harmonics, pixels):
    assert_near(*series(seed, pixels), harmonics, tolerance=0.02)


@pytest.mark.parametrize("harmonics", [1, 2, 3])
def test_ten_years_of_float32_do_not_drift(harmonics):
    assert_near(*series(7, 40, years=10), harmonics, tolerance=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_sparse_histories(seed):
    assert_near(*series(seed, 40, missing=0, history=14), 1, tolerance=0.05)


def test_too_few_observations_are_not_fitted():
    days, values = series(1, 3, missing=0)
    values[7:90, 0] = values[8:90, 1] = np.nan
    values[:90, 1][::11] = 0.1
    state, found = run_filter(days, values, 1)
    assert list(state[kalman.JOIN_DAY] == kalman.JOINED) == [False, True, True]
    assert np.isnan(found[:, 0]).all()


def test_a_history_of_one_season_is_a_status_and_no_guess():
    days = np.r_[np.add.outer([-1000, -635, -270], np.arange(0, 24, 3)).ravel(), 10, 100, 200]
    values = np.random.default_rng(0).normal(0.1, 0.005, (len(days), 4))
    cube = xr.Dataset({"B04": (("time", "x"), values)}, {"time": START + days.astype(int)})
    result = cw.detect(
        cube, monitor_start=START, detector=cw.Detector(preset="puhm2020", harmonics=3)
    )
    assert (result.status.values == cw.Status.SHORT_HISTORY).all()


@pytest.mark.parametrize("level", [0.0, 0.1])
def test_a_constant_series_rests_on_the_noise_floor(level):
    days, _ = series(0, 1)
    state, found = run_filter(days, np.full((len(days), 2), level), 2)
    np.testing.assert_allclose(state[kalman.VARIANCE], 0.005**2, rtol=1e-6)
    np.testing.assert_allclose(found, 0, atol=1e-3)


def test_a_pixel_does_not_depend_on_its_neighbours():
    days, values = series(3, 70)
    values[:, 10:45] = np.nan
    values[5, 50], values[100, 51] = np.inf, 1e30
    state, together = run_filter(days, values, 2)
    for pixel in (0, 9, 20, 49, 69):
        own_state, alone = run_filter(days, values[:, [pixel]], 2)
        np.testing.assert_array_equal(alone[:, 0], together[:, pixel])
        np.testing.assert_array_equal(own_state[:, 0], state[:, pixel])


@given(st.integers(0, 10**6), st.integers(90, 125))
def test_going_on_from_the_state_equals_one_pass(seed, split):
    days, values = series(seed, 37)
    state, first = run_filter(days[:split], values[:split], 2)
    state, second = run_filter(days[split:], values[split:], 2, state)
    whole_state, whole = run_filter(days, values, 2)
    np.testing.assert_array_equal(np.vstack([first, second]), whole)
    np.testing.assert_array_equal(state, whole_state)


@pytest.mark.parametrize("harmonics", [1, 2, 3])
def test_alerts_follow_the_equations(harmonics):
    days, red = series(11, 120, years=2)
    moisture = (
        0.5 - series(11, 120, years=2)[1] + np.random.default_rng(0).normal(0, 0.004, red.shape)
    )
    moisture[::7] = np.nan
    times = START + days.astype(int)
    cube = xr.Dataset(
        {"B04": (("time", "x"), red), "NDMI": (("time", "x"), moisture)}, {"time": times}
    )
    detector = cw.Detector(
        preset="puhm2020", signals=["B04", "NDMI"], harmonics=harmonics, min_sigma=0.005
    )
    result = cw.detect(cube, monitor_start=START, detector=detector).compute()

    pairs = list(
        zip(literal(days, red, harmonics), literal(days, moisture, harmonics), strict=True)
    )
    alerts = [
        equations.cusum_alerts(
            np.array([a.standardised, -b.standardised]), alpha=0.01, drift=1, threshold=6
        )
        for a, b in pairs
    ]
    monitored = times[days >= 0]
    wanted = np.array([monitored[own[0]] if own else "NaT" for own in alerts], "datetime64[ns]")
    assert 20 < sum(map(bool, alerts)) < 100
    np.testing.assert_array_equal(result.change_date, wanted)
    np.testing.assert_array_equal(result.alert_count, [*map(len, alerts)])
    for pixel in np.flatnonzero(result.status.values == cw.Status.CONFIRMED)[:20]:
        one = result.isel(x=pixel)
        between = (monitored >= one.onset_date.values) & (monitored <= one.change_date.values)
        means = [np.nanmean(signal.innovation[between]) for signal in pairs[pixel]]
        np.testing.assert_allclose(one.magnitude, means, atol=1e-3)


@pytest.mark.parametrize("harmonics", [1, 2])
def test_real_pixels_agree_with_stored_float64_results(real_data, harmonics):
    stored = np.load(real_data / "france" / "expected.npz")
    days = (stored["dates"] - stored["monitor_start"]).astype(float)
    for band, values in enumerate(stored["reflectance"]):
        start, _ = run_filter(days[days < 0], values[days < 0], harmonics)
        x0 = start[kalman.SLOTS :][: 2 * harmonics + 1].T
        x0_error = np.abs(x0 - stored[f"x0_{harmonics}"][band])
        assert np.percentile(x0_error, 99) < 2e-4 and x0_error.max() < 1e-3
        variance_error = np.abs(start[kalman.VARIANCE] / stored[f"R_{harmonics}"][band] - 1)
        assert np.percentile(variance_error, 99) < 0.02 and variance_error.max() < 0.2
        _, found = run_filter(days, values, harmonics)
        error = np.abs(found - stored[f"standardised_innovation_{harmonics}"][band])
        assert np.nanmedian(error) < 1e-3
        assert np.nanpercentile(error, 99) < 0.03
        # The largest errors follow an observation that lay on the anomaly test's limit.
        assert np.nanmax(error) < 1.5

    coords = {"band": stored["bands"], "time": stored["dates"]}
    cube = xr.DataArray(stored["reflectance"], coords, ("band", "time", "pixel"))
    detector = cw.Detector(preset="puhm2020", harmonics=harmonics, min_sigma=0.005)
    dates = cw.detect(cube, monitor_start=stored["monitor_start"], detector=detector).change_date
    as_numbers = dates.compute().dt.strftime("%Y%m%d").fillna(0).astype(int)
    np.testing.assert_array_equal(as_numbers, stored[f"change_date_{harmonics}"])
