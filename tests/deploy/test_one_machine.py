"""The cron line, and the clusters that canopywatch starts itself."""

import os
import platform
import re
import shutil
import signal
import subprocess
import sys
from functools import partial

import dask
import psutil
import pytest

import canopywatch as cw
from canopywatch.cluster import connecting
from support.deployment import BIN, DEPLOY, assert_same_maps, listening
from support.servers import HOST


def as_cron(job_file):
    """Run the crontab's line as cron does, with its three paths set. Returns the mail."""
    *settings, line = (
        line for line in (DEPLOY / "crontab").read_text().splitlines() if line and line[0] != "#"
    )
    *times, command = line.split(maxsplit=5)
    assert all(re.fullmatch(r"\d+|\*", field) for field in times)
    assert "%" not in command, "cron takes it for a line break"
    paths = {"CANOPYWATCH": BIN / "canopywatch", "JOB": job_file, "LOG": f"{job_file}.log"}
    assert {setting.partition("=")[0] for setting in settings} == set(paths)
    kept = {name: os.environ[name] for name in ("HOME", "NUMBA_CACHE_DIR") if name in os.environ}
    return subprocess.check_output(
        ["/bin/sh", "-c", command],
        env={"PATH": "/usr/bin:/bin"} | kept | paths,
        cwd="/",
        stdin=subprocess.DEVNULL,
        stderr=subprocess.STDOUT,
        text=True,
    )


def test_cron_reruns_a_job_in_silence(region, write_job, tmp_path):
    job_file = write_job(tmp_path / "my forest" / "job.toml")
    shutil.copytree(region / "earlier", job_file.parent / "out")
    assert as_cron(job_file) == ""
    assert_same_maps(job_file.parent / "out", region / "expected")
    assert "Changed" in job_file.with_suffix(".toml.log").read_text()


def test_cron_mails_a_failure(tmp_path):
    mail = as_cron(tmp_path / "absent.toml")
    assert mail.startswith("Exit code 2\n")
    assert "absent.toml" in mail


def test_the_cluster_of_a_small_rerun_listens_on_loopback_only():
    before = listening(psutil.Process())
    with connecting.connect(cw.Compute(workers=1), threads_suffice=True):
        assert {host for host, _ in listening(psutil.Process()) - before} == {HOST}


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Only glibc has these settings.")
@pytest.mark.parametrize(("gib", "is_kept"), [(8, True), (2, False)])
def test_only_a_worker_with_room_keeps_the_memory_it_frees(gib, is_kept):
    # A process of its own, since a fork server keeps the allocator's settings that it began with.
    script = f"""
import numpy, psutil, canopywatch as cw
from canopywatch.cluster import connecting
def growth():
    before = psutil.Process().memory_info().rss
    numpy.ones(2**28, "u1")
    return psutil.Process().memory_info().rss - before
connecting.MEMORY_LIMIT = {gib} * 2**30
with connecting.connect(cw.Compute(workers=1), keeps_memory=True) as client:
    print(client.submit(growth).result())
"""
    assert (int(subprocess.check_output([sys.executable, "-c", script])) > 2**27) == is_kept


def test_a_local_cluster_leaves_its_caller_as_it_was():
    script = """
import multiprocessing, os, signal, canopywatch as cw
from canopywatch.cluster import connecting
before = dict(os.environ)
with connecting.connect(cw.Compute(workers=1)) as client:
    assert client.submit(os.getenv, "OMP_NUM_THREADS").result() == "1"
assert dict(os.environ) == before
with multiprocessing.get_context("forkserver").Pool(1) as pool:
    assert pool.apply(signal.getsignal, [signal.SIGINT]) is signal.default_int_handler
    assert pool.apply(os.getenv, ["OMP_NUM_THREADS"]) is None
"""
    bare = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
    # Tests that are started in the background inherit an ignored Ctrl-C.
    heed_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    subprocess.run([sys.executable, "-c", script], env=bare, preexec_fn=heed_ctrl_c, check=True)


def test_the_start_method_is_forced_only_on_linux_and_never_over_the_user(monkeypatch):
    key = "distributed.worker.multiprocessing-method"
    monkeypatch.setattr(sys, "platform", "linux")
    assert connecting._local_settings()[key] == "forkserver"
    with dask.config.set({key: "fork"}):
        assert key not in connecting._local_settings()
    monkeypatch.setattr(sys, "platform", "darwin")
    assert key not in connecting._local_settings()


def test_spawned_workers_serve_a_script_without_a_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("""
import multiprocessing, dask, canopywatch as cw
from canopywatch.cluster import connecting
print("started")
with connecting.connect(cw.Compute(workers=1)) as client:
    print(client.submit(lambda: type(multiprocessing.current_process()).__name__).result())
    print(client.submit(dask.config.get, "distributed.worker.memory.monitor-interval").result())
""")
    chosen = {
        "DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD": "spawn",
        "DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL": "70ms",
    }
    printed = subprocess.check_output([sys.executable, script], env=os.environ | chosen, text=True)
    assert printed.split() == ["started", "SpawnProcess", "70ms"]
