"""Read the user's stands, and place them on the grid of the maps."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from canopywatch.core.geometry import box_in, parts_of, reproject, to_lonlat, unwrap, unwrap_each
from canopywatch.core.grid import Grid
from canopywatch.cube.region import polygon_crs
from canopywatch.errors import InputError, redact
from canopywatch.io.tables import plain
from canopywatch.io.vectors import Features, read_features, suffix_of
from canopywatch.job import Products
from canopywatch.products.geopackage import Columns, plain_values

NO_GROUP = "(no group)"
SEPARATOR = "; "
"""What stands between the names in a field that holds several."""

_USUAL_IDS = ("stand_id", "stand", "stand_name", "name", "compartment", "id")
_KML_FIELDS = {
    *("id", "timestamp", "begin", "end", "altitudeMode", "tessellate", "extrude", "visibility"),
    *("drawOrder", "icon", "snippet"),
}
_POLYGONAL = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)


@dataclass(frozen=True)
class Stands:
    """The stands that reach the maps. Each array has an entry for each stand."""

    shapes: np.ndarray
    """Valid polygons in the CRS of the maps."""
    names: np.ndarray
    groups: np.ndarray | None
    fields: Columns
    """The user's own attributes."""
    notes: tuple[str, ...]
    """What the user should know of how the file was read."""

    def fingerprint(self) -> str:
        """Return a digest of the outlines, names, groups and attributes."""
        columns = [self.names, self.groups, *self.fields.values()]
        values = [[*self.fields], *(plain_values(c) for c in columns if c is not None)]
        digest = hashlib.sha256(json.dumps(values).encode())
        digest.update(shapely.get_num_coordinates(self.shapes).tobytes())
        digest.update(shapely.get_coordinates(self.shapes).tobytes())
        return digest.hexdigest()[:16]


def read_stands(table: Products, grid: Grid, *, may_miss: bool = False) -> Stands | None:
    """Read the stands that a job's [products] table names, or return None if it names none.

    Rows with the same name and group become one stand. Stands off `grid` are left out. If all
    are off it, the result is None with `may_miss`, and otherwise an error.
    """
    if table.stands is None:
        return None
    file = redact(table.stands)
    try:
        features = read_features(table.stands, layer=table.stand_layer)
    except InputError as error:
        remedy = str(error).replace("layer (for a mask, forest_layer)", "stand_layer")
        raise InputError(f"[products] stands: {remedy}") from error
    is_kml = suffix_of(table.stands) in (".kml", ".kmz")
    fields = {
        name: _clean(values)
        for name, values in features.attributes.items()
        if not (is_kml and name in _KML_FIELDS)
    }
    id_field = _field(fields, table.stand_id, "stand_id", file) or _usual_id(fields)
    group_field = _field(fields, table.stand_group, "stand_group", file)
    names = np.array([f"row {n}" for n in range(1, len(features.geometries) + 1)], object)
    if id_field:
        names = _as_names(fields[id_field], names)
    groups = _as_names(fields[group_field], NO_GROUP) if group_field else None

    rows, shapes, notes = _place(features, grid, file)
    if not rows.size:
        if may_miss:
            return None
        raise InputError(
            f"[products] stands: no stand of {file} lies in the area. Check that it is the right "
            "file, and that its CRS is right."
        )
    fields = {name: values[rows] for name, values in fields.items()}
    stands = Stands(shapes, names[rows], None if groups is None else groups[rows], fields, notes)
    return _join_namesakes(stands)


def _field(fields: Columns, wanted: str | None, key: str, file: str) -> str | None:
    if wanted is None or wanted in fields:
        return wanted
    # A Shapefile cuts the names of fields to ten characters.
    for spelling in (wanted, wanted[:10]):
        if alike := [name for name in fields if plain(name) == plain(spelling)]:
            return alike[0]
    raise InputError(
        f'[products] {key} = "{wanted}" is no field of {file}. Its fields are: '
        f"{', '.join(fields) or 'none'}."
    )


def _usual_id(fields: Columns) -> str | None:
    named = (name for usual in _USUAL_IDS for name in fields if plain(name) == plain(usual))
    return next((name for name in named if any(plain_values(fields[name]))), None)


def _clean(values: np.ndarray) -> np.ndarray:
    """Return a field in a type that a GeoPackage and a CSV file can both hold."""
    if values.dtype == object:
        return np.array([_as_text(value) for value in values], object)
    if values.dtype.kind == "f":
        known = values[~np.isnan(values)]
        # The reader turns a field of whole numbers into floats if one of them is missing.
        if len(known) < len(values) and (known.round() == known).all() and abs(known).sum() < 2**62:
            return np.ma.masked_array(np.nan_to_num(values).astype(np.int64), np.isnan(values))
    return values


def _as_text(value: Any) -> str | None:
    if isinstance(value, np.ndarray):
        return SEPARATOR.join(map(str, value.tolist()))
    if isinstance(value, bytes):
        return value.hex()
    return None if value is None else str(value)


def _as_names(values: np.ndarray, otherwise: np.ndarray | str) -> np.ndarray:
    def name(value: Any) -> str:
        is_whole = isinstance(value, float) and value.is_integer()
        return "" if value is None else str(int(value) if is_whole else value).strip()

    names = np.array([name(value) for value in plain_values(values)], object)
    return np.where(names == "", otherwise, names)


def _place(
    features: Features, grid: Grid, file: str
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Return the rows that reach the grid, their mended outlines, and notes on the others."""
    crs = polygon_crs(features, file)
    shapes, frame = features.geometries, shapely.box(*grid.bounds)
    drawn = (shapely.get_dimensions(shapes) == 2) & ~shapely.is_empty(shapes)
    # Far outlines would not survive the projection.
    lonlat = shapely.total_bounds(unwrap(parts_of(to_lonlat(np.array([frame]), grid))))
    rows = np.flatnonzero(drawn)
    shapes = unwrap_each(shapes[rows]) if crs.is_geographic else shapes[rows]
    near = _boxes_meet(
        shapes, box_in(crs, tuple(lonlat)).buffer(0.02 if crs.is_geographic else 2e3)
    )
    rows, shapes = rows[near], _mend(reproject(shapes[near], crs, CRS.from_epsg(grid.epsg)))
    kept = _boxes_meet(shapes, frame) & (shapely.area(shapes) > 0)
    counts = {
        "Rows of the stands' file that hold no polygon, and are left out": (~drawn).sum(),
        "Stands that lie off the maps, and are left out": drawn.sum() - kept.sum(),
    }
    return rows[kept], shapes[kept], tuple(f"{what}: {n:,}." for what, n in counts.items() if n)


def _boxes_meet(shapes: np.ndarray, around: shapely.Geometry) -> np.ndarray:
    bounds = shapely.bounds(shapes)[:, None]
    others = shapely.bounds(shapely.get_parts(around))
    meet = (bounds[..., :2] < others[:, 2:]) & (bounds[..., 2:] > others[:, :2])
    return meet.all(axis=2).any(axis=1)


def _mend(shapes: np.ndarray) -> np.ndarray:
    shapes = shapes.copy()
    is_polygonal = np.isin(shapely.get_type_id(shapes), _POLYGONAL)
    for row in np.flatnonzero(~(is_polygonal & shapely.is_valid(shapes))):
        parts = shapely.make_valid(parts_of(shapes[row]), method="structure", keep_collapsed=False)
        shapes[row] = shapely.union_all(parts)
    return shapes


def _join_namesakes(stands: Stands) -> Stands:
    """Make one stand of the rows that share a name and a group, keeping the values they share."""
    keys = pd.DataFrame({"name": stands.names, "group": stands.groups})
    numbers = keys.groupby(["name", "group"], sort=False, dropna=False).ngroup().to_numpy()
    _, first, counts = np.unique(numbers, return_index=True, return_counts=True)
    if len(first) == len(numbers):
        return stands
    shapes = stands.shapes[first]
    members = np.split(np.argsort(numbers, kind="stable"), counts.cumsum()[:-1])
    for stand in np.flatnonzero(counts > 1):
        shapes[stand] = shapely.union_all(stands.shapes[members[stand]])
    fields: dict[str, np.ndarray] = {}
    for name, values in stands.fields.items():
        cells = np.array(plain_values(values), object)
        differs = np.bincount(numbers, cells != cells[first][numbers]) > 0
        if values.dtype != object:
            fields[name] = np.ma.masked_where(differs, values[first])
            continue
        fields[name] = values[first]
        for stand in np.flatnonzero(differs):
            fields[name][stand] = SEPARATOR.join(dict.fromkeys(filter(None, cells[members[stand]])))
    note = (
        f"Stands that are made of several rows with one name: {(counts > 1).sum():,}. If these "
        "are different stands, set stand_id or stand_group under [products]."
    )
    groups = None if stands.groups is None else stands.groups[first]
    return Stands(shapes, stands.names[first], groups, fields, (*stands.notes, note))
