"""The cells of an xlsx workbook, as text."""

import datetime
import re
import warnings
import zipfile
from collections import defaultdict
from pathlib import Path
from typing import Any

from ..errors import InputError, shortened
from .limits import require_modest_size
from .numbers import Stored

UNCALCULATED = "=FORMULA"  # stands for a formula that the workbook holds no value of
_MOST_ROWS, _MOST_CELLS = 2**20, 20_000_000  # of a sheet; the first is Excel's own limit

Place = tuple[str, int, int]  # a sheet, a row and a column


def worksheets(path: Path) -> dict[str, dict[int, list[str]]]:
    """Return the rows that hold anything, by sheet and by their number."""
    try:
        require_modest_size(path)
        names, texts = _texts(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # from zipfile, the XML parser or openpyxl
        raise InputError(f"{path}: cannot be read as a workbook ({shortened(error)}).") from None
    sheets: dict[str, dict[int, list[str]]] = {name: {} for name in names}
    for (name, row, column), text in texts.items():
        if text:
            cells = sheets[name].setdefault(row, [])
            cells += [""] * (column - len(cells) - 1) + [text]
    return sheets


def _texts(path: Path) -> tuple[list[str], dict[Place, str]]:
    """Return the names of the sheets, and the text of each cell."""
    with zipfile.ZipFile(path) as archive:
        book = b"".join(archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml"))
    if b"purl.oclc.org/ooxml" in book:
        raise InputError("it is in Strict Open XML. Save it as an Excel Workbook, or as CSV.")
    names, cells = _cells(path, data_only=False)
    formulas = defaultdict(list)
    for place in (place for place, cell in cells.items() if cell.data_type == "f"):
        formulas[place[0], place[2]].append(place)
    if formulas:
        _, cells = _cells(path, data_only=True)
    texts = {place: _text(cell) for place, cell in cells.items()}
    # A script that cannot calculate stores zeros, and asks for a calculation on loading.
    is_pending = re.search(rb'fullCalcOnLoad="(1|true)"', book)
    for column in formulas.values():
        are_zeros = is_pending and not any(cells[place].value for place in column)
        for place in column:
            # A formula whose value is the empty text has the type "str".
            if cells[place].data_type != "str" and (cells[place].value is None or are_zeros):
                texts[place] = UNCALCULATED
    return names, texts


def _cells(path: Path, data_only: bool) -> tuple[list[str], dict[Place, Any]]:
    """Return the sheets' names and their cells: with formulas, or else with their values."""
    import openpyxl
    from openpyxl.cell.read_only import EMPTY_CELL

    cells = {}
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=data_only).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # some writers state too few rows
            count = 0
            for number, row in enumerate(sheet.rows, 1):
                if number > _MOST_ROWS or (count := count + len(row)) > _MOST_CELLS:
                    raise InputError(
                        f"the sheet {sheet.title} reaches past the limit of {_MOST_ROWS:,} rows or "
                        f"{_MOST_CELLS:,} cells. Copy its data into a new workbook."
                    )
                for cell in row:
                    if cell is not EMPTY_CELL:
                        cells[sheet.title, cell.row, cell.column] = cell
    return [sheet.title for sheet in sheets], cells


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.timedelta):
        return Stored.of(value.total_seconds())
    if isinstance(value, datetime.datetime) and value.year == 1900:  # hours that have passed 24
        return f"{24 * value.timetuple().tm_yday + value.hour}:{value:%M:%S.%f}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored.of(value, re.search(r'(?<!["\\])%', cell.number_format or "") is not None)
    return "" if value is None else str(value).strip()  # a date or a time comes out in ISO form
