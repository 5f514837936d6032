"""Write GeoPackages with GDAL, and inspect and amend them with SQLite."""

import hashlib
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from canopywatch.io.scratch import scratch_failure

Columns = dict[str, np.ndarray]
"""A table's columns by name. Masked values, NaN, NaT and None all mean that there is no value."""

STYLES_TABLE = "layer_styles"
"""The table in which QGIS keeps the styles that are saved into a GeoPackage."""

# GDAL rewrites these tables by itself, so a change in them is no edit.
_BOOKKEEPING = ("rtree_", "sqlite_", "gpkg_contents", "gpkg_ogr_contents", "gpkg_extensions")
_WHOLE_NUMBERS = (
    *("id", "change_kind", "confidence", "patch_count", "stand_count", "main_patch_id"),
    "warning_id",
)
_ENVELOPE_BYTES = (0, 32, 48, 48, 64)


def append_rows(path: Path, shapes: np.ndarray, columns: Columns, crs: str) -> None:
    """Add polygons in `crs` to the layer that is named after the file, creating it if need be."""
    # pyogrio brings a second GDAL, which only a process that writes vectors should load.
    import pyogrio.errors
    import pyogrio.raw

    try:
        pyogrio.raw.write(
            str(path),
            shapely.to_wkb(shapes),
            [np.ma.getdata(column) for column in columns.values()],
            list(columns),
            field_mask=[np.ma.getmaskarray(column) for column in columns.values()],
            layer=path.stem,
            driver="GPKG",
            geometry_type="MultiPolygon",
            promote_to_multi=True,
            crs=crs,
            append=path.exists(),
            # Software built on GDAL before 3.7 warns about the default, 1.4.
            dataset_options={"VERSION": "1.2"},
        )
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise scratch_failure(path, error) from error


def require_rows(path: Path, count: int) -> None:
    """Raise unless all `count` rows were written, since GDAL hides failures while closing."""
    with amending(path) as layer:
        drawn = f"SELECT count(*) FROM {layer.table} WHERE geom IS NOT NULL"
        indexed = f"SELECT count(*) FROM {quoted(f'rtree_{path.stem}_geom_rowid')}"
        rows, shapes, entries = (
            layer.database.execute(query).fetchone()[0]
            for query in (f"SELECT count(*) FROM {layer.table}", drawn, indexed)
        )
    if rows != count or entries != shapes:
        raise scratch_failure(path, f"it holds {min(rows, entries)} of {count} rows")


class SqlLayer:
    """The layer of an open GeoPackage that is named after the file."""

    def __init__(self, database: sqlite3.Connection, name: str) -> None:
        self.database = database
        self.name = name
        self.table = quoted(name)

    def types(self) -> dict[str, str]:
        """Return the SQL type of each attribute column, without the row id and the geometry."""
        rows = self.database.execute(f"PRAGMA table_info({self.table})")
        return {name: kind for _, name, kind, _, _, is_key in rows if not is_key and name != "geom"}

    def rows(self, names: Sequence[str], where: str = "1") -> list[tuple]:
        """Return the named columns of the rows that meet an SQL condition, in the file's order."""
        # Without the table's name, SQLite would take an unknown column's name for a text.
        listed = ", ".join(f"{self.table}.{quoted(name)}" for name in names)
        query = f"SELECT {listed} FROM {self.table} WHERE {where} ORDER BY _rowid_"
        return self.database.execute(query).fetchall()

    def add_column(self, name: str, kind: str) -> None:
        self.database.execute(f"ALTER TABLE {self.table} ADD COLUMN {quoted(name)} {kind}")

    def update(self, row_ids: Sequence[int], columns: Mapping[str, Sequence[Any]]) -> None:
        """Set the given columns in the rows with `row_ids`."""
        settings = ", ".join(f"{quoted(name)} = ?" for name in columns)
        self.database.executemany(
            f"UPDATE {self.table} SET {settings} WHERE _rowid_ = ?",
            zip(*columns.values(), row_ids, strict=True),
        )

    def epsg(self) -> int | None:
        """Return the EPSG code of the layer's CRS, if it has one."""
        query = (
            "SELECT organization_coordsys_id FROM gpkg_geometry_columns JOIN gpkg_spatial_ref_sys "
            "USING (srs_id) WHERE table_name = ? AND upper(organization) = 'EPSG'"
        )
        return next((code for (code,) in self.database.execute(query, [self.name])), None)

    def restore_schema(self) -> None:
        """Undo what other programs, such as geopandas, do to names and types when they save."""
        self._restore_geometry_name()
        types, is_moved = self.types(), False
        for name, kind in types.items():
            restored = self._restored_column(name, kind)
            # SQLite cannot change a type in place, so later columns move too and keep their order.
            if is_moved := is_moved or restored is not None:
                new_kind, value = restored or (kind, quoted(name))
                spare = unused_name(name, {other.casefold() for other in types})
                self.add_column(spare, new_kind)
                for statement in (
                    f"UPDATE {self.table} SET {quoted(spare)} = {value}",
                    f"ALTER TABLE {self.table} DROP COLUMN {quoted(name)}",
                    f"ALTER TABLE {self.table} RENAME COLUMN {quoted(spare)} TO {quoted(name)}",
                ):
                    self.database.execute(statement)

    def _restored_column(self, name: str, kind: str) -> tuple[str, str] | None:
        """Return the type and the SQL value that a column should have, if it has lost them."""
        column = quoted(name)
        if name in _WHOLE_NUMBERS and "INT" not in kind:
            new_kind, value = "INTEGER", f"CAST({column} AS INTEGER)"
            would_lose = f"{column} != {value}"
        elif name.endswith("_date") and kind in ("DATETIME", "TEXT"):
            new_kind, value = "DATE", f"substr({column}, 1, 10)"
            would_lose = (
                f"date({value}) IS NOT {value} OR trim(substr({column}, 11), 'T 0:.Z+') != ''"
            )
        else:
            return None
        return None if self.rows(["_rowid_"], would_lose) else (new_kind, value)

    def _restore_geometry_name(self) -> None:
        execute = self.database.execute
        query = "SELECT column_name FROM gpkg_geometry_columns WHERE table_name = ?"
        for (column,) in execute(f"{query} AND column_name != 'geom'", [self.name]).fetchall():
            execute(f"ALTER TABLE {self.table} RENAME COLUMN {quoted(column)} TO geom")
            old, new = (f"rtree_{self.name}_{name}" for name in (column, "geom"))
            for table in ("gpkg_geometry_columns", "gpkg_extensions"):
                if execute("SELECT 1 FROM sqlite_master WHERE name = ?", [table]).fetchall():
                    execute(
                        f"UPDATE {table} SET column_name = 'geom' "
                        "WHERE table_name = ? AND column_name = ?",
                        [self.name, column],
                    )
            if execute("SELECT 1 FROM sqlite_master WHERE name = ?", [old]).fetchall():
                execute(f"ALTER TABLE {quoted(old)} RENAME TO {quoted(new)}")

    def other_tables(self) -> list[str]:
        """Return the tables and views that neither the layer nor the format accounts for."""
        return [
            name
            for name in self._tables("table", "view")
            if name != self.name and not name.startswith("gpkg_")
        ]

    def fingerprint(self) -> str:
        """Return a digest of the content. Unlike the bytes, it outlasts opening the file."""
        digest = hashlib.sha256(repr(self._tables("view")).encode())
        for name in self._tables("table"):
            rows = self.database.execute(f"SELECT * FROM {quoted(name)}")
            digest.update(repr((name, [column[0] for column in rows.description])).encode())
            for row in rows:
                # Turning geometries into text would take most of the time.
                digest.update(repr([cell for cell in row if type(cell) is not bytes]).encode())
                digest.update(b"".join(cell for cell in row if type(cell) is bytes))
        return digest.hexdigest()

    def copy_styles_to(self, other: "SqlLayer") -> None:
        """Copy the styles that QGIS has saved into this file, if there are any."""
        if STYLES_TABLE not in self.other_tables() or STYLES_TABLE in other.other_tables():
            return
        query = "SELECT sql FROM sqlite_master WHERE name = ?"
        other.database.execute(self.database.execute(query, [STYLES_TABLE]).fetchone()[0])
        for row in self.database.execute(f"SELECT * FROM {STYLES_TABLE}"):
            places = ", ".join("?" * len(row))
            other.database.execute(f"INSERT INTO {STYLES_TABLE} VALUES ({places})", row)
        other.database.execute(
            "INSERT INTO gpkg_contents (table_name, data_type, identifier, srs_id) "
            "VALUES (:name, 'attributes', :name, 0)",
            {"name": STYLES_TABLE},
        )

    def _tables(self, *kinds: str) -> list[str]:
        rows = self.database.execute("SELECT type, name FROM sqlite_master ORDER BY name")
        return [name for kind, name in rows if kind in kinds and not name.startswith(_BOOKKEEPING)]


@contextmanager
def open_layer(path: Path, *, as_saved: bool = False) -> Iterator[SqlLayer]:
    """Open a private copy of a GeoPackage, and commit what is changed. Raises `sqlite3.Error`.

    Unless it is opened `as_saved`, the layer gets back the names and types that it was written
    with, whichever program has saved it since.
    """
    with closing(sqlite3.connect(path)) as database:
        # The spatial index's triggers name these functions, but call them only if a shape changes.
        for name in ("ST_IsEmpty", "ST_MinX", "ST_MaxX", "ST_MinY", "ST_MaxY"):
            database.create_function(name, 1, lambda _: None)
        layer = SqlLayer(database, path.stem)
        if not as_saved:
            # A damaged file is left as it is, and fails when the caller reads it.
            with suppress(sqlite3.Error), database:
                database.execute("BEGIN")
                layer.restore_schema()
        with database:
            yield layer


@contextmanager
def amending(path: Path) -> Iterator[SqlLayer]:
    """Open a GeoPackage that was just written, so that any failure is one of the scratch disk."""
    try:
        with open_layer(path, as_saved=True) as layer:
            yield layer
    except sqlite3.Error as error:
        raise scratch_failure(path, error) from error


def decode_shapes(blobs: Sequence[bytes | None]) -> np.ndarray:
    """Return shapely geometries for the cells of a geometry column; None for an empty cell."""
    wkb = [blob and blob[8 + _ENVELOPE_BYTES[blob[3] >> 1 & 7] :] for blob in blobs]
    return shapely.from_wkb(np.array(wkb, object), on_invalid="ignore")


def plain_values(column: np.ndarray) -> list[Any]:
    """Return a column as JSON and SQLite take it: dates as ISO text, and None for no value."""
    values = np.ma.getdata(column)
    missing = np.ma.getmaskarray(column)
    if values.dtype.kind in "fM":
        missing = missing | np.isnan(values)
    if values.dtype.kind == "M":
        values = np.datetime_as_string(values)
    return np.where(missing, np.array(None), values).tolist()


def unused_name(name: str, taken: set[str], suffix: str = "_user") -> str:
    """Return `name`, lengthened until it is not among the case-folded names that are `taken`."""
    while name.casefold() in taken:
        name += suffix
    return name


def quoted(name: str) -> str:
    """Return a table's or column's name as an SQL identifier."""
    return '"' + name.replace('"', '""') + '"'
