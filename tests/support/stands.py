"""Cubes of one even stand, in which a test decides when canopy is lost."""

import numpy as np
import xarray as xr

import canopywatch as cw

START = np.datetime64("2020-01-01")
BANDS = {"B04": (0.03, 0.08), "B8A": (0.3, -0.08), "B11": (0.13, 0.13), "B12": (0.06, 0.1)}
"""Reflectance of forest, and what felling adds."""


def calendar(every=10, years=1):
    """Days from the start of monitoring as (time, 1, 1), with three years of history."""
    return np.arange(-1080, 365 * years, every)[:, None, None]


def forest(days, loss=0.0, hidden=False, shape=(5, 5)):
    """A cube with `loss` of its canopy gone, and NaN where `hidden`."""
    random, size = np.random.default_rng(0), (len(days), *shape)
    season = 1 + 0.1 * np.sin(2 * np.pi * days / 365.25)
    variables = {
        band: np.where(hidden, np.nan, random.normal(level * season + step * loss, 0.003, size))
        for band, (level, step) in BANDS.items()
    }
    return xr.Dataset(
        {band: (("time", "y", "x"), values.astype("f4")) for band, values in variables.items()},
        {"time": (START + days.ravel().astype("m8[D]")).astype("M8[ns]")},
    )


def leafless(days):
    """The loss that broadleaves seem to have: 0.6 at New Year, and none in midsummer."""
    return 0.3 * (1 + np.cos(2 * np.pi * days / 365.25))


def with_blue(cube, loss=0.0, haze=0.0):
    """Add B02, which felling raises by a third as much as red, and `haze` to every band."""
    blue = np.random.default_rng(1).normal(0.02 + 0.027 * loss, 0.002, cube.B04.shape)
    cube = cube.assign(B02=cube.B04 * 0 + blue)
    shares = {"B02": 1.1, "B04": 1.0, "B8A": 0.3, "B11": 0.9, "B12": 0.8}
    return cube.map(lambda band: (band + shares[band.name] * haze).astype("f4"))


def detect(cube, detector=None, until=None):
    cube = cube if until is None else cube.sel(time=slice(START + np.timedelta64(until, "D")))
    result = cw.detect(cube, monitor_start=START, detector=detector)
    return result.compute(scheduler="synchronous")


def day(dates):
    return (dates.values - START) / np.timedelta64(1, "D")
