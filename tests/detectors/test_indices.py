"""Known indices and users' formulas as signals, in cubes and tables."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import canopywatch as cw
from canopywatch.core.formulas import parse_formula
from canopywatch.core.observations import Floats, Observations
from canopywatch.core.signals import INDICES
from canopywatch.detectors.detect import prepare

START = "2021-01-01"
CUT = np.datetime64("2021-05-01")
CRSWIR = {"formula": "B11 / (B8A + (B12 - B8A) * 0.565)", "direction": "rises", "min_sigma": 0.03}
OWN = {"indices": {"CRSWIR": CRSWIR}}
FOREST_AND_CLEARED = {
    "B03": (0.04, 0.09),
    "B04": (0.02, 0.11),
    "B05": (0.07, 0.14),
    "B06": (0.2, 0.19),
    "B07": (0.25, 0.21),
    "B8A": (0.28, 0.24),
    "B11": (0.12, 0.32),
    "B12": (0.05, 0.2),
    "VV": (-8, -9),
    "VH": (-13, -19),
}


@pytest.fixture(scope="module")
def cube():
    """Forest of 24 × 24 pixels, in which one pixel is cleared."""
    random = np.random.default_rng(0)
    times = pd.date_range("2019-01-03", "2021-10-31", freq="18D")
    cleared = np.zeros((len(times), 24, 24), bool)
    cleared[times > CUT, 12, 12] = True
    variables = {}
    for band, (before, after) in FOREST_AND_CLEARED.items():
        values = random.normal(np.where(cleared, after, before), 0.2 if before < 0 else 0.001)
        variables[band] = ("time", "y", "x"), values.astype("f4")
    return xr.Dataset(variables, {"time": times})


def detect(cube, **keys):
    return cw.detect(cube, monitor_start=START, detector=keys).compute(scheduler="sync")


def ready_made(cube, signal):
    values = signal.formula(*(cube[band].values for band in signal.bands))
    return xr.Dataset({signal.name: cube.B04.copy(data=values)})


@pytest.mark.parametrize("method", ["kalman", "mosum", "extremes", "bayes"])
@pytest.mark.parametrize("name", [*INDICES, "CRSWIR"])
def test_every_index_finds_a_clearing_from_its_bands_and_ready_made(cube, name, method):
    keys = {"method": method, "signals": [name]} | (OWN if name == "CRSWIR" else {})
    index = ready_made(cube, cw.Detector(**keys).signal(name))
    if method == "bayes":
        before, after = index[name].values[[0, -1], 12, 12].tolist()
        spread = abs(after - before) / 5
        keys["densities"] = {name: {"forest": [0, spread], "cleared": [after - before, spread]}}
    computed = detect(cube, **keys)
    assert computed.status[12, 12] == cw.Status.CONFIRMED
    assert computed.onset_date[12, 12] > CUT
    assert (computed.status == cw.Status.STABLE).mean() > 0.97
    if name in INDICES:
        del keys["signals"]
    xr.testing.assert_equal(detect(index, **keys), computed)


@pytest.mark.parametrize("name", INDICES)
def test_every_index_is_explained_from_a_table_of_it_alone(cube, name):
    series = ready_made(cube, INDICES[name])[name][:, 12, 12].to_series().rename(name.lower())
    explanation = cw.explain(series, monitor_start=START)
    assert explanation.status == cw.Status.CONFIRMED
    assert set(explanation.table.signal) == {name}


def test_the_examples_of_the_manual_find_the_clearing(cube):
    page = (Path(__file__).parents[2] / "docs" / "extending.md").read_text(encoding="utf-8")
    section = page.partition("## Your own index")[2].partition("\n## ")[0]
    job, calls = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)
    names = {"cw": cw, "cube": cube}
    exec(calls, names)
    for layers in (detect(cube, **tomllib.loads(job)["detector"]), names["result"].compute()):
        assert np.argwhere(layers.status.values == cw.Status.CONFIRMED).tolist() == [[12, 12]]
    evi2 = 2.5 * (cube.B8A - cube.B04) / (cube.B8A + 2.4 * cube.B04 + 1)
    ready = detect(evi2.rename("EVI2"), directions={"EVI2": "falls"})
    xr.testing.assert_allclose(ready.magnitude, names["result"].magnitude)


def test_a_radar_index_is_computed_after_the_speckle_filter(cube):
    radar = cube[["VV", "VH"]].assign_attrs(speckle_window=3)
    keys = {"signals": ["VV", "VH", "ratio"]}
    method = prepare(radar, START, keys).method
    assert [step.signals for step in method.steps[:2]] == [("VV", "VH")] * 2
    assert detect(radar, **keys).status[12, 12] == cw.Status.CONFIRMED


@pytest.mark.parametrize("method", ["kalman", "mosum"])
def test_the_advice_for_an_unknown_variable_works(cube, method):
    own = (0.6 - cube.B11).rename("EVI2")
    with pytest.raises(cw.InputError) as error:
        detect(own, method=method)
    assert 'signals = ["EVI2"]' in str(error.value)
    assert 'directions = { "EVI2" = "falls" }' in str(error.value)
    layers = detect(own, method=method, signals=["EVI2"], directions={"EVI2": "falls"})
    assert layers.status[12, 12] == cw.Status.CONFIRMED


@pytest.mark.parametrize("name", ["ratio", "MSAVI", "brightness"])
def test_an_own_variable_keeps_its_meaning_under_the_name_of_an_index(cube, name):
    own = 0.6 - cube.B11 / 2
    found = detect(own.rename(name), directions={name: "falls"})
    expected = detect(own.rename("mine"), directions={"mine": "falls"})
    xr.testing.assert_equal(found.drop_vars("signal"), expected.drop_vars("signal"))


def test_a_formula_maps_like_the_known_index_that_it_spells_out(cube):
    water = {"formula": "(nir08-swir16)/(b8a+B11)", "direction": "Falls", "min_sigma": 0.02}
    stale = cube.assign(Water=cube.B04 * 0 + 0.5)
    own = detect(stale, signals=["B04", "water"], indices={"Water": water}, normalise="area")
    known = detect(cube, signals=["B04", "NDMI"], normalise="area")
    assert own.signal.values.tolist() == ["B04", "Water"]
    for layer in ("status", "change_date", "magnitude"):
        np.testing.assert_array_equal(own[layer], known[layer])


def test_an_index_that_depends_on_the_unit_is_not_computed_from_stored_values(cube):
    with pytest.raises(cw.InputError, match="MSAVI is computed from reflectance"):
        detect(cube * 10_000, signals=["B04", "MSAVI"], min_sigma={"B04": 100})


@pytest.mark.parametrize("coarse", [(), ("B8A",), ("B8A", "B11", "B12")])
def test_a_formula_takes_bands_of_either_resolution(cube, coarse):
    small = {band: cube[band].values[:, :4, :4] for band in ("B8A", "B11", "B12")}
    fine = {band: values.repeat(2, 1).repeat(2, 2) for band, values in small.items()}
    bands = {b: Floats(small[b], 2) if b in coarse else Floats(fine[b]) for b in small}
    own = cw.Detector(signals=["CRSWIR"], **OWN).own_indices
    seen = Observations(None, None, None, np.ones((8, 8), bool), bands, own_indices=own)
    expected = fine["B11"] / (fine["B8A"] + (fine["B12"] - fine["B8A"]) * np.float32(0.565))
    series, rows, cols = seen.series("CRSWIR"), np.array([1, 6]), np.array([7, 2])
    assert series.factor == (2 if len(coarse) == 3 else 1)
    np.testing.assert_array_equal(seen.signal("CRSWIR", slice(1, 6)), expected[:, 1:6])
    np.testing.assert_array_equal(series.read_at(rows, cols), expected[:, rows, cols])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 / B04", [np.nan, 0.25, -1, np.nan]),
        ("min(1 / B04, 0.5)", [np.nan, 0.25, -1, np.nan]),
        ("sqrt(B04) + abs(-2) ** 2", [4, 6, np.nan, np.nan]),
        ("exp(log(B04))", [np.nan, 4, np.nan, np.nan]),
        ("max(B04 ** -1, 0)", [np.nan, 0.25, 0, np.nan]),
        ("B04 * 1e12 * 1e12", [0, np.nan, np.nan, np.nan]),
    ],
)
def test_a_formula_is_nan_where_it_is_undefined(text, expected):
    found = parse_formula(text)(np.array([0, 4, -1, np.nan], np.float32))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("", "cannot be read"),
        ("(B11 - B12", "cannot be read"),
        ("B11 # / B12", "cannot be read"),
        ("B11 x B12", "cannot be read"),
        ("B11 * 0,5", "decimal point"),
        ("B11 ^ 2", r"\*\*"),
        ("B11 / B13", "Unknown band or index 'B13'"),
        ("NDVI * 2", "Write it out in bands"),
        ("print(B11)", "not allowed"),
        ("B11.real", "not allowed"),
        ("[B11][0]", "not allowed"),
        ("B11 + 'a'", "not allowed"),
        ("B11 + True", "not allowed"),
        ("sqrt(B11, B12)", "not allowed"),
        ("1 + 2", "has no band"),
        ("B11 / (1 - 1)", "divides by zero"),
        ("B11 ** B12", "must be a number other than 0"),
        ("B11 * 9 ** 9 ** 9", "undefined or beyond"),
        ("B11 * " + "9" * 400, "undefined or beyond"),
        ("B11 / VV", "both optical and radar"),
        ("-" * 400 + "B11", "nests more than 40"),
        ("B11 + " * 1000 + "1", "6,001 characters"),
    ],
    ids=lambda text: text[:20],
)
def test_a_faulty_formula_gets_one_clear_error(formula, message):
    with pytest.raises(cw.InputError, match=f"Index mine: .*{message}") as error:
        cw.Detector(signals=["mine"], indices={"mine": CRSWIR | {"formula": formula}})
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        *(({"indices": {n: CRSWIR}}, "has that name") for n in ("ndvi", "red", "B10", "SCL")),
        ({"indices": {"mine": CRSWIR, "MINE": CRSWIR}}, "has that name"),
        ({"indices": {"a/b": CRSWIR}}, "letters, digits"),
        ({"indices": "B11"}, "table of definitions"),
        ({"indices": {"mine": "B11"}}, "a formula in quotes and a direction"),
        ({"indices": {"mine": {"formula": "B11"}}}, '"rises" or "falls"'),
        ({"indices": {"mine": CRSWIR | {"sigma": 1}}}, "Unknown key 'sigma'"),
        ({"indices": {"mine": CRSWIR | {"min_sigma": 0}}}, "above 0"),
        (OWN, r'signals = \["CRSWIR"\]'),
        ({"signals": ["CRSWIR"]}, r"Define another index under \[detector.indices\]"),
    ],
)
def test_a_faulty_definition_is_refused(keys, message):
    with pytest.raises(cw.InputError, match=message):
        cw.Detector(**keys)


def test_a_formula_may_be_pasted_with_the_signs_of_print():
    pasted = "(B8A \N{MINUS SIGN} B11) ÷ (2 × B12 \N{EN DASH} 3 · B04)"
    assert parse_formula(pasted) == parse_formula("(B8A - B11) / (2 * B12 - 3 * B04)")
