"""A band corrected for terrain as it is read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from canopywatch.cube.terrain import Slopes
from canopywatch.observations import ALL, Series


@dataclass(frozen=True)
class Flattened:
    series: Series
    slopes: Slopes
    suns: Sequence[Any]
    """Each date's azimuth and elevation, or None to leave it as it is."""
    minnaert_k: float

    @property
    def factor(self) -> int:
        return self.series.factor

    def read(self, rows: slice = ALL, dates: slice = ALL) -> np.ndarray:
        values, slopes = self.series.read(rows, dates).copy("K"), self.slopes.rows(rows)
        for image, sun in zip(values, self.suns[dates], strict=True):
            if sun:
                image *= slopes.minnaert(sun[0], sun[1], self.minnaert_k)
        return values
