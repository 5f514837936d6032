"""The dates of a change under the default rule: its onset, the view before, and later steps."""

import numpy as np
import pytest

import canopywatch as cw
from canopywatch.core.layers import ChangeKind
from support.stands import calendar, day, detect, forest, leafless

SHAPE = (16, 20)
GAP = np.zeros(SHAPE, bool)
GAP[2:6, 3:8] = True


def stand(days, loss, **options):
    return forest(days, GAP * loss, shape=SHAPE, **options)


@pytest.mark.parametrize("last_clear", [110, 60, -30, -500])
def test_a_felling_lies_between_the_last_clear_view_and_the_onset(last_clear):
    days = calendar()
    found = detect(stand(days, days >= 115, hidden=GAP & (days > last_clear) & (days < 120)))
    assert set(day(found.onset_date)[GAP]) == {120}
    assert set(day(found.last_intact_date)[GAP]) == {last_clear}
    assert np.isnat(found.last_intact_date.values[~GAP]).all()


@pytest.mark.parametrize(("felled", "last_intact"), [(22, -100), (185, 180)])
def test_only_a_view_in_leaf_shows_broadleaves_intact(felled, last_intact):
    days = calendar()
    found = detect(forest(days, np.where(GAP & (days >= felled), 0.6, leafless(days)), shape=SHAPE))
    assert set(day(found.last_intact_date)[GAP]) == {last_intact}
    assert (day(found.onset_date)[GAP] >= felled).all()


def test_a_winter_felling_of_evergreen_forest_keeps_its_narrow_range():
    days = calendar()
    found = detect(forest(days, np.where(GAP & (days >= 22), 1, leafless(days) / 5), shape=SHAPE))
    assert set(day(found.last_intact_date)[GAP]) == {20}
    assert set(day(found.onset_date)[GAP]) == {30}


def test_weak_evidence_before_a_felling_does_not_date_it():
    days = calendar()
    found = detect(stand(days, np.where(days >= 200, 1, 0.04 * (days >= 100))))
    assert set(day(found.onset_date)[GAP]) == {200}


def test_a_drought_before_a_faint_loss_does_not_date_it():
    days = calendar()
    found = detect(forest(days, 0.15 * (days >= 170) + 0.2 * GAP * (days >= 220), shape=SHAPE))
    assert set(day(found.onset_date)[GAP]) == {220}


def test_a_slow_decline_is_dated_from_when_it_first_shows():
    days = calendar()
    found = detect(stand(days, np.clip((days - 60) / 800, 0, 1)))
    assert 60 < np.median(day(found.onset_date)[GAP]) <= 110
    assert np.median(day(found.change_date)[GAP]) >= 150


@pytest.mark.parametrize("felled", [105, 115])
def test_a_hazy_view_shows_neither_the_forest_intact_nor_its_loss(felled):
    days = calendar()
    cube = stand(days, days >= felled)
    cube["B02"] = cube.B04 * 0.55
    for band in cube:
        cube[band] += (0.04 * GAP * (days == 110)).astype("f4")
    found = detect(cube)
    assert (day(found.last_intact_date)[GAP] == 100).all()
    assert (day(found.onset_date)[GAP] == 120).all()


@pytest.mark.parametrize("before", ["dying", "thinned"])
def test_a_later_felling_is_dated_by_its_first_view(before):
    days = calendar(years=3)
    earlier = np.clip((days - 60) / 500, 0, 0.4) if before == "dying" else 0.3 * (days >= 60)
    found = detect(stand(days, np.where(days >= 800, 1, earlier)))
    assert set(found.change_kind.values[GAP]) == {ChangeKind.CLEARING}
    assert set(day(found.worsened_onset_date)[GAP]) == {800}
    assert set(day(found.worsened_date)[GAP]) == {820}


def test_a_loss_that_shows_more_in_some_years_does_not_worsen():
    days = calendar(years=4)
    spring = (days % 365 > 50) & (days % 365 < 110)
    cube = stand(days, (days >= 150) * (0.3 + spring * np.where(days > 1000, 0.36, 0.26)))
    assert detect(cube, {"rule": "controlled"}).worsened_date.notnull().values[GAP].all()
    assert detect(cube).worsened_date.isnull().all()


def test_a_relapse_within_a_year_withdraws_the_recovery_and_is_no_news():
    days = calendar(years=2)
    found = detect(stand(days, 0.5 * (((days >= 100) & (days < 300)) | (days >= 450))))
    assert (found.status.values[GAP] == cw.Status.CONFIRMED).all()
    assert found.worsened_date.isnull().all() and found.recovered_date.isnull().all()


def test_drowned_forest_is_a_clearing_that_does_not_recover():
    days = calendar(years=2)
    cube = stand(days, 0)
    for band, water in {"B04": 0.03, "B8A": 0.04, "B11": 0.015, "B12": 0.01}.items():
        cube[band] = cube[band].where(~(GAP & (days >= 120)), water)
    found = detect(cube)
    assert set(found.change_kind.values[GAP]) == {ChangeKind.CLEARING}
    assert found.recovered_date.isnull().all()


@pytest.mark.parametrize("felled", [-300, -180, -90])
def test_forest_cleared_in_a_history_of_one_year_is_no_news(felled):
    days = calendar(years=2)
    days = days[days.ravel() >= -365]
    later = np.roll(GAP, 8, axis=0)
    found = detect(forest(days, GAP * (days >= felled) + later * (days >= 200), shape=SHAPE))
    np.testing.assert_array_equal(found.status == cw.Status.CONFIRMED, later)
