"""The colours and the legend of each layer on the map."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from canopywatch.core.layers import CHANGE_DATE, STATUS, Layer, Status
from canopywatch.products.styles import STATUS_CLASSES, classes_of, month_colours, rgb

CHANGE = "change"
"""The first layer of a map: the month of confirmation, with the statuses that need attention."""
NOT_COMPUTED = ("Not computed (stripes)", "#4d5560")
_LESSER_STATUSES = (
    Status.PROVISIONAL,
    Status.BELOW_MAPPING_UNIT,
    Status.UNSEEN,
    Status.SHORT_HISTORY,
)
_LESSER_OPACITY, _STRIPE_OPACITY, _STRIPE_PIXELS = 170, 110, 12
_SIGNED = ("#b2182b", "#f7f7f7", "#2166ac")
_RISING = ("#fff3c4", "#f37819", "#6a176e")


@dataclass(frozen=True)
class Legend:
    """What the colours of a layer mean."""

    title: str
    ramp: tuple[str, ...] = ()
    ends: tuple[str, str] = ("", "")
    """The values at the two ends of `ramp`."""
    classes: dict[str, str] = field(default_factory=dict)
    """The colour of each label."""


def colour_change(
    status: np.ndarray, dates: np.ndarray, months: Collection[str]
) -> tuple[np.ndarray, Legend]:
    """Return the (y, x, RGBA) of change by month, with nothing over stable ground."""
    palette = np.zeros((256, 4), np.uint8)
    for code in _LESSER_STATUSES:
        palette[code] = (*rgb(STATUS_CLASSES[code][1]), _LESSER_OPACITY)
    palette[Status.CONFIRMED] = (*rgb(STATUS_CLASSES[Status.CONFIRMED][1]), 255)
    by_month, legend = _colour_dates(CHANGE_DATE, dates, months)
    colours = np.where(by_month[..., 3:] > 0, by_month, palette[status])
    classes = dict(STATUS_CLASSES[code] for code in _LESSER_STATUSES)
    title = "Month of confirmation" if legend.ramp else "No confirmed change"
    return colours, Legend(title, legend.ramp, legend.ends, classes)


def colour_layer(
    layer: Layer, values: np.ndarray, months: Collection[str]
) -> tuple[np.ndarray, Legend]:
    """Return the (y, x, RGBA) of a layer's stored `values`. Dates span at least `months`."""
    if layer.is_date:
        return _colour_dates(layer, values, months)
    colours = np.zeros((*values.shape, 4), np.uint8)
    if classes := classes_of(layer):
        hidden = (Status.NO_DATA,) if layer.name == STATUS.name else (0,)
        shown = {code: entry for code, entry in classes.items() if code not in hidden}
        for code, (_, colour) in shown.items():
            colours[values == code] = (*rgb(colour), 255)
        return colours, Legend(layer.description, classes=dict(shown.values()))
    known = np.isfinite(values) & (values != layer.nodata) & (values != 0)
    if not known.any():
        return colours, Legend(f"{layer.description}: none in view")
    numbers = values[known].astype(float)
    high = float(np.percentile(abs(numbers), 99))
    low, ramp = (-high, _SIGNED) if numbers.min() < 0 else (0, _RISING)
    for channel, stops in enumerate(np.transpose([rgb(colour) for colour in ramp])):
        colours[known, channel] = np.interp(numbers, np.linspace(low, high, len(ramp)), stops)
    colours[known, 3] = 255
    return colours, Legend(layer.description, ramp, (f"{low:.2g}", f"{high:.2g}"))


def stripe(screen: np.ndarray, where: np.ndarray) -> None:
    """Stripe a (y, x, RGBA) picture, so that ground not computed never passes for unchanged."""
    rows, cols = np.arange(len(where))[:, np.newaxis], np.arange(where.shape[1])
    screen[where & ((rows + cols) % _STRIPE_PIXELS < 2)] = (*rgb(NOT_COMPUTED[1]), _STRIPE_OPACITY)


def _colour_dates(
    layer: Layer, dates: np.ndarray, months: Collection[str]
) -> tuple[np.ndarray, Legend]:
    colours, found = np.zeros((*dates.shape, 4), np.uint8), dates[dates > 0] // 100
    ends = (found.min(), found.max()) if found.size else ()
    by_month = month_colours([*months, *(f"{end // 100}-{end % 100:02}" for end in ends)])
    if not by_month:
        return colours, Legend(f"{layer.description}: none in view")
    numbers = [int(month.replace("-", "")) for month in by_month]
    ramp = np.array([(*rgb(colour), 255) for colour in by_month.values()], np.uint8)
    colours[dates > 0] = ramp[np.searchsorted(numbers, found)]
    span = (min(by_month), max(by_month))
    return colours, Legend(layer.description, tuple(by_month.values()), span)
