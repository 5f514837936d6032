"""What `plan` tells of memory and of a provider's quota."""

import pytest

import canopywatch as cw
from canopywatch.cube.search import open_site
from canopywatch.runner import plan
from canopywatch.runner.setup import set_up
from canopywatch.runner.sizing import PROCESS_BYTES, block_bytes, choose_block_size
from support.archive import Archive, inner_box
from support.archive_server import serve_archive


def test_450_dates_fit_a_worker_of_2_gib_and_a_larger_one_uses_its_memory(tmp_path):
    with serve_archive(Archive("earth-search-c1", side=2048, has_defects=False)) as server:
        job = server.job(
            tmp_path,
            bbox=inner_box(server.archive),
            history_start="2020-10-01",
            monitor_start="2025-01-01",
        )
        job = job.replace(area=job.area.replace(forest_mask=None))
        setup = set_up(job, open_site(job))
        without_blue = set_up(job.replace(detector={"rule": "controlled"}), setup.site)
    assert sum(scene.day < job.period.monitor_start for scene in setup.spec.scenes) >= 450
    assert [choose_block_size(without_blue, 2, gib * 2**30) for gib in (2, 8)] == [512, 1024]
    # Blue takes two more bytes for each pixel and date.
    assert [choose_block_size(setup, 2, gib * 2**30) for gib in (2, 12)] == [512, 1024]
    assert PROCESS_BYTES + block_bytes(setup, 512) < 0.85 * 2 * 2**30


def test_cdse_s_quota_is_told_as_a_time_with_a_remedy(tmp_path, monkeypatch):
    archive = Archive("cdse", revisit_days=200, has_defects=False)
    with serve_archive(archive, reads_per_minute=6000) as server:
        job = server.job(tmp_path, bbox=inner_box(archive))
        result = cw.plan(job)
    assert 60 * result.quota_hours == pytest.approx(result.requests / 6000, rel=0.1)
    assert "minutes or more" in str(result) and "earth-search" not in str(result)
    monkeypatch.setattr(plan, "_PATIENT_HOURS", 0)
    assert 'catalog = "earth-search" has the same scenes' in str(result)


def test_a_plan_needs_no_keys(tmp_path):
    archive = Archive("cdse", revisit_days=200, has_defects=False)
    with serve_archive(archive) as server, pytest.MonkeyPatch.context() as patch:
        patch.delenv("CDSE_S3_SECRET_KEY")
        result = cw.plan(server.job(tmp_path, bbox=inner_box(archive)))
    assert result.scene_count > 0 and result.bytes_to_fetch is None
    assert "CDSE_S3_SECRET_KEY" in str(result)
