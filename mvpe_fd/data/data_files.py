"""Columns of numbers from CSV and xlsx files, as machines, spreadsheets and scripts save them.

`rows` splits a file into cells, `blocks` finds the data among them, and `numbers` converts them.
"""

import contextlib
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, shortened, unknown_name
from .blocks import Block, ColumnFinder, as_header, blocks_under, find_blocks
from .clock_times import elapsed, seconds_in
from .numbers import (
    Stored,
    is_error,
    is_missing,
    is_number,
    is_percentage,
    starts_with_a_number,
    to_floats,
)
from .rows import Grid, Row, read_grids
from .workbooks import UNCALCULATED

_ROW_LABELS = ("", "Unnamed: 0")  # the headings of pandas' index
_OF_REMARKS = re.compile(r"note|remark|comment|operator", re.IGNORECASE)


class Sheet(NamedTuple):
    """The numeric columns of a file, as (heading, values).

    `places` has the file and line of each row, `remarks` the headings of the columns without
    numbers, and `doubts` warnings for the user.
    """

    columns: list[tuple[str, np.ndarray]]
    places: list[str]
    remarks: list[str]
    doubts: list[str]


class Part(NamedTuple):
    """The part of a file to read: a worksheet, and some blocks or "all". Both count from 1."""

    sheet: Any = None
    block: Any = None


WHOLE = Part()
IsSuch = Callable[[str], bool]  # a test of a heading


def read_sheet(
    path: Path, is_time: IsSuch, is_known: IsSuch, part: Part = WHOLE, name: str = "t"
) -> Sheet:
    """Read all columns, under the header that has a heading which `is_time` accepts for `name`.

    A column whose heading is not known may hold remarks or dates, and is then left out.
    """

    def all_columns(headings: list[str]) -> list[int]:
        first = 1 if headings[0] in _ROW_LABELS else 0
        named = [index for index in range(first, len(headings)) if headings[index]]
        if not any(is_time(headings[index]) for index in named):
            return []
        return sorted(named, key=lambda index: not is_time(headings[index]))

    grids = _chosen_sheets(path, part)
    blocks = _blocks(grids, all_columns) or _without_numbers(grids, all_columns)
    if not blocks:
        raise _no_header(path, grids, f"{name!r} beside a measured column")
    for block in blocks:
        _refuse_unnamed_columns(path, block)
    return _joined(path, blocks, part, is_known)


def read_columns(path: Path, wanted: Sequence[str | int], part: Part = WHOLE) -> Sheet:
    """Read columns by their headings, or by their numbers from 1. The others may hold anything."""
    grids, numbers = _chosen_sheets(path, part), [n for n in wanted if isinstance(n, int)]
    headings = [f"column {own}" if isinstance(own, int) else own for own in wanted]
    if numbers and (len(numbers) < len(wanted) or min(numbers) < 1):
        raise InputError(f"{path}: name all its columns by heading, or all by number, from 1.")
    if numbers:
        grids = [_with_numbered_columns(grid, numbers[0]) for grid in grids]

    def all_wanted(written: list[str]) -> list[int]:
        found = [_matches(heading, written) for heading in headings]
        return [indices[0] for indices in found] if all(found) else []

    def any_wanted(written: list[str]) -> list[int]:
        return [index for heading in headings for index in _matches(heading, written)]

    blocks = _blocks(grids, all_wanted) or _without_numbers(grids, all_wanted)
    nearest = blocks or _blocks(grids, any_wanted) or _without_numbers(grids, any_wanted)
    if not nearest:
        raise _no_header(path, grids, repr(headings[0]))
    for heading, block in itertools.product(headings, nearest):
        found = _matches(heading, block.header.headings)
        if not found:
            raise unknown_name(str(path), "heading", heading, filter(None, block.header.headings))
        if len(found) > 1:
            raise InputError(
                f"{path}: the heading {heading!r} appears twice. "
                f"Write '{heading} #1' for the first, '{heading} #2' for the second, and so on."
            )
    return _joined(path, blocks, part, None)


def _with_numbered_columns(grid: Grid, first: int) -> Grid:
    """Put a header above all rows. The file's own then counts as a row of units."""
    widths = [len(row.cells) for row in grid.rows if is_number(row.cell(first - 1))]
    header = Row(0, [f"column {n}" for n in range(1, 1 + max([2, *widths]))])
    return grid._replace(rows=[header, *grid.rows])


def _matches(heading: str, written: list[str]) -> list[int]:
    """Return where a heading stands among others. Capitals count only if that tells two apart."""

    def normal(text: str) -> str:
        return " ".join(unicodedata.normalize("NFKC", text).split())

    wanted, others = normal(heading), [normal(text) for text in written]
    in_any_case = [i for i, other in enumerate(others) if other.casefold() == wanted.casefold()]
    if not in_any_case and (numbered := re.fullmatch(r"(.+) #([1-9]\d*)", wanted)):
        return _matches(numbered[1], written)[int(numbered[2]) - 1 :][:1]
    return [i for i in in_any_case if others[i] == wanted] or in_any_case


def _chosen_sheets(path: Path, part: Part) -> list[Grid]:
    grids = read_grids(path)
    if part.sheet is None:
        return grids
    if grids[0].delimiter:
        raise InputError(f"{path}: it is no workbook, so it has no sheet {part.sheet!r}.")
    named = [grid for grid in grids if grid.sheet == str(part.sheet)]
    numbered = [grid for number, grid in enumerate(grids, 1) if number == part.sheet]
    if not (named or numbered):
        raise unknown_name(str(path), "sheet", str(part.sheet), [grid.sheet for grid in grids])
    return named or numbered


def _blocks(grids: list[Grid], find_columns: ColumnFinder) -> list[Block]:
    """Return the blocks of all worksheets, or those of a text file with its true delimiter."""
    found = [blocks for grid in grids if (blocks := find_blocks(grid, find_columns))]
    if not (found and found[0][0].grid.delimiter):
        return [block for blocks in found for block in blocks]

    def rank(blocks: list[Block]) -> tuple[int, ...]:
        """Prefer the delimiter that finds data soonest, then the nearest header, then numbers."""
        first = blocks[0]
        words = sum(not (is_number(cell) or is_missing(cell)) for cell in first.rows[0].cells)
        return first.rows[0].line, -first.grid.rows[first.header.position].line, words

    return min(found, key=rank)


def _without_numbers(grids: list[Grid], find_columns: ColumnFinder) -> list[Block]:
    """Return what lies under the first header, so that an error can tell what is wrong with it."""
    for grid in grids:
        for position, row in enumerate(grid.rows):
            if header := as_header(position, row, find_columns):
                blocks = blocks_under(grid, header, len(grid.rows))
                return blocks if blocks[0].rows else [blocks[0]._replace(rows=blocks[0].units[-1:])]
    return []


def _no_header(path: Path, grids: list[Grid], sought: str) -> InputError:
    first = next((grid.rows[0].cells for grid in grids if grid.rows), [])
    advice = " Without headings, give the columns by number." * all(map(is_number, first or "?"))
    return InputError(
        f"{path}: no header row has a column {sought}. It starts with {shortened(first[:8])}."
        + advice
    )


def _joined(path: Path, blocks: list[Block], part: Part, is_known: IsSuch | None) -> Sheet:
    """Return the chosen block, or else all of them if they are the parts of one test."""
    if len(sheets := dict.fromkeys(block.grid.sheet for block in blocks)) > 1:
        raise InputError(
            f"{path}: the sheets {', '.join(sheets)} all have these columns. "
            "Choose one with the key sheet, beside file."
        )
    blocks = [piece for block in blocks for piece in _cut_where_time_restarts(block)]
    advice = f"Choose among its {len(blocks)} blocks with the key block, beside file."
    if part.block not in (None, "all"):
        chosen = list(part.block) if isinstance(part.block, list | tuple) else [part.block]
        if not chosen or any(type(n) is not int or not 1 <= n <= len(blocks) for n in chosen):
            raise InputError(
                f'{path}: block must be from 1 to {len(blocks)}, or "all", not {part.block!r}.'
            )
        blocks = [blocks[n - 1]._replace(after=[], foreign=None) for n in sorted(set(chosen))]

    for block in blocks[1:]:
        if _labels(block) != _labels(blocks[0]):
            place = f"{path}, line {block.rows[0].line}"
            raise InputError(f"{place}: from here on, the columns or their units differ. {advice}")
    sheet = _numbers(path, blocks, is_known)
    name, times = sheet.columns[0]
    firsts = itertools.accumulate(len(block.rows) for block in blocks)
    restarts = [i for i, _ in zip(firsts, blocks[1:], strict=False) if times[i] < times[i - 1]]
    if restarts and part.block is None:
        raise InputError(
            f"{sheet.places[restarts[0]]}: {name} starts again. {advice} For replicates of one "
            'test, write block = "all".'
        )
    return sheet._replace(doubts=sheet.doubts + _left_out(path, blocks))


def _cut_where_time_restarts(block: Block) -> list[Block]:
    """Cut a block where its first column falls by over half of what it has risen."""
    pieces: list[list[Row]] = [[]]
    first = last = math.nan
    for row in block.rows:
        with contextlib.suppress(ValueError):  # such a row cuts nothing
            text = row.cell(block.header.columns[0])
            now = seconds_in(text)
            now = float(text.replace(",", ".")) if now is None else now
            if now < (first + last) / 2 < last:
                pieces.append([])
            first, last = (now if math.isnan(first) or not pieces[-1] else first), now
        pieces[-1].append(row)
    earlier = [block._replace(rows=rows, after=[], foreign=None) for rows in pieces[:-1]]
    return [*earlier, block._replace(rows=pieces[-1])]


def _left_out(path: Path, blocks: list[Block]) -> list[str]:
    """Return warnings of the first other table that is left out, the first line, and errors."""

    def shown(row: Row) -> str:
        return f"{path}, line {row.line}: {shortened(' '.join(row.cells))!r}"

    foreign = [block.foreign for block in blocks if block.foreign]
    skipped = [row for block in blocks for row in block.after]
    header, rows = blocks[0].header, blocks[0].grid.rows
    errors = [
        r for r in rows[header.position :] if any(is_error(r.cell(c)) for c in header.columns)
    ]
    return [
        *(
            f"{shown(row)} has a formula's error. Such cells are missing in {len(errors)} row(s)."
            for row in errors[:1]
        ),
        *(
            f"{shown(row)} heads other columns, so the rows under it are left out."
            for row in foreign[:1]
        ),
        *(
            f"{shown(row)} is no row of data. {len(skipped)} such line(s) are left out."
            for row in skipped[:1]
        ),
    ]


def _labels(block: Block) -> list[list[str]]:
    """Return the heading and the units of each column that is read."""
    headings = block.header.headings
    return [
        [headings[column], *filter(None, (row.cell(column) for row in block.units))]
        for column in block.header.columns
    ]


def _numbers(path: Path, blocks: list[Block], is_known: IsSuch | None) -> Sheet:
    """Convert blocks that have the same headings, though perhaps in another order."""
    names = [label[0] for label in _labels(blocks[0])]
    cells, doubts = {}, []
    for block in blocks:
        doubts += _check_rows(path, block)
        for row, (index, column) in itertools.product(block.rows, enumerate(block.header.columns)):
            if not is_missing(text := row.cell(column)):
                cells[row.line, index] = text

    texts: list[list[str]] = [[] for _ in names]
    for (_, index), text in cells.items():
        texts[index].append(text)
    kept = [
        index
        for index, name in enumerate(names)
        if index == 0 or not is_known or _holds_data(name, texts[index], is_known)
    ]
    cells = {(line, index): text for (line, index), text in cells.items() if index in kept}
    for (line, index), text in cells.items():
        if text == UNCALCULATED:
            raise InputError(
                f"{path}, line {line}: {names[index]} is a formula without a stored value. Open "
                "the workbook in a spreadsheet program, and save it."
            )
        if not is_number(text):
            raise InputError(
                f"{path}, line {line}: {names[index]} = {shortened(text)!r}, in column "
                f"{blocks[0].header.columns[index] + 1}, is not a plain number. Write a number "
                "without a unit, or leave the cell empty."
            )

    rows = [row for block in blocks for row in block.rows]
    neighbours = (text for row in rows for text in row.cells)
    values = to_floats(str(path), cells, neighbours, blocks[0].grid.delimiter)
    columns, doubts = [], doubts[:1]
    for index in kept:
        numbers = np.array([values.get((row.line, index), np.nan) for row in rows])
        numbers, reading = _as_meant(f"{path}: {names[index]}", texts[index], numbers)
        columns.append((names[index], numbers))
        doubts += reading
    remarks = [name for index, name in enumerate(names) if index not in kept]
    return Sheet(columns, [f"{path}, line {row.line}" for row in rows], remarks, doubts)


def _holds_data(heading: str, texts: list[str], is_known: IsSuch) -> bool:
    """Whether a column is meant as numbers, though some may have a mistake."""
    if is_known(heading):
        return any(starts_with_a_number(text) or text == UNCALCULATED for text in texts)
    numbers = sum(is_number(text) and seconds_in(text) is None for text in texts)
    return numbers > len(texts) / 2 and not _OF_REMARKS.search(heading)


def _as_meant(column: str, texts: list[str], numbers: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return a column's numbers, with a note if they are percentages or the times of a clock."""
    clocks = sum(seconds_in(text) is not None for text in texts)
    if 0 < clocks < len(texts):
        raise InputError(f"{column} has both plain numbers and the times of a clock. Use one kind.")
    if clocks:
        numbers, counted = elapsed(numbers)
        return numbers, [f"{column} has the times of a clock. They are read as {counted}."]
    if not any(map(is_percentage, texts)):
        return numbers, []
    for text in texts:
        if not (is_percentage(text) or isinstance(text, Stored)) and re.search("[1-9]", text):
            raise InputError(f"{column} has percentages, but also {text!r}. Use one kind.")
    return numbers, [f"{column} has percentages. They are read as fractions: 5% is 0.05."]


def _check_rows(path: Path, block: Block) -> list[str]:
    """Refuse rows whose cells may stand under the wrong headings. Return any warnings."""
    headings, delimiter = block.header.headings, block.grid.delimiter
    advice = " With decimal commas, separate columns by semicolons." if delimiter == "," else ""
    for row in block.rows:
        if row.is_spaced and len(row.cells) < len(headings):
            raise InputError(
                f"{path}, line {row.line}: a value is missing, or a heading has a space in it. "
                "Write nan for the value, or put the heading in quotes."
            )
        if stray := next(filter(None, row.cells[len(headings) :]), None):
            raise InputError(
                f"{path}, line {row.line}: {shortened(stray)!r} is under no heading.{advice}"
            )

    read = block.header.columns
    numeric = [c for c in read if any(is_number(row.cell(c)) for row in block.rows)]
    width = 1 + max(numeric, default=0)
    short = [row for row in block.rows if len(row.cells) < width and delimiter]
    widths = [len(row.cells) for row in block.rows]
    if delimiter and len(widths) > 1 and widths[-1] < min(widths[:-1]):  # the file may be cut off
        short.append(block.rows[-1])
    doubts = [f"{path}, line {row.line}: the row ends early." for row in short[:1]]

    # Unquoted decimal commas cut each number in two whole ones, which spill into later columns.
    numbers = [text for row in block.rows for text in row.cells if is_number(text)]
    if delimiter == "," and block.rows and all(re.fullmatch(r"[-+]?\d+", n) for n in numbers):
        first, later = block.rows[0], range(max(read) + 1, len(headings))
        message = f"{path}, line {first.line}: the commas may be decimal marks too.{advice}"
        remarks = [column for column in later if _OF_REMARKS.search(headings[column])]
        has_spilt = any(row.cell(c).isdecimal() for row in block.rows for c in remarks)
        has_spilt |= bool(later) and any(re.fullmatch(r"0\d+", number) for number in numbers)
        if has_spilt or len(numbers) >= 2 * (max(read) + 1) * len(block.rows):
            raise InputError(f"{message} If they are not, give one number a decimal point.")
    return doubts


def _refuse_unnamed_columns(path: Path, block: Block) -> None:
    """Refuse cells under an empty heading, except for the numbers of the rows."""
    for row in block.rows:
        for column, (heading, text) in enumerate(
            zip(block.header.headings, row.cells, strict=False)
        ):
            is_row_number = column == 0 and text.isdecimal()
            is_unnamed = heading in _ROW_LABELS if column == 0 else not heading
            if text and is_unnamed and not is_row_number:
                raise InputError(
                    f"{path}, line {row.line}: {shortened(text)!r} is under no heading."
                )
