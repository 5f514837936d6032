"""The pictures from which a sample's points are labelled."""

import json
import re
from datetime import date, timedelta

import numpy as np
import pytest

from canopywatch.core.grid import Grid, Window
from canopywatch.core.observations import Floats, Observations
from canopywatch.io.storage import Folder
from canopywatch.pages.gallery import render_gallery
from canopywatch.pages.point_pictures import find_obscured
from canopywatch.pages.quicklooks import QuicklookStore, StoredQuicklooks

BANDS, START = ("B11", "B8A", "B04"), date(2020, 1, 1)
FOREST, FELLED = (0.13, 0.28, 0.025), (0.26, 0.2, 0.08)
SHADOW, CLOUD = (0.06, 0.14, 0.018), (0.2, 0.34, 0.11)


@pytest.mark.parametrize("odd", [SHADOW, CLOUD])
@pytest.mark.parametrize("views", [[0], [3], [3, 4], [7]])
def test_passing_shadow_and_cloud_are_found(odd, views):
    values = np.array([odd if n in views else FOREST for n in range(8)])
    assert np.flatnonzero(find_obscured(values)).tolist() == views


@pytest.mark.parametrize("first", range(1, 8))
def test_a_felling_is_never_taken_for_them(first):
    assert not find_obscured(np.array([FOREST] * first + [FELLED] * (8 - first))).any()


def test_shadow_gives_no_picture_and_every_forest_pixel_has_its_pictures(tmp_path):
    days = [date(2019, 1, 10) + timedelta(30 * n) for n in range(20)]
    grid, block = Grid(32633, 540_000, 5_250_000, 10, 32, 32), Window(0, 0, 32, 32)
    forest = np.ones(grid.shape, bool)
    forest[:5] = forest[:, :3] = False
    values = np.tile(np.array(FOREST, "f4"), (len(days), 32, 32, 1))
    values[-1, 16:22, 16:22] = SHADOW
    values[:, ~forest] = np.nan
    bands = {band: Floats(values[..., n].copy()) for n, band in enumerate(BANDS)}
    by_date = np.array(days, "datetime64[ns]"), np.full(20, ""), np.zeros(20, int)
    folder = Folder.at(tmp_path)
    QuicklookStore(folder, grid, BANDS, START).add(
        block, block, Observations(*by_date, forest, bands)
    )
    pixels = [(18, 18), (8, 8), (5, 20), (20, 3), (5, 3), (31, 31)]
    points = [(n, *pixel, 15.0, 47.0) for n, pixel in enumerate(pixels)]
    page = render_gallery(StoredQuicklooks(folder, grid, START, days[-1]), "Sample", points)
    cards = json.loads(re.search(r'id="data"[^>]*>(.*?)</script>', page.decode(), re.S)[1])[
        "points"
    ]
    assert all({"before", "after"} <= card["history"].keys() for card in cards)
    assert [card["history"]["after"]["day"] for card in cards[:2]] == [*map(str, days[-2:])]
    assert [card["beside"] for card in cards] == [False, False, True, True, True, False]
