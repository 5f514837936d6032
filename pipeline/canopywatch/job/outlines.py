"""Outlines that are given as Python objects. A job keeps them as WKT, so it stays plain text."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely
from pyproj import CRS
from pyproj.exceptions import CRSError

from canopywatch.core.geometry import LONLAT, crs_name, parts_of, reproject
from canopywatch.errors import InputError

_FORMS = "Give a GeoDataFrame, a GeoSeries, a shapely geometry, GeoJSON, or a list of these."
_LARGEST_DEGREE = 360


def is_geometry(given: object) -> bool:
    """Tell whether `given` is meant as a geometry, and not as the keys of [area] or a box."""
    if isinstance(given, list | tuple):
        return any(map(is_geometry, given))
    # Asking a GeoDataFrame itself for its interface would convert all its rows.
    has_interface = hasattr(type(given), "__geo_interface__") or hasattr(given, "__geo_interface__")
    return has_interface or (isinstance(given, Mapping) and "type" in given)


def geometry_as_wkt(given: object, *, has_crs: bool) -> str:
    """Return the polygons of `given` as WKT with every digit, led by their SRID if they have one.

    `has_crs` tells whether the area states a CRS, which serves for coordinates that name none.
    """
    try:
        pieces = _pieces(given)
    except InputError:
        raise
    except (
        shapely.errors.ShapelyError,
        CRSError,
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(f"[area] geometry cannot be read ({error}). {_FORMS}") from None
    found = [(parts, crs) for shapes, crs in pieces if len(parts := parts_of(shapes))]
    if not found:
        kinds = sorted({shape.geom_type for shapes, _ in pieces for shape in shapes if shape})
        only = f", only {' and '.join(kinds)}" if kinds else ""
        raise InputError(
            f"[area] geometry holds no polygon{only}. Draw a polygon or a rectangle, or buffer "
            "points and lines."
        )
    if len(names := {crs and crs_name(crs) for _, crs in found}) > 1:
        raise InputError("[area] geometry has parts in different CRSs. Put them all into one.")
    polygons, name = shapely.force_2d(np.concatenate([parts for parts, _ in found])), names.pop()
    if name and not name.startswith("EPSG:"):
        polygons, name = reproject(polygons, CRS(name), LONLAT), "EPSG:4326"
    if not np.isfinite(shapely.get_coordinates(polygons)).all():
        raise InputError("[area] geometry has coordinates that are not numbers. Check its CRS.")
    if not (name or has_crs or _is_in_degrees(polygons)):
        raise InputError(
            "[area] geometry is not in degrees, and names no CRS. Give its CRS too, as in "
            'Area(geometry=shape, crs="EPSG:32633").'
        )
    text = shapely.to_wkt(shapely.multipolygons(polygons), rounding_precision=-1)
    return f"SRID={name.removeprefix('EPSG:')};{text}" if name else text


def _pieces(given: Any) -> list[tuple[np.ndarray, CRS | None]]:
    """Return arrays of the geometries in `given`, each with its CRS if that is known."""
    if isinstance(given, list | tuple | np.ndarray):
        return [piece for member in given if member is not None for piece in _pieces(member)]
    if isinstance(given, shapely.Geometry):
        return [(np.array([given]), None)]
    if not is_geometry(given):
        raise InputError(
            f"[area] geometry is a {type(given).__name__}. {_FORMS} A path goes under file, and "
            "four edges under bbox."
        )
    crs = CRS.from_user_input(own).to_2d() if (own := getattr(given, "crs", None)) else None
    if hasattr(given, "iloc"):
        return [(np.asarray(given.geometry, dtype=object), crs)]
    document = given if isinstance(given, Mapping) else given.__geo_interface__
    shapes = np.array(_shapes(document), dtype=object)
    if named := document.get("crs"):
        crs = crs or CRS.from_user_input(named["properties"]["name"]).to_2d()
    # GeoJSON counts as degrees unless it says otherwise, yet is often written in metres.
    return [(shapes, crs or (LONLAT if shapes.size and _is_in_degrees(shapes) else None))]


def _shapes(document: Mapping[str, Any] | None) -> list[shapely.Geometry]:
    if document is None:
        return []
    if document["type"] == "FeatureCollection":
        return [shape for feature in document["features"] for shape in _shapes(feature)]
    if document["type"] == "Feature":
        return _shapes(document["geometry"])
    return [shapely.geometry.shape(document)]


def _is_in_degrees(shapes: np.ndarray) -> bool:
    return bool(np.abs(shapely.total_bounds(shapes)).max() <= _LARGEST_DEGREE)
