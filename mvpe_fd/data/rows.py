"""Splits a text file or a workbook into rows of cells."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from .numbers import is_missing, is_number
from .text import read_text

UNCALCULATED = "=FORMULA"  # stands for a formula that the workbook holds no value of
# A word in quotes, or one with its unit as in "t (s)".
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^()\[\]]*[)\]])?)')


class Row(NamedTuple):
    """The cells of one line. If spaces separate them, an empty cell cannot be seen."""

    line: int
    cells: list[str]
    is_spaced: bool = False

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        return self.cells[0] == "#" or self.cells[0].startswith(("# ", "##"))


class Grid(NamedTuple):
    """The rows of a worksheet, or those of a text file as one delimiter splits them."""

    rows: list[Row]
    delimiter: str = ""
    sheet: str = ""


def read_grids(path: Path) -> list[Grid]:
    """Return each worksheet, or the text as split by each delimiter that it may have."""
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        return _worksheets(path)
    if path.suffix.lower() in (".xls", ".ods"):
        raise InputError(f"{path}: save it as .xlsx or as CSV.")
    text = read_text(path)
    grids = [Grid(list(_split(text, mark)), mark) for mark in ",;\t|" if mark in text]
    lines = enumerate(text.split("\n"), 1)
    spaced = [Row(line, _words(content), True) for line, content in lines if content.strip()]
    return [*grids, Grid(spaced, " ")]


def _words(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in _WORD.findall(line)]


def _split(text: str, delimiter: str) -> Iterator[Row]:
    position, line = 0, 1
    while position < len(text):
        end = text.find("\n", position)
        end = len(text) if end < 0 else end
        if '"' in text[position:end]:
            cells, end = _quoted_cells(text, position, delimiter)
        else:
            cells = text[position:end].split(delimiter)
        cells = [cell.strip() for cell in cells]
        words = cells[0].split() if len(cells) == 1 else []
        if len(words) > 1 and all(is_number(word) or is_missing(word) for word in words):
            yield Row(line, words, True)  # numpy.savetxt writes spaces under any header
        elif any(cells):
            yield Row(line, cells)
        line += 1 + text.count("\n", position, end)
        position = end + 1


def _quoted_cells(text: str, position: int, delimiter: str) -> tuple[list[str], int]:
    """Return the cells of the row that starts at `position`, and where it ends.

    The csv module lets a stray quote swallow all the rows up to the next one. Here a quote is plain
    text if it is a ditto mark, or is not closed, or if rows of numbers come before it is.
    """
    ends = re.escape(delimiter) + r"\n"
    quoted = re.compile(rf' *"(?![{ends}])((?:[^"]|"")*)" *(?![^{ends}])')
    plain, cells = re.compile(f"[^{ends}]*"), []
    while True:
        match = quoted.match(text, position)
        if match and not _holds_rows(match[1], delimiter):
            cells.append(match[1].replace('""', '"'))
        else:
            match = plain.match(text, position)
            assert match
            cells.append(match[0])
        if not text.startswith(delimiter, match.end()):
            return cells, match.end()
        position = match.end() + 1


def _holds_rows(cell: str, delimiter: str) -> bool:
    pieces = cell.replace("\n", delimiter).split(delimiter)
    return "\n" in cell and delimiter in cell and any(is_number(piece.strip()) for piece in pieces)


def _worksheets(path: Path) -> list[Grid]:
    try:
        sheets = _workbook_cells(path, data_only=False)
        formulas = {
            (name, cell.row, cell.column)
            for name, rows in sheets.items()
            for row in rows
            for cell in row
            if cell.data_type == "f"
        }
        if formulas:
            sheets = _workbook_cells(path, data_only=True)
    except Exception as error:  # from zipfile, the XML parser or openpyxl
        raise InputError(f"{path}: cannot be read as a workbook ({error}).") from None

    grids = []
    for name, rows in sheets.items():
        grids.append(grid := Grid([], sheet=name))
        for row in rows:
            texts = {cell.column: str(cell.value).strip() for cell in row if cell.value is not None}
            for cell in row:
                # A formula whose value is the empty text has the type "str".
                is_empty = cell.value is None and cell.data_type != "str"
                if is_empty and (name, cell.row, cell.column) in formulas:
                    texts[cell.column] = UNCALCULATED
            if any(texts.values()):
                cells = [texts.get(column, "") for column in range(1, max(texts) + 1)]
                grid.rows.append(Row(row[0].row, cells))
    return grids


def _workbook_cells(path: Path, data_only: bool) -> dict[str, list[list[Any]]]:
    """Return the cells that each sheet stores, by row: with formulas, or else their values."""
    import openpyxl
    from openpyxl.cell.read_only import EMPTY_CELL

    sheets = {}
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=data_only):
            sheet.reset_dimensions()  # some writers state too few rows
            sheets[sheet.title] = [[c for c in row if c is not EMPTY_CELL] for row in sheet.rows]
    return sheets
