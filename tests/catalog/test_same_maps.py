"""Whole runs: the maps depend on the pixels, not on who serves them or how well."""

import json
import logging
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from distributed import Client
from pyproj import Transformer

import canopywatch as cw
from canopywatch.errors import SourceError
from canopywatch.remote import retry
from support.dialects import (
    BUILT_CUT,
    BUILT_PERIOD,
    DIALECTS,
    as_in_archives,
    built_series,
    rebased,
    romania_series,
    write_items,
    write_raster,
    write_series,
)
from support.servers import SECRET, on_workers, one_in, serve_files, serve_s3, serve_stac

LAYERS = ("status", "change_date", "onset_date", "magnitude", "alert_count", "last_observed")
SERIES = built_series()
ARCHIVE = as_in_archives(SERIES, switch=datetime(2022, 1, 25))
AREA = {"bbox": SERIES[0].bounds, "crs": "EPSG:32633"}


@pytest.fixture(scope="module", autouse=True)
def in_threads():
    """Workers in this process share its environment and logs, and take no pauses."""
    with (
        pytest.MonkeyPatch.context() as patch,
        Client(
            processes=False, n_workers=1, dashboard_address=None, set_as_default=False
        ) as client,
        client.as_current(),
    ):
        patch.setattr(retry, "sleep", lambda seconds: None)
        yield


def job_for(folder, catalog=None, *, area=AREA, period=BUILT_PERIOD, **source):
    return cw.Job(
        output=folder / "out",
        area=area,
        source={"catalog": str(catalog or folder)} | source,
        period=period,
        products={"min_patch_ha": 0, "report": False},
    )


def maps_of(job):
    cw.run(job)
    maps = {}
    for layer in LAYERS:
        with rasterio.open(f"{job.output}/{layer}.tif") as file:
            maps[layer] = file.read()
    return maps


def assert_same(maps, expected):
    assert [name for name in LAYERS if maps[name].tobytes() != expected[name].tobytes()] == []


def assert_no_secret(job, caplog):
    files = [file for file in Path(job.output).rglob("*") if file.is_file()]
    assert files and [file for file in files if SECRET.encode() in file.read_bytes()] == []
    assert SECRET not in caplog.text


def skipped(job):
    return json.loads(Path(job.output, "run.json").read_text())["scenes"]["skipped"]


@pytest.fixture(scope="module")
def clean(tmp_path_factory, in_threads):
    folder = tmp_path_factory.mktemp("clean")
    write_series(folder, "earth-search", SERIES)
    return maps_of(job_for(folder))


def test_the_clean_series_shows_its_cut_and_nothing_else(clean):
    cut = np.zeros((32, 32), bool)
    cut[BUILT_CUT] = True
    np.testing.assert_array_equal(clean["status"][0] == cw.Status.CONFIRMED, cut)


def test_an_overlooked_offset_would_change_the_maps(tmp_path, clean):
    write_series(tmp_path, "planetary-computer", ARCHIVE)
    assert (maps_of(job_for(tmp_path, offset=0))["status"] != clean["status"]).mean() > 0.5


@pytest.mark.parametrize("dialect", ["earth-search", "earth-search-c1"])
def test_earth_search_through_a_failing_api_and_server(tmp_path, clean, dialect):
    items = write_series(tmp_path, dialect, ARCHIVE)
    with (
        serve_files(tmp_path, fault=one_in(10)) as files,
        serve_stac(rebased(items, files.url)) as api,
        serve_files(upstream=api, fault=one_in(2)) as relay,
    ):
        assert_same(maps_of(job_for(tmp_path, relay.url)), clean)
    assert len({request.fault for request in files.log}) == 7


def test_planetary_computer_with_tokens_that_expire_in_mid_run(tmp_path, clean, caplog):
    def expire(number, path):
        if number % 50 == 49:
            server.tokens.clear()

    caplog.set_level(logging.DEBUG)
    items = write_series(tmp_path / "container", "planetary-computer", ARCHIVE)
    with serve_files(tmp_path, signed=True, fault=expire) as server:
        write_items(tmp_path, rebased(items, f"{server.url}/container"))
        job = job_for(tmp_path)
        assert_same(maps_of(job), clean)
    assert 3 <= sum(request.path.startswith("/token") for request in server.log) < 20
    assert_no_secret(job, caplog)


def test_worker_processes_sign_for_themselves(tmp_path, clean, client):
    items = write_series(tmp_path / "container", "planetary-computer", ARCHIVE)
    with (
        serve_files(tmp_path, signed=True) as server,
        on_workers(client, {"PC_SDK_SAS_URL": f"{server.url}/token"}),
        client.as_current(),
    ):
        write_items(tmp_path, rebased(items, f"{server.url}/container"))
        assert_same(maps_of(job_for(tmp_path).replace(compute={"block_size": 16})), clean)


def test_cdse_as_jp2_in_s3(tmp_path, clean, caplog):
    caplog.set_level(logging.INFO)
    items = write_series(tmp_path / "files", "cdse", ARCHIVE)
    with serve_s3() as s3:
        write_items(tmp_path, rebased(items, s3.upload(tmp_path / "files", "eodata")))
        job = job_for(tmp_path)
        assert_same(maps_of(job), clean)
    assert_no_secret(job, caplog)


def test_a_token_in_the_user_s_own_urls_stays_out_of_the_output(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    items = write_series(tmp_path, "earth-search", SERIES)
    (tmp_path / items[3]["assets"]["scl"]["href"]).unlink()
    for asset in (asset for item in items for asset in item["assets"].values()):
        asset["href"] += f"?sig={SECRET}"
    write_items(tmp_path, items)
    with serve_files(tmp_path) as server:
        job = job_for(tmp_path, f"{server.url}/items.json?sig={SECRET}", on_unreadable="skip")
        cw.run(job)
    assert "HTTP 404" in skipped(job)[0]["reason"]
    assert_no_secret(job, caplog)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_romania_in_every_dialect(tmp_path, romania, dialect):
    products, settings, expected = romania
    write_series(tmp_path, dialect, as_in_archives(products, switch=datetime(2019, 5, 1)))
    with serve_files(tmp_path, fault=one_in(10)) as server:
        catalog = f"{server.url}/items.json" if dialect == "earth-search" else tmp_path
        assert_same(maps_of(job_for(tmp_path, catalog, **settings)), expected)


@pytest.fixture(scope="module")
def romania(real_data, tmp_path_factory, in_threads):
    original = cw.Job.from_file(real_data / "romania" / "job.toml")
    settings = {"area": original.area, "period": original.period}
    maps = maps_of(job_for(tmp_path_factory.mktemp("romania"), original.source.catalog, **settings))
    assert np.count_nonzero(maps["status"] == cw.Status.CONFIRMED) > 100
    return romania_series(real_data), settings, maps


def in_next_zone(product, epsg, tile):
    """What a tile of the neighbouring UTM zone holds of the same ground."""
    there, back = (
        Transformer.from_crs(*pair, always_xy=True).transform
        for pair in ((product.epsg, epsg), (epsg, product.epsg))
    )
    x, y = there(product.west, product.north)
    west, north = x // 20 * 20 - 60, y // 20 * 20 + 60
    pixels = {}
    for band, values in product.pixels.items():
        step = product.transform(band).a
        along = np.arange(step / 2, 440, step)
        cols, rows = ~product.transform(band) * back(*np.meshgrid(west + along, north - along))
        last = len(values) - 1
        pixels[band] = values[rows.astype(int).clip(0, last), cols.astype(int).clip(0, last)]
    return replace(product, pixels=pixels, epsg=epsg, west=west, north=north, tile=tile)


@pytest.mark.parametrize(
    ("place", "next_zone"),
    [
        ({"west": 728_000.0}, (32634, "34TBT")),
        (
            {"epsg": 32760, "west": 819_500.0, "north": 8_140_000.0, "tile": "60KYG"},
            (32701, "01KAB"),
        ),
    ],
    ids=["18 degrees east", "antimeridian"],
)
def test_dates_from_two_utm_zones_make_one_series(tmp_path, place, next_zone):
    own = built_series(**place)
    products = [one if n % 2 else in_next_zone(one, *next_zone) for n, one in enumerate(own)]
    write_series(tmp_path, "planetary-computer", products)
    if place.get("epsg"):
        assert shapely.Polygon(own[0].corners).bounds[::2] == pytest.approx((-180, 180), abs=0.01)
    job = job_for(tmp_path, area={"bbox": own[0].bounds, "crs": f"EPSG:{own[0].epsg}"})
    changed = maps_of(job)["status"][0] == cw.Status.CONFIRMED
    assert changed[10:18, 14:22].all()
    changed[6:22, 10:26] = False
    assert not changed.any()
    assert cw.open_cube(job)["B04"][:, 16, 16].count() >= 30


def truncate(path):
    path.write_bytes(path.read_bytes()[:-200])


def lose_crs(path):
    write_raster(path, np.ones((16, 16), "uint16"), crs=None)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [(Path.unlink, "does not exist"), (truncate, "truncated"), (lose_crs, "has no CRS")],
)
def test_a_bad_file_stops_the_run_or_is_skipped_until_mended(
    tmp_path, clean, without, damage, cause
):
    item = write_series(tmp_path, "earth-search", SERIES)[31]
    path = tmp_path / item["assets"]["swir16"]["href"]
    whole = path.read_bytes()
    damage(path)
    with pytest.raises(SourceError, match=f"item {item['id']}, asset B11: .*{cause}"):
        cw.run(job_for(tmp_path))
    assert not (tmp_path / "out" / "status.tif").exists()

    job = job_for(tmp_path, on_unreadable="skip")
    assert_same(maps_of(job), without)
    assert [(one["id"], cause in one["reason"]) for one in skipped(job)] == [(item["id"], True)]

    path.write_bytes(whole)
    assert_same(maps_of(job), clean)
    assert skipped(job) == []


@pytest.fixture(scope="module")
def without(tmp_path_factory, clean):
    """The maps without the first scene that shows the cut."""
    folder = tmp_path_factory.mktemp("without")
    write_series(folder, "earth-search", SERIES[:31] + SERIES[32:])
    maps = maps_of(job_for(folder))
    assert (maps["change_date"] != clean["change_date"]).any()
    return maps
