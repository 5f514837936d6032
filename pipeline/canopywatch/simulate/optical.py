"""What Sentinel-2 and Landsat record of the ground, through the sky, as their files store it."""

from datetime import datetime

import numpy as np

from canopywatch.core.grid import Window
from canopywatch.core.signals import QUALITY
from canopywatch.simulate import sky as scl
from canopywatch.simulate.landscape import MARGIN, Landscape
from canopywatch.simulate.scenario import BANDS
from canopywatch.simulate.schedule import LANDSAT, Overpass
from canopywatch.simulate.sky import Sky, draw_sky
from canopywatch.simulate.surface import reflect, spectrum

BASELINE_4 = datetime(2022, 1, 25)
LANDSAT_CLEAR = 21824

_TEN_METRE_BANDS = ("B02", "B03", "B04")
_QA_PIXEL = np.full(12, LANDSAT_CLEAR, np.uint16)
_QA_PIXEL[[scl.SHADOW, *scl.CLOUDS, scl.SNOW]] = 23888, 22280, 22280, 54596, 30048

# Haze and thin cloud scatter more blue than red, whereas bare ground reflects more red than blue.
_CLOUD = spectrum(0.70, 0.60, 0.60, 0.62, 0.66, 0.48, 0.36)
_SNOW = spectrum(0.38, 0.37, 0.37, 0.38, 0.40, 0.07, 0.06)
_SHADOW_LOSS = spectrum(0.35, 0.5, 0.55, 0.62, 0.7, 0.78, 0.78)
_HAZE = spectrum(1.3, 1.1, 1.0, 0.95, 0.7, 0.6, 0.5)
_SENSOR_NOISE = spectrum(0.002, 0.002, 0.002, 0.002, 0.004, 0.0025, 0.002)
_LANDSAT_GAIN = spectrum(0.93, 0.98, 1.04, 1.0, 0.98, 0.98, 1.0)


def optical_steps(scene: Overpass) -> dict[str, int]:
    """Return the scene's bands, and the width of their pixels in 10 m pixels."""
    bands = (*scene.scenario.bands, QUALITY)
    if scene.sensor == LANDSAT:
        return {band: 3 for band in bands if band != "B05"}
    return {band: 1 if band in _TEN_METRE_BANDS else 2 for band in bands}


def encoding(scene: Overpass) -> tuple[float, float]:
    """Scale and offset: reflectance = stored × scale + offset."""
    if scene.sensor == LANDSAT:
        return 0.0000275, -0.2
    return 0.0001, -0.1 if scene.time >= BASELINE_4 else 0.0


def is_clear(scene: Overpass, quality: np.ndarray) -> np.ndarray:
    if scene.sensor == LANDSAT:
        return quality == LANDSAT_CLEAR
    return (quality == scl.VEGETATION) | (quality == scl.BARE)


def is_cloud(scene: Overpass, quality: np.ndarray) -> np.ndarray:
    return np.isin(quality, _QA_PIXEL[list(scl.CLOUDS)] if scene.sensor == LANDSAT else scl.CLOUDS)


def enlarge(values: np.ndarray, factor: int) -> np.ndarray:
    """Return the same picture in pixels `factor` times smaller."""
    return values if factor == 1 else values.repeat(factor, axis=1).repeat(factor, axis=0)


def render_optical(scene: Overpass, land: Landscape) -> dict[str, np.ndarray]:
    """Stored values over the landscape's window, each band at its own resolution."""
    steps, window = optical_steps(scene), land.window
    coarse = steps.pop(QUALITY)
    sky = draw_sky(scene, window, coarse)
    gain, path = _atmosphere(scene, window, coarse)
    shift = (scene.noise / "shift").generator().normal(0, 0.3, 2).clip(-1, 1)
    scale, offset = encoding(scene)
    stored = {}
    for (band, step), ground in zip(steps.items(), reflect(scene, land, tuple(steps)), strict=True):
        row = BANDS.index(band)
        passed, added = _through_sky(sky, row, gain[row], path * _HAZE[row])
        values = _sample(_sample(ground, step, shift[0], 0), step, shift[1], 1)
        values *= enlarge(passed, coarse // step)
        values += enlarge(added, coarse // step)
        values += _SENSOR_NOISE[row] * (scene.noise / band).white(window, step)
        stored[band] = np.rint((values - offset) / scale).clip(1, 65535).astype(np.uint16)
    return stored | {QUALITY: _classify(scene, land, sky, coarse)}


def _atmosphere(scene: Overpass, window: Window, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the gain of each band and the haze that correction and view angle leave."""
    noise = scene.noise / "atmosphere"
    generator = noise.generator()
    overall = 1 + 0.035 * generator.normal() + 0.018 * scene.orbit.side
    by_band = overall + 0.015 * generator.normal(size=(len(BANDS), 1))
    if scene.sensor == LANDSAT:
        by_band *= _LANDSAT_GAIN
    mottle = 1 + 0.035 * (noise / "mottle").smooth(window, 7, step)
    haze = 0.002 * (generator.gamma(3) - 3) + 0.004 * scene.season.dust
    return (
        by_band.astype(np.float32)[:, :, None] * mottle,
        float(haze) + 0.0035 * (noise / "haze").fractal(window, (60, 8), step),
    )


def _through_sky(
    sky: Sky, row: int, gain: np.ndarray, haze: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the factor on the ground's reflectance, and the light added to it."""
    lit = gain * (1 - _SHADOW_LOSS[row] * sky.shadow) * (1 - sky.cloud)
    return lit * (1 - sky.snow), lit * sky.snow * _SNOW[row] + gain * sky.cloud * _CLOUD[row] + haze


def _sample(values: np.ndarray, step: int, shift: float, axis: int) -> np.ndarray:
    """Blur, shift and thin out one axis to pixels `step` wide, dropping its margin."""
    centre, sigma = (step - 1) / 2 + shift, 0.2 + 0.3 * step
    taps = np.arange(np.ceil(centre - 2.6 * sigma), centre + 2.6 * sigma).astype(int)
    weights = np.exp(-(((taps - centre) / sigma) ** 2) / 2)
    length = values.shape[axis] - 2 * MARGIN
    along = values.swapaxes(0, axis)
    first, *others = (
        along[MARGIN + tap : MARGIN + tap + length : step] * float(weight)
        for tap, weight in zip(taps, weights / weights.sum(), strict=True)
    )
    for other in others:
        first += other
    return first.swapaxes(0, axis)


def _classify(scene: Overpass, land: Landscape, sky: Sky, step: int) -> np.ndarray:
    if scene.sensor == LANDSAT:
        return _QA_PIXEL[sky.classes]
    events, day = land.events, scene.season.day
    bare = np.zeros(land.tone.shape, bool)
    bare.reshape(-1)[events.pixels] = (events.canopy_lost(day) > 0.8) & (day < events.day + 240)
    bare = bare[MARGIN:-MARGIN:step, MARGIN:-MARGIN:step]
    return np.where(bare & (sky.classes == scl.VEGETATION), np.uint8(scl.BARE), sky.classes)
