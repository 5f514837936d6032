"""References speak of their own time, and each place counts once."""

import json
import tempfile
from datetime import date
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import canopywatch as cw
from canopywatch.assess import maps as maps_module
from canopywatch.assess.maps import ChangeMaps
from canopywatch.core.grid import Window
from canopywatch.core.layers import CHANGE_DATE
from canopywatch.core.record import RunRecord, SceneLists
from canopywatch.products.cog import write_cog
from support.assessed import grid_for, pixels_of, read_rows, write_maps, write_points, write_rows

# Column c is confirmed on the 15th of month c % 12 + 1, ten days after its onset.
STATUS = np.zeros((40, 36), np.uint8)
STATUS[10:20, 12:24] = 2
GRID = grid_for(STATUS)
BY_MARCH = (STATUS == 2) & (np.arange(36) < 15)


def with_unit(folder, min_patch_ha):
    record = RunRecord(
        run=1,
        state_format=2,
        versions={},
        settings={"products": {"min_patch_ha": min_patch_ha}},
        grid=GRID,
        signals=(),
        dropped_signals=(),
        last_scene=date(2019, 12, 31),
        scenes=SceneLists((), (), (), ()),
        rewind=None,
        notes=(),
    )
    (folder / "run.json").write_text(json.dumps(record.to_dict()))
    return folder


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    return with_unit(write_maps(tmp_path_factory.mktemp("maps"), STATUS, dated=True), 0.1)


@pytest.fixture(scope="module")
def march(maps, tmp_path_factory):
    """A sample of the maps at the end of March, labelled just as they were then."""
    folder = tmp_path_factory.mktemp("march")
    rows = read_rows(cw.draw_sample(write_maps(folder, 2 * np.uint8(BY_MARCH)), folder).csv)
    for row, is_change in zip(rows, BY_MARCH[pixels_of(rows, GRID)], strict=True):
        row["reference"] = "change" if is_change else "stable"
        row["period_start"], row["period_end"] = "2019-01-01", "2019-03-31"
    return rows


def assess(maps, tmp_path, rows, **options):
    path = write_rows(tmp_path / "rows.csv", rows)
    return cw.assess_accuracy(maps, path, read_scenes=False, **options)


@pytest.mark.parametrize("until", [None, "2019-10-01"])
def test_a_sample_is_assessed_as_of_its_own_period(maps, march, tmp_path, until):
    found = assess(maps, tmp_path, march, until=until)
    assert (found.blind.f1.value, found.mapped_change_ha) == pytest.approx((1, 0.3))
    assert found.period == ("2019-01-01", "2019-03-31")
    assert "covers 2019-01-01 to 2019-03-31" in found.notes[0]


def test_one_column_of_dates_settles_how_to_read_another(maps, march, tmp_path):
    rows = [row | {"period_start": "01/02/2019", "period_end": "31/03/2019"} for row in march]
    found = assess(maps, tmp_path, rows)
    assert (found.period, found.mapped_change_ha) == (("2019-02-01", "2019-03-31"), 0.2)


def test_a_period_that_the_maps_do_not_cover_is_never_passed_over(maps, march, tmp_path):
    assert "counts as missed" in assess(maps, tmp_path, march, until="2019-02-28").notes[0]
    with pytest.raises(cw.InputError, match="monitoring runs from 2019-01-01"):
        assess(
            maps, tmp_path, [r | {"period_start": "", "period_end": "2018-05-01"} for r in march]
        )
    with pytest.raises(cw.InputError, match=r"line 3: period_end .* unlike line 2"):
        assess(maps, tmp_path, [march[0] | {"period_end": "2019-04-01"}, *march[1:]])


def test_until_applies_the_mapping_unit_of_that_day(tmp_path):
    maps = write_maps(tmp_path / "out", STATUS, dated=True)
    points = write_points(tmp_path / "p.csv", GRID, [15, 30], [12, 12], reference=[1, 0])
    assert "no run.json" in cw.assess_accuracy(maps, points, until="2019-02-28").notes[-1]
    with_unit(maps, 0.25)
    mapped = [cw.assess_accuracy(maps, points, until=f"2019-{m}-20") for m in ("02", "03")]
    assert [found.mapped_change_ha for found in mapped] == [0, 0.3]


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([2, 9, 60, 300]))
def test_the_earlier_map_does_not_depend_on_blocks(seed, unit):
    months = np.random.default_rng(seed).integers(1, 13, (30, 30))
    labels, _ = ndimage.label(months <= 5, np.ones((3, 3)))
    expected = (labels > 0) & (np.bincount(labels.ravel())[labels] >= unit)
    whole, found = Window(0, 0, 30, 30), np.zeros((30, 30), bool)
    with tempfile.TemporaryDirectory() as name, mock.patch.object(maps_module, "_FIRST_MARGIN", 1):
        folder = write_maps(Path(name), np.full((30, 30), 2, np.uint8), dated=True)
        dates = np.int32(20190015 + 100 * months)[None]
        write_cog(folder / "change_date.tif", grid_for(months), CHANGE_DATE, [(whole, dates)])
        maps = ChangeMaps.open(with_unit(folder, unit / 100)).during(None, date(2019, 5, 31))
        for block in whole.split(10):
            found[block.within(whole)] = maps.classes(block)[1]
    assert (found == expected).all()


def test_repeated_rows_count_once(maps, march, tmp_path):
    expected = assess(maps, tmp_path, march)
    blank = march[20] | {"reference": "", "id": 999}
    found = assess(maps, tmp_path, [blank, *march, *march[:10]])
    assert found.blind == expected.blind
    assert found.notes == ("Rows that repeat a place, which counts once: 11.", *expected.notes)


def test_rows_that_contradict_each_other_are_named(maps, march, tmp_path):
    other = {"change": "stable", "stable": "change"}[march[0]["reference"]]
    with pytest.raises(cw.InputError, match=rf"line {len(march) + 2}.*but line 2 gives the same"):
        assess(maps, tmp_path, [*march, march[0] | {"reference": other}])


def test_a_stand_that_was_felled_twice_counts_in_the_period_of_either_felling(maps, tmp_path):
    outline = shapely.box(500_120, 5_199_800, 500_240, 5_199_900)
    rows = [{"wkt": outline, "date": day} for day in ("2023-01-01", "2019-01-02", "2012-01-01")]
    found = assess(maps, tmp_path, rows, complete=True)
    assert (found.blind.f1.value, found.delay.count) == (1, 120)


def visits(day, heading="date"):
    """Four points in the patch, of which the first two were confirmed by March, and four beside."""
    places = [(15, 12), (15, 13), (15, 20), (15, 21), *((30, col) for col in range(4))]
    return [
        {"x": GRID.x[col], "y": GRID.y[row], "label": "yes" if row < 20 else "no", heading: day}
        for row, col in places
    ]


@pytest.mark.parametrize("heading", ["date", "Visit date", "reference_date"])
def test_the_date_of_a_visit_does_not_override_its_label(maps, tmp_path, heading):
    rows = visits("2020-02-01", heading)
    found = assess(maps, tmp_path, [*rows, rows[-1] | {"x": GRID.x[9], "label": ""}])
    assert found.blind.counts == ((4, 0), (0, 4))
    assert found.delay is found.dated is None
    assert "holds visits up to 2020-02-01" in str(found)


def test_a_date_that_may_be_a_visits_is_pointed_out(maps, tmp_path):
    rows = [row | {"date": ""} if row["label"] == "no" else row for row in visits("2020-02-01")]
    assert "call it visit_date" in str(assess(maps, tmp_path, rows))


def test_change_after_a_visit_is_no_false_alarm(maps, tmp_path):
    rows = visits("2019-04-01")
    rows[2]["label"] = rows[3]["label"] = "no"
    assert assess(maps, tmp_path, rows).blind.counts == ((6, 0), (0, 2))
    found = assess(maps, tmp_path, [*rows, rows[3] | {"label": "yes", "date": "2019-12-31"}])
    assert found.blind.counts == ((4, 0), (0, 3))
    assert "change began, and so not scored: 1." in str(found)
    assert "Not on monitored ground" not in str(found)


def test_unseen_ground_is_neither_sampled_nor_scored(tmp_path):
    status = STATUS.copy()
    status[25:] = 252
    maps = write_maps(tmp_path / "out", status, dated=True)
    sample = cw.draw_sample(maps, tmp_path, size=2000)
    assert sum(sample.points.values()) == 25 * 36
    found = assess(maps, tmp_path, visits("2019-12-31"))
    assert (found.monitored_ha, found.blind.counts) == (9, ((0, 0), (0, 4)))
    assert "Not on monitored ground, and so not scored: 4." in found.notes
