"""Columns of numbers from text files, as spreadsheets, pandas and NumPy save them."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .text import read_text

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "\N{EN DASH}", "\N{EM DASH}"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WORD = re.compile(r"\S+(?:\s+[(\[][^()\[\]]*[)\]])?")  # with its unit, as in "t (s)"
_ROW_LABELS = ("", "Unnamed: 0")  # the headings of pandas' index

Rows = list[tuple[int, list[str]]]  # with their lines


class Sheet(NamedTuple):
    """The columns of numbers, the place of each row, and the headings of columns of text."""

    columns: list[tuple[str, np.ndarray]]
    places: list[str]
    remarks: list[str]
    doubts: list[str]


def read_csv(path: Path, is_key: Callable[[str], bool]) -> Sheet:
    """The header is the row that has a heading which `is_key`, such as the time's."""
    delimiter, header, rows = _table(path, is_key)
    if header[0] in _ROW_LABELS and all(row[0].isdecimal() for _, row in rows):
        header, rows = header[1:], [(line, row[1:]) for line, row in rows]
    cells = {}
    for line, row in rows:
        if delimiter == " " and len(row) < len(header):
            raise InputError(f"{path}, line {line}: a value is missing. Write nan in its place.")
        for index, cell in enumerate(row):
            if cell and (index >= len(header) or not header[index]):
                hint = " With decimal commas, separate columns by semicolons." * (delimiter == ",")
                raise InputError(f"{path}, line {line}: {cell!r} is under no heading.{hint}")
            if cell.lower() not in _MISSING:
                cells[line, index] = cell.replace("\N{MINUS SIGN}", "-")
    # Columns of remarks: some text, and not one digit at the start of a cell.
    remarks = {index for _, index in cells} - {i for (_, i), c in cells.items() if _NUMBER.match(c)}
    remarks = {index for index in remarks if not is_key(header[index])}
    cells = {(line, index): cell for (line, index), cell in cells.items() if index not in remarks}
    for (line, index), cell in cells.items():
        if not _NUMBER.fullmatch(cell):
            raise InputError(
                f"{path}, line {line}: {header[index]} = {cell!r} is not a plain number. "
                "Remove units and thousands separators."
            )
    _check_decimal_mark(path, cells, delimiter)
    numbers = {place: float(cell.replace(",", ".")) for place, cell in cells.items()}
    table = [
        (heading, np.array([numbers.get((line, index), math.nan) for line, _ in rows]))
        for index, heading in enumerate(header)
        if heading and index not in remarks
    ]
    places = [f"{path}, line {line}" for line, _ in rows]
    width = 1 + max((index for _, index in cells), default=0)
    short = [f"{path}, line {line}: the row ends early." for line, row in rows if len(row) < width]
    return Sheet(table, places, [header[index] for index in sorted(remarks)], short[:1])


def _table(path: Path, is_key: Callable[[str], bool]) -> tuple[str, list[str], Rows]:
    """The delimiter, the header, and the rows below it and below its units."""
    readings, candidates = dict(_readings(path)), []
    for delimiter, rows in readings.items():
        for index, (line, row) in enumerate(rows):
            if _has_a_number(row[:2]) and not row[0].startswith("#"):
                continue  # most rows, and the test below is slow
            header = [row[0].removeprefix("#").strip(), *row[1:]]  # numpy.savetxt writes a #
            header = header[1:] if delimiter == " " and not header[0] else header
            if any(map(is_key, header)) and sum(map(bool, header)) > 1:
                candidates.append((line, delimiter, header, rows[index + 1 :]))
    if not candidates:
        raise InputError(f"{path}: no header row has a column 't' beside a measured column.")
    tables = []
    for line, delimiter, header, below in sorted(candidates, key=lambda c: (c[0], c[1] == " ")):
        if all(len(row) == 1 for _, row in below[:5]):  # savetxt's spaces, under any header
            delimiter, below = " ", [entry for entry in readings[" "] if entry[0] > line]
        below = [(n, row) for n, row in below if row[0] != "#" and row[0][:2] != "# "]
        key = [*map(is_key, header)].index(True)
        has_units = bool(below) and _is_units(below[0][1], key, is_key)
        tables.append((delimiter, header, below[has_units:]))
    # A title may mention the time too. The header is the first such line right above numbers.
    return next((t for t in tables if t[2] and _has_a_number(t[2][0][1])), tables[0])


def _readings(path: Path) -> Iterator[tuple[str, Rows]]:
    """The rows that are not blank, for each delimiter that the file may have."""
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


def _is_units(row: list[str], key: int, is_key: Callable[[str], bool]) -> bool:
    """A unit may start with a digit, as 1/s does, but not in the column of times."""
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
