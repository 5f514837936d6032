"""MOSUM against its equations, one pixel at a time."""

import numpy as np
import pytest

from support.woods import START, detect, woods


def literal_mosum(days, values, harmonics, despike, least):
    """The index of the confirming observation, or None."""
    n = (days < 0).sum()
    z = values.astype(float)
    for t in range(1, n - 1) if despike else ():
        if values[t] < 0.99 * values[t - 1] and values[t] < 0.99 * values[t + 1]:
            z[t] = (values[t - 1] + values[t + 1]) / 2
    angles = np.outer(days, 2 * np.pi * np.arange(1, harmonics + 1) / 365.25)
    design = np.column_stack([np.ones(len(days)), np.cos(angles), np.sin(angles)])
    residuals = z - design @ np.linalg.lstsq(design[:n], z[:n])[0]
    sigma = np.sqrt((residuals[:n] ** 2).sum() / (n - design.shape[1]))
    for k in range(n + 1, len(z) + 1):
        moving_sum = residuals[k - n // 4 : k].sum() / (sigma * np.sqrt(n))
        boundary = 1.34182 * np.sqrt(2 * max(1, np.log(k / n)))
        if moving_sum < -boundary and residuals[k - 1] < -least:
            return k - 1
    return None


@pytest.mark.parametrize(
    ("harmonics", "despike", "least", "start"),
    [(0, True, 0.1, START), (2, False, 0, START), (1, True, 0.02, START), (0, False, 0, "short")],
)
def test_breaks_are_those_of_the_equations(harmonics, despike, least, start):
    ndvi = woods(10, 12, cleared=np.s_[:3, :]).NDVI.drop_vars("cover")
    # Losses of all sizes, so that many pixels lie near the boundary.
    ndvi = ndvi - (ndvi.time > np.datetime64("2021-03-01")) * (ndvi.x - ndvi.x[0]) / 4000
    if start == "short":  # so that monitoring outlasts the boundary's level stretch
        ndvi = ndvi.where((ndvi.time >= np.datetime64(START)) | (ndvi.time.dt.day < 10))
    ndvi = ndvi.astype("f4").rename("NDVI")
    keys = {"harmonics": harmonics, "despike": despike, "min_magnitude": least, "min_sigma": 1e-6}
    layers = detect(ndvi, method="mosum", normalise="none", **keys)

    dates = ndvi.time.values.astype("M8[D]")
    expected = np.full(layers.status.shape, "NaT", "M8[D]")
    for y, x in np.ndindex(expected.shape):
        seen = np.isfinite(ndvi.values[:, y, x])
        days = (dates[seen] - np.datetime64(START)).astype(float)
        index = literal_mosum(days, ndvi.values[seen, y, x], harmonics, despike, least)
        if index is not None and (days < 0).sum() >= 6:
            expected[y, x] = dates[seen][index]
    assert 0.2 < np.isnat(expected).mean() < 0.8 or len(np.unique(expected)) > 5
    np.testing.assert_array_equal(layers.change_date, expected)


def test_too_short_a_history_is_told_apart_from_stable_forest():
    cube = woods()[["NDVI"]]
    history = np.flatnonzero((cube.time < np.datetime64(START)) & cube.NDVI[:, 0, 0].notnull())
    cube.NDVI[history[5:], 0, 0] = np.nan
    status = detect(cube, method="mosum").status
    assert (status[0, 0], status[0, 1]) == (253, 0)


@pytest.mark.parametrize("normalise", ["window", "area"])
def test_normalising_cancels_a_drought(normalise):
    cube = woods()[["NDVI"]]
    cube["NDVI"] = cube.NDVI.where(cube.time < np.datetime64("2021-02-01"), 0.75 * cube.NDVI)
    assert (detect(cube, method="mosum", normalise="none").status == 2).mean() > 0.9
    assert (detect(cube, method="mosum", normalise=normalise).status == 2).sum() == 20
