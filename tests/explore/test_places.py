"""An explanation has the map's own numbers, and costs only its place."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyproj import Transformer
from typer.testing import CliRunner

import canopywatch as cw
from canopywatch.cli import app
from canopywatch.errors import OutputError
from canopywatch.explore.places import PointExplainer
from support.dialects import built_series, write_series
from support.pixels import CUT, FOREST, SMALL_CUT, grids_read, lonlat
from support.small_jobs import in_threads, job_for
from support.watching import DIALECT


@pytest.fixture(scope="module")
def cut(job):
    return cw.explain(job, *lonlat(*CUT))


def assert_as_mapped(why, maps, row, col):
    pixel = maps.isel(y=row, x=col)
    assert (why.status, why.notes) == (pixel["status"], ())
    assert why.trace.layers["alert_count"] == pixel["alert_count"]
    if why.status == cw.Status.CONFIRMED:
        assert np.datetime64(why.change_date) == pixel["change_date"]
        assert np.datetime64(why.onset_date) == pixel["onset_date"]
        np.testing.assert_array_equal([*why.magnitude.values()], pixel["magnitude"])


def test_it_agrees_with_the_map_to_the_bit(job, maps):
    places, pixels = PointExplainer.of(job), [CUT, SMALL_CUT, FOREST, (8, 12), (7, 12), (31, 31)]
    for pixel in pixels:
        assert_as_mapped(places.explain(*lonlat(*pixel)), maps, *pixel)
    assert [maps["status"].values[pixel] for pixel in pixels[:3]] == [2, 3, 0]


def test_the_table_holds_the_reasons(job, maps, cut):
    table, detector = cut.table, job.detector
    rows = table[table["signal"] == "B11"].set_index("date")
    seen = cw.open_cube(job)["B11"][:, CUT[0], CUT[1]].to_series().dropna()
    np.testing.assert_array_equal(rows["observation"], seen)

    onset, confirmed = pd.Timestamp(cut.onset_date), pd.Timestamp(cut.change_date)
    assert onset == pd.Timestamp("2022-02-18")
    assert rows.index[rows["cusum"] > detector.threshold][0] == confirmed
    assert rows.index[rows["status"] == "confirmed"][0] == confirmed
    assert rows["anomaly"][onset:confirmed].all()
    assert not rows["anomaly"][:"2022-02-01"].any()
    departure = (rows["observation"] - rows["forecast"])[onset:confirmed]
    mapped = maps["magnitude"].sel(signal="B11").values[CUT]
    assert departure.mean() == pytest.approx(mapped, rel=1e-4)

    history, first = rows[rows["status"] == "history"], rows[rows["status"] != "history"].iloc[0]
    assert history["forecast"].isna().all()
    np.testing.assert_allclose(history["static_fit"], history["observation"], atol=0.01)
    assert first["forecast"] == pytest.approx(first["static_fit"], abs=1e-5)
    assert detector.signal("B11").min_sigma ** 2 < first["variance"] < 0.03**2


def test_chips_show_the_ground_before_and_after(cut):
    before, after = cut.chips[:2]
    assert before.day < cut.onset_date <= cut.change_date <= after.day
    assert 365 - 30 < (after.day - before.day).days < 365 + 30
    middle = before.image.shape[1] // 2
    for chip in (before, after):
        rows = cut.table[(cut.table["signal"] == "B11") & (cut.table["date"] == str(chip.day))]
        assert chip.image[chip.bands.index("B11"), middle, middle] == rows["observation"].item()


def test_without_a_control_only_that_place_is_read(job):
    job = job.replace(detector=job.detector.replace(rule="joint"))
    with grids_read() as grids:
        cw.explain(job, *lonlat(*FOREST))
    halo = PointExplainer.of(job).setup.method.halo
    wide = [grid for grid in grids if grid.width * grid.resolution > 10 * (2 * halo + 2)]
    assert len(grids) > 100
    assert len(wide) <= 2 * 4 * 4  # chips, tries and bands


def test_it_keeps_to_the_scenes_of_the_run(job, tmp_path):
    job = job.replace(output=tmp_path, detector={"method": "mosum", "normalise": "area"})
    with in_threads():
        maps = cw.run(job.replace(until="2022-06-10")).open().compute()
    why = cw.explain(job, *lonlat(*CUT))
    pd.testing.assert_frame_equal(cw.explain(tmp_path, *lonlat(*CUT)).table, why.table)
    assert why.table["date"].max() <= pd.Timestamp("2022-06-10")
    assert why.status == cw.Status.CONFIRMED
    assert_as_mapped(why, maps, *CUT)


def test_other_settings_can_be_tried(job):
    why = cw.explain(job, *lonlat(*CUT), detector=cw.Detector(threshold=500))
    assert why.change_date is None
    assert "other settings" in str(why)


def test_a_trial_of_drift_says_that_it_changes_the_rule(job):
    why = cw.explain(job, *lonlat(*CUT), detector={"drift": 1.0})
    assert 'cap or drift is set without a rule, so rule = "controlled"' in str(why)


def test_a_job_need_not_have_run(job, tmp_path):
    why = cw.explain(job.replace(output=tmp_path / "new"), 500_045, 5_199_725, crs="EPSG:32633")
    assert why.status == cw.Status.CONFIRMED
    assert "mapping unit is not applied" in str(why)
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("place", "options", "message"),
    [
        (lonlat(*CUT)[::-1], {}, "Swap the two"),
        (lonlat(-1, 5), {}, "outside the area, which spans 15"),
        ((500_045, 5_199_725), {}, "give their crs, such as EPSG:32633"),
        ((15, float("nan")), {}, "outside the area"),
        ((15, 47), {"crs": "UTM"}, "'UTM' is unknown"),
        ((15,), {}, "not two numbers"),
    ],
)
def test_wrong_places(job, place, options, message):
    with pytest.raises(cw.InputError, match=message):
        cw.explain(job, *place, **options)


def test_places_that_are_not_monitored(job, tmp_path):
    ring = [lonlat(*corner) for corner in ((0, 0), (0, 31), (31, 0), (0, 0))]
    triangle = tmp_path / "triangle.geojson"
    triangle.write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    for area, message in (
        (job.area.replace(forest_mask=triangle), "outside the forest mask"),
        (cw.Area(file=triangle), "outside the area's outline"),
    ):
        with pytest.raises(cw.InputError, match=message):
            cw.explain(job.replace(area=area), *lonlat(28, 28))


def test_the_figure_marks_the_dates(cut, tmp_path):
    labels = [text.get_text() for text in cut.plot().subfigs[-1].legends[0].get_texts()]
    expected = {"Forecast", "90% band", "Static IRLS fit", "Accepted", "Anomalous"}
    assert expected | {"Onset 2022-02-18", f"Confirmed {cut.change_date}"} <= set(labels)
    (tmp_path / "file").touch()
    with pytest.raises(OutputError, match="Cannot write to"):
        cut.save(tmp_path / "file" / "folder")


def test_the_command_in_the_south_west(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_series(tmp_path, DIALECT, built_series(epsg=32720, north=8_200_000.0, tile="20LNH"))
    Path("job.toml").write_text(
        '[area]\ncrs = "EPSG:32720"\nbbox = [500000, 8199680, 500320, 8200000]\n'
        '[source]\ncatalog = "items.json"\n'
        "[period]\nhistory_start = 2020-01-01\nmonitor_start = 2021-09-01\nend = 2022-07-31\n"
    )
    place = Transformer.from_crs(32720, 4326, always_xy=True).transform(500_165, 8_199_845)
    lon, lat = (f"{degrees:.5f}" for degrees in place)
    assert lon[0] == lat[0] == "-"
    result = CliRunner().invoke(app, ["explain", "job.toml", "--to", "why", lon, lat])
    assert result.exit_code == 0, result.output
    for word in ("Confirmed change", "row 15, column 16", "forecast", "variance", "cusum"):
        assert word in result.output
    sheet, figure = sorted(Path("why").glob("pixel*"))
    assert figure.read_bytes().startswith(b"\x89PNG")
    assert date.fromisoformat(pd.read_csv(sheet)["date"][0]) == date(2020, 1, 5)


def test_a_job_shows_its_settings_as_text(tmp_path):
    job = job_for(tmp_path / "<b>", "http://127.0.0.1/items.json?token=secret")
    page = job._repr_html_()
    assert "&lt;b&gt;" in page
    assert "2021-09-01" in page
    assert "secret" not in page
