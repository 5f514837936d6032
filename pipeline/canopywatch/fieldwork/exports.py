"""Write a list of alerts for a phone, a spreadsheet or a GIS. Users' text stays text in each."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import date
from html import escape
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import shapely

from canopywatch.errors import InputError
from canopywatch.fieldwork.early import NOT_CONFIRMED
from canopywatch.fieldwork.marks import VERDICTS
from canopywatch.io.places import read_places
from canopywatch.io.scratch import scratch_folder
from canopywatch.io.storage import Folder
from canopywatch.io.tables import format_csv
from canopywatch.products.geopackage import append_rows
from canopywatch.products.publishing import is_unedited, recorded_files, save_files

_NOT_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_MARK_COLUMNS = ("review", "cause", "note")
_DESCRIBED = {
    "when": "When",
    "alert": "Alert",
    "new_ha": "Hectares new",
    "worsened_ha": "Hectares worsened",
    "patch_area_ha": "Hectares of the patch",
    "change_kind": "Kind",
    "confidence": "Confidence",
    "story": "Story",
    "onset_date": "First pixel began",
    "change_date": "First pixel confirmed",
    "alert_date": "Latest alert",
    "recovered_date": "Recovered",
    "alert_stands": "Stands with this news",
    "alert_stand_groups": "Their groups",
    "stands": "Stands of the patch",
    "neighbours": "Next to patches",
    "review": "Marked",
    "cause": "Cause",
    "note": "Note",
    "review_history": "Marked earlier",
    "warned_date": "Warned on",
    "warning_id": "Early warning",
}
_DESCRIBED_EARLY = {
    "first_changed_date": "First seen",
    "warned_date": "Warned on",
    "stands": "Stands",
    "stand_groups": "Their groups",
    "patch_ids": "Confirmed in part as patch",
}
_WHOLE_NUMBERS = ("rank", "patch_id", "run", "warning_id", "closed_run")
_PLACE_FORMATS = (".gpx", ".kml")
_XML_SIGNATURES = {".gpx": b'creator="canopywatch"', ".kml": b'<Style id="alert">'}
_WIDTHS = {"stands": 28, "alert_stands": 28, "stand_groups": 20, "cause": 18} | dict.fromkeys(
    ("when", "story", "reason", "note", "review_history"), 40
)

Row = dict[str, Any]


def export_alerts(target: Path, title: str, table: pd.DataFrame, outlines: np.ndarray) -> None:
    """Write the alerts in the format that the name of `target` shows. Outlines are in degrees."""
    write = _WRITERS.get(target.suffix.lower())
    if write is None:
        raise InputError(
            f"Cannot tell a format from {target.name}. End it in {', '.join(_WRITERS)}."
        )
    folder = Folder.at(target.parent)
    if target.exists() and not _may_replace(folder, target, table):
        raise InputError(
            f"{target} is not a list as canopywatch wrote it: it holds marks, columns of your own "
            "or other edits, or is open. Choose another name, or take its marks in with "
            "`canopywatch review` and delete it."
        )
    if _is_early(table) and target.suffix.lower() in _PLACE_FORMATS:
        # A waypoint leads someone into the forest, which a closed warning must not do.
        is_open = (table["state"] == "open").to_numpy()
        table, outlines = table[is_open], outlines[is_open]
    with scratch_folder() as scratch:
        write(scratch / target.name, title, table, outlines)
        save_files(folder, {target.name: (scratch / target.name).read_bytes()})


def _is_early(fields: pd.DataFrame | Row) -> bool:
    """Tell a list of early warnings, or one of its rows, from one of patches."""
    return "patch_id" not in fields


def _may_replace(folder: Folder, target: Path, table: pd.DataFrame) -> bool:
    """Tell whether an existing file is a list of canopywatch's in which nobody has written.

    Releases recorded no fingerprints of their lists. Such a file passes if it reads as a list
    with no marks that `table` lacks, and `save_files` then keeps it under `edited/`.
    """
    if target.name in recorded_files(folder):
        return is_unedited(folder, target.name)
    if signature := _XML_SIGNATURES.get(target.suffix.lower()):
        return signature in target.read_bytes()
    if _is_early(table):
        return False
    with suppress(InputError):
        sheet = read_places(target)[1]
        ids = sheet.find("patch_id")
        if ids is None or any(c.heading not in table and any(c.cells) for c in sheet.columns):
            return False
        kept = {(str(row["patch_id"]), row[key]) for row in _rows(table) for key in _MARK_COLUMNS}
        return not Path(f"{target}-wal").exists() and all(
            not text or (patch, text) in kept
            for column in filter(None, map(sheet.find, _MARK_COLUMNS))
            for patch, text in zip(ids.cells, column.cells, strict=True)
        )
    return False


def _rows(table: pd.DataFrame) -> Iterator[Row]:
    yield from table.astype(object).where(table.notna(), None).to_dict("records")


def _write_csv(path: Path, _title: str, table: pd.DataFrame, _outlines: np.ndarray) -> None:
    rows = list(_rows(table))
    path.write_bytes(format_csv({name: [row[name] for row in rows] for name in map(str, table)}))


def _write_xlsx(path: Path, _title: str, table: pd.DataFrame, _outlines: np.ndarray) -> None:
    from xlsxwriter import Workbook

    names = list(map(str, table))
    with Workbook(path, {"default_date_format": "yyyy-mm-dd"}) as book:
        sheet = book.add_worksheet("alerts")
        sheet.write_row(0, 0, names, book.add_format({"bold": True}))
        for number, row in enumerate(_rows(table), 1):
            for column, (name, value) in enumerate(row.items()):
                if value and name.endswith("_date"):
                    sheet.write_datetime(number, column, date.fromisoformat(value))
                elif isinstance(value, str):
                    sheet.write_string(number, column, value)
                elif value is not None:
                    sheet.write_number(number, column, value)
        for column, name in enumerate(names):
            # In a cell of text, a spreadsheet leaves "false" and a note that begins with = alone.
            as_text = book.add_format({"num_format": "@"}) if name in _MARK_COLUMNS else None
            sheet.set_column(column, column, _WIDTHS.get(name, max(len(name) + 3, 11)), as_text)
        last = max(len(table), 1)
        if not _is_early(table):
            review, choice = names.index("review"), {"validate": "list", "source": [*VERDICTS]}
            sheet.data_validation(1, review, last, review, choice)
        sheet.autofilter(0, 0, last, len(names) - 1)
        sheet.freeze_panes(1, 2)


def _write_geojson(path: Path, _title: str, table: pd.DataFrame, outlines: np.ndarray) -> None:
    features = [
        {"type": "Feature", "properties": row, "geometry": shapely.geometry.mapping(outline)}
        for row, outline in zip(_rows(table), outlines, strict=True)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}), "utf-8")


def _write_gpkg(path: Path, _title: str, table: pd.DataFrame, outlines: np.ndarray) -> None:
    columns = {}
    for name in map(str, table):
        values = table[name].astype(object).where(table[name].notna(), None)
        if name.endswith("_date"):
            columns[name] = np.array(values, "datetime64[D]")
        elif name in _WHOLE_NUMBERS:
            numbers = table[name].to_numpy(np.int64, na_value=0)
            columns[name] = np.ma.masked_array(numbers, table[name].isna().to_numpy())
        else:
            is_number = name in ("lon", "lat", "strength") or name.endswith("_ha")
            columns[name] = values.to_numpy(float if is_number else object)
    append_rows(path, outlines, columns, "EPSG:4326")


def _write_gpx(path: Path, title: str, table: pd.DataFrame, outlines: np.ndarray) -> None:
    """Write a waypoint for each patch, and its outline as a track, since GPX has no polygons."""
    namespace = "http://www.topografix.com/GPX/1/1"
    root = ElementTree.Element("gpx", version="1.1", creator="canopywatch", xmlns=namespace)
    _add(_add(root, "metadata"), "name", title)
    for row in _rows(table):
        point = _add(root, "wpt", lat=f"{row['lat']:.6f}", lon=f"{row['lon']:.6f}")
        _add(point, "name", _name(row))
        _add(point, "desc", "\n".join(_facts(row)))
    for row, outline in zip(_rows(table), outlines, strict=True):
        track = _add(root, "trk")
        _add(track, "name", _name(row))
        for polygon in shapely.get_parts(outline):
            segment = _add(track, "trkseg")
            for lon, lat in polygon.exterior.coords:
                _add(segment, "trkpt", lat=f"{lat:.6f}", lon=f"{lon:.6f}")
    _save(root, path)


def _write_kml(path: Path, title: str, table: pd.DataFrame, outlines: np.ndarray) -> None:
    root = ElementTree.Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = _add(root, "Document")
    _add(document, "name", title)
    style = _add(document, "Style", id="alert")
    line = _add(style, "LineStyle")
    colour = "f03dff" if _is_early(table) else "2a20a8"
    _add(line, "color", f"ff{colour}")
    _add(line, "width", "2")
    _add(_add(style, "PolyStyle"), "color", f"40{colour}")
    for row, outline in zip(_rows(table), outlines, strict=True):
        place = _add(document, "Placemark")
        _add(place, "name", _name(row))
        # Viewers read a description as HTML, so its text is escaped a second time.
        _add(place, "description", "<br>".join(map(escape, _facts(row))))
        _add(place, "styleUrl", "#alert")
        parts = _add(place, "MultiGeometry")
        _add(_add(parts, "Point"), "coordinates", f"{row['lon']:.6f},{row['lat']:.6f}")
        for polygon in shapely.get_parts(outline):
            element = _add(parts, "Polygon")
            for number, ring in enumerate(shapely.get_rings(polygon)):
                boundary = _add(element, "innerBoundaryIs" if number else "outerBoundaryIs")
                corners = " ".join(f"{lon:.6f},{lat:.6f}" for lon, lat in ring.coords)
                _add(_add(boundary, "LinearRing"), "coordinates", corners)
    _save(root, path)


def _name(row: Row) -> str:
    name = f"Early warning {row['warning_id']}" if _is_early(row) else f"Patch {row['patch_id']}"
    return f"{row['rank']}. {name}, {row['area_ha']:.2f} ha"


def _facts(row: Row) -> list[str]:
    labels = _DESCRIBED_EARLY if _is_early(row) else _DESCRIBED
    facts = [f"{label}: {row[name]}" for name, label in labels.items() if row[name] is not None]
    return [NOT_CONFIRMED, *facts] if _is_early(row) else facts


def _add(
    parent: ElementTree.Element, tag: str, text: str = "", **attributes: str
) -> ElementTree.Element:
    element = ElementTree.SubElement(parent, tag, attributes)
    element.text = _NOT_IN_XML.sub(" ", text) or None
    return element


def _save(root: ElementTree.Element, path: Path) -> None:
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)


_WRITERS: dict[str, Callable[[Path, str, pd.DataFrame, np.ndarray], None]] = {
    ".gpx": _write_gpx,
    ".kml": _write_kml,
    ".xlsx": _write_xlsx,
    ".csv": _write_csv,
    ".geojson": _write_geojson,
    ".gpkg": _write_gpkg,
}
