"""Chooses the signals that a detector watches, given the bands that a source has."""

from collections.abc import Collection, Iterable

from canopywatch.core.signals import RADAR_BANDS, SIGNALS
from canopywatch.errors import InputError
from canopywatch.job.defaults import kalman_defaults
from canopywatch.job.detector import Detector

_LEADING_INDICES = ("NDVI", "NDMI", "NBR")
_LEADING_RADAR = ("VH", "HV", "VV", "HH")


def leading_signals(signals: Collection[str]) -> tuple[str, ...]:
    """Return the index and the polarisation among `signals` that show disturbance best."""
    groups = (
        [name for name in group if name in signals] for group in (_LEADING_INDICES, _LEADING_RADAR)
    )
    return tuple(group[0] for group in groups if group)


def choose_signals(
    detector: Detector, available: Collection[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the signals to monitor, and the default ones whose bands are not `available`."""

    def lacking(name: str) -> list[str]:
        return [band for band in bands_of([name], available) if band not in available]

    found = ", ".join(sorted(available)) or "none"
    key = "signals" if detector.signals else "densities"
    given = tuple(detector.densities) if isinstance(detector.densities, dict) else ()
    if named := detector.signals or given:
        for name in filter(lacking, named):
            raise InputError(
                f"The signal {name} needs {' and '.join(lacking(name))}, which the source lacks. "
                f"It has: {found}. Remove {name} from {key} under [detector]."
            )
        return named, ()

    optical = kalman_defaults(detector.preset, detector.rule)["signals"]
    custom = [name for name in detector.directions if name not in SIGNALS]
    if detector.method != "kalman":
        return _space_time_signals(
            [n for n in (*SIGNALS, *custom) if not lacking(n)], custom, found
        ), ()
    extra = [name for name in (*RADAR_BANDS, *custom) if name in available and not detector.preset]
    chosen = (*(name for name in optical if not lacking(name)), *extra)
    if not chosen:
        raise InputError(
            f"The source has none of the default signals, {', '.join(optical)}. It has: {found}. "
            "Name some of these as signals under [detector]."
        )
    has_optical = any(name in SIGNALS and name not in RADAR_BANDS for name in available)
    return chosen, tuple(filter(lacking, optical)) if has_optical else ()


def _space_time_signals(possible: list[str], custom: list[str], found: str) -> tuple[str, ...]:
    if chosen := (*leading_signals(possible), *(name for name in custom if name in possible)):
        return chosen
    raise InputError(
        f"The source has no radar, nor the bands of {', '.join(_LEADING_INDICES)}. It has: "
        f"{found}. Name some of these as signals under [detector]."
    )


def bands_of(signals: Iterable[str], available: Collection[str] = ()) -> tuple[str, ...]:
    """Return the bands that `signals` need. An index that is `available` counts as a band."""
    parts = (
        (name,) if name in available or name not in SIGNALS else SIGNALS[name].bands
        for name in signals
    )
    return tuple(dict.fromkeys(band for bands in parts for band in bands))
