"""Dask, `apply_ufunc` and Numba's gufuncs do the mapping, and do no more than is asked."""

import os
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr

import canopywatch as cw
from canopywatch.detectors import controlled, mapping
from canopywatch.kernels import kalman
from support.cubes import CLEAR, CLOUDY, FELLED, LATE, NDVI, SCL, START
from support.dialects import BUILT_PERIOD, rebased, write_series
from support.small_jobs import in_threads
from support.watching import DIALECT, Watch, two_cuts

JOINT = {"rule": "joint"}


def detect(cube, detector=None, start=START):
    return cw.detect(cube, monitor_start=start, detector=detector)


@pytest.fixture
def blocks(monkeypatch):
    """The shape of each block on which a detector has run."""
    shapes, masked_layers = [], mapping.masked_layers

    def spy(method, state, cover):
        shapes.append(cover.shape)
        return masked_layers(method, state, cover)

    monkeypatch.setattr(mapping, "masked_layers", spy)
    return shapes


@pytest.fixture
def blanked(monkeypatch):
    """Makes `apply_ufunc` return only NO_DATA as status, and lists whether its input was lazy."""
    calls, apply_ufunc = [], xr.apply_ufunc

    def blank(function, *arrays, **options):
        status, *others = apply_ufunc(function, *arrays, **options)
        calls.append((options["dask"], all(array.chunks for array in arrays)))
        return status | np.uint8(cw.Status.NO_DATA), *others

    monkeypatch.setattr(xr, "apply_ufunc", blank)
    return calls


def test_the_maps_of_detect_are_what_apply_ufunc_makes_of_dask_chunks(blanked, blocks):
    status = detect(CLEAR.chunk(y=6, x=4), JOINT).status
    assert (blanked, blocks) == ([("parallelized", True)], [])
    assert (status.values == cw.Status.NO_DATA).all()
    assert blocks == [(6, 4)] * 6


def test_the_maps_of_a_run_come_from_the_same_call(blanked, tmp_path):
    watch = Watch(tmp_path)
    with in_threads():
        watch.run(rebased(write_series(tmp_path, DIALECT, two_cuts()), tmp_path))
    assert set(blanked) == {("parallelized", False)}
    assert (cw.open_output(watch.output).status.fillna(255) == cw.Status.NO_DATA).all()


@pytest.mark.parametrize(
    ("module", "name"),
    [
        (kalman, "filter_pixels"),
        (controlled, "filter_with_control"),
        (controlled.tracks, "scan_tracks"),
    ],
)
def test_the_default_detector_runs_numba_gufuncs(monkeypatch, module, name):
    kernel, rows = getattr(module, name), []

    def spy(*arguments, **options):
        rows.append(len(arguments[0]))
        return kernel(*arguments, **options)

    monkeypatch.setattr(module, name, spy)
    detect(CLEAR).compute()
    assert rows and set(rows) == {CLEAR.sizes["y"]}
    assert isinstance(kernel.compiled(), np.ufunc) and kernel.compiled().signature


@pytest.mark.parametrize(
    ("rule", "shape"), [("joint", (6, 100)), ("counter", (7, 101)), ("controlled", (12, 344))]
)
def test_a_corner_computes_only_its_own_chunk_with_its_halo_or_cell(blocks, rule, shape):
    wide = CLEAR.drop_vars("x").isel(x=np.arange(600) % 12).chunk(y=6, x=100)
    result = detect(wide, {"rule": rule})
    corner = result.isel(y=-1, x=-1).compute()
    assert blocks == [shape]
    xr.testing.assert_identical(corner, result.compute().isel(y=-1, x=-1))


def test_a_part_of_a_finished_cube_reads_only_its_own_chunks():
    read = []

    def spy(chunk, block_id=None):
        read.append(block_id)
        return chunk

    band = NDVI.chunk(y=6, x=4)
    band = band.copy(data=band.data.map_blocks(spy, meta=np.empty((0, 0, 0))))
    times = np.zeros(band.sizes["time"], int)
    finished = band.assign_coords(
        sensor=("time", times.astype(str)), orbit=("time", times), cover=(("y", "x"), FELLED * 0)
    )
    detect(finished, JOINT).isel(y=-1, x=-1).compute()
    assert read == [(0, 1, 2)]


def test_the_whole_map_warns_once_each_time_and_a_part_never(caplog):
    result = detect((NDVI - 0.3 * LATE).rename("NDVI").chunk(y=6, x=4), JOINT)
    result.isel(y=-1, x=-1).compute()
    assert "alerted at once" not in caplog.text
    for count, whole in enumerate([result, result.magnitude], 1):
        whole.compute()
        assert caplog.text.count("alerted at once") == count


def test_worker_processes_warn_of_the_whole_map(on_cluster):
    result = detect((NDVI - 0.3 * LATE).rename("NDVI").chunk(y=6, x=4), JOINT)
    with pytest.warns(UserWarning, match="88% of the monitored area alerted at once"):
        result.compute()


def keys(folder):
    """Return a token of all keys for each of some different calls."""
    changed = CLEAR.copy(deep=True)
    changed.B04[-1, -1, -1] = 0.5
    results = [
        detect(CLEAR),
        detect(changed),
        detect(CLEAR, start="2021-02-01"),
        detect(CLEAR, {"threshold": 5, "drift": 0.8, "harmonics": 1}),
        detect(CLEAR.chunk(x=4), {"rule": "counter"}),
        detect(CLEAR, {"method": "mosum", "window": 5}),
        detect(CLEAR, {"normalise": "area", "min_sigma": 0.02}),
        detect(CLOUDY.assign(SCL=SCL)),
        detect(cw.open_cube(Watch(folder).job()), start=BUILT_PERIOD["monitor_start"]),
    ]
    assert len({result.status.data.name for result in results}) == len(results)
    return [dask.base.tokenize(sorted(map(str, r.__dask_graph__()))) for r in results]


def test_equal_calls_have_equal_keys_in_any_process(tmp_path):
    Watch(tmp_path).publish(rebased(write_series(tmp_path, DIALECT, two_cuts()), tmp_path))
    here = Path(__file__).parent
    code = f"import sys; sys.path += {[str(here), str(here.parent)]}; import test_mapping as t; "
    other = subprocess.run(
        [sys.executable, "-c", code + "print(*t.keys(sys.argv[1]))", tmp_path],
        env=os.environ | {"PYTHONHASHSEED": "7"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert keys(tmp_path) == keys(tmp_path) == other.stdout.split()


FORMS = {
    "stacked": lambda a: a.stack(pixel=("y", "x")),
    "stacked by column": lambda a: a.stack(pixel=("x", "y")).transpose("pixel", ...),
    "stacked and chosen": lambda a: a.stack(pixel=("y", "x")).isel(pixel=slice(20, 90)),
    "stacked with an epsg": lambda a: a.assign_coords(epsg=32633).stack(pixel=("y", "x")),
    "stacked under other names": lambda a: a.rename(x="easting", y="northing").stack(
        pixel=("northing", "easting")
    ),
    "no index": lambda a: a.stack(pixel=("y", "x")).reset_index("pixel"),
    "points": lambda a: a.isel(y=xr.Variable("plot", [3, 9]), x=xr.Variable("plot", [3, 3])),
    "indexed points": lambda a: FORMS["points"](a).set_xindex("x").set_xindex("y"),
    "one pixel": lambda a: a.isel(y=3, x=3),
    "one pixel as an image": lambda a: a.isel(y=[3], x=[3]),
    "one row": lambda a: a.isel(y=3),
    "one column": lambda a: a.isel(x=[3]),
    "other names": lambda a: a.rename(y="row", x="col").transpose("col", "row", ...),
    "x first": lambda a: a.transpose("x", ..., "y"),
}


@pytest.mark.parametrize("form", FORMS)
def test_pixels_in_any_arrangement_keep_their_status_coordinates_and_crs(form):
    cube = FORMS[form](CLEAR.rio.write_crs(32633))
    felled = FORMS[form](CLEAR.B04.isel(time=0, drop=True).copy(data=FELLED))
    result = detect(cube, JOINT).compute()
    found = (result.status == cw.Status.CONFIRMED).drop_vars("spatial_ref")
    xr.testing.assert_equal(found.transpose(*felled.dims), felled)
    assert result.indexes.keys() - {"signal"} == felled.indexes.keys()
    assert result.rio.crs.to_epsg() == 32633
