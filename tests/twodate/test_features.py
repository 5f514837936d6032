"""Time features, harmonics and composites."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import canopywatch as cw

TIMES = pd.date_range("2021-03-04", periods=73, freq="10D")


def cube_of(**bands):
    variables = {name: (("time", "y", "x"), values) for name, values in bands.items()}
    return xr.Dataset(variables, {"time": TIMES})


@pytest.fixture(scope="module")
def cube():
    rng = np.random.default_rng(0)
    shape, optical = (len(TIMES), 6, 7), ("B03", "B04", "B05", "B06", "B07", "B8A", "B11")
    cube = cube_of(
        **{band: rng.uniform(0.01, 0.5, shape) for band in optical},
        **{band: rng.uniform(-20, -5, shape) for band in ("VV", "VH")},
    )
    clear = rng.random(shape) > 0.4
    clear[:, 0, 0] = False
    return cube.where(clear)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_statistics_of_bands_and_indices_are_numpys(cube):
    vv, vh, nir, red = 10 ** (cube.VV / 10), 10 ** (cube.VH / 10), cube.B8A, cube.B04
    series = dict(cube) | {
        "NDVI": (nir - red) / (nir + red),
        "NDMI": (nir - cube.B11) / (nir + cube.B11),
        "MSAVI": (2 * nir + 1 - np.sqrt((2 * nir + 1) ** 2 - 8 * (nir - red))) / 2,
        "brightness": np.sqrt(cube.B03**2 + red**2 + nir**2 + cube.B11**2),
        "IRECI": (cube.B07 - red) / (cube.B05 / cube.B06),
        "ratio": 10 * np.log10(vv / vh),
        "contrast": (vv - vh) / (vv + vh),
    }
    expected = {"observations": cube.B04.count("time")}
    for name, values in series.items():
        for label, share in {"min": 0, "p10": 0.1, "p50": 0.5, "p90": 0.9, "max": 1}.items():
            expected[f"{name}_{label}"] = np.nanquantile(values, share, axis=0)
        expected |= {f"{name}_mean": values.mean("time"), f"{name}_sd": values.std("time")}
    features = cw.time_features(cube).compute()
    assert set(features) == set(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(features[name], values, rtol=1e-4, atol=1e-5, err_msg=name)


def test_features_are_lazy_and_ignore_chunks(cube):
    options = {"signals": ["ndvi", "VH"], "harmonics": 1}
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        parts = cw.time_features(cube.chunk(time=20, y=4, x=5), **options)
    xr.testing.assert_identical(parts.compute(), cw.time_features(cube, **options).compute())


def test_harmonics_survive_clouds_and_their_intervals_hold_nine_times_in_ten():
    rng = np.random.default_rng(0)
    angle = 2 * np.pi * (TIMES - pd.Timestamp("2000-01-01")).days.values / 365.25
    truth = {"level": 0.5, "amplitude1": 0.2, "phase1": 2.0, "amplitude2": 0.08, "phase2": -1.0}
    season = 0.5 + 0.2 * np.cos(angle - 2.0) + 0.08 * np.cos(2 * angle + 1.0)
    values = season[:, None, None] + rng.normal(0, 0.02, (len(TIMES), 40, 40))
    values[rng.random(values.shape) < 0.03] -= 0.4
    values[rng.random(values.shape) < 0.2] = np.nan
    values[6:, 0, 0] = np.nan
    found = cw.time_features(cube_of(NDVI=values), statistics=(), harmonics=2).compute()
    for name, value in truth.items():
        estimate, interval = found[f"NDVI_{name}"], found[f"NDVI_{name}_ci"]
        assert float(estimate.mean()) == pytest.approx(value, abs=0.005)
        assert 0.86 < (abs(estimate - value) < interval).mean() < 0.94
        assert np.isnan(estimate[0, 0])


def test_two_cubes_are_compared_by_their_medians_or_their_features(cube):
    halves = [cube.isel(time=part)[["B03", "B04", "B8A"]] for part in (np.s_[:36], np.s_[36:])]
    medians = (half.median("time") for half in halves)
    xr.testing.assert_allclose(cw.compare(*halves, "cva"), cw.compare(*medians, "cva"), atol=1e-4)
    xr.testing.assert_identical(
        cw.compare(*halves, "cva", features=True, bands="NDVI"),
        cw.compare(
            *(cw.time_features(half, signals="NDVI") for half in halves),
            "cva",
            bands=[f"NDVI_{name}" for name in ("min", "p10", "p50", "p90", "max", "mean", "sd")],
        ),
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"signals": "NBR"}, "NBR needs the bands B8A and B12"),
        ({"signals": "EVI"}, "'EVI' is neither a band nor one of"),
        ({"statistics": ["mode"]}, "Unknown statistic 'mode'"),
        ({"harmonics": 4}, "harmonics = 4"),
    ],
)
def test_bad_requests(cube, options, message):
    with pytest.raises(cw.InputError, match=message):
        cw.time_features(cube, **options)


@pytest.mark.parametrize("unit", [1, 10_000])
def test_msavi_is_that_of_reflectance_in_either_unit(unit):
    dims, ones = ("time", "y", "x"), np.full((3, 2, 2), unit, "f4")
    cube = xr.Dataset({"B04": (dims, ones / 20), "B08": (dims, ones / 2)})
    found = cw.time_features(cube, signals=["MSAVI"], statistics=["p50"])
    np.testing.assert_allclose(found.MSAVI_p50, 1 - np.sqrt(0.1), rtol=1e-5)
