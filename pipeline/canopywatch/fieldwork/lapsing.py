"""Decide whether a patch has changed so much since it was seen that its marks lapse."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from canopywatch.core.dates import decode_dates
from canopywatch.core.grid import Grid, Window
from canopywatch.core.layers import LATEST_CHANGE_DATE, WORSENED_DATE
from canopywatch.fieldwork.ground import touching
from canopywatch.fieldwork.marks import Mark
from canopywatch.io.storage import Folder
from canopywatch.products.opening import StoredLayer

LATER_DATES = {WORSENED_DATE.name: "worsened", LATEST_CHANGE_DATE.name: "changed again"}
"""The layers that date a later change of confirmed ground, with the words for that change."""

_SMALL_SHARE = 0.25
"""The share of the seen ground that may be added to it, or may change again."""
_EDGE_HA = 1.0
"""Late edges may exceed that share up to this area, since a small patch is mostly edge."""
_BEYOND_EDGE_HA = 0.1
"""The new ground that may lie more than a pixel from the seen ground."""
_CHANGED_AGAIN_HA = 0.5
"""The most ground that may change again, however large the patch is."""


@dataclass(frozen=True)
class Lapsing:
    """The rule by which marks lapse, on the rasters in the folder `maps`."""

    maps: Folder
    grid: Grid

    def reason(
        self,
        seen: Sequence[tuple[Mark, np.ndarray]],
        unseen: np.ndarray,
        newest: Mapping[str, str | None],
    ) -> str | None:
        """Say why the marks of a patch lapse, or return None if they stand.

        Args:
            seen: Each mark with the pixels of the patch for which it is the latest.
            unseen: The other pixels of the patch.
            newest: The patch's day in each of the `LATER_DATES` that the maps have.
        """
        covered = np.sort(np.concatenate([pixels for _, pixels in seen]))
        on_edge = np.unique(touching(unseen, covered, self.grid)[0])
        seen_ha, unseen_ha = self._hectares(len(covered)), self._hectares(len(unseen))
        if (
            unseen_ha > min(seen_ha, max(_EDGE_HA, _SMALL_SHARE * seen_ha))
            or self._hectares(len(unseen) - len(on_edge)) > _BEYOND_EDGE_HA
        ):
            return f"the patch has grown by {unseen_ha:,.2f} ha"
        for name, day in newest.items():
            later_ha = self._hectares(
                sum(
                    self._count_later(name, pixels, mark.seen_until)
                    for mark, pixels in seen
                    if (day or "") > mark.seen_until
                    # A further change that is no graver does not put a real one in doubt.
                    and (name == WORSENED_DATE.name or mark.visit.review != "real")
                )
            )
            if later_ha > min(_CHANGED_AGAIN_HA, _SMALL_SHARE * seen_ha):
                return f"{later_ha:,.2f} ha have {LATER_DATES[name]}"
        return None

    def _hectares(self, pixels: int) -> float:
        return round(pixels * self.grid.pixel_ha, 6)

    def _count_later(self, name: str, pixels: np.ndarray, day: str) -> int:
        """Count the `pixels` whose date in a layer is after `day`. Without the layer, all count."""
        stored = self.maps.exists(f"{name}.tif") and StoredLayer.find(self.maps, name)
        if not stored or not day:
            return len(pixels)
        rows, cols = np.divmod(pixels, self.grid.width)
        top, left = int(rows.min()), int(cols.min())
        window = Window(top, left, int(rows.max()) - top + 1, int(cols.max()) - left + 1)
        days = decode_dates(stored.read(window)[0, rows - top, cols - left])
        return int((days > np.datetime64(day)).sum())
