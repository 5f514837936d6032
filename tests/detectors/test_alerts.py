"""When alerts are raised, withdrawn and confirmed, and that reruns change none of it."""

from datetime import date
from itertools import pairwise

import numpy as np
import pytest
import rasterio
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import canopywatch as cw
from canopywatch.core.observations import Floats, Observations
from canopywatch.detectors.registry import build_method
from canopywatch.simulate import Scenario, score, simulate_cube
from support import equations
from support.stands import START, calendar, day, detect, forest

DETECTORS = {
    "weighted": cw.Detector(),
    "controlled": cw.Detector(rule="controlled"),
    "joint": cw.Detector(rule="joint"),
    "cusum": cw.Detector(rule="cusum"),
    "counter": cw.Detector(rule="counter"),
    "puhm2020": cw.Detector(preset="puhm2020"),
}
STABLE, PROVISIONAL, CONFIRMED = cw.Status.STABLE, cw.Status.PROVISIONAL, cw.Status.CONFIRMED
each_detector = pytest.mark.parametrize("detector", DETECTORS.values(), ids=DETECTORS)


def centre(cube, detector=None, until=None):
    return detect(cube, detector, until).isel(y=2, x=2)


@pytest.mark.parametrize("every", [5, 10, 30])
@pytest.mark.parametrize(("rule", "at_first"), [("weighted", PROVISIONAL), ("controlled", STABLE)])
def test_a_clear_cut_without_blue_is_confirmed_when_seen_thrice(every, rule, at_first):
    days = calendar(every)
    cube = forest(days, days >= 120)
    views = [centre(cube, DETECTORS[rule], 120 + every * view) for view in range(3)]
    assert [view.status for view in views] == [at_first, PROVISIONAL, CONFIRMED]
    assert (day(views[2].onset_date), day(views[2].change_date)) == (120, 120 + 2 * every)


@each_detector
def test_two_missed_clouds_raise_an_alert_that_is_withdrawn(detector):
    days = calendar(30)
    cube = forest(days, 3.0 * np.isin(days, [120, 150]))
    found = [centre(cube, detector, until).status for until in (120, 150, 180, 360)]
    at_first = PROVISIONAL if detector.rule == "weighted" else STABLE
    assert found == [at_first, PROVISIONAL, STABLE, STABLE]


def test_masked_dates_neither_withdraw_nor_confirm():
    days = calendar()
    assert centre(forest(days, days >= 120, hidden=days > 130)).status == PROVISIONAL


def test_a_slow_decline_is_provisional_before_it_is_confirmed():
    days = calendar()
    cube = forest(days, np.clip(days / 700, 0, 1))
    confirmed = int(day(centre(cube).change_date))
    assert confirmed < 300
    assert centre(cube, until=confirmed - 10).status == PROVISIONAL


def test_a_hazy_fortnight_seen_daily_is_no_change_but_a_season_of_it_is():
    days = np.r_[calendar(years=0), np.arange(0, 120)[:, None, None]]
    no_index = cw.Detector(signals=["B04", "B11", "B12"])
    assert centre(forest(days, 0.25 * ((days > 30) & (days < 45))), no_index).status == STABLE
    days = calendar(15)
    assert centre(forest(days, 0.25 * (days > 30)), no_index).status == CONFIRMED


def test_radar_passes_do_not_refute_what_only_optical_bands_show():
    days = calendar(15)
    optical = forest(days, 0.4 * (days >= 120))
    radar = forest(calendar(6) + 1)[["B04"]].rename(B04="VH") - 14
    both = xr.merge([optical, radar], join="outer")
    assert day(centre(both).change_date) == day(centre(optical).change_date) == 150


@pytest.mark.parametrize("rule", ["controlled", "joint", "cusum", "counter"])
@pytest.mark.parametrize("first_seen", [-60, 40])
def test_a_pixel_joins_after_a_year_and_is_then_monitored(rule, first_seen):
    days, detector = calendar(years=3), DETECTORS[rule]
    cube = forest(days, days >= 700, hidden=days < first_seen)
    found = [centre(cube, detector, first_seen + age).status for age in (350, 380)]
    assert found == [cw.Status.SHORT_HISTORY, STABLE]
    assert day(centre(cube, detector).onset_date) == 700


def test_a_year_with_few_observations_is_not_enough_to_join():
    days = calendar(years=3)
    cube = forest(days, hidden=(days < 0) | (days % 60 > 0))
    assert [centre(cube, until=end).status for end in (600, 660)] == [
        cw.Status.SHORT_HISTORY,
        STABLE,
    ]


def test_a_history_of_one_season_needs_new_observations_to_join():
    days = calendar(5, years=2)
    cube = forest(days, days >= 500, hidden=(days < 0) & (days % 365 > 30))
    detector = cw.Detector(harmonics=3)
    assert centre(cube, detector, 20).status == cw.Status.SHORT_HISTORY
    assert day(centre(cube, detector).onset_date) == 500


def test_the_papers_detector_neither_joins_nor_relearns():
    days, paper = calendar(years=3), DETECTORS["puhm2020"]
    assert centre(forest(days, hidden=days < -60), paper).status == cw.Status.SHORT_HISTORY
    cut = forest(days, days >= 100)
    assert centre(cut, paper).alert_count > centre(cut, paper, 730).alert_count + 5
    assert centre(cut).alert_count == centre(cut, until=365).alert_count


@pytest.mark.parametrize("rule", ["controlled", "joint", "cusum"])
@pytest.mark.parametrize("regrows", [False, True])
def test_a_second_event_gets_its_own_date(rule, regrows):
    days = calendar(years=7)
    first = (days >= 100) * (np.exp(-(days - 100) / 700) if regrows else 0.6)
    cube = forest(days, first + (days >= 2000))
    before, after = (detect(cube, DETECTORS[rule], until) for until in (1990, None))
    assert (day(before.latest_change_date) == day(before.change_date)).all()
    assert (abs(day(after.latest_change_date) - 2025) <= 15).all()
    for layer in ("change_date", "onset_date", "magnitude"):
        xr.testing.assert_identical(after[layer], before[layer])


@pytest.fixture(scope="module")
def eventful():
    """Five years in which pixels join, are felled once or twice, and hide under cloud."""
    days, random, shape = calendar(15, years=5), np.random.default_rng(1), (6, 37)
    cuts = random.uniform(0, 2500, (2, 1, *shape))
    loss = ((days > cuts) * random.uniform(0.1, 1, cuts.shape)).sum(axis=0)
    loss += 2 * (random.random(loss.shape) < 0.05)
    hidden = (days < random.uniform(-2500, 600, shape)) | (random.random(loss.shape) < 0.25)
    cube = forest(days, loss, hidden, shape)
    cube["B12"][::4] = np.nan
    return cube


def advance(method, cube, state):
    count = cube.sizes["time"]
    variables = {band: Floats(cube[band].values) for band in cube}
    everywhere = np.ones(cube.B04.shape[1:], bool)
    passes = Observations(
        cube.time.values, np.full(count, ""), np.zeros(count, int), everywhere, variables
    )
    return method.advance(passes, state)


@each_detector
@settings(max_examples=6)
@given(splits=st.sets(st.integers(73, 190), max_size=12))
def test_any_split_into_runs_gives_the_same_bits(eventful, detector, splits):
    method = build_method(detector, ("B04", "B11", "B12", "NDMI"), START.item())
    ends, state = [0, 72, *sorted(splits), None], None  # the first run has only history
    for first, last in pairwise(ends):
        state = advance(method, eventful.isel(time=slice(first, last)), state)
    whole = advance(method, eventful, None)
    assert {key: value.tobytes() for key, value in state.items()} == {
        key: value.tobytes() for key, value in whole.items()
    }
    assert (method.read_layers(whole)["status"] == CONFIRMED).sum() > 50


@each_detector
def test_chunks_change_no_bit(eventful, detector):
    xr.testing.assert_identical(
        detect(eventful.chunk(y=3, x=13), detector), detect(eventful, detector)
    )


@each_detector
def test_later_scenes_alter_no_confirmation(eventful, detector):
    early, late = detect(eventful, detector, 900), detect(eventful, detector)
    confirmed = early.status == CONFIRMED
    assert confirmed.sum() > 10
    for layer in ("change_date", "onset_date", "magnitude"):
        xr.testing.assert_equal(late[layer].where(confirmed), early[layer])


def literal_innovations(cube, detector):
    """(y, x, signal, time), for signals that rise."""
    keys = {key: getattr(detector, key) for key in ("harmonics", "alpha", "q_trend", "q_season")}
    values = cube[list(detector.signals)].to_dataarray().transpose("y", "x", ...).values
    return np.apply_along_axis(
        lambda z: equations.kalman(day(cube.time), z, min_sigma=0.01, **keys).standardised,
        -1,
        values.astype(float),
    )


@pytest.fixture(scope="module")
def ragged():
    """Irregular dates, on which each band has its own gaps, and losses of every size."""
    random, shape = np.random.default_rng(2), (7, 8)
    days = np.sort(random.choice(np.arange(-1080, 365), 150, replace=False))[:, None, None]
    loss = (days > random.uniform(0, 250, shape)) * random.uniform(0, 1, shape)
    cube = forest(days, loss + 0.5 * (random.random(loss.shape) < 0.05), shape=shape)
    return cube.map(lambda band: band.where(random.random(band.shape) > 0.2))


def test_the_joint_rule_follows_the_equations(ragged):
    detector = cw.Detector(rule="joint", signals=["B04", "B11", "B12"], relearn=False)
    keys = {key: getattr(detector, key) for key in ("alpha", "cap", "drift", "threshold")}
    days = day(ragged.time)[day(ragged.time) >= 0]
    pixels = literal_innovations(ragged, detector).reshape(-1, 3, len(days))
    alerts = [equations.joint_alerts(days, e, **keys) for e in pixels]
    found = detect(ragged, detector)
    assert 20 < sum(map(bool, alerts)) < 50
    np.testing.assert_array_equal(found.alert_count.values.ravel(), [*map(len, alerts)])
    wanted = [days[own[0]] if own else np.nan for own in alerts]
    np.testing.assert_array_equal(day(found.change_date).ravel(), wanted)


def test_the_counter_confirms_on_the_day_of_the_fourteenth_vote_of_27(ragged):
    detector = cw.Detector(rule="counter", signals=["B04", "B11", "B12"], relearn=False)
    days = day(ragged.time)[day(ragged.time) >= 0]

    def vote(e):
        crossing = equations.counter_crossing(e, alpha=0.01, threshold=3)
        return np.inf if crossing is None else days[crossing]

    votes = np.apply_along_axis(vote, -1, literal_innovations(ragged, detector))
    padded = np.pad(votes, ((1, 1), (1, 1), (0, 0)), constant_values=np.inf)
    wanted = np.array(
        [np.sort(padded[y : y + 3, x : x + 3], None)[13] for y, x in np.ndindex(7, 8)]
    )
    assert 5 < np.isfinite(wanted).sum() < 45
    found = day(detect(ragged, detector).change_date).ravel()
    np.testing.assert_array_equal(np.nan_to_num(found, nan=np.inf), wanted)


def test_the_majority_fills_a_hole_and_a_lone_pixels_alert_is_withdrawn():
    days, counter = calendar(), DETECTORS["counter"]
    middle = np.pad([[True]], 2)
    assert centre(forest(days, (days >= 120) * ~middle), counter).status == CONFIRMED
    lone = forest(days, ((days >= 120) & (days <= 200)) * middle)
    assert [centre(lone, counter, end).status for end in (200, 220)] == [PROVISIONAL, STABLE]


@pytest.mark.parametrize(
    ("rule", "recall", "flagged"), [("joint", 0.95, 0.03), ("controlled", 0.9, 0.003)]
)
def test_simulated_clear_cuts_are_confirmed_early_and_dated(rule, recall, flagged):
    scenario = Scenario(seed=21, size=128, cut_share=0.2)
    cube, truth = simulate_cube(scenario)
    found = score(
        cw.detect(cube, monitor_start=scenario.monitor_start, detector={"rule": rule}), truth
    )
    assert found.recall["clear_cut"] > recall
    assert found.delay_observations["clear_cut"] <= 3
    assert found.onset_within_one["clear_cut"] >= 0.9
    assert found.stable_flagged < flagged  # it has a drought


@pytest.mark.parametrize(
    ("site", "by"), [("france", date(2018, 11, 30)), ("romania", date(2019, 6, 26))]
)
def test_the_joint_rule_on_real_forest(real_data, site, by):
    job = cw.Job.from_file(real_data / site / "job.toml")
    cube = cw.open_cube(job).compute(scheduler="synchronous")
    dates = cw.detect(
        cube, monitor_start=job.period.monitor_start, detector=DETECTORS["joint"]
    ).change_date.values
    with rasterio.open(real_data / site / "reference.tif") as file:
        changed, stable = (dates[file.read(1) == label] for label in (1, 0))
    hits, false_alarms = changed[~np.isnat(changed)], (~np.isnat(stable)).sum()
    assert 2 * len(hits) / (len(hits) + len(changed) + false_alarms) >= 0.99
    assert false_alarms <= 0.005 * len(stable)
    assert (hits <= np.datetime64(by)).mean() > 0.5
