"""A user's own detector, as the manual's examples make and register it."""

import re
import sys
import threading
import tomllib
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import canopywatch as cw
from support.cubes import CLEAR, FELLED, NDVI, START
from support.dialects import rebased, write_series
from support.watching import DIALECT, EARLY, Watch, differing, two_cuts

PAGE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text(encoding="utf-8")
SECTION = PAGE.partition("## Your own detector")[2].partition("\n## ")[0]
MODULE, CALLS, PROJECT, JOB = re.findall(r"```\w+\n(.*?)```", SECTION, re.DOTALL)


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    """The manual's module, installed with the manual's entry point."""
    folder = tmp_path_factory.mktemp("site")
    (folder / "my_detectors.py").write_text(MODULE, encoding="utf-8")
    ((group, entries),) = tomllib.loads(PROJECT)["project"]["entry-points"].items()
    (info := folder / "my_detectors-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: my-detectors\nVersion: 1\n")
    lines = [f"[{group}]", *map(" = ".join, entries.items())]
    (info / "entry_points.txt").write_text("\n".join(lines))
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield __import__("my_detectors")
    del sys.modules["my_detectors"]


def detect(detector, cube=CLEAR):
    return cw.detect(cube, monitor_start=START, detector=detector)


def test_the_examples_find_date_and_measure_the_felling(package):
    names = vars(package) | {"cube": CLEAR}
    exec(CALLS, names)
    result = names["result"].compute()
    for found in (result, names["by_ndmi"]):
        np.testing.assert_array_equal(found.status, FELLED * cw.Status.CONFIRMED)
    after = NDVI[:, 3, 3].sel(time=slice("2021-06-01", None)).dropna("time")[:3]
    pixel, days = result.isel(y=3, x=3), after.time.dt.floor("D").values
    assert (pixel.onset_date.values, pixel.change_date.values) == (days[0], days[2])
    usual = NDVI[:, 3, 3].sel(time=slice("2020")).median()
    np.testing.assert_allclose(pixel.magnitude, float(after.mean() - usual), atol=1e-5)
    xr.testing.assert_identical(detect(package.Drop(), CLEAR.chunk(x=5)).compute(), result)
    registered = detect({"method": "drop"}).compute()
    assert '"method": "drop"' in registered.attrs["detector"]
    xr.testing.assert_identical(registered.assign_attrs(detector=result.detector), result)


def test_values_come_as_observed_whichever_way_a_signal_moves(package):
    status = detect({"method": package.Drop(0.05), "signals": ["B11"]}, 0.5 - CLEAR).status
    np.testing.assert_array_equal(status, FELLED * cw.Status.CONFIRMED)


def test_ground_that_was_not_seen_is_not_stable(package):
    is_history = CLEAR.time < np.datetime64(START)
    cube = CLEAR.where(xr.where(CLEAR.x < CLEAR.x[6], is_history, ~is_history))
    status = detect(package.Drop(), cube).status.values
    assert (status[:, :6] == cw.Status.UNSEEN).all()
    assert (status[:, 6:] == cw.Status.SHORT_HISTORY).all()


def test_keys_follow_the_objects_settings(package):
    first, same, other = (detect(package.Drop(size)).status.data.name for size in (0.1, 0.1, 0.2))
    assert first == same != other


def test_a_lazy_result_keeps_the_settings_that_it_was_made_with(package):
    detector = package.Drop()
    result = detect(detector)
    detector.size = 5
    np.testing.assert_array_equal(result.status, FELLED * cw.Status.CONFIRMED)


def test_explain_takes_the_object_as_detect_does(package):
    pixel = detect(package.Drop()).isel(y=3, x=3)
    for detector in (package.Drop(), {"method": package.Drop()}):
        why = cw.explain(CLEAR.isel(y=3, x=3), monitor_start=START, detector=detector)
        assert np.datetime64(why.change_date) == pixel.change_date.values


def from_the_last_view(self, day, values, state):
    last, self.last = getattr(self, "last", values), values
    return values[0] * 0, values - last


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"update": None}, "no method update"),
        ({"fit": lambda self, history: {}}, "raised TypeError"),
        ({"fit": lambda *_: None}, "must return a dictionary"),
        ({"fit": lambda *_: {"level": 1.0}}, "arrays that end in"),
        ({"update": lambda self, day, values, state: values[0]}, "status and a"),
        ({"update": lambda self, day, values, state: (values[0] < 0, values)}, "one of Status"),
        ({"update": lambda self, day, values, state: (values[0], values)}, "one of Status"),
        ({"update": lambda s, d, v, state: (state.pop("low"), v)}, "keep the names"),
        (
            {"fit": lambda s, d, h: {"all": h}, "update": lambda s, d, v, _: (v[0] * 0, v)},
            "number of dates",
        ),
        ({"update": from_the_last_view}, "keep what it learns in the state"),
        ({"update": lambda s, d, v, _: (v[0] * 0, v - v.mean())}, "judge a pixel alone"),
        ({"update": lambda s, d, v, _: (v.squeeze() * 0, v)}, "judge a pixel alone.*raised"),
        ({"lock": threading.Lock()}, "cannot pickle"),
    ],
)
def test_a_faulty_detector_is_refused_before_anything_is_computed(package, changes, message):
    faulty = type("Faulty", (package.Drop,), changes)()
    with (
        dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")),
        pytest.raises(cw.InputError, match=f"Faulty does not follow.*{message}"),
    ):
        detect(faulty)


def test_wrong_names_and_options_are_explained(package):
    for detector, message in [
        (package.Drop, "it is a class"),
        ({"method": "dorp"}, "or 'drop'"),
        ({"method": "drop", "options": {"sise": 1}}, "sise.*Check options"),
        ({"method": "drop", "threshold": 3}, "threshold has no effect"),
        ({"options": {"size": 1}}, "options has no effect"),
    ]:
        with pytest.raises(cw.InputError, match=message):
            detect(detector)


def test_a_job_reruns_a_registered_detector_on_worker_processes(package, tmp_path):
    items = rebased(write_series(tmp_path, DIALECT, two_cuts()), tmp_path)
    detector = tomllib.loads(JOB)["detector"]
    watches = []
    for name in ("once", "twice"):
        (tmp_path / name).mkdir()
        watches.append(Watch(tmp_path / name, detector=detector))
    once, twice = watches
    # The workers must start after the package was installed.
    with (
        Client(
            n_workers=1,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            set_as_default=False,
        ) as client,
        client.as_current(),
    ):
        once.run(items)
        twice.run(items[:EARLY])
        assert differing(twice.maps(), once.maps())
        assert twice.run(items)["rewind"] is None
        assert differing(twice.maps(), once.maps()) == []
        assert (cw.open_output(once.output).status == cw.Status.CONFIRMED).any()
        with pytest.raises(cw.CanopywatchError, match="options"):
            Watch(twice.folder, detector=detector | {"options": {"size": 0.3}}).run(items)
        with pytest.raises(cw.InputError, match=r"sise.*Check options"):
            Watch(twice.folder, detector=detector | {"options": {"sise": 0.3}}).run(items)
