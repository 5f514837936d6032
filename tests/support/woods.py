"""A small tropical forest with one clearing, seen by an optical sensor and two radar orbits."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import rioxarray  # noqa: F401
import xarray as xr

import canopywatch as cw

START = "2021-01-01"
CUT_DAY = np.datetime64("2021-04-10")
CLEARING = np.s_[8:12, 9:14]
SURROUNDINGS = np.s_[5:15, 6:17]
STORED = Path(__file__).parents[1] / "spacetime" / "stored"
DETECTORS = {
    "kalman": {},
    "kalman-window": {"normalise": "window", "window": 9},
    "kalman-screen": {"screen": STORED / "kalman-screen.json", "signals": ["NDVI", "VH"]},
    "mosum": {"method": "mosum", "window": 9},
    "mosum-area": {"method": "mosum", "normalise": "area"},
    "extremes": {"method": "extremes", "window": 9, "percentile": 0.5},
    "extremes-screen": {"method": "extremes", "screen": STORED / "screen.json"},
    "bayes": {"method": "bayes", "densities": STORED / "densities.json"},
}


def woods(height=22, width=27, *, cleared=CLEARING, seed=0):
    """NDVI and VH with seasons and gaps. A field in the south-west is not forest."""
    random = np.random.default_rng(seed)
    optical = pd.date_range("2019-10-03 14:00", "2021-08-31", freq="12D")
    radar = pd.date_range("2019-10-03 22:00", "2021-08-31", freq="15D")
    times = optical.append(radar)
    is_radar = np.arange(len(times)) >= len(optical)
    orbit = np.where(is_radar, 10 + np.arange(len(times)) % 2, 50)
    shape = (len(times), height, width)
    cut = np.zeros(shape, bool)
    cut[:, *cleared] = (times.values >= CUT_DAY)[:, None, None]
    season = np.sin(2 * np.pi * times.dayofyear.to_numpy() / 365)[:, None, None]

    ndvi = 0.8 + 0.05 * season - 0.35 * cut + random.normal(0, 0.015, shape)
    ndvi[(random.random(shape) < 0.25) | is_radar[:, None, None]] = np.nan
    slope = (orbit == 10)[:, None, None] * np.linspace(0, 0.5, width)
    vh = -13 + 0.3 * season + slope - 5 * cut + random.normal(0, 0.6, shape)
    vh[~is_radar] = np.nan
    cover = np.full(shape[1:], cw.Status.STABLE, np.uint8)
    cover[-4:, :5] = cw.Status.NOT_FOREST
    dims = ("time", "y", "x")
    cube = xr.Dataset(
        {"NDVI": (dims, ndvi.astype("f4")), "VH": (dims, vh.astype("f4"))},
        {
            "time": times,
            "y": 8_220_000 - 15 - 30.0 * np.arange(height),
            "x": 480_000 + 15 + 30.0 * np.arange(width),
            "sensor": ("time", np.where(is_radar, "radar", "sentinel-2")),
            "orbit": ("time", orbit),
            "cover": (("y", "x"), cover),
        },
        {"speckle_window": 5},
    )
    return cube.sortby("time").rio.write_crs(32720)


def detect(cube, **keys):
    layers = cw.detect(cube, monitor_start=START, detector=cw.Detector(**keys))
    return layers.compute(scheduler="synchronous")


def edited(name, folder, **changes):
    """A copy of a stored model with some of its entries replaced."""
    path = folder / name
    path.write_text(json.dumps(json.loads((STORED / name).read_text()) | changes))
    return path
