import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from support.dialects import rebased, write_series
from support.small_jobs import in_threads
from support.watching import DIALECT, EARLY, Watch, two_cuts
from support.weekly import PRODUCTS, SECRET, write_stands


@pytest.fixture(scope="module", autouse=True)
def threads():
    with in_threads():
        yield


@pytest.fixture(scope="session")
def items(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scenes")
    return rebased(write_series(folder, DIALECT, two_cuts()), folder)


def watch_in(folder):
    return Watch(folder, products=PRODUCTS | {"stands": folder / "stands.geojson"})


@pytest.fixture(scope="session")
def first_week(tmp_path_factory, items):
    folder = tmp_path_factory.mktemp("week")
    write_stands(folder / "stands.geojson")
    with in_threads():
        watch_in(folder).run(items[:EARLY])
    return folder


@pytest.fixture
def watch(first_week, tmp_path):
    """A job with stands that has announced the small cut, and has the large one still to see."""
    return watch_in(shutil.copytree(first_week, tmp_path / "job"))


class _Hook(BaseHTTPRequestHandler):
    def do_POST(self):
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status = 401 if "wrong" in self.path else self.server.status
        if status == 200:
            self.server.messages.append(message | {"path": self.path})
        self.send_response(status)
        self.end_headers()

    def log_message(self, *arguments):
        pass


@pytest.fixture
def hook(monkeypatch):
    with HTTPServer(("127.0.0.1", 0), _Hook) as server:
        server.status, server.messages = 200, []
        server.url = f"json://me:{SECRET}@127.0.0.1:{server.server_port}/{SECRET}"
        monkeypatch.setenv("FOREST_NOTIFY", server.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()
