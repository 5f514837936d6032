"""Calibration, and delay in clear observations, on a small simulated catalogue."""

import shutil
import tomllib
from collections import Counter
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import canopywatch as cw
from canopywatch.assess.calibration import HoldoutCalibration
from canopywatch.assess.holdout import PersistentChange
from canopywatch.assess.trials import (
    LabelledPixels,
    TrialScore,
    candidates,
    choose,
    spatial_folds,
    threshold_grid,
    try_detectors,
    validate,
)
from canopywatch.cli import app
from canopywatch.core.observations import Floats, Observations
from canopywatch.core.signals import QUALITY, SIGNALS
from canopywatch.cube import loading as reading
from canopywatch.cube.search import open_site
from canopywatch.errors import UnreadableScenesError
from canopywatch.runner.points import PointReader
from canopywatch.runner.setup import set_up
from canopywatch.simulate import Scenario, simulate
from support.assessed import write_points
from support.small_jobs import in_threads

SCENARIO = Scenario(seed=1, size=48, dates=52, bands=("B04", "B11"), cut_share=0.35, cloudiness=0.2)
GRID = SCENARIO.grid


@pytest.fixture(scope="module", autouse=True)
def threads():
    with in_threads():
        yield


@pytest.fixture(scope="module")
def world(tmp_path_factory, threads):
    return simulate(tmp_path_factory.mktemp("world"), SCENARIO)


@pytest.fixture(scope="module")
def job(world):
    job = cw.Job.from_file(world.job_file)
    return job.replace(products={"min_patch_ha": 0, "report": False})


@pytest.fixture(scope="module")
def maps(job):
    return cw.run(job).open().compute(scheduler="sync")


@pytest.fixture(scope="module")
def truth(world):
    return world.truth.compute(scheduler="sync")


@pytest.fixture(scope="module")
def references(world, truth):
    """Every forest pixel, dated by the first clear view of its change."""
    rows, cols = np.nonzero(truth.forest.values)
    dates = truth.first_clear.values[rows, cols].astype("datetime64[D]")
    return write_points(world.folder / "points.csv", GRID, rows, cols, date=dates)


def test_delay_counts_the_clear_observations(job, maps, truth, references):
    first, confirmed = (
        v.values.astype("datetime64[D]") for v in (truth.first_clear, maps.change_date)
    )
    hit = truth.forest.values & (confirmed >= first)
    cube = cw.open_cube(job, bands=["B04"]).compute(scheduler="sync")
    days = cube.time.values.astype("datetime64[D]")
    counts, lags = [], []
    for row, col in np.argwhere(hit):
        clear, start, end = (
            days[np.isfinite(cube.B04.values[:, row, col])],
            first[row, col],
            confirmed[row, col],
        )
        counts.append(((clear >= start) & (clear <= end)).sum())
        gap = (start - clear[clear < start][-1]).astype(int)
        lags.append((end - start).astype(int) + (gap / 2 if gap <= 180 else 0))

    delay = cw.assess_accuracy(job.output, references).delay
    assert delay.count == hit.sum() > 50
    assert delay.median_observations == sorted(counts)[(len(counts) - 1) // 2]
    assert delay.mean_lag_days == pytest.approx(np.mean(lags))


def test_calibration_reads_once_and_scores_what_a_run_gives(job, maps, references, monkeypatch):
    reads, read = Counter(), reading.read_raster
    monkeypatch.setattr(
        reading, "read_raster", lambda href, *a, **k: reads.update([href]) or read(href, *a, **k)
    )
    found = cw.calibrate(job, references, sweep={"threshold": [0.01, 4, 1000], "harmonics": [1, 2]})
    assert set(reads.values()) == {1}

    ran = cw.assess_accuracy(job, references, read_scenes=False)
    own = found.trials[0].score
    assert (own.f1, own.delay_days) == pytest.approx((ran.dated.f1.value, ran.delay.median_days))
    assert len(found.trials) == 7
    assert 0.01 < found.detector.threshold < 1000
    assert found.validated.f1 > 0.5
    assert cw.Detector(**tomllib.loads(str(found))["detector"]) == found.detector


@pytest.mark.parametrize(
    "settings",
    [{}, {"rule": "counter"}, {"normalise": "window", "window": 5}, {"normalise": "area"}],
)
def test_scattered_pixels_get_the_dates_of_the_whole_map(job, settings):
    job = job.replace(detector=settings, period=job.period.replace(history_start="2020-10-01"))
    reader = PointReader.of_job(job)
    rows, cols = np.indices(GRID.shape).reshape(2, -1)
    (whole,) = try_detectors(reader, [job.detector], rows, cols)
    # Where a neighbour's date differs, a halo that is too small would show.
    edges = np.flatnonzero(np.isfinite(whole) & (whole != np.roll(whole, 1)))
    some = np.array([0, *edges[:: len(edges) // 8], len(rows) - 1])
    np.testing.assert_array_equal(
        try_detectors(reader, [job.detector], rows[some], cols[some])[0], whole[some]
    )


def test_a_missing_scene_stops_calibration_only_for_a_strict_job(job, references, tmp_path):
    job = job.replace(
        period=job.period.replace(history_start="2020-10-01"), compute={"block_size": 32}
    )
    scenes = set_up(job, open_site(job)).spec.scenes
    file = Path(scenes[-1].assets[QUALITY].href)
    shutil.move(file, tmp_path / "away")
    try:
        with pytest.raises(UnreadableScenesError, match=scenes[-1].id):
            strict = job.replace(source=job.source.replace(on_unreadable="stop"))
            cw.calibrate(strict, references, sweep={"threshold": [4]})
        found = cw.calibrate(job, references, sweep={"threshold": [4]})
    finally:
        shutil.move(tmp_path / "away", file)
    without = job.replace(until=scenes[-2].day, compute={})
    assert found.trials == cw.calibrate(without, references, sweep={"threshold": [4]}).trials


def passes(values, **others):
    times = np.datetime64("2019-01-01") + 10 * np.arange(len(values))
    blank = np.zeros(len(values))
    return Observations(
        times, blank, blank, np.ones(values.shape[1:], bool), {"B04": Floats(values)} | others
    )


def test_a_felling_persists_but_seasons_and_haze_do_not():
    values = (
        np.tile(0.1 + 0.08 * np.sin(np.arange(146) * 10 / 58.1, dtype="f"), (1, 20, 1))
        .transpose(2, 0, 1)
        .copy()
    )
    values[100:, 0, 3] += 0.06
    values[80:90, 0, 10] += 0.3
    values[:, 0, 17] = np.nan
    persistent = PersistentChange((SIGNALS["B04"],), np.datetime64("2021-01-01"))(passes(values))
    assert np.flatnonzero(persistent).tolist() == [1, 2, 3, 4, 5]


def test_without_references_the_rate_holds_in_a_run_of_the_held_back_year(job):
    job = job.replace(detector={"drift": 0.1, "min_sigma": 0.003})
    found = cw.calibrate(job, false_alarms=0.02)
    assert found.period == (date(2021, 1, 1), date(2021, 12, 31))
    values = [*found.rates]
    looser = values[values.index(found.detector.threshold) - 1]
    assert found.rates[looser] > 0.02 >= found.rates[found.detector.threshold]

    cube = (
        cw.open_cube(job.replace(until="2022-01-01"))
        .sel(time=slice("2021"))
        .compute(scheduler="sync")
    )
    detector = job.detector.replace(threshold=looser)
    status = (
        cw.detect(cube, monitor_start="2021-01-01", detector=detector)
        .status.compute(scheduler="sync")
        .values
    )
    monitored, left_out = (status < 253).sum(), (status < 253).sum() - found.stable_pixels
    assert found.persistent_share == pytest.approx(left_out / monitored)
    assert 0 <= (status == 2).sum() - round(found.rates[looser] * found.stable_pixels) <= left_out
    assert found.figure().axes[0].lines[0].get_ydata().tolist() == [*found.rates.values()]


def test_the_command_prints_a_block_that_pastes_and_writes_the_plot(world, references, tmp_path):
    plot = tmp_path / "plot.png"
    arguments = [
        world.job_file,
        references,
        "--plot",
        plot,
        "--sweep",
        "Threshold=4, 8",
        "--sweep",
        "relearn=false",
    ]
    result = CliRunner().invoke(app, ["calibrate", *map(str, arguments)], catch_exceptions=False)
    pasted = world.folder / "pasted.toml"
    pasted.write_text(f"{world.job_file.read_text()}\n{result.stdout}")
    assert cw.Job.from_file(pasted).detector.model_fields_set == {"rule", "threshold", "relearn"}
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_the_block_keeps_what_the_job_had_set():
    detector = cw.Detector(
        directions={'my "index"': "falls"},
        signals=["B04", 'my "index"'],
        min_sigma={"B04": 1e-5},
        threshold=4.5,
    )
    found = HoldoutCalibration(detector, "threshold", {4.5: 0}, 0.01, (date.min, date.max), 1, 0)
    assert cw.Detector(**tomllib.loads(found.to_toml())["detector"]) == detector


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"preset": "puhm2020"},
        {"rule": "counter"},
        {"cap": 1.1, "drift": 1},
        {"screen": "s.json"},
    ]
    + [{"method": method} for method in ("mosum", "extremes", "bayes")],
)
def test_every_method_has_settings_to_try(settings):
    detector = cw.Detector(**settings)
    _, tried = candidates(detector, None)
    assert tried[0] == detector
    assert len(set(tried)) == len(tried) >= 5
    key, values = threshold_grid(detector, fine=True)
    assert [getattr(detector.replace(**{key: value}), key) for value in values] == values
    assert values == sorted(values, reverse=key == "percentile")


def test_the_earliest_of_the_most_accurate_is_chosen():
    rows = (
        (0.95, 0.001, 40),
        (0.948, 0.004, 20),
        (0.9, 0.05, 5),
        (0.948, 0.004, 20),
        (0.5, 0.0005, 90),
    )
    scores = [TrialScore(f1, 1, 1, flagged, delay) for f1, flagged, delay in rows]
    assert [choose(scores, limit) for limit in (None, 0.002, 0.0001)] == [1, 0, 4]


def test_scores_are_weighted_and_early_alarms_count_twice():
    changed, days = np.array([1, 1, 1, 1, 0, 0], bool), np.array([10, 10, 10] + [np.nan] * 3)
    truth = LabelledPixels(np.zeros(6), np.zeros(6), changed, days, np.array([1, 1, 1, 1, 2, 18]))
    score = truth.score(np.array([25, 5, np.inf, 3, 7, np.inf]))
    assert score == TrialScore(4 / 9, 2 / 5, 2 / 4, 0.1, 15)


def test_validation_exposes_settings_that_only_fit_their_own_ground():
    rows, cols = np.indices((10, 50)).reshape(2, -1)
    truth = LabelledPixels(rows, cols, rows < 5, np.zeros(500), np.ones(500))
    folds = spatial_folds(truth, 10)
    assert (folds.reshape(10, 5, 10) == np.arange(5)[:, None]).all()
    # Each setting is right everywhere but in one square.
    confirmed = np.where(truth.changed & (folds != np.arange(5)[:, None]), 1, np.inf)
    assert truth.score(confirmed[0]).producers == 0.8
    assert validate(truth, confirmed, folds, None).producers == 0
    assert validate(replace(truth, changed=cols < 5), confirmed, folds, None) is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sweep": {"treshold": [1]}}, "Did you mean threshold"),
        ({"sweep": {"threshold": [-1]}}, "threshold = -1"),
        ({"sweep": {"rule": ["counter"]}}, "takes numbers"),
        ({"sweep": {"threshold": range(1, 100), "drift": range(100)}}, "9,900 settings"),
        ({"false_alarms": 5}, "For 0.5%"),
        ({"block_m": 0}, "block_m = 0"),
        ({"crs": "EPSG:32632"}, "0 changed and 0 stable"),
    ],
)
def test_bad_options_are_explained(job, references, options, message):
    with pytest.raises(cw.InputError, match=message):
        cw.calibrate(job, references, **options)


def test_holding_back_needs_two_years(job):
    with pytest.raises(cw.InputError, match="needs two"):
        cw.calibrate(job.replace(period=job.period.replace(history_start="2020-06-01")))
    with pytest.raises(cw.InputError, match="Without references"):
        cw.calibrate(job, sweep={"drift": [1]})


def test_a_real_site_calibrates(real_data):
    site = real_data / "romania"
    found = cw.calibrate(
        cw.Job.from_file(site / "job.toml"), site / "reference.tif", false_alarms=0.005
    )
    assert found.validated.f1 > 0.95
    assert found.chosen.score.stable_flagged <= 0.005
    assert "median confirmation 2019-" in str(found)
