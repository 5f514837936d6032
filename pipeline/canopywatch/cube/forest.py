"""Which pixels are forest, by a raster, polygons or a land-cover collection."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np
import shapely
from pyproj import CRS

from canopywatch.core.geometry import box_in, fingerprint, mend, parts_of, reproject, unwrap_each
from canopywatch.core.grid import Bounds, Grid
from canopywatch.cube.ancillary import Survey, survey
from canopywatch.cube.region import Region, read_polygons
from canopywatch.display import get_logger
from canopywatch.errors import InputError, redact
from canopywatch.io.rasters import Raster
from canopywatch.io.remote import Cache
from canopywatch.io.resampling import BY_GROUND, exact_centres, sample_masked
from canopywatch.io.vectors import VECTOR_SUFFIXES, suffix_of
from canopywatch.job import Area, LandCover
from canopywatch.job.area import WORLDCOVER

logger = get_logger(__name__)

_ROLE = "forest mask"
_WORLDCOVER_FOREST = (10, 95)
"""Tree cover and mangroves."""


class Forest(Protocol):
    """A checked mask. It holds neither pixels nor polygons, so it travels to workers."""

    @property
    def fingerprint(self) -> str:
        """A digest of what the mask holds around the area, wherever it is kept."""

    @property
    def rule(self) -> "ForestRule | None":
        """The values that mean forest, if the mask is a raster."""

    @property
    def local_paths(self) -> tuple[str, ...]:
        """The files that workers must see."""

    def read(self, grid: Grid) -> np.ndarray:
        """Return a bool (y, x) array of the pixels whose centre is forest. Valid in the area."""


def open_forest(
    area: Area, region: Region, year: int, catalog: str | None = None, cache: Cache | None = None
) -> Forest:
    """Check the mask of `area`.

    `year`, when monitoring starts, picks among land-cover maps. `catalog` is that of the scenes,
    which may hold a copy of WorldCover.
    """
    mask = area.forest_mask
    if mask is None:
        logger.warning(
            "The job has no forest mask, so harvested fields will raise alerts too. "
            'Set forest_mask under [area] to a file, or to "esa-worldcover".'
        )
        return Everywhere()
    if isinstance(mask, str) and suffix_of(mask) in VECTOR_SUFFIXES:
        return _open_polygons(mask, area, region)
    if area.forest_layer is not None:
        raise InputError("[area] has forest_layer, but its forest_mask is a raster. Remove it.")
    if isinstance(mask, LandCover) or mask == WORLDCOVER:
        if mask == WORLDCOVER and not area.forest_classes and area.forest_min is None:
            area = area.model_copy(update={"forest_classes": _WORLDCOVER_FOREST})
        return _open_rasters(_land_cover_tiles(mask, region, year, catalog, cache), area, region)
    return _open_rasters((Raster(mask, _ROLE),), area, region)


@dataclass(frozen=True)
class Everywhere:
    fingerprint: str = "none"
    local_paths: tuple[str, ...] = ()
    rule = None

    def read(self, grid: Grid) -> np.ndarray:
        return np.ones(grid.shape, bool)


@dataclass(frozen=True)
class ForestRule:
    """The stored values that mean forest: `classes`, or all from `minimum` up."""

    classes: tuple[int, ...]
    minimum: float | None = None

    def __str__(self) -> str:
        if self.minimum is None:
            return f"forest_classes = {sorted(set(self.classes))}"
        return f"forest_min = {self.minimum:.10g}"

    def accepts(self, values: np.ndarray) -> np.ndarray:
        return np.isin(values, self.classes) if self.minimum is None else values >= self.minimum


@dataclass(frozen=True)
class _RasterForest:
    tiles: tuple[Raster, ...]
    rule: ForestRule
    fingerprint: str
    local_paths: tuple[str, ...]

    def read(self, grid: Grid) -> np.ndarray:
        forest = np.zeros(grid.shape, bool)
        for tile in self.tiles:
            values = tile.read(lambda dataset: sample_masked(dataset, grid, tie=BY_GROUND))
            forest |= self.rule.accepts(values.data) & ~values.mask
        return forest


def _land_cover_tiles(
    mask: LandCover | str, region: Region, year: int, catalog: str | None, cache: Cache | None
) -> tuple[Raster, ...]:
    from canopywatch.catalog import land_cover  # slow to import, and workers never search

    if isinstance(mask, LandCover):
        found = land_cover.find_assets(mask, region.lonlat, year)
    else:
        found = land_cover.find_worldcover(region.lonlat, year, catalog)
    return tuple(Raster(asset.href, _ROLE, access, cache, asset.version) for asset, access in found)


def _open_rasters(tiles: tuple[Raster, ...], area: Area, region: Region) -> Forest:
    found = survey(tiles, region, beyond="not forest")
    rule = _choose_rule(area, found, tiles[0])
    if found.is_whole and not rule.accepts(np.array(list(found.values), found.dtype)).any():
        raise InputError(
            f"The {tiles[0]} shows no forest in the area with {rule}: it holds "
            f"{_describe(found.values)} there. Set forest_classes or forest_min to match, or give "
            "another mask."
        )
    # Tree-cover products mark water, cloud and voids with codes that only their manual explains.
    codes = frozenset(value for value in found.values if value > 100)
    if rule.minimum is not None and rule.minimum <= 100 and 0 < len(codes) <= 3:
        logger.warning(
            "The %s holds %s, which %s takes for forest. If that is a code and not a percentage, "
            "set it to no-data, or use forest_classes.",
            tiles[0],
            _describe(codes),
            rule,
        )
    return _RasterForest(tiles, rule, found.digest, found.files)


def _choose_rule(area: Area, found: Survey, raster: Raster) -> ForestRule:
    if area.forest_classes or area.forest_min is not None:
        return ForestRule(area.forest_classes, area.forest_min)
    for yes in (1, 255):
        if found.values <= {0, yes}:
            return ForestRule((yes,))
    raise InputError(
        f"The {raster} holds {_describe(found.values)}, not just 0 and 1. Say under [area] which "
        "mean forest: forest_classes = [...] for a map of classes, or forest_min = 30 for tree "
        "cover in percent."
    )


def _describe(values: frozenset[float]) -> str:
    if len(values) > 12:
        return f"values from {min(values):g} to {max(values):g}"
    return ", ".join(f"{value:g}" for value in sorted(values)) or "only no-data"


@dataclass(frozen=True)
class _PolygonForest:
    location: str
    layer: str | None
    near: Bounds
    """The area in degrees, with longitudes past 180 across the antimeridian."""
    fingerprint: str
    rule = None

    @property
    def local_paths(self) -> tuple[str, ...]:
        return () if "://" in self.location else (self.location,)

    def read(self, grid: Grid) -> np.ndarray:
        wkb, boxes = _projected_stands(self, grid.epsg)
        x, y = exact_centres(grid)
        left, right = np.searchsorted(x, boxes[:, 0]), np.searchsorted(x, boxes[:, 2], "right")
        top, bottom = np.searchsorted(-y, -boxes[:, 3]), np.searchsorted(-y, -boxes[:, 1], "right")
        forest = np.zeros(grid.shape, bool)
        for stand in np.flatnonzero((left < right) & (top < bottom)):
            rows, cols = slice(top[stand], bottom[stand]), slice(left[stand], right[stand])
            outline = shapely.from_wkb(wkb[stand])
            forest[rows, cols] |= shapely.intersects_xy(outline, x[cols], y[rows, None])
        return forest


def _open_polygons(location: str, area: Area, region: Region) -> Forest:
    name = f"The {_ROLE} {redact(location)}"
    if area.forest_classes or area.forest_min is not None:
        raise InputError(
            f"{name} holds polygons, and all of them count as forest. Remove forest_classes and "
            "forest_min, and save only the forest's polygons in the file."
        )
    near = region.hull.bounds
    stands, crs = _read_stands(location, area.forest_layer, near)
    if not len(stands):
        raise InputError(
            f"{name} has no polygon in the area, which is at {region.place}. Give a mask that "
            "covers it, or check the file's CRS."
        )
    return _PolygonForest(location, area.forest_layer, near, fingerprint(stands, crs))


def _read_stands(location: str, layer: str | None, near: Bounds) -> tuple[np.ndarray, CRS]:
    parts, crs = read_polygons(location, layer=layer, near=near)
    if crs.is_geographic:
        parts = unwrap_each(parts)
    return mend(parts[shapely.intersects(parts, box_in(crs, near))]), crs


@lru_cache(maxsize=2)
def _projected_stands(forest: _PolygonForest, epsg: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the polygons in `epsg` as WKB, which threads can share, and their bounds."""
    stands, crs = _read_stands(forest.location, forest.layer, forest.near)
    if fingerprint(stands, crs) != forest.fingerprint:
        raise InputError(f"The {_ROLE} {redact(forest.location)} changed meanwhile. Run again.")
    # A polygon that spans a continent may reach beyond where the grid's CRS is defined.
    box = box_in(crs, forest.near)
    large = ~shapely.covered_by(stands, box)
    stands[large] = shapely.intersection(stands[large], box)
    stands = reproject(parts_of(stands), crs, CRS.from_epsg(epsg))
    return shapely.to_wkb(stands), shapely.bounds(stands)
