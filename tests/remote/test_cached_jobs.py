import json

import pytest

import canopywatch as cw
from canopywatch.catalog.fields import stated_version
from support.dialects import built_series, rebased, with_only, write_items, write_series
from support.servers import serve_files
from support.small_jobs import AREA, assert_same, cube_of, job_for, maps_of

SERIES = with_only(built_series(), "B04", "B11", "SCL")


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scenes")
    return folder, write_series(folder, "earth-search", SERIES)


def cached_job(folder, **compute):
    return job_for(folder).replace(compute={"cache": folder / "cache"} | compute)


@pytest.mark.usefixtures("on_cluster")
def test_worker_processes_fetch_nothing_twice(scenes, tmp_path):
    folder, items = scenes
    expected = maps_of(job_for(tmp_path / "plain", folder))
    with serve_files(folder) as server:
        write_items(tmp_path, rebased(items, server.url))
        job = cached_job(tmp_path, block_size=16)
        assert_same(maps_of(job), expected)
        asked = [(request.path, request.headers["Range"]) for request in server.log]
        assert len(asked) == len(set(asked)) > len(SERIES)

        server.reset()
        cw.run(job, restart=True)
        cw.run(cached_job(tmp_path).replace(output=tmp_path / "b", detector={"signals": ["B11"]}))
        # This process has fetched next to nothing itself, so it reads what the workers kept.
        cube_of(job)
        west, _, _, north = AREA["bbox"]
        cw.explain(job.output, west + 100, north - 100, crs=AREA["crs"])
        assert server.requests == 0

        cw.run(job_for(tmp_path))
        assert server.requests == 0, "The state is the same without the cache."


def test_an_updated_item_has_its_files_fetched_again(scenes, tmp_path):
    folder, items = scenes
    with serve_files(folder) as server:
        items = rebased(items[:3], server.url)
        write_items(tmp_path, items)
        cube_of(cached_job(tmp_path), "B04")
        server.reset()
        items[1]["properties"]["updated"] = "2026-01-01T00:00:00Z"
        write_items(tmp_path, items)
        cube_of(cached_job(tmp_path), "B04")
    paths = {request.path for request in server.log}
    assert paths and all(path in json.dumps(items[1]) for path in paths)


def test_imagery_without_a_job_is_kept_too(scenes, tmp_path):
    folder, items = scenes
    with serve_files(folder) as server:
        given = {"source": write_items(tmp_path, rebased(items[:3], server.url)), "start": "2020"}
        cubes, requests = [], []
        for _ in range(2):
            server.reset()
            cube = cw.open_cube(area=cw.Area(**AREA), bands="B04", cache=tmp_path / "c", **given)
            cubes.append(cube["B04"].compute(scheduler="sync"))
            requests.append(server.requests)
    assert requests[0] > requests[1] == 0
    assert cubes[0].equals(cubes[1])
    assert list((tmp_path / "c").rglob("*.piece"))


def test_a_checksum_outranks_the_time_of_an_item_s_update():
    def version(checksum, updated):
        item = {"assets": {"red": {"file:checksum": checksum}}, "properties": {"updated": updated}}
        return stated_version(item, "red", "s3://bucket/red.tif")

    assert version("1220aa", "2024") == version("1220aa", "2025") != version("1220bb", "2025")
