"""A simulated tile repeats its pattern, in the files' pixels and in their overviews."""

import json
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from rasterio.enums import Resampling
from rasterio.windows import Window

import canopywatch as cw
from canopywatch.errors import InputError
from canopywatch.simulate import Scenario, simulate_tile
from canopywatch.simulate.repeating import OVERVIEWS, write_repeated
from support.servers import serve_files
from support.user_files import write_raster

SCENARIO = Scenario(size=64, dates=3, bands=("B04", "B11"), cloudiness=0.2)


@pytest.fixture(scope="module")
def tile(tmp_path_factory):
    return simulate_tile(tmp_path_factory.mktemp("tile"), SCENARIO)


@pytest.mark.parametrize(("size", "is_classes"), [(16, False), (96, False), (96, True)])
def test_a_repeated_file_equals_the_one_that_gdal_writes_in_full(tmp_path, size, is_classes):
    pattern = np.random.default_rng(0).integers(1, 60_000, (size, size), dtype="u2")
    pattern[:4, :7] = 0
    whole = np.tile(pattern, (10, 10))[:160, :160]
    for name, values in (("small", pattern), ("whole", whole)):
        layout = {"nodata": 0, "tiled": True, "blockxsize": 32, "blockysize": 32}
        write_raster(tmp_path / f"{name}.tif", values, SCENARIO.grid.transform, **layout)
    write_repeated(tmp_path / "small.tif", tmp_path / "large.tif", 160, is_classes=is_classes)

    with rasterio.open(tmp_path / "large.tif") as ours, rasterio.open(tmp_path / "whole.tif") as it:
        assert (ours.crs, ours.transform, ours.nodata) == (it.crs, it.transform, 0)
        assert ours.overviews(1) == list(OVERVIEWS)
        np.testing.assert_array_equal(ours.read(1), whole)
        method = Resampling.nearest if is_classes else Resampling.average
        for factor in OVERVIEWS:
            found, expected = (
                file.read(1, out_shape=(160 // factor,) * 2, resampling=method)
                for file in (ours, it)
            )
            np.testing.assert_allclose(found, expected, atol=1, rtol=0)


def test_a_tile_is_small_on_disk_and_says_that_it_repeats(tile):
    assert sum(path.stat().st_size for path in tile.folder.rglob("*.tif")) < 3e6
    items = json.loads((tile.folder / "items.json").read_text())["features"]
    for text in (tile.job_file.read_text(), items[0]["properties"]["description"]):
        assert "repeats every 0.64 km" in text
    with rasterio.open(tile.folder / "truth" / "forest.tif") as file:
        assert file.bounds == tile.grid.bounds
        forest = file.read(1, window=Window(6400, 640, 64, 64))
    np.testing.assert_array_equal(forest, tile.pattern.truth["forest"])


def test_the_cube_far_from_the_corner_is_the_pattern_s_over_http(tile):
    small = cw.open_cube(tile.pattern.job_file, bands=["B04", "B11"])
    with serve_files(tile.folder) as server:
        job = cw.Job.from_file(tile.job_file)
        job = job.replace(source=cw.Source(catalog=f"{server.url}/items.json", max_cloud=100))
        cube = cw.open_cube(job, bands=["B04", "B11"])
        assert cube["B04"].shape == (3, 10_980, 10_980)
        far = cube.isel(y=slice(10_880, 10_944), x=slice(6400, 6464)).compute()
    for band in ("B04", "B11"):
        # The cloud mask is widened, which reaches across the pattern's edges.
        found, expected = (one[band].values[:, 16:-16, 16:-16] for one in (far, small))
        assert np.isfinite(expected).any()
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("change", "message"), [({"size": 384}, "one of 64, 128"), ({"radar": True}, "only Sentinel-2")]
)
def test_what_cannot_be_repeated_is_refused_before_any_work(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        simulate_tile(tmp_path, replace(SCENARIO, **change))
    assert not any(tmp_path.iterdir())


def test_a_user_s_job_file_is_not_replaced(tmp_path):
    (tmp_path / "job.toml").write_text("mine")
    with pytest.raises(InputError, match="not from a simulation"):
        simulate_tile(tmp_path, SCENARIO)
    assert (tmp_path / "job.toml").read_text() == "mine"
