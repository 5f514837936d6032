"""Why a pixel has its status: a verdict, a table and a figure."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from canopywatch.core.layers import (
    CHANGE_KIND,
    CONFIDENCE,
    LATEST_CHANGE_DATE,
    PROVISIONAL_STRENGTH,
)
from canopywatch.display import Facts, facts_as_html
from canopywatch.explore.verdict import Verdict
from canopywatch.io.storage import Folder
from canopywatch.kernels.pooling import ADJOINING_THRESHOLD, SIDE, THRESHOLD
from canopywatch.pages.quicklooks import data_url
from canopywatch.products.publishing import save_files
from canopywatch.products.styles import CONFIDENCE_CLASSES, KIND_CLASSES, STATUS_CLASSES
from canopywatch.state.output import explaining_storage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 110
_IMAGE_STYLE = "max-width:100%;margin-top:1em"
_POOLED = (
    "Pooling: the change is too faint for this pixel alone, but lasted in its tile of "
    f"{SIDE} × {SIDE} pixels. A tile needs a score of {THRESHOLD:g}, or of "
    f"{ADJOINING_THRESHOLD:g} beside one that has reached that. The dates and the magnitude are "
    "the tile's. So faint a change may have begun months before it showed, or months after a "
    "drought gave the tile its onset."
)


@dataclass(frozen=True, repr=False, eq=False)
class Explanation(Verdict, Facts):
    """One pixel through time. In Jupyter it shows its facts and its figure."""

    def plot(self) -> "Figure":
        """Image chips, a panel for each signal, and the evidence for change below."""
        from canopywatch.explore.figure import draw_figure

        return draw_figure(self)

    def save(self, folder: str | Path, name: str = "pixel") -> tuple[str, str]:
        """Write the figure as `name`.png and the table as `name`.csv, and return their paths."""
        target = Folder(str(folder) if "://" in str(folder) else str(Path(folder).expanduser()))
        with explaining_storage(f"Cannot write to {target}", "Choose a folder that is writable."):
            sheet = self.table.to_csv(index=False).encode()
            save_files(target, {f"{name}.png": _png(self.plot()), f"{name}.csv": sheet})
        return target.path(f"{name}.png"), target.path(f"{name}.csv")

    def facts(self) -> tuple[str, dict[str, str]]:
        rows = {"Status": STATUS_CLASSES[self.status][0]}
        if self.provisional_date:
            strength = self.trace.layers[PROVISIONAL_STRENGTH.name]
            rows["Suspected"] = f"since {self.provisional_date}, with a strength of {strength:.1f}"
        if self.change_date:
            if self.last_intact_date:
                rows["Last intact"] = str(self.last_intact_date)
            sizes = (
                f"{name} {size:+.3f}" for name, size in self.magnitude.items() if np.isfinite(size)
            )
            rows |= {
                "Began": str(self.onset_date),
                "Confirmed": str(self.change_date),
                "Magnitude": ", ".join(sizes),
                "Alerts": str(self.trace.layers["alert_count"]),
            }
        if self.trace.is_pooled:
            rows["Found by"] = _POOLED
        if kind := self.trace.layers.get(CHANGE_KIND.name, 0) % 255:
            confidence = self.trace.layers[CONFIDENCE.name]
            rows["Kind"] = KIND_CLASSES[int(kind)][0]
            rows["Confidence"] = CONFIDENCE_CLASSES[int(confidence)][0]
        for label, day in (("Worsened", self.worsened_date), ("Recovered", self.recovered_date)):
            if day:
                rows[label] = str(day)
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


def _png(figure: "Figure") -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=_DPI)
    return content.getvalue()
