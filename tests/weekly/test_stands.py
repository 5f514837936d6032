"""Change by stand and by group, and ground that is announced again."""

import json
import shutil

import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio.features
import shapely
from hypothesis import given
from hypothesis import strategies as st

import canopywatch as cw
from canopywatch.core.geometry import to_lonlat
from canopywatch.core.grid import Grid, Window
from canopywatch.products.spans import Spans
from canopywatch.products.stands import read_stands
from support.dialects import RESOLUTIONS, built_series, write_series
from support.watching import DIALECT, Watch
from support.weekly import FORMULA, MARKUP, PRODUCTS, STANDS, layer_table, write_stands


def stands_of(watch):
    return layer_table(watch.output / "stands.gpkg").set_index("stand_id")


def test_stands_and_groups_add_up_the_map(watch, items):
    watch.run(items)
    confirmed = cw.open_output(watch.output).status.values == cw.Status.CONFIRMED
    stands = stands_of(watch)
    for name, (_, (left, top, right, bottom)) in STANDS.items():
        assert stands.changed_ha[name] == confirmed[top:bottom, left:right].sum() / 100
    assert stands.age.tolist() == [40, 41, 42] and stands.forest_ha.sum() == pytest.approx(10.24)
    groups = pd.read_csv(watch.output / "stand_groups.csv").set_index("stand_group")
    assert groups.new_ha.to_dict() == {"North": 1.44, "Süd": 0}
    assert groups.changed_ha.to_dict() == {"North": 1.44, "Süd": 0.36}
    names = layer_table(watch.output / "changes.gpkg").stands
    assert names[0] == "007" and set(names[1].split("; ")) == {FORMULA, MARKUP}
    assert f"'{FORMULA}" in pd.read_csv(watch.output / "stands.csv").stand_id.tolist()


def test_a_run_without_scenes_leaves_the_stands_the_news_of_the_last_update(watch):
    assert stands_of(watch).new_ha["007"] == 0.36
    watch.run()
    assert stands_of(watch).loc["007", ["new_ha", "changed_ha"]].tolist() == [0.36, 0.36]
    assert pd.read_csv(watch.output / "stands.csv").set_index("stand_id").new_ha["007"] == 0.36
    assert not (watch.output / "edited").exists()


def test_changed_stands_are_added_up_again_without_new_alerts(watch):
    file = watch.folder / "stands.geojson"
    file.write_text(file.read_text().replace('"007"', '"008"'))
    assert watch.run()["new_alerts"]["count"] == 0
    assert stands_of(watch).changed_ha["008"] == 0.36


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "zip", "kml", "fgb", "gml"])
def test_stands_keep_their_names_in_every_format(watch, tmp_path, suffix):
    grid = Grid(32633, 500_000, 5_200_000, 10, 32, 32)
    meta, _, wkb, columns = pyogrio.raw.read(watch.folder / "stands.geojson")
    file = tmp_path / "maps" / f"Bestände 1.{suffix.replace('zip', 'shp')}"
    file.parent.mkdir()
    lonlat = shapely.to_wkb(to_lonlat(shapely.from_wkb(wkb), grid))
    options = {"geometry_type": "Polygon", "crs": "WGS84", "driver": {"kml": "KML"}.get(suffix)}
    pyogrio.raw.write(file, lonlat, columns, meta["fields"], layer="stands", **options)
    if suffix == "zip":
        file = shutil.make_archive(tmp_path / "stands", "zip", file.parent)
    stands = read_stands(cw.Products(**PRODUCTS, stands=str(file)), grid)
    found = zip(stands.groups, shapely.area(stands.shapes).round(-1), strict=True)
    assert dict(zip(stands.names, found, strict=True)) == {
        FORMULA: ("North", 35_200),
        MARKUP: ("North", 35_200),
        "007": ("Süd", 32_000),
    }


def test_a_wrong_field_is_refused_before_any_work(watch):
    products = PRODUCTS | {"stands": watch.folder / "stands.geojson", "stand_id": "nmae"}
    with pytest.raises(cw.InputError, match="Its fields are: name, district, age"):
        watch.run(products=products)


@given(st.lists(st.tuples(st.floats(-30, 230), st.floats(-30, 230)), min_size=3, max_size=9))
def test_spans_hold_the_pixels_whose_centres_lie_inside(corners):
    grid = Grid(32633, 0.123, 200.456, 10, 20, 20)
    hull = shapely.multipoints(corners).convex_hull.buffer(1)
    found = np.zeros(400, bool)
    found[Spans.of(np.array([hull]), grid).within(Window(0, 0, 20, 20)).pixels()[1]] = True
    wanted = rasterio.features.rasterize([hull], grid.shape, transform=grid.transform)
    np.testing.assert_array_equal(found.reshape(20, 20), wanted)


def test_ground_that_recovers_shows_in_its_patch_its_stand_and_the_report(tmp_path):
    series = built_series()
    for product in series[25:29]:
        product.pixels["B04"][24:30, 2:8], product.pixels["B11"][12:15, 1:4] = 1200, 2800
    write_stands(tmp_path / "stands.geojson")
    products = PRODUCTS | {"stands": tmp_path / "stands.geojson", "report": True}
    watch = Watch(tmp_path, detector={}, products=products)
    watch.run(write_series(tmp_path, DIALECT, series))
    back = cw.open_output(watch.output).recovered_date.values[24:30, 2:8]
    patch = cw.alerts(watch.output, group="Süd").table.iloc[0]
    assert np.datetime64(patch.recovered_date) == back.max()
    assert stands_of(watch).recovered_ha.to_dict() == {FORMULA: 0, MARKUP: 0, "007": 0.36}
    assert '<span class="badge">Recovered' in (watch.output / "report.html").read_text()


def thinned_then_felled(felled_to):
    series = built_series()
    for number, product in enumerate(series[26:], 26):
        for band, step in {"B04": 900, "B8A": -1200, "B11": 1400}.items():
            size, right = RESOLUTIONS[band] // 10, felled_to if number >= 29 else 8
            corner = product.pixels[band][24 // size : 30 // size, 2 // size : right // size]
            corner[:] = corner + step * (1.0 if number >= 33 else 0.4)
    return series


def test_the_felling_of_a_thinned_stand_is_announced_once_as_worsened(tmp_path):
    series = thinned_then_felled(felled_to=8)
    items, watch = write_series(tmp_path, DIALECT, series), Watch(tmp_path, detector={})
    news = []
    for count in (31, 35, 37, 38):
        watch.run(items[:count])
        alerts = [alert["properties"] for alert in watch.new_alerts()]
        news.append(
            [(a["kind"], a["change_kind"], a["area_ha"]) for a in alerts if a["patch_id"] == 1]
        )
    assert news == [[("new", 2, 0.36)], [], [("worsened", 3, 0.36)], []]
    assert cw.alerts(watch.output, since=2).table.alert.tolist() == ["worsened"]
    assert json.loads((watch.output / "run.json").read_text())["stress"]["episodes"] == []


def test_a_patch_that_has_grown_and_worsened_is_counted_as_alerts_lists_it(tmp_path):
    series = thinned_then_felled(felled_to=10)
    items, watch = write_series(tmp_path, DIALECT, series), Watch(tmp_path, detector={})
    watch.run(items[:31])
    watch.run(items[:38])
    result, patches = cw.status(watch.output), len(cw.alerts(watch.output))
    assert result.new_alert_count == patches + 1
    assert f"{patches + 1} in {patches} patch" in str(result)
