"""What the numbers in a user's cube mean: their scale and offset.

Metadata alone cannot tell. Libraries keep a scene's processing baseline after its offset was
removed, drop it where it was not, and subtract offsets that are gone already. So a sample of the
pixels decides, and the metadata counts where the pixels leave doubt.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from canopywatch.core import offset as esa
from canopywatch.core.offset import DARK_BANDS, NEAR_INFRARED, Claim
from canopywatch.core.signals import COMMON_NAMES
from canopywatch.cube.adapter.acquisitions import Slices

_ESA_OFFSET, _FIRST_DAY = esa.OFFSET * esa.SCALE, np.datetime64(esa.FIRST_DAY_WITH_OFFSET, "D")
_LANDSAT_SCALE, _LANDSAT_OFFSET, _LANDSAT_FLOOR = 0.0000275, -0.2, 6000
"""Collection 2 stores black as 7273, far above dark ground in reflectance × 10,000."""
_LARGEST_UNSCALED = 2.5
_MARGIN = 150
"""How far below ESA's offset the darkest tenth of the ground may lie, in stored values."""
_STEP_TOLERANCE, _INFRARED_TOLERANCE = 0.04, 0.08
_DATE_TOLERANCES = {**dict.fromkeys((*DARK_BANDS, "B12"), 0.03), "B11": 0.05}
"""How far a single date may stray from its season."""
_OFFSET_REMEDY = (
    "(if the values hold it, give the dates a coordinate or column esa_offset of 0 or 1000)"
)
_FEWEST_PIXELS, _FEWEST_DATES, _SEASON_DAYS = 20, 3, 30


@dataclass(frozen=True)
class Declared:
    """What a band's attributes say: a stored value v means v × scale + offset."""

    scale: float = 1
    offset: float = 0
    is_from_catalogue: bool = False
    """Whether these are an asset's, as stackstac lists them whether it applied them or not."""

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> Self:
        scale = number_in(attrs, "scale_factor", "scales")
        offset = number_in(attrs, "add_offset", "offsets")
        # A scale of 1 or more under this name is the size of Earth Engine's pixels.
        if scale is None and (plain := number_in(attrs, "scale")) and plain < 1:
            scale, offset = plain, number_in(attrs, "offset")
        if scale and offset and scale < 0.01 and offset == -esa.OFFSET:
            offset *= scale  # ESA states its offset in stored values
        if (scale or 1, offset or 0) != (1, 0):
            return cls(scale or 1, offset or 0)
        asset = {**raster_band(attrs), **attrs}
        scale, offset = number_in(asset, "raster:scale"), number_in(asset, "raster:offset")
        return cls(scale, offset or 0, True) if scale and scale != 1 else cls()


def raster_band(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the fields of STAC's raster extension that stackstac lists for a band."""
    listed = attrs.get("raster:bands")
    fields = listed[0] if isinstance(listed, list) and listed else listed
    return {f"raster:{k}": v for k, v in fields.items()} if isinstance(fields, dict) else {}


def number_in(attrs: Mapping[Any, Any], *keys: str) -> float | None:
    """Return the first finite number that one of the attributes `keys` holds."""
    for key in filter(attrs.__contains__, keys):
        with suppress(TypeError, ValueError, IndexError):
            if math.isfinite(number := float(np.ravel(attrs[key])[0])):
                # By way of text, 0.0001 in single precision becomes 0.0001 again.
                return float(f"{number:.7g}") if abs(number) < 1 else number
    return None


def find_conversion(
    samples: Mapping[str, np.ndarray], declared: Declared, slices: Slices, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return (time,) offsets and scales, by which a value v means (v + offset) × scale.

    `samples` holds clear (time, pixel) values of one index, or of a few bands that are stored
    alike, the darkest first and the brightest last. Values in an unknown unit are left for the last
    guard to refuse.
    """
    offsets, scales = np.zeros(len(slices.times)), np.ones(len(slices.times))
    by_baseline = {esa.judge_by_metadata(baseline, "") for baseline in slices.baselines}
    for family in np.unique(slices.families):
        dates = slices.families == family
        sample = {name: values[dates] for name, values in samples.items()}
        scale, offset = _find_scale(sample, declared, family, notes)
        is_optical = next(iter(sample)) in COMMON_NAMES
        may_be_esa = is_optical and family in ("sentinel-2", "")
        # One attribute speaks for all dates, though ESA's offset began in 2022.
        is_doubted = declared.is_from_catalogue or (may_be_esa and np.isclose(offset, -_ESA_OFFSET))
        is_stated = bool(offset) and not (is_doubted and scale == esa.SCALE)
        shifts = np.full(dates.sum(), offset if is_stated else 0.0)
        if may_be_esa and not is_stated:
            series = _Series(sample, scale, slices.select(dates), notes)
            if _lowest(series.first) < _LARGEST_UNSCALED:
                is_raw = scale == esa.SCALE or family == "sentinel-2"
                shifts = -_ESA_OFFSET * series.count_offsets(bool(offset), is_raw)
        elif not is_optical and {Claim.ADDED, Claim.NEVER_ADDED} <= by_baseline:
            notes.append(f"{next(iter(sample))} was computed from bands WITHOUT ESA's offset")
        # In single precision, -0.1 / 0.0001 is exactly -1000, as in a run.
        offsets[dates], scales[dates] = shifts / scale, scale
    return offsets.astype(np.float32), scales.astype(np.float32)


def _find_scale(
    sample: Mapping[str, np.ndarray], declared: Declared, family: str, notes: list[str]
) -> tuple[float, float]:
    """Return the scale and the offset that make reflectance or an index, but for ESA's offset."""
    name = list(sample)[-1]
    values = sample[name][np.isfinite(sample[name])]
    is_band = name in COMMON_NAMES
    subject = "bands are" if is_band else f"{name} is"
    level = np.percentile(abs(values), 50 if is_band else 90) if values.size else np.nan
    # No scale is larger than 1. Such a number is a divisor, or the size of xee's pixels.
    if declared != Declared() and declared.scale <= 1:
        # Attributes outlive the arithmetic that applied them.
        if level <= _LARGEST_UNSCALED and declared.scale < 0.1:
            return 1, 0
        if is_band and np.isclose(declared.scale, _LANDSAT_SCALE) and not declared.offset:
            declared = Declared(declared.scale, _LANDSAT_OFFSET)
        offset = (
            f" {declared.offset:+g}" if declared.offset and not declared.is_from_catalogue else ""
        )
        notes.append(f"{subject} value × {declared.scale:g}{offset}, as declared")
        return declared.scale, declared.offset
    smallest = 1500 if not is_band else 800 if name in NEAR_INFRARED else 255
    if not level > smallest or not (family or (values % 1 == 0).all()):
        return 1, 0
    floor = min(_lowest(_by_date(values, 10)) for values in sample.values())
    if is_band and floor > _LANDSAT_FLOOR and family in ("landsat", ""):
        notes.append("bands are stored as in Landsat Collection 2")
        return _LANDSAT_SCALE, _LANDSAT_OFFSET
    notes.append(f"{subject} stored × 10,000")
    return esa.SCALE, 0


class _Series:
    """The dates of a sample, which ESA's offset shifts against each other."""

    def __init__(
        self, sample: Mapping[str, np.ndarray], scale: float, slices: Slices, notes: list[str]
    ) -> None:
        self.slices, self.times, self.notes = slices, slices.times, notes
        # Felling darkens the near infrared, so there the brighter ground is unchanged.
        self.floors = {
            name: _by_date(values, 75 if name in NEAR_INFRARED else 10) * scale
            for name, values in sample.items()
        }
        """For each sampled band, the reflectance of its unchanged ground on each date."""
        self.band, self.first = next(iter(self.floors.items()))
        self.dark = self.first if self.band in DARK_BANDS else np.full(len(self.times), np.nan)
        self.is_shown = np.isfinite(sample[self.band]).sum(axis=1) >= _FEWEST_PIXELS

    def count_offsets(self, is_declared: bool, is_raw: bool) -> np.ndarray:
        """Return how often each date holds ESA's offset: 1, 0, or -1 if it was removed twice.

        `is_declared` says that the cube or its catalogue gave all dates an offset, and `is_raw`
        that the values may be Sentinel-2's as they were delivered.
        """
        slices, dark, lowest = self.slices, self.dark, _lowest(self.dark)
        has_baseline, stated = np.isfinite(slices.baselines), np.isfinite(slices.stated_offsets)
        is_declared &= has_baseline.any() or not (lowest >= 0 and _count(lowest) == 0)
        claims = np.array(list(map(esa.judge_by_metadata, slices.baselines, slices.removed)))
        late = (claims != Claim.NEVER_ADDED) & (has_baseline | is_declared)
        is_open = np.isin(claims, (Claim.ADDED, Claim.UNKNOWN))
        carried, doubts = np.zeros(len(dark)), list[str]()
        if has_baseline.any() or is_declared:
            for dates, expected in ((is_open, True), (claims == Claim.REMOVED, False)):
                carried[late & dates] = self._check_claim(late & dates, ~late, expected)
            was_subtracted = (dark < 0).any() or -1 in carried
            by_date = -1.0 * (dark < 0) if was_subtracted else ~(_count(dark) < 1)
            carried = np.where(late & (claims == Claim.PERHAPS_REMOVED), by_date, carried)
        elif not stated.any():
            carried = self._count_without_baselines(is_raw, doubts)
        if self.band in DARK_BANDS and not stated.any():
            carried = self._with_exceptions(carried, is_open)
        self.notes += [] if carried.any() else doubts
        carried[stated] = slices.stated_offsets[stated] * esa.SCALE / _ESA_OFFSET
        for sign, what in ((1, "is removed from"), (-1, "was removed twice, and is restored on")):
            if len(days := self.times[carried * sign > 0].astype("M8[D]")):
                span = f"{len(days)} slices from {days[0]} to {days[-1]}"
                self.notes.append(f"ESA's offset of 0.1 {what} {span}")
        if late.any() and not carried.any():
            self.notes.append("ESA's offset of 0.1 has been removed already")
        return carried

    def _check_claim(self, dates: np.ndarray, early: np.ndarray, expected: bool) -> int:
        """Judge `dates` together: as their metadata has it, unless the pixels disprove it."""
        if np.isfinite(lowest := _lowest(self.dark[dates])):
            # Earth Search leaves no value below zero when it removes the offset.
            return int(np.fmin(_count(lowest), 1)) if expected else -int(lowest < 0)
        steps = [_typical(floor[dates]) - _typical(floor[early]) for floor in self.floors.values()]
        nearest = {
            int(np.clip(round(step / _ESA_OFFSET), -1, 1)) for step in steps if np.isfinite(step)
        }
        return nearest.pop() if len(nearest) == 1 else int(expected)

    def _count_without_baselines(self, is_raw: bool, doubts: list[str]) -> np.ndarray:
        """Find the offset by the pixels alone, from ESA's first day on or everywhere."""
        floors, late = self.floors, self.times >= _FIRST_DAY
        levels = np.array([_lowest(self.dark[~late]), _lowest(self.dark[late])])
        before, after = _count(levels)
        if is_raw and _count(np.fmin(*levels)) == 1:
            return np.ones(len(late))
        if after < 1:
            return -1.0 * (is_raw & np.where(late, after < 0, before < 0))
        # Felling brightens the red too, but it does not raise the near infrared as well.
        steps = np.array([_seasonal_step(floor, late, self.times) for floor in floors.values()])
        is_loose = np.isin(list(floors), NEAR_INFRARED) & is_raw & (len(floors) > 2)
        tolerances = np.where(is_loose, _INFRARED_TOLERANCE, _STEP_TOLERANCE)
        fits = abs(steps - _ESA_OFFSET) < tolerances
        # A felling shortly before hides the step from a comparison of seasons.
        sudden = np.array([_sudden_step(floor, late) for floor in floors.values()])
        is_sudden = (
            is_raw and len(steps) > 2 and (abs(sudden - _ESA_OFFSET) < _STEP_TOLERANCE).all()
        )
        if is_sudden or (fits.all() and (is_raw or len(steps) > 1)):
            return late.astype(float)
        if fits.all() or (is_raw and before < 1 and levels[1] >= _ESA_OFFSET):
            doubts.append(
                f"ESA's offset is NOT removed, although {self.band} is brighter from "
                f"{_FIRST_DAY} on {_OFFSET_REMEDY}"
            )
        return np.zeros(len(late))

    def _with_exceptions(self, carried: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        """Correct `carried` on the `is_open` dates, as archives mix old and reprocessed scenes.

        Dates that are too dark for the offset lose it. Those that are bright enough gain it, if
        most of them lie 0.1 above their season in every band, which haze and snow do not.
        """
        too_dark = is_open & (carried == 1) & (_count(self.dark) < 1)
        if (too_dark & self.is_shown).any():
            carried = np.where(too_dark, 0, carried)
        levels = {name: floor - _ESA_OFFSET * carried for name, floor in self.floors.items()}
        is_plain = self.is_shown & (_count(levels[self.band]) < 1)
        is_bright = is_open & (carried < 1) & (levels[self.band] >= _ESA_OFFSET)
        if len(levels) < 2 or is_plain.sum() < _FEWEST_DATES:
            return carried
        times, days = self.times, pd.DatetimeIndex(self.times).dayofyear.to_numpy()

        def fits(date: int) -> bool:
            apart = abs((days[is_plain] - days[date] + 182) % 365 - 182)
            in_season = apart <= max(_SEASON_DAYS, apart.min())
            # Where the forest has changed, only the neighbouring dates resemble this one.
            is_near = abs(times[is_plain] - times[date]) <= np.timedelta64(_SEASON_DAYS, "D")
            return any(
                all(
                    abs(level[date] - _ESA_OFFSET - _typical(level[is_plain][like]))
                    < _DATE_TOLERANCES.get(name, _INFRARED_TOLERANCE)
                    for name, level in levels.items()
                )
                for like in (in_season, is_near)
            )

        verdicts = list(map(fits, np.flatnonzero(is_bright & self.is_shown).tolist()))
        if sum(verdicts) >= max(_FEWEST_DATES, len(verdicts) / 2):
            return carried + is_bright
        if len(verdicts) >= max(_FEWEST_DATES, is_plain.sum() / 10) and any(verdicts):
            self.notes.append(
                f"ESA's offset is NOT removed from {len(verdicts)} bright dates, which may be "
                f"hazy instead {_OFFSET_REMEDY}"
            )
        return carried


def _count(floors: np.ndarray | float) -> np.ndarray:
    """Return `esa.count_offsets` for the reflectance of the darkest ground in a dark band."""
    stored = np.round(np.divide(floors, esa.SCALE), 6)
    return esa.count_offsets(stored, stored, _MARGIN)


def _sudden_step(floor: np.ndarray, late: np.ndarray) -> float:
    """Return how far the first `late` dates lie above the last earlier ones."""
    before, after = (floor[part & np.isfinite(floor)] for part in (~late, late))
    return _typical(after[:_FEWEST_DATES]) - _typical(before[-_FEWEST_DATES:])


def _seasonal_step(floor: np.ndarray, late: np.ndarray, times: np.ndarray) -> float:
    """Return how far the `late` dates typically lie above the earlier ones of the same month."""
    frame = pd.DataFrame({"floor": floor, "month": pd.DatetimeIndex(times).month})
    after, before = (frame[part].groupby("month")["floor"].quantile(0.25) for part in (late, ~late))
    return _typical((after - before).to_numpy())


def _by_date(values: np.ndarray, percent: float) -> np.ndarray:
    """Return a percentile of each row of (time, pixel) values, or NaN where the row is empty."""
    ranks = (np.isfinite(values).sum(axis=1) * percent / 100).astype(int)
    return np.sort(values, axis=1)[np.arange(len(values)), ranks].astype(float)


def _lowest(floors: np.ndarray) -> float:
    """Return the level of the darkest dates, which one odd date among many does not set."""
    return _typical(floors, 10)


def _typical(values: np.ndarray, percent: float = 50) -> float:
    known = values[np.isfinite(values)]
    return float(np.percentile(known, percent)) if known.size else math.nan
