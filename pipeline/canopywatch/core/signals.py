"""The bands and indices that the product knows, each as one record, and their spellings."""

import difflib
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from canopywatch.errors import InputError

QUALITY = "quality"
"""A scene's cloud classification, whatever its sensor calls it."""

# Every optical sensor's bands go by the name of their Sentinel-2 counterpart.
COMMON_NAMES = {
    "B01": "coastal",
    "B02": "blue",
    "B03": "green",
    "B04": "red",
    "B05": "rededge1",
    "B06": "rededge2",
    "B07": "rededge3",
    "B08": "nir",
    "B8A": "nir08",
    "B09": "nir09",
    "B11": "swir16",
    "B12": "swir22",
}
RADAR_BANDS = ("VV", "VH", "HH", "HV")

RISES, FALLS = 1, -1
DIRECTIONS = {"rises": RISES, "falls": FALLS}
OWN_MIN_SIGMA = 0.01
"""The noise floor of a user's own variable or index, unless the user gives one."""
_STAND_INS = {"B8A": "B08", "VV": "HH", "VH": "HV"}


@dataclass(frozen=True)
class Signal:
    """A band or an index, which disturbance moves in a known direction."""

    name: str
    bands: tuple[str, ...]
    """The band itself, or the arguments of an index's formula."""
    direction: int
    min_sigma: float
    """The noise floor, in the signal's own unit."""
    formula: Callable[..., np.ndarray] | None = None
    canopy_rank: int = 0
    """Its place among the indices that tell a clearing and the leaf season: 1 is best, 0 none."""
    drought_rank: int = 0
    """Its place among the indices that show drought: 1 is best, 0 none."""
    is_bounded: bool = False
    """Whether it is optical and lies within ±1 on forest, so that values betray another unit."""
    is_positive: bool = False
    """Whether it stays far enough above zero in forest for normalisation to divide by it."""
    prefers_b08: bool = False
    """Whether seasons and comparisons compute it from B08 where they also have B8A."""

    @property
    def is_radar(self) -> bool:
        return self.bands[0] in RADAR_BANDS

    @property
    def choices(self) -> tuple[tuple[str, ...], ...]:
        """The sets of bands from which seasons and comparisons compute an index, the best first."""
        others = tuple(_STAND_INS.get(band, band) for band in self.bands)
        return (others, self.bands) if self.prefers_b08 else (self.bands, others)


def normalised_difference(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return (a − b) / (a + b), kept within ±1 where an offset has made a dark band negative."""
    total = a + b
    with np.errstate(all="ignore"):
        return np.where(total > 0, np.clip((a - b) / total, -1, 1), np.float32(np.nan))


def _brightness(*bands: np.ndarray) -> np.ndarray:
    return np.sqrt(sum(band * band for band in bands))


def _ireci(red: np.ndarray, edge1: np.ndarray, edge2: np.ndarray, edge3: np.ndarray) -> np.ndarray:
    return (edge3 - red) * edge2 / np.where(edge1 > 0, edge1, np.nan)


def _msavi(near_infrared: np.ndarray, red: np.ndarray) -> np.ndarray:
    return near_infrared + 0.5 - np.sqrt(np.maximum((near_infrared - 0.5) ** 2 + 2 * red, 0))


def _hue(short_wave: np.ndarray, near_infrared: np.ndarray, red: np.ndarray) -> np.ndarray:
    """Return the hue, in turns, of the three bands as red, green and blue.

    Bare soil is near 0.1 and a green canopy near 0.27. It runs from −0.5 to 0.5, to have no jump
    near soil.
    """
    r, g, b = short_wave, near_infrared, red
    high = np.maximum(np.maximum(r, g), b)
    with np.errstate(all="ignore"):
        chroma = high - np.minimum(np.minimum(r, g), b)
        sixths = np.select(
            [high == r, high == g], [(g - b) / chroma, 2 + (b - r) / chroma], 4 + (r - g) / chroma
        )
    return ((sixths / 6 + 0.5) % 1 - 0.5).astype(np.float32)


def _power_contrast(co: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """Return the normalised difference of two powers that are given in dB."""
    return normalised_difference(10 ** (co / 10), 10 ** (cross / 10))


_optical = partial(Signal, is_bounded=True)
_canopy = partial(_optical, direction=FALLS, min_sigma=0.02, formula=normalised_difference)
_FALLING_BANDS = ("B06", "B07", "B08", "B8A", "B09")
_RECORDS = (
    *(_optical(b, (b,), FALLS if b in _FALLING_BANDS else RISES, 0.01) for b in COMMON_NAMES),
    *(Signal(band, (band,), FALLS, 0.5) for band in RADAR_BANDS),
    _canopy("NDMI", ("B8A", "B11"), canopy_rank=2, drought_rank=1),
    _canopy("NDVI", ("B8A", "B04"), canopy_rank=1, drought_rank=3, is_positive=True),
    _canopy("NBR", ("B8A", "B12"), canopy_rank=3, drought_rank=2),
    _optical(
        "brightness", ("B03", "B04", "B8A", "B11"), RISES, 0.02, _brightness, prefers_b08=True
    ),
    _optical("MSAVI", ("B8A", "B04"), FALLS, 0.02, _msavi, prefers_b08=True),
    _optical("hue", ("B11", "B8A", "B04"), FALLS, 0.01, _hue, prefers_b08=True),
    Signal("IRECI", ("B04", "B05", "B06", "B07"), FALLS, 0.05, _ireci),
    Signal("ratio", ("VV", "VH"), RISES, 0.5, np.subtract),
    Signal("contrast", ("VV", "VH"), RISES, 0.04, _power_contrast),
)
SIGNALS = {signal.name: signal for signal in _RECORDS}
INDICES = {name: signal for name, signal in SIGNALS.items() if signal.formula}
BOUNDED = tuple(name for name, signal in SIGNALS.items() if signal.is_bounded)


def _ranked(rank: Callable[[Signal], int]) -> tuple[str, ...]:
    return tuple(signal.name for signal in sorted(filter(rank, _RECORDS), key=rank))


CANOPY_INDICES = _ranked(lambda signal: signal.canopy_rank)
DROUGHT_INDICES = _ranked(lambda signal: signal.drought_rank)

_SPELLINGS = (
    {name.upper(): name for name in SIGNALS}
    | {common.upper(): band for band, common in COMMON_NAMES.items()}
    | {"SWIR1": "B11", "SWIR2": "B12", "B08A": "B8A"}
)


def known_name(spelling: str) -> str | None:
    """Return the band or index that people write as `spelling`, such as B04 for b4 or red."""
    name = re.sub(r"[\s_-]", "", spelling).upper()
    return _SPELLINGS.get(re.sub(r"^B(\d)$", r"B0\1", name))


def canonical_name(spelling: str) -> str:
    """Return the `known_name`, or raise an error that suggests a known one."""
    if name := known_name(spelling):
        return name
    close = difflib.get_close_matches(spelling.upper(), _SPELLINGS, n=1)
    hint = f"Did you mean {known_name(close[0])}? " if close else ""
    raise InputError(f"Unknown band or index {spelling!r}. {hint}Known: {', '.join(SIGNALS)}.")
