"""What the detector made of one pixel."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from canopywatch.core.dates import decode_dates
from canopywatch.core.layers import Status
from canopywatch.explore.imagery import Chip
from canopywatch.explore.tracing import Trace
from canopywatch.job import Detector


@dataclass(frozen=True, repr=False, eq=False)
class Verdict:
    """The values of an explanation, from which its text and its figure are made."""

    place: str
    status: Status
    monitor_start: date
    detector: Detector
    signals: tuple[str, ...]
    trace: Trace
    chips: tuple[Chip, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def table(self) -> pd.DataFrame:
        """A row for each clear observation of each signal."""
        return self.trace.table

    @property
    def last_intact_date(self) -> date | None:
        """The last clear view before the change, which only the weighted rule records."""
        return self._date("last_intact_date")

    @property
    def provisional_date(self) -> date | None:
        """The first view of the suspicion, if the pixel is provisional."""
        return self._date("provisional_date")

    @property
    def onset_date(self) -> date | None:
        return self._date("onset_date")

    @property
    def change_date(self) -> date | None:
        """The day of the first confirmation."""
        return self._date("change_date")

    @property
    def worsened_date(self) -> date | None:
        """The last day on which the change proved to have become graver."""
        return self._date("worsened_date")

    @property
    def recovered_date(self) -> date | None:
        """The day from which the pixel has been back at its earlier course."""
        return self._date("recovered_date")

    @property
    def magnitude(self) -> dict[str, float]:
        """Each signal's mean departure between onset and confirmation, or NaN without an alert."""
        return dict(zip(self.signals, self.trace.layers["magnitude"].tolist(), strict=True))

    @property
    def leading_signal(self) -> str:
        """The signal that departed furthest towards disturbance, in units of its noise floor."""
        means = self.table.groupby("signal")["departure"].mean()
        sizes = pd.Series(self.magnitude) if self.change_date else means
        signals = [self.detector.signal(name) for name in sizes.index]
        sizes = sizes * [signal.direction / signal.min_sigma for signal in signals]
        return str(sizes.idxmax()) if sizes.notna().any() else self.signals[0]

    def _date(self, layer: str) -> date | None:
        day: date | None = decode_dates(np.atleast_1d(self.trace.layers.get(layer, 0)))[0].item()
        return day
