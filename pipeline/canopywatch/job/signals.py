"""Chooses the signals that a detector watches, given the bands that a source has."""

import json
from collections.abc import Collection, Iterable, Mapping

from canopywatch.core.signals import (
    BOUNDED,
    CANOPY_INDICES,
    INDICES,
    RADAR_BANDS,
    SIGNALS,
    Signal,
    normalised_difference,
)
from canopywatch.errors import InputError
from canopywatch.job.defaults import kalman_defaults
from canopywatch.job.detector import Detector

_LEADING_RADAR = ("VH", "HV", "VV", "HH")
_BLUE, _SIGNALS_OF_RED = "B02", {"B04", "NDVI"}


def leading_signals(signals: Collection[str]) -> tuple[str, ...]:
    """Return the index and the polarisation among `signals` that show disturbance best."""
    groups = (
        [name for name in group if name in signals] for group in (CANOPY_INDICES, _LEADING_RADAR)
    )
    return tuple(group[0] for group in groups if group)


def choose_signals(
    detector: Detector, available: Collection[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the signals to monitor, and the default ones whose bands are not `available`."""

    def lacking(name: str) -> list[str]:
        bands = bands_of([name], available, detector.own_indices)
        return [band for band in bands if band not in available]

    key = "signals" if detector.signals else "densities"
    given = tuple(detector.densities) if isinstance(detector.densities, dict) else ()
    if named := detector.signals or given:
        for name in filter(lacking, named):
            raise InputError(
                f"The signal {name} needs {' and '.join(lacking(name))}, which the source lacks. "
                f"It has: {_listed(available)}. Remove {name} from {key} under [detector]."
            )
        _check_units(detector, [name for name in named if name not in available])
        return named, ()

    # Directions for the usual signals choose nothing, and those for any other variable choose it.
    usual = SIGNALS.keys() - INDICES.keys() | set(CANOPY_INDICES)
    custom = [name for name in detector.directions if name in available and name not in usual]
    ready_made = tuple(name for name in INDICES if name in available and not detector.preset)
    if detector.method != "kalman":
        leading = leading_signals([name for name in SIGNALS if not lacking(name)])
        if chosen := (*leading, *custom) or ready_made:
            return chosen, ()
        raise _no_signals(f"no radar, nor the bands of {', '.join(CANOPY_INDICES)}", available)
    optical = kalman_defaults(detector.preset, detector.rule)["signals"]
    extra = [name for name in (*RADAR_BANDS, *custom) if name in available and not detector.preset]
    chosen = (*(name for name in optical if not lacking(name)), *extra) or ready_made
    if not chosen:
        raise _no_signals(f"none of the default signals, {', '.join(optical)}", available)
    has_optical = any(name in usual and name in BOUNDED for name in available)
    return chosen, tuple(filter(lacking, optical)) if has_optical else ()


def judges_colour(detector: Detector, signals: Collection[str]) -> bool:
    """Tell whether the detector tests views for haze and for loss that darkens.

    Only the weighted rule does. It needs red as reflectance, so it does not test normalised
    signals or those in the data's own unit.
    """
    is_weighted = detector.method == "kalman" and detector.rule == "weighted"
    is_reflectance = detector.normalise == "none" and not detector.has_own_units
    return is_weighted and is_reflectance and not _SIGNALS_OF_RED.isdisjoint(signals)


def auxiliary_bands(
    detector: Detector, signals: Collection[str], available: Collection[str]
) -> tuple[str, ...]:
    """Return the `available` bands that the detector reads besides those of its `signals`.

    That is blue, which tells haze from bare ground when it is compared with red.
    """
    if not judges_colour(detector, signals):
        return ()
    is_watched = _BLUE in bands_of(signals, available, detector.own_indices)
    return (_BLUE,) if _BLUE in available and not is_watched else ()


def _listed(available: Collection[str]) -> str:
    return ", ".join(sorted(available)) or "none"


def _no_signals(lack: str, available: Collection[str]) -> InputError:
    """Return the error for a source without default signals, with settings that would serve."""
    example = min(available, key=lambda name: (name not in SIGNALS, name), default="B04")
    quoted = json.dumps(example, ensure_ascii=False)
    advice = f"Choose among these under [detector], as in signals = [{quoted}]"
    if example not in SIGNALS:
        advice += f', and say how forest loss moves it, as in directions = {{ {quoted} = "falls" }}'
    return InputError(f"The source has {lack}. It has: {_listed(available)}. {advice}.")


def _check_units(detector: Detector, computed: Iterable[str]) -> None:
    """Refuse to compute an index from unscaled bands, unless their scale cancels out of it."""
    for signal in map(detector.signal, computed if detector.has_own_units else ()):
        if not signal.is_radar and signal.formula is not normalised_difference:
            raise InputError(
                f"{signal.name} is computed from reflectance, but min_sigma or densities are too "
                "large for that unit. Give them for reflectance from 0 to 1."
            )


def bands_of(
    signals: Iterable[str],
    available: Collection[str] = (),
    own_indices: Mapping[str, Signal] | None = None,
) -> tuple[str, ...]:
    """Return the bands that `signals` need.

    An index that is `available` counts as a band, except that a user's own formula is applied
    wherever its bands are available.
    """
    bands: list[str] = []
    for name in signals:
        own = (own_indices or {}).get(name)
        index = own or INDICES.get(name)
        is_computed = name not in available or (own and set(own.bands) <= set(available))
        bands += index.bands if index and is_computed else [name]
    return tuple(dict.fromkeys(bands))
