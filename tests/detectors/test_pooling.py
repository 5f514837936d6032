"""Pooling: a faint, lasting step is confirmed in a stand, and nothing else is."""

from itertools import pairwise, product

import numpy as np
import pytest
import rioxarray  # noqa: F401

import canopywatch as cw
from canopywatch.core.cells import Cells
from canopywatch.core.layers import ChangeKind, Confidence
from canopywatch.core.observations import ALL, Floats, Observations, select_dates
from canopywatch.detectors import pooling, stress
from canopywatch.detectors.base import Observer
from canopywatch.detectors.registry import build_method
from canopywatch.kernels import pooling as slots
from support import stands
from support.stands import BANDS, START, calendar, day, forest, leafless

SHAPE = (24, 38)
STAND = np.zeros(SHAPE, bool)
STAND[4:12, 4:16] = True
STAND[6, 9] = False
FAINT = 0.1
NOISE = {"min_sigma": {"NDMI": 0.05, "NDVI": 0.06}}
"""With these noise floors, a faint loss moves every signal by about one deviation or less."""
SIGNALS = ("B04", "B11", "B12", "NDMI", "NDVI")
DAYS = calendar(years=2)


def stand(loss, **options):
    return forest(DAYS, loss, shape=SHAPE, **options)


def detect(cube, **keys):
    return stands.detect(cube, NOISE | keys)


def confirmed(found):
    return (found.status == cw.Status.CONFIRMED).values


def observe(cube, cells, is_forest, coarse=()):
    variables = {
        band: Floats(cube[band].values[:, ::2, ::2].copy(), 2)
        if band in coarse
        else Floats(cube[band].values)
        for band in cube
    }
    by_date = cube.time.values, np.full(len(DAYS), ""), np.zeros(len(DAYS), int)
    return Observations(*by_date, is_forest, variables, cells=cells)


def method():
    return build_method(cw.Detector(**NOISE), SIGNALS, START.item())


def test_a_thinned_stand_is_confirmed_as_a_partial_loss_with_its_own_dates():
    cube = stand(FAINT * STAND * (DAYS >= 100), hidden=DAYS == 90)
    assert not confirmed(detect(cube, rule="controlled")).any()
    found = detect(cube)
    np.testing.assert_array_equal(confirmed(found), STAND)
    # The step shows by its third view, and the last calm view alone does not prove it absent.
    assert set(day(found.onset_date)[STAND]) == {120}
    assert set(day(found.last_intact_date)[STAND]) == {70}
    assert 145 <= day(found.change_date)[STAND].min() <= day(found.change_date)[STAND].max() < 365
    assert set(found.change_kind.values[STAND]) == {ChangeKind.PARTIAL_LOSS}
    assert set(found.confidence.values[STAND]) == {Confidence.HIGH}
    assert set(found.alert_count.values[STAND]) == {1}
    # The filter learns some of so small a step.
    share = found.magnitude.sel(signal="B11").values[STAND] / (FAINT * BANDS["B11"][1])
    assert share.min() > 0.4 and share.max() < 1.1


def test_broadleaves_thinned_in_winter_were_last_intact_in_leaf():
    leaves = 1 - leafless(DAYS) / 0.6
    cube = stand(leafless(DAYS) + 1.3 * FAINT * STAND * leaves * (DAYS >= 22))
    found = detect(cube, min_sigma={"NDMI": 0.05})
    assert confirmed(found)[STAND].all()
    assert set(day(found.last_intact_date)[STAND]) == {-110}


def test_a_dry_spell_before_the_thinning_is_not_its_onset():
    found = detect(stand(FAINT * STAND * np.where(DAYS >= 120, 1, 0.7 * (DAYS >= 100))))
    assert (day(found.last_intact_date)[STAND] < 100).all()
    assert set(day(found.onset_date)[STAND]) == {130}


def test_a_felling_after_the_thinning_is_announced_as_worsened():
    found = detect(stand(STAND * np.where(DAYS >= 520, 1, FAINT * (DAYS >= 100))))
    assert set(day(found.onset_date)[STAND]) == {120}
    assert set(found.first_kind.values[STAND]) == {ChangeKind.PARTIAL_LOSS}
    assert set(found.change_kind.values[STAND]) == {ChangeKind.CLEARING}
    assert set(day(found.worsened_date)[STAND]) <= {520, 530, 540}


@pytest.mark.parametrize(
    "loss",
    [
        pytest.param(FAINT * STAND * ((DAYS >= 100) & (DAYS <= 140)), id="late leaves"),
        pytest.param(FAINT * (DAYS >= 100), id="a drought"),
        pytest.param(FAINT * STAND * (DAYS >= -60), id="thinned in the history"),
    ],
)
def test_what_is_brief_shared_or_old_is_no_thinning(loss):
    assert not confirmed(detect(stand(loss))).any()


def test_a_stand_that_only_dries_is_no_thinning():
    cube = stand(0.0)
    for band in ("B11", "B12"):
        cube[band] += (0.01 * STAND * (DAYS >= 100)).astype("f4")
    assert not confirmed(detect(cube)).any()


def test_a_clearing_gets_no_rim_from_the_pixels_that_it_touches():
    cleared, touched = np.zeros((2, *SHAPE), bool)
    cleared[5:11, 5:11], touched[4:12, 4:12] = True, True
    found = detect(stand(np.maximum(cleared, FAINT * touched) * (DAYS >= 100)))
    np.testing.assert_array_equal(confirmed(found), cleared)


def test_a_list_of_points_is_not_pooled():
    loss = FAINT * (np.arange(400) < 60) * (DAYS >= 100)
    assert not confirmed(detect(forest(DAYS, loss, shape=(1, 400)))).any()


def test_explain_says_that_pooling_raised_the_alert():
    cube = stand(FAINT * STAND * (DAYS >= 100)).isel(time=slice(None, -35))
    places = {"y": 5e6 - 10.0 * np.arange(SHAPE[0]), "x": 5e5 + 10.0 * np.arange(SHAPE[1])}
    cube = cube.assign_coords(places).rio.write_crs(32633)
    why = cw.explain(
        cube, 5e5 + 60, 5e6 - 60, crs="EPSG:32633", monitor_start=START, detector=NOISE
    )
    assert why.facts()[1]["Found by"].startswith("Pooling")
    crossed = why.table[why.table["pooled"] > slots.THRESHOLD]
    assert crossed["date"].min().date() == why.change_date
    assert "Tile's score" in why.plot().axes[-1].get_legend_handles_labels()[1]


@pytest.fixture(scope="module")
def mixed():
    """Thinning of every strength, a gap, clouds, ragged forest, 20 m bands and uneven cells."""
    random = np.random.default_rng(1)
    loss = np.zeros((len(DAYS), *SHAPE))
    loss[:, 2:10, :14] = np.linspace(0.04, 0.16, 14) * (DAYS >= 60)
    loss[:, 14:20, 20:30] = 0.12 * (DAYS >= 300)
    loss[:, 14:16, 28:30] = DAYS >= 200
    hidden = (random.random((len(DAYS), 4, 2)) < 0.2).repeat(6, 1).repeat(19, 2)
    cube, cells = stand(loss, hidden=hidden), Cells((), (18,))
    return cube, cells, random.random(SHAPE) < 0.9


def test_neither_the_split_of_dates_nor_of_cells_changes_a_bit(mixed):
    cube, cells, is_forest = mixed
    observations = observe(cube, cells, is_forest, ("B11", "B12"))
    whole, state = method().advance(observations, None), None
    for ends in pairwise([0, 108, 109, 120, 127, 128, 150, len(DAYS)]):
        state = method().advance(select_dates(observations, slice(*ends)), state)
    for key in (pooling.TILES, pooling.EXCESS):
        np.testing.assert_array_equal(state[key], whole[key])
    right = observe(cube.isel(x=slice(18, None)), Cells(), is_forest[:, 18:], ("B11", "B12"))
    alone, split = map(method().read_layers, (method().advance(right, None), state))
    assert np.isfinite(whole[pooling.TILES][slots.CHANGE_DAY][:, 5:]).any()
    for name, layer in method().read_layers(whole).items():
        np.testing.assert_array_equal(split[name], layer, name)
        np.testing.assert_array_equal(alone[name], layer[..., 18:], name)


class Recorder(Observer):
    def __init__(self):
        self.strips = {"standardised": [], "departure": [], pooling.SCORE: []}

    def by_acquisition(self, name, values, rows=ALL):
        self.strips.get(name, []).append(values.astype("f8"))

    def __getitem__(self, name):
        return np.concatenate(self.strips[name], axis=-2)


def reference_tile(e, days):
    """Yield the day, score, run, range and waiting at each view of an evergreen tile.

    `e` is (signal, date, forest pixel), the run is a list of dates, and the range is the last
    intact day and the onset. The tile is never confirmed.
    """
    score, last, run, strong, waiting, evidence = 0.0, -np.inf, [], 0, False, {}
    calm = [np.nan, np.nan]
    for t, today in enumerate(days):
        means = np.clip(e[:, t], -2.4, 2.4).mean(axis=1)
        if np.isnan(means).any():
            continue
        strong = strong + 1 if e[:, t].mean(axis=0).max() > 3 else 0
        if strong >= 3:
            score, waiting = slots.THRESHOLD, True
        if strong:
            continue
        E = (means.mean() + means.min()) / 2 - 0.12 * (len(means) < 6)
        score = max(0, score + min((today - last) / 15, 1) * (np.clip(E, -0.5, 1) - slots.DRIFT))
        evidence[t], last, waiting = np.clip(E, -0.5, 1.5), today, waiting and score > 0
        before = sum(evidence[k] for k in run)
        is_likelier = evidence[t] > abs(before + evidence[t]) / np.sqrt(len(run) + 1)
        run = [] if score == 0 else [t] if before <= 0 or is_likelier else [*run, t]
        calm += [today] * int(score == 0)
        faint = [days[k] for n, k in enumerate(run) if sum(evidence[j] for j in run[:n]) < 1.5]
        yield today, score, run, [calm[-2], *faint[-1:]], waiting


def test_tiles_follow_a_float64_reference(mixed):
    cube, cells, is_forest = mixed
    observations, recorder = observe(cube, cells, is_forest, ("B11", "B12")), Recorder()
    state = method().advance(select_dates(observations, slice(108)), None)
    # An observer sees no history, so the tiles start anew.
    state |= pooling.start(observations, [cw.Detector().signal(name) for name in SIGNALS])
    state = method().advance(select_dates(observations, slice(108, None)), state, recorder)
    e, y, days = recorder["standardised"], recorder["departure"], DAYS.ravel()[108:]
    layers, kinds = method().read_layers(state), set()

    for left, right in ((0, 18), (18, 38)):
        pixels, lasting = {}, {}
        for top, start in product(range(0, 24, 4), range(left, right, 4)):
            inside = np.zeros(SHAPE, bool)
            inside[top : top + 4, start : min(start + 4, right)] = True
            pixels[top, start] = inside = inside & is_forest
            views = reference_tile(e[..., inside], days) if inside.sum() >= 8 else []
            lasting[top, start] = [
                (today, score, run, between)
                for today, score, run, between, waiting in views
                if not waiting and len(run) >= 4 and today - days[run[0]] >= 45
            ]
        alerts, seeds = {}, {}
        for today, is_seed in product(days, (True, False)):
            for tile, views in lasting.items():
                near = [d for other, d in seeds.items() if abs(np.subtract(other, tile)).max() <= 4]
                lower = slots.ADJOINING_THRESHOLD if any(today - d <= 90 for d in near) else np.inf
                for when, score, run, between in views:
                    is_over = score > (slots.THRESHOLD if is_seed else lower)
                    if when == today and is_over and tile not in alerts:
                        alerts[tile] = today, score, run, between
                        seeds |= {tile: today} if is_seed else {}
                        kinds.add(is_seed)

        for tile, inside in pixels.items():
            stored = state[pooling.TILES][
                :, state[pooling.TILE_ROWS][tile[0]], state[pooling.TILE_COLUMNS][tile[1]]
            ]
            today, score, run, between = alerts.get(tile, (np.inf, None, None, None))
            assert stored[slots.CHANGE_DAY] == today
            if run:
                assert stored[slots.ONSET_DAY] == days[run[0]]
                np.testing.assert_array_equal(stored[[slots.INTACT_DAY, slots.SHOWN_DAY]], between)
                assert recorder[pooling.SCORE][-1][tile] == pytest.approx(score, abs=1e-4)
                own = e[:, run][..., inside]
                excess = np.clip(own.mean(axis=0), -2.4, 2.4).mean(axis=0)
                excess -= 0.7 * np.clip(own, -2.4, 2.4).mean()
                np.testing.assert_allclose(
                    state[pooling.EXCESS][inside] / slots.STEPS / len(run), excess, atol=0.03
                )
                is_first = inside & (layers["alert_count"] == 1) & (state["scan"][0] == 0)
                for magnitude in layers["magnitude"][:, is_first].T:
                    expected = y[:, run][..., inside].mean(axis=(1, 2))
                    np.testing.assert_allclose(magnitude, expected, rtol=1e-4)
    assert kinds == {True, False}


def test_a_thinned_stand_counts_towards_stress_until_its_onset():
    cube = stand(FAINT * STAND * (DAYS >= 100))
    observations = observe(cube, Cells(), np.ones(SHAPE, bool))
    state = method().advance(observations, None)
    status = method().read_layers(state)["status"]
    standing = stress._standing_pixels(state, SIGNALS, status).sum(axis=1)
    assert standing[-1] < standing[0]
    assert (standing[:-1][state["stress_days"] < 50] == standing[0]).all()


def test_a_history_whose_last_year_has_no_view_is_monitored_on():
    observations = observe(stand(FAINT * STAND * (DAYS >= 100)), Cells(), np.ones(SHAPE, bool))
    old = select_dates(observations, slice((DAYS < -365).sum()))
    new = select_dates(observations, slice((DAYS < 0).sum(), None))
    assert len(old.times)
    state = method().advance(new, method().advance(old, None))
    assert method().read_layers(state)["last_observed"].all()
