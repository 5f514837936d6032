"""APIs, static catalogues and item collections list the same scenes."""

import json
import logging
import warnings
from dataclasses import replace
from datetime import date, datetime, timedelta
from itertools import islice
from urllib.parse import parse_qsl, urlsplit

import pystac_client
import pytest
import shapely

from canopywatch.catalog import Found, find_assets, find_scenes, providers
from canopywatch.catalog import api as stac_api
from canopywatch.catalog.documents import Documents
from canopywatch.errors import InputError, SourceError
from canopywatch.io.remote import retry
from canopywatch.job import LandCover, Source
from support.dialects import Product, make_item, rebased, write_items
from support.servers import SECRET, at_first, one_in, serve_files, serve_s3, serve_stac

AREA = shapely.box(14.9, 46.9, 15.1, 47.0)
YEAR = date(2021, 1, 1), date(2021, 12, 31)
ITEMS = [
    make_item("earth-search", Product(datetime(2020, 12, 2, 23, 58) + timedelta(days=n * 15)))
    for n in range(29)
]
IDS = [item["id"] for item in ITEMS[2:27]]
FIJI = [
    make_item("earth-search", Product(epsg=epsg, west=west, north=8_140_000, tile=tile))
    for epsg, west, tile in ((32760, 815_000, "60KYG"), (32701, 185_000, "01KAB"))
]


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(retry, "sleep", lambda seconds: None)
    monkeypatch.setattr(stac_api, "PAGE_SIZE", 10)


@pytest.fixture(scope="module")
def api():
    other = make_item("earth-search-c1", Product(datetime(2021, 5, 5)))
    with serve_stac(rebased([*ITEMS, *FIJI, other], "https://files.invalid")) as url:
        yield url


def find(catalog, area=AREA, days=YEAR, **settings):
    return find_scenes(Source(catalog=str(catalog), **settings), area, *days)


def ids(*arguments, **settings):
    return [scene.id for scene in find(*arguments, **settings).scenes]


def test_an_api_is_searched_page_by_page(api):
    with serve_files(upstream=api) as relay:
        assert ids(relay.url) == IDS
        assert [request.method for request in relay.log].count("POST") == 3


def test_pystac_client_checks_conformance_and_follows_the_pages(api, monkeypatch):
    asked, follow = [], pystac_client.stac_api_io.StacApiIO.get_pages
    monkeypatch.setattr(pystac_client.Client, "conforms_to", lambda _, name: asked.append(name))
    monkeypatch.setattr(
        "pystac_client.stac_api_io.StacApiIO.get_pages", lambda *given: islice(follow(*given), 2)
    )
    assert ids(api) == IDS[:20]
    assert pystac_client.ConformanceClasses.FIELDS in asked


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_a_search_goes_on_in_smaller_pages_and_sends_nothing_else(method):
    sent = []

    def send(url, body=None, headers=None):
        query = body or dict(parse_qsl(urlsplit(url).query))
        start, limit = int(query.get("skip", 0)), int(query["limit"])
        sent.append((url.partition("?")[0], start, limit))
        if start and limit > 5:
            raise retry.status_error(url, 502, None)
        link = {"rel": "next", "href": f"search?skip={start + limit}&limit=10"}
        if body:
            assert body["collections"] == ("s2",)
            link |= {"href": "search", "method": "post", "merge": True}
            link["body"] = {"skip": start + limit}
        links = [{"href": "help"}, link] if start + limit < 20 else None
        return json.dumps({"features": ITEMS[start : start + limit], "links": links})

    documents = Documents(retry.RetryPolicy())
    documents.send = send
    links = [
        {"rel": "root", "href": "other"},
        {"rel": "search", "href": "search", "method": method},
    ]
    with warnings.catch_warnings(action="error"):
        api = stac_api.StacApi(documents, "http://127.0.0.1/v1/", {"links": links})
        narrowing = stac_api.Narrowing("s2", {"fields": {"exclude": ["assets.aot"]}})
        assert list(api.search(narrowing, [0, 0, 1, 1], YEAR)) == ITEMS[:20]
    pages = (0, 10), (10, 10), (10, 10), (10, 5), (15, 5)
    assert sent == [("http://127.0.0.1/v1/search", *page) for page in pages]


def test_a_pass_that_began_before_midnight_is_found_on_its_day(api):
    assert ids(api, days=(date(2021, 1, 1),) * 2) == IDS[:1]


def test_a_collection_is_chosen_by_name_or_by_url(api):
    assert ids(api, collection="sentinel-2-c1-l2a") == ["S2A_33TWN_20210505_0_L2A"]
    assert ids(f"{api}/collections/sentinel-2-c1-l2a") == ["S2A_33TWN_20210505_0_L2A"]
    with pytest.raises(InputError, match=r"Did you mean sentinel-2-l2a\?"):
        find(api, collection="sentinel2-l2a")


def test_a_provider_is_an_api_with_default_collections(api, monkeypatch):
    local = replace(providers.PROVIDERS["earth-search"], api=api)
    monkeypatch.setitem(providers.PROVIDERS, "earth-search", local)
    assert ids("Earth Search") == IDS
    with pytest.raises(InputError, match="no radar collection"):
        find("earth-search", sensor="radar")
    with pytest.raises(InputError, match=r"Did you mean earth-search\?"):
        find("earthsearch")


def test_nothing_found_is_no_error(api):
    assert find(api, shapely.box(0, 0, 1, 1)) == Found((), ())


def test_a_search_is_split_at_the_antimeridian(api):
    area = shapely.box(179.9, -17, 180, -16.7) | shapely.box(-180, -17, -179.9, -16.7)
    assert set(ids(api, area, (date(2022, 1, 1), date(2023, 1, 1)))) == {i["id"] for i in FIJI}


@pytest.mark.parametrize("fault", [403, 429, 503, "drop", "cut", "stall"])
def test_a_search_survives_faults(api, fault):
    with serve_files(upstream=api, fault=one_in(4, [fault])) as relay:
        assert ids(relay.url, timeout_s=0.5 if fault == "stall" else 60) == IDS
        assert ("POST", fault) in [(request.method, request.fault) for request in relay.log]


def test_a_search_that_breaks_off_is_never_taken_for_whole(api):
    with (
        serve_files(upstream=api, fault=at_first(None, None, None, 503, 503, 503)) as relay,
        pytest.raises(SourceError, match=r"HTTP 503 .*3 tries"),
    ):
        find(relay.url, retries=2)


def test_a_catalogue_s_token_stays_out_of_logs_and_errors(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    with serve_files(tmp_path, fault=at_first("drop")) as server:
        url = f"{server.url}/absent.json?key={SECRET}"
        with pytest.raises(InputError, match="HTTP 404") as caught:
            find(url)
    assert "absent.json" in caplog.text and SECRET not in caplog.text + str(caught.value)


def write_tree(folder):
    def write(name, kind, **links):
        listed = [{"rel": rel, "href": href} for rel, hrefs in links.items() for href in hrefs]
        (folder / name).write_text(json.dumps({"type": kind, "id": name, "links": listed}))

    (folder / "s2" / "items").mkdir(parents=True)
    for item in ITEMS:
        (folder / "s2" / "items" / f"{item['id']}.json").write_text(json.dumps(item))
    write("catalog.json", "Catalog", child=["./s2/collection.json"])
    members = [f"items/{item['id']}.json" for item in ITEMS]
    write("s2/collection.json", "Collection", item=members, child=["../catalog.json"])


def test_a_static_catalogue_is_walked_on_disk_over_http_and_in_s3(tmp_path):
    write_tree(tmp_path)
    with serve_files(tmp_path, fault=one_in(10)) as server, serve_s3() as s3:
        for place in (tmp_path, server.url, s3.upload(tmp_path)):
            scenes = find(f"{place}/catalog.json").scenes
            assert [scene.id for scene in scenes] == IDS
            assert scenes[0].assets["B04"].href == f"{place}/s2/items/{IDS[0]}/B04.tif"
    assert ids(tmp_path) == IDS


def test_a_missing_item_file_stops_the_search(tmp_path):
    write_tree(tmp_path)
    (tmp_path / "s2" / "items" / f"{IDS[3]}.json").unlink()
    with pytest.raises(InputError, match=IDS[3]):
        find(tmp_path)


COLLECTION = json.dumps({"features": ITEMS, "type": "FeatureCollection"}, indent=1)


@pytest.mark.parametrize(
    "content",
    [
        COLLECTION.encode("utf-8-sig"),
        COLLECTION.replace("\n", "\r\n").encode("utf-16"),
        COLLECTION.replace("/B", "\\\\B").encode(),
        json.dumps(ITEMS).encode(),
        "\n".join(map(json.dumps, ITEMS)).encode(),
        "\n".join(map(json.dumps, ITEMS)).replace('"type": "Feature", ', "", 1).encode(),
        json.dumps(json.loads(COLLECTION, parse_int=float)).encode(),
        json.dumps(json.loads(COLLECTION, parse_int=str, parse_float=str)).encode(),
    ],
    ids=["mark", "utf-16", "backslashes", "list", "lines", "no type", "12.0", "numbers as text"],
)
def test_item_files_as_people_save_them(tmp_path, content):
    (tmp_path / "saved é.json").write_bytes(content)
    found = find(tmp_path / "saved é.json")
    assert len(found.scenes) == 25 and found == find(write_items(tmp_path, ITEMS))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (COLLECTION[:-2000], r"not STAC JSON: .* line \d+"),
        (COLLECTION[: COLLECTION.rindex("]")], "not STAC JSON"),
        ("<html></html>", "not STAC JSON"),
        ("", "not STAC JSON"),
        ('{"name": "x"}', "not a STAC API"),
    ],
    ids=["cut", "cut between items", "page", "empty", "other JSON"],
)
def test_a_file_that_is_no_catalogue_says_so(tmp_path, text, cause):
    (tmp_path / "items.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        find(tmp_path)


def test_next_pages_are_followed_or_warned_of(tmp_path, caplog):
    write_items(tmp_path, ITEMS[12:], "rest.json")
    page = {"features": ITEMS[:12], "links": [{"rel": "next", "href": "rest.json"}]}
    (tmp_path / "first.json").write_text(json.dumps(page))
    with serve_files(tmp_path) as server:
        assert ids(f"{server.url}/first.json") == IDS
    assert ids(tmp_path / "first.json") == IDS[:10]
    assert "one page of a longer search" in caplog.text


@pytest.mark.parametrize(
    ("page", "error", "cause"),
    [
        ({"links": [{"rel": "next", "href": "URL/search.json"}]}, SourceError, "same page again"),
        ({"numberMatched": 2_000_000}, InputError, "over 1,000,000 items"),
        ({"features": None, "error": "overloaded"}, SourceError, "not STAC"),
    ],
)
def test_an_api_that_misbehaves_is_refused(tmp_path, page, error, cause):
    with serve_files(tmp_path) as server:
        landing = {"links": [{"rel": "search", "href": "search.json"}]}
        (tmp_path / "api.json").write_text(json.dumps(landing))
        text = json.dumps({"features": ITEMS} | page).replace("URL", server.url)
        (tmp_path / "search.json").write_text(text)
        with pytest.raises(error, match=cause):
            find(f"{server.url}/api.json", collection="sentinel-2-l2a")


class TestLandCover:
    @pytest.fixture
    def files(self, tmp_path):
        def item(year, west):
            grid = {"proj:shape": [300, 300], "proj:transform": [0.01, 0, west, 0, -0.01, 48]}
            period = {"datetime": None, "start_datetime": f"{year}-01-01T00:00:00Z"}
            asset = {"href": f"{year}_{west}.tif", "raster:bands": [{"data_type": "uint8"}]}
            return {
                "id": f"{year}_{west}",
                "collection": "cover",
                "properties": period | grid | {"proj:epsg": 4326},
                "assets": {"map": asset},
            }

        path = write_items(tmp_path, [item(y, west) for y in (2021, 2018) for west in (15, 12, 3)])

        def files(monitoring, **settings):
            cover = LandCover(**{"catalog": path, "collection": "cover", "asset": "map"} | settings)
            return [(a.href[-11:], access) for a, access in find_assets(cover, AREA, monitoring)]

        return files

    def test_the_newest_map_before_monitoring_is_chosen(self, files):
        assert files(2020) == [("2018_12.tif", "plain"), ("2018_15.tif", "plain")]
        assert files(2021) == files(2019, year=2021) != files(2020)

    def test_what_is_absent_is_named(self, files):
        with pytest.raises(InputError, match=r"no map of 2017 or before.*2018, 2021"):
            files(2017)
        with pytest.raises(InputError, match="no asset 'data', only map"):
            files(2020, asset="data")
        with pytest.raises(InputError, match="Did you mean cover"):
            files(2020, collection="covers")
