"""The steps that prepare backscatter."""

import functools
from bisect import bisect_left

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import generic_filter

import canopywatch as cw
from canopywatch.assess.trials import candidates
from canopywatch.core.observations import Observations
from canopywatch.detectors.detect import prepare
from canopywatch.detectors.preprocessing import OrbitOffsets, SpeckleFilter
from canopywatch.job.radar import ONE_SIGNAL_DEFAULTS, RADAR_DEFAULTS, with_radar_defaults
from canopywatch.simulate import Scenario, score, simulate_cube
from support.woods import CLEARING, DETECTORS, START, SURROUNDINGS, detect, woods


def applied(step, values, orbits, first_day="2020-12-01"):
    times = np.datetime64(first_day, "ns") + np.arange(len(values)) * np.timedelta64(1, "D")
    values = np.array(values, "f4")
    passes = Observations(times, np.full(len(times), "radar"), np.array(orbits), None, {})
    step.apply("VH", values, passes, {})
    return values


def speckled(dates, side):
    return 10 * np.log10(0.05 * np.random.default_rng(0).gamma(4.4, 1 / 4.4, (dates, side, side)))


def test_the_speckle_filter_is_quegan_and_yus_on_each_orbits_past():
    values, orbits = speckled(12, 8), np.arange(12) % 2
    values[3, 2:4] = np.nan
    power = 10 ** (values / 10)
    means = generic_filter(power, np.nanmean, (1, 5, 5), mode="constant", cval=np.nan)
    textures = [np.nanmean((power / means)[t % 2 : t + 1 : 2], axis=0) for t in range(12)]
    expected = np.where(np.isnan(values), np.nan, 10 * np.log10(means * textures))
    np.testing.assert_allclose(applied(SpeckleFilter(("VH",), 5), values, orbits), expected, 1e-5)


def test_the_speckle_filter_halves_the_noise_and_keeps_the_level():
    values = speckled(30, 40)
    filtered = applied(SpeckleFilter(("VH",), 5), values, np.zeros(30, int))[-1]
    assert filtered.std() < values[-1].std() / 2
    assert (10 ** (filtered / 10)).mean() == pytest.approx(0.05, rel=0.03)


def test_orbits_are_brought_to_one_level_and_a_new_one_is_learnt_first():
    values = np.array([-12, -14] * 4 + [-12, -18] + [-9] * 5)[:, None, None]
    orbits = [1, 2] * 5 + [3] * 5
    levelled = applied(OrbitOffsets(("VH",), np.datetime64("2020-12-09")), values, orbits)
    np.testing.assert_array_equal(levelled.ravel(), [-13] * 9 + [-17] + [np.nan] * 4 + [-13])


def test_a_pixel_without_history_owes_nothing_to_passes_that_missed_it():
    values = np.array([[-12, -14] * 6, [-12, -14] * 6], float).T[:, None]
    values[8, 0, 0] = np.nan
    step = OrbitOffsets(("VH",), np.datetime64("2020-01-01"))
    together, alone = (applied(step, part, [1, 2] * 6) for part in (values, values[..., :1]))
    np.testing.assert_array_equal(together[..., :1], alone)


def test_the_kalman_detector_takes_radar_alone():
    layers = detect(woods()[["VH"]])
    assert list(layers.signal) == ["VH"]
    assert (layers.status[CLEARING] == cw.Status.CONFIRMED).all()
    assert (layers.status[:5] != cw.Status.CONFIRMED).all()


def test_radars_defaults_hold_only_for_radar_alone_and_yield_to_given_keys():
    def chosen(bands, **keys):
        detector = prepare(
            woods(6, 7).assign(VV=lambda cube: cube.VH + 6)[bands], START, keys
        ).detector
        return {key: getattr(detector, key) for key in RADAR_DEFAULTS}

    def usual(**keys):
        return {key: getattr(cw.Detector(**keys), key) for key in RADAR_DEFAULTS}

    assert chosen(["VH"]) == chosen(["NDVI", "VH"], signals=["VH"]) == ONE_SIGNAL_DEFAULTS
    assert chosen(["VV", "VH"], harmonics=2) == RADAR_DEFAULTS | {"harmonics": 2}
    assert chosen(["NDVI", "VH"]) == usual()
    assert chosen(["VH"], rule="controlled") == usual(rule="controlled")


def test_calibration_tries_thresholds_on_both_sides_of_radars_default():
    signals = ("VV", "VH")
    _, tried = candidates(with_radar_defaults(cw.Detector(), signals), None, signals)
    thresholds = [detector.threshold for detector in tried]
    assert (min(thresholds), thresholds[0]) == (1.5, RADAR_DEFAULTS["threshold"])


@pytest.mark.parametrize("bands", [["VH"], ["NDVI", "VH"]], ids=["alone", "beside optical"])
def test_a_long_frost_raises_no_alert_and_hides_no_clearing(bands):
    cube = woods()[bands]
    frozen = (cube.time > np.datetime64("2021-01-10")) & (cube.time < np.datetime64("2021-05-20"))
    depth = np.random.default_rng(0).normal(3.5, 0.4, cube.cover.shape)
    cube["VH"] = cube.VH - frozen * xr.DataArray(depth.astype("f4"), dims=("y", "x"))

    def flagged_elsewhere(layers):
        flagged = np.isin(layers.status, (cw.Status.PROVISIONAL, cw.Status.CONFIRMED))
        flagged[SURROUNDINGS] = False
        return flagged.mean()

    layers = detect(cube)
    assert (layers.status[CLEARING] == cw.Status.CONFIRMED).all()
    assert flagged_elsewhere(layers) == 0
    assert flagged_elsewhere(detect(cube.sel(time=slice("2021-03-31")))) < 0.01
    assert flagged_elsewhere(detect(cube, rule="controlled")) > 0.5


@pytest.mark.parametrize("passes", [1, 2])
def test_radar_alone_confirms_at_the_second_dark_pass_and_never_at_the_first(passes):
    times = pd.date_range("2019-01-01", "2021-06-30", freq="24D")
    values = np.random.default_rng(0).normal(0, 0.5, (2, len(times)))
    values[:, -passes:] -= 6
    bands = {"VV": ("time", values[0] - 8), "VH": ("time", values[1] - 14)}
    assert (detect(xr.Dataset(bands, {"time": times})).status == cw.Status.CONFIRMED) == (
        passes == 2
    )


def test_radar_alone_confirms_the_bolivian_pixel_in_the_month_of_its_clearing(real_data):
    table = pd.read_csv(real_data / "bolivia-pixel" / "series.csv", parse_dates=["date"])
    series = table[table.variable == "s1_vv_db"].set_index("date").value.rename_axis("time")
    layers = cw.detect(series.rename("VV").to_xarray(), monitor_start="2015-10-01")
    assert layers.change_date.values.astype("M8[M]") == np.datetime64("2016-01")


@pytest.mark.parametrize(
    "stored",
    [
        lambda db: 10 ** (db / 10),
        lambda db: 10 ** (db / 20),
        lambda db: 100 * 10 ** (db / 20),
        lambda db: 100 * db,
    ],
    ids=["power", "amplitude", "scaled amplitude", "hundredths of dB"],
)
@pytest.mark.parametrize("name", ["kalman", "bayes"])
def test_backscatter_in_another_unit_is_refused(stored, name):
    cube = woods(6, 7)
    with pytest.raises(cw.InputError, match=r"VH holds values such as .* no backscatter in dB"):
        detect(cube.assign(VH=stored(cube.VH)), **DETECTORS[name])


def test_bands_on_different_grids_are_refused():
    cube = woods(6, 8).drop_vars("cover")
    radar = cube.VH[:, ::2, ::2].rename(y="row", x="column")
    with pytest.raises(cw.InputError, match="must lie on one grid"):
        cw.detect(cube.assign(VH=radar), monitor_start=START)


def test_grids_that_were_merged_without_resampling_are_refused():
    cube = woods(6, 8).drop_vars("cover")
    shifted = cube.VH.assign_coords(x=cube.x + 10, y=cube.y + 10)
    with pytest.raises(cw.InputError, match="one grid"):
        cw.detect(
            xr.merge([cube.NDVI, shifted], join="outer", compat="equals"), monitor_start=START
        )


@pytest.mark.parametrize("name", ["mosum", "mosum-area", "extremes", "kalman-screen"])
def test_a_lone_pixel_is_refused_by_methods_that_need_its_neighbours(name):
    with pytest.raises(cw.InputError, match="the forest around it"):
        detect(woods().isel(y=3, x=3), **DETECTORS[name])


def test_radar_halves_the_delay_in_the_rains_at_the_same_false_alarms():
    period = {"history_start": "2019-11-01", "monitor_start": "2021-11-01", "end": "2022-10-31"}
    cube, truth = simulate_cube(Scenario.rainy_season(size=64, cut_share=0.3, **period))
    cube = cube.where(truth.forest).assign_attrs(speckle_window=5)

    def at_equal_alarms(cube):
        @functools.cache
        def scored(threshold):
            detector = cw.Detector(threshold=threshold)
            return score(cw.detect(cube, monitor_start="2021-11-01", detector=detector), truth)

        thresholds = np.arange(1.5, 9.1, 0.5).tolist()
        quiet = bisect_left(thresholds, True, key=lambda one: scored(one).stable_flagged <= 0.01)
        return scored(thresholds[quiet])

    optical, both = at_equal_alarms(cube.drop_vars(["VV", "VH"])), at_equal_alarms(cube)
    assert both.recall["clear_cut"] > 0.9
    assert both.delay_days["clear_cut"] <= optical.delay_days["clear_cut"] / 2
