"""The land's division into compartments, and of those into forest stands or fields."""

from collections import defaultdict
from dataclasses import dataclass
from enum import IntEnum
from itertools import product

import numpy as np
import shapely
from rasterio import features

from canopywatch.core.grid import Window
from canopywatch.simulate.noise import Noise, pixel_corners
from canopywatch.simulate.scenario import Scenario

_COMPARTMENT = 56
_PARCELS = 64
"""More parcels than fit across a compartment, which keeps stand numbers unique."""


class Cover(IntEnum):
    """What a stand is, before any event."""

    BROADLEAF = 1
    CONIFER = 2
    MIXED = 3
    EVERGREEN = 4
    CROP = 5
    MEADOW = 6


@dataclass(frozen=True)
class StandCover:
    """The stands in a window. `index` points each pixel at its place in `ids` and `cover`."""

    ids: np.ndarray
    cover: np.ndarray
    index: np.ndarray
    road: np.ndarray
    """The share of each pixel under a track."""

    @property
    def wooded(self) -> np.ndarray:
        return self.cover <= Cover.EVERGREEN

    @property
    def forest(self) -> np.ndarray:
        return self.wooded[self.index] & (self.road < 0.4)


def lay_out_stands(scenario: Scenario, window: Window) -> StandCover:
    noise = Noise(scenario.seed) / "stands"
    rows, cols = pixel_corners(window)
    y = rows[:, None] + 3.5 * (noise / "bend y").smooth(window, 30)
    x = cols + 3.5 * (noise / "bend x").smooth(window, 30)
    row, col, border = _voronoi(noise / "compartments", y / _COMPARTMENT, x / _COMPARTMENT)
    compartment = (row + 2) * 512 + col + 2
    wooded = _is_wooded(noise, row, col)

    # Forest follows the ground, while fields are ruled straight.
    y = np.where(wooded, y + (noise / "ragged y").fractal(window, (7, 2.5)), rows[:, None])
    x = np.where(wooded, x + (noise / "ragged x").fractal(window, (7, 2.5)), cols)
    parcel = _parcels(noise, compartment, wooded, y - row * _COMPARTMENT, x - col * _COMPARTMENT)
    ids, first, index = np.unique(
        compartment * _PARCELS**2 + parcel, return_index=True, return_inverse=True
    )
    has_track = (noise / "tracks").smooth(window, 60) > -0.2
    road = np.clip(0.7 - 0.35 * _COMPARTMENT * border, 0, 1) * has_track
    return StandCover(
        ids=ids,
        cover=_cover(scenario, noise, ids, wooded.ravel()[first]),
        index=index.reshape(window.shape),
        road=road.astype(np.float32),
    )


def stand_map(scenario: Scenario) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the forest's stands as a forester would keep them: polygons, and their fields."""
    grid = scenario.grid
    stands = lay_out_stands(scenario, Window(0, 0, *grid.shape))
    parts = defaultdict(list)
    index = stands.index.astype(np.int32)
    for shape, number in features.shapes(index, stands.wooded[index], transform=grid.transform):
        parts[int(number)].append(shapely.geometry.shape(shape))
    numbers = sorted(parts)
    outlines = np.array([shapely.MultiPolygon(parts[n]) for n in numbers], object)
    compartments = np.unique(stands.ids[numbers] // _PARCELS**2, return_inverse=True)[1]
    parcels = np.arange(len(numbers)) - np.searchsorted(compartments, compartments)
    is_north = shapely.get_y(shapely.centroid(outlines)) > grid.y.mean()
    fields = {
        "stand": [
            f"{c + 1} {chr(ord('a') + p % 26)}{p // 26 or ''}"
            for c, p in zip(compartments, parcels, strict=True)
        ],
        "district": np.where(is_north, "North", "South").tolist(),
        "trees": [Cover(cover).name.lower() for cover in stands.cover[numbers]],
    }
    return outlines, {name: np.array(values, object) for name, values in fields.items()}


def _is_wooded(noise: Noise, row: np.ndarray, col: np.ndarray) -> np.ndarray:
    """Farmland comes in clusters, and spares the corner so that tiny worlds have forest."""
    district = (noise / "district").normal(row // 2, (col + row % 2) // 2)
    farmed = 0.8 * district + 0.6 * (noise / "farm").normal(row, col) > 0.7
    return ~farmed | ((row < 1) & (col < 1))


def _parcels(
    noise: Noise, compartment: np.ndarray, wooded: np.ndarray, y: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Number the parcels, which have their own size and bearing in each compartment."""
    bearing = np.pi * (noise / "bearing").uniform(compartment)
    width = 6 * 2.8 ** (noise / "width").uniform(compartment)
    length = width * (1.2 + 1.3 * (noise / "length").uniform(compartment))
    across = (x * np.cos(bearing) + y * np.sin(bearing)) / width
    along = (y * np.cos(bearing) - x * np.sin(bearing)) / length
    stand_row, stand_col, _ = _voronoi(noise / "parcels", along, across)
    strip = np.floor(across / 0.8)
    field = np.floor(along / 1.4 + (noise / "strips").uniform(compartment, strip))
    row, col = np.where(wooded, stand_row, field), np.where(wooded, stand_col, strip)
    return (row % _PARCELS * _PARCELS + col % _PARCELS).astype(np.int64)


def _cover(scenario: Scenario, noise: Noise, ids: np.ndarray, wooded: np.ndarray) -> np.ndarray:
    own = (noise / "cover").normal(ids)
    leaning = 0.8 * (noise / "owner").normal(ids // _PARCELS**2) + 0.6 * own
    trees = np.select(
        [leaning < -0.2, leaning > 0.35], [Cover.BROADLEAF, Cover.CONIFER], Cover.MIXED
    )
    if scenario.climate == "rainy":
        trees[:] = Cover.EVERGREEN
    return np.where(wooded, trees, np.where(own < 0.4, Cover.CROP, Cover.MEADOW)).astype(np.uint8)


def _voronoi(
    noise: Noise, y: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the nearest of some random sites, of which each unit square has one.

    Returns its row and column, and by how much it is nearer than the second nearest.
    """
    home_row, home_col = np.floor(y).astype(np.int64), np.floor(x).astype(np.int64)
    y, x = (y - home_row).astype(np.float32), (x - home_col).astype(np.float32)
    nearest = second = np.full(y.shape, np.inf, np.float32)
    best_row, best_col = home_row, home_col
    for down, right in product((-1, 0, 1), repeat=2):
        row, col = home_row + down, home_col + right
        site_y, site_x = (0.1 + 0.8 * (noise / axis).uniform(row, col) for axis in "yx")
        distance = np.sqrt((down + site_y - y) ** 2 + (right + site_x - x) ** 2)
        closer = distance < nearest
        best_row, best_col = np.where(closer, row, best_row), np.where(closer, col, best_col)
        second = np.minimum(second, np.maximum(nearest, distance))
        nearest = np.minimum(nearest, distance)
    return best_row, best_col, second - nearest
