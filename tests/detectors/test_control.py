"""The default rule: what like forest shares raises no alert, and an alert has a life."""

from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import canopywatch as cw
from canopywatch.core.cells import Cells
from canopywatch.core.grid import Window
from canopywatch.core.layers import ChangeKind, Confidence
from canopywatch.core.observations import Floats, Observations, select_dates
from canopywatch.detectors import stress
from canopywatch.detectors.registry import build_method
from canopywatch.kernels.control import BOUND, CLASSES, MEDIAN, measure_control
from canopywatch.kernels.kalman import JOIN_DAY, JOINED, SLOTS, VARIANCE, state_length
from support.stands import START, calendar, day, detect, forest

SHAPE = (16, 20)
GAP = np.zeros(SHAPE, bool)
GAP[2:6, 3:8] = True
JOINT = {"rule": "joint"}


def stand(days, loss, **options):
    return forest(days, loss, shape=SHAPE, **options)


def drought(days):
    return 0.2 * ((days > 170) & (days < 260))


def observe(cube, cells=Cells()):  # noqa: B008
    count, variables = cube.sizes["time"], {band: Floats(cube[band].values) for band in cube}
    by_date = cube.time.values, np.full(count, ""), np.zeros(count, int)
    return Observations(*by_date, np.ones(cube.B04.shape[1:], bool), variables, cells=cells)


def default_method():
    return build_method(cw.Detector(), ("B04", "B11", "B12", "NDMI", "NDVI"), START.item())


def totals_of(state, inner=np.s_[:16, :20]):
    method = default_method()
    return stress.block_totals(state, inner, method.signals, method.read_layers(state)["status"])


def episodes_of(cube):
    totals = totals_of(default_method().advance(observe(cube), None))
    return (stress.describe([totals], START.item()) or {}).get("episodes", [])


def test_a_drought_raises_no_alert_but_a_felling_in_it_does():
    days = calendar()
    cube = stand(days, drought(days) + GAP * (days >= 200))
    assert (detect(cube, JOINT).status == cw.Status.CONFIRMED).mean() > 0.9
    found = detect(cube)
    np.testing.assert_array_equal(found.status == cw.Status.CONFIRMED, GAP)
    assert set(day(found.onset_date)[GAP]) == {200} and day(found.change_date)[GAP].max() <= 220


def test_the_drought_is_reported_as_stress_of_the_forest():
    days = calendar()
    state = default_method().advance(observe(stand(days, drought(days))), None)
    halves = [totals_of(state, np.s_[0:16, a:b]) for a, b in ((0, 10), (10, 20))]
    report = stress.describe(halves, START.item())
    assert report["episodes"] == [
        {"class": "evergreen forest", "first": "2020-06-29", "last": "2020-09-07", "ongoing": False}
    ]
    assert "under stress from 2020-06-29" in report["sentences"][0]
    calm = default_method().advance(observe(stand(days, 0.0)), None)
    assert stress.describe([totals_of(calm)], START.item())["episodes"] == []


def test_a_felled_class_is_no_stress_of_the_whole_forest():
    days, felled = calendar(), np.zeros(SHAPE, bool)
    felled[:6] = True
    cube = stand(days, felled * (days >= 100))
    # The stand differs from the rest in its history, and so is a class of its own.
    state = default_method().advance(observe(cube + np.float32(0.05) * felled), None)
    totals = totals_of(state)
    assert state["stress"].max() > 640
    assert stress.describe([totals], START.item())["episodes"] == []


@pytest.mark.parametrize("rows", [10, 16])
def test_forest_that_is_mostly_felled_gives_no_verdict(rows):
    days, felled = calendar(), np.zeros(SHAPE, bool)
    felled[:rows] = True
    cube = stand(days, felled * (days >= 100))
    for last in (125, 145, 365):
        assert episodes_of(cube.isel(time=days.ravel() < last)) == []


def test_a_drought_is_ongoing_while_its_forest_stands_and_stays_on_record_after_a_felling():
    days = calendar()
    dry = stand(days, drought(days) + GAP * (days >= 200))
    (during,) = episodes_of(dry.isel(time=days.ravel() < 250))
    assert during["ongoing"] and during["first"] == "2020-06-29"
    (after,) = episodes_of(stand(days, drought(days) + 1.0 * (days >= 290)))
    assert not after["ongoing"] and (after["first"], after["last"]) == ("2020-06-29", "2020-09-07")


def test_stress_is_the_same_however_the_dates_are_split():
    days, method = calendar(), default_method()
    cube = stand(days, drought(days) + GAP * (days >= 200))
    state = None
    for part in (days < 190, (days >= 190) & (days < 215), days >= 215):
        state = method.advance(observe(cube.isel(time=part.ravel())), state)
    np.testing.assert_array_equal(totals_of(state), totals_of(method.advance(observe(cube), None)))


@pytest.mark.parametrize(
    ("values", "episodes"), [([0, 2, 2, 0.5, 2, 2, 0, 0], 1), ([0, 0, 3, 0, 0, 3, 0, 0], 0)]
)
def test_one_odd_date_neither_ends_nor_begins_an_episode_of_stress(values, episodes):
    rows = [(0, -1, 0, 100), *((0, 10 * n, 6400 * value, 100) for n, value in enumerate(values))]
    report = stress.describe([np.array(rows, np.int64)], START.item())
    assert len(report["episodes"]) == episodes


def test_a_storm_that_fills_the_control_is_confirmed():
    days, struck = calendar(years=2), np.random.default_rng(0).random(SHAPE) < 0.85
    found = detect(stand(days, struck * (days >= 300)))
    np.testing.assert_array_equal(found.status == cw.Status.CONFIRMED, struck)


def test_the_survivors_of_a_storm_are_watched_again():
    days, struck = calendar(years=4), ~GAP
    found = detect(stand(days, struck * (days >= 100) + 0.35 * GAP * (days >= 1000)))
    assert (abs(day(found.onset_date)[GAP] - 1000) <= 10).all()


def test_forest_felled_in_the_history_waits_and_is_later_watched_again():
    days = calendar(years=4)
    cube = stand(days, GAP * (0.6 * (days >= -150) + (days >= 1200)))
    assert (detect(cube, JOINT, 300).status.values[GAP] == cw.Status.CONFIRMED).all()
    early, later, last = (detect(cube, until=until) for until in (100, 1100, None))
    assert (early.status.values[GAP] == cw.Status.SHORT_HISTORY).all()
    assert (later.status == cw.Status.STABLE).all()
    assert set(day(last.onset_date)[GAP]) == {1200}


@pytest.mark.parametrize(
    "keys", [{}, JOINT, {"rule": "counter"}, {"method": "mosum", "normalise": "none"}]
)
def test_ground_that_was_never_seen_is_not_called_stable(keys):
    days = calendar()
    status = detect(stand(days, 0.0, hidden=GAP & (days >= 0)), keys).status.values
    np.testing.assert_array_equal(status == cw.Status.UNSEEN, GAP)


def test_confidence_grows_with_later_evidence():
    days = calendar()
    cube = stand(days, GAP * (days >= 120))
    found = [detect(cube, until=until).confidence.values[GAP] for until in (110, 130, 140, 200)]
    assert [set(values) for values in found] == [{level} for level in Confidence]


@pytest.mark.parametrize(
    ("loss", "kind"),
    [
        (lambda days: np.clip((days - 60) / 500, 0, 0.4), ChangeKind.DECLINE),
        (lambda days: 0.4 * (days >= 120), ChangeKind.PARTIAL_LOSS),
        (lambda days: days >= 120, ChangeKind.CLEARING),
    ],
)
def test_the_kind_follows_the_size_and_the_speed_of_the_loss(loss, kind):
    days = calendar(years=2)
    found = detect(stand(days, GAP * loss(days)))
    assert set(found.change_kind.values[GAP]) == {kind}
    assert found.worsened_date.isnull().all() and found.recovered_date.isnull().all()


def test_char_is_a_burn_also_in_stored_units():
    days = calendar()
    cube = stand(days, 0.0)
    for band, step in {"B04": 0.03, "B8A": -0.19, "B11": 0.01, "B12": 0.08}.items():
        cube[band] += (step * GAP * (days >= 120)).astype("f4")
    floors = dict.fromkeys(("B04", "B11", "B12"), 100)
    for found in (detect(cube), detect(cube * 10_000, {"min_sigma": floors})):
        np.testing.assert_array_equal(found.change_kind, GAP * ChangeKind.BURN)


def test_felling_a_dying_stand_is_a_worsening_and_two_missed_clouds_are_none():
    days = calendar(years=2)
    dying = np.clip((days - 60) / 500, 0, 0.4)
    felled = detect(stand(days, GAP * np.where(days >= 500, 1, dying)))
    assert set(felled.change_kind.values[GAP]) == {ChangeKind.CLEARING}
    assert set(day(felled.worsened_date)[GAP]) == {520}
    cloudy = detect(stand(days, GAP * (dying + 2 * np.isin(days, (500, 510)))))
    assert set(cloudy.change_kind.values[GAP]) == {ChangeKind.DECLINE}


def test_a_pixel_recovers_and_may_relapse():
    days = calendar(years=3)
    cube = stand(days, GAP * 0.5 * (((days >= 100) & (days < 300)) | (days >= 800)))
    back, again = detect(cube, until=700), detect(cube)
    assert set(day(back.recovered_date)[GAP]) == {300}
    assert (back.status.values[GAP] == cw.Status.CONFIRMED).all()
    assert again.recovered_date.isnull().all() and (day(again.worsened_date)[GAP] > 800).all()


def test_too_few_pixels_go_without_a_control_and_say_so(caplog):
    days = calendar()
    assert (detect(forest(days, days >= 120)).status == cw.Status.CONFIRMED).all()
    assert "there is no control" in caplog.text


def test_the_control_is_the_median_innovation_of_each_class():
    random, starts = np.random.default_rng(0), np.array([0, 40, 50, *[101] * (CLASSES - 2)])
    observed = random.normal(0.02, 0.03, (1, 101)).astype("f4")
    observed[0, ::7] = np.nan
    state = np.zeros((state_length(1), 101), "f4")
    state[VARIANCE], state[JOIN_DAY], state[SLOTS] = 1e-4, JOINED, 0.01
    control, options = np.zeros((1, CLASSES, 3), "f4"), np.array([0.01, 2.6, 0, 0, 1], "f4")
    design = np.array([[1, 0, 0]], "f4")
    measure_control(observed, design, np.ones(1, "f4"), options, 1, starts, state, control)

    def median(part):
        return np.nanquantile(observed[0, part], 0.5, method="lower") - 0.01

    # The second class has too few pixels, and takes the median of all.
    wanted = [median(np.s_[:40]), median(np.s_[:]), median(np.s_[50:])]
    np.testing.assert_allclose(control[0, :3, MEDIAN], wanted, atol=3e-5)
    np.testing.assert_allclose(control[0, :, BOUND], wanted[1], atol=3e-5)


@pytest.fixture(scope="module")
def eventful():
    days, random = calendar(15, years=3), np.random.default_rng(1)
    cuts = random.uniform(-300, 4000, (2, 1, *SHAPE))
    loss = ((days > cuts) * random.uniform(0.1, 1, cuts.shape)).sum(axis=0) + drought(days)
    loss *= np.where(random.random(SHAPE) < 0.3, days < 600, 1)
    hidden = (days < random.uniform(-6000, 300, SHAPE)) | (random.random(loss.shape) < 0.25)
    return observe(stand(days, loss, hidden=hidden), Cells((8,), ()))


@settings(max_examples=6)
@given(splits=st.sets(st.integers(73, 144), max_size=20))
def test_any_split_into_runs_gives_the_same_bits(eventful, splits):
    method, state = default_method(), None
    for first, last in pairwise([0, 72, *sorted(splits), None]):
        state = method.advance(select_dates(eventful, slice(first, last)), state)
    whole = method.advance(eventful, None)
    assert {k: v.tobytes() for k, v in state.items()} == {k: v.tobytes() for k, v in whole.items()}
    layers = method.read_layers(whole)
    assert whole["sample"].size and layers["recovered_date"].any() and layers["worsened_date"].any()


def test_cells_are_fixed_to_the_anchor_and_take_in_slivers():
    cells = Cells.of_grid((700, 900), anchor=(-200, 130))
    assert cells == Cells((312, 568), (130, 386, 642))
    assert cells.around(Window(0, 380, 10, 10), (700, 900)) == Window(0, 130, 312, 512)
    assert cells.within(Window(300, 130, 100, 512)) == Cells((12,), (256,))
    assert Cells.of_grid((1, 100_000)) == Cells((), (65_536,))


@pytest.mark.parametrize("keys", [{}, {"normalise": "window", "window": 9}])
def test_a_drought_in_one_cell_and_any_chunks_change_no_other(keys):
    days, shape = calendar(30), (6, 520)
    west, cut = np.arange(520) < 256, np.arange(520) % 50 == 5
    cube = forest(days, drought(days) * west + cut * (days >= 120), shape=shape)
    found = detect(cube, keys)
    np.testing.assert_array_equal(found.status[3] == cw.Status.CONFIRMED, cut)
    xr.testing.assert_identical(detect(cube.chunk(x=100, y=4, time=7), keys), found)
