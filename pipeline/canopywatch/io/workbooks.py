"""Read the filled cells of Excel and OpenDocument workbooks.

Calamine lays out the whole rectangle around a sheet's cells, so one stray space far away takes
gigabytes. It therefore gets an XLSX file with its cells packed together. XLS is read by xlrd, which
stores short rows, and ODS is read here.
"""

import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from datetime import datetime
from itertools import islice, product
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from canopywatch.errors import InputError
from canopywatch.io.text import MAX_TEXT_BYTES

Cell = tuple[int, int, Any]
"""A cell's row and column, both counted from 1, and its value."""
Choose = Callable[[list[str]], list[str]]

_XLS_MARK = b"\xd0\xcf\x11\xe0"
_PACKED_PER_ROW = 64
_MOST_REPEATED_CELLS = 2_000_000
_OFFICE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "table", "text")
)
_DAMAGE = (
    OSError,
    EOFError,
    LookupError,
    ValueError,
    RuntimeError,
    ElementTree.ParseError,
    zipfile.BadZipFile,
    zlib.error,
)


def read_workbook(path: Path, choose: Choose) -> dict[str, list[Cell]]:
    """Return the filled cells of the sheets whose titles `choose` picks from all titles."""
    try:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(f"{path} is over {MAX_TEXT_BYTES >> 20} MiB. Is it the right file?")
        with path.open("rb") as file:
            if file.read(len(_XLS_MARK)) == _XLS_MARK:
                return _read_xls(path, choose)
            with zipfile.ZipFile(file) as archive:
                read = _read_ods if "content.xml" in archive.namelist() else _read_xlsx
                return read(archive, choose)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"Cannot read {path}: {str(error).rstrip('.')}. Check the path, or save it as CSV or "
            "as a workbook without a password."
        ) from error


def _read_xls(path: Path, choose: Choose) -> dict[str, list[Cell]]:
    import xlrd

    def cells(sheet: xlrd.sheet.Sheet) -> Iterator[Cell]:
        for row in range(sheet.nrows):
            pairs = zip(sheet.row_types(row), sheet.row_values(row), strict=True)
            for column, (kind, value) in enumerate(pairs, 1):
                if kind == xlrd.XL_CELL_DATE:
                    moment = xlrd.xldate_as_datetime(value, book.datemode)
                    yield row + 1, column, moment if value % 1 else moment.date()
                elif kind == xlrd.XL_CELL_BOOLEAN:
                    yield row + 1, column, bool(value)
                elif kind in (xlrd.XL_CELL_TEXT, xlrd.XL_CELL_NUMBER):
                    yield row + 1, column, value

    options = {"ragged_rows": True, "on_demand": True, "logfile": io.StringIO()}
    try:
        with xlrd.open_workbook(path, **options) as book:
            return {t: [*cells(book.sheet_by_name(t))] for t in choose(book.sheet_names())}
    except InputError:
        raise
    except Exception as error:  # xlrd has no one class for the faults of a file
        raise ValueError(error) from error


def _read_xlsx(archive: zipfile.ZipFile, choose: Choose) -> dict[str, list[Cell]]:
    from python_calamine import CalamineError, CalamineWorkbook

    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy:
        for name in filter(re.compile(r"(?i).*\.(xml|rels)$").match, archive.namelist()):
            with archive.open(name) as part, copy.open(name, "w") as target:
                is_sheet = _is_worksheet(part)
                part.seek(0)
                blocks = _packed_sheet(part) if is_sheet else iter(lambda: part.read(2**16), b"")
                target.writelines(blocks)
    packed.seek(0)
    try:
        with CalamineWorkbook.from_filelike(packed) as book:
            return {
                title: [*_unpacked(book.get_sheet_by_name(title).to_python())]
                for title in choose(book.sheet_names)
            }
    except CalamineError as error:
        raise ValueError(error) from error


def _unpacked(rows: list[list[Any]]) -> Iterator[Cell]:
    for packed in rows:
        for row, column, value in zip(packed[::3], packed[1::3], packed[2::3], strict=False):
            if value != "":
                yield int(row), int(column), value


def _is_worksheet(part: IO[bytes]) -> bool:
    try:
        return next(ElementTree.iterparse(part, ("start",)))[1].tag.endswith("worksheet")
    except ElementTree.ParseError:
        return False


def _packed_sheet(part: IO[bytes]) -> Iterator[bytes]:
    """Rewrite a worksheet so that each filled cell follows two that hold its row and column."""
    cells = (
        f"<c><v>{row}</v></c><c><v>{column}</v></c>{ElementTree.tostring(cell, 'unicode')}"
        for row, column, cell in _xlsx_cells(part)
    )
    yield b"<worksheet><sheetData>"
    while text := "".join(islice(cells, _PACKED_PER_ROW)):
        yield f"<row>{text}</row>".encode()
    yield b"</sheetData></worksheet>"


def _xlsx_cells(part: IO[bytes]) -> Iterator[tuple[int, int, Element]]:
    """Yield the row and column of each filled cell, and its element without its address."""
    row = column = 0
    for event, element in ElementTree.iterparse(part, ("start", "end")):
        element.tag = element.tag.rpartition("}")[2]
        if element.tag == "row" and event == "start":
            row, column = int(element.get("r", row + 1)), 0
        elif element.tag == "row":
            element.clear()
        elif element.tag == "c" and event == "end":
            column += 1
            if address := re.fullmatch(r"([A-Z]+)(\d+)", element.attrib.pop("r", "").upper()):
                row = int(address[2])
                column = sum((ord(c) - 64) * 26**n for n, c in enumerate(reversed(address[1])))
            if len(element):
                yield row, column, element


def _read_ods(archive: zipfile.ZipFile, choose: Choose) -> dict[str, list[Cell]]:
    sheets: dict[str, list[Cell]] = {}
    cells: list[Cell] = []
    row, repeated = 1, 0
    with archive.open("content.xml") as part:
        for _, element in ElementTree.iterparse(part):
            if element.tag == f"{_TABLE}table":
                sheets[element.get(f"{_TABLE}name", "")], cells, row = cells, [], 1
            elif element.tag == f"{_TABLE}table-row":
                height, column = int(element.get(f"{_TABLE}number-rows-repeated", 1)), 1
                for cell in element:
                    width = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
                    if str(value := _ods_value(cell)).strip():
                        if (repeated := repeated + height * width - 1) > _MOST_REPEATED_CELLS:
                            raise ValueError(f"row {row} repeats a value over millions of cells")
                        places = product(range(row, row + height), range(column, column + width))
                        cells += [(*place, value) for place in places]
                    column += width
                row += height
                element.clear()
    return {title: sheets[title] for title in choose([*sheets])}


def _ods_value(cell: Element) -> Any:
    if number := cell.get(f"{_OFFICE}value"):
        return float(number)
    if day := cell.get(f"{_OFFICE}date-value"):
        moment = datetime.fromisoformat(day)
        return moment if "T" in day else moment.date()
    if truth := cell.get(f"{_OFFICE}boolean-value"):
        return truth.lower() == "true"
    paragraphs = map(_ods_text, cell.findall(f"{_TEXT}p"))
    return cell.get(f"{_OFFICE}string-value") or "\n".join(paragraphs)


def _ods_text(element: Element) -> str:
    if element.tag == f"{_TEXT}s":
        return " " * min(int(element.get(f"{_TEXT}c", 1)), 1000)
    blanks = {f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}
    inner = (_ods_text(child) + (child.tail or "") for child in element)
    return blanks.get(element.tag, element.text or "") + "".join(inner)
