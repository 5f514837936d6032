"""Geometry as GeoJSON wants it: longitude and latitude, right-handed, and cut at 180°."""

import numpy as np
import shapely
from pyproj import Transformer

from canopywatch.grid import Grid

_DECIMALS = 7  # about a centimetre


def to_lonlat(shapes: np.ndarray, grid: Grid) -> np.ndarray:
    """Reproject an array of geometries from the grid's CRS."""
    project = Transformer.from_crs(grid.crs, "EPSG:4326", always_xy=True).transform
    shapes = shapely.transform(
        shapes, lambda points: np.column_stack(project(*points.T)).round(_DECIMALS)
    )
    west, _, east, _ = shapely.bounds(shapes).T
    for row in np.flatnonzero(east - west > 180):
        shapes[row] = _cut_at_antimeridian(shapes[row])
    return shapely.orient_polygons(shapes)


def _cut_at_antimeridian(shape: shapely.Geometry) -> shapely.MultiPolygon:
    unwrapped = shapely.transform(shape, lambda lon, lat: (lon % 360, lat), interleaved=False)
    western = unwrapped & shapely.box(0, -90, 180, 90)
    eastern = unwrapped & shapely.box(180, -90, 360, 90)
    eastern = shapely.transform(eastern, lambda points: points - (360, 0))
    parts = shapely.get_parts([western, eastern])
    return shapely.multipolygons(parts[shapely.area(parts) > 0])
