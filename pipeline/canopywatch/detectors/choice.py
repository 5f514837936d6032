"""From a job's [detector] to the method that carries it out."""

from collections.abc import Collection, Iterable
from datetime import date

import numpy as np

from canopywatch.detectors.counter import KalmanCounter
from canopywatch.detectors.filtering import Filters
from canopywatch.detectors.kalman import KalmanCusum
from canopywatch.detectors.method import Method
from canopywatch.errors import InputError
from canopywatch.job import Detector
from canopywatch.job.presets import kalman_defaults
from canopywatch.signals import RADAR_BANDS, SIGNALS


def build_method(
    detector: Detector, signals: tuple[str, ...], monitor_start: date, *, speckle_window: int = 0
) -> Method:
    filters = Filters(detector, signals, np.datetime64(monitor_start))
    return KalmanCounter(filters) if detector.rule == "counter" else KalmanCusum(filters)


def choose_signals(
    detector: Detector, available: Collection[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The signals to watch, and the default ones dropped since their bands are not `available`."""

    def lacking(name: str) -> list[str]:
        return [band for band in bands_of([name], available) if band not in available]

    found = ", ".join(sorted(available)) or "none"
    if detector.signals:
        for name in filter(lacking, detector.signals):
            raise InputError(
                f"The signal {name} needs {' and '.join(lacking(name))}, which the source lacks. "
                f"It has: {found}. Remove {name} from signals under [detector]."
            )
        return detector.signals, ()

    optical = kalman_defaults(detector.preset, detector.rule)["signals"]
    own = [name for name in detector.directions if name not in SIGNALS]
    extra = [name for name in (*RADAR_BANDS, *own) if name in available and not detector.preset]
    chosen = (*(name for name in optical if not lacking(name)), *extra)
    if not chosen:
        raise InputError(
            f"The source has none of the default signals, {', '.join(optical)}. It has: {found}. "
            "Name some of these as signals under [detector]."
        )
    has_optical = any(name in SIGNALS and name not in RADAR_BANDS for name in available)
    return chosen, tuple(filter(lacking, optical)) if has_optical else ()


def bands_of(signals: Iterable[str], available: Collection[str] = ()) -> tuple[str, ...]:
    """What must be read for `signals`. An index that is `available` is taken as it is."""
    parts = (
        (name,) if name in available or name not in SIGNALS else SIGNALS[name].bands
        for name in signals
    )
    return tuple(dict.fromkeys(band for bands in parts for band in bands))
