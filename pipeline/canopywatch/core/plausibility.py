"""The last guard: values that cannot be reflectance, and maps that are unlikely to be right.

Both are signs of a misread input that no earlier check foresaw. Impossible values stop the work.
An unlikely map only earns a warning, since a storm or a fire can make one too.
"""

from collections.abc import Mapping

import numpy as np

from canopywatch.core.observations import Observations
from canopywatch.core.signals import BOUNDED, COMMON_NAMES
from canopywatch.errors import InputError

_SAMPLE_ROWS, _SAMPLE_COLUMNS = 8, 128
_FEWEST_VALUES, _FEWEST_DATES = 20, 10
_LIMITS_OF_A_DATE = (-1.0, 2.5)
"""No median of a band or an index lies beyond these, even on snow or cloud that a mask missed."""
_USUAL_LIMITS = (-0.03, 1.0)
"""Atmospheric correction and snow take some dates beyond these, but not most."""
_FAR_BELOW_ZERO, _FEWEST_NEGATIVE_DATES = -0.05, 3
_DARKEST_PEAK = 0.001
_BRIGHT_RED = 0.2
"""Only water is far brighter in red than in the near infrared, and it stays below this."""

_MASS_SHARE, _MASS_MONTHS, _MASS_PIXELS = 1 / 3, 3, 100
_MOSTLY = 0.5
_MONITORED = ("stable", "provisional", "confirmed", "below_mapping_unit")

JOB_REMEDY = (
    "Check assets under [source], and set scale and offset there so that stored value × scale + "
    "offset is reflectance from 0 to 1. If only some dates are wrong, mend or remove their scenes."
)


def check_reflectance(observations: Observations, remedy: str = JOB_REMEDY) -> None:
    """Raise `InputError` if a block's clear optical values cannot be reflectance or an index.

    A few rows of forest are sampled. `remedy` is the last sentence of the message.
    """
    forest = observations.forest
    (wooded,) = np.nonzero(2 * (counts := forest.sum(axis=1)) > counts.max())
    rows = wooded[:: max(1, -(-len(wooded) // _SAMPLE_ROWS))]
    step = max(1, counts.max() // _SAMPLE_COLUMNS)
    usual = {}
    for name in observations.variables:
        if name in BOUNDED and rows.size:
            lines = [observations.signal(name, slice(row, row + 1))[:, 0, ::step] for row in rows]
            sample = np.concatenate(lines, axis=1)
            if fault := _impossible(name, sample, observations.times):
                raise InputError(f"{name} holds values such as {fault}. {remedy}")
            if np.isfinite(sample).any(axis=1).sum() >= _FEWEST_DATES:
                usual[name] = np.nanmedian(sample)
    red, near_infrared = usual.get("B04", 0), usual.get("B8A", usual.get("B08", 1))
    if red > max(_BRIGHT_RED, 2 * near_infrared):
        raise InputError(
            f"The red band holds values such as {red:.2f}, and the near infrared such as "
            f"{near_infrared:.2f}, as on no land. Check the names and the order of the bands."
        )


def _impossible(name: str, sample: np.ndarray, times: np.ndarray) -> str | None:
    """Describe what is impossible in a (time, pixel) sample, if anything is."""
    counts = np.isfinite(sample).sum(axis=1)
    # NaN is sorted last.
    medians = np.sort(sample, axis=1)[np.arange(len(sample)), np.maximum(counts - 1, 0) // 2]
    (low, high), seen, is_band = _LIMITS_OF_A_DATE, counts > 0, name in COMMON_NAMES
    beyond = (medians < low) | (medians > high)
    kind = "reflectance" if is_band else "index from -1 to 1"
    # One odd pixel proves nothing, so it takes many pixels or many dates.
    if beyond.sum() < _FEWEST_DATES:
        beyond &= counts >= _FEWEST_VALUES
    for date in np.flatnonzero(beyond):
        return f"{medians[date]:g} on {times[date].astype('M8[D]')}, which is no {kind}"
    (negative,) = np.nonzero((medians < _FAR_BELOW_ZERO) & (counts >= _FEWEST_VALUES))
    if is_band and len(negative) >= max(_FEWEST_NEGATIVE_DATES, seen.sum() / 10):
        since = times[negative[0]].astype("M8[D]")
        return (
            f"{medians[negative[0]]:.3g} on {len(negative)} dates from {since} on, as if an offset "
            "had been subtracted twice, or one that was never added"
        )
    if seen.sum() < _FEWEST_DATES:
        return None
    usual = np.median(medians[seen])
    if usual > _USUAL_LIMITS[1]:
        return f"{usual:.3g} on most dates, which is no {kind}"
    if is_band and usual < _USUAL_LIMITS[0]:
        return f"{usual:.3g} on most dates, as if an offset had been subtracted twice"
    if np.nanmax(np.abs(sample)) < _DARKEST_PEAK:
        return f"{usual:.3g} and none above {_DARKEST_PEAK}, as if it had been scaled twice"
    return None


def map_warnings(
    pixels: Mapping[str, float], by_month: Mapping[str, float], pixel_area: float = 1
) -> list[str]:
    """Return a sentence or two for each reason to doubt a map, with the likely causes.

    Args:
        pixels: The area of each `Status`, by its name in lower case.
        by_month: The area that was confirmed in each month, by YYYY-MM.
        pixel_area: The area of one pixel, in the same unit.
    """
    pixels = {name: area / pixel_area for name, area in pixels.items()}
    by_month = {month: area / pixel_area for month, area in by_month.items()}
    monitored = sum(pixels.get(name, 0) for name in _MONITORED)
    short, unseen = pixels.get("short_history", 0), pixels.get("unseen", 0)
    seen = monitored + short + unseen
    if not seen:
        return [
            "No pixel was ever clear, so nothing is monitored. Likely causes: a cloud mask of "
            "another kind than it was taken for, a fill value that hides the data, scenes that "
            "miss the area, or a forest mask that leaves nothing."
        ]

    def portion(count: float) -> str:
        start = f"{count / seen:.0%} of the forest is not monitored"
        return start if monitored else "Nothing is monitored"

    warnings = []
    if short > _MOSTLY * seen or (short and not monitored):
        warnings.append(
            f"{portion(short)}, for too few clear views in the history. Likely causes: a history "
            "that is short or cloudy, scenes that are missing, or a cloud mask that hides too much."
        )
    if unseen > _MOSTLY * seen or (unseen and not monitored):
        warnings.append(
            f"{portion(unseen)}, for lack of a clear view since monitoring began or for months. "
            "Likely causes: a monitor_start close to or after the last scene, a gap in the scenes, "
            "cloud, or a fire or flood that the cloud mask hides."
        )
    return warnings + _mass_alert(monitored, pixels.get("provisional", 0), by_month)


def _mass_alert(monitored: float, provisional: float, by_month: Mapping[str, float]) -> list[str]:
    by_month = {month: count for month, count in by_month.items() if count}
    months, counts = np.array(list(by_month), "M8[M]"), np.array(list(by_month.values()))
    length = np.timedelta64(_MASS_MONTHS, "M")
    spans = {
        first: counts[(months >= first) & (months < first + length)].sum()
        for first in np.sort(months)
    }
    first = max(spans, key=spans.__getitem__, default=None)
    confirmed = 0 if first is None else spans[first]
    share = max(confirmed, provisional) / max(monitored, 1)
    if monitored < _MASS_PIXELS or share < _MASS_SHARE:
        return []
    span = f"within {_MASS_MONTHS} months from {first}"
    when = span if confirmed >= provisional else "provisionally"
    return [
        f"{share:.0%} of the monitored area alerted at once, {when}. Unless a storm, a fire or a "
        "large felling explains it, likely causes are a change of scale, offset, processing "
        "baseline or sensor, cloud or snow that the mask missed, a drought, or fields that no "
        "forest mask excludes. Explain a few of those pixels before anyone goes to look."
    ]
