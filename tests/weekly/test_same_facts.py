"""Every product tells the same news, whatever the history of runs, marks and restarts."""

import json
import re
from collections import Counter
from datetime import date

import numpy as np
import pandas as pd
import pytest
import rasterio.features
import shapely

import canopywatch as cw
from canopywatch.core.geometry import to_lonlat
from canopywatch.core.grid import Grid
from canopywatch.fieldwork.alerts import _name_stands, _unseen
from canopywatch.fieldwork.marks import VERDICTS, load_marks
from canopywatch.fieldwork.notify import describe_news
from canopywatch.io.storage import Folder
from canopywatch.pages.findings import _news_dates
from canopywatch.products.news import PatchNews, areas_as_text, news_on_ground, on_grid, read_alerts
from canopywatch.products.outlines import to_map
from support.dialects import RESOLUTIONS, built_series, write_series
from support.layer_sources import read_layer, read_patches
from support.watching import DIALECT, Watch
from support.weekly import PRODUCTS, STANDS, layer_table, mark, write_stands

GRID = Grid(32633, 500_000.0, 5_200_000.0, 10.0, 32, 32)


def random_losses(random):
    """The built series with stands that are thinned, and later felled along with a margin."""
    series, loss = built_series(), np.zeros((38, 32, 32))
    for left in (0, 12, 24):
        top, thinned = 2 * random.integers(10, 13), random.integers(26, 29)
        loss[thinned:, top : top + 6, left : left + 6] = 0.4
        loss[thinned + random.integers(5, 8) :, top : top + 6, left : left + 8] = 1
    for product, lost in zip(series, loss, strict=True):
        for band, step in {"B04": 900, "B8A": -1200, "B11": 1400}.items():
            size = RESOLUTIONS[band] // 10
            values = product.pixels[band] + step * lost[::size, ::size]
            product.pixels[band] = values.astype("uint16")
    return series


def burn(shapes):
    return rasterio.features.rasterize(
        [*shapes, (shapely.Point(0, 0), 0)], GRID.shape, transform=GRID.transform, dtype="int32"
    )


def announced(watch, after_run):
    """Masks of the new and the worsened ground in the archive, drawn by GDAL."""
    alerts = [a for own in watch.archive().values() for a in own]
    alerts = [a for a in alerts if a["properties"]["run"] > after_run]
    shapes = on_grid([shapely.geometry.shape(a["geometry"]) for a in alerts], GRID)
    is_worse = np.array([a["properties"]["kind"] == "worsened" for a in alerts], bool)
    return [burn((shape, 1) for shape in shapes[own]) > 0 for own in (~is_worse, is_worse)]


def marked(watch):
    """Masks of the ground that is marked real and false, where the latest mark counts."""
    marks = load_marks(Folder.at(watch.output))
    codes = [1 + VERDICTS.index(each.visit.review) for each in marks]
    drawn = burn(zip(on_grid([each.ground for each in marks], GRID), codes, strict=True))
    return drawn == 1, drawn == 2


def ha(mask):
    return pytest.approx(mask.sum() / 100)


def zones():
    masks = {name: np.zeros(GRID.shape, bool) for name in (*STANDS, "North", "Süd")}
    for name, (group, (left, top, right, bottom)) in STANDS.items():
        masks[name][top:bottom, left:right] = masks[group][top:bottom, left:right] = True
    return masks


def check_list(watch, ids, since, after_run):
    new, worsened = (mask & (ids > 0) for mask in announced(watch, after_run))
    found = cw.alerts(watch.output, since=since)
    assert set(found.table.patch_id) == set(ids[new | worsened])
    is_marked = np.logical_or(*marked(watch))
    for row in found.table.itertuples():
        own = ids == row.patch_id
        news = own & (new | worsened)
        areas = (row.new_ha, row.worsened_ha, row.area_ha, row.patch_area_ha)
        assert areas == (ha(own & new), ha(own & worsened), ha(news), ha(own))
        stands = {s: STANDS[s][0] for s in STANDS if news[zones()[s]].any()}
        is_mixed = len(set(stands.values())) > 1
        named = {f"{name} ({group})" if is_mixed else name for name, group in stands.items()}
        assert set(row.alert_stands.split("; ")) == named
        place = on_grid([shapely.Point(row.lon, row.lat)], GRID)[0]
        assert news[burn([(place.buffer(8), 1)]) > 0].any()
        assert pd.isna(row.review) or is_marked[news].all()
    if len(found):
        told = areas_as_text(*(mask.sum() / 100 for mask in (new, worsened, new | worsened)))
        assert told in repr(found) and told in next(describe_news(found, date(2022, 1, 1)))
    return found


def check_products(watch):
    """Compare every product with the rasters and the archive, and return the last update."""
    record = json.loads((watch.output / "run.json").read_text())
    patches = {patch["id"]: patch for patch in read_patches(watch.output)}
    ids, update = burn((p["shape"], p["id"]) for p in patches.values()), record["last_update"]
    np.testing.assert_array_equal(ids > 0, read_layer(watch.output, "status") == 2)
    assert (record["areas_ha"]["confirmed"], record["patch_count"]) == (ha(ids > 0), len(patches))
    assert all(patch["area_ha"] == ha(ids == key) for key, patch in patches.items())
    assert not (ids > 0)[~announced(watch, 0)[0]].any()

    new, worsened = announced(watch, update["run"] - 1)
    assert (update["new_ha"], update["worsened_ha"]) == (ha(new), ha(worsened))
    is_update = update["run"] == record["run"]
    assert record["new_alerts"]["area_ha"] == ha((new | worsened) & is_update)
    assert sum(a["properties"]["area_ha"] for a in watch.new_alerts()) == ha(
        (new | worsened) & is_update
    )
    # A mark that has lapsed is only history, and its ground counts as unmarked.
    standing = np.isin(ids, [key for key, patch in patches.items() if patch.get("review")])
    real, false = (mask & standing for mask in marked(watch))
    for name, key in (("stands", "stand_id"), ("stand_groups", "stand_group")):
        text = pd.read_csv(watch.output / f"{name}.csv", dtype={key: str})
        for table in (text, layer_table(watch.output / f"{name}.gpkg")):
            for row in table.itertuples():
                zone = zones()[getattr(row, key).removeprefix("'")]
                figures = (row.changed_ha, row.new_ha, row.worsened_ha)
                assert figures == (ha(zone & (ids > 0)), ha(zone & new), ha(zone & worsened))
                verdicts = (getattr(row, "real_ha", 0), getattr(row, "false_ha", 0))
                assert verdicts == (ha(zone & real), ha(zone & false))
                if shares := Counter(ids[zone & (ids > 0)].tolist()):
                    days = {number: patches[number]["first_changed_date"] for number in shares}
                    assert shares[row.main_patch_id] == max(shares.values())
                    assert str(row.first_changed_date)[:10] == days[row.main_patch_id]
                    assert str(row.newest_patch_date)[:10] == max(days.values())

    check_list(watch, ids, 0, 0)
    listed = check_list(watch, ids, None, update["run"] - 1)
    page = (watch.output / "map.html").read_text()
    data = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])
    assert {p["id"]: p["area_ha"] for p in data["patches"]} == {
        key: patch["area_ha"] for key, patch in patches.items()
    }
    assert {p["id"]: (p["new_ha"], p["worsened_ha"]) for p in data["patches"] if "alert" in p} == {
        row.patch_id: (row.new_ha, row.worsened_ha) for row in listed.table.itertuples()
    }
    report = (watch.output / "report.html").read_text()
    for words, ground in (("in \\d+ new|added to", new), ("worsened", worsened)):
        figures = re.findall(rf"<b>([\d.]+) ha</b> (?:{words})", report)
        assert sum(map(float, figures)) == ha(ground)
    status = repr(cw.status(watch.output))
    assert update["patches"] == len(listed)
    assert areas_as_text(new.sum() / 100, worsened.sum() / 100) in status
    for text in (status, repr(listed), report):
        assert ("Nothing new in the latest run" in text) != is_update
    return update


@pytest.mark.parametrize("seed", [1, 2])
def test_every_figure_is_equal_in_every_product(tmp_path, seed):
    random = np.random.default_rng(seed)
    items = write_series(tmp_path, DIALECT, random_losses(random))
    write_stands(tmp_path / "stands.geojson")
    products = PRODUCTS | {"stands": tmp_path / "stands.geojson", "report": True}
    watch = Watch(tmp_path, detector={}, products=products)
    counts = iter([random.integers(31, 33), random.integers(34, 37), 38])
    updates = []
    for step in ["scenes", *random.permutation(["scenes", "scenes", "night", "mark", "restart"])]:
        if step == "mark":
            listed = random.permutation(cw.alerts(watch.output, since=0).table.patch_id)
            for patch, verdict in zip(listed[:2], ("real", "false"), strict=True):
                visit = mark(watch, tmp_path / f"{verdict}.csv", patch, review=verdict)
                cw.review(watch.output, visit)
            assert all(mask.any() for mask in marked(watch))
        else:
            watch.run(
                items[: next(counts)] if step == "scenes" else None, restart=step == "restart"
            )
        updates.append(check_products(watch))
    assert any(update["worsened_ha"] for update in updates), "the history has worsened ground"


def alert(kind, *box, **fields):
    ground = to_lonlat(to_map(np.array([shapely.box(*box)]), GRID), GRID)[0]
    return {"kind": kind, "ground": ground, **fields}


OUTLINES = to_map(np.array([shapely.box(0, 0, 10, 10)]), GRID)
GROWN = alert("grew", 0, 0, 2, 10, first_changed_date="2024-05-18", last_intact_date="2024-05-03")
WORSE = alert("worsened", 1, 0, 4, 10, first_changed_date="2023-01-01", worsened_date="2024-07-01")


def test_news_has_the_dates_of_its_own_ground_and_counts_each_pixel_once():
    news = news_on_ground([GROWN, WORSE], OUTLINES, GRID)[0][0]
    told = areas_as_text(news.new_ha, news.worsened_ha, news.area_ha)
    assert told == "0.20 ha new and 0.30 ha worsened (0.40 ha in all)"
    when = news.dates({"area_ha": 1.0, "first_changed_date": "2023-01-01"})["when"]
    assert when == "between 3 May and 18 May 2024, and worsened by 1 Jul 2024"


@pytest.mark.parametrize(
    ("news", "first_column", "seen_until", "is_seen"),
    [
        (GROWN, 0, "2024-06-01", True),
        (GROWN, 1, "2024-06-01", False),
        (WORSE, 0, "2024-06-01", False),
        (WORSE, 0, "2024-07-01", True),
    ],
)
def test_a_mark_shows_only_for_news_that_was_seen(news, first_column, seen_until, is_seen):
    visit = pd.Series(alert("", first_column, 0, 10, 10, seen_until=seen_until))
    unseen = _unseen(*news_on_ground([news], OUTLINES, GRID), [visit], GRID)
    assert unseen == (set() if is_seen else {0})


def test_an_archive_reads_the_same_when_reformatted_and_is_refused_when_cut_short(watch):
    file = next((watch.output / "alerts").iterdir())
    text, folder = file.read_text(), Folder.at(file.parent)
    alerts = list(read_alerts(folder, file.name))
    file.write_text(json.dumps(json.loads(text), indent=2))
    assert list(read_alerts(folder, file.name)) == alerts != []
    file.write_text(text.removesuffix("]}\n"))
    with pytest.raises(cw.InputError, match="is damaged"):
        cw.alerts(watch.output)


def test_news_across_groups_names_the_group_of_each_stand():
    assert _name_stands([("9 v", "North"), ("19 v", "North")]) == "9 v; 19 v"
    assert _name_stands([("9 v", "North"), ("9 v", "Süd")]) == "9 v (North); 9 v (Süd)"


def test_pages_date_added_and_worsened_ground_apart():
    grew = {"kind": "grew", "first_changed_date": "2022-08-26"}
    worsened = {"kind": "worsened", "worsened_date": "2024-11-18"}
    news = PatchNews(0.05, 0.13, 0.18, ((grew, 0.05), (worsened, 0.13)))
    patch = {"area_ha": 0.9, "first_changed_date": "2023-03-14"}
    told = {name: " ".join(when.split()) for name, when in _news_dates(news, patch)}
    assert told == {"added_when": "by 26 Aug 2022", "worsened_when": "by 18 Nov 2024"}
