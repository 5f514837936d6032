"""Patch ids and new alerts from one run to the next."""

import json

import numpy as np
import pyogrio
import pytest
import shapely
from pyproj import Transformer
from rasterio.features import rasterize

from canopywatch.errors import StateError
from canopywatch.products import empty_alerts
from support.layer_sources import (
    compared,
    draw,
    monitored,
    publish,
    read_alerts,
    read_layer,
    read_patches,
    scattered,
)


def replay(folder, *rows, layers=compared):
    """One run for each one-row map, each with other blocks. Returns the last run's folder."""
    for run, row in enumerate(rows, 1):
        publish(layers(draw(row), block=run + 1), folder, run=run)
    return folder / str(len(rows))


@pytest.mark.parametrize(
    ("rows", "ids_from_west"),
    [
        pytest.param(("....##", "#..###"), [2, 1], id="growth keeps the id"),
        pytest.param(("....##", "#...##", "######"), [1], id="a merger keeps the oldest"),
        pytest.param(("######", "#.####"), [2, 1], id="a split leaves it to the larger part"),
        pytest.param(("#.#...", "###...", "###..#"), [1, 3], id="ids are never used twice"),
    ],
)
def test_patch_ids(tmp_path, rows, ids_from_west):
    patches = sorted(read_patches(replay(tmp_path, *rows)), key=lambda p: p["shape"].bounds)
    assert [patch["id"] for patch in patches] == ids_from_west


def test_an_alert_describes_only_the_new_ground(tmp_path):
    folder = replay(tmp_path, "##....", "###..#", layers=monitored)
    alerts = {alert["id"]: alert for alert in read_alerts(folder)}
    assert alerts["2-1"]["properties"] == {
        "patch_id": 1,
        "kind": "grew",
        "run": 2,
        "area_ha": 0.01,
        "patch_area_ha": 0.03,
        "first_changed_date": "2019-03-05",
        "neighbours": None,
        "onset_date": "2019-03-05",
        "change_date": "2019-03-15",
    }
    assert alerts["2-2"]["properties"]["kind"] == "new"
    assert len(alerts) == 2


@pytest.mark.parametrize("rows", [("...",), ("##.", "##."), ("##.", "...", "##.")])
def test_nothing_new_gives_the_empty_file(tmp_path, rows):
    folder = replay(tmp_path, *rows)
    assert (folder / "new_alerts.geojson").read_bytes() == empty_alerts()
    assert {"patch_id", "area_ha"} <= set(pyogrio.read_info(folder / "new_alerts.vrt")["fields"])
    assert json.loads(empty_alerts()) == {"type": "FeatureCollection", "features": []}


@pytest.mark.parametrize("seed", range(2))
def test_every_confirmed_pixel_is_announced_exactly_once(tmp_path, seed):
    random = np.random.default_rng(seed)
    final = scattered((20, 23), seed=seed)
    arrival = random.integers(1, 5, final.shape)
    announced, ever = np.zeros(final.shape, int), np.zeros(final.shape, bool)
    to_utm = Transformer.from_crs(4326, 32633, always_xy=True).transform
    for run in range(1, 5):
        # A late scene can also withdraw a confirmation.
        shown = (arrival <= run) & (random.random(final.shape) > 0.1)
        source = compared(final * shown, block=int(random.integers(5, 15)))
        summary = publish(source, tmp_path, run=run, min_patch_ha=0.03)
        grid, before = source.layout.grid, announced.sum()
        for alert in read_alerts(tmp_path / str(run)):
            shape = shapely.transform(
                shapely.geometry.shape(alert["geometry"]), to_utm, interleaved=False
            )
            announced += rasterize([shape], grid.shape, transform=grid.transform)
        ever |= read_layer(tmp_path / str(run), "status") == 2
        np.testing.assert_array_equal(announced, ever)
        assert summary.new_alert_ha == pytest.approx((announced.sum() - before) / 100)
    assert ever.sum() > 50


def test_another_grid_starts_afresh(tmp_path):
    (alert,) = read_alerts(replay(tmp_path, "#.#", "..#."))
    assert (alert["id"], alert["properties"]["kind"]) == ("2-1", "new")


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("ledger.json", b"{", "damaged"),
        ("ledger.json", b'{"format": 99}', "Upgrade"),
        ("r0c0.zlib", b"x\x01", "damaged"),
    ],
)
def test_an_unusable_ledger_stops_the_run(tmp_path, file, content, message):
    replay(tmp_path, "##.")
    (tmp_path / "ledger1" / file).write_bytes(content)
    with pytest.raises(StateError, match=message):
        publish(compared(draw("###")), tmp_path, run=2)
