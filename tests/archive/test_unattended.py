"""A run that nobody watches outwaits a quota, and ends when waiting cannot help."""

import os
import socketserver
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import cloudpickle
import pytest
from distributed import LocalCluster

import canopywatch as cw
from canopywatch.cluster import connecting
from canopywatch.errors import ClusterError, SourceError
from canopywatch.io.rasters import read_raster
from canopywatch.io.remote import ACCESS, RetryPolicy
from support import archive_server
from support.archive import Archive, inner_box
from support.archive_server import BLOCKED_S, CDSE_CONNECTIONS, serve_archive
from support.servers import HOST, on_workers
from support.small_jobs import job_for


class Trickle(socketserver.BaseRequestHandler):
    """Is never silent for long, and never finishes."""

    def handle(self):
        with suppress(OSError):
            self.request.recv(2**16)
            self.request.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 100000\r\n\r\n")
            while not self.server.closing.wait(0.02):
                self.request.sendall(b" ")


@pytest.fixture
def trickling():
    with socketserver.ThreadingTCPServer((HOST, 0), Trickle) as server:
        server.closing = threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://{HOST}:{server.server_address[1]}"
        server.closing.set()
        server.shutdown()


def test_a_file_that_trickles_is_given_up(trickling):
    with pytest.raises(SourceError, match="sent under"):
        read_raster(f"{trickling}/a.tif", lambda file: file.read(), policy=RetryPolicy(0, 1))


def test_a_catalogue_that_trickles_is_given_up(tmp_path, trickling):
    with pytest.raises(SourceError, match="sent under"):
        cw.run(job_for(tmp_path, trickling, retries=0, timeout_s=1))


@pytest.mark.parametrize(("workers", "cause"), [(0, "No worker joined"), (1, "lost all")])
def test_a_cluster_without_workers_is_given_up(monkeypatch, workers, cause):
    monkeypatch.setattr(connecting, "WORKER_WAIT_S", 1)
    loopback = {"host": HOST, "protocol": "tcp", "dashboard_address": f"{HOST}:0"}
    with (
        LocalCluster(n_workers=workers, processes=False, **loopback) as local,
        pytest.raises(ClusterError, match=cause),
        connecting.connect(cw.Compute(scheduler=local.scheduler_address)) as client,
    ):
        local.scale(0)
        while client.nthreads():
            time.sleep(0.05)
        client.submit(int).result()


def listed(server, folder):
    job = server.job(folder, bbox=inner_box(server.archive))
    return cw.open_cube(job, bands=["B04"]).time.values.tolist()


@pytest.mark.parametrize("provider", ["earth-search", "cdse"])
def test_a_blocked_search_waits_and_goes_on_from_its_page(tmp_path_factory, provider):
    archive, runs = Archive(provider, revisit_days=10, has_defects=False), []
    for quota in (300, 4):
        with serve_archive(archive, searches_per_minute=quota) as server:
            times = listed(server, tmp_path_factory.mktemp("job"))
            runs.append((times, server.traffic("search")[1], server.waited_s))
    (times, size, _), (blocked_times, blocked_size, waited_s) = runs
    assert blocked_times == times
    assert waited_s >= BLOCKED_S
    assert blocked_size == pytest.approx(size, rel=0.01)


def test_a_page_that_is_refused_is_asked_for_in_parts(tmp_path_factory, monkeypatch):
    with serve_archive(Archive("cdse", revisit_days=30, has_defects=False)) as server:
        times = listed(server, tmp_path_factory.mktemp("job"))
        assert 502 not in server.statuses("search")
        monkeypatch.setattr(archive_server, "LARGEST_PAGE_BYTES", 300_000)
        assert listed(server, tmp_path_factory.mktemp("job")) == times
        assert 0 < server.statuses("search")[502] <= 4 and server.waited_s == 0


def test_a_block_on_reading_files_is_outwaited():
    with serve_archive(Archive("cdse", revisit_days=360)) as server:
        server.reads_per_minute = 2
        url = f"s3://eodata/{next(iter(server.archive.entries))}/B04.jp2"
        pieces = [ACCESS["cdse"].fetch(url, (0, 100), RetryPolicy()) for _ in range(3)]
    assert pieces[2] == pieces[0] and server.waited_s >= BLOCKED_S


def test_a_server_that_ignores_its_extensions_gives_the_same_scenes(tmp_path_factory):
    with serve_archive(Archive("planetary-computer", revisit_days=60)) as server:
        times, size = listed(server, tmp_path_factory.mktemp("job")), server.traffic("search")[1]
        server.ignored = {"query", "filter", "fields"}
        server.log.clear()
        assert listed(server, tmp_path_factory.mktemp("job")) == times
        assert server.traffic("search")[1] > size


def test_worker_processes_share_one_quota(client):
    # Nested, so that it travels by value: workers cannot import the tests.
    def fetch_many(url):
        def fetch(_):
            return ACCESS["cdse"].fetch(url, (0, 100), RetryPolicy(retries=0))

        with ThreadPoolExecutor(CDSE_CONNECTIONS) as pool:
            list(pool.map(fetch, range(12)))
        return os.getpid()

    with serve_archive(Archive("cdse", revisit_days=360)) as server:
        server.answer_s = 0.05
        urls = [f"s3://eodata/{next(iter(server.archive.entries))}/B04.jp2"] * 6
        with on_workers(client, server.environment):
            assert len(set(client.gather(client.map(fetch_many, urls, pure=False)))) == 2
    assert 1 < server.most_connections <= CDSE_CONNECTIONS


@pytest.mark.parametrize("analysis", ["open_cube", "compare"])
def test_lazy_reads_on_worker_processes_share_one_quota(client, tmp_path, analysis):
    archive = Archive("cdse", revisit_days=90, has_defects=False)
    with serve_archive(archive) as server, on_workers(client, server.environment):
        job = server.job(tmp_path, bbox=inner_box(archive))
        # One connection in all, which two processes exceed as soon as both read.
        with on_workers(client, {"CDSE_S3_CONNECTIONS": "1"}):
            if analysis == "open_cube":
                lazy = cw.open_cube(job, bands=["B04"]).isel(time=slice(-4, None))
            else:
                years = [job.period.monitor_start.year - 1, job.period.monitor_start.year]
                lazy = cw.compare(
                    *(f"{year}-05/{year}-09" for year in years), job=job, method="cva"
                )
            server.answer_s, server.most_connections = 0.05, 0

            # Each worker computes all of it, so both read at once.
            def compute(pickled):
                return cloudpickle.loads(pickled).compute(scheduler="threads").sizes

            pickled = cloudpickle.dumps(lazy)
            client.gather(
                [
                    client.submit(compute, pickled, workers=[one], pure=False)
                    for one in client.nthreads()
                ]
            )
    assert server.most_connections == 1


def test_a_refused_jp2_is_left_out_but_an_outage_of_its_bucket_stops_the_run(tmp_path):
    archive = Archive("earth-search", revisit_days=90, defect_period=23)
    with serve_archive(archive) as server:
        job = server.job(tmp_path, bbox=inner_box(archive))
        job = job.replace(products={"report": False}, detector={"signals": ["B05"]})
        server.jp2_status = 503
        with pytest.raises(SourceError, match="HTTP 503"):
            cw.run(job)
        server.jp2_status = 403
        skipped = cw.run(job).to_dict()["scenes"]["skipped"]
    refused = [item["id"] for item in skipped if "HTTP 403" in item["reason"]]
    assert {archive.entries[name].defect for name in refused} == {"jp2-only"}
