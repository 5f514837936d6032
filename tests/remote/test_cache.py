import os
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from rasterio.windows import Window

from canopywatch.errors import InputError
from canopywatch.io.rasters import read_raster
from canopywatch.io.remote import BrokenFileError, Cache, cache, jp2, ranges, store
from canopywatch.job import Compute
from support.dialects import write_raster
from support.servers import SECRET, serve_files, serve_s3

PIXELS = np.random.default_rng(0).integers(1, 3000, (512, 512), dtype="uint16")
TILE, OTHER_TILE, ALL = Window(256, 128, 128, 128), Window(0, 384, 128, 128), Window(0, 0, 512, 512)
GROUP = "a" * 40


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rasters")
    write_raster(folder / "cog.tif", PIXELS, driver="COG", blocksize=128)
    write_raster(folder / "strips.tif", PIXELS, compress="none")
    write_raster(folder / "tiles.jp2", PIXELS, blockxsize=128, blockysize=128)
    return folder


@pytest.fixture
def server(folder):
    with serve_files(folder) as server:
        yield server


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Read through a cache as a new process would, with nothing in memory."""

    def read(href, window=TILE, **options):
        monkeypatch.setattr(ranges.HEADERS, "get", lambda location: None)
        jp2._indexes.clear()
        options = {"cache": Cache(str(tmp_path / "cache"), 10**8)} | options
        return read_raster(href, lambda file: file.read(1, window=window), **options)

    return read


def assert_shows(values, window=TILE, pixels=PIXELS):
    np.testing.assert_array_equal(values, pixels[window.toslices()])


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


@pytest.mark.parametrize("name", ["cog.tif", "strips.tif", "tiles.jp2"])
@pytest.mark.parametrize("is_whole_first", [True, False])
def test_other_windows_over_the_same_tiles_make_no_request(server, read, name, is_whole_first):
    tiles = [Window(128 * col, 128 * row, 128, 128) for row, col in np.ndindex(4, 4)]
    first, then = ([ALL], tiles) if is_whole_first else (tiles, [ALL])
    for window in first:
        assert_shows(read(f"{server.url}/{name}", window), window)
    assert server.requests
    server.reset()
    for window in (*then, Window(100, 3, 300, 290)):
        assert_shows(read(f"{server.url}/{name}", window), window)
    assert server.requests == 0


def test_a_wider_window_fetches_only_what_is_missing(server, read, folder):
    read(f"{server.url}/strips.tif", Window(0, 100, 512, 300))
    assert_shows(read(f"{server.url}/strips.tif", ALL), ALL)
    assert server.bytes_sent == (folder / "strips.tif").stat().st_size


def test_a_kept_piece_needs_no_token_and_none_is_stored(folder, read, tmp_path):
    with serve_files(folder, signed=True) as server:
        server.token_life_s = 0
        read(f"{server.url}/cog.tif", access="planetary-computer")
        server.reset()
        assert_shows(read(f"{server.url}/cog.tif", access="planetary-computer"))
        assert_shows(read(f"{server.url}/cog.tif?sp=r&sig={SECRET}"))
        assert server.requests == 0
    for path in files_in(tmp_path):
        assert SECRET.encode() not in bytes(path) + path.read_bytes()


@pytest.mark.parametrize(
    ("one", "other"), [("a.tif?id=1", "a.tif?id=2"), ("get?token=1", "get?token=2")]
)
def test_a_query_that_may_choose_the_file_keeps_files_apart(one, other):
    names = {cache.CachedFile(Cache("x", 1), f"http://h/{end}", "").name for end in (one, other)}
    assert len(names) == 2


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b"\1\2" + b[2:]])
def test_each_damaged_file_of_the_cache_is_made_good(server, read, tmp_path, damage):
    url = f"{server.url}/cog.tif"
    read(url)
    for path in files_in(tmp_path):
        path.write_bytes(damage(path.read_bytes()))
        server.reset()
        assert_shows(read(url))
        assert bool(server.requests) == (path.suffix == ".piece")
    server.reset()
    read(url)
    assert server.requests == 0


@pytest.mark.parametrize("sign", ["item", "missing piece", "age"])
def test_a_replaced_file_is_fetched_again_and_never_mixed(tmp_path, read, monkeypatch, sign):
    write = partial(write_raster, tmp_path / "a.tif", compress="none")
    write(PIXELS)
    with serve_files(tmp_path) as server:
        url = f"{server.url}/a.tif"
        read(url)
        write(PIXELS + 1)
        if sign == "age":
            monkeypatch.setattr(cache, "TRUSTED_S", 0)
        window = ALL if sign == "missing piece" else TILE
        version = "2" if sign == "item" else ""
        assert_shows(read(url, window, version=version), window, PIXELS + 1)
        assert_shows(read(url, version=version), TILE, PIXELS + 1)


def test_an_old_file_is_checked_with_one_byte(server, read, monkeypatch):
    read(f"{server.url}/cog.tif")
    server.reset()
    later = time.time() + cache.TRUSTED_S + 60
    monkeypatch.setattr(time, "time", lambda: later)
    assert_shows(read(f"{server.url}/cog.tif"))
    assert (server.requests, server.bytes_sent) == (1, 1)


def test_a_broken_file_is_read_once_it_is_mended(tmp_path, read):
    (tmp_path / "a.tif").write_text("<html>Please log in</html>")
    with serve_files(tmp_path) as server:
        with pytest.raises(BrokenFileError):
            read(f"{server.url}/a.tif")
        write_raster(tmp_path / "a.tif", PIXELS)
        assert_shows(read(f"{server.url}/a.tif"))


def test_the_least_recently_used_entries_go_and_nothing_else(tmp_path):
    kept = store.Store(tmp_path, 200_000)
    kept.put(GROUP, "favourite", b"x" * 20_000)
    others = [tmp_path / "mine.piece", next(tmp_path.glob(f"*/{GROUP}")) / "notes.txt"]
    for path in others:
        path.write_text("mine")
    for number in range(30):
        kept.put(GROUP, str(number), b"x" * 20_000)
        assert kept.get(GROUP, "favourite")
        assert sum(path.stat().st_size for path in files_in(tmp_path)) <= 200_000
    assert {"27", "28", "29"} < set(kept.names(GROUP))
    assert "0" not in kept.names(GROUP)
    assert all(path.read_text() == "mine" for path in others)


def test_a_write_that_is_cut_off_leaves_no_entry(tmp_path, monkeypatch):
    def die(*arguments):
        raise KeyboardInterrupt

    kept = store.Store(tmp_path, 10**6)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", die)
        kept.put(GROUP, "a", b"lost")
    kept.put(GROUP, "b", b"kept")
    assert (kept.names(GROUP), kept.get(GROUP, "b")) == (["b"], b"kept")
    assert not list(tmp_path.glob("*/incoming"))


def test_threads_read_rightly_through_a_cache_that_is_too_small(server, read, tmp_path):
    small = Cache(str(tmp_path), 150_000)
    windows = [TILE, OTHER_TILE, ALL, Window(100, 3, 300, 290)] * 4
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(partial(read, f"{server.url}/cog.tif", cache=small), windows))
    for values, window in zip(results, windows, strict=True):
        assert_shows(values, window)
    assert sum(path.stat().st_size for path in files_in(tmp_path)) <= small.max_bytes


def test_an_unwritable_cache_warns_once(server, read, tmp_path, monkeypatch):
    warnings = []
    monkeypatch.setattr(store.logger, "warning", lambda *parts: warnings.append(parts))
    monkeypatch.setattr(store, "_PAUSE_S", 0)
    (tmp_path / "cache").write_text("a file in the folder's place")
    assert_shows(read(f"{server.url}/cog.tif"))
    assert_shows(read(f"{server.url}/tiles.jp2"))
    assert len(warnings) == 1


def test_objects_in_s3_are_kept(folder, read):
    with serve_s3() as s3:
        urls = [f"{s3.upload(folder)}/{name}" for name in ("cog.tif", "tiles.jp2")]
        for url in urls:
            read(url)
            s3.client.delete_object(Bucket=s3.bucket, Key=url.rpartition("/")[2])
            assert_shows(read(url))
        with pytest.raises(BrokenFileError):
            read(urls[0], OTHER_TILE)


def test_the_home_folder_is_that_of_the_reader(server, read, tmp_path, monkeypatch):
    compute = Compute(cache="~/kept", cache_gb=0.5)
    assert compute.piece_cache == Cache("~/kept", 500_000_000)
    monkeypatch.setenv("HOME", str(tmp_path))
    read(f"{server.url}/cog.tif", cache=compute.piece_cache)
    assert list((tmp_path / "kept").rglob("*.piece"))
    with pytest.raises(InputError, match="folder on the workers"):
        Compute(cache="s3://bucket/cache")
