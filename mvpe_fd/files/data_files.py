"""Columns of numbers from CSV and xlsx files, as machines, spreadsheets and scripts save them."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError, unknown_name
from .text import read_text

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "\N{EN DASH}", "\N{EM DASH}"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WORD = re.compile(r"\S+(?:\s+[(\[][^()\[\]]*[)\]])?")  # with its unit, as in "t (s)"
_ROW_LABELS = ("", "Unnamed: 0")  # the headings of pandas' index

Rows = list[tuple[int, list[str]]]  # each row's line number and cells
Cells = dict[tuple[int, int], str]  # the text at each (line number, column index)


class Sheet(NamedTuple):
    """The numeric columns of a file, as (heading, values).

    `places` has the file and line of each row, `remarks` the headings of the columns of text, and
    `doubts` warnings for the user.
    """

    columns: list[tuple[str, np.ndarray]]
    places: list[str]
    remarks: list[str]
    doubts: list[str]


def read_sheet(path: Path, is_key: Callable[[str], bool]) -> Sheet:
    """Read all columns. The header is the row with a heading that `is_key` accepts, such as t."""
    delimiter, header, rows = _table(path, is_key, "'t' beside a measured column")
    if header[0] in _ROW_LABELS and all(row[0].isdecimal() for _, row in rows):
        header, rows = header[1:], [(line, row[1:]) for line, row in rows]
    cells = _cells(path, delimiter, header, rows, range(len(header)))
    # A column holds remarks if it has text, and none of its cells starts with a number.
    remarks = {index for _, index in cells} - {i for (_, i), c in cells.items() if _NUMBER.match(c)}
    remarks = {index for index in remarks if not is_key(header[index])}
    cells = {(line, index): cell for (line, index), cell in cells.items() if index not in remarks}
    chosen = [index for index, heading in enumerate(header) if heading and index not in remarks]
    sheet = _numbers(path, delimiter, header, rows, cells, chosen)
    return sheet._replace(remarks=[header[index] for index in sorted(remarks)])


def read_columns(path: Path, headings: Sequence[str]) -> Sheet:
    """Read the columns with these headings, in this order. The others may hold anything."""
    wanted = [_single_spaced(heading) for heading in headings]
    folded = [heading.casefold() for heading in wanted]
    delimiter, header, rows = _table(
        path, lambda cell: _single_spaced(cell).casefold() in folded, repr(wanted[0])
    )
    header, chosen = [_single_spaced(heading) for heading in header], []
    for heading in wanted:
        any_case = [i for i, other in enumerate(header) if other.casefold() == heading.casefold()]
        found = [i for i in any_case if header[i] == heading] or any_case
        if not found:
            raise unknown_name(str(path), "heading", heading, filter(None, header))
        if len(found) > 1:
            raise InputError(f"{path}: the heading {heading!r} appears twice.")
        chosen += found
    doubts = []
    while len(rows) > 1 and not any(map(_NUMBER.search, rows[-1][1])):  # as "End of test"
        line, _ = rows.pop()
        doubts.append(f"{path}, line {line}: this last line has no number, and is left out.")
    cells = _cells(path, delimiter, header, rows, chosen)
    sheet = _numbers(path, delimiter, header, rows, cells, chosen)
    return sheet._replace(doubts=doubts + sheet.doubts)


def _single_spaced(text: str) -> str:
    return " ".join(text.split())


def _cells(path: Path, delimiter: str, header: list[str], rows: Rows, chosen: Sequence) -> Cells:
    """Return the cells of the chosen columns, except those that mark a missing value."""
    cells = {}
    for line, row in rows:
        if delimiter == " " and len(row) < len(header):
            raise InputError(f"{path}, line {line}: a value is missing. Write nan in its place.")
        for index, cell in enumerate(row):
            if cell and (index >= len(header) or (not header[index] and index in chosen)):
                message = f"{path}, line {line}: {cell!r} is under no heading."
                if delimiter == ",":
                    message += " With decimal commas, separate columns by semicolons."
                raise InputError(message)
            if index in chosen and cell.lower() not in _MISSING:
                cells[line, index] = cell.replace("\N{MINUS SIGN}", "-")
    return cells


def _numbers(
    path: Path, delimiter: str, header: list[str], rows: Rows, cells: Cells, chosen: list[int]
) -> Sheet:
    for (line, index), cell in cells.items():
        if not _NUMBER.fullmatch(cell):
            raise InputError(
                f"{path}, line {line}: {header[index]} = {cell!r}, in column {index + 1}, is not a "
                "plain number. Remove units and thousands separators, and give times in one unit."
            )
    _check_decimal_mark(path, cells, delimiter)
    columns = [
        (header[i], np.array([float(cells.get((n, i), "nan").replace(",", ".")) for n, _ in rows]))
        for i in chosen
    ]
    width = 1 + max((index for _, index in cells), default=0)
    short = [f"{path}, line {line}: the row ends early." for line, row in rows if len(row) < width]
    return Sheet(columns, [f"{path}, line {line}" for line, _ in rows], [], short[:1])


def _table(path: Path, is_key: Callable[[str], bool], sought: str) -> tuple[str, list[str], Rows]:
    """Find the table in a file. Return its delimiter, its header, and its rows without units."""
    readings, candidates = list(_readings(path)), []
    for delimiter, rows in readings:
        for index, (line, row) in enumerate(rows):
            if _has_a_number(row[:2]) and not row[0].startswith("#"):
                continue  # most rows are data, and the test below is slow
            header = [row[0].removeprefix("#").strip(), *row[1:]]  # numpy.savetxt writes a #
            header = header[1:] if delimiter == " " and not header[0] else header
            if any(map(is_key, header)) and sum(map(bool, header)) > 1:
                candidates.append((line, delimiter, header, rows[index + 1 :]))
    if not candidates:
        first = next((rows[0][1] for _, rows in readings if rows), [])
        raise InputError(
            f"{path}: no header row has a column {sought}. It starts with {first[:8]}."
        )
    tables = []
    for line, delimiter, header, below in sorted(candidates, key=lambda c: (c[0], c[1] == " ")):
        # savetxt writes spaces under any header.
        if readings[-1][0] == " " and all(len(row) == 1 for _, row in below[:5]):
            delimiter, below = " ", [entry for entry in readings[-1][1] if entry[0] > line]
        below = [(n, row) for n, row in below if row[0] != "#" and row[0][:2] != "# "]
        key = [*map(is_key, header)].index(True)
        if below and _is_units(below[0][1], key, is_key):
            below = below[1:]
        tables.append((delimiter, header, below))
    # A title may mention the time too. The header is the first such line right above numbers.
    filled = [table for table in tables if table[2] and _has_a_number(table[2][0][1])]
    if len(filled) > 1 and filled[0][0] == "":
        raise InputError(f"{path}: several sheets or blocks have a column {sought}. Keep one.")
    return (filled or tables)[0]


def _readings(path: Path) -> Iterator[tuple[str, Rows]]:
    """Yield the rows as split by each possible delimiter, or those of each worksheet."""
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        yield from (("", rows) for rows in _worksheets(path))
        return
    if path.suffix.lower() in (".xls", ".ods"):
        raise InputError(f"{path}: save it as .xlsx or as CSV.")
    text = read_text(path)
    for delimiter in filter(text.__contains__, ",;\t|"):
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}.") from None
        yield delimiter, [(line, row) for line, row in rows if any(row)]
    lines = enumerate(text.split("\n"), 1)
    yield " ", [(line, _WORD.findall(words)) for line, words in lines if words.strip()]


def _worksheets(path: Path) -> list[Rows]:
    import openpyxl

    def text(cell: object) -> str:
        return "" if cell is None else str(cell).strip()

    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            for sheet in book:
                sheet.reset_dimensions()  # some writers state too few rows
            sheets = [[[*map(text, row)] for row in sheet.values] for sheet in book]
    except Exception as error:  # from zipfile, the XML parser or openpyxl
        raise InputError(f"{path}: cannot be read as a workbook ({error}).") from None
    width = max((len(row) for rows in sheets for row in rows), default=0)
    padded = [[row + [""] * (width - len(row)) for row in rows] for rows in sheets]
    return [[(line, row) for line, row in enumerate(rows, 1) if any(row)] for rows in padded]


def _is_units(row: list[str], key: int, is_key: Callable[[str], bool]) -> bool:
    """Return whether a row holds units. One like 1/s starts with a digit, but not that of time."""
    is_header = any(map(is_key, row)) and sum(map(bool, row)) > 1
    return not (_has_a_number(row) or _NUMBER.match("".join(row[key : key + 1])) or is_header)


def _has_a_number(cells: Sequence[str]) -> bool:
    return any(map(_NUMBER.fullmatch, cells))


def _check_decimal_mark(path: Path, cells: Mapping[tuple[int, int], str], delimiter: str) -> None:
    marked = {mark: [(line, c) for (line, _), c in cells.items() if mark in c] for mark in ".,"}
    if marked["."] and marked[","]:
        (line, cell), (other_line, other) = marked[","][0], marked["."][0]
        raise InputError(
            f"{path}, line {line}: {cell!r} has a comma but {other!r} on line {other_line} has a "
            "point. Use one decimal mark and no thousands separators."
        )
    unusual = marked["." if delimiter == ";" else ","]
    if unusual and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in unusual):
        line, cell = unusual[0]
        raise InputError(
            f"{path}, line {line}: {cell!r} could be a decimal or hold a thousands separator. "
            "Remove the separator, or add a trailing zero to the decimal."
        )
