"""Why a pixel has its status: a verdict, a table and a figure."""

import io
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from canopywatch.display import Facts, facts_as_html
from canopywatch.explore.imagery import Chip
from canopywatch.explore.tracing import Trace
from canopywatch.job import Detector
from canopywatch.layers import LATEST_CHANGE_DATE, Status
from canopywatch.products.dates import decode_dates
from canopywatch.products.palette import STATUS_CLASSES
from canopywatch.products.report.images import data_url
from canopywatch.runner.output import explaining_storage
from canopywatch.storage import Folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 110
_IMAGE_STYLE = "max-width:100%;margin-top:1em"


@dataclass(frozen=True, repr=False, eq=False)
class Explanation(Facts):
    """One pixel through time. In Jupyter it shows its facts and its figure."""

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
    def onset_date(self) -> date | None:
        return self._date("onset_date")

    @property
    def change_date(self) -> date | None:
        """The day of the first confirmation."""
        return self._date("change_date")

    @property
    def magnitude(self) -> dict[str, float]:
        """By signal, the mean departure between onset and confirmation; else NaN."""
        return dict(zip(self.signals, self.trace.layers["magnitude"].tolist(), strict=True))

    @property
    def leading_signal(self) -> str:
        """The one that departed furthest towards disturbance, in units of its noise floor."""
        means = self.table.groupby("signal")["departure"].mean()
        sizes = pd.Series(self.magnitude) if self.change_date else means
        signals = [self.detector.signal(name) for name in sizes.index]
        sizes = sizes * [signal.direction / signal.min_sigma for signal in signals]
        return str(sizes.idxmax()) if sizes.notna().any() else self.signals[0]

    def plot(self) -> "Figure":
        """Image chips, a panel for each signal, and the evidence for change below."""
        from canopywatch.explore.figure import draw_figure

        return draw_figure(self)

    def save(self, folder: str | Path, name: str = "pixel") -> tuple[str, str]:
        """Write the figure as `name`.png and the table as `name`.csv, and return their paths."""
        target = Folder(str(folder) if "://" in str(folder) else str(Path(folder).expanduser()))
        with explaining_storage(f"Cannot write to {target}", "Choose a folder that is writable."):
            target.write(f"{name}.png", _png(self.plot()))
            target.write(f"{name}.csv", self.table.to_csv(index=False).encode())
        return target.path(f"{name}.png"), target.path(f"{name}.csv")

    def facts(self) -> tuple[str, dict[str, str]]:
        rows = {"Status": STATUS_CLASSES[self.status][0]}
        if self.change_date:
            sizes = (
                f"{name} {size:+.3f}" for name, size in self.magnitude.items() if np.isfinite(size)
            )
            rows |= {
                "Began": str(self.onset_date),
                "Confirmed": str(self.change_date),
                "Magnitude": ", ".join(sizes),
                "Alerts": str(self.trace.layers["alert_count"]),
            }
        if (latest := self._date(LATEST_CHANGE_DATE.name)) not in (None, self.change_date):
            rows["Latest event"] = f"confirmed {latest}"
        days = self.table["date"].drop_duplicates()
        history = int((days < pd.Timestamp(self.monitor_start)).sum())
        rows["Clear views"] = f"{history} in the history and {len(days) - history} since" + (
            f"; the last of {days.max():%Y-%m-%d}" if len(days) else ""
        )
        if self.notes:
            rows["Notes"] = " ".join(self.notes)
        return self.place, rows

    def _repr_html_(self) -> str:
        figure = self.plot()
        figure.suptitle("")  # the facts above it say the same
        picture = data_url(_png(figure))
        image = f'<img src="{picture}" alt="The pixel over time" style="{_IMAGE_STYLE}">'
        return facts_as_html(*self.facts()) + image

    def _date(self, layer: str) -> date | None:
        day: date | None = decode_dates(np.atleast_1d(self.trace.layers.get(layer, 0)))[0].item()
        return day


def _png(figure: "Figure") -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=_DPI)
    return content.getvalue()
