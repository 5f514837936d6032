"""Names and colours of classes and months. Lightness keeps them apart for colour-blind readers."""

from collections.abc import Collection

import numpy as np

from canopywatch.layers import Status

STATUS_CLASSES = {
    Status.STABLE: ("Stable forest", "#c3d8cb"),
    Status.PROVISIONAL: ("Provisional", "#f4cf3a"),
    Status.CONFIRMED: ("Confirmed change", "#a8202a"),
    Status.BELOW_MAPPING_UNIT: ("Confirmed, below the mapping unit", "#8f9399"),
    Status.SHORT_HISTORY: ("Too little history", "#86b9ea"),
    Status.NOT_FOREST: ("Outside the forest mask", "#f0ede6"),
    Status.NO_DATA: ("No data or outside the area", "#ffffff"),
}

_EARLY_TO_LATE = ("#1b0c41", "#6a176e", "#bc3754", "#f37819")


def rgb(colour: str) -> tuple[int, ...]:
    return tuple(bytes.fromhex(colour[1:]))


def month_colours(months: Collection[str]) -> dict[str, str]:
    """A colour for every YYYY-MM from the first of `months` to the last, from dark to light."""
    if not months:
        return {}
    span = np.arange(np.datetime64(min(months)), np.datetime64(max(months)) + 1)
    if len(span) == 1:
        return {str(span[0]): STATUS_CLASSES[Status.CONFIRMED][1]}
    stops = np.array([rgb(colour) for colour in _EARLY_TO_LATE])
    places = np.linspace(0, len(stops) - 1, len(span))
    mixed = np.column_stack([np.interp(places, range(len(stops)), part) for part in stops.T])
    return {
        str(month): f"#{colour.tobytes().hex()}"
        for month, colour in zip(span, mixed.round().astype(np.uint8), strict=True)
    }
