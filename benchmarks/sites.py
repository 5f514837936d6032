"""The places on which accuracy is measured, and how a detector's dates are scored there."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr

import canopywatch as cw
from canopywatch.simulate import Scenario, score, simulate_cube

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
SEEDS = range(101, 109)
"""None of these had a part in choosing the settings."""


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
    delay: float
    """The median of the hits, in days since 1970 on real sites and since a simulated clear-cut."""
    observations: float = np.nan
    onset_within_one: float = np.nan


@dataclass(frozen=True)
class RealSite:
    cube: xr.Dataset
    start: np.datetime64
    changed: np.ndarray
    stable: np.ndarray

    @property
    def scored(self) -> np.ndarray:
        return self.changed | self.stable

    def judge(self, alerts: Alerts) -> Figures:
        changed, stable = (alerts.confirmed[m & alerts.tried] for m in (self.changed, self.stable))
        hits, false = np.sort(changed[~np.isnat(changed)]), int((~np.isnat(stable)).sum())
        f1 = 2 * len(hits) / max(len(hits) + len(changed) + false, 1)
        median = hits[len(hits) // 2].astype("M8[D]").astype(float) if len(hits) else np.nan
        return Figures(f1, false / len(stable), median)

    def year_before(self) -> "RealSite":
        """The last year of the history, monitored in its turn. Only false alarms can be scored."""
        cube = self.cube.isel(time=self.cube.time.values < self.start)
        return RealSite(cube, self.start - 365, np.zeros_like(self.changed), self.stable)


@dataclass(frozen=True)
class SimulatedSite:
    cube: xr.Dataset
    start: np.datetime64
    truth: xr.Dataset

    @property
    def scored(self) -> np.ndarray:
        return self.truth["forest"].values

    def judge(self, alerts: Alerts) -> Figures:
        status = np.where(np.isnat(alerts.confirmed), cw.Status.STABLE, cw.Status.CONFIRMED)
        layers = {"status": status, "change_date": alerts.confirmed, "onset_date": alerts.onset}
        truth = self.truth.assign(
            forest=self.truth["forest"] & alerts.tried,
            first_clear=self.truth["first_clear"].where(alerts.tried),
        )
        found = score(xr.Dataset({key: (("y", "x"), a) for key, a in layers.items()}), truth)
        of_cuts = (found.delay_days, found.delay_observations, found.onset_within_one)
        return Figures(found.f1, found.stable_flagged, *(one["clear_cut"] for one in of_cuts))


Site = RealSite | SimulatedSite


def real_site(name: str) -> RealSite:
    job = cw.Job.from_file(DATA / name / "job.toml")
    with rasterio.open(DATA / name / "reference.tif") as file:
        labels = file.read(1)
    start = np.datetime64(job.period.monitor_start)
    return RealSite(cw.open_cube(job).compute(), start, labels == 1, labels == 0)


def simulated_site(seed: int) -> SimulatedSite:
    scenario = Scenario(seed=seed, size=160, cut_share=0.15)
    cube, truth = simulate_cube(scenario)
    return SimulatedSite(cube, np.datetime64(scenario.monitor_start), truth)
