"""Finds the blocks of numbers among the rows of a file.

A block lies under a header, or after a marker such as "<divider>" under the same header as before.
Titles, comments and rows of units are no part of it.
"""

import re
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from .numbers import is_missing, is_number, starts_with_a_number
from .rows import Grid, Row
from .workbooks import UNCALCULATED

# Given the headings of a row, it returns the columns to read, with time or its like first. It
# returns none if the row is not the header that is sought.
ColumnFinder = Callable[[list[str]], list[int]]

# numpy.savetxt writes a header as a comment, and some machines label it too.
_LABEL = re.compile(r"^(columns|fields|names|fancyNames|units)[:=]\s*", re.IGNORECASE)
_MOST_TITLES = 5  # lines above a header that also look like one


class Header(NamedTuple):
    """The headings at a `position` among the rows, and the `columns` that are to be read."""

    position: int
    headings: list[str]
    columns: list[int]

    def fits(self, row: Row) -> bool:
        """Whether a row clearly holds data under this header."""
        return not self._is_note(row) and is_number(row.cell(self.columns[0]))

    def is_above(self, row: Row) -> bool:
        """Whether a row is meant as data under this header, though it may have a mistake."""
        cells = [row.cell(column) for column in self.columns]
        has_data = starts_with_a_number(cells[0]) or any(map(is_number, cells))
        return not self._is_note(row) and (has_data or UNCALCULATED in cells)

    def _is_note(self, row: Row) -> bool:
        """Whether a row is a comment or such as "Points:,200", and no datum such as "Ramp:,0,1"."""
        first, *others = (is_number(row.cell(column)) for column in self.columns)
        return row.is_comment or (row.cells[0].endswith(":") and not (first and any(others)))


class Block(NamedTuple):
    """Rows of data. `units` are the rows between them and their header, and `after` those below.

    `foreign` is the header of another table that follows, if any.
    """

    grid: Grid
    header: Header
    units: list[Row]
    rows: list[Row]
    after: list[Row]
    foreign: Row | None = None


def find_blocks(grid: Grid, find_columns: ColumnFinder) -> list[Block]:
    """Return the blocks under each header that has data right below it."""
    headers: list[Header] = []
    candidates: deque[Header] = deque(maxlen=_MOST_TITLES)
    for index, row in enumerate(grid.rows):
        # A title may mention the time too, so the candidate that is nearest to the data wins.
        if header := next((header for header in reversed(candidates) if header.fits(row)), None):
            headers.append(header)
            candidates.clear()
        elif headers and headers[-1].fits(row):
            candidates.clear()
        elif header := as_header(index, row, find_columns):
            candidates.append(header)
    ends = [header.position for header in headers[1:]] + [len(grid.rows)]
    pairs = zip(headers, ends, strict=False)
    return [block for header, end in pairs for block in blocks_under(grid, header, end)]


def as_header(position: int, row: Row, find_columns: ColumnFinder) -> Header | None:
    headings = _uncommented(row).cells
    columns = find_columns(headings) if sum(map(bool, headings)) > 1 else []
    return Header(position, headings, columns) if columns else None


def blocks_under(grid: Grid, header: Header, end: int) -> list[Block]:
    """Return the blocks from a header to the row at the index `end`."""
    rows = [
        _uncommented(row) if row.is_comment else row
        for row in grid.rows[header.position + 1 : end]
        if not row.is_comment or _LABEL.match(" ".join(row.cells).lstrip("# "))
    ]
    # Words below a column of numbers start a summary, as "Mean,3", or the next part's title.
    footer: list[Row] = []
    first = next(filter(header.is_above, rows), None)
    if first and is_number(first.cells[0]):
        while rows[-1].cells[0][:1].isalpha() and not is_missing(rows[-1].cells[0]):
            footer.insert(0, rows.pop())

    blocks = [Block(grid, header, [], [], [])]
    for row in rows:
        block = blocks[-1]
        if not header.is_above(row):
            if not _is_gap(row, header):
                (block.after if block.rows else block.units).append(row)
        elif foreign := next((text for text in block.after if _is_header_of(text, row)), None):
            return [*blocks[:-1], block._replace(after=[], foreign=foreign)]
        elif block.after:
            blocks.append(Block(grid, header, block.units, [row], []))
        else:
            block.rows.append(row)
    blocks[-1].after.extend(footer)
    return blocks


def _uncommented(row: Row) -> Row:
    """Return a row without the mark of a comment, and without a label such as "columns:"."""
    if not row.cells[0].startswith("#") or is_missing(row.cells[0]):
        return row
    first, *others = row.cells[0].lstrip("# "), *row.cells[1:]
    if row.is_spaced:  # then the mark and the label are cells of their own
        return row._replace(cells=[c for c in (first, *others) if _LABEL.sub("", c)] or [""])
    return row._replace(cells=[_LABEL.sub("", first), *others])


def _is_header_of(text: Row, data: Row) -> bool:
    """Whether a row of text has a word above each number of a row of data, and so is no marker."""
    numbers = [index for index, cell in enumerate(data.cells) if is_number(cell)]
    return len(numbers) > 1 and all(text.cell(i) and not is_number(text.cell(i)) for i in numbers)


def _is_gap(row: Row, header: Header) -> bool:
    """Whether a row has nothing to read, as when other columns are longer than those wanted."""
    is_empty = all(is_missing(row.cell(column)) for column in header.columns)
    return is_empty and (is_missing(row.cells[0]) or is_number(row.cells[0]))
