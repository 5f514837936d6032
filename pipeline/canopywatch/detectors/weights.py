"""What the weighted rule adds to the controlled one: blue, a bounded history and suspicions."""

import numpy as np

from canopywatch.core.dates import as_yyyymmdd
from canopywatch.core.layers import PROVISIONAL_DATE, PROVISIONAL_STRENGTH
from canopywatch.core.observations import Observations, select_dates
from canopywatch.kernels import weights

WEIGHTS = "weights"
"""The state's key for the slots of `kernels.weights`, as (slot, y, x)."""
ROLES = BLUE, RED, NDVI = "B02", "B04", "NDVI"
"""The signals that tell haze and loss that darkens, in the order that the scan takes them."""
HISTORY_DAYS = 2192
"""The history is at most six years long, since older scenes show another forest or sensor."""
BLUE_CAP, BLUE_DISCOUNT = 2.0, 0.7
"""Where blue is known, the evidence may have so many times the cap, less this number."""
BLUE_DRIFT = 0.2
"""Where blue is known, a view needs this much more evidence, which pays for the higher cap."""


def recent(observations: Observations, monitor_start: np.datetime64) -> Observations:
    """Leave out the dates that are too old for the history."""
    first_day = monitor_start - np.timedelta64(HISTORY_DAYS, "D")
    first = int(np.searchsorted(observations.times, first_day))
    return select_dates(observations, slice(first, None)) if first else observations


def haze_bands(observations: Observations, signals: tuple[str, ...]) -> tuple[str, ...]:
    """Return the bands that are filtered only to tell haze, which takes both blue and red."""
    if BLUE not in observations.variables or RED not in observations.variables:
        return ()
    return tuple(band for band in (BLUE, RED) if band not in signals)


def strongest(state: np.ndarray) -> np.ndarray:
    """Return the (y, x) strength of the sensor that suspects each pixel most."""
    return state[weights.STRENGTH :: weights.SLOTS].max(axis=0)


def is_suspected(state: np.ndarray, has_evidence: np.ndarray) -> np.ndarray:
    """Tell where the newest clear view is strong, or bears out the scan, which `has_evidence`."""
    strength = strongest(state)
    return (strength >= weights.STRONG) | (has_evidence & (strength > 0))


def provisional_layers(
    state: np.ndarray, is_provisional: np.ndarray, start: np.datetime64
) -> dict[str, np.ndarray]:
    """Return the date and the strength of each provisional pixel's suspicion."""
    sensor = state[weights.STRENGTH :: weights.SLOTS].argmax(axis=0)[np.newaxis]
    days = np.take_along_axis(state[weights.SUSPECT_DAY :: weights.SLOTS], sensor, axis=0)[0]
    return {
        PROVISIONAL_DATE.name: as_yyyymmdd(days, start, is_provisional),
        PROVISIONAL_STRENGTH.name: np.where(is_provisional, strongest(state), np.float32(np.nan)),
    }
