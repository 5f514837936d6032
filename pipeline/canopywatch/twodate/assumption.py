"""Test the assumption that little has changed, on which Autochange, CVA and MAD rest.

These methods learn what is usual from the area, so a change that covers much of it looks usual and
is not mapped. This test does not learn from the bulk of the area. It measures each forest pixel
against the fifth of the forest that lost least, in units of reflectance or NDVI.
"""

import numpy as np

from canopywatch.core.layers import STATUS, Status
from canopywatch.core.signals import normalised_difference
from canopywatch.cube.images import NEAR_INFRARED, RED, find_band
from canopywatch.twodate.fitting import Model, ModelOutput, PixelSample

UNMAPPED_LOSS = ModelOutput(
    "unmapped_loss", "Share of the forest that looks cleared but is not mapped as changed"
)
MAX_UNMAPPED_LOSS = 0.1

_FOREST_NDVI = 0.6
_RED_RISE, _NDVI_FALL = 0.02, 0.15
"""The least change that looks like lost canopy."""
_UNCHANGED = 0.2
"""The test needs this share of the forest to have remained."""
_FEWEST_PIXELS = 200


def unmapped_loss(model: Model, before: PixelSample, after: PixelSample, max_red: float) -> float:
    """Return the share of the sampled forest that looks cleared but that `model` calls stable.

    It is NaN if the images share neither red nor NDVI, or if there is too little forest.
    """
    red = [_band(sample, RED) for sample in (before, after)]
    ndvi = [_band(sample, ("NDVI",)) for sample in (before, after)]
    forest = _is_forest(red[0], _band(before, NEAR_INFRARED), ndvi[0], max_red)
    if np.sum(forest) < _FEWEST_PIXELS:
        return np.nan
    if red[0] is not None and red[1] is not None:
        cleared = _has_risen(red[0][forest], red[1][forest], _RED_RISE)
    elif ndvi[0] is not None and ndvi[1] is not None:
        cleared = _has_risen(-ndvi[0][forest], -ndvi[1][forest], _NDVI_FALL)
    else:
        return np.nan
    status = model.apply(*(s.pixels.compress(forest, axis=1) for s in (before, after)))[STATUS.name]
    return float(np.mean(cleared & (status != Status.CONFIRMED)))


def assumption_warnings(share: float) -> tuple[str, ...]:
    """Return the warning that a result of `unmapped_loss` calls for, if any."""
    if not share > MAX_UNMAPPED_LOSS:
        return ()
    return (
        f"The map probably misses much of the change: {share:.0%} of what looked like forest at "
        "the earlier date looks cleared at the later one, but is mapped as stable. The method "
        "assumes that little of the area has changed. If much was felled, widen the area or "
        "monitor it with run. Otherwise mask out fields, compare cloudless dates of one season, "
        "or lower the threshold.",
    )


def _is_forest(
    red: np.ndarray | None,
    near_infrared: np.ndarray | None,
    ndvi: np.ndarray | None,
    max_red: float,
) -> np.ndarray:
    """Tell which pixels are dark in red and, unlike water, green, as far as the bands show."""
    if red is not None and near_infrared is not None:
        ndvi = normalised_difference(near_infrared, red)
    if red is None:
        return np.array(False) if ndvi is None else ndvi > _FOREST_NDVI
    return red <= max_red if ndvi is None else (red <= max_red) & (ndvi > _FOREST_NDVI)


def _has_risen(earlier: np.ndarray, later: np.ndarray, least: float) -> np.ndarray:
    """Tell which values rose by `least` more than the fifth that rose least, in earlier units."""
    # The lowest values are still forest, so their spread shows a higher gain or more noise.
    old, new = (np.ptp(np.quantile(values, [0.02, _UNCHANGED])) for values in (earlier, later))
    rise = later * (old / new if new > old > 0 else 1) - earlier
    return rise > np.quantile(rise, _UNCHANGED) + least


def _band(sample: PixelSample, choices: tuple[str, ...]) -> np.ndarray | None:
    """Return the first of `choices` that the sample has, on a scale of 0 to 1."""
    band = find_band(sample.bands, choices)
    return None if band is None else sample.pixels[band] * sample.reflectance_scale(band)
