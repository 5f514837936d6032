"""Reruns equal one pass, and do no more than they must."""

import json
import random
import shutil
from datetime import date, timedelta

import pytest
import zarr

import canopywatch as cw
from canopywatch import cluster
from canopywatch.io.storage import Folder
from canopywatch.state.checkpoints import Link, checkpoints_to_keep, new_checkpoint
from support.dialects import rebased, write_series
from support.watching import ALL, DIALECT, EARLY, HISTORY, Watch, differing, ids, two_cuts


def test_a_rerun_reads_only_the_new_scenes(early, items, one_pass, scenes_read):
    expected = one_pass(items).maps()
    assert differing(early.maps(), expected)
    scenes_read.clear()
    record = early.run(items)
    assert sorted(scenes_read) == record["scenes"]["new"] == ids(items[EARLY:])
    assert (record["run"], record["rewind"]) == (2, None)
    assert differing(early.maps(), expected) == []
    assert json.loads((early.output / "run.json").read_text()) == record


def test_run_json_is_kept_only_if_it_was_edited(early):
    early.run()
    assert not (early.output / "edited").exists()
    (early.output / "run.json").write_text("my notes")
    record = early.run()
    assert [path.read_text() for path in early.output.glob("edited/*/*")] == ["my notes"]
    assert json.loads((early.output / "run.json").read_text()) == record


def test_with_nothing_new_there_is_no_cluster_and_no_new_map(early, monkeypatch, scenes_read):
    stamps, areas = early.stamps(), cw.status(early.job()).to_dict()["areas_ha"]
    monkeypatch.delattr(cluster, "connect")
    assert len(early.new_alerts()) == 1
    record = early.run()
    assert early.stamps() == stamps and not scenes_read
    assert (record["run"], record["areas_ha"], record["blocks"]["computed"]) == (2, areas, 0)
    assert early.new_alerts() == []

    (early.output / "new_alerts.geojson").unlink()
    early.run()
    assert early.stamps() == stamps and early.new_alerts() == []


def test_a_deleted_map_comes_back_without_reading(early, scenes_read):
    expected = early.maps()
    (early.output / "change_date.tif").unlink()
    early.run()
    assert differing(early.maps(), expected) == [] and not scenes_read


def test_each_cut_is_announced_once(early, items):
    (first,) = early.new_alerts()
    record = early.run(items)
    (second,) = early.new_alerts()
    assert [one["properties"]["area_ha"] for one in (first, second)] == [0.36, 1.44]
    assert record["areas_ha"]["confirmed"] == pytest.approx(1.8)
    early.run()
    assert early.archive() == {"000001.geojson": [first], "000002.geojson": [second]}


def test_until_replays_history_in_both_directions(resumed, items, one_pass):
    watch = resumed(items)
    record = watch.run(until=items[EARLY - 1]["properties"]["datetime"][:10])
    assert differing(watch.maps(), one_pass(items[:EARLY]).maps()) == []
    assert record["scenes"]["vanished"] == [] and "set back" in record["notes"][-1]
    watch.run()
    assert differing(watch.maps(), one_pass(items).maps()) == []
    assert list(watch.archive()) == ["000001.geojson"]


@pytest.mark.parametrize(("seed", "block_size"), [(0, 32), (1, 32), (2, 32), (3, 16)])
def test_random_splits_and_late_scenes_equal_one_pass(tmp_path, items, one_pass, seed, block_size):
    chance, watch = random.Random(seed), Watch(tmp_path, compute={"block_size": block_size})
    delays = [0] * 5 + [1.5, 2.5, 6.5]
    arrival = [n + chance.choice(delays) for n in range(ALL)]
    rewinds = []
    for moment in (*sorted(chance.sample(range(HISTORY - 1, ALL), 3)), 2 * ALL):
        listed = [item for item, at in zip(items, arrival, strict=True) if at <= moment]
        rewinds.append(watch.run(chance.sample(listed, len(listed)))["rewind"])
    assert any(rewinds) and differing(watch.maps(), one_pass(items).maps()) == []


@pytest.mark.parametrize("detector", [{"method": "mosum", "window": 9}, {"normalise": "area"}])
def test_methods_that_look_at_other_pixels_equal_one_pass(tmp_path, items, one_pass, detector):
    detector = detector | {"signals": ["B04"]}
    watch = Watch(tmp_path, detector=detector)
    watch.run(items[: EARLY - 2] + items[EARLY - 1 : EARLY])
    for levels in watch.output.glob("state/*/levels.json"):
        levels.write_text("{")
    watch.run(items)
    assert differing(watch.maps(), one_pass(items, detector=detector).maps()) == []


@pytest.mark.parametrize("site", ["france", "romania"])
def test_real_sites_equal_one_pass(tmp_path, real_data, one_pass, site):
    job = cw.Job.from_file(real_data / site / "job.toml")
    tables = {"area": job.area, "period": job.period, "detector": job.detector}
    listed = json.loads((real_data / site / "items.json").read_text())["features"]
    days = {item["id"]: item["properties"]["datetime"][:10] for item in listed}
    listed = [item for item in listed if days[item["id"]] <= str(job.period.end)]
    listed = rebased(sorted(listed, key=lambda item: days[item["id"]]), real_data / site)

    watch = Watch(tmp_path, **tables)
    watch.run(listed[:-20])
    assert watch.run(listed[:-3] + listed[-2:-1])["rewind"] is None
    record = watch.run(listed)
    assert record["rewind"]["to"] == "checkpoint" and record["areas_ha"]["confirmed"] > 1
    assert differing(watch.maps(), one_pass(listed, **tables).maps()) == []


def test_a_moved_job_goes_on_even_with_scenes_that_vanished(tmp_path, items, one_pass):
    own = write_series(tmp_path / "here", DIALECT, two_cuts())
    Watch(tmp_path / "here").run(own[: EARLY - 2] + own[EARLY - 1 : EARLY])
    watch = Watch(shutil.move(tmp_path / "here", tmp_path / "thère [2]"))
    record = watch.run(own[: EARLY - 1] + own[EARLY:])
    assert record["rewind"]["to"] == "checkpoint"
    assert record["scenes"]["vanished"] == [own[EARLY - 1]["id"]]
    assert watch.run()["blocks"]["computed"] == 0
    shutil.copytree(watch.output, tmp_path / "plain")
    assert (
        differing(Watch(tmp_path, output=tmp_path / "plain").maps(), one_pass(items).maps()) == []
    )


def test_a_cloudy_scene_costs_its_mask_and_no_array(early, items, one_pass, tmp_path, monkeypatch):
    product = two_cuts()[EARLY]
    product.pixels["SCL"][:] = 9
    listed = items[:EARLY] + rebased(write_series(tmp_path, DIALECT, [product]), tmp_path)
    stamps, read, files = early.stamps(), Folder.read, []
    for band in tmp_path.glob("*/B*.tif"):
        band.unlink()
    monkeypatch.setattr(
        Folder, "read", lambda *path: files.append(Folder.path(*path)) or read(*path)
    )
    record = early.run(listed, source={"on_unreadable": "stop"})
    assert (record["blocks"]["computed"], len(record["scenes"]["new"])) == (0, 1)
    assert early.stamps() == stamps and early.new_alerts() == []
    assert files and not [file for file in files if "/state." in file or "/layer." in file]
    assert record["last_scene"] in (early.output / "item.json").read_text()
    later = listed + items[EARLY + 1 :]
    early.run(later)
    assert differing(early.maps(), one_pass(later).maps()) == []


def test_the_state_stops_growing(early, items):
    counts = []
    for count in range(EARLY + 1, ALL - 1):
        early.run(items[:count])
        counts.append(
            sum(
                path.is_file()
                for path in (early.output / "state").rglob("*")
                if "quicklooks" not in path.parts
            )
        )
        assert len(list(early.output.glob("state/blocks-*/r*/*/"))) == 2
    assert max(counts[3:]) <= max(counts[:3])


@pytest.mark.parametrize("days_between_runs", [1, 5, 23, 45, 200])
def test_years_of_runs_keep_one_checkpoint_that_is_a_month_old(days_between_runs):
    days = (date(2020, 1, 1) + timedelta(days=n) for n in range(0, 3650, 3))
    links, stored = [Link(day, (), str(day)) for day in days], set()
    for count in range(30, len(links), max(1, days_between_runs // 3)):
        chain = links[:count]
        resumed = next((link for link in reversed(chain) if link.name in stored), None)
        stored |= {link.name for link in [new_checkpoint(chain, resumed)] if link}
        stored = {link.name for link in checkpoints_to_keep(chain, stored)}
        assert len(stored) == 1
        assert 30 <= (chain[-1].day - date.fromisoformat(min(stored))).days <= 48


def test_the_state_is_plain_zarr(early, items):
    assert zarr.open_group(early.output / "state", mode="r").attrs["format"] == 2
    head = max(early.output.glob("state/blocks-1/r0c0/*/"))
    state = zarr.open_group(early.output / "state", mode="r")
    assert len(state.attrs["manifest"]["scenes"]) == EARLY
    assert state[f"blocks-1/r0c0/{head.name}/layer.status"][:].tobytes() == early.maps()["status"]
