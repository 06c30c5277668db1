"""Splits a text file or a workbook into rows of cells."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from .numbers import is_missing, is_number
from .text import read_text
from .workbooks import worksheets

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
        sheets = worksheets(path).items()
        return [Grid([Row(*row) for row in rows.items()], sheet=name) for name, rows in sheets]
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
