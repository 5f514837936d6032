"""What to simulate."""

from dataclasses import dataclass
from datetime import date
from numbers import Integral, Real
from typing import Any, Literal, Self

from canopywatch.core.grid import Grid, Window
from canopywatch.core.signals import canonical_name
from canopywatch.errors import InputError
from canopywatch.job import Period
from canopywatch.job.history import period_fault

BANDS = ("B02", "B03", "B04", "B05", "B8A", "B11", "B12")
BLOCK = 384
"""Pixels a side of what is rendered at once: whole pixels at 10, 20 and 30 m."""

_CORNERS = {"temperate": (32633, 540_000, 5_250_000), "rainy": (32720, 480_000, 8_220_000)}
_SHARES = ("cut_share", "windthrow_share", "thinning_share", "dieback_share", "regrowth_share")
_RANGES = {
    "seed": (Integral, 0, 2**63),
    "size": (Integral, 8, 20_000),
    "cloudiness": (Real, 0, 1),
    "drought": (Real, 0, 3),
    "relief_m": (Real, 0, 500),
} | dict.fromkeys(_SHARES, (Real, 0, 1))


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A world and how it is observed. By default, change is far more common than in life.

    Shares are the chances that a forest stand meets an event, so small areas scatter round them.
    """

    seed: int = 0
    size: int = 384
    """Pixels of 10 m a side. A smaller world is the north-west corner of a larger one."""
    history_start: date = date(2019, 1, 1)
    monitor_start: date = date(2022, 1, 1)
    end: date = date(2022, 12, 31)
    dates: int | None = None
    """Sentinel-2 scenes over the whole period. None: 38 a year."""
    bands: tuple[str, ...] = ("B02", "B04", "B05", "B8A", "B11", "B12")
    climate: Literal["temperate", "rainy"] = "temperate"
    cloudiness: float = 0.35
    """Mean cloud cover of a scene outside winter and the rains. 0 also means no snow or veils."""
    drought: float = 1.0
    """Strength of a drought in the first monitored summer. It is not a change."""
    relief_m: float = 25.0
    """Standard deviation of the terrain's height."""
    cut_share: float = 0.08
    windthrow_share: float = 0.02
    thinning_share: float = 0.02
    dieback_share: float = 0.025
    regrowth_share: float = 0.05
    """Stands felled long before monitoring, which grow back throughout. Not a change."""
    radar: bool = False
    landsat: bool = False

    def __post_init__(self) -> None:
        period = Period(
            history_start=self.history_start, monitor_start=self.monitor_start, end=self.end
        )
        if fault := period_fault(period.history_start, period.monitor_start):
            raise InputError(fault)
        names = [self.bands] if isinstance(self.bands, str) else self.bands
        bands = tuple(dict.fromkeys(canonical_name(band) for band in names))
        for key, value in (dict(period) | {"end": period.last_day, "bands": bands}).items():
            object.__setattr__(self, key, value)
        self._check()

    @classmethod
    def rainy_season(cls, **changes: Any) -> Self:
        """Evergreen forest that cloud hides from November to April, seen by radar as well."""
        rains: dict[str, Any] = {"climate": "rainy", "radar": True, "drought": 0.0}
        return cls(**rains | changes)

    @property
    def grid(self) -> Grid:
        epsg, west, north = _CORNERS[self.climate]
        return Grid(epsg, west, north, 10, self.size, self.size)

    @property
    def blocks(self) -> list[Window]:
        return Window(0, 0, self.size, self.size).split(BLOCK)

    def _check(self) -> None:
        ranges = _RANGES | ({} if self.dates is None else {"dates": (Integral, 1, 100_000)})
        for key, (kind, low, high) in ranges.items():
            value = getattr(self, key)
            if not (isinstance(value, kind) and low <= float(value) <= high):
                noun = "a whole number" if kind is Integral else "a number"
                raise InputError(f"Scenario {key} = {value!r}: give {noun} from {low} to {high}.")
        if (total := sum(getattr(self, key) for key in _SHARES)) > 1 + 1e-9:
            raise InputError(
                f"The scenario's shares add up to {total:g}, but a stand meets one event at most. "
                f"Lower some of {', '.join(_SHARES)}."
            )
        if not self.bands or not set(self.bands) <= set(BANDS):
            raise InputError(f"Scenario bands = {self.bands}: choose among {', '.join(BANDS)}.")
        if self.climate not in _CORNERS:
            raise InputError(f"Scenario climate = {self.climate!r}: give {' or '.join(_CORNERS)}.")
