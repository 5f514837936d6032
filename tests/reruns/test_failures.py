"""Crashes, full disks and lost workers: nothing is lost, and the next run finishes."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import rasterio
from distributed import Client

import canopywatch as cw
from canopywatch.cluster import connecting
from canopywatch.errors import OutputError
from canopywatch.io.storage import Folder
from canopywatch.runner import run
from canopywatch.state.checkpoints import settle_block_size
from support.servers import serve_files
from support.watching import EARLY, Watch, differing, failing_writes

ROOT = Path(__file__).parents[2]


def assert_finishes(watch, items, one_pass):
    """After a failure between `items[:EARLY]` and `items`."""
    old, new = one_pass(items[:EARLY]).maps(), one_pass(items).maps()
    assert [name for name, left in watch.maps().items() if left not in (old[name], new[name])] == []
    has_counted = cw.status(watch.job()).to_dict()["run"] == 2
    announced = watch.new_alerts() if has_counted else []
    watch.run()
    announced += watch.new_alerts()
    assert differing(watch.maps(), new) == []
    assert [one["properties"]["area_ha"] for one in announced] == [1.44]
    assert list(watch.archive().items())[1:] == [("000002.geojson", announced)]
    assert not list(watch.output.glob("state/staging-*"))


@pytest.mark.parametrize(
    "fatal",
    [
        "write blocks-1/r0c0/",
        "remove blocks-1/r0c0/",
        "put magnitude.tif",
        "move magnitude.tif",
        "move run.json",
        "write state/zarr.json",
        "move 000002.geojson",
        "remove publishing",
    ],
)
def test_a_run_that_ends_at_any_write_loses_and_repeats_nothing(early, items, one_pass, fatal):
    with failing_writes(*fatal.split()), pytest.raises(OutputError, match="No space left"):
        early.run(items)
    assert_finishes(early, items, one_pass)


def test_maps_that_a_crashed_run_published_are_not_taken_for_the_last_run_s(early, items):
    before = early.maps()
    with failing_writes("move", "run.json"), pytest.raises(OutputError):
        early.run(items)
    early.run(items[:EARLY])
    assert differing(early.maps(), before) == [] and list(early.archive()) == ["000001.geojson"]


def test_run_json_tells_of_a_late_scene_that_a_crashed_run_took_in(resumed, items):
    watch = resumed(items[:36] + items[37:])
    with failing_writes("write", "ledger.json"), pytest.raises(OutputError):
        watch.run(items)
    record = watch.run()
    assert record["blocks"]["computed"] == 0
    assert record["rewind"]["late_scenes"] == [items[36]["id"]]


def test_finished_blocks_count_even_on_a_cluster_of_another_size(
    tmp_path, items, one_pass, monkeypatch
):
    watch = Watch(tmp_path)
    with monkeypatch.context() as patch, failing_writes("write", "r16c16/"):
        patch.setattr(run, "choose_block_size", lambda *_: 16)
        with pytest.raises(OutputError):
            watch.run(items)
    finished = len(list(watch.output.glob("state/blocks-1/*/2022-07-*/zarr.json")))
    assert watch.run()["blocks"] == {"size": 16, "count": 4, "computed": 4 - finished}
    assert differing(watch.maps(), one_pass(items).maps()) == []


@pytest.mark.parametrize(("seed", "insist"), [("other", False), ("same", True)])
def test_blocks_that_an_abandoned_run_left_are_removed(tmp_path, seed, insist):
    folder = Folder(str(tmp_path))
    settle_block_size(folder, "same", 16, insist=False)
    folder.write("r16c16/zarr.json", b"")
    assert settle_block_size(folder, seed, 32, insist=insist) == 32
    assert folder.names() == ["zarr.json"]


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk]
    if not shutil.which("mount") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("a really full disk needs the right to mount one")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_really_full_disk(small_disk, items, one_pass):
    watch = Watch(shutil.copytree(one_pass(items[:EARLY]).folder, small_disk / "job"))
    watch.publish(items)
    ballast = small_disk / "ballast"
    # In turn: no room at all, none for the snapshots, and none for the products.
    for free_kib, blocks_done in ((0, False), (100, False), (30, True)):
        ballast.unlink(missing_ok=True)
        if blocks_done:
            with failing_writes("write", "ledger.json"), pytest.raises(OutputError):
                watch.run()
        ballast.write_bytes(bytes(shutil.disk_usage(small_disk).free - 1024 * free_kib))
        with pytest.raises(OutputError, match="No space left"):
            watch.run()
        assert differing(watch.maps(), one_pass(items[:EARLY]).maps()) == []
    ballast.unlink()
    assert_finishes(watch, items, one_pass)


@pytest.mark.parametrize("free_kib", [0, 4])
def test_a_full_temporary_folder(small_disk, early, monkeypatch, free_kib):
    (early.output / "changes.gpkg").unlink()
    before = early.maps()
    (small_disk / "ballast").write_bytes(
        bytes(shutil.disk_usage(small_disk).free - 1024 * free_kib)
    )
    monkeypatch.setattr(tempfile, "tempdir", str(small_disk))
    with pytest.raises(OutputError):
        early.run()
    assert differing(early.maps(), before) == []


def test_an_error_that_gdal_caused_keeps_its_type_on_the_way_from_a_worker(tmp_path):
    def write():
        try:
            rasterio.open(tmp_path / "absent.tif")
        except OSError as error:
            raise OutputError("The disk is full.") from error

    with pytest.raises(OutputError, match="disk is full"):
        Client.current().submit(write).result()


def test_a_lost_worker_costs_only_time(early, items, one_pass):
    def kill_a_worker(number, path):
        if number == 5:
            busy = next(worker for worker, keys in client.processing().items() if keys)
            os.kill(pids.pop(busy), signal.SIGKILL)

    expected, listing = one_pass(items).maps(), early.folder / "items.json"
    scenes = Path(items[0]["assets"]["red"]["href"]).parents[1]
    with (
        serve_files(scenes, fault=kill_a_worker) as server,
        connecting._local_cluster(2, in_process=False, keeps_memory=False) as local,
        Client(local, set_as_default=False) as client,
        client.as_current(),
    ):
        pids = client.run(os.getpid)
        early.publish(items)
        listing.write_text(listing.read_text().replace(str(scenes), server.url))
        early.run()
    assert len(pids) == 1 and differing(early.maps(), expected) == []


@pytest.mark.skipif(os.name != "posix", reason="kills process groups")
def test_a_few_kills():
    command = [sys.executable, "-m", "benchmarks.kills", "--kills", "3"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.splitlines()[-1].startswith("3 kills")
