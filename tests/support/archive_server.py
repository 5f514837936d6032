"""Serving an `Archive` on loopback as its provider does, with quotas, and counting the traffic."""

import json
import os
import re
import threading
import time
from collections import Counter, deque, namedtuple
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest import mock

import shapely

import canopywatch as cw
from canopywatch.catalog.providers import PROVIDERS
from canopywatch.core import dates
from canopywatch.io.remote import retry
from canopywatch.job.template import write_template
from support.archive import TILES, TODAY, footprint_of, worldcover_file, worldcover_item

LARGEST_PAGE_BYTES = 6_000_000
BLOCKED_S = 180
CDSE_CONNECTIONS = 4

Exchange = namedtuple("Exchange", "kind path status sent start")
"""`kind` is "search", "scene" or "other". `start` is that of a range of bytes."""


class ArchiveServer(ThreadingHTTPServer):
    """See `serve_archive`."""

    request_queue_size = 256

    def __init__(self, archive, searches_per_minute, reads_per_minute):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.archive, self.url = archive, f"http://127.0.0.1:{self.server_port}"
        self.searches_per_minute, self.reads_per_minute = searches_per_minute, reads_per_minute
        self.today = TODAY
        """The day that the product takes for today. Scenes are listed from the day after theirs."""
        self.withheld = set()
        """The ids of items that are not listed yet."""
        self.ignored = set()
        """The extensions that the API declares but does not apply."""
        self.jp2_status = None
        """The HTTP status with which Amazon's open bucket of JP2 files answers, if it fails."""
        self.answer_s = 0.002
        """How long CDSE takes for a file. Otherwise connections would hardly ever overlap."""
        self.log, self.lock = [], threading.Lock()
        self.waited_s, self.most_connections = 0.0, 0
        self._blocked_until, self._connections = 0.0, 0
        self._recent = {"search": deque(), "scene": deque()}

    def traffic(self, kind):
        """Return the number of requests of one kind in the log, and the bytes of their answers."""
        sizes = [exchange.sent for exchange in self.log if exchange.kind == kind]
        return len(sizes), sum(sizes)

    def statuses(self, kind):
        return Counter(exchange.status for exchange in self.log if exchange.kind == kind)

    def wait(self, seconds):
        """Stand in for `time.sleep`, and move only the clock that the quotas go by."""
        self.waited_s += seconds

    def job(self, folder, **given):
        """Return the job that `init` writes, with only the catalogue's address changed."""
        path = write_template(folder / "job.toml", **given)
        address = self.url
        if self.archive.provider == "earth-search-c1":
            address += f"/collections/{self.archive.shape.collection}"
        path.write_text(path.read_text().replace('"earth-search"', f'"{address}"', 1))
        return cw.Job.from_file(path)

    def is_over_quota(self, kind, limit):
        now, recent = time.monotonic() + self.waited_s, self._recent[kind]
        with self.lock:
            while recent and recent[0] < now - 60:
                recent.popleft()
            recent.append(now)
            if len(recent) > limit and now > self._blocked_until:
                self._blocked_until = now + BLOCKED_S
            return now <= self._blocked_until

    @contextmanager
    def connection(self):
        """Count a connection while it is answered, and yield how many are open."""
        with self.lock:
            self._connections += 1
            self.most_connections = max(self.most_connections, count := self._connections)
        try:
            yield count
        finally:
            with self.lock:
                self._connections -= 1

    def search(self, query, collections):
        """Return the page that `query` asks for, newest first."""
        if not set(query["collections"]) & set(collections):
            return [], 0
        if query["collections"] == ["esa-worldcover"]:
            return [worldcover_item(year, self.url) for year in (2021, 2020)], 2
        tiles = {
            tile for tile in TILES if footprint_of(tile).intersects(shapely.box(*query["bbox"]))
        }
        applied = set(self.archive.shape.extensions) - self.ignored
        for language in applied & query.keys() - {"fields"}:
            name, values = _condition(language, query[language])
            is_planetary = self.archive.provider == "planetary-computer"
            own, prefix = ("s2:mgrs_tile", "") if is_planetary else ("grid:code", "MGRS-")
            tiles = {tile for tile in tiles if name == own and prefix + tile in values}
        first, last = (datetime.fromisoformat(end[:-1]) for end in query["datetime"].split("/"))
        found = [
            entry
            for entry in reversed(self.archive.entries.values())
            if entry.tile in tiles
            and first <= entry.time <= last
            and entry.time.date() < self.today
            and entry.id not in self.withheld
            and entry.id in query.get("ids", [entry.id])
        ]
        page = found[query.get("token", 0) :][: query["limit"]]
        items = [self.archive.item(entry, self.url) for entry in page]
        for field in query.get("fields", {}).get("exclude", ()) if "fields" in applied else ():
            for item in items:
                item["assets"].pop(field.removeprefix("assets."), None)
        return items, len(found)


def _condition(language, condition):
    """Return the property that a query or a CQL2 filter tests, and the values that pass."""
    if language == "query":
        ((name, test),) = condition.items()
        return name, test.get("in") or [test["eq"]]
    name, values = condition["args"]
    return name["property"], values if condition["op"] == "in" else [values]


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *arguments):
        pass

    def do_GET(self):
        path, _, query = self.path.partition("?")
        if path.startswith(("/cog/", "/eodata/", "/sentinel-s2-l2a/")):
            self._send("scene", *self._scene_file(path, query))
        elif path.startswith("/esa-worldcover/"):
            content = worldcover_file(self.server.archive.bounds())
            self._send("other", *self._range(content) if query == "sig=valid" else (403,))
        elif path.startswith("/token/"):
            expiry = datetime.now(UTC) + timedelta(minutes=45)
            token = {"token": "sig=valid", "msft:expiry": expiry.isoformat()}
            self._send("other", 200, json.dumps(token).encode())
        else:
            kind = "other" if path.startswith("/planetary") else "search"
            self._send(kind, 200, json.dumps(self._document(path)).encode())

    def do_POST(self):
        server = self.server
        query = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        kind = "other" if query["collections"] == ["esa-worldcover"] else "search"
        if kind == "search" and server.is_over_quota(kind, server.searches_per_minute):
            return self._send(kind, server.archive.shape.throttling_status)
        # Some servers find nothing in a collection that they lack, and others refuse the search.
        if server.archive.provider == "cdse" and not {*query["collections"]} & {
            *self._collections()
        }:
            return self._send(kind, 400)
        items, matched = server.search(query, self._collections())
        links, sent = [], query.get("token", 0) + len(items)
        if sent < matched:
            link = {"rel": "next", "href": server.url + self.path, "method": "POST"}
            links = [link | {"body": query | {"token": sent}}]
        page = {"type": "FeatureCollection", "numberMatched": matched, "links": links}
        body = json.dumps(page | {"features": items}).encode()
        return self._send(kind, *(502,) if len(body) > LARGEST_PAGE_BYTES else (200, body))

    def _collections(self):
        archive = self.server.archive
        if self.path.startswith("/planetary"):
            return ["esa-worldcover"]
        has_land_cover = archive.provider == "planetary-computer"
        return [archive.shape.collection, *["esa-worldcover"] * has_land_cover]

    def _document(self, path):
        root = self.server.url + "/planetary" * path.startswith("/planetary")
        if path.endswith("/collections"):
            return {"collections": [{"id": name} for name in self._collections()]}
        if "/collections/" in path:
            links = [{"rel": "root", "href": root}, {"rel": "items", "href": f"{path}/items"}]
            return {"type": "Collection", "id": path.rpartition("/")[2], "links": links}
        extensions = self.server.archive.shape.extensions
        classes = [f"https://api.stacspec.org/v1.0.0/item-search#{name}" for name in extensions]
        return {
            "type": "Catalog",
            "conformsTo": classes + ["cql2-json"] * ("filter" in extensions),
            "links": [
                {"rel": "search", "href": f"{root}/search", "method": "POST"},
                {"rel": "data", "href": f"{root}/collections"},
            ],
        }

    def _scene_file(self, path, query):
        server = self.server
        if server.archive.provider == "planetary-computer" and query != "sig=valid":
            return (403,)
        if server.jp2_status and path.startswith("/sentinel-s2-l2a/"):
            return (server.jp2_status,)
        with server.connection() as connections:
            if server.archive.provider == "cdse":
                if "Authorization" not in self.headers:
                    return (403,)
                is_over = server.is_over_quota("scene", server.reads_per_minute)
                if is_over or connections > CDSE_CONNECTIONS:
                    return (429,)
                time.sleep(server.answer_s)
            content = server.archive.file(*path.split("/")[-2:])
        return (404,) if content is None else self._range(content)

    def _range(self, content):
        first, last = map(int, re.findall(r"\d+", self.headers["Range"]))
        if first >= len(content):
            return (416,)
        part = content[first : last + 1]
        return 206, part, first, f"bytes {first}-{first + len(part) - 1}/{len(content)}"

    def _send(self, kind, status, body=b"", start=0, content_range=None):
        self.server.log.append(
            Exchange(kind, self.path.partition("?")[0], status, len(body), start)
        )
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        if content_range:
            self.send_header("Content-Range", content_range)
        self.end_headers()
        self.wfile.write(body)


@contextmanager
def serve_archive(archive, *, searches_per_minute=300, reads_per_minute=60_000):
    """Serve the API, the files and the tokens of `archive` at `.url`, with a `.log` of requests.

    Too many requests in a minute block the client for `BLOCKED_S`, without a Retry-After. Only
    CDSE limits reads. Meanwhile every provider's address leads here, in this process and in those
    that it starts. In this process the date is `.today`, and pauses between retries take no time.
    """
    server = ArchiveServer(archive, searches_per_minute, reads_per_minute)
    environment = {
        "PC_SDK_SAS_URL": f"{server.url}/token",
        "AWS_ENDPOINT_URL_S3": server.url,
        "CDSE_S3_ENDPOINT": server.url,
        "CDSE_S3_ACCESS_KEY": "testing",
        "CDSE_S3_SECRET_KEY": "testing",
        "CDSE_S3_REQUESTS_PER_MINUTE": str(reads_per_minute),
    }
    server.environment = environment
    providers = {name: replace(p, api=f"{server.url}/planetary") for name, p in PROVIDERS.items()}

    class Clock(datetime):
        @classmethod
        def now(cls, zone=None):
            return datetime.combine(server.today, datetime.min.time(), zone)

    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        with (
            mock.patch.dict(os.environ, environment),
            mock.patch.dict(PROVIDERS, providers),
            mock.patch.object(dates, "datetime", Clock),
            mock.patch.object(retry, "sleep", server.wait),
        ):
            yield server
    finally:
        server.shutdown()
        server.server_close()
