"""Measured histories, from CSV files as spreadsheets save them or from Python."""

import csv
import io
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError, unknown
from .columns import Columns
from .text import read_text

Data = str | os.PathLike[str] | Mapping[str, Sequence[float]]

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "\N{EN DASH}", "\N{EM DASH}"}
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
_DEVIATION = re.compile(r"(.+?)[ ._](?:sd|std|sigma)", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Measurements:
    """Columns by history name; NaN is a missing value. `ignored` columns cannot be fitted."""

    t: np.ndarray
    values: dict[str, np.ndarray]
    deviations: dict[str, np.ndarray]
    ignored: list[str]


def read_measurements(data: Data, columns: Columns, end: float) -> Measurements:
    """`columns` are the problem's history columns, and `end` its end time."""
    if isinstance(data, str | os.PathLike):
        source, (table, places, ignored) = str(data), _read_csv(Path(data))
    else:
        source, table = "data", [(name, np.asarray(data[name], dtype=float)) for name in data]
        if len({values.shape for _, values in table}) != 1 or table[0][1].ndim != 1:
            raise InputError("data: the columns must be lists of equal length.")
        places, ignored = [f"row {index}" for index in range(len(table[0][1]))], []

    def refuse(rows: np.ndarray, message: str) -> None:
        for row in np.flatnonzero(rows):
            raise InputError(f"{source}, {places[row]}: {message}.")

    values: dict[str, np.ndarray] = {}
    deviations: dict[str, np.ndarray] = {}
    for heading, entries in table:
        name, is_deviation = _column(heading, columns, source)
        target = deviations if is_deviation else values
        if name in target:
            raise InputError(f"{source}: the column {heading!r} appears twice.")
        refuse(np.isinf(entries), f"{heading} is infinite")
        target[name] = entries
    if "t" not in values:
        raise InputError(f"{source}: there is no column 't'.")
    t = values.pop("t")
    refuse(np.isnan(t), "t is missing")
    refuse((t < 0) | (t > end * (1 + 1e-9)), f"t is not between 0 and time.end = {end:g}")
    ignored += [name for name in values if columns[name].obstacle]
    values = {
        name: entries
        for name, entries in values.items()
        if not (columns[name].obstacle or np.isnan(entries).all())
    }
    if not values:
        unusable = f" {', '.join(ignored)} cannot be differentiated, or is text." if ignored else ""
        raise InputError(f"{source}: it holds no measurements to fit.{unusable}")
    for name in deviations.keys() - values.keys():
        raise InputError(f"{source}: there are standard deviations for {name}, but no values.")
    for name, entries in values.items():
        if deviations and name not in deviations:
            raise InputError(f"{source}: {name}.sd is missing. Give it for all columns or none.")
        if deviations:
            refuse(~np.isnan(entries) & ~(deviations[name] > 0), f"{name}.sd must be positive")
    return Measurements(np.minimum(t, end), values, deviations, ignored)


def _column(heading: str, columns: Columns, source: str) -> tuple[str, bool]:
    """The history column that a heading means, and whether it is its standard deviation."""
    bare = _UNIT.sub("", heading)
    deviation = _DEVIATION.fullmatch(bare)
    readings = [(heading, False), ("t" if _is_time(heading) else bare, False)]
    for text, is_deviation in readings + ([(deviation[1], True)] if deviation else []):
        matches = [text] if text in columns else [c for c in columns if c.lower() == text.lower()]
        if len(matches) > 1:
            raise InputError(
                f"{source}: {heading!r} could be {' or '.join(matches)}: match the case."
            )
        if matches:
            return matches[0], is_deviation
    raise unknown(source, "column", heading, columns)


def _is_time(heading: str) -> bool:
    return _UNIT.sub("", heading.strip()).lower() in ("t", "time")


def _read_csv(path: Path) -> tuple[list[tuple[str, np.ndarray]], list[str], list[str]]:
    """The columns of numbers, the line of each row, and the headings of columns of text."""
    delimiter, header, rows = _rows(path)
    cells = {}
    for line, row in rows:
        for index, cell in enumerate(row):
            if cell and (index >= len(header) or not header[index]):
                hint = " With decimal commas, separate columns by semicolons." * (delimiter == ",")
                raise InputError(f"{path}, line {line}: {cell!r} is under no heading.{hint}")
            if cell.lower() not in _MISSING:
                cells[line, index] = cell.replace("\N{MINUS SIGN}", "-")
    # Columns of remarks: some text, and not one digit at the start of a cell.
    remarks = {index for _, index in cells} - {i for (_, i), c in cells.items() if _NUMBER.match(c)}
    remarks = {index for index in remarks if not _is_time(header[index])}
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
    return table, [f"line {line}" for line, _ in rows], [header[index] for index in sorted(remarks)]


def _rows(path: Path) -> tuple[str, list[str], list[tuple[int, list[str]]]]:
    """The delimiter, the header, and the numbered rows below it that are not blank."""
    text, candidates = read_text(path), []
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}.") from None
        rows = [(line, row) for line, row in rows if any(row)]
        for index, (line, row) in enumerate(rows):
            header = [row[0].removeprefix("#").strip(), *row[1:]]  # numpy.savetxt writes a #
            if any(map(_is_time, header)) and sum(map(bool, header)) > 1:
                below = [(n, cells) for n, cells in rows[index + 1 :] if cells[0][:2] != "# "]
                candidates.append((line, delimiter, header, below))
    if not candidates:
        raise InputError(f"{path}: no header row has a column 't' beside a measured column.")
    # A title may mention the time too. The header is the first such line right above numbers.
    above_numbers = [c for c in candidates if c[3] and _has_a_number(c[3][0][1])]
    _, delimiter, header, below = min(above_numbers or candidates)
    has_units = bool(below) and not _has_a_number(below[0][1])
    return delimiter, header, below[has_units:]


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
