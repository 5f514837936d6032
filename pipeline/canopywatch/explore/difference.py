"""The hectares on which two results differ, counted over the ground that both have computed."""

from dataclasses import dataclass

import numpy as np
from pyproj import CRS

from canopywatch.core.grid import Window
from canopywatch.core.layers import CHANGE_DATE, STATUS, Status
from canopywatch.errors import InputError
from canopywatch.explore.layers import Layers

_CONFIRMED = (Status.CONFIRMED, Status.BELOW_MAPPING_UNIT)


@dataclass(frozen=True)
class Difference:
    """How the confirmed change of two results differs, before the mapping unit is applied."""

    names: tuple[str, str]
    only_first_ha: float
    only_second_ha: float
    both_ha: float
    other_date_ha: float
    """The part of `both_ha` that the two confirm on different days."""
    compared_ha: float
    """The ground that both results monitor, and have computed so far."""
    is_complete: bool
    """Whether both results are known for the whole area."""

    @property
    def differing_ha(self) -> float:
        """The ground on which only one of the two confirms a change."""
        return self.only_first_ha + self.only_second_ha

    def __str__(self) -> str:
        ground = "that both monitor" if self.is_complete else "computed so far, not the whole area"
        if not self.compared_ha and not self.is_complete:
            return "No monitored ground has been computed for both yet."
        return (
            f"They differ on {self.differing_ha:,.2f} ha of the {self.compared_ha:,.2f} ha "
            f"{ground}. Only “{self.names[0]}” confirms {self.only_first_ha:,.2f} ha, and only "
            f"“{self.names[1]}” {self.only_second_ha:,.2f} ha. Both confirm {self.both_ha:,.2f} "
            f"ha, of which {self.other_date_ha:,.2f} ha on different days. "
            "No mapping unit is applied."
        )


class Comparison:
    """Counts each block once, so the totals outlast the blocks that a lazy result forgets."""

    def __init__(self, layers: dict[str, Layers]) -> None:
        (first, self._first), (second, self._second) = layers.items()
        self._names, grid = (first, second), self._first.grid
        if grid != self._second.grid:
            raise InputError(
                f"“{first}” and “{second}” lie on different grids: {grid}, and "
                f"{self._second.grid}. Compare results of one cube."
            )
        if CRS(grid.crs).axis_info[0].unit_name != "metre":
            raise InputError(
                f"Hectares need a CRS in metres, which {grid.crs} is not. Reproject the cube with "
                ".rio.reproject(), or show each result by itself."
            )
        self._counts: dict[Window, list[int]] = {}

    def update(self) -> Difference:
        """Count the blocks that have become known to both, and return the totals."""
        others, grid = self._second.ready_blocks(), self._first.grid
        for block in self._first.ready_blocks():
            for part in filter(None, map(block.overlap, others)):
                if part not in self._counts:
                    self._counts[part] = self._count(part)
        totals = np.reshape([*self._counts.values()], (-1, 5)).sum(axis=0) * grid.pixel_ha
        counted = sum(part.height * part.width for part in self._counts)
        only_first, only_second, both, other_date, compared = totals.tolist()
        is_complete = counted == grid.height * grid.width
        return Difference(
            self._names, only_first, only_second, both, other_date, compared, is_complete
        )

    def _count(self, part: Window) -> list[int]:
        pair = (self._first, self._second)
        status = [layers.values(STATUS.name, 0, part) for layers in pair]
        dates = [layers.values(CHANGE_DATE.name, 0, part) for layers in pair]
        monitored = (status[0] < Status.UNSEEN) & (status[1] < Status.UNSEEN)
        first, second = (np.isin(codes, _CONFIRMED) & monitored for codes in status)
        other_date = (dates[0] > 0) & (dates[1] > 0) & (dates[0] != dates[1])
        kinds = (first & ~second, second & ~first, first & second, first & second & other_date)
        return [int(kind.sum()) for kind in (*kinds, monitored)]
