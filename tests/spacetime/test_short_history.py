"""The shortest history that each method accepts."""

import numpy as np
import pytest

import canopywatch as cw
from support.woods import CLEARING, START, SURROUNDINGS, detect, woods

SHORTEST = [
    ("mosum", "NDVI", 6),
    ("extremes", "NDVI", 1),
    ("mosum", "VH", 6),
    ("extremes", "VH", 4),
]


def with_history(signal, dates):
    """One signal from one orbit, with that many clear dates before monitoring."""
    cube = woods()[[signal]]
    cube = cube.isel(time=cube.orbit == (10 if signal == "VH" else 50)).fillna(
        cube.median(("y", "x"))
    )
    return cube.isel(time=slice(int((cube.time < np.datetime64(START)).sum()) - dates, None))


@pytest.mark.parametrize(("method", "signal", "dates"), SHORTEST)
def test_the_shortest_history_finds_the_clearing_and_one_date_less_is_refused(
    method, signal, dates, caplog
):
    confirmed = detect(with_history(signal, dates), method=method).status.values == 2
    assert "lacks some seasons" in caplog.text
    assert confirmed[CLEARING].mean() > 0.7
    confirmed[SURROUNDINGS] = False
    assert confirmed.mean() < 0.02
    with pytest.raises(cw.InputError, match=f'{dates - 1} dates, and method = "{method}" needs'):
        detect(with_history(signal, dates - 1), method=method)


@pytest.mark.parametrize(("method", "signal", "dates"), SHORTEST[:2])
def test_a_place_is_explained_from_the_shortest_history(method, signal, dates):
    cube, detector = with_history(signal, dates), {"method": method}
    x, y = float(cube.x[11]), float(cube.y[9])
    found = cw.explain(cube, x, y, crs="EPSG:32720", monitor_start=START, detector=detector)
    assert found.status == cw.Status.CONFIRMED


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"normalise": "window"},
        {"method": "mosum", "normalise": "none"},
        {"method": "mosum", "harmonics": 1},
        {"method": "extremes", "normalise": "none"},
    ],
)
def test_a_detector_that_learns_the_seasons_needs_a_year(keys):
    with pytest.raises(cw.InputError, match="the seasons need a year"):
        detect(with_history("NDVI", 12), **keys)
    with pytest.raises(cw.InputError, match=r"\[period\] has 184 days of history"):
        cw.Job(
            area={"bbox": [15.0, 47.0, 15.1, 47.1]},
            source={"catalog": "items.json"},
            period={"history_start": "2020-07-01", "monitor_start": START},
            detector=keys,
        )
