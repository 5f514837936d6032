"""Patches in time: which ground makes one event, its dates, its story and its id."""

import json
from datetime import date, timedelta

import numpy as np
import pytest
import shapely
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import ndimage

from canopywatch.core.dates import as_yyyymmdd
from canopywatch.core.layers import (
    CHANGE_KIND,
    FIRST_KIND,
    LAST_INTACT_DATE,
    WORSENED_DATE,
    WORSENED_ONSET_DATE,
    ChangeKind,
)
from canopywatch.io.storage import Folder
from canopywatch.products import write_products
from canopywatch.products.spans import Spans
from canopywatch.products.story import Step, read_story, story_as_text, when_as_text
from support.layer_sources import (
    ArraySource,
    monitored,
    publish,
    read_alerts,
    read_layer,
    read_patches,
)

START = date(2020, 1, 1)


def day(number):
    return str(START + timedelta(number))


def stored(days):
    return as_yyyymmdd(np.where(days > 0, days, np.nan), np.datetime64(START))


def dated(confirmed, *, onset=None, until=9999, block=7, **others):
    """Layers from days of confirmation, 0 for none. By default the onset is 10 days earlier."""
    confirmed = np.where(confirmed <= until, confirmed, 0)
    source = monitored(np.uint8(2 * (confirmed > 0)), block=block)
    onset = np.where(confirmed > 0, confirmed - 10 if onset is None else onset, 0)
    arrays = {"change_date": stored(confirmed), "onset_date": stored(onset)}
    arrays |= {"last_intact_date": stored(onset - 5)} | others
    optional = CHANGE_KIND, FIRST_KIND, WORSENED_DATE, WORSENED_ONSET_DATE
    added = [layer for layer in optional if layer.name in others]
    layers = (*source.layers, LAST_INTACT_DATE, *added)
    return ArraySource(source.layout, layers, source.arrays | arrays)


def columns(*widths_and_days, height=8):
    """A map of upright strips, each of a width and a day."""
    widths, days = zip(*widths_and_days, strict=True)
    return np.tile(np.repeat(days, widths), (height, 1))


def patches_of(source, folder, *names, run=1, unit=0.1):
    publish(source, folder, run=run, min_patch_ha=unit)
    found = sorted(read_patches(folder / str(run)), key=lambda patch: patch["shape"].bounds)
    return [tuple(patch[name] for name in names) for patch in found]


@pytest.mark.parametrize(
    ("strips", "expected"),
    [
        pytest.param([(5, 100), (3, 180)], [(0.64, 90, None)], id="about the same time"),
        pytest.param(
            [(5, 100), (3, 400)], [(0.4, 90, "2"), (0.24, 390, "1")], id="a later felling"
        ),
        pytest.param([(5, 100), (1, 400)], [(0.48, 90, None)], id="a late edge"),
        pytest.param([(1, 100), (5, 2000)], [(0.48, 1990, None)], id="a few old pixels"),
        pytest.param([(1, 100), (1, 900)], [(0.16, 90, None)], id="two halves of the unit"),
        pytest.param(
            [(4, 100), (1, 185), (4, 270)],
            [(0.4, 90, "2"), (0.32, 260, "1")],
            id="an edge ties no two fellings together",
        ),
    ],
)
def test_which_ground_makes_one_patch(tmp_path, strips, expected):
    found = patches_of(
        dated(columns(*strips)), tmp_path, "area_ha", "first_changed_date", "neighbours"
    )
    assert found == [(ha, day(first), neighbours) for ha, first, neighbours in expected]


@pytest.mark.parametrize(("later", "count"), [(400, 1), (900, 2)])
def test_a_strip_of_one_pixel_is_an_edge_for_a_year(tmp_path, later, count):
    source = dated(columns((5, 100), (1, later), height=20))
    assert len(patches_of(source, tmp_path, "id")) == count


def test_ground_that_began_together_is_one_patch_though_slow_to_confirm(tmp_path):
    confirmed = columns((4, 200), (4, 450))
    assert len(patches_of(dated(confirmed, onset=150), tmp_path, "id")) == 1


def test_a_front_that_spreads_for_years_makes_a_row_of_patches(tmp_path):
    front = columns(*((1, 20 + 15 * step) for step in range(96)))
    found = patches_of(dated(front, block=40), tmp_path, "area_ha", "neighbours")
    assert [ha for ha, _ in found] == [0.96] * 8
    assert [touched for _, touched in found][:3] == ["2", "1; 3", "2; 4"]


def test_the_old_dates_stay_the_earliest_and_the_new_are_medians(tmp_path):
    names = "change_date", "onset_date", "last_intact_date", "first_changed_date"
    found = patches_of(dated(columns((1, 100), (3, 900), (3, 920))), tmp_path, *names)
    assert found == [tuple(map(day, (100, 90, 885, 890)))]


@settings(max_examples=8, phases=[Phase.generate])
@given(seed=st.integers(0, 999), block=st.integers(3, 15), unit=st.integers(1, 12))
def test_patches_depend_neither_on_blocks_nor_on_runs(tmp_path_factory, seed, block, unit):
    random = np.random.default_rng(seed)
    days = np.kron(random.integers(1, 20, (6, 6)), np.ones((4, 4), int)) + random.integers(
        0, 4, (24, 24)
    )
    days = 40 * days * (random.random(days.shape) < 0.7)
    onset = np.maximum(days - random.integers(0, 150, days.shape), 10)
    names = "shape", "last_intact_date", "first_changed_date", "change_date"

    def result(folder, run, **keys):
        found = patches_of(
            dated(days, onset=onset, **keys), folder, *names, run=run, unit=unit / 100
        )
        return sorted((shape.wkt, *dates) for shape, *dates in found)

    whole, split = tmp_path_factory.mktemp("whole"), tmp_path_factory.mktemp("split")
    result(split, 1, until=400, block=block + 3)
    assert result(split, 2, block=block) == result(whole, 1, block=24)

    labels, _ = ndimage.label(days > 0, np.ones((3, 3)))
    is_mapped = (days > 0) & (np.bincount(labels.ravel())[labels] >= unit)
    np.testing.assert_array_equal(read_layer(whole / "1", "status") == 2, is_mapped)
    patches, grid = read_patches(whole / "1"), dated(days).layout.grid
    for patch in patches:
        inside = shapely.contains_xy(patch["shape"], *np.meshgrid(grid.x, grid.y))
        assert inside.sum() >= unit and ndimage.label(inside, np.ones((3, 3)))[1] == 1
        assert patch["first_changed_date"] == day(
            int(np.quantile(onset[inside], 0.5, method="lower"))
        )
        touched = [
            str(p["id"])
            for p in patches
            if p is not patch and p["shape"].intersects(patch["shape"])
        ]
        assert patch["neighbours"] == ("; ".join(touched) or None)


def test_a_felling_is_new_though_its_first_pixels_came_as_its_neighbours_edge(tmp_path):
    days, news = columns((5, 100), (1, 900), (3, 910)), []
    for run, until in enumerate((100, 900, 910), 1):
        publish(dated(days, until=until), tmp_path, run=run, min_patch_ha=0.1)
        (alert,) = (feature["properties"] for feature in read_alerts(tmp_path / str(run)))
        news.append((alert["patch_id"], alert["kind"], alert["area_ha"], alert["neighbours"]))
    assert news == [(1, "new", 0.4, None), (1, "grew", 0.08, None), (2, "new", 0.24, "1")]


@pytest.mark.parametrize(("first_columns", "ids"), [(None, [2, 1, 3]), ((0, 3), [1, 2, 3])])
def test_an_id_of_the_releases_stays_with_the_ground_that_first_had_it(
    tmp_path, first_columns, ids
):
    publish(dated(columns((12, 100))), tmp_path)
    index = tmp_path / "ledger1" / "ledger.json"
    index.write_text(json.dumps(json.loads(index.read_text()) | {"format": 1}))
    write_products(
        dated(columns((3, 500), (2, 100), (7, 900))),
        Folder(f"{tmp_path}/2"),
        min_patch_ha=0.1,
        run=2,
        ledger=Folder(f"{tmp_path}/ledger2"),
        previous_ledger=Folder(f"{tmp_path}/ledger1"),
        first_ground=first_columns and Spans.from_table(np.array([[1, 0, *first_columns]]).T),
    )
    found = sorted(read_patches(tmp_path / "2"), key=lambda patch: patch["shape"].bounds)
    assert [patch["id"] for patch in found] == ids
    assert read_alerts(tmp_path / "2") == []


@pytest.mark.parametrize(
    ("onset", "first", "worsened", "story"),
    [
        (290, 3, 0, f"clearing from {day(290)}"),
        (290, 2, 0, f"clearing from {day(290)}"),
        (290, 2, 800, f"partial loss from {day(290)}; clearing by {day(800)}"),
        (100, 1, 0, f"gradual decline from {day(100)}; clearing by {day(300)}"),
        (100, 3, 0, f"clearing from {day(100)}"),
    ],
)
def test_the_story_has_a_step_for_each_graver_kind(tmp_path, onset, first, worsened, story):
    ones = columns((8, 1))
    layers = {
        "change_kind": 3 * ones,
        "first_kind": first * ones,
        "worsened_date": stored(worsened * ones),
    }
    assert patches_of(dated(300 * ones, onset=onset, **layers), tmp_path, "story") == [(story,)]


def test_the_story_gives_the_first_view_of_a_later_step(tmp_path):
    ones = columns((8, 1))
    layers = {"change_kind": 3 * ones, "first_kind": ones, "worsened_date": stored(540 * ones)}
    source = dated(300 * ones, worsened_onset_date=stored(500 * ones), **layers)
    story = f"gradual decline from {day(290)}; clearing from {day(500)}"
    assert patches_of(source, tmp_path, "story") == [(story,)]


@pytest.mark.parametrize(("width", "is_worse"), [(1, False), (2, True)])
def test_less_than_a_mapping_unit_does_not_worsen_a_patch(tmp_path, width, is_worse):
    source = dated(columns((8, 300)), worsened_date=stored(columns((width, 900), (8 - width, 0))))
    assert patches_of(source, tmp_path, "worsened_date") == [(day(900) if is_worse else None,)]


def test_dates_and_stories_in_words():
    patch = {"story": "gradual decline from 2018-08-06; clearing by 2019-05-14"}
    assert read_story(patch)[1] == Step(ChangeKind.CLEARING, date(2019, 5, 14), False)
    assert story_as_text(patch) == "gradual decline from 6 Aug 2018, clearing by 14 May 2019"
    assert when_as_text(patch) == "" and read_story({"story": None}) == []
    patch["first_changed_date"] = "2024-05-18"
    assert when_as_text(patch) == "by 18 May 2024"
    assert (
        when_as_text(patch | {"last_intact_date": "2024-05-03"}) == "between 3 May and 18 May 2024"
    )
    assert when_as_text(patch | {"last_intact_date": "2023-11-03"}).startswith("between 3 Nov 2023")
