"""The [detector] keys of the space-time methods, and the files that they name."""

import json
import pickle
import re
from pathlib import Path

import pytest

import canopywatch as cw
from canopywatch.job.defaults import keys_of
from support.woods import CLEARING, DETECTORS, STORED, detect, edited, woods

TREES = json.loads((STORED / "screen.json").read_text())["trees"]


@pytest.fixture(scope="module")
def cube():
    return woods()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "bfast"}, "'kalman', 'mosum', 'extremes' or 'bayes'"),
        ({"method": "mosum", "drift": 1}, 'It needs method = "kalman"'),
        ({"method": "mosum", "screen": "s.json"}, "screen has no effect"),
        ({"window": 25}, 'It needs normalise = "window"'),
        ({"percentile": 5}, "It needs a screen"),
        ({"method": "mosum", "window": 24}, "must be odd"),
        ({"method": "extremes", "window": 53}, "too wide"),
        ({"method": "bayes", "threshold": 6}, "is a probability"),
        ({"method": "bayes", "densities": {"VV": {"forest": [0, 1]}}}, "two different means"),
        ({"method": "mosum", "min_magnitude": -0.1}, "0 or more"),
        ({"harmonics": 0}, "too few"),
    ],
)
def test_a_key_that_cannot_work_is_refused(keys, message):
    with pytest.raises(cw.InputError, match=re.escape(message)):
        cw.Detector(**keys)


@pytest.mark.parametrize("name", DETECTORS)
def test_a_detector_survives_being_written_out(name):
    written = cw.Detector(**DETECTORS[name]).model_dump(mode="json")
    assert cw.Detector(**written).model_dump(mode="json") == written


def test_the_manual_lists_every_key():
    manual = (Path(__file__).parents[2] / "docs" / "job.md").read_text(encoding="utf-8")
    section = manual.partition("### [detector]")[2].partition("\n##")[0]
    first_cells = "".join(re.findall(r"(?m)^\|[^|]*", section))
    assert set(re.findall(r"`(\w+)`", first_cells)) == set(cw.Detector.model_fields)


def test_every_key_has_an_effect_somewhere():
    methods = ("kalman", "mosum", "extremes", "bayes", "registered")
    used = set().union(*(keys_of(one, normalise="window", screened=True) for one in methods))
    assert used == set(cw.Detector.model_fields)


@pytest.mark.parametrize(
    ("densities", "message"),
    [
        (None, "no densities for NDVI, VH"),
        ("absent.json", "does not exist.*canopywatch train"),
        ("https://localhost/densities.json?key=secret", "is a URL"),
        (STORED / "screen.json", "holds something else"),
        (STORED, "Cannot read|folder|directory"),
        ({"VH": {"forest": [-4, 1], "cleared": [-1, 1]}}, "wrong way round"),
    ],
)
def test_unusable_densities_are_refused(cube, densities, message):
    with pytest.raises(cw.InputError, match=message) as caught:
        detect(cube, method="bayes", densities=densities)
    assert "secret" not in str(caught.value)


def test_the_stored_screen_keeps_its_meaning(cube):
    """Its trees give 1 for M_change ≤ −0.15 and 0.8 for an anomalous neighbour, or else 0."""
    layers = detect(cube, **DETECTORS["extremes-screen"])
    assert (layers.status == cw.Status.CONFIRMED).sum() == 20
    assert (layers.probability[CLEARING] >= 0.5).all()
    scores = layers.probability.to_series().dropna().astype(float).round(3)
    assert {0, 0.4, 0.9} <= set(scores) <= {0, 0.4, 0.5, 0.9}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 2}, "version 2.*Upgrade"),
        ({"settings": None}, "lacks its settings"),
        ({"trees": None}, "trees are broken"),
        ({"trees": TREES | {"right": [0, 0, 0, 5, 0, 0]}}, "trees are broken"),
        ({"trees": TREES | {"right": [2, 0, 0, 6, 0, 0]}}, "trees are broken"),
        ({"trees": TREES | {"feature": [34, -1, -1, 8, -1, -1]}}, "trees are broken"),
        ({"trees": TREES | {"feature": [1, -1, -1, 8, -1, 1]}}, "trees are broken"),
        ({"trees": TREES | {"roots": [-1]}}, "trees are broken"),
        ({"trees": TREES | {"roots": []}}, "trees are broken"),
        ({"trees": TREES | {"value": [0, 7, 0, 0, 0, 0]}}, "trees are broken"),
    ],
)
def test_a_damaged_screen_is_refused(cube, tmp_path, changes, message):
    with pytest.raises(cw.InputError, match=message):
        detect(cube, method="extremes", screen=edited("screen.json", tmp_path, **changes))


def test_a_pickle_is_never_loaded(cube, tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    (tmp_path / "screen.pkl").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(cw.InputError, match=r"screen\.pkl"):
        detect(cube, method="extremes", screen=tmp_path / "screen.pkl")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("keys", [{"window": 9}, {"signals": ["NDVI"]}, {"method": "kalman"}])
def test_a_screen_holds_only_for_the_settings_of_its_training(cube, keys):
    with pytest.raises(cw.InputError, match=f"was trained with {next(iter(keys))} = "):
        detect(cube, **DETECTORS["extremes-screen"] | keys)


def test_fingerprints_follow_a_models_content_not_its_place_or_encoding(tmp_path):
    def fingerprints(path):
        return cw.Detector(method="extremes", screen=path).fingerprints()

    original, saved = STORED / "screen.json", tmp_path / "from notepad.json"
    saved.write_text(original.read_text(), encoding="utf-16", newline="\r\n")
    other = edited("screen.json", tmp_path, trees=TREES | {"roots": [0]})
    assert fingerprints(original) == fingerprints(saved) != fingerprints(other)
    assert cw.Detector().fingerprints() == {}
