"""Read tables as spreadsheets save them, and write CSV that is safe to open in one.

Numbers and dates are read as people spell them. A column's clear cells settle its doubtful ones.
"""

import csv
import io
import re
import unicodedata
from bisect import bisect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from canopywatch.display import get_logger
from canopywatch.errors import InputError
from canopywatch.io.text import read_text
from canopywatch.io.workbooks import Cell, read_workbook

logger = get_logger(__name__)

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".tab")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")

_DELIMITERS = ",;\t| "
_ROWS_ABOVE_HEADER = 50
_FORMULA_STARTS = tuple("=+-@\t\r")
_BLANKS = frozenset(("", "-", "–", "—", "na", "n/a", "#n/a", "nan", "nat", "null", "none"))

Rows = Iterator[tuple[int, list[str]]]


_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(\{0}\d{{2,3}})*\{0}\d{{3}}(\{1}\d*)?"
_DOUBTFUL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_OTHER_MARK = {".": ",", ",": "."}

_TIME = re.compile(r"(?i)(T|,? +)\d\d?:\d\d.*$")
_YEARS = range(1970, 2100)
_SPREADSHEET_EPOCH = date(1899, 12, 30)
# English, German, French, Spanish, Portuguese and Italian, by how each name begins.
_MONTHS = (
    "jan|ene|gen",
    "feb|fev",
    "mar|mrz",
    "apr|avr|abr",
    "may|mai|mag",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aou|ago",
    "sep|set",
    "oct|okt|out|ott",
    "nov",
    "dec|dez|dic",
)


@dataclass(frozen=True)
class Column:
    """The cells under one heading, as text. A blank cell is ""."""

    file: str
    heading: str
    cells: list[str]
    places: list[str]
    """Where each cell is, such as "line 7"."""

    def fault(self, row: int | np.integer, cause: str) -> InputError:
        return InputError(
            f"{self.file}, {self.places[row]}: {self.heading} is {self.cells[row][:80]!r}, {cause}"
        )


@dataclass(frozen=True)
class Sheet:
    """Columns of text from a table or from a vector file's attributes."""

    name: str
    columns: tuple[Column, ...]

    @classmethod
    def of_attributes(cls, name: str, attributes: Mapping[str, np.ndarray]) -> "Sheet":
        count = max(map(len, attributes.values()), default=0)
        places = [f"feature {row + 1}" for row in range(count)]
        columns = (
            Column(name, heading, [_unless_blank(_as_text(value)) for value in values], places)
            for heading, values in attributes.items()
        )
        return cls(name, tuple(columns))

    @property
    def headings(self) -> str:
        return ", ".join(column.heading for column in self.columns if column.heading) or "none"

    def find(self, *names: str) -> Column | None:
        """Find the column under the first of `names` that is there, however it is spelled."""
        for name in names:
            alike = [column for column in self.columns if plain(column.heading) == plain(name)]
            if any(column.cells != alike[0].cells for column in alike):
                raise InputError(
                    f"{self.name} has {len(alike)} columns called {name}. Remove or rename all but "
                    "one."
                )
            if alike:
                return alike[0]
        return None


def plain(text: str) -> str:
    """Strip a heading or keyword of case, accents, punctuation and any remark in brackets."""
    bare = re.sub(r"(?<=\w)\s*(\(.*\)|\[.*\])\s*$", "", text)
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", bare).casefold()))


def read_sheet(
    path: Path, *, is_header: Callable[[set[str]], bool], wanted: str, layer: str | None = None
) -> Sheet:
    """Read the table below the first row whose `plain` cells satisfy `is_header`.

    `wanted` tells the user which headings that means. `layer` names a workbook's sheet.
    """
    is_workbook = path.suffix.lower() in WORKBOOK_SUFFIXES
    found: dict[str, tuple[list[str], Rows]] = {}
    for title, rows in _workbook_sheets(path, layer) if is_workbook else _text_readings(path):
        for _, cells in islice(rows, _ROWS_ABOVE_HEADER):
            if is_header({plain(cell) for cell in cells}):
                found[title] = cells, rows
                break
        if found and not is_workbook:
            break
    if not found:
        raise InputError(f"{path} has no row of headings with {wanted}. Add or rename them.")
    if len(found) > 1:
        raise InputError(
            f"{path} has several sheets that could be meant. Name one as the layer: "
            f"{', '.join(found)}."
        )
    header, rows = found.popitem()[1]
    return _collect(str(path), header, rows, "row" if is_workbook else "line")


def format_csv(columns: Mapping[str, Sequence[Any]]) -> bytes:
    """Write CSV in which no text can become a formula, marked as UTF-8 for Excel."""
    text = io.StringIO()
    rows: Iterable[Sequence[Any]] = (list(columns), *zip(*columns.values(), strict=True))
    csv.writer(text).writerows([_defused(cell) for cell in row] for row in rows)
    return text.getvalue().encode("utf-8-sig")


def _defused(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and _is_like_formula(cell)
    return f"'{cell}" if is_formula else cell


def _is_like_formula(text: str) -> bool:
    """Tell whether a text needs an apostrophe in CSV, which reading it takes off again."""
    return text.lstrip(" \n'").startswith(_FORMULA_STARTS)


def _text_readings(path: Path) -> Iterator[tuple[str, Rows]]:
    """Split the file at each delimiter in turn. Only the right one yields the header."""
    text = read_text(path)
    for delimiter in _DELIMITERS:
        yield delimiter, _split(text, delimiter, path)


def _split(text: str, delimiter: str, path: Path) -> Rows:
    lines = io.StringIO(text).readlines()
    read = partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
    reader = read(lines)
    line = 1
    try:
        for cells in reader:
            if any(cells := [_as_text(cell) for cell in cells]):
                # A quote left open swallows the rows below it, and only strict reading notices.
                if reader.line_num > line:
                    try:
                        list(read(lines[line - 1 : reader.line_num], strict=True))
                    except csv.Error:
                        raise csv.Error("a quotation mark is never closed") from None
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Check its quotation marks.") from error


def _workbook_sheets(path: Path, layer: str | None) -> Iterator[tuple[str, Rows]]:
    def choose(titles: list[str]) -> list[str]:
        chosen = [title for title in titles if layer is None or plain(title) == plain(layer)]
        if not chosen:
            raise InputError(f"{path} has no sheet {layer!r}. It has: {', '.join(titles)}.")
        return chosen

    for title, cells in read_workbook(path, choose).items():
        yield title, _workbook_rows(cells)


def _workbook_rows(cells: Iterable[Cell]) -> Rows:
    """Yield each row up to its last text, without the columns that are blank throughout."""
    rows: dict[int, dict[int, str]] = {}
    for row, column, value in cells:
        if text := _as_text(value):
            rows.setdefault(row, {})[column] = text
    used = sorted({column for texts in rows.values() for column in texts})
    for row, texts in sorted(rows.items()):
        yield row, [texts.get(column, "") for column in used[: bisect(used, max(texts))]]


def _collect(name: str, header: list[str], rows: Rows, unit: str) -> Sheet:
    places, table = [], []
    for number, cells in rows:
        if cells == header or (cells[0].startswith("#") and not any(cells[1:])):
            continue
        if unit == "line" and any(cells[len(header) :]):
            raise InputError(
                f"{name}, {unit} {number} has {len(cells)} cells under {len(header)} headings. "
                "Put quotes around cells that hold the separator, such as decimal commas."
            )
        filled = [cell for cell in cells if cell]
        if len(filled) == 1 and len(header) > 2 and re.match(r"[^(]*[^\W\d]{3}(?! ?\()", filled[0]):
            logger.warning("%s, %s %d is skipped as a remark: %s", name, unit, number, filled[0])
            continue
        places.append(f"{unit} {number}")
        table.append([*map(_unless_blank, cells)])
    if not table:
        raise InputError(f"{name} has headings but no rows below them. Is it the right file?")
    # A workbook may have notes under no heading, or thousands of headings over nothing.
    filled_columns = [list(cells) for cells in zip_longest(*table, fillvalue="")]
    if unit == "line":
        del filled_columns[len(header) :]
    blank = [""] * len(table)
    columns = (
        Column(name, heading or "", cells or blank, places)
        for heading, cells in zip_longest(header, filled_columns)
    )
    return Sheet(name, tuple(columns))


def _as_text(value: Any) -> str:
    if isinstance(value, float | np.floating):
        # Never three decimals, which could be taken for a group of thousands.
        text = np.format_float_positional(value, trim="-")
        return f"{text}0" if re.search(r"\.\d{3}$", text) else text
    if isinstance(value, date):
        return value.isoformat()
    text = unicodedata.normalize("NFC", str(value)).strip().strip("\u200b\ufeff").strip()
    # Spreadsheets mark a cell as text in two ways. Before a word, an apostrophe is part of it.
    text = re.sub(r'^="(.*)"$', r"\1", text)
    is_marked = _is_like_formula(text) or not any(map(str.isalpha, _TIME.sub("", text)))
    return text.removeprefix("'") if is_marked else text


def _unless_blank(cell: str) -> str:
    return "" if cell.casefold() in _BLANKS else cell


def parse_numbers(
    column: Column, *, beside: Sequence[Column] = (), degrees: bool = False
) -> np.ndarray:
    """Read floats, with NaN for blanks. The columns `beside` may show the decimal mark.

    With `degrees`, a number such as 15.125 has decimals and no group of thousands.
    """
    texts = [_bare_number(cell) for cell in column.cells]
    marks = _decimal_marks(texts) or _decimal_marks(
        [_bare_number(cell) for other in beside for cell in other.cells]
    )
    numbers = np.full(len(texts), np.nan)
    for row, text in enumerate(texts):
        if not text:
            continue
        if not _DOUBTFUL.fullmatch(text):
            mark = _decimal_mark(text) or "."
        elif degrees:
            mark = text[-4]
        elif len(marks) == 1:
            (mark,) = marks
        else:
            raise column.fault(
                row,
                "whose mark may set off decimals or thousands. Save numbers without thousands "
                "separators, or with a fourth decimal.",
            )
        if re.fullmatch(_GROUPED.format(_OTHER_MARK[mark], mark), text):
            text = text.replace(_OTHER_MARK[mark], "")
        text = text.replace(mark, ".")
        if not _NUMBER.fullmatch(text) or not np.isfinite(float(text)):
            raise column.fault(row, "which is not a number. Write it like 1234.5, with no unit.")
        numbers[row] = float(text)
    return numbers


def _bare_number(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-").rstrip("°")
    return re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", text)


def _decimal_marks(texts: list[str]) -> set[str]:
    return {mark for text in texts if (mark := _decimal_mark(text))}


def _decimal_mark(text: str) -> str | None:
    """Return the decimal mark that a number proves, if any."""
    marks = re.findall(r"[.,]", text)
    if not marks or _DOUBTFUL.fullmatch(text):
        return None
    return _OTHER_MARK[marks[-1]] if marks.count(marks[-1]) > 1 else marks[-1]


def parse_dates(
    column: Column, *, day_first: bool | None = None, beside: Sequence[Column] = ()
) -> np.ndarray:
    """Read days as datetime64, with NaT for blanks and 0.

    `day_first` settles dates like 01/02/2024. Without it, the column's other dates must show the
    order, or else those of the columns `beside`.
    """
    texts = _date_texts(column)
    if day_first is None:
        orders = (_shown_order(other) for other in (column, *beside))
        day_first = next((order for order in orders if order is not None), None)
    if day_first is None:
        _require_one_reading(column)
        day_first = True
    days = np.full(len(texts), "NaT", "datetime64[D]")
    for row, text in enumerate(texts):
        if text in ("", "0"):
            continue
        try:
            day = _parse_date(text, day_first)
        except (ValueError, OverflowError):
            day = None
        if day is None or day.year not in _YEARS:
            raise column.fault(
                row, "which is not a whole date. Write year-month-day, such as 2019-01-31."
            )
        days[row] = day
    return days


def _year_last(text: str) -> tuple[int, int, int] | None:
    match = re.fullmatch(r"(\d\d?)[-/. ]+(\d\d?)[-/. ]+(\d{4}|\d\d)\.?", text)
    return (int(match[1]), int(match[2]), _full_year(match[3])) if match else None


def _full_year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= 70 else 2000)


def _date_texts(column: Column) -> list[str]:
    return [_TIME.sub("", unicodedata.normalize("NFKC", cell)) for cell in column.cells]


def _shown_order(column: Column) -> bool | None:
    """Tell whether the day comes before the month, if some date allows only one reading."""
    texts = _date_texts(column)
    dates = {row: parts for row, text in enumerate(texts) if (parts := _year_last(text))}
    day_first = [row for row, (first, second, _) in dates.items() if second <= 12 < first]
    month_first = [row for row, (first, second, _) in dates.items() if first <= 12 < second]
    if day_first and month_first:
        raise column.fault(
            month_first[0],
            f"with the month first, but {column.places[day_first[0]]} has the day first. Write "
            "every date as year-month-day.",
        )
    return bool(day_first) if day_first or month_first else None


def _require_one_reading(column: Column) -> None:
    for row, text in enumerate(_date_texts(column)):
        first, second, _ = _year_last(text) or (0, 0, 0)
        # Nobody who writes dates with points puts the month first.
        if first != second and max(first, second) <= 12 and "." not in text:
            raise column.fault(
                row,
                "and no date in the column shows whether the day or the month comes first. Write "
                "year-month-day, or give --day-first or --month-first (day_first in Python).",
            )


def _parse_date(text: str, day_first: bool) -> date | None:
    if parts := _year_last(text):
        day, month = parts[:2] if day_first else parts[1::-1]
        return date(parts[2], month, day)
    year_first = re.fullmatch(r"(\d{4})[-/. 年]+(\d\d?)[-/. 月]+(\d\d?)[.日]?", text)
    if match := year_first or re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        return date(*map(int, match.groups()))
    if serial := re.fullmatch(r"(\d{5})([.,]\d+)?", text):
        return _SPREADSHEET_EPOCH + timedelta(int(serial[1]))
    return _parse_worded_date(text)


def _parse_worded_date(text: str) -> date | None:
    words = [plain(word) for word in re.findall(r"[^\W\d]{3,}", text)]
    months = [n for word in words for n, names in enumerate(_MONTHS, 1) if re.match(names, word)]
    numbers = re.findall(r"\d+", text)
    if not months or len(numbers) != 2:
        return None
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    # The last, since a weekday such as "mardi" may come before it.
    return date(_full_year(year), months[-1], int(day))
