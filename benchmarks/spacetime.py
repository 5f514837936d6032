"""Speed and accuracy of the space-time detectors: `python -m benchmarks.spacetime [PART ...]`.

Needs nrt, netCDF4 and scikit-learn. Times are CPU seconds on one thread, after compilation.
"""

import json
import sys
import time
import warnings
from bisect import bisect_left
from collections.abc import Callable
from datetime import date
from functools import cache, partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import generic_filter, maximum_filter

import canopywatch as cw
from canopywatch.detectors.preprocessing import intact_in_window
from canopywatch.job.history import needs_year
from canopywatch.simulate import Event, Scenario, score, simulate_cube

MYANMAR = Path(__file__).resolve().parents[2] / "shared" / "data" / "myanmar"


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = function()
    return time.process_time() - start, result


def confirmed(cube: xr.Dataset | xr.DataArray, start: object, detector: cw.Detector) -> np.ndarray:
    return cw.detect(cube, monitor_start=str(start), detector=detector)["change_date"].values


def normalisation() -> dict:
    """One date with a fifth missing. SciPy gets a corner of it, as it is slow."""
    random = np.random.default_rng(0)
    image = random.normal(0.8, 0.05, (512, 512)).astype(np.float32)
    image[random.random(image.shape) < 0.2] = np.nan
    corner = image[:128, :128]

    def normalise(values: np.ndarray, window: int) -> np.ndarray:
        return values / intact_in_window(values, window, np.ones(values.shape, bool), True)

    ours = normalise(corner, 25)
    seconds, levels = timed(
        lambda: generic_filter(
            corner, np.nanpercentile, 25, mode="constant", cval=np.nan, extra_arguments=(95,)
        )
    )
    scipy_ns = 1e9 * seconds / corner.size
    own_ns = {
        window: 1e9 * min(timed(lambda w=window: normalise(image, w))[0] for _ in range(3)) / 512**2
        for window in (13, 25, 51, 101)
    }
    return {
        "ns_per_pixel": {str(window): round(ns) for window, ns in own_ns.items()},
        "scipy_ns_per_pixel": round(scipy_ns),
        "times_faster": round(scipy_ns / own_ns[25]),
        "largest_difference": float(np.nanmax(abs(ours - corner / levels))),
    }


def mosum() -> dict:
    """Seasonal NDVI with 40% missing, half of it cleared, without what nrt lacks."""
    from nrt.monitor.mosum import MoSum

    random, side, start = np.random.default_rng(0), 200, "2021-01-01"
    times = pd.date_range("2018-01-01", periods=230, freq="7D")
    season = 0.08 * np.sin(2 * np.pi * times.dayofyear.to_numpy() / 365.25)[:, None, None]
    values = 0.75 + season + random.normal(0, 0.03, (len(times), side, side))
    values[180:, : side // 2] -= 0.3
    values[random.random(values.shape) < 0.4] = np.nan
    coords = {"time": times, "y": np.arange(side), "x": np.arange(side)}
    cube = xr.DataArray(values.astype(np.float32), coords, name="NDVI")
    detector = cw.Detector(method="mosum", normalise="none", despike=False, min_magnitude=0)

    def ours(cube: xr.DataArray) -> np.ndarray:
        return confirmed(cube, start, detector)

    def theirs(cube: xr.DataArray, sign: int = 1) -> np.ndarray:
        monitor = MoSum(trend=False, harmonic_order=2)
        monitor.fit(cube.isel(time=times < start), method="OLS")
        monitor.window *= sign
        for day in times[times >= start]:
            monitor.monitor(cube.sel(time=day).values, day.to_pydatetime())
        days = monitor.detection_date.astype("datetime64[D]")
        return np.where(monitor.mask == 3, days, np.datetime64("NaT", "D"))

    for run in (ours, theirs):
        run(cube[:, :8, :8])
    (own_seconds, own), (nrt_seconds, other) = (timed(lambda r=r: r(cube)) for r in (ours, theirs))
    # nrt 0.3.0 starts its window with fitted − observed, and goes on with observed − fitted.
    same, same_if_mended = (
        (own == dates) | (np.isnat(own) & np.isnat(dates)) for dates in (other, theirs(cube, -1))
    )
    return {
        "us_per_series": round(1e6 * own_seconds / side**2, 1),
        "nrt_us_per_series": round(1e6 * nrt_seconds / side**2, 1),
        "times_faster": round(nrt_seconds / own_seconds, 1),
        "same_date_cleared": float(same[: side // 2].mean()),
        "same_result_stable": float(same[side // 2 :].mean()),
        "same_date_cleared_one_sign": float(same_if_mended[: side // 2].mean()),
        "same_result_stable_one_sign": float(same_if_mended[side // 2 :].mean()),
    }


# A screen learns from false alarms, of which the defaults raise too few at 75 stable points.
LENIENT = {"method": "extremes", "window": 25, "percentile": 10}
RADAR_DETECTORS: dict[str, dict] = {
    "kalman": {},
    "kalman, area": {"normalise": "area"},
    "kalman, threshold 2, screened": {"threshold": 2, "screen": "model.json"},
    "mosum": {"method": "mosum"},
    "mosum, area": {"method": "mosum", "normalise": "area"},
    "extremes": {"method": "extremes"},
    "extremes, percentile 10": LENIENT,
    "extremes, percentile 10, screened": LENIENT | {"screen": "model.json"},
    "bayes": {"method": "bayes", "densities": "model.json"},
}


MYANMAR_START = "2016-01-01"


def read_myanmar() -> tuple[xr.Dataset, pd.DataFrame]:
    with xr.open_dataset(MYANMAR / "s1_30m.nc", decode_coords="all") as stored:
        cube = (stored[["VV", "VH"]].load() / 100).assign_attrs(speckle_window=5)
    return cube, pd.read_csv(MYANMAR / "points.csv", parse_dates=["date"])


def confirmed_at(cube: xr.Dataset, points: pd.DataFrame, detector: cw.Detector) -> np.ndarray:
    layers = cw.detect(cube, monitor_start=MYANMAR_START, detector=detector)
    at = {axis: xr.DataArray(points[axis].to_numpy()) for axis in "xy"}
    return layers["change_date"].compute().sel(at, method="nearest").values


def myanmar() -> dict:
    """Real Sentinel-1. Each of five strips is scored by models trained on the other four."""
    cube, points = read_myanmar()
    strips = np.digitize(points.x, points.x[points.date.notna()].quantile([0.2, 0.4, 0.6, 0.8]))
    start, at_points = MYANMAR_START, partial(confirmed_at, cube, points)

    def cross_validated(keys: dict, key: str) -> np.ndarray:
        found = np.full(len(points), "NaT", "datetime64[ns]")
        for own in (strips == strip for strip in range(5)):
            found[own] = at_points(trained(keys, key, cube, points[~own], start, folder))[own]
        return found

    results = {}
    with TemporaryDirectory() as folder:
        for name, keys in RADAR_DETECTORS.items():
            key = next((key for key in ("screen", "densities") if key in keys), None)
            found = cross_validated(keys, key) if key else at_points(cw.Detector(**keys))
            results[name] = point_accuracy(found, points.date.to_numpy())
    return results


def trained(
    keys: dict, key: str, cube: xr.Dataset, points: pd.DataFrame, start: object, folder: str
) -> cw.Detector:
    detector = cw.Detector(**keys | {key: Path(folder) / f"{key}.json"})
    points.to_csv(table := Path(folder) / "points.csv", index=False)
    cw.train(cube, table, detector=detector, monitor_start=str(start), overwrite=True)
    return detector


def point_accuracy(found: np.ndarray, dates: np.ndarray) -> dict:
    """A hit is confirmed from 30 days before the point's date to a year after it."""
    delay = (found - dates) / np.timedelta64(1, "D")
    hit, changed, alerted = (delay >= -30) & (delay <= 365), ~np.isnat(dates), ~np.isnat(found)
    return {
        "overall": round(float((hit | ~(changed | alerted)).mean()), 3),
        "users": round(float(hit.sum() / alerted.sum()), 3),
        "producers": round(float(hit.sum() / changed.sum()), 3),
        "stable_alerted": int((alerted & ~changed).sum()),
        "median_delay_days": float(np.median(delay[hit])),
    }


FALSE_ALARMS = 0.005
THRESHOLDS = {
    "kalman": np.arange(1.0, 12.1, 0.25),
    "bayes": 1 / (1 + np.exp(-np.arange(0.0, 15.6, 0.5))),
}


def rainy_world(seed: int, size: int) -> tuple[xr.Dataset, xr.Dataset, date]:
    scenario = Scenario.rainy_season(
        seed=seed,
        size=size,
        history_start=date(2019, 11, 1),
        monitor_start=date(2021, 11, 1),
        end=date(2022, 10, 31),
        cut_share=0.3,
    )
    cube, truth = simulate_cube(scenario)
    cover = np.where(truth["forest"], cw.Status.STABLE, cw.Status.NOT_FOREST).astype(np.uint8)
    cube = cube.assign_coords(cover=(("y", "x"), cover)).assign_attrs(speckle_window=5)
    return cube, truth, scenario.monitor_start


def stable_forest(truth: xr.Dataset) -> np.ndarray:
    """Away from events, which coarse bands and the speckle filter smear by two pixels."""
    return truth["forest"].values & ~maximum_filter(truth["event_date"].notnull().values, 5)


def rainy_season(size: int = 256) -> dict:
    """Every method as it comes, and two of them with and without radar at equal false alarms."""
    lesson, answers, start = rainy_world(1, size)
    points = answers[["event_date", "kind"]].to_dataframe()
    points = points[stable_forest(answers).ravel() | (points.kind == Event.CLEAR_CUT)]
    points = points.sample(1000, random_state=0).reset_index()
    points = points[["x", "y", "event_date"]].rename(columns={"event_date": "date"})

    results = {}
    with TemporaryDirectory() as folder:
        bayes = trained({"method": "bayes"}, "densities", lesson, points, start, folder)
        screened = trained({"method": "extremes"}, "screen", lesson, points, start, folder)
        del lesson
        cube, truth, _ = rainy_world(0, size)
        untrained = {name: cw.Detector(method=name) for name in ("kalman", "mosum", "extremes")}
        for name, how in (untrained | {"extremes, screened": screened, "bayes": bayes}).items():
            confirmed(cube.head(y=16, x=16), start, how)
            seconds, found = timed(partial(confirmed, cube, start, how))
            results[name] = rainy_accuracy(found, truth) | {
                "us_per_pixel": round(1e6 * seconds / size**2)
            }
        for how in (untrained["kalman"], bayes):
            for name, bands in (("optical", cube.drop_vars(["VV", "VH"])), ("with radar", cube)):
                results[f"{how.method}, {name}"] = at_equal_alarms(bands, truth, start, how)
    return results


def at_equal_alarms(
    cube: xr.Dataset, truth: xr.Dataset, start: date, detector: cw.Detector
) -> dict:
    """At the lowest threshold that keeps within `FALSE_ALARMS` of stable forest."""

    @cache
    def scored(threshold: float) -> dict:
        found = confirmed(cube, start, detector.replace(threshold=float(threshold)))
        return {"threshold": round(float(threshold), 6)} | rainy_accuracy(found, truth)

    def is_quiet(threshold: float) -> bool:
        return scored(threshold)["false_alarms"] <= FALSE_ALARMS

    thresholds = THRESHOLDS[detector.method]
    return scored(thresholds[bisect_left(thresholds[:-1], True, key=is_quiet)])


def rainy_accuracy(found: np.ndarray, truth: xr.Dataset) -> dict:
    events = truth["event_date"].values
    delay = (found - events) / np.timedelta64(1, "D")
    # A cut that is missed, or alerted before it happens, counts as never found.
    delay[~(delay >= 0)] = np.inf
    cut = (truth["kind"].values == Event.CLEAR_CUT) & truth["forest"].values
    in_rains = cut & (events < np.datetime64("2022-05-01"))
    return {
        "false_alarms": round(float((~np.isnat(found[stable_forest(truth)])).mean()), 4),
        "found_in_rains": round(float(np.isfinite(delay[in_rains]).mean()), 3),
        "median_delay_in_rains": float(np.median(delay[in_rains])),
        "median_delay_all_year": float(np.median(delay[cut])),
    }


def radar_alone(size: int = 128) -> dict:
    """What radar's threshold trades, in Myanmar if its data is there, and on two simulations."""
    detectors = {f"threshold {value}": cw.Detector(threshold=value) for value in (2, 3, 4, 5)}
    detectors |= {
        "VH alone": cw.Detector(signals=["VH"]),
        "controlled": cw.Detector(rule="controlled"),
    }
    results: dict[str, dict] = {name: {} for name in detectors}
    if MYANMAR.is_dir():
        cube, points = read_myanmar()
        for name, how in detectors.items():
            found = confirmed_at(cube, points, how)
            results[name]["myanmar"] = point_accuracy(found, points.date.to_numpy())
    for seed in (4, 5):
        cube, truth, start = rainy_world(seed, size)
        cube = cube[["VV", "VH"]].isel(time=cube["sensor"] == "radar").compute()
        for name, how in detectors.items():
            results[name][f"seed {seed}"] = rainy_accuracy(confirmed(cube, start, how), truth)
    return results


def short_history(size: int = 192) -> dict:
    """F1 and the share of stable forest alerted, with optical scenes only."""
    detectors = {
        "kalman": cw.Detector(),
        "kalman, window": cw.Detector(normalise="window"),
        "mosum": cw.Detector(method="mosum"),
        "extremes": cw.Detector(method="extremes"),
    }
    results = {}
    for climate in ("temperate", "rainy"):
        world = Scenario(size=size, climate=climate, landsat=True, history_start=date(2020, 1, 1))
        cube, truth = simulate_cube(world)
        cube, is_landsat = cube.where(truth["forest"]), cube["sensor"] == "landsat"
        histories = {
            "half a year": ~is_landsat & (cube["time"] >= np.datetime64("2021-07-01")),
            "one year": ~is_landsat & (cube["time"].dt.year >= 2021),
            "landsat": is_landsat | (cube["time"].dt.year >= 2022),
        }
        for (history, kept), (name, how) in product(histories.items(), detectors.items()):
            if history == "half a year" and needs_year(how):
                continue
            layers = cw.detect(cube.isel(time=kept), monitor_start="2022-01-01", detector=how)
            found = score(layers, truth, edge=3)
            results[f"{climate}, {history}, {name}"] = {
                "f1": round(found.f1, 2),
                "false_alarms": round(found.stable_flagged, 4),
            }
    return results


PARTS = {
    part.__name__: part
    for part in (normalisation, mosum, myanmar, radar_alone, rainy_season, short_history)
}


def measure(*names: str) -> dict:
    """Every part, or those named. Myanmar is left out where its data is absent."""
    names = names or tuple(name for name in PARTS if name != "myanmar" or MYANMAR.is_dir())
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings(action="ignore"):
        return {name: PARTS[name]() for name in names}


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:]), indent=2))
