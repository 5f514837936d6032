"""`dask scheduler` and `dask worker` over TLS, sharing no folder with the client."""

import json
import os
import subprocess
import tempfile
from contextlib import contextmanager

import dask
import pytest
import yaml
from distributed import Client

import canopywatch as cw
from canopywatch.cluster.connecting import _LOCAL_SETTINGS, connect
from canopywatch.errors import ClusterError
from canopywatch.io.storage import Folder
from support.deployment import (
    BIN,
    DEPLOY,
    SeparateCluster,
    assert_same_maps,
    can_hide,
    compose_command,
    free_port,
    listening,
    started,
)
from support.servers import HOST, on_workers, serve_files, serve_s3

needs_namespaces = pytest.mark.skipif(not can_hide(), reason="unshare cannot hide a folder here")


def make_certificates(folder):
    subprocess.run(["sh", DEPLOY / "make-certificates.sh", folder], check=True)
    return folder / "dask.yaml"


def settings_of(file):
    """What DASK_CONFIG does in a new process."""
    comm = yaml.safe_load(file.read_text())["distributed"]["comm"]
    merged = dask.config.merge(dask.config.get("distributed.comm"), comm)
    return dask.config.set({"distributed.comm": merged})


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("tls") / "the forester's keys")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """The client's folder, which holds its temporary files too."""
    folder = tmp_path_factory.mktemp("client")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TMPDIR", str(folder))
        patch.setattr(tempfile, "tempdir", str(folder))
        yield folder


@pytest.fixture(scope="module")
def s3():
    with serve_s3() as server:
        yield server


@pytest.fixture(scope="module")
def files(region):
    with serve_files(region) as server:
        yield server


@pytest.fixture(scope="module")
def cluster(home, tls, s3):
    with SeparateCluster(home, scheme="tls", environment={"DASK_CONFIG": str(tls)}) as cluster:
        cluster.start_scheduler()
        cluster.start_worker()
        cluster.start_worker()
        with settings_of(tls):
            cluster.client = cluster.enter_context(Client(cluster.address, set_as_default=False))
        cluster.await_workers(cluster.client, 2)
        yield cluster


@pytest.fixture
def job_file(home, files, write_job, request):
    return write_job(home / request.node.name / "job.toml", files.url)


@pytest.fixture
def job(job_file, cluster):
    job = cw.Job.from_file(job_file)
    return job.replace(compute=job.compute.replace(scheduler=cluster.address))


@pytest.fixture
def as_member(tls):
    with settings_of(tls):
        yield


def scenes_read(files):
    return {one.path for one in files.log if one.path.endswith(".tif") and "truth" not in one.path}


@contextmanager
def refused_at_the_start(files, message):
    files.reset()
    with pytest.raises(ClusterError, match=message):
        yield
    assert not scenes_read(files)


def test_a_run_and_a_rerun_on_s3_equal_a_local_run(
    cluster, job, job_file, s3, files, tls, region, as_member
):
    output = f"{s3.url}/styria"
    files.reset()
    first = cw.run(job.replace(output=output, until="2022-08-01", products={"report": True}))
    read_first = scenes_read(files)
    assert Folder(output).exists("report.html")

    files.reset()
    ours = {"/data/job.toml": job_file, "tcp://scheduler:8786": cluster.address}
    program, *arguments = (ours.get(word, word) for word in compose_command("runner"))
    command = [BIN / program, *arguments, "--output", output]
    subprocess.run(command, env=os.environ | {"DASK_CONFIG": str(tls)}, check=True)

    assert_same_maps(output, region / "expected")
    record = json.loads(Folder(output).read("run.json"))
    assert record["run"] == 2
    assert record["areas_ha"]["confirmed"] > first.changed_ha
    assert scenes_read(files) and not scenes_read(files) & read_first
    done = cluster.client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(done.values()) > 0


def test_nothing_listens_beyond_loopback(cluster):
    for process in cluster.processes:
        assert {host for host, _ in listening(process)} == {HOST}


def test_workers_have_the_allocator_settings_of_local_ones(cluster):
    prefix = "distributed.nanny.pre-spawn-environ."
    wanted = {k.removeprefix(prefix): str(v) for k, v in _LOCAL_SETTINGS.items() if prefix in k}
    assert wanted
    for environment in cluster.client.run(lambda: dict(os.environ)).values():
        assert environment.items() >= wanted.items()


@needs_namespaces
def test_an_output_that_workers_cannot_see_is_refused(job, files, as_member):
    with refused_at_the_start(files, f"cannot see the output {job.output}.* or on S3"):
        cw.run(job)
    assert not [name for name in Folder(f"{job.output}/state").names() if name != "lock"]


@pytest.mark.skipif(not os.path.isdir("/proc/self/cwd"), reason="needs /proc")  # noqa: PTH112
def test_a_path_that_leads_elsewhere_on_workers_is_refused(job, job_file, files, as_member):
    with (
        pytest.MonkeyPatch.context() as patch,
        refused_at_the_start(files, "cannot see the output /proc/self/cwd/out"),
    ):
        patch.chdir(job_file.parent)
        cw.run(job.replace(output="/proc/self/cwd/out"))


@needs_namespaces
def test_a_mask_that_workers_cannot_see_is_refused(job, home, region, s3, files, as_member):
    mask = home / "forest.tif"
    mask.write_bytes((region / "truth/forest.tif").read_bytes())
    with refused_at_the_start(files, f"cannot see {mask}. Share it"):
        cw.run(job.replace(output=f"{s3.url}/mask", area=job.area.replace(forest_mask=mask)))


def test_workers_that_look_at_another_store_are_refused(cluster, job, s3, files, as_member):
    with (
        serve_files(fault=lambda number, path: 403) as other,
        on_workers(cluster.client, {"AWS_ENDPOINT_URL": other.url}),
        refused_at_the_start(files, f"{s3.url}/keys.* same keys"),
    ):
        cw.run(job.replace(output=f"{s3.url}/keys"))


@pytest.mark.parametrize(
    ("package", "message"),
    [
        ("raise ModuleNotFoundError('canopywatch')", "lacks canopywatch"),
        ("__version__ = '0.0.1'", "has canopywatch 0.0.1"),
        (f"__version__ = '{cw.__version__}'", "failed a check"),
    ],
    ids=["absent", "older", "same number"],
)
def test_a_worker_without_this_release_is_refused(
    cluster, job, s3, files, tmp_path, package, message, as_member
):
    (tmp_path / "canopywatch.py").write_text(package)
    command = [BIN / "dask", "worker", cluster.address, "--no-nanny", "--no-dashboard"]
    command += ["--host", HOST, "--dashboard-address", f"{HOST}:0", "--nthreads", "1"]
    with started(command, env=os.environ | cluster.environment | {"PYTHONPATH": str(tmp_path)}):
        cluster.await_workers(cluster.client, 3)
        with refused_at_the_start(files, message):
            cw.run(job.replace(output=f"{s3.url}/release"))
    cluster.await_workers(cluster.client, 2)


def test_a_client_without_certificates_is_told_so(job, files):
    with refused_at_the_start(files, "certificates"):
        cw.run(job)


def test_a_client_with_other_certificates_is_refused(job, files, tmp_path):
    with settings_of(make_certificates(tmp_path / "other")), refused_at_the_start(files, "certif"):
        cw.run(job)


def test_a_plain_address_is_refused_where_tls_is_required(job, cluster, files, as_member):
    plain = cw.Compute(scheduler=f"tcp://{HOST}:{cluster.port}")
    with refused_at_the_start(files, "tls://"):
        cw.run(job.replace(compute=plain))


def test_a_scheduler_that_is_down_is_named(job_file, files, monkeypatch):
    monkeypatch.setattr("canopywatch.cluster.connecting.CONNECT_S", 1)
    address = f"tcp://{HOST}:{free_port()}"
    with refused_at_the_start(files, f"Cannot reach the Dask scheduler at {address}"):
        cw.run(cw.Job.from_file(job_file).replace(compute={"scheduler": address}))


@pytest.mark.parametrize("scheme", ["tcp", "tls", "unknown"])
def test_a_refused_connection_leaves_no_client_open(scheme, monkeypatch):
    monkeypatch.setattr("canopywatch.cluster.connecting.CONNECT_S", 1)
    clients, start = [], Client.start

    def recorded(client, **options):
        clients.append(client)
        start(client, **options)

    monkeypatch.setattr(Client, "start", recorded)
    compute = cw.Compute(scheduler=f"{scheme}://{HOST}:{free_port()}")
    with pytest.raises(ClusterError, match="Cannot reach"), connect(compute):
        pass
    assert [client.status for client in clients] == ["closed"]


def test_keys_are_private_and_never_replaced(tls):
    keys = {key: key.read_bytes() for key in tls.parent.glob("*.key")}
    assert {key.stem for key in keys} == {"scheduler", "worker", "client"}
    assert not any(key.stat().st_mode & 0o077 for key in keys)
    with pytest.raises(subprocess.CalledProcessError):
        make_certificates(tls.parent)
    assert keys == {key: key.read_bytes() for key in keys}
