"""What reruns and large files cost, counted by the archive's server."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
import rasterio
from rasterio.warp import transform_bounds

import canopywatch as cw
from canopywatch.core.grid import Window
from canopywatch.core.record import RunRecord
from canopywatch.cube.tiles import TileCache
from canopywatch.io.remote.ranges import HEADERS
from canopywatch.runner import groups
from support.archive import TODAY, Archive, inner_box
from support.archive_server import serve_archive
from support.dialects import write_raster
from support.watching import differing, maps_in


def quiet(job):
    return job.replace(
        products=job.products.replace(report=False), detector={"signals": ["B04", "B11"]}
    )


def test_a_daily_rerun_lists_little_and_an_old_scene_is_still_found(tmp_path):
    with serve_archive(Archive("earth-search-c1", revisit_days=12, has_defects=False)) as server:
        job = quiet(server.job(tmp_path, bbox=inner_box(server.archive)))
        old = {
            e.id
            for e in server.archive.entries.values()
            if e.time.strftime("%Y-%m") == f"{TODAY.year - 1}-07"
        }
        server.today, server.withheld = TODAY - timedelta(3), old
        cw.run(job)
        first = server.traffic("search")[1]
        server.withheld = set()
        for days in (2, 1):
            server.today = TODAY - timedelta(days)
            server.log.clear()
            assert not old & set(cw.run(job).to_dict()["scenes"]["used"])
            assert server.traffic("search")[1] <= 0.05 * first
        server.today = TODAY
        assert old & set(cw.run(job, search_all=True).to_dict()["scenes"]["new"])


def test_a_job_whose_scenes_have_stopped_says_so(tmp_path):
    with serve_archive(Archive("earth-search-c1", revisit_days=60, has_defects=False)) as server:
        job = server.job(tmp_path, bbox=inner_box(server.archive))
        server.today = TODAY + timedelta(400)
        assert "out of date" in str(cw.run(job)) and "out of date" in str(cw.status(job))
        record = RunRecord.from_dict(cw.status(job).to_dict())
        for end, is_stale in {"2020-12-31": False, "2999-12-31": True}.items():
            ended = replace(record, settings={"period": {"end": end}}).with_staleness()
            assert bool(ended.stale) == bool(ended.warnings[:1] == record.warnings[:1]) == is_stale
    assert "out of date" in (tmp_path / "out" / "report.html").read_text()


def test_small_blocks_fetch_each_tile_once_as_planned(tmp_path):
    archive = Archive("earth-search-c1", side=512, revisit_days=90, has_defects=False)
    with serve_archive(archive) as server:
        job, traffic = quiet(server.job(tmp_path, bbox=inner_box(archive))), {}
        for size in (1024, 256):
            sized = job.replace(
                output=tmp_path / str(size), compute={"block_size": size, "workers": 1}
            )
            plan = cw.plan(sized)
            for exchange in server.log:
                HEADERS.forget(server.url.rstrip("/") + exchange.path)
            server.log.clear()
            cw.run(sized)
            traffic[size] = server.traffic("scene")[1]
            assert plan.bytes_to_fetch == pytest.approx(traffic[size], rel=0.2)
            assert plan.requests == pytest.approx(server.traffic("scene")[0], rel=0.2)
    assert traffic[256] <= 1.05 * traffic[1024]
    assert differing(maps_in(tmp_path / "256"), maps_in(tmp_path / "1024")) == []


def test_jp2_tiles_that_straddle_blocks_are_fetched_once_as_planned(tmp_path):
    archive = Archive("cdse", side=1536, revisit_days=360, has_defects=False)
    with serve_archive(archive) as server:
        job = quiet(server.job(tmp_path, bbox=inner_box(archive)))
        job = job.replace(compute={"block_size": 512, "workers": 1})
        plan = cw.plan(job)
        server.log.clear()
        cw.run(job)
        tiles = [(e.path, e.start) for e in server.log if e.kind == "scene" and e.sent > 20_000]
        assert tiles and len(tiles) == len(set(tiles))
        assert plan.bytes_to_fetch == pytest.approx(server.traffic("scene")[1], rel=0.2)


@pytest.mark.parametrize("cause", ["halo", "another CRS"])
def test_reads_that_cross_the_tiles_edges_are_grouped_and_planned(tmp_path, monkeypatch, cause):
    archive = Archive("planetary-computer", side=768, revisit_days=360, has_defects=False)
    archive.shape = replace(archive.shape, tile_pixels={10: 256, 20: 128})
    with serve_archive(archive) as server:
        job = server.job(tmp_path, bbox=inner_box(archive)).replace(
            products={"report": False},
            detector={"signals": ["B04"], "rule": "counter" if cause == "halo" else "cusum"},
            compute={"block_size": 256, "workers": 1},
            period={
                "history_start": "2022-05-01",
                "monitor_start": "2023-05-01",
                "end": "2023-12-31",
            },
        )
        if cause == "another CRS":
            box = transform_bounds(32633, 3035, *archive.bounds())
            job = job.replace(area={"bbox": box, "crs": "EPSG:3035"})
        fetched = {}
        for tiles_across in (1, 5):
            monkeypatch.setattr(groups, "_MOST_TILES_ACROSS", tiles_across)
            planned = cw.plan(job).bytes_to_fetch
            server.log.clear()
            cw.run(job.replace(output=tmp_path / str(tiles_across)))
            fetched[tiles_across] = server.traffic("scene")[1]
            assert planned == pytest.approx(fetched[tiles_across], rel=0.2)
        once = {(e.path, e.start): e.sent for e in server.log if e.kind == "scene"}
    assert fetched[5] <= 1.15 * sum(once.values()) and fetched[1] > 1.5 * fetched[5]


def test_a_cached_tile_that_blocks_have_passed_is_deleted(tmp_path):
    values, folder = np.arange(256**2, dtype="u2").reshape(256, 256), tmp_path / "tiles"
    folder.mkdir()
    path = write_raster(tmp_path / "a.tif", values, tiled=True)
    tiles, kept = TileCache(folder), []
    with rasterio.open(path) as file:
        assert (tiles.read(file, "a", 1, Window(0, 0, 8, 8)) == values[:8, :8]).all()
    for _ in range(3):
        tiles.end_block(keep_for=2)
        kept.append(len(list(folder.iterdir())))
    assert kept == [1, 1, 0]
