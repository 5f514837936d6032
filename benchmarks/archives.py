"""Bytes and requests: of scenes and searches on the tests' archives, and of the state on S3."""

import logging
import shutil
import sys
from collections import Counter
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from unittest import mock

import canopywatch as cw
from benchmarks.catalogue import SCRATCH, base_items, write_job
from benchmarks.runs import NIGHTS, nights
from benchmarks.table import Finding
from canopywatch import cluster

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support.archive import TODAY, Archive, inner_box
from support.archive_server import serve_archive
from support.servers import serve_s3
from support.threads import thread_client

WORK = SCRATCH / "archives"
PROVIDERS = ("earth-search", "earth-search-c1", "planetary-computer", "cdse")
S3_SIDE = 1024


def findings() -> Iterator[Finding]:
    logging.getLogger("canopywatch").setLevel(logging.ERROR)
    for provider in PROVIDERS:
        yield from _fetching(provider)
    yield _listing()


def _fresh_folder() -> Path:
    shutil.rmtree(WORK, ignore_errors=True)
    WORK.mkdir(parents=True)
    return WORK


def _fetching(provider: str) -> Iterator[Finding]:
    """Blocks of 512 pixels lie under larger tiles, as they do for 450 dates in 2 GiB."""
    archive = Archive(provider, side=2048, revisit_days=180, has_defects=False)
    with serve_archive(archive) as server:
        job = server.job(_fresh_folder(), bbox=inner_box(archive))
        job = job.replace(products={"report": False}, compute={"block_size": 512, "workers": 2})
        with cluster.connect(job.compute):
            plan = cw.plan(job)
            server.log.clear()
            cw.run(job)
        requests, fetched = server.traffic("scene")
        needed = _distinct_bytes([e for e in server.log if e.kind == "scene"])
    source = f"{fetched / 1e6:,.0f} MB in {requests:,} requests"
    yield Finding(
        f"{provider}: bytes fetched over the distinct ones", fetched / needed, "×", source
    )
    source = f"and {plan.requests / requests:.2f}× the requests"
    yield Finding(
        f"{provider}: `plan` over the bytes fetched", plan.bytes_to_fetch / fetched, "×", source
    )


def _distinct_bytes(exchanges: list) -> int:
    total, reached = 0, Counter()
    for exchange in sorted(exchanges, key=lambda exchange: exchange.start):
        stop = exchange.start + exchange.sent
        total += max(stop - max(exchange.start, reached[exchange.path]), 0)
        reached[exchange.path] = max(stop, reached[exchange.path])
    return total


def _listing() -> Finding:
    """The archive has its full eight years, nine tiles and two orbits, with their defects."""
    with (
        serve_archive(Archive("earth-search")) as server,
        thread_client() as client,
        client.as_current(),
    ):
        job, sizes = server.job(_fresh_folder(), bbox=inner_box(server.archive)), []
        for days in range(7, -1, -1):
            server.today = TODAY - timedelta(days)
            server.log.clear()
            cw.run(job)
            sizes.append(server.traffic("search")[1])
    source = f"the largest of seven; the first run lists {sizes[0] / 1e6:.0f} MB"
    return Finding(
        "A daily search, of the first one's bytes", 100 * max(sizes[1:]) / sizes[0], "%", source
    )


def state_on_s3() -> Iterator[Finding]:
    """Count the bodies of S3's requests and answers, for one block of the speed catalogue."""
    from s3fs import S3FileSystem

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    moved, call = Counter(), S3FileSystem._call_s3

    async def counting(self: object, method: str, *arguments: object, **options: object) -> object:
        answer = await call(self, method, *arguments, **options)
        moved["up"] += len(options.get("Body", b""))
        moved["down"] += answer["ContentLength"] if method == "get_object" else 0
        return answer

    def run(items: list[dict]) -> Counter:
        moved.clear()
        job = cw.Job.from_file(write_job(WORK, items, width=S3_SIDE, height=S3_SIDE))
        cw.run(job.replace(output=f"{bucket.url}/out", until="2023-12-31"))
        return moved.copy()

    with (
        serve_s3() as bucket,
        mock.patch.object(S3FileSystem, "_call_s3", counting),
        thread_client() as client,
        client.as_current(),
    ):
        run(base_items())
        counts = [run(items) for items in nights(NIGHTS)]
    for name, own in (("a clear scene", counts[::2]), ("a scene of cloud", counts[1::2])):
        down, up = (sum(c[way] for c in own) / len(own) / S3_SIDE**2 for way in ("down", "up"))
        source = f"{down:.1f} down and {up:.1f} up"
        yield Finding(f"Moved on S3 by a rerun with {name}", down + up, " B a pixel", source)
