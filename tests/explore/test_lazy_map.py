"""A lazy result on the map costs only the blocks in view. No widget is involved."""

from threading import Event

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.callbacks import Callback
from distributed import Client

from canopywatch.core.graphs import computed_apart_together
from canopywatch.core.grid import Grid, Window
from canopywatch.core.layers import Status
from canopywatch.explore import lazy_layers
from canopywatch.explore.colouring import NOT_COMPUTED
from canopywatch.explore.explorer import Explorer
from canopywatch.explore.markup import facts_html
from canopywatch.explore.subjects import open_subjects
from canopywatch.explore.views import View
from support.pixels import lonlat

GRID = Grid(32633, 500_000, 5_200_000, 10, 2000, 2000)
COMPUTED, STARTED, RELEASED = [], Event(), Event()


def held(block, block_id=None):
    if block_id == (7, 7):
        STARTED.set()
        assert RELEASED.wait(60)
    return block


def recorded(block, block_id=None):
    COMPUTED.append(block_id)
    return block


def result_of(code):
    """Its blocks have 250 pixels a side, and the last one waits to be released."""
    status = da.full(GRID.shape, int(code), dtype=np.uint8, chunks=250)
    status = status.map_blocks(held, meta=status._meta).map_blocks(recorded, meta=status._meta)
    dates = da.zeros(GRID.shape, dtype="M8[ns]", chunks=250)
    layers = {"status": (("y", "x"), status), "change_date": (("y", "x"), dates)}
    return xr.Dataset(layers, {"y": GRID.y, "x": GRID.x}).rio.write_crs(GRID.crs)


@pytest.fixture(autouse=True)
def _forget():
    for record in (COMPUTED, STARTED, RELEASED):
        record.clear()


def look(explorer, row, col):
    explorer.choose(view=View.at(*lonlat(row, col), 1, 200), outlines=False)
    explorer.wait()
    assert explorer.errors == {}


@pytest.mark.parametrize("has_client", [False, True])
def test_only_a_narrow_view_is_computed_and_only_once(has_client, request):
    if has_client:
        client = Client(processes=False, n_workers=1, dashboard_address=None, protocol="inproc")
        request.addfinalizer(client.close)
    explorer = Explorer(open_subjects(result_of(Status.STABLE)))
    explorer.start()
    explorer.wait()
    assert COMPUTED == []
    assert "Zoom in" in explorer.message
    assert NOT_COMPUTED[0] in explorer.sides[""].legend.classes
    for place in ((375, 375), (375, 500), (380, 370)):
        look(explorer, *place)
    assert sorted(COMPUTED) == [(1, 1), (1, 2)]
    assert NOT_COMPUTED[0] not in explorer.sides[""].legend.classes
    if has_client:
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1]


def test_work_for_a_view_that_was_left_is_cancelled():
    explorer = Explorer(open_subjects(result_of(Status.STABLE)))
    explorer.choose(view=View.at(*lonlat(1875, 1875), 1, 200), outlines=False)
    assert STARTED.wait(60)
    explorer.choose(view=explorer.whole)
    explorer.wait()
    RELEASED.set()
    look(explorer, 125, 125)
    assert explorer.sides[""].subject.layers.ready_blocks() == [Window(0, 0, 250, 250)]


def test_old_blocks_are_forgotten_but_stay_in_the_comparison(monkeypatch):
    monkeypatch.setattr(lazy_layers, "REMEMBERED_BYTES", 2 * 5 * 250**2)
    results = {"a": result_of(Status.STABLE), "b": result_of(Status.BELOW_MAPPING_UNIT)}
    explorer = Explorer(open_subjects(results))
    for col in (125, 375, 120, 625):
        look(explorer, 125, col)
    kept = explorer.sides["a"].subject.layers.ready_blocks()
    assert [block.col for block in kept] == [0, 500]
    assert explorer.difference.only_second_ha == pytest.approx(3 * 625)
    assert "computed so far" in str(explorer.difference)


def test_users_text_stays_text():
    html = facts_html("Stand", {"<b>owner": "<script>$a$"})
    assert "&lt;b&gt;owner" in html
    assert "&lt;script&gt;" in html
    assert "$a$" not in html


def test_a_patchs_facts_lead_with_when_it_changed():
    days = {
        "onset_date": "2019-01-05",
        "last_intact_date": "2022-07-14",
        "first_changed_date": "2022-08-16",
    }
    html = facts_html("Patch", {name: pd.Timestamp(day) for name, day in days.items()})
    assert "between 14 Jul and 16 Aug 2022" in html and "2019" not in html


def test_the_maps_arrays_share_their_work_but_no_key_with_the_users():
    calls = []

    def work(block):
        calls.append(block.size)
        return block + 1

    shared = da.arange(8, chunks=4).map_blocks(work, meta=np.array([], int))
    arrays = [shared * 2, shared[None] * 3]
    apart = computed_apart_together(arrays)
    submitted = []
    with Callback(pretask=lambda key, *_: submitted.append(key)):
        found = dask.compute(*apart, scheduler="sync", optimize_graph=False)
    assert [values.sum() for values in found] == [72, 108] and calls == [4, 4]
    assert not set(submitted) & {key for array in arrays for key in array.dask}
