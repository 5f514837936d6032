"""The ground's reflectance on one day: mixtures of a few spectra that follow the seasons."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit

from canopywatch.simulate.events import Event
from canopywatch.simulate.landscape import Landscape
from canopywatch.simulate.noise import Noise
from canopywatch.simulate.scenario import BANDS
from canopywatch.simulate.schedule import Overpass
from canopywatch.simulate.seasons import Season
from canopywatch.simulate.stands import Cover, StandCover

MINNAERT_K = 0.5


def spectrum(*values: float) -> np.ndarray:
    """Return a column with one value for each of `BANDS`."""
    return np.array(values, np.float32)[:, None]


_LEAVES = spectrum(0.022, 0.041, 0.019, 0.075, 0.450, 0.190, 0.076)
_LEAFLESS = spectrum(0.033, 0.044, 0.060, 0.090, 0.215, 0.215, 0.125)
_NEEDLES = spectrum(0.016, 0.028, 0.016, 0.048, 0.230, 0.095, 0.043)
_EVERGREEN = spectrum(0.020, 0.040, 0.021, 0.070, 0.340, 0.155, 0.062)
_DEAD_TREES = spectrum(0.031, 0.043, 0.054, 0.080, 0.175, 0.200, 0.125)
_SLASH = spectrum(0.044, 0.070, 0.092, 0.130, 0.235, 0.295, 0.190)
_HERBS = spectrum(0.030, 0.058, 0.042, 0.110, 0.390, 0.230, 0.115)
_CROP = spectrum(0.028, 0.062, 0.032, 0.105, 0.480, 0.200, 0.095)
_SOIL = spectrum(0.060, 0.105, 0.130, 0.165, 0.250, 0.320, 0.245)
_LUSHNESS = spectrum(-0.3, 0.3, -0.7, 0.2, 1.0, 0.15, -0.15)
"""The relative change of each band when a canopy grows denser."""
_THIRST = spectrum(0.35, 0.3, 1.0, 0.3, -0.1, 0.7, 1.1)


def reflect(scene: Overpass, land: Landscape, bands: tuple[str, ...]) -> Iterator[np.ndarray]:
    """Yield the reflectance of each band in turn at 10 m, with the landscape's margin."""
    season, stands, events = scene.season, land.stands, land.events
    main, second = _stand_spectra(scene, season, stands)
    lost = events.canopy_lost(season.day)
    opened = _opened_spectra(scene, season, land)
    light = land.tone * _illumination(scene, land)
    unpaved = (1 - stands.road) * light
    paved = stands.road * light * 0.6
    for band in map(BANDS.index, bands):
        values = (second[band] - main[band]).take(stands.index)
        values *= land.admixture
        values += main[band].take(stands.index)
        flat = values.reshape(-1)
        flat[events.pixels] = _mix(flat[events.pixels], opened[band], lost)
        values *= unpaved
        values += paved * _SOIL[band]
        yield values


def _mix(first: np.ndarray, second: np.ndarray, share: np.ndarray | float) -> np.ndarray:
    return first + (second - first) * share


def _in_leaf(season: Season, lateness: np.ndarray | float) -> np.ndarray:
    """Return 0 in winter and up to 1 in summer, for plants that are `lateness` days behind."""
    flush = expit((season.spring_day - 118 - lateness) / 7)
    fall = expit((292 - season.autumn_day - lateness) / 11)
    return (flush * fall).astype(np.float32)


def _stand_spectra(
    scene: Overpass, season: Season, stands: StandCover
) -> tuple[np.ndarray, np.ndarray]:
    """Return the spectra of each stand's main and second component, as (band, stand)."""
    noise, ids = Noise(scene.scenario.seed) / "growth", stands.ids
    stress = season.dryness * (0.2 + 0.8 * (noise / "soil").uniform(ids))
    lateness = 4 * (noise / "late").normal(ids) + 2 * (noise / "late" / season.year).normal(ids)
    if scene.scenario.climate == "rainy":
        trees = conifers = _EVERGREEN * (1 + 0.07 * _LUSHNESS * np.cos(season.spring_day / 58.1))
    else:
        ageing = 1 - 0.2 * np.clip((season.autumn_day - 170) / 110, 0, 1) * (_LUSHNESS > 0)
        trees = _mix(_LEAFLESS, _LEAVES * ageing, _in_leaf(season, lateness) * (1 - 0.12 * stress))
        conifers = _NEEDLES * (1 + 0.15 * _LUSHNESS * (_in_leaf(season, 25) - 1))
    own = (noise / "vigour").drifting(season.day / 150, ids)
    dry = (noise / "thirst").drifting(season.day / 60, ids)
    condition = 1 + _LUSHNESS * (0.075 * season.vigour + 0.04 * own)
    condition = condition * (1 + _THIRST * (0.14 * stress + 0.07 * season.thirst + 0.075 * dry))
    condition *= _sunlit(scene)
    fields = _mix(_SOIL, _CROP, _field_greenness(noise, season, stands) * (1 - 0.4 * stress))
    return (
        np.where(stands.wooded, trees * condition, fields).astype(np.float32),
        np.where(stands.wooded, conifers * condition, _SOIL).astype(np.float32),
    )


def _field_greenness(noise: Noise, season: Season, stands: StandCover) -> np.ndarray:
    """Crops rotate each year and end in a harvest; meadows are mown every seven weeks."""
    day = season.spring_day
    sown = 70 + 90 * (noise / "crop" / season.year).uniform(stands.ids)
    crop = expit((day - sown - 25) / 10) * expit((sown + 125 - day) / 3)
    regrown = np.minimum((day - sown) % 50 / 30, 1)
    meadow = 0.5 + _in_leaf(season, -20) * (0.1 + 0.4 * regrown)
    return np.where(stands.cover == Cover.CROP, crop, meadow)


def _opened_spectra(scene: Overpass, season: Season, land: Landscape) -> np.ndarray:
    """Return the spectra of what takes the place of the lost canopy, as (band, event)."""
    events = land.events
    growing = 1.0 if scene.scenario.climate == "rainy" else 0.25 + 0.75 * _in_leaf(season, 0)
    overgrown = float(growing) * (1 - np.exp(-events.years_since(season.day) / 1.3))
    ground = _mix(_SLASH, _HERBS, overgrown)
    standing = np.zeros(len(Event), np.float32)
    standing[[Event.WINDTHROW, Event.THINNING, Event.DIEBACK]] = 0.4, 0.4, 1
    return _mix(ground, _DEAD_TREES, standing[events.kind]) * _sunlit(scene)


def _sunlit(scene: Overpass) -> float:
    """Under a low sun more of a rough surface lies in its own shade."""
    return float(0.6 + 0.45 * np.sin(np.radians(scene.sun[1])))


def _illumination(scene: Overpass, land: Landscape) -> np.ndarray:
    """Brightness of the slopes against level ground, by Minnaert's law."""
    azimuth, elevation = np.radians(scene.sun)
    east, north = (float(f(azimuth) / np.tan(elevation)) for f in (np.sin, np.cos))
    incidence = east * land.normal[0] + north * land.normal[1] + land.normal[2]
    return np.maximum(incidence, 0.05) ** MINNAERT_K
