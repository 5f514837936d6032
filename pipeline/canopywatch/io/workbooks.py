"""Read the cells of Excel and OpenDocument workbooks."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from canopywatch.errors import InputError
from canopywatch.io.text import MAX_TEXT_BYTES

Cell = tuple[int, int, Any]
"""A cell's row and column, both counted from 1, and its value."""


def read_workbook(path: Path, choose: Callable[[list[str]], list[str]]) -> dict[str, list[Cell]]:
    """Return the filled cells of the sheets whose titles `choose` picks from all titles."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(f"{path} is over {MAX_TEXT_BYTES >> 20} MiB. Is it the right file?")
        with CalamineWorkbook.from_path(path) as book:
            return {
                title: [*_cells(book.get_sheet_by_name(title).to_python(skip_empty_area=False))]
                for title in choose(book.sheet_names)
            }
    except (CalamineError, OSError) as error:
        raise InputError(
            f"Cannot read {path}: {str(error).rstrip('.')}. Check the path, or save it as CSV."
        ) from error


def _cells(rows: Iterable[Iterable[Any]]) -> Iterator[Cell]:
    for row, values in enumerate(rows, 1):
        yield from ((row, col, value) for col, value in enumerate(values, 1) if value != "")
