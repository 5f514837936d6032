"""Listing alerts, taking them into the forest, and taking back what was found."""

import shutil
import sqlite3
from contextlib import closing
from datetime import date
from types import SimpleNamespace
from xml.etree import ElementTree

import openpyxl
import pandas as pd
import pyogrio
import pytest
import shapely
from typer.testing import CliRunner

import canopywatch as cw
from canopywatch.cli import app
from canopywatch.core.dates import today
from canopywatch.core.grid import Grid
from canopywatch.fieldwork.alerts import _ranked
from canopywatch.io.references import read_references
from canopywatch.products.geopackage import open_layer
from canopywatch.runner.staging import announcement_day
from support.dialects import rebased, write_series
from support.pixels import SMALL_CUT, lonlat
from support.watching import DIALECT, EARLY, two_cuts
from support.weekly import FORMULA, MARKUP, layer_table, mark

NOTE = '=1+1 <b>Borkenkäfer</b>, "two" trees'


def patches(watch):
    return layer_table(watch.output / "changes.gpkg").set_index("id")


def listed(watch, **options):
    return cw.alerts(watch.output, **options).table["patch_id"].tolist()


def grow(watch, items, tmp_path):
    """Run on, with a later felling around the small cut that is five times as large."""
    series = two_cuts()
    for product in series[EARLY:]:
        product.pixels["B04"][18:30, 2:14], product.pixels["B11"][9:15, 1:7] = 1200, 2800
    watch.run(items[:EARLY] + rebased(write_series(tmp_path, DIALECT, series[EARLY:]), tmp_path))
    assert patches(watch).index.tolist() == [1, 2] and patches(watch).area_ha.sum() > 2


def write_mark(path, verdict):
    with open_layer(path) as layer:
        if "review" not in layer.types():
            layer.add_column("review", "TEXT")
        layer.update([1], {"review": [verdict]})


def test_alerts_since_a_run_or_a_day_and_by_group(watch, items):
    first = cw.alerts(watch.output).table
    assert first[["lon", "lat"]].values[0] == pytest.approx(lonlat(*SMALL_CUT), abs=3e-4)
    watch.run(items, until="2022-05-15")
    watch.run(items)
    assert listed(watch) == [] and listed(watch, since=1) == listed(watch, since="run 1") == [2]
    assert listed(watch, since=0) == listed(watch, since="2021-01-01") == [2, 1]
    assert listed(watch, since="2022-03-01") == [2]
    assert listed(watch, since=0, group="süd") == [1]
    for options, text in [
        ({"group": "West"}, "Choose from: North, Süd"),
        ({"since": "01/06/2022"}, "neither a date nor a run"),
        ({"since": "2022"}, "the last one is 3"),
    ]:
        with pytest.raises(cw.InputError, match=text):
            listed(watch, **options)


def test_what_a_late_scene_confirms_is_new_since_the_run_before(watch, items):
    watch.run(items[:EARLY], until="2022-08-01")
    watch.run(items)
    assert patches(watch).change_date[2] < pd.Timestamp("2022-08-01")
    assert listed(watch, since="2022-08-01") == [2]


@pytest.mark.parametrize("since", [0, 2])
def test_every_format_opens_and_keeps_names_as_text(watch, items, tmp_path, since):
    watch.run(items)
    names = [f"visit.{end}" for end in ("gpx", "kml", "xlsx", "csv", "geojson", "gpkg")]
    options = [part for name in names for part in ("--to", str(tmp_path / name))]
    done = CliRunner().invoke(app, ["alerts", str(watch.output), "--since", str(since), *options])
    assert done.exit_code == 0, done.exception
    count = 0 if since else 2
    for name, layer in (("gpx", "waypoints"), ("geojson", None), ("gpkg", None)):
        assert len(pyogrio.raw.read(tmp_path / f"visit.{name}", layer=layer)[2]) == count
    sheet = openpyxl.load_workbook(tmp_path / "visit.xlsx").active
    assert sheet.max_row == count + 1
    assert not [cell for row in sheet for cell in row if cell.data_type == "f"]
    texts = [e.text for e in ElementTree.parse(tmp_path / "visit.kml").findall(".//{*}description")]
    assert len(texts) == count and not any("<img" in text for text in texts)
    if count:
        assert MARKUP in "".join(ElementTree.parse(tmp_path / "visit.gpx").getroot().itertext())
        assert FORMULA in " ".join(str(cell.value) for cell in sheet[2])
        assert not pd.read_csv(tmp_path / "visit.csv").stands[0].startswith("=")


def test_marks_show_at_once_and_last_through_reruns_and_a_restart(watch, items, tmp_path):
    alerts = watch.new_alerts()
    file = mark(watch, tmp_path / "week.csv", review="False", cause="cloud", note=NOTE)
    result = cw.review(watch.output, file)
    assert (result.taken, result.totals) == (1, {"false": 1})
    assert "no probability sample" in str(result)
    assert watch.new_alerts() == alerts and cw.review(watch.output, file).taken == 0
    for change in (lambda: None, lambda: watch.run(items), lambda: watch.run(restart=True)):
        change()
        assert patches(watch).loc[1, ["review", "review_note"]].tolist() == ["false", NOTE]
        stands = pd.read_csv(watch.output / "stands.csv").set_index("stand_id")
        assert stands.false_ha["007"] == pytest.approx(0.36, abs=0.002)
    assert pd.isna(patches(watch).review[2]) and not (watch.output / "edited").exists()
    references = read_references(watch.output / "reviews.geojson")
    assert references.reviewed and references.changed.tolist() == [False]


def test_a_later_mark_replaces_an_earlier_one(watch, tmp_path):
    for name, verdict, day in (
        ("a", "false", "2022-03-01"),
        ("b", "ja", "5.3.2022"),
        ("c", "false", "2022-03-02"),
    ):
        result = cw.review(
            watch.output, mark(watch, tmp_path / f"{name}.csv", review=verdict, review_date=day)
        )
    assert patches(watch).review[1] == "real" and "overrules: 1." in result.notes[0]


def test_a_workbook_as_excel_saves_it(watch, tmp_path):
    path = cw.alerts(watch.output).write(tmp_path / "week.xlsx")
    book = openpyxl.load_workbook(path)
    headings = [cell.value for cell in book.active[1]]
    book.active.cell(2, headings.index("review") + 1, False)
    book.active.insert_rows(1)
    book.active["A1"] = "Week 12"
    book.save(path)
    with pytest.raises(cw.InputError, match="holds marks"):
        cw.alerts(watch.output).write(path)
    assert cw.review(watch.output, path).totals == {"false": 1}


def test_marks_in_the_layer_of_patches_keep_the_users_other_columns(watch, items):
    with open_layer(watch.output / "changes.gpkg") as layer:
        layer.add_column("review", "TEXT")
        layer.add_column("crew", "TEXT")
        layer.update([1], {"review": ["real"], "crew": ["B"]})
    assert cw.review(watch.output, watch.output / "changes.gpkg").totals == {"real": 1}
    watch.run(items)
    assert patches(watch).loc[1, ["review", "crew"]].tolist() == ["real", "B"]
    with closing(sqlite3.connect(watch.output / "changes.gpkg")) as database:
        assert database.execute("PRAGMA integrity_check").fetchone() == ("ok",)


@pytest.mark.parametrize("verdict", ["real", "false"])
def test_a_mark_does_not_cover_a_later_felling_beside_it(watch, items, tmp_path, verdict):
    sheet = mark(watch, tmp_path / "week.csv", review=verdict)
    layer = shutil.copy(watch.output / "changes.gpkg", tmp_path)
    write_mark(tmp_path / "changes.gpkg", verdict)
    grow(watch, items, tmp_path)
    for file in (layer, sheet):
        cw.review(watch.output, file)
        assert patches(watch).review.dropna().to_dict() == {1: verdict}
        assert pd.read_csv(watch.output / "stands.csv")[f"{verdict}_ha"].sum() == 0.36


def test_a_list_given_back_after_its_patch_has_grown_does_not_approve_the_growth(
    watch, items, tmp_path
):
    watch.run(items[:34])
    sheets = [mark(watch, tmp_path / f"{n}.csv", n, review="real", cause=f"c{n}") for n in (1, 2)]
    cw.review(watch.output, sheets[0])
    series = two_cuts()
    for product in series[34:]:
        product.pixels["B04"][18:26, 2:14], product.pixels["B11"][9:13, 1:7] = 1200, 2800
    watch.run(items[:34] + rebased(write_series(tmp_path, DIALECT, series[34:]), tmp_path))
    cw.review(watch.output, sheets[1])
    for change in (lambda: None, lambda: watch.run(restart=True)):
        change()
        assert patches(watch).review_cause.dropna().to_dict() == {1: "c1"}
        assert "real, c2 (lapsed because the patch has grown" in patches(watch).review_history[2]
        assert pd.read_csv(watch.output / "stand_groups.csv").real_ha.tolist() == [0, 0.36]


def test_a_mark_that_a_later_list_only_shows_does_not_spread_to_new_ground(watch, items, tmp_path):
    first = mark(watch, tmp_path / "a.csv", review="real", note="a; b", review_date="2022-03-01")
    cw.review(watch.output, first)
    grow(watch, items, tmp_path)
    assert cw.review(watch.output, mark(watch, tmp_path / "b.csv")).taken == 0
    assert cw.review(watch.output, watch.output / "changes.gpkg").taken == 0
    again = mark(watch, tmp_path / "c.csv", review_date="2022-09-01")
    assert cw.review(watch.output, again).taken == 1


def test_a_run_tells_of_marks_in_the_layer_that_were_not_taken_in(watch, items):
    write_mark(watch.output / "changes.gpkg", "ja")
    assert "do not show" not in str(cw.review(watch.output, watch.output / "changes.gpkg"))
    assert "review_user" not in patches(watch)
    write_mark(watch.output / "changes.gpkg", "false")
    assert "that the maps do not show: 1." in " ".join(watch.run(items)["notes"])
    cw.review(watch.output, max(watch.output.glob("edited/*/changes.gpkg")))
    assert patches(watch).review[1] == "false"


@pytest.mark.parametrize("number", ["1,0", "1.00", "01"])
def test_a_patch_id_may_have_a_spreadsheets_decimals(watch, tmp_path, number):
    (tmp_path / "week.csv").write_text(f"patch_id;review\n{number};real\n")
    cw.review(watch.output, tmp_path / "week.csv")
    assert patches(watch).review[1] == "real"


def test_a_list_does_not_replace_a_file_with_the_users_columns(watch, tmp_path):
    for file in (watch.folder / "stands.geojson", mark(watch, tmp_path / "a.csv", crew="B")):
        with pytest.raises(cw.InputError, match="columns of your own"):
            cw.alerts(watch.output).write(file)


@pytest.mark.parametrize("end", [None, "2099-01-01", "2022-03-31"])
def test_a_run_that_catches_up_announces_today(end):
    record = SimpleNamespace(finished="2022-05-15T02:00:00Z", end=end and date.fromisoformat(end))
    previous = SimpleNamespace(record=record)
    assert announcement_day(previous) == (date(2022, 4, 1) if end == "2022-03-31" else today())


@pytest.mark.parametrize(
    ("cells", "text"),
    [
        ({"review": "rael"}, r"line 2: review is 'rael'"),
        ({"review": "real", "lon": "16.5"}, "not on these maps"),
        ({"review": "real", "review_date": "soon"}, "not a whole date"),
        ({"review": "real", "review_date": "2092-03-01"}, "in the future"),
        ({}, "holds no marks"),
    ],
)
def test_a_faulty_file_changes_nothing(watch, tmp_path, cells, text):
    stamps = watch.stamps()
    with pytest.raises(cw.InputError, match=text):
        cw.review(watch.output, mark(watch, tmp_path / "week.csv", **cells))
    assert watch.stamps() == stamps and not (watch.output / "reviews.geojson").exists()


def test_a_gpx_file_is_refused_for_review_with_the_way_to_a_spreadsheet(watch, tmp_path):
    with pytest.raises(cw.InputError, match=r"alerts --to marks\.xlsx"):
        cw.review(watch.output, cw.alerts(watch.output).write(tmp_path / "visit.gpx"))


def test_calibrate_uses_the_marks(watch, items, tmp_path):
    watch.run(items)
    cw.review(watch.output, mark(watch, tmp_path / "a.csv", 1, review="false"))
    cw.review(watch.output, mark(watch, tmp_path / "b.csv", 2, review="real"))
    result = cw.calibrate(watch.job(), reviews=True, sweep={"threshold": [1, 2]})
    assert min(t.score.delay_days for t in result.trials) < result.trials[0].score.delay_days
    assert result.chosen is result.trials[0]
    assert (result.changed_pixels, result.stable_pixels) == (144, 36)
    assert "no probability sample" in " ".join(str(result).replace("#", "").split())


def test_a_screen_learns_from_the_marks(watch, items, tmp_path):
    pytest.importorskip("sklearn")
    watch.run(items)
    cw.review(watch.output, mark(watch, tmp_path / "a.csv", 1, review="false"))
    cw.review(watch.output, mark(watch, tmp_path / "b.csv", 2, review="real"))
    job = watch.job(detector={"signals": ["NDVI"], "screen": str(tmp_path / "screen.json")})
    trained = " ".join(str(cw.train(job, reviews=True)).split())
    assert "no probability sample" in trained and "144" in trained and "36" in trained


def test_a_fresh_cut_ranks_above_the_late_edge_of_a_sure_patch():
    point = shapely.Point(500_000, 5_200_000)
    shared = {"point": point, "outline": point, "change_kind": 3}
    rows = [
        shared | {"patch_id": 1, "alert": "grew", "area_ha": 0.03, "confidence": 3},
        shared | {"patch_id": 2, "alert": "new", "area_ha": 1.5, "confidence": 2},
    ]
    placement = SimpleNamespace(grid=Grid(32633, 500_000, 5_200_000, 10, 1, 1))
    found = _ranked("", rows, SimpleNamespace(run=1, placement=placement))
    assert found.table["patch_id"].tolist() == [2, 1]
