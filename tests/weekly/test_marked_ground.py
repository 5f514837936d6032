"""A mark covers the ground that was seen, and nothing that people wrote about it is lost."""

import json

import numpy as np
import pytest
import rasterio
import shapely

import canopywatch as cw
from canopywatch.core.geometry import to_lonlat
from canopywatch.core.grid import Grid
from canopywatch.fieldwork.ground import Grounds
from canopywatch.fieldwork.lapsing import Lapsing
from canopywatch.fieldwork.listed import ListedGround
from canopywatch.fieldwork.marked_tables import mark_patches
from canopywatch.fieldwork.marks import Mark, Visit
from canopywatch.io.storage import Folder
from canopywatch.products.cog import CONTENT_TAG
from canopywatch.products.geopackage import append_rows, open_layer
from support.user_files import write_raster
from support.weekly import layer_table, mark

GRID = Grid(32633, 500_000, 5_200_000, 10, 40, 40)


def box(left, top, right, bottom):
    x, y = GRID.west, GRID.north
    return shapely.box(x + 10 * left, y - 10 * bottom, x + 10 * right, y - 10 * top)


def in_degrees(shape):
    return to_lonlat(np.array([shape]), GRID)[0]


SEEN = box(5, 5, 15, 15)


def marked(folder, shapes, worsened=None):
    """Return the patches `shapes` and the hectares marked real, once `SEEN` is marked real."""
    path = folder / "changes.gpkg"
    days = {"worsened_date": np.full(len(shapes), worsened, "datetime64[D]")}
    append_rows(path, np.array(shapes), days, GRID.crs)
    marks = [
        Mark(in_degrees(SEEN), 1, Visit("real", "harvest", "A-17", "2021-09-01"), "2021-07-01")
    ]
    with open_layer(path) as layer:
        pixels = mark_patches(layer, marks, Lapsing(Folder.at(folder), GRID))
    return layer_table(path), len(pixels["real"]) / 100


@pytest.mark.parametrize("patch", [SEEN | box(15, 5, 16, 6), box(4, 4, 16, 16)])
def test_a_mark_survives_late_edges_without_covering_them(tmp_path, patch):
    table, real_ha = marked(tmp_path, [patch])
    assert table.loc[0, ["review", "review_note"]].tolist() == ["real", "A-17"]
    assert real_ha == 1 and table.review_history.isna().all()


def test_an_extension_makes_a_real_mark_history(tmp_path):
    table, real_ha = marked(tmp_path, [box(5, 5, 18, 15)])
    assert table.review.isna().all() and real_ha == 0
    assert table.review_history[0] == (
        "2021-09-01: real, harvest, A-17 (lapsed because the patch has grown by 0.30 ha)"
    )


def test_both_parts_of_a_split_keep_the_mark_and_a_neighbour_gets_none(tmp_path):
    table, real_ha = marked(tmp_path, [box(5, 5, 9, 15), box(9, 5, 15, 15), box(15, 5, 16, 15)])
    assert table.review.dropna().to_dict() == {0: "real", 1: "real"} and real_ha == 1


@pytest.mark.parametrize(("rows", "real_ha"), [(1, 1), (4, 0)])
def test_only_substantial_worsening_makes_a_mark_lapse(tmp_path, rows, real_ha):
    days = np.zeros((1, *GRID.shape), "i4")
    days[0, 5 : 5 + rows, 5:15] = 20220501
    write_raster(tmp_path / "worsened_date.tif", days, GRID.transform)
    with rasterio.open(tmp_path / "worsened_date.tif", "r+") as raster:
        raster.nodata = 0
        raster.update_tags(**{CONTENT_TAG: "dates"})
    table, found_ha = marked(tmp_path, [SEEN], "2022-05-01")
    assert found_ha == real_ha
    assert real_ha or "0.40 ha have worsened" in table.review_history[0]


@pytest.mark.parametrize(
    ("run", "area_ha", "shown"),
    [(2, 2.0, box(5, 5, 25, 15)), (3, 1.0, SEEN), (2, np.nan, SEEN)],
    ids=["before the split", "after the split", "unknown area"],
)
def test_a_list_marks_the_ground_that_it_showed(run, area_ha, shown):
    announced = {1: SEEN, 2: box(15, 5, 25, 15), 4: box(5, 15, 15, 18)}
    alerts = [{"patch_id": 1, "run": n, "ground": in_degrees(g)} for n, g in announced.items()]
    listed = ListedGround(alerts, GRID)
    now, expected = Grounds.of([box(5, 5, 15, 18), shown], GRID).each
    pixels = listed.pixels(listed.announced(1, run), now, run, area_ha)
    assert pixels.tolist() == expected.tolist()
    assert Grounds.of_lonlat([listed.outline(pixels)], GRID).pixels.tolist() == expected.tolist()


def first_patch(watch):
    return layer_table(watch.output / "changes.gpkg").iloc[0]


def test_notes_and_the_users_fields_are_kept(watch, tmp_path):
    sheet, reviews = tmp_path / "a.csv", watch.output / "reviews.geojson"
    sheet.write_text('patch_id,review,note\n1,false,\'t Veld\n1,false,"a, b, c\nd, e"\n')
    cw.review(watch.output, sheet)
    assert first_patch(watch).review_note == "'t Veld; a, b, c\nd, e"
    unchanged = mark(watch, tmp_path / "unchanged.csv")
    content = json.loads(reviews.read_bytes())
    content["features"][0]["properties"]["crew"] = "B"
    reviews.write_text(json.dumps(content))
    cw.review(watch.output, mark(watch, tmp_path / "b.csv", review="real", note="felled"))
    assert [cw.review(watch.output, file).taken for file in (unchanged, sheet)] == [0, 0]
    assert json.loads(reviews.read_bytes())["features"][0]["properties"]["crew"] == "B"
    patch = first_patch(watch)
    assert patch.review == "real"
    assert patch.review_history.endswith("false, 't Veld; a, b, c d, e (replaced by a later mark)")


def test_layers_that_geopandas_has_saved_get_their_types_back(watch, items, tmp_path):
    geopandas = pytest.importorskip("geopandas")
    paths = [watch.output / f"{name}.gpkg" for name in ("changes", "stands", "stand_groups")]
    tables = [(watch.output / name).read_text() for name in ("stands.csv", "stand_groups.csv")]
    for path in paths:
        table = geopandas.read_file(path).assign(permit="A-17")
        path.unlink()
        table.astype({"change_kind": float}).to_file(path, GEOMETRY_NAME="shape")
    cw.review(watch.output, mark(watch, tmp_path / "a.csv", review="real"))
    for name, before in zip(("stands.csv", "stand_groups.csv"), tables, strict=True):
        after = (watch.output / name).read_text().splitlines()
        assert [line.rsplit(",", 2)[0] for line in after] == before.splitlines()
    assert len(geopandas.read_file(paths[0], bbox=GRID.bounds)) == 1
    watch.run(items)
    assert [layer_table(path).permit[0] for path in paths] == ["A-17"] * 3
    assert first_patch(watch).review == "real"


@pytest.mark.parametrize(("run", "seen_until"), [(1, "2020-05-20"), (2, "2024-04-19")])
def test_an_old_list_has_not_seen_a_later_change_that_raised_no_alert(run, seen_until):
    grounds = to_lonlat(np.array([box(0, 0, 5, 5), box(20, 20, 25, 25)]), GRID)
    alerts = [
        {"patch_id": 1, "run": 1, "change_date": "2020-05-05", "ground": grounds[0]},
        {"patch_id": 2, "run": 1, "change_date": "2020-06-19", "ground": grounds[1]},
    ]
    patch = {"id": 1, "worsened_date": "2020-05-20", "latest_change_date": "2024-04-19"}
    listed = ListedGround(alerts, GRID, updated_run=2)
    assert listed.seen_until(listed.announced(1, run), run, patch) == seen_until
