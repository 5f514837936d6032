"""What happens to the forest, where and when."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from canopywatch.core.grid import Window
from canopywatch.simulate.noise import Noise
from canopywatch.simulate.scenario import Scenario
from canopywatch.simulate.seasons import day_number
from canopywatch.simulate.stands import StandCover


class Event(IntEnum):
    """What befalls a pixel. NONE and REGROWTH are stable forest while it is monitored."""

    NONE = 0
    CLEAR_CUT = 1
    WINDTHROW = 2
    THINNING = 3
    DIEBACK = 4
    REGROWTH = 5


CHANGES = (Event.CLEAR_CUT, Event.WINDTHROW, Event.THINNING, Event.DIEBACK)

_DIEBACK_DAYS = 150
_SPREAD_DAYS = 50
# By kind of event: the least and greatest share of the canopy lost, and the years to close.
_LEAST = np.array([0, 0.8, 0.5, 0.15, 0.55, 0.8], np.float32)
_MOST = np.array([0, 1.0, 0.9, 0.4, 0.95, 1.0], np.float32)
_CLOSING_YEARS = np.array([1, 12, 12, 3, 20, 12], np.float32)


@dataclass(frozen=True)
class Events:
    """One entry for each pixel that has an event. `pixels` index the flattened window."""

    pixels: np.ndarray
    kind: np.ndarray
    day: np.ndarray
    severity: np.ndarray

    def years_since(self, day: int) -> np.ndarray:
        return np.maximum(day - self.day, 0).astype(np.float32) / 365

    def canopy_lost(self, day: int) -> np.ndarray:
        """Return the share of each pixel that is felled, thrown or dead on `day`."""
        years = self.years_since(day)
        dying = np.minimum((years * 365 + 1) / _DIEBACK_DAYS, 1)
        begun = np.where(self.kind == Event.DIEBACK, dying, 1) * (day >= self.day)
        return self.severity * begun * np.exp(-((years / _CLOSING_YEARS[self.kind]) ** 1.5))


def draw_events(scenario: Scenario, window: Window, stands: StandCover) -> Events:
    noise = Noise(scenario.seed) / "events"
    kind = _stand_events(scenario, noise, stands.ids)[stands.index]
    # Low values of this field are struck first, which gives gaps and ragged outlines.
    shelter = (noise / "shelter").fractal(window, (5, 2))
    in_gaps = ((noise / "gap felling").uniform(stands.ids) < 0.25)[stands.index]
    reach = np.select(
        [(kind == Event.CLEAR_CUT) & in_gaps, kind == Event.WINDTHROW, kind == Event.DIEBACK],
        [-0.5, 0.3, 0.6],
        np.inf,
    )
    pixels = np.flatnonzero((kind != Event.NONE) & (shelter < reach) & stands.forest)
    kind, ids = kind.ravel()[pixels], stands.ids[stands.index.ravel()[pixels]]
    patchiness = (noise / "patchiness").smooth(window, 1.2).ravel()[pixels]
    strength = np.clip((noise / "strength").uniform(ids) + 0.3 * patchiness, 0, 1)
    return Events(
        pixels=pixels,
        kind=kind,
        day=_event_days(scenario, noise, kind, ids, shelter.ravel()[pixels]),
        severity=_LEAST[kind] + (_MOST - _LEAST)[kind] * strength,
    )


def _stand_events(scenario: Scenario, noise: Noise, ids: np.ndarray) -> np.ndarray:
    shares = {
        Event.CLEAR_CUT: scenario.cut_share,
        Event.WINDTHROW: scenario.windthrow_share,
        Event.THINNING: scenario.thinning_share,
        Event.DIEBACK: scenario.dieback_share,
        Event.REGROWTH: scenario.regrowth_share,
    }
    lot = np.searchsorted(np.cumsum(list(shares.values())), (noise / "kind").uniform(ids))
    return np.array([*shares, Event.NONE], np.uint8)[lot]


def _event_days(
    scenario: Scenario, noise: Noise, kind: np.ndarray, ids: np.ndarray, shelter: np.ndarray
) -> np.ndarray:
    """Changes begin early enough to be seen a few times before the end."""
    start = day_number(scenario.monitor_start)
    span = day_number(scenario.end) - start
    span -= min(75, span // 4)
    when = (noise / "when").uniform(ids).astype(np.float64)
    storm = (noise / "storm").generator().uniform()
    spread = _SPREAD_DAYS * np.clip((shelter + 1.5) / 2, 0, 1)
    felled_before = day_number(scenario.history_start) - start + 180 - 6 * 365 * when
    offset = np.select(
        [kind == Event.WINDTHROW, kind == Event.DIEBACK, kind == Event.REGROWTH],
        [storm * span, np.minimum(0.7 * when * span + spread, span), felled_before],
        when * span,
    )
    return start + np.floor(offset).astype(np.int32)
