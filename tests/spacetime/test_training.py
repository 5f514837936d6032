"""`train`, and what its screens and densities do on another forest."""

import json

import dask
import numpy as np
import pytest
from sklearn.ensemble import RandomForestClassifier

import canopywatch as cw
from canopywatch.assess import train as models
from canopywatch.detectors.models import RandomForest
from support.woods import CLEARING, CUT_DAY, START, SURROUNDINGS, detect, woods

# Both are made so sensitive that they raise many false alarms.
NERVOUS = {
    "extremes": {"method": "extremes", "window": 11},
    "kalman": {"signals": ["NDVI"], "window": 11, "threshold": 1.0, "min_sigma": 0.005},
}


@pytest.fixture(scope="module", autouse=True)
def small_and_serial():
    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="synchronous"):
        patch.setattr(models, "TREES", 25)
        yield


@pytest.fixture(scope="module")
def lesson():
    return woods(seed=1)


@pytest.fixture(scope="module")
def points(lesson):
    """The clearing with its date, and the forest well away from it."""
    dates = np.full(lesson.cover.shape, "", object)
    dates[SURROUNDINGS], dates[CLEARING] = None, str(CUT_DAY)
    table = lesson.cover.copy(data=dates).to_series().dropna().rename("date")
    return table.reset_index()


def trained(cube, points, folder, **keys):
    points.to_csv(folder / "points.csv", index=False)
    key = "densities" if keys.get("method") == "bayes" else "screen"
    keys |= {key: folder / "model.json"}
    cw.train(cube, folder / "points.csv", detector=cw.Detector(**keys), monitor_start=START)
    return keys


def test_the_vote_is_scikit_learns():
    random = np.random.default_rng(0)
    features = random.normal(size=(600, 17)).round(1).astype("f4")
    labels = features[:, 0] * features[:, 5] + random.normal(0, 0.3, 600) > 0
    grown = RandomForestClassifier(10, max_leaf_nodes=40, random_state=0)
    grown.fit(features[:300], labels[:300], random.uniform(0.1, 1, 300))
    forest = RandomForest.from_lists(json.loads(json.dumps(models.as_lists(grown))), 17)
    expected = grown.predict_proba(features)[:, 1]
    np.testing.assert_allclose(forest.probability(features, None, 0), expected, atol=1e-12)


@pytest.mark.parametrize("name", NERVOUS)
def test_a_screen_drops_false_alarms_and_keeps_the_clearing(lesson, points, tmp_path, name):
    keys = trained(lesson, points, tmp_path, **NERVOUS[name])
    # A screen changes these defaults, so the detector without it must name them.
    implied = {"percentile": 5} if name == "extremes" else {"window": None, "rule": "joint"}
    bare = NERVOUS[name] | implied
    bare = {key: value for key, value in bare.items() if value}
    before, after = (detect(woods(), **one) for one in (bare, keys))
    stable = np.ones(before.status.shape, bool)
    stable[SURROUNDINGS] = False
    alarms = [int((one.status.values[stable] == 2).sum()) for one in (before, after)]
    assert alarms[0] >= 10
    assert alarms[1] <= alarms[0] / 10
    assert (after.status[CLEARING] == cw.Status.CONFIRMED).all()
    assert (after.change_date[CLEARING] >= CUT_DAY).mean() > 0.9
    assert (after.probability[CLEARING] >= 0.5).all()
    assert not (after.change_date < before.change_date).any()


def test_densities_are_those_of_the_forest_and_the_clearing(lesson, points, tmp_path):
    bare = lesson.assign_attrs(speckle_window=0)
    keys = trained(bare, points, tmp_path, method="bayes", normalise="none")
    densities = json.loads(keys["densities"].read_text())["densities"]
    assert densities["VH"]["forest"] == pytest.approx([-12.9, 0.65], abs=0.1)
    assert densities["VH"]["cleared"] == pytest.approx([-17.8, 0.63], abs=0.15)
    assert densities["NDVI"]["cleared"] == pytest.approx([0.465, 0.03], abs=0.015)
    confirmed = detect(woods().assign_attrs(speckle_window=0), **keys).status == 2
    assert confirmed[CLEARING].sum() == confirmed.sum() == 20


@pytest.mark.parametrize("method", ["bayes", "extremes"])
def test_the_order_of_points_and_the_chunks_change_no_byte(lesson, points, tmp_path, method):
    path = tmp_path / "model.json"
    trained(lesson, points, tmp_path, method=method)
    first = path.read_bytes()
    with pytest.raises(cw.InputError, match=r"exists.*--overwrite"):
        trained(lesson, points, tmp_path, method=method)
    path.unlink()
    trained(lesson.chunk(x=10), points[::-1], tmp_path, method=method)
    assert path.read_bytes() == first


def test_a_cube_that_runs_from_south_to_north_teaches_the_same(lesson, points, tmp_path):
    path = trained(lesson, points, tmp_path, method="bayes")["densities"]
    first = path.read_bytes()
    path.unlink()
    trained(lesson.sortby("y"), points, tmp_path, method="bayes")
    assert path.read_bytes() == first


@pytest.mark.parametrize(
    ("edit", "keys", "message"),
    [
        (lambda p: p.drop(p.index[p.date != ""][3:]), {}, "3 changed and .* needs 10 of each"),
        (lambda p: p.assign(x=p.x + 5000), {}, "0 changed and 0 stable|outside"),
        (lambda p: p, {"threshold": 12}, "false ones at 0.*more sensitive"),
        (
            lambda p: p.assign(date=np.where(p.date == "", str(CUT_DAY), "")),
            {"method": "bayes"},
            "wrong way round",
        ),
    ],
    ids=["few", "elsewhere", "no false alarms", "swapped"],
)
def test_points_that_cannot_teach_are_refused(lesson, points, tmp_path, edit, keys, message):
    with pytest.raises(cw.InputError, match=message):
        trained(lesson, edit(points), tmp_path, **keys)
    assert not (tmp_path / "model.json").exists()


@pytest.mark.parametrize(
    ("keys", "message"), [({"method": "mosum"}, "nothing to train"), ({}, "names no file")]
)
def test_a_detector_without_a_model_is_refused(lesson, keys, message):
    with pytest.raises(cw.InputError, match=message):
        cw.train(lesson, "points.csv", detector=cw.Detector(**keys), monitor_start=START)


def test_a_cube_without_a_crs_is_refused(lesson, points, tmp_path):
    with pytest.raises(cw.InputError, match="write_crs"):
        trained(lesson.drop_vars("spatial_ref").drop_encoding(), points, tmp_path, method="bayes")
