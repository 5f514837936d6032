"""The shortest history with which each detector can start."""

from collections.abc import Collection, Iterable
from datetime import date

from canopywatch.core.scenes import WINTER_GAP_DAYS
from canopywatch.job.detector import Detector

MIN_HISTORY_DAYS = 365
ORBIT_BURN_IN = 4
"""The acquisitions from which a radar orbit's offset is estimated before it is monitored."""

_FEWEST_DATES = {"mosum": 6, "extremes": 1}
_ALTERNATIVE = (
    'For a shorter history, choose method = "mosum" or "extremes" with its default normalise.'
)


def needs_year(detector: Detector) -> bool:
    """Tell whether the detector learns the seasons from the history, or cancels them instead."""
    fits_seasons = detector.method == "mosum" and detector.harmonics > 0
    return detector.method not in _FEWEST_DATES or detector.normalise == "none" or fits_seasons


def period_fault(history_start: date, monitor_start: date) -> str | None:
    """Return the error message for a [period] whose history is under a year, or else None."""
    if (days := (monitor_start - history_start).days) >= MIN_HISTORY_DAYS:
        return None
    return (
        f"[period] has {days} days of history, from {history_start} to {monitor_start}, and the "
        "seasons need a year. Set history_start earlier: two or three years are best."
    )


def job_fault(detector: Detector, history_start: date, monitor_start: date) -> str | None:
    """Return the error message for a [period] that is too short for `detector`, or else None."""
    fault = period_fault(history_start, monitor_start)
    return f"{fault} {_ALTERNATIVE}" if fault and needs_year(detector) else None


def covers_seasons(days: Iterable[date], monitor_start: date) -> bool:
    """Tell whether the first of `days` is early enough for the seasons to be learned."""
    return _span(days, monitor_start) >= MIN_HISTORY_DAYS - WINTER_GAP_DAYS


def history_fault(
    detector: Detector, days: Collection[date], monitor_start: date, *, only_radar: bool
) -> str | None:
    """Return the error message if scenes of these `days` are too short a history, or else None."""
    history = {day for day in days if day < monitor_start}
    remedy = "Start monitoring later, or add earlier scenes."
    if needs_year(detector):
        if covers_seasons(history, monitor_start):
            return None
        first = f"The first scene is of {min(days)}, which leaves" if days else "There are"
        return (
            f"{first} {_span(history, monitor_start)} days of history before monitor_start = "
            f"{monitor_start}, and the seasons need a year. {remedy} {_ALTERNATIVE}"
        )
    fewest = max(_FEWEST_DATES[detector.method], ORBIT_BURN_IN if only_radar else 0)
    if len(history) >= fewest:
        return None
    return (
        f"The history before monitor_start = {monitor_start} has scenes of {len(history)} "
        f'{"date" if len(history) == 1 else "dates"}, and method = "{detector.method}" needs '
        f"{fewest}{' of radar' if only_radar else ''}. {remedy}"
    )


def history_warning(days: Collection[date], monitor_start: date) -> str | None:
    """Return the warning for an accepted history that lacks some seasons, or else None."""
    if covers_seasons(days, monitor_start):
        return None
    return (
        f"The history of {_span(days, monitor_start)} days lacks some seasons, so stands that "
        "shed their leaves while their neighbours keep them will raise false alerts."
    )


def _span(days: Iterable[date], monitor_start: date) -> int:
    return max((monitor_start - min(days, default=monitor_start)).days, 0)
