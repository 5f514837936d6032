"""Find the ground that a row of a list showed, though its patch has since grown or been split."""

from collections import defaultdict

import numpy as np
import shapely

from canopywatch.core.geometry import to_lonlat
from canopywatch.core.grid import Grid, Window
from canopywatch.fieldwork.alerts import Row
from canopywatch.fieldwork.ground import Grounds, label_connected
from canopywatch.products.news import CHANGE_DATES, latest_day
from canopywatch.products.outlines import to_map, trace_pixels


class ListedGround:
    """The archived alerts of an output, as pixels. `updated_run` last changed its maps."""

    def __init__(self, alerts: list[Row], grid: Grid, updated_run: int = 0) -> None:
        self.alerts, self.grid, self.updated_run = alerts, grid, updated_run
        self.days = np.array([latest_day(alert) or "NaT" for alert in alerts], "datetime64[D]")
        self.grounds = Grounds.of_lonlat([alert["ground"] for alert in alerts], grid)
        self.runs = np.array([alert["run"] for alert in alerts], int)
        self.by_id: dict[float, list[int]] = defaultdict(list)
        for number, alert in enumerate(alerts):
            self.by_id[alert["patch_id"]].append(number)
        self._connected: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    def announced(self, patch_id: float, run: float) -> np.ndarray:
        """Return the pixels that were announced under an id up to `run`, or ever if it is NaN."""
        own = [self.grounds.each[n] for n in self.by_id.get(patch_id, ()) if not self.runs[n] > run]
        return np.unique(np.concatenate([np.empty(0, int), *own]))

    def pixels(self, own: np.ndarray, now: np.ndarray, run: float, area_ha: float) -> np.ndarray:
        """Return the pixels of a patch as a list of `run` showed it.

        `own` is what had been announced under its id by then, and `now` is the patch today. The
        archive does not record merges and splits, so the listed `area_ha` chooses among the grounds
        that the patch may have had. Without it, the row covers only what it surely showed.
        """
        index, alerts = self.grounds.on(now)
        is_later = self.runs[alerts] > run
        known = np.delete(now, np.setdiff1d(index[is_later], index[~is_later]))
        kept = np.intersect1d(own, now)
        choices = [kept, known] if is_later.any() else [known]
        choices = [pixels for pixels in (*choices, own) if pixels.size]
        if not choices or np.isnan(area_ha):
            return choices[0] if choices else own
        count = round(area_ha / self.grid.pixel_ha)
        if all(len(pixels) != count for pixels in choices):
            choices.append(self._connected_with(own, run))
        return min(filter(len, choices), key=lambda pixels: abs(len(pixels) - count))

    def seen_until(self, pixels: np.ndarray, run: float, patch: Row | None) -> str:
        """Return the day of the newest change that a list of `run` showed on `pixels`."""
        alerts = [self.alerts[number] for number in self.grounds.owners(pixels)]
        known = [alert for alert in alerts if not alert["run"] > run]
        later = (alert["run"] > run for alert in alerts)
        if patch and not any(later):
            grown = (self.runs[number] > run for number in self.by_id.get(patch["id"], ()))
            known += [] if any(grown) and known else [self._as_of(patch, run)]
        return max(map(latest_day, known), default="")

    def outline(self, pixels: np.ndarray) -> shapely.Geometry:
        """Return the outline of `pixels` in longitude and latitude."""
        traced = trace_pixels(Window(0, 0, *self.grid.shape), pixels, np.zeros_like(pixels))
        return to_lonlat(to_map(traced, self.grid), self.grid)[0]

    def _as_of(self, patch: Row, run: float) -> Row:
        """Return those dates of today's `patch` that a list of `run` has surely shown.

        Ground may change again without an alert, and a mark in an older list has not seen that.
        """
        if not run < self.updated_run:
            return patch
        days = self.days[(self.runs <= run) & ~np.isnat(self.days)]
        newest = str(days.max()) if days.size else ""
        return {name: day for name in CHANGE_DATES if (day := patch.get(name)) and day <= newest}

    def _connected_with(self, own: np.ndarray, run: float) -> np.ndarray:
        """Return all ground announced by `run` that is connected with `own`, whatever its dates."""
        if run not in self._connected:
            pixels = np.unique(self.grounds.pixels[~(self.runs[self.grounds.owner] > run)])
            self._connected[run] = pixels, label_connected(pixels, self.grid)
        pixels, labels = self._connected[run]
        return pixels[np.isin(labels, labels[np.searchsorted(pixels, own)])]
