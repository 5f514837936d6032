"""The ground that a job's [area] names, by a box, a file, WKT or a Sentinel-2 tile."""

import math
from dataclasses import dataclass

import numpy as np
import shapely
from pyproj import CRS
from pyproj.exceptions import CRSError, ProjError

from canopywatch.core.geometry import (
    LONLAT,
    crs_name,
    fingerprint,
    mend,
    parts_of,
    reproject,
    split_at_antimeridian,
    unwrap,
)
from canopywatch.core.grid import Bounds
from canopywatch.display import get_logger
from canopywatch.errors import InputError, redact
from canopywatch.io.vectors import Features, parse_wkt, read_features
from canopywatch.job import Area

TILE_M = 109_800

_BANDS = "CDEFGHJKLMNPQRSTUVWX"
_COLUMNS = ("STUVWXYZ", "ABCDEFGH", "JKLMNPQR")  # by zone, modulo 3
_ROWS = "ABCDEFGHJKLMNPQRSTUV"
_SQUARE_M = 100_000
_ROW_CYCLE_M = len(_ROWS) * _SQUARE_M
_DEGREE_M = 111_000
_COARSEST_PIXEL_M = 60

logger = get_logger(__name__)

MAX_EXTENT_KM = 3000
MAX_VERTICES = 5_000_000
MAX_LATITUDE = 85

_DEGREE_KM = 111.2
_ORDER = "Longitude or easting comes first, and a bbox is west, south, east, north."


def tile_square(code: str) -> tuple[int, Bounds]:
    """Return the EPSG code of the UTM zone of a tile such as 33TWN, and its bounds there."""
    zone, band, column, row = int(code[:2]), code[2], code[3], code[4]
    columns = _COLUMNS[zone % 3]
    if column not in columns:
        raise InputError(
            f"There is no tile {code}: in zone {zone} the second letter is one of {columns}."
        )
    band_south = (_BANDS.index(band) * 8 - 80) * _DEGREE_M
    half_band = (6 if band == "X" else 4) * _DEGREE_M
    middle = band_south + half_band

    # Row letters repeat every 2,000 km, and the latitude band tells which round is meant.
    south = (_ROWS.index(row) - (0 if zone % 2 else 5)) * _SQUARE_M
    south += round((middle - south) / _ROW_CYCLE_M) * _ROW_CYCLE_M
    is_northern = band >= "N"
    distance = abs(south + _SQUARE_M / 2 - middle)
    if distance > half_band + _SQUARE_M or is_northern != (south >= 0):
        raise InputError(f"There is no tile {code}: row {row} lies outside latitude band {band}.")

    # ESA moves the corner outwards onto a 60 m lattice that starts at the equator.
    step = _COARSEST_PIXEL_M
    west = (columns.index(column) + 1) * _SQUARE_M // step * step
    north = math.ceil((south + _SQUARE_M) / step) * step + (0 if is_northern else 10_000_000)
    epsg = (32600 if is_northern else 32700) + zone
    return epsg, (west, north - TILE_M, west + TILE_M, north)


@dataclass(frozen=True)
class Region:
    """A valid outline, kept in the CRS in which it was drawn so that nothing blurs it."""

    outline: shapely.Geometry
    outline_crs: str
    lonlat: shapely.Geometry
    """The outline in EPSG:4326, split at the antimeridian."""
    epsg: int | None
    """The CRS that the maps must have. None leaves it to the scenes."""
    tile: str | None
    fingerprint: str
    """The same for the same outline and CRS, whatever file or format held it."""

    @property
    def hull(self) -> shapely.Geometry:
        """The convex hull in degrees. Across the antimeridian, longitude runs past 180."""
        return shapely.multipolygons(unwrap(parts_of(self.lonlat))).convex_hull

    @property
    def extent_km(self) -> tuple[float, float]:
        """Roughly, the width and height of the box around the area."""
        return _extent_km(self.outline, CRS(self.outline_crs))

    @property
    def place(self) -> str:
        """Where the area lies, in words for a message."""
        return _place_of(self.lonlat)

    def in_crs(self, epsg: int) -> shapely.Geometry:
        """Return the outline in another CRS, or untouched in its own."""
        if epsg == 4326:
            return self.lonlat
        if self.outline_crs == f"EPSG:{epsg}":
            return self.outline
        parts = parts_of(self.outline)
        moved = reproject(parts, CRS(self.outline_crs), CRS.from_epsg(epsg))
        if not np.isfinite(shapely.get_coordinates(moved)).all():
            raise InputError(
                f"The area lies too far from where EPSG:{epsg} is defined. Set crs under [area] "
                "to a CRS that covers it."
            )
        return shapely.union_all(mend(moved))


def load_region(area: Area) -> Region:
    """Read and check the outline of `area`."""
    stated = _parse_crs(area.crs) if area.crs else None
    epsg = _map_epsg(stated, area.crs) if stated and stated.is_projected else None
    if area.tile:
        zone, square = tile_square(area.tile)
        name, epsg = f"tile {area.tile}", epsg or zone
        parts, crs = np.array([shapely.box(*square)]), CRS.from_epsg(zone)
    elif area.bbox:
        name, crs = f"[area] bbox = {list(area.bbox)}", stated or LONLAT
        parts = _box(area.bbox, crs, name)
    elif area.wkt:
        name = "[area] wkt"
        features = parse_wkt(area.wkt, name=name)
        parts, crs = _polygons_of(features, name), features.crs or stated or LONLAT
    else:
        name = redact(str(area.file))
        parts, crs = read_polygons(str(area.file), layer=area.layer, stated=stated)

    _check_coordinates(parts, crs, name)
    outline = _merge(unwrap(parts) if crs.is_geographic else parts, name)
    _check_extent(outline, crs, name)
    lonlat = _to_lonlat(outline, crs, name)
    if epsg:
        _check_suits(CRS.from_epsg(epsg), lonlat, name)
    digest = fingerprint(parts_of(outline), crs)
    return Region(outline, crs_name(crs), lonlat, epsg, area.tile, digest)


def read_polygons(
    location: str,
    *,
    layer: str | None = None,
    stated: CRS | None = None,
    near: Bounds | None = None,
) -> tuple[np.ndarray, CRS]:
    """Return a file's polygons, unmended, and their CRS, which is `stated` if it has none.

    Those far from `near`, a box in degrees, may be left out.
    """
    name = redact(location)
    features = read_features(location, layer=layer, near=near)
    return parts_of(features.geometries), polygon_crs(features, name, stated)


def polygon_crs(features: Features, name: str, stated: CRS | None = None) -> CRS:
    """Return the CRS of the polygons in the file `name`, and refuse a file that has none."""
    parts = _polygons_of(features, name)
    in_degrees = _could_be_degrees(parts)
    # GeoJSON counts as degrees unless it says otherwise, yet is often written in metres.
    if features.crs and (in_degrees or not features.crs.is_geographic):
        return features.crs
    if stated and stated.is_geographic == in_degrees:
        return stated
    if in_degrees:
        logger.warning("%s names no CRS, so it is read as longitude and latitude.", name)
        return LONLAT
    x, y = shapely.get_coordinates(parts[0])[0]
    raise InputError(
        f"{name} has coordinates such as ({x:.10g}, {y:.10g}), which are not degrees, and does not "
        "name their CRS. Save it with its CRS (a Shapefile needs its .prj), or, if it is the "
        "area's outline, set crs under [area]."
    )


def _parse_crs(text: str) -> CRS:
    try:
        crs = CRS.from_user_input(text).to_2d()
    except CRSError as error:
        raise InputError(
            f'[area] crs = "{text}" is not a known CRS. Give a code such as "EPSG:32633".'
        ) from error
    if not (crs.is_projected or crs.is_geographic):
        raise InputError(
            f'[area] crs = "{text}" is not a map\'s CRS. Give one such as "EPSG:32633".'
        )
    return CRS(crs_name(crs))


def _map_epsg(crs: CRS, text: str | None) -> int:
    epsg, unit = crs.to_epsg(), crs.axis_info[0].unit_name
    if epsg is None or unit != "metre":
        fault = "has no EPSG code" if epsg is None else f"counts in the {unit}"
        raise InputError(
            f'[area] crs = "{text}" {fault}. The maps need an EPSG code of a CRS in metres, such '
            "as a UTM zone's. An outline in a file may have any CRS."
        )
    return epsg


def _box(bbox: tuple[float, float, float, float], crs: CRS, name: str) -> np.ndarray:
    west, south, east, north = bbox
    if west > east:
        if not (crs.is_geographic and 0 < east + 360 - west < 180):
            raise InputError(f"{name} has its west edge east of its east edge. {_ORDER}")
        east += 360
    return np.array([shapely.box(west, south, east, north)])


def _polygons_of(features: Features, name: str) -> np.ndarray:
    parts = parts_of(features.geometries)
    if not len(parts):
        kinds = sorted({shape.geom_type for shape in features.geometries if shape})
        found = f", only {' and '.join(kinds)}" if kinds else ""
        raise InputError(f"{name} holds no polygon{found}. Draw the outline as a polygon.")
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise InputError(f"{name} has coordinates that are not numbers. Export it again.")
    if missing := shapely.is_missing(features.geometries).sum():
        logger.warning(
            "%s has no readable shape in %d of its rows. They are left out.", name, missing
        )
    return parts


def _could_be_degrees(parts: np.ndarray) -> bool:
    return bool(np.abs(shapely.total_bounds(parts)).max() <= 360)


def _check_coordinates(parts: np.ndarray, crs: CRS, name: str) -> None:
    if (count := shapely.get_num_coordinates(parts).sum()) > MAX_VERTICES:
        raise InputError(
            f"{name} has {count:,} vertices, and the limit is {MAX_VERTICES:,}. Simplify it."
        )
    if crs.is_projected and _could_be_degrees(parts):
        raise InputError(
            f"{name} looks like degrees, but is taken to be in {crs.name}. Give it in that CRS's "
            "units, or remove crs."
        )
    if crs.is_geographic and not _could_be_degrees(parts):
        raise InputError(
            f"{name} is not in degrees. If it is in metres, name its CRS under [area], as in "
            'crs = "EPSG:32633".'
        )
    _, south, _, north = shapely.total_bounds(parts)
    if crs.is_geographic and abs(latitude := max(south, north, key=abs)) > MAX_LATITUDE:
        raise InputError(
            f"{name} reaches latitude {latitude:g}, and scenes end at {MAX_LATITUDE}. Are the "
            f"coordinates swapped? {_ORDER}"
        )


def _merge(parts: np.ndarray, name: str) -> shapely.Geometry:
    parts = mend(parts)
    if not len(parts):
        raise InputError(f"{name} encloses nothing: its corners lie on a line. Draw it again.")
    return parts[0] if len(parts) == 1 else shapely.union_all(parts)


def _extent_km(outline: shapely.Geometry, crs: CRS) -> tuple[float, float]:
    west, south, east, north = outline.bounds
    if crs.is_geographic:
        shrink = np.cos(np.radians(np.clip(0, south, north)))
        return (east - west) * _DEGREE_KM * shrink, (north - south) * _DEGREE_KM
    unit_km = crs.axis_info[0].unit_conversion_factor / 1000
    return (east - west) * unit_km, (north - south) * unit_km


def _check_extent(outline: shapely.Geometry, crs: CRS, name: str) -> None:
    width, height = _extent_km(outline, crs)
    if max(width, height) > MAX_EXTENT_KM:
        raise InputError(
            f"{name} spans {width:,.0f} by {height:,.0f} km, and the limit is {MAX_EXTENT_KM:,} km "
            f"a side. Split it into several jobs, or check the coordinates. {_ORDER}"
        )


def _to_lonlat(outline: shapely.Geometry, crs: CRS, name: str) -> shapely.Geometry:
    fault = f"{name} lies outside the part of the Earth that {crs.name} covers. {_ORDER}"
    try:
        parts = reproject(parts_of(outline), crs, LONLAT)
    except ProjError as error:
        raise InputError(fault) from error
    coordinates = shapely.get_coordinates(parts)
    if not np.isfinite(coordinates).all() or np.abs(coordinates[:, 1]).max() > MAX_LATITUDE:
        raise InputError(fault)
    return split_at_antimeridian(_merge(unwrap(parts), name))


def _check_suits(crs: CRS, lonlat: shapely.Geometry, name: str) -> None:
    """Refuse an area far from the maps' CRS: the usual sign of swapped axes or a wrong code."""
    if (use := crs.area_of_use) is None:
        return
    east = use.east + 360 * (use.east < use.west)
    margin = 20
    near = shapely.box(use.west - margin, use.south - margin, east + margin, use.north + margin)
    if not split_at_antimeridian(near).intersects(lonlat):
        raise InputError(
            f"{name} lies at {_place_of(lonlat)}, far from where {crs.name} is used. Check crs "
            f"and the coordinates. {_ORDER}"
        )


def _place_of(lonlat: shapely.Geometry) -> str:
    middle = lonlat.representative_point()
    return f"longitude {middle.x:.2f}, latitude {middle.y:.2f}"
