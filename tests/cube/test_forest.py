import json
import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import shapely
from rasterio import Affine

from canopywatch.core.grid import Grid, Window
from canopywatch.cube import ancillary
from canopywatch.cube.forest import open_forest
from canopywatch.errors import InputError, SourceError
from canopywatch.state.format import forest_fingerprint
from support.servers import one_in, serve_files
from support.user_files import area_of, cells_around, moved, write_raster, write_vector

GRID = Grid(32633, 559_000.1234567, 5_235_500.7654321, 10, 40, 50)
WOOD = shapely.Point(559_250, 5_235_300).buffer(170) - shapely.Point(559_200, 5_235_300).buffer(60)
CENTRES = shapely.points(*np.meshgrid(GRID.x, GRID.y))
TRUTH = shapely.contains(WOOD, CENTRES)
YES_NO = TRUTH.astype(np.uint8)


def forest_of(mask, grid=GRID, **keys):
    forest = open_forest(*area_of(grid, forest_mask=mask, **keys), 2019)
    return pickle.loads(pickle.dumps(forest))


def read_in_blocks(forest, size):
    whole, result = Window(0, 0, *GRID.shape), np.zeros(GRID.shape, bool)
    for block in whole.split(size):
        result[block.within(whole)] = forest.read(GRID.crop(block))
    return result


@pytest.fixture
def mask(tmp_path):
    def write(values=YES_NO, transform=GRID.transform, name="mask.tif", **profile):
        return write_raster(tmp_path / name, values, transform, **profile)

    return write


def test_without_a_mask_all_is_forest_with_a_warning(caplog):
    assert forest_of(None).read(GRID).all()
    assert "fields will raise alerts" in caplog.text


@pytest.mark.parametrize(
    ("crs", "step", "step_m"),
    [("EPSG:32633", 1, 1), ("EPSG:4326", 1e-4, 11), ("EPSG:3035", 20, 20), ("EPSG:31287", 7, 7)],
)
def test_a_raster_in_any_crs_and_however_the_area_is_cut(mask, monkeypatch, crs, step, step_m):
    monkeypatch.setattr(ancillary, "_PIECE", 128)
    transform, x, y = cells_around(GRID, crs, step)
    forest = forest_of(mask(shapely.contains_xy(WOOD, x, y).astype(np.uint8), transform, crs=crs))
    clear_of_edge = shapely.distance(WOOD.boundary, CENTRES) > 0.71 * step_m
    assert (forest.read(GRID) == TRUTH)[clear_of_edge].all()
    assert (read_in_blocks(forest, 17) == forest.read(GRID)).all()


def test_centres_on_the_masks_edges_all_fall_to_one_side(mask):
    fine = np.random.default_rng(0).integers(0, 2, (80, 100), np.uint8)
    forest = forest_of(mask(fine, GRID.transform * Affine.scale(0.5)))
    assert (read_in_blocks(forest, 17) == fine[1::2, 1::2]).all()


@pytest.mark.parametrize(
    ("yes", "no", "dtype", "nodata", "keys"),
    [
        (255, 0, "uint8", None, {}),
        (1, 255, "uint8", 255, {}),
        (1, np.nan, "float32", None, {}),
        (1, -3.4e38, "float32", -3.4e38, {}),
        (311, 211, "int16", None, {"forest_classes": [311, 312]}),
        (0, 1, "uint8", None, {"forest_classes": 0}),
        (30, 29, "uint8", None, {"forest_min": 30}),
        (80, 255, "uint8", 255, {"forest_min": 30}),
        (0.7, 0.6, "float32", None, {"forest_min": 0.7}),
    ],
)
def test_values_that_mean_forest(mask, yes, no, dtype, nodata, keys):
    forest = forest_of(mask(np.where(TRUTH, yes, no).astype(dtype), nodata=nodata), **keys)
    around = forest.read(GRID.crop(Window(0, 0, *GRID.shape).pad(3)))
    assert (around == np.pad(TRUTH, 3)).all()


def test_rasters_as_other_programs_save_them(mask):
    south_up = GRID.transform * Affine(1, 0, 0, 0, -1, GRID.height)
    beside = mask(np.where(TRUTH, 80, 255).astype(np.uint8), name="beside.tif")
    beside.with_suffix(".tif.aux.xml").write_text(
        '<PAMDataset><PAMRasterBand band="1"><NoDataValue>255</NoDataValue></PAMRasterBand>'
        "</PAMDataset>"
    )
    for path in (
        mask(YES_NO[::-1], south_up, "south up.tif"),
        mask(name="forêt! #1; 50%.TIF", nbits=1),
        mask(name="grid.asc", driver="AAIGrid"),
        mask(name="erdas.img", driver="HFA"),
        mask(name="picture.png", driver="PNG"),
        mask(np.stack([np.ones_like(YES_NO), YES_NO * 255]), name="alpha.tif", alpha="YES"),
        beside,
    ):
        assert (forest_of(path, forest_min=1).read(GRID) == TRUTH).all(), path.name


@pytest.mark.parametrize("suffix", ["tif", "gpkg"])
def test_across_the_antimeridian(tmp_path, suffix):
    x, y = moved(shapely.Point(180, -17), 4326, 32760).coords[0]
    grid, path = Grid(32760, x - 100, y + 100, 10, 20, 20), tmp_path / f"a.{suffix}"
    if suffix == "tif":
        write_raster(path, np.ones((180, 360), np.uint8), Affine(1, 0, -180, 0, -1, 90), 4326)
    else:
        sides = [shapely.box(179.9, -17.1, 180, -16.9), shapely.box(-180, -17.1, -179.9, -16.9)]
        write_vector(path, sides)
    assert forest_of(path, grid).read(grid).all()


def test_real_tree_cover(real_data):
    path = real_data / "romania" / "tree_cover.tif"
    grid = Grid(3035, 5271982.576551932, 2533004.2149151857, 10, 100, 100)
    with rasterio.open(path) as file:
        expected = (file.read(1) >= 50).repeat(2, 0).repeat(2, 1)
    assert (forest_of(path, grid, forest_min=50).read(grid) == expected).all()
    with pytest.raises(InputError, match=r"values from 0 to 100.*forest_min = 30"):
        forest_of(path, grid)


def test_a_url_through_a_failing_server(mask, tmp_path):
    local = forest_of(mask())
    with serve_files(tmp_path, fault=one_in(2, (503,))) as server:
        forest = forest_of(f"{server.url}/mask.tif")
        assert (forest.read(GRID) == TRUTH).all()
        with pytest.raises(SourceError, match=r"forest mask: .*absent.tif.* 404"):
            forest_of(f"{server.url}/absent.tif")
    assert (forest.local_paths, forest.fingerprint) == ((), local.fingerprint)


def test_a_land_cover_collection_of_several_tiles_and_years(mask, tmp_path):
    def item(year, col, forest):
        name, tile = f"{year}-{col}", GRID.crop(Window(0, col, 40, 25))
        mask(np.uint8(np.where(forest, 10, 40))[:, col:][:, :25], tile.transform, f"{name}.tif")
        footprint = moved(shapely.box(*tile.bounds), GRID.crs, 4326)
        return {
            "type": "Feature",
            "stac_version": "1.0.0",
            "id": name,
            "collection": "cover",
            "geometry": footprint.__geo_interface__,
            "bbox": footprint.bounds,
            "properties": {"datetime": f"{year}-06-01T00:00:00Z"},
            "assets": {"map": {"href": f"{name}.tif"}},
            "links": [],
        }

    maps = {2016: ~TRUTH, 2018: TRUTH, 2021: ~TRUTH}
    items = [item(year, col, forest) for year, forest in maps.items() for col in (0, 25)]
    catalog = tmp_path / "items.json"
    catalog.write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    table = {"catalog": catalog, "collection": "cover", "asset": "map"}
    forest = forest_of(table, forest_classes=10)
    assert (read_in_blocks(forest, 7) == TRUTH).all()
    assert len(forest.local_paths) == 2
    assert (forest_of(table | {"year": 2021}, forest_classes=10).read(GRID) == ~TRUTH).all()
    with pytest.raises(InputError, match="holds 10, 40, not just 0 and 1"):
        forest_of(table)


def test_untagged_codes_in_tree_cover_warn(mask, caplog):
    forest_of(mask(np.uint8(np.where(TRUTH, 80, 254))), forest_min=30)
    assert "holds 254, which forest_min = 30 takes for forest" in caplog.text


def test_partial_cover_warns(mask, caplog):
    assert not forest_of(mask(YES_NO[:20])).read(GRID)[20:].any()
    assert "covers about 50% of the area" in caplog.text


@pytest.mark.parametrize(
    ("written", "keys", "message"),
    [
        ({"crs": None}, {}, "names no CRS"),
        ({"transform": None}, {}, "where its pixels lie"),
        ({"crs": "EPSG:32634"}, {}, "off the area, which is at longitude 15.78"),
        ({"values": np.stack([YES_NO] * 3)}, {}, "has 3 bands"),
        ({"values": YES_NO + 1}, {}, "holds 1, 2, not just 0 and 1"),
        ({}, {"forest_min": 30}, "no forest in the area with forest_min = 30: it holds 0, 1"),
        ({"values": YES_NO * 0, "nodata": 0}, {}, "only no-data"),
        ({}, {"forest_layer": "a"}, "is a raster"),
    ],
)
def test_bad_rasters(mask, written, keys, message):
    with pytest.raises(InputError, match=message):
        forest_of(mask(**written), **keys)


def test_unreadable_rasters(mask, monkeypatch):
    monkeypatch.setenv("GTIFF_IGNORE_READ_ERRORS", "YES")
    path = mask()
    for content in (path.read_bytes()[:-500], b"<html>", b""):
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"Cannot read the forest mask .*mask\.tif"):
            forest_of(path)
    with pytest.raises(InputError, match="There is no forest mask"):
        forest_of(path.with_name("absent.tif"))


def test_the_fingerprint_follows_content_and_rule_but_not_the_path(mask):
    first = forest_of(mask())
    assert first.local_paths == (str(mask()),)
    assert forest_of(mask(name="moved.tif", compress="lzw")).fingerprint == first.fingerprint
    edited = YES_NO.copy()
    edited[-1, -1] = 1
    others = (
        forest_of(mask(edited)),
        forest_of(mask(), forest_classes=0),
        forest_of(mask(), forest_min=0.5),
        forest_of(mask(transform=replace(GRID, west=GRID.west + 6).transform)),
    )
    assert len({forest_fingerprint(forest) for forest in (first, *others)}) == 5


def test_a_large_mask_is_read_only_near_the_area(mask, tmp_path):
    noise = np.random.default_rng(0).integers(0, 2, (3000, 3000), np.uint8)
    path = mask(noise, tiled=True)
    with serve_files(tmp_path) as server:
        assert (forest_of(f"{server.url}/mask.tif").read(GRID) == noise[:40, :50]).all()
        assert server.bytes_sent < path.stat().st_size / 10


def test_forest_that_a_partial_survey_misses_is_still_found(mask, monkeypatch):
    monkeypatch.setattr(ancillary, "_PIECE", 4)
    monkeypatch.setattr(ancillary, "MAX_SURVEY_BYTES", 1)
    assert (forest_of(mask()).read(GRID) == TRUTH).all()


@pytest.mark.parametrize(("suffix", "epsg"), [("gpkg", 32633), ("shp", 31287), ("kml", 4326)])
def test_polygons(tmp_path, suffix, epsg):
    halves = [
        WOOD & shapely.box(0, 0, GRID.x[20] + 1, 1e7),
        WOOD & shapely.box(GRID.x[15], 0, 1e6, 1e7),
    ]
    path = write_vector(tmp_path / f"a.{suffix}", moved(halves, 32633, epsg), f"EPSG:{epsg}")
    forest = forest_of(path)
    assert (forest.read(GRID) == TRUTH).all()
    assert (read_in_blocks(forest, 17) == TRUTH).all()
    assert len(pickle.dumps(forest)) < 500


def test_a_polygon_as_large_as_the_world(tmp_path):
    path = write_vector(tmp_path / "a.geojson", [shapely.box(-180, -60, 180, 80)])
    assert forest_of(path).read(GRID).all()


def test_the_fingerprint_of_polygons_follows_those_near_the_area(tmp_path):
    def written(name, *stands):
        return forest_of(write_vector(tmp_path / name, stands, GRID.crs))

    first = written("a.gpkg", WOOD)
    assert (
        written("b.shp", WOOD, shapely.box(5e5, 5e6, 5.1e5, 5.1e6)).fingerprint == first.fingerprint
    )
    assert written("c.gpkg", WOOD.buffer(1)).fingerprint != first.fingerprint
    shutil.copy(tmp_path / "c.gpkg", tmp_path / "a.gpkg")
    with pytest.raises(InputError, match="changed meanwhile"):
        first.read(GRID)


def test_layers_and_bad_polygons(tmp_path):
    path = write_vector(tmp_path / "a.gpkg", [WOOD], GRID.crs, layer="forest")
    write_vector(path, [WOOD], "EPSG:32634", layer="elsewhere")
    write_vector(path, [WOOD.boundary], GRID.crs, layer="roads")
    assert (forest_of(path, forest_layer="forest").read(GRID) == TRUTH).all()
    for keys, message in (
        ({}, "several layers.*forest_layer"),
        ({"forest_layer": "elsewhere"}, "no polygon in the area"),
        ({"forest_layer": "roads"}, "only MultiLineString"),
        ({"forest_min": 30}, "holds polygons"),
    ):
        with pytest.raises(InputError, match=message):
            forest_of(path, **keys)
