"""The [tables] of a case: piecewise linear functions, written inline or read from files."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ...data.data_files import Part, read_columns
from ...errors import InputError, unknown_name
from ..quantities import is_list, is_number

# In a table of up to this many rows, steps end on each row and the argument may vary in space.
SHORT = 128


@dataclass(frozen=True, eq=False)
class LookupTable:
    """A piecewise linear function through the points (x, y), constant beyond its ends.

    Two rows with the same x make a jump, and at that x the first row counts. `doubts` are
    warnings about the file that the table came from.
    """

    x: np.ndarray
    y: np.ndarray
    doubts: tuple[str, ...] = ()

    def __call__(self, at: Any) -> Any:
        # At a jump np.interp takes the later row. Mirroring the table makes it take the earlier.
        return np.interp(np.negative(at), *self._mirrored)

    @property
    def jumps(self) -> bool:
        return not np.diff(self.x).all()

    @cached_property
    def _mirrored(self) -> tuple[np.ndarray, np.ndarray]:
        return -self.x[::-1], self.y[::-1].copy()

    def slope(self, at: Any) -> Any:
        """Return the derivative; at a corner, the one from the left."""
        return self.slopes[np.searchsorted(self.x, at)]

    @cached_property
    def slopes(self) -> np.ndarray:
        """The slope to the left of each row, and then that beyond the last row."""
        widths = np.diff(self.x)
        return np.pad(np.diff(self.y) / np.where(widths > 0, widths, np.inf), 1)


def load_table(key: str, table: Any) -> LookupTable:
    """Return the table that a case gives under `key`, as a list of rows or as a file."""
    if isinstance(table, Mapping):
        return _from_file(key, table)
    is_pairs = is_list(table) and all(is_list(row) and len(row) == 2 for row in table)
    if not (is_pairs and len(table) and all(is_number(entry) for row in table for entry in row)):
        raise InputError(
            f"{key}: must be rows of two numbers, as in [[0, 0], [10, 1]], or name a file."
        )
    x, y = np.array(table, dtype=float).T
    return _checked(x, y, [f"{key}.{row}" for row in range(len(x))])


def _from_file(key: str, table: Mapping[str, Any]) -> LookupTable:
    known = ["file", "columns", "sheet", "block"]
    if unknown := [name for name in table if name not in known]:
        raise unknown_name(f"{key}.{unknown[0]}", "key", unknown[0], known)
    file, headings = table.get("file"), table.get("columns")
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"{key}.file: must be a path in quotes.")
    kinds = [type(heading) for heading in headings] if is_list(headings) else []  # type: ignore[union-attr]
    if kinds not in ([str, str], [int, int]):
        raise InputError(
            f"{key}.columns: must be the headings of the argument and of the value, or the numbers "
            "of their columns."
        )
    block: Any = table.get("block")
    part = Part(table.get("sheet"), tuple(block) if is_list(block) else block)
    choices = [part.sheet, *(block if is_list(block) else [block])]
    if not all(isinstance(choice, str | int | None) for choice in choices):
        raise InputError(f"{key}: sheet must be a name or a number, and block one or more numbers.")
    try:
        status = Path(file).stat()
        return _read(Path(file), *headings, part, (status.st_mtime_ns, status.st_size))  # type: ignore[misc]
    except OSError as error:
        raise InputError(f"{key}.file: {file}: cannot be read: {error.strerror}.") from None
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


@lru_cache(maxsize=16)
def _read(path: Path, argument: Any, value: Any, part: Part, _version: tuple) -> LookupTable:
    """Read a table from a file. `_version` makes the cache miss once the file has changed."""
    sheet = read_columns(path, [argument, value], part)
    (_, x), (_, y) = sheet.columns
    blank, known = np.flatnonzero(np.isnan(y)), np.flatnonzero(~np.isnan(y))
    if not len(known):
        raise InputError(f"{path}: there are no numbers under {value!r}.")
    doubts = sheet.doubts
    if len(blank):
        place = sheet.places[blank[0]]
        doubts = [
            *doubts,
            f"{place}: {len(blank)} row(s) without a value are left out of the table.",
        ]
    return _checked(x[known], y[known], [sheet.places[row] for row in known], tuple(doubts))


def _checked(x: np.ndarray, y: np.ndarray, places: list[str], doubts: tuple = ()) -> LookupTable:
    """Return the table if its rows are finite and in order. `places` name the rows in errors."""
    is_finite = np.isfinite(x + y)
    if not is_finite.all():
        raise InputError(f"{places[is_finite.argmin()]}: a number is missing or not finite.")
    falls = np.diff(x) < 0
    if falls.any():
        row = falls.argmax()
        raise InputError(
            f"{places[row + 1]}: the first column falls, from {x[row]:g} to {x[row + 1]:g}."
        )
    return LookupTable(x, y, doubts)
