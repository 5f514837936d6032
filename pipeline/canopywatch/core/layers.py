"""The map layers and their codes: what detectors produce and products write."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

import numpy as np

from canopywatch.core.grid import Layout, Window


class Status(IntEnum):
    """The codes of the `status` layer. Those below `UNSEEN` mean that the pixel is monitored."""

    STABLE = 0
    PROVISIONAL = 1
    CONFIRMED = 2
    BELOW_MAPPING_UNIT = 3
    UNSEEN = 252
    """The pixel has a history, but no clear view since monitoring began. Under the weighted rule
    this is also ground that has had none for months while the forest around it was seen."""
    SHORT_HISTORY = 253
    NOT_FOREST = 254
    NO_DATA = 255


class Confidence(IntEnum):
    """The codes of the `confidence` layer."""

    NONE = 0
    LOW = 1
    """The alert is provisional."""
    HIGH = 2
    """The alert is confirmed."""
    HIGHEST = 3
    """Later observations have confirmed the alert a second time."""


class ChangeKind(IntEnum):
    """The codes of the `change_kind` layer, from the mildest change to the gravest."""

    NONE = 0
    DECLINE = 1
    PARTIAL_LOSS = 2
    CLEARING = 3
    BURN = 4


@dataclass(frozen=True)
class Layer:
    """One output raster. Dates are stored as YYYYMMDD, 0 for none."""

    name: str
    dtype: str
    nodata: float
    description: str
    is_date: bool = False
    bands: tuple[str, ...] = ()
    """Names along a leading axis; empty for a plain (y, x) layer."""
    confirmed_only: bool = False
    """Whether the layer is nodata wherever status is not CONFIRMED."""


STATUS = Layer("status", "uint8", Status.NO_DATA, "Change status")
CHANGE_DATE = Layer("change_date", "int32", 0, "First confirmation", True, confirmed_only=True)
ONSET_DATE = Layer("onset_date", "int32", 0, "Probable start", True, confirmed_only=True)
LAST_INTACT_DATE = Layer(
    "last_intact_date", "int32", 0, "Last intact view before the onset", True, confirmed_only=True
)
ALERT_COUNT = Layer("alert_count", "uint8", 255, "Threshold crossings so far")
LAST_OBSERVED = Layer("last_observed", "int32", 0, "Newest clear observation", True)
LATEST_CHANGE_DATE = Layer(
    "latest_change_date", "int32", 0, "Confirmation of the newest event", True, confirmed_only=True
)
CONFIDENCE = Layer("confidence", "uint8", 255, "Confidence in the alert")
CHANGE_KIND = Layer("change_kind", "uint8", 255, "Gravest kind of change so far")
FIRST_KIND = Layer("first_kind", "uint8", 255, "Kind at confirmation")
WORSENED_DATE = Layer(
    "worsened_date", "int32", 0, "Newest change to a graver kind", True, confirmed_only=True
)
WORSENED_ONSET_DATE = Layer(
    "worsened_onset_date",
    "int32",
    0,
    "First view of the newest worsening",
    True,
    confirmed_only=True,
)
RECOVERED_DATE = Layer(
    "recovered_date", "int32", 0, "Return to the earlier course", True, confirmed_only=True
)
LIFE_LAYERS = (CONFIDENCE, CHANGE_KIND, FIRST_KIND, WORSENED_DATE, RECOVERED_DATE)
"""The layers that follow an alert after it is raised. Only the default rule produces them."""
PROVISIONAL_DATE = Layer("provisional_date", "int32", 0, "First view of the suspicion", True)
PROVISIONAL_STRENGTH = Layer(
    "provisional_strength", "float32", np.nan, "Evidence for the suspicion, in deviations"
)
PROVISIONAL_LAYERS = (PROVISIONAL_DATE, PROVISIONAL_STRENGTH)
"""The layers from which early warnings are chosen. They hold values only in provisional pixels."""
FLAG_DATE = Layer("flag_date", "int32", 0, "Flag of a provisional or confirmed change", True)
PROBABILITY = Layer("probability", "float32", np.nan, "Probability that an alert is a change")
MOST_ALERTS = 254

COVER = "cover"
"""A cube's (y, x) coordinate: STABLE in the forest, else NOT_FOREST or NO_DATA."""


def monitoring_layers(signals: tuple[str, ...]) -> tuple[Layer, ...]:
    """Return the layers that every detector produces."""
    magnitude = Layer(
        "magnitude",
        "float32",
        np.nan,
        "Mean departure from the forecast between onset and confirmation",
        bands=signals,
        confirmed_only=True,
    )
    return STATUS, CHANGE_DATE, ONSET_DATE, magnitude, ALERT_COUNT, LAST_OBSERVED


DETECTED_LAYERS = (
    *monitoring_layers(()),
    LATEST_CHANGE_DATE,
    *LIFE_LAYERS,
    LAST_INTACT_DATE,
    WORSENED_ONSET_DATE,
    *PROVISIONAL_LAYERS,
    FLAG_DATE,
    PROBABILITY,
)
"""Every layer that some detector produces. The bands of `magnitude` are not named here."""


class LayerSource(Protocol):
    """Layers before the mapping unit, readable block by block on any worker."""

    @property
    def layout(self) -> Layout: ...

    @property
    def layers(self) -> tuple[Layer, ...]: ...

    def read(self, block: Window, name: str) -> np.ndarray:
        """Return one layer in one of the layout's blocks, as (y, x) or (band, y, x)."""
        ...
