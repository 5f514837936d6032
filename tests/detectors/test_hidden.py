"""Forest that stays masked while its neighbours are seen is not called stable."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import canopywatch as cw
from support.dialects import built_series, write_series
from support.stored_detectors import layers_in
from support.watching import DIALECT, Watch

TIMES = pd.date_range("2019-01-03", "2022-12-31", freq="10D")
PATCH = np.s_[2:6, 2:8]
DARK, WATER, CLOUD, SNOW = 2, 6, 9, 11


def status_of(masked, code, *, until=None, pixels=PATCH, **keys):
    """Return the status of a steady forest whose `pixels` have the SCL `code` on `masked` dates."""
    shape, random = (len(TIMES), 12, 12), np.random.default_rng(0)
    classes = np.full(shape, 4, np.uint8)
    classes[masked, *pixels] = code
    bands = {"B04": random.normal(0.03, 0.002, shape), "B11": random.normal(0.15, 0.004, shape)}
    variables = {name: (("time", "y", "x"), a) for name, a in (bands | {"SCL": classes}).items()}
    cube = xr.Dataset(variables, {"time": TIMES}).sel(time=slice(until))
    return cw.detect(cube, monitor_start="2022-01-01", detector=keys)["status"].values


@pytest.mark.parametrize("code", [DARK, WATER])
def test_ground_that_stays_masked_for_months_is_unseen(code):
    status = status_of(TIMES >= "2022-06-01", code, until="2022-08-31")
    assert (status[PATCH] == cw.Status.UNSEEN).all()
    assert np.count_nonzero(status) == status[PATCH].size


@pytest.mark.parametrize(
    ("masked", "code", "options"),
    [
        (TIMES >= "2022-11-20", WATER, {}),
        ((TIMES >= "2022-03-01") & (TIMES < "2022-12-15"), WATER, {}),
        (TIMES >= "2022-03-01", CLOUD, {"pixels": np.s_[:, :]}),
        (TIMES.month.isin([11, 12, 1, 2, 3]), DARK, {"until": "2022-03-31", "since": 1}),
        (TIMES >= "2022-06-01", WATER, {"rule": "controlled"}),
    ],
    ids=["weeks", "seen again", "all cloud", "every winter", "earlier rule"],
)
def test_other_gaps_leave_the_forest_stable(masked, code, options):
    if options.pop("since", None):
        # One view in January keeps the pixels from being unseen since monitoring began.
        masked = masked & (TIMES[TIMES >= "2022-01-01"][0] != TIMES)
    assert (status_of(masked, code, **options) == cw.Status.STABLE).all()


def test_a_run_counts_hidden_ground_however_its_days_are_split(tmp_path):
    series, watch = built_series(), Watch(tmp_path, compute={"block_size": 16})
    for product in series[27:]:
        product.pixels["SCL"][14:, :3] = WATER
    items = write_series(tmp_path, DIALECT, series)
    assert watch.run(items[:30])["areas_ha"].get("unseen", 0) == 0
    assert watch.run(items)["areas_ha"]["unseen"] == pytest.approx(0.24)
    status = layers_in(watch.output)["status"][0]
    assert (status[28:, :6] == cw.Status.UNSEEN).all()
    layers = cw.detect(
        cw.open_cube(watch.job()), monitor_start="2021-09-01", detector=watch.job().detector
    )
    np.testing.assert_array_equal(layers["status"], status)
