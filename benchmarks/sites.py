"""The places on which accuracy is measured, and how a detector's dates are scored there."""

from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from scipy.ndimage import maximum_filter

import canopywatch as cw
from canopywatch.core.layers import ChangeKind
from canopywatch.core.signals import known_name
from canopywatch.simulate import Event, Scenario, Score, score, simulate_cube

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
SEEDS = range(101, 109)
"""None of these had a part in choosing the settings."""
STORM_SHARE = 0.8
ONE_INDEX_SETS = ("swiss_scattered", "amazon", "slovenia", "ethiopia")
LONG_PIXELS = {
    "fire_hls": ("2023-01-01", ChangeKind.BURN),
    "logging_hls": ("2023-01-01", ChangeKind.CLEARING),
    "pine_beetle_landsat": ("2006-01-01", ChangeKind.DECLINE),
}
"""The start of monitoring, which is in the year before the event, and the event's kind."""
EARLY_BY = np.timedelta64(180, "D")
"""Bolivia's labels date the first image that shows a clearing, so an alert may come before it."""


@dataclass(frozen=True)
class Alerts:
    """(y, x) dates, NaT for none, of the pixels that were `tried`."""

    confirmed: np.ndarray
    onset: np.ndarray
    tried: np.ndarray


@dataclass(frozen=True)
class Figures:
    f1: float
    flagged: float
    """The share of stable pixels."""
    found: float
    """The share of changed pixels."""
    median_day: float
    """Of the hits' confirmations, in days since 1970."""
    views: float = np.nan
    """The median number of clear views from a dated change to its confirmation, both included."""
    by_view: tuple[float, ...] = ()
    """The shares of the dated changes that are confirmed by their first, second and third view."""


@dataclass(frozen=True)
class RealSite:
    """A (time, y, x) cube with labels. Separate points lie in a single row."""

    cube: xr.Dataset
    start: np.datetime64
    changed: np.ndarray
    stable: np.ndarray
    dates: np.ndarray | None = None
    """The day of each change, if the labels tell it."""
    keys: dict = field(default_factory=dict)
    """What our detectors need to be told of the cube."""

    @property
    def scored(self) -> np.ndarray:
        return self.changed | self.stable

    def judge(self, alerts: Alerts) -> Figures:
        days = alerts.confirmed.astype("M8[D]")
        flagged = ~np.isnat(days) & alerts.tried
        changed, stable = self.changed & alerts.tried, self.stable & alerts.tried
        hit, counts = flagged & changed, np.empty(0)
        if self.dates is not None:
            hit &= days >= self.dates - EARLY_BY
            times = self.cube.time.values.astype("M8[D]")[:, np.newaxis]
            clear = self.cube.to_dataarray().notnull().all("variable").values[:, hit]
            counts = (clear & (times >= self.dates[hit]) & (times <= days[hit])).sum(axis=0)
        f1 = 2 * hit.sum() / max((flagged & self.scored).sum() + changed.sum(), 1)
        found = hit.sum() / changed.sum() if changed.any() else np.nan
        by_view = tuple((counts <= n).sum() / changed.sum() for n in (1, 2, 3) if counts.size)
        day = _median(days[hit].astype(float))
        return Figures(f1, flagged[stable].mean(), found, day, _median(counts), by_view)


def _median(values: np.ndarray) -> float:
    return float(np.sort(values)[len(values) // 2]) if len(values) else np.nan


@dataclass(frozen=True)
class SimulatedSite:
    cube: xr.Dataset
    start: np.datetime64
    truth: xr.Dataset
    keys: dict = field(default_factory=dict)

    @property
    def scored(self) -> np.ndarray:
        return self.truth["forest"].values

    def judge(self, alerts: Alerts) -> Score:
        is_confirmed = ~np.isnat(alerts.confirmed) & alerts.tried
        status = np.where(is_confirmed, cw.Status.CONFIRMED, cw.Status.STABLE)
        layers = {"status": status, "change_date": alerts.confirmed, "onset_date": alerts.onset}
        truth = self.truth.assign(
            forest=self.truth["forest"] & alerts.tried,
            first_clear=self.truth["first_clear"].where(alerts.tried),
        )
        return score(xr.Dataset({key: (("y", "x"), a) for key, a in layers.items()}), truth)


Site = RealSite | SimulatedSite


def real_site(name: str, *, blue: bool = False) -> RealSite:
    """Return France or Romania, read from its catalogue with or without the blue band."""
    job = cw.Job.from_file(DATA / name / ("job-blue.toml" if blue else "job.toml"))
    with rasterio.open(DATA / name / "reference.tif") as file:
        labels = file.read(1)
    start = np.datetime64(job.period.monitor_start)
    return RealSite(cw.open_cube(job).compute(), start, labels == 1, labels == 0)


def bolivia() -> RealSite:
    """Return Hamunyela's probability sample of Landsat series, monitored from 2005 to 2014."""
    with np.load(DATA / "bolivia" / "series.npz") as file:
        dates, names, stored = file["dates"], file["bands"], file["stored"]
    values = np.where(stored == 0, np.nan, stored / 10_000)
    cube = _points(dict(zip(map(_band_name, names), values, strict=True)), dates)
    labels = pd.read_csv(DATA / "bolivia" / "labels.csv", parse_dates=["date"])
    changed = (labels["label"] == "change").to_numpy()[np.newaxis]
    days = labels["date"].to_numpy().astype("M8[D]")[np.newaxis]
    cube = cube.sel(time=slice("2000", "2014"))
    return RealSite(cube, np.datetime64("2005-01-01"), changed, ~changed, days)


def switzerland(block: str) -> RealSite:
    """Return the NDVI of "lowland_broadleaf" or "highland_evergreen", monitored from 2021."""
    with np.load(DATA / "switzerland" / f"{block}.npz") as file:
        dates, stored, drop = file["dates"], file["stored"], file["summer_drop"][np.newaxis]
    cube = _points({"NDVI": np.where(stored == -32768, np.nan, stored / 10_000)}, dates)
    keys = {"signals": ["NDVI"]}
    return RealSite(cube, np.datetime64("2021-01-01"), drop > 0.2, drop < 0.05, keys=keys)


def one_index(name: str) -> RealSite:
    """Return one of the `ONE_INDEX_SETS`, whose steady and fallen pixels are model-labelled."""
    with np.load(DATA / "one-index" / f"{name}.npz") as file:
        index, dates, stored = str(file["index"]), file["dates"], file["stored"]
        start = np.datetime64(str(file["monitor_start"]), "D")
        fallen, steady = file["fallen"][np.newaxis], file["steady"][np.newaxis]
    cube = _points({index: np.where(stored == -32768, np.nan, stored / 10_000)}, dates)
    return RealSite(cube, start, fallen, steady, keys={"signals": [index]})


def long_pixel(name: str) -> xr.Dataset:
    """Return the clear views of one of the long Landsat and HLS series."""
    table = pd.read_csv(DATA / "long-pixels" / f"{name}.csv", parse_dates=["date"])
    table = table[table["qa"] == 0]
    bands = ("blue", "red", "nir", "swir1", "swir2")
    values = {_band_name(band): table[[band]].to_numpy() / 10_000 for band in bands}
    return _points(values, table["date"].to_numpy()).isel(y=0, x=0)


def _band_name(name: str) -> str:
    return "B8A" if (known := known_name(str(name))) == "B08" else known


def _points(bands: dict[str, np.ndarray], dates: np.ndarray) -> xr.Dataset:
    dims = ("time", "y", "x")
    variables = {name: (dims, a[:, np.newaxis].astype(np.float32)) for name, a in bands.items()}
    return xr.Dataset(variables, {"time": dates.astype("M8[ns]")})


def simulated_site(seed: int) -> SimulatedSite:
    """Simulate three monitored years with a drought, in which about 1% changes each year."""
    shares = {"cut": 0.02, "windthrow": 0.004, "thinning": 0.004, "dieback": 0.006}
    rates = {f"{kind}_share": share for kind, share in shares.items()}
    return _simulate(Scenario(seed=seed, end=date(2024, 12, 31), **rates))


def _simulate(scenario: Scenario) -> SimulatedSite:
    cube, truth = simulate_cube(scenario)
    cube = cube.where(truth["forest"])
    return SimulatedSite(cube, np.datetime64(scenario.monitor_start), truth)


def storm(site: RealSite) -> RealSite:
    """Put the series of the site's changed pixels on most of its stable ones."""
    random, (rows, cols) = np.random.default_rng(0), np.nonzero(site.stable)
    struck = random.random(len(rows)) < STORM_SHARE
    donors = random.choice(np.argwhere(site.changed), struck.sum()).T
    cube, changed = site.cube.copy(deep=True), np.zeros_like(site.changed)
    for band in cube.values():
        band.values[:, rows[struck], cols[struck]] = band.values[:, *donors]
        band.values[:, ~site.stable] = np.nan
    changed[rows[struck], cols[struck]] = True
    return replace(site, cube=cube, changed=changed, stable=site.stable & ~changed)


def simulated_storm(seed: int, *, flattens: bool = False) -> RealSite:
    """Spread a simulated storm's series over most of the forest, and watch it for two years.

    The simulator's wind throws 50 to 90% of a pixel's trees. A storm that `flattens` takes the
    series of the largest clear-cut in their place, which loses 80% or more.
    """
    shares = dict.fromkeys(("cut_share", "windthrow_share", "thinning_share", "dieback_share"), 0.0)
    shares["cut_share" if flattens else "windthrow_share"] = 0.2
    world = _simulate(Scenario(seed=seed, size=192, end=date(2023, 12, 31), **shares))
    kind, dates = world.truth["kind"].values, world.truth["event_date"].values
    struck = np.isin(kind, (Event.CLEAR_CUT, Event.WINDTHROW))
    stable = world.scored & (kind == Event.NONE) & ~maximum_filter(struck, 5)
    days, counts = np.unique(dates[struck], return_counts=True)
    return storm(
        RealSite(world.cube, world.start, struck & (dates == days[counts.argmax()]), stable)
    )
