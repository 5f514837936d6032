"""The weighted rule: haze, noisy seasons, loss that darkens, and suspicions."""

from collections import defaultdict
from itertools import pairwise

import numpy as np
import pytest
import xarray as xr

import canopywatch as cw
from canopywatch.core.observations import ALL, Floats, Observations, select_dates
from canopywatch.detectors.base import Observer
from canopywatch.detectors.controlled import ControlledCusum
from canopywatch.detectors.filters import Filters
from canopywatch.state.arrays import compress
from support import weighted_rule
from support.stands import START, calendar, day, detect, forest, with_blue

STABLE, PROVISIONAL, CONFIRMED = cw.Status.STABLE, cw.Status.PROVISIONAL, cw.Status.CONFIRMED
CONTROLLED = cw.Detector(rule="controlled")
METHOD = ControlledCusum(Filters(cw.Detector(), weighted_rule.SIGNALS, START))


def centre(cube, detector=None, until=None):
    return detect(cube, detector, until).isel(y=2, x=2)


def looking_like(cube, when, **look):
    return cube.assign({band: cube[band].where(~when, value) for band, value in look.items()})


def observe(cube):
    count, variables = cube.sizes["time"], {band: Floats(cube[band].values) for band in cube}
    by_date = cube.time.values, np.full(count, ""), np.zeros(count, int)
    return Observations(*by_date, np.ones(cube.B04.shape[1:], bool), variables)


@pytest.fixture(scope="module")
def eventful():
    """A cell with a drought, gaps, haze, snowy winters, and loss of every strength and colour."""
    days, random, shape = calendar(8)[:160], np.random.default_rng(2), (4, 20)
    row, size = np.arange(4)[:, None], (len(days), *shape)
    loss = (row == 0) * np.linspace(0.1, 1, 20) * (days >= 80) + 0.15 * (days > 120)
    is_winter = (row == 1) & (days % 365 < 60)
    noisy = loss + is_winter * random.normal(0, 0.4, size)
    haze = (random.random(size) < 0.06) * random.uniform(0, 0.05, size)
    cube = with_blue(forest(days, noisy, random.random(size) < 0.2, shape), noisy, haze)
    drowned = (row == 2) & (np.arange(20) < 3) & (days >= 100) & cube.B04.notnull().values
    return days.ravel(), looking_like(cube, drowned, B8A=0.02, B11=0.01, B12=0.01)


class Reports(Observer):
    def __init__(self):
        self.strips = defaultdict(list)

    def by_acquisition(self, name, values, rows=ALL):
        self.strips[name].append(values.copy())

    def __getitem__(self, name):
        images = np.concatenate(self.strips[name], axis=1)
        return images.reshape(len(images), -1)


def test_the_kernels_follow_the_equations(eventful):
    days, cube = eventful
    bands = {name: cube[name].values.reshape(len(days), -1).astype(float) for name in cube}
    score, clarity = (values[days >= 0] for values in weighted_rule.scores(days, bands))
    METHOD.advance(observe(cube), None, reports := Reports())
    seen = np.isfinite(score)
    assert (score > weighted_rule.THRESHOLD).any(axis=0).sum() > 15 and (clarity < 0.5).sum() > 20
    np.testing.assert_allclose(reports["haze_weight"][seen], clarity[seen], atol=0.02)
    np.testing.assert_allclose(reports["cusum"][seen], score[seen], atol=0.05)


def test_any_split_of_the_dates_gives_the_same_bits(eventful):
    observations, state = observe(eventful[1]), None
    for first, last in pairwise([0, 135, 136, 146, 147, 148, 155, None]):
        state = METHOD.advance(select_dates(observations, slice(first, last)), state)
    whole = METHOD.advance(observations, None)
    assert {k: v.tobytes() for k, v in state.items()} == {k: v.tobytes() for k, v in whole.items()}


def test_the_stored_state_is_smaller_than_under_the_controlled_rule():
    observations = observe(with_blue(forest(calendar(30), shape=(32, 32))))
    earlier = ControlledCusum(Filters(CONTROLLED, METHOD.signals, START))
    own, other = (
        sum(len(compress(values)) for values in method.advance(observations, None).values())
        for method in (METHOD, earlier)
    )
    assert own < 0.85 * other


@pytest.mark.parametrize("blue_begins", [-1080, -100, 0])
def test_blue_is_learnt_without_a_history_and_anew_after_a_clearing(blue_begins):
    days = calendar(15, years=4)
    loss, haze = (days >= 450) * (np.arange(5) == 0), 0.04 * np.isin(days, [420, 1380])
    cube = with_blue(forest(days, loss), 1.5 * loss, haze)
    cube["B02"] = cube.B02.where(days >= blue_begins)
    METHOD.advance(observe(cube), None, reports := Reports())
    monitored = days[days >= 0]
    is_judged = (monitored >= 390) & (monitored < 450) | (monitored > 1100)
    weights, is_hazy = reports["haze_weight"][is_judged], haze[days >= 0][is_judged] > 0
    assert (weights[is_hazy] < 0.5).all() and (weights[~is_hazy].mean(axis=0) > 0.85).all()


@pytest.mark.parametrize("every", [5, 30])
def test_with_blue_a_clear_cut_is_confirmed_at_its_second_view(every):
    days = calendar(every)
    cube = with_blue(forest(days, days >= 120), days >= 120)
    first, last = centre(cube, until=120), centre(cube)
    assert (first.status, day(first.provisional_date)) == (PROVISIONAL, 120)
    assert first.provisional_strength > 8
    assert day(last.change_date) == 120 + every
    assert last.provisional_date.isnull() and last.provisional_strength.isnull()


def test_one_view_never_confirms_however_low_the_threshold():
    days = calendar(30)
    cube = with_blue(forest(days, days == 120), days == 120)
    assert centre(cube, cw.Detector(threshold=3)).status == STABLE


def test_three_hazy_views_are_no_change_and_no_suspicion():
    days = calendar(15)
    cube = with_blue(forest(days), haze=0.08 * np.isin(days, [120, 135, 150]))
    assert centre(cube, CONTROLLED).status == CONFIRMED
    assert [centre(cube, until=until).status for until in (120, 150, None)] == [STABLE] * 3


def test_a_clear_view_refutes_a_suspicion_and_a_hazy_one_does_not():
    days = calendar(15)
    cube = with_blue(forest(days, days == 120), days == 120, haze=0.04 * (days == 135))
    assert [centre(cube, until=until).status for until in (135, 150)] == [PROVISIONAL, STABLE]


def test_ground_that_stays_as_grey_as_haze_is_confirmed_in_the_end():
    days = calendar(15)
    found = centre(with_blue(forest(days, days >= 120), loss=4 * (days >= 120)))
    assert 150 < day(found.change_date) <= 300


@pytest.mark.parametrize(
    ("look", "status"),
    [
        ({"B04": 0.04, "B8A": 0.07, "B11": 0.12, "B12": 0.13}, CONFIRMED),
        ({"B04": 0.03, "B8A": 0.015, "B11": 0.005, "B12": 0.004}, CONFIRMED),
        ({"B04": 0.015, "B8A": 0.11, "B11": 0.04, "B12": 0.02}, STABLE),
        ({"B04": 0.15, "B8A": 0.3, "B11": 0.06, "B12": 0.04}, STABLE),
    ],
    ids=["char", "water", "shadow", "snow"],
)
def test_loss_that_darkens_is_confirmed_within_six_views(look, status):
    days = calendar()
    cube = looking_like(forest(days), days >= 120, **look)
    assert centre(cube, until=170).status == status


def test_a_season_that_was_always_noisy_needs_more_evidence():
    days, ndvi = calendar(15), {"signals": ["NDVI"]}
    winter = 0.13 * (days % 365 < 75)
    unsteady = winter * np.where(days < 0, np.where(days % 2, 1, -1), 1)
    assert centre(forest(days, unsteady), ndvi, 300).status == STABLE
    assert centre(forest(days, winter * (days >= 0)), ndvi, 300).status == CONFIRMED


def test_scenes_over_six_years_old_change_nothing():
    days = np.arange(-4500, 365, 30)[:, None, None]
    cube = forest(days, 0.5 * (days < -2200) + 0.5 * (days >= 120))
    found = detect(cube)
    assert (found.status == CONFIRMED).all()
    xr.testing.assert_equal(found, detect(cube.isel(time=days.ravel() > -2200)))


def test_explain_shows_the_haze_weight():
    days = calendar(15)
    cube = with_blue(forest(days, days >= 240), days >= 240, haze=0.04 * (days == 120))
    explained = cw.explain(cube.isel(y=2, x=2), monitor_start=START)
    weights = explained.table.dropna(subset="haze_weight").groupby("date")["haze_weight"].first()
    assert list(weights.index[weights < 0.5]) == [START + 120]


@pytest.mark.parametrize("scale", [1e-4, 10_000])
def test_blue_that_is_no_reflectance_is_left_out_with_a_warning(scale, caplog):
    days = calendar(15)
    cube = with_blue(forest(days, days >= 120), days >= 120)
    found = detect(cube.assign(B02=cube.B02 * scale))
    xr.testing.assert_equal(found, detect(cube.drop_vars("B02")))
    assert "B02 holds values such as" in caplog.text and "It is left out" in caplog.text


def test_an_explanation_gives_the_suspicion_and_then_the_last_intact_view():
    days = calendar(15)
    pixel = with_blue(forest(days, days >= 120), days >= 120).isel(y=2, x=2)
    before, first = (START + np.timedelta64(n, "D") for n in (105, 120))
    suspected = cw.explain(pixel.sel(time=slice(first)), monitor_start=START).facts()[1]
    assert suspected["Suspected"].startswith(f"since {first}, with a strength of ")
    confirmed = cw.explain(pixel, monitor_start=START).facts()[1]
    assert (confirmed["Last intact"], confirmed["Began"]) == (str(before), str(first))
    assert "Suspected" not in confirmed
