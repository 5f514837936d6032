"""Follows one pixel through a method, and tabulates its values on each date.

The method itself runs, date by date, and reports to an observer. No equation is repeated here, so
the numbers cannot differ from the maps'.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from canopywatch.core.dates import days_since
from canopywatch.core.layers import STATUS, Status
from canopywatch.core.observations import ALL, Observations, read_fine, select_dates
from canopywatch.detectors.base import Method, Observer, State, masked_layers
from canopywatch.detectors.pooling import CONFIRMS, SCORE
from canopywatch.job import Detector
from canopywatch.kernels import kalman
from canopywatch.kernels.irls import harmonic_design

Pixel = tuple[int, int]
SCORES = ("cusum", "counter", "probability")
"""The columns that may hold a method's evidence for change."""


@dataclass(frozen=True)
class Trace:
    """The values that a method computed for one pixel."""

    table: pd.DataFrame
    """A row for each clear observation of each signal."""
    layers: dict[str, Any]
    """The pixel's value in each layer, before the mapping unit."""
    static_fit: pd.DataFrame
    """The fit of the history on every day, with a column for each signal that has one."""
    is_pooled: bool = False
    """Whether the pixel's first alert came from pooling it with its neighbours."""


def trace(
    method: Method, detector: Detector, start: date, observations: Observations, pixel: Pixel
) -> Trace:
    """Run `method` on `observations`, which include its halo, and record the (row, col) `pixel`."""
    first_day = np.datetime64(start)
    recorder = _Recorder(detector, method.signals, first_day, pixel)
    cover = np.where(observations.forest, Status.STABLE, Status.NOT_FOREST)
    days = days_since(observations.times, first_day)

    done = int(np.searchsorted(days, 0))
    state = method.advance(select_dates(observations, slice(done)), None, recorder)
    coefficients = _coefficients(method, detector, state, cover.shape, pixel)
    seen = np.any([np.isfinite(_values(observations, s, pixel)) for s in method.signals], axis=0)
    for day in np.unique([*days[seen & (days >= 0)], days[-1]]):
        if (stop := int(np.searchsorted(days, day, "right"))) > done:
            state = method.advance(select_dates(observations, slice(done, stop)), state, recorder)
            recorder.record_layers(day, masked_layers(method, state, cover))
            done = stop

    every_day = np.arange(days[0], days[-1] + 1)
    design = harmonic_design(every_day, detector.harmonics)
    fit = pd.DataFrame({name: design @ x for name, x in coefficients.items()}, every_day)
    table = recorder.table(fit)
    fit.index = recorder.dates(every_day)
    layers = masked_layers(method, state, cover)
    is_pooled = any(piece.any() for piece in recorder.pieces[CONFIRMS])
    at_pixel = {name: values[..., *pixel] for name, values in layers.items()}
    return Trace(table, at_pixel, fit, is_pooled)


@dataclass
class _Recorder(Observer):
    """Keeps what a method reports about one pixel."""

    detector: Detector
    signals: tuple[str, ...]
    start: np.datetime64
    pixel: Pixel
    pieces: dict[str, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    """Consecutive (time,) or (time, signal) arrays. Only days and observations have a history."""
    daily: dict[str, dict[float, np.ndarray]] = field(default_factory=lambda: defaultdict(dict))
    """A (signal,) array for each day, from methods that test whole days."""
    layers: dict[str, dict[float, Any]] = field(default_factory=lambda: defaultdict(dict))
    """The pixel's value in some layers at the end of each day."""

    def tested(self, observations: Observations) -> None:
        values = [_values(observations, name, self.pixel) for name in self.signals]
        self.pieces["day"].append(days_since(observations.times, self.start))
        self.pieces["observation"].append(np.transpose(values))

    def by_acquisition(self, name: str, values: np.ndarray, rows: slice = ALL) -> None:
        row, col = self.pixel[0] - (rows.start or 0), self.pixel[1]
        if 0 <= row < values.shape[-2]:
            self.pieces[name].append(values[..., row, col].T.copy())

    def by_day(self, name: str, day: float, values: np.ndarray) -> None:
        self.daily[name][day] = values[:, *self.pixel].copy()

    def record_layers(self, day: float, layers: dict[str, np.ndarray]) -> None:
        if "probability" in layers:
            self.layers["probability"][day] = layers["probability"][self.pixel]
        self.layers[STATUS.name][day] = Status(layers[STATUS.name][self.pixel]).name.lower()

    def dates(self, days: np.ndarray) -> pd.DatetimeIndex:
        return pd.DatetimeIndex((self.start + days.astype(int)).astype("M8[ns]"), name="date")

    def column(self, name: str, days: np.ndarray) -> np.ndarray:
        """Return a reported quantity for each acquisition and signal, NaN where there is none."""
        values = np.full((len(days), len(self.signals)), np.nan, np.float32)
        if pieces := [piece.reshape(len(piece), -1) for piece in self.pieces[name] if len(piece)]:
            values[len(days) - sum(map(len, pieces)) :] = np.concatenate(pieces)
        for day, by_signal in self.daily[name].items():
            values[days == day] = by_signal
        return values.ravel()

    def table(self, fit: pd.DataFrame) -> pd.DataFrame:
        """Return a row for each clear observation of each signal."""
        days, count = np.concatenate(self.pieces["day"]), len(self.signals)
        observation, departure, deviation = (
            self.column(name, days) for name in ("observation", "departure", "deviation")
        )
        # Local cubes judge a value of their own, relative to the pixel's neighbours.
        is_forecast = self.detector.method != "extremes"
        columns = {
            "date": self.dates(days.repeat(count)),
            "signal": np.tile(self.signals, len(days)),
            "observation": observation,
            "forecast": observation - departure if is_forecast else np.nan,
            "departure": departure,
        }
        if self.detector.method == "kalman":
            gate = np.float32(self.detector.gate)
            anomaly = np.abs(departure) > gate * deviation
            if "control" in self.pieces:
                columns["control"] = self.column("control", days) + 0  # no negative zero
                anomaly = np.abs(self.column("standardised", days)) > gate
            columns |= {
                "variance": deviation * deviation,
                "anomaly": pd.arrays.BooleanArray(anomaly, np.isnan(departure)),
                "static_fit": fit.reindex(days, columns=self.signals).to_numpy("f4").ravel(),
            }
        reported = [name for name in ("haze_weight", *SCORES, SCORE) if name in self.pieces]
        columns |= {name: self.column(name, days) for name in reported}
        for name in {STATUS.name, *self.layers}:
            columns[name] = pd.Series(days.repeat(count)).map(self.layers[name])
        table = pd.DataFrame(columns)
        table[STATUS.name] = table.pop(STATUS.name).astype("string").fillna("history")
        return table[np.isfinite(observation)].reset_index(drop=True)


def _coefficients(
    method: Method, detector: Detector, state: State, shape: tuple[int, ...], pixel: Pixel
) -> dict[str, np.ndarray]:
    """Return the history's harmonic coefficients for each signal whose filter could be fitted."""
    found = {}
    for name in method.signals:
        if (stored := state.get(f"filter_{name}")) is not None:
            factor = shape[0] // stored.shape[1]
            slots = stored[:, pixel[0] // factor, pixel[1] // factor]
            if slots[kalman.JOIN_DAY] == kalman.JOINED:
                found[name] = slots[kalman.SLOTS :][: 2 * detector.harmonics + 1].copy()
    return found


def _values(observations: Observations, signal: str, pixel: Pixel) -> np.ndarray:
    row, col = pixel
    return read_fine(observations.series(signal), slice(row, row + 1))[:, 0, col].copy()
