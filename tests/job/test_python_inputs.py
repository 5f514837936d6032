"""Geometries, searches and items serve as a job's inputs, and such a job can be saved."""

import json
import shutil
from types import SimpleNamespace

import geopandas
import pystac
import pystac_client
import pytest
import shapely
import xarray as xr

import canopywatch as cw
from canopywatch.catalog import find_scenes
from canopywatch.cube.origin import origin_of
from canopywatch.cube.region import load_region
from canopywatch.job.searches import Search
from support.dialects import BUILT_PERIOD, built_series, rebased, write_series
from support.servers import serve_stac
from support.small_jobs import AREA, assert_same, cube_of, in_threads, job_for, maps_of

BOX = shapely.box(*AREA["bbox"])
FRAME = geopandas.GeoDataFrame(geometry=[BOX, None], crs=32633)
DEGREES = FRAME.to_crs(4326).geometry[0]
DRAWN = {"type": "Feature", "properties": {"style": {}}, "geometry": DEGREES.__geo_interface__}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("scenes")


@pytest.fixture(scope="module")
def items(folder):
    return rebased(write_series(folder, "earth-search", built_series()), folder)


@pytest.fixture(scope="module")
def search(items):
    with serve_stac(items) as url:
        client = pystac_client.Client.open(url)
        yield lambda **options: client.search(collections=[items[0]["collection"]], **options)


@pytest.mark.parametrize(
    "keys",
    [
        {"geometry": FRAME},
        {"geometry": FRAME.geometry.to_crs(3035)},
        {"geometry": FRAME.to_crs("+proj=laea +lat_0=47 +lon_0=15")},
        {"geometry": json.loads(FRAME.to_json())},
        {"geometry": BOX, "crs": 32633},
        {"geometry": shapely.force_3d(DEGREES)},
        {"geometry": [DRAWN], "crs": 32633},
        {"geometry": SimpleNamespace(__geo_interface__=DRAWN)},
    ],
)
def test_every_form_of_a_geometry_names_the_same_ground(keys):
    outline = load_region(cw.Area(**keys)).in_crs(32633)
    assert shapely.hausdorff_distance(outline, BOX) < 0.01


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cw.Area(geometry=BOX), "names no CRS"),
        (lambda: cw.Area(geometry=DEGREES.centroid), "no polygon, only Point"),
        (lambda: cw.Area(geometry=FRAME[:0]), "no polygon"),
        (lambda: cw.Area(geometry={"type": "Feature", "geometry": None}), "no polygon"),
        (lambda: cw.Area(geometry={"type": "Polygon"}), "geometry"),
        (lambda: cw.Area(geometry="area.gpkg"), "goes under file"),
        (lambda: cw.Area(geometry=FRAME, tile="33TWN"), "Keep one"),
        (lambda: cw.Source(items=[]), "is empty"),
        (lambda: cw.Source(items="items.json"), "goes under catalog"),
        (lambda: cw.Source(items=[{"id": "a"}]), "no STAC item"),
        (lambda: cw.Source(items=[], catalog="./scenes"), "Keep one"),
        (lambda: cw.open_cube(area=FRAME), "an area and a source"),
        (lambda: cw.open_cube("job.toml", start="2021"), "either a job"),
        (lambda: cw.open_cube(area=FRAME, source="./scenes"), "first day"),
        (lambda: cw.open_cube(area=FRAME, source="./scenes", start="1.6.2021"), "is no date"),
        (lambda: cw.open_cube(area=FRAME, source="./a", start=2021, end=2020), "is after"),
    ],
)
def test_bad_input_is_explained(make, message):
    with pytest.raises(cw.InputError, match=message):
        make()


def test_one_summer_needs_no_history(folder, items, search, caplog):
    expected = cube_of(job_for(folder)).sel(time=slice("2021-06", "2021-08"))
    caplog.clear()
    collection = pystac.ItemCollection(items)
    for source in (folder, items, collection, list(collection), search()):
        cube = cw.open_cube(area=FRAME, source=source, start="2021-06", end="2021-08")
        assert set(cube) == {"B03", "B04", "B8A", "B11"}
        xr.testing.assert_equal(cube[["B04", "B11"]].compute(scheduler="sync"), expected)
    assert origin_of(cube).job is None
    assert "forest mask" not in caplog.text


def test_items_keep_their_provider_and_lose_their_token(tmp_path):
    listed = write_series(tmp_path, "planetary-computer", built_series()[:1])
    (item,) = rebased(listed, "https://sentinel2l2a01.blob.core.windows.net/scenes")
    for asset in item["assets"].values():
        asset["href"] += "?sig=SECRET"
    job = job_for(tmp_path).replace(source=[item])
    days = job.period.history_start, job.period.end
    assert find_scenes(job.source, DEGREES, *days).scenes[0].access == "planetary-computer"
    job.to_file(tmp_path / "saved" / "job.toml")
    assert ["SECRET" in file.read_text() for file in (tmp_path / "saved").iterdir()] == [False] * 2


def test_items_give_the_catalogue_s_maps_on_worker_processes(folder, items, tmp_path, on_cluster):
    plain = job_for(tmp_path, folder)
    job = plain.replace(area=FRAME, source=items[::-1], output=tmp_path / "mine")
    assert job.source == cw.Source(items=items)
    assert cw.plan(job).scene_count == cw.plan(plain).scene_count
    assert cw.check(job).facts()[1].keys() == cw.check(plain).facts()[1].keys()
    assert_same(maps_of(job), maps_of(plain))


def test_a_saved_search_goes_on_with_later_scenes(search, items, tmp_path):
    found = search(bbox=DEGREES.bounds, datetime="2020/2021")
    period = BUILT_PERIOD | {"end": None}
    job = job_for(tmp_path, period=period).replace(area=FRAME, source=found)
    saved = cw.Job.from_file(job.to_file(tmp_path / "job.toml"))
    assert saved.source.catalog.startswith("http://127.0.0.1")
    with in_threads():
        assert cw.run(job).last_scene.year == 2021
        assert cw.run(saved).last_scene.year == 2022


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"max_items": 30}, "max_items"),
        ({"datetime": "2021/2022"}, "part of the job's period"),
        ({"intersects": DEGREES.centroid}, "part of the job's area"),
    ],
)
def test_a_narrower_search_is_saved_as_its_items(search, tmp_path, caplog, options, reason):
    job = job_for(tmp_path).replace(source=search(**options))
    saved = cw.Job.from_file(job.to_file(tmp_path / "job.toml"))
    assert "will see no new scenes" in caplog.text
    assert reason in caplog.text
    assert origin_of(cw.open_cube(saved)).spec.scenes == origin_of(cw.open_cube(job)).spec.scenes


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_the_filters_of_a_search_become_keys(method):
    query = {"eo:cloud_cover": {"lt": 20}, "grid:code": {"eq": "MGRS-33TWN"}, "gsd": {"eq": 10}}
    unsent = pystac_client.ItemSearch("http://127.0.0.1/search", method=method, query=query)
    search = Search.of(unsent)
    assert 19.9999 < search.source_keys()["max_cloud"] < 20
    assert (search.tile, search.others) == ("33TWN", ("a filter on gsd",))


def test_a_saved_job_is_equal_and_can_move(tmp_path):
    here = tmp_path / "here"
    job = cw.Job(
        output=here / "maps",
        area={"geometry": FRAME, "forest_mask": here / "Wälder.tif"},
        source=[
            {"catalog": here / "cdse", "assets": {"red": "rot"}, "months": [6, 7]},
            {"catalog": "/data/radar", "bands": [["VV", "VH"]]},
        ],
        period=BUILT_PERIOD,
        detector={"drift": 0.5, "q_trend": 1e-5, "min_sigma": {"NDVI": 0.02}},
        products={"title": 'Forêt d\'Orient "Süd" #1'},
    )
    text = job.to_file(here / "job.toml").read_text()
    assert cw.Job.from_file(here / "job.toml") == job
    assert not any(word in text for word in (str(tmp_path), "rule", "retries", "[compute]"))
    moved = cw.Job.from_file(shutil.move(here, tmp_path / "there") / "job.toml")
    assert moved.source.catalog == str(tmp_path / "there" / "cdse")


def test_a_saved_job_keeps_any_text(tmp_path):
    job = job_for(tmp_path).replace(products={"title": "Nord\xa0C:\\x41 \\ 🌲"})
    assert cw.Job.from_file(job.to_file(tmp_path / "job.toml")) == job


def test_a_long_outline_is_saved_beside_the_job(tmp_path):
    job = job_for(tmp_path).replace(area=FRAME.segmentize(0.1))
    saved = cw.Job.from_file(job.to_file(tmp_path / "job.toml"))
    assert saved.area.wkt is None
    assert load_region(saved.area).fingerprint == load_region(job.area).fingerprint


def test_saving_keeps_edits_and_writes_no_secret_or_other_job(tmp_path, caplog):
    job = job_for(tmp_path, "http://me:SECRET@127.0.0.1/stac?key=SECRET")
    job_for(tmp_path).to_file(tmp_path / "job.toml")
    file = job.to_file(tmp_path / "job.toml")
    assert "was not saved" in caplog.text
    shown = job._repr_html_() + job.source._repr_html_()
    assert "SECRET" not in file.read_text() + caplog.text + shown
    file.write_text(edited := file.read_text() + "# Mine\n")
    with pytest.raises(cw.InputError, match="another name"):
        job.to_file(file)
    assert file.read_text() == edited
    with pytest.raises(cw.InputError, match="cap = None"):
        job.replace(detector={"rule": "weighted", "cap": None}).to_file(tmp_path / "other.toml")
