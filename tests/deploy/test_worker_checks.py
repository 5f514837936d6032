"""Workers with other code are refused, whenever they join, and a failed check is a failure."""

import os
import shutil
from contextlib import ExitStack
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

import canopywatch as cw
from canopywatch.cluster import connecting, dispatch, workers
from canopywatch.io.storage import Folder
from support.deployment import BIN, started
from support.servers import HOST

PACKAGE = Path(cw.__file__).parent


@pytest.fixture
def local():
    loopback = {"host": HOST, "protocol": "tcp", "dashboard_address": f"{HOST}:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **loopback) as cluster:
        yield cluster


@pytest.fixture
def copy(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(PACKAGE, tmp_path / "canopywatch", ignore=ignored)


def test_the_digest_follows_the_code_but_not_how_it_was_checked_out(copy):
    module = copy / "errors.py"
    module.write_bytes(module.read_bytes().replace(b"\n", b"\r\n"))
    shutil.copy(module, copy / "errors (copy).py")
    assert workers.digest_sources(copy) == workers.SOURCE_DIGEST
    module.write_text(module.read_text().replace("exit_code = 7", "exit_code = 8"))
    assert workers.digest_sources(copy) != workers.SOURCE_DIGEST


def test_other_code_under_this_version_is_refused_late_and_at_the_start(local, copy):
    with (copy / "errors.py").open("a") as module:
        module.write("CHANGED = True\n")
    compute = cw.Compute(scheduler=local.scheduler_address)
    command = [BIN / "dask", "worker", compute.scheduler, "--no-nanny", "--no-dashboard"]
    command += ["--host", HOST, "--dashboard-address", f"{HOST}:0", "--nthreads", "1"]
    refusal = pytest.raises(cw.ClusterError, match="has other code")
    with ExitStack() as processes:
        with refusal, connecting.connect(compute) as client:
            environment = os.environ | {"PYTHONPATH": str(copy.parent)}
            processes.enter_context(started(command, env=environment))
            # No worker has this resource, so only the refusal ends the wait.
            client.submit(int, resources={"absent": 1}).result(timeout=120)
        assert not [name for name in local.scheduler.worker_plugins if "canopywatch" in name]
        with pytest.raises(cw.ClusterError, match="has other code"), connecting.connect(compute):
            pytest.fail("The work began.")


def test_a_block_is_not_begun_by_other_code(local):
    with Client(local, set_as_default=False) as client:
        answer = client.submit(dispatch._caught, 1, 0, divmod, "another digest").result()
    assert isinstance(answer, cw.ClusterError)


@pytest.mark.parametrize("error", [RuntimeError, PermissionError])
def test_a_check_that_raises_on_a_worker_is_a_failure(local, tmp_path, monkeypatch, error):
    def failing(*_):
        raise error("broken")

    monkeypatch.setattr(workers, "_describe_access_fault", failing)
    monkeypatch.setattr(workers, "_LEAVING_S", 0)
    with (
        Client(local, set_as_default=False) as client,
        pytest.raises(cw.ClusterError, match=r"failed a check .*broken"),
    ):
        workers.check_access(client, Folder.at(tmp_path), ())


def test_a_worker_that_has_just_left_is_passed_over(local, monkeypatch):
    monkeypatch.setattr(workers, "_LEAVING_S", 0)
    with Client(local, set_as_default=False) as client:
        run, gone = client.run, {f"tcp://{HOST}:1": ConnectionResetError()}
        monkeypatch.setattr(client, "run", lambda *args, **keys: run(*args, **keys) | gone)
        assert workers._ask(client, int) == dict.fromkeys(client.nthreads(), 0)
