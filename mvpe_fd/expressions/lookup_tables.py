"""The [tables] of a case: piecewise linear functions, written inline or read from files."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, unknown_name
from ..files.spreadsheets import read_columns
from ..schema.quantities import is_list, is_number

SHORT = 128  # rows, up to which the corners are stops and the argument may vary in space


@dataclass(frozen=True, eq=False)
class LookupTable:
    """Constant past its ends. Two rows with one x make a jump, where it has the first value."""

    x: np.ndarray
    y: np.ndarray
    doubts: tuple[str, ...] = ()

    def __call__(self, at: Any) -> Any:
        return np.interp(np.negative(at), *self._mirrored)

    @property
    def jumps(self) -> bool:
        return not np.diff(self.x).all()

    @cached_property
    def _mirrored(self) -> tuple[np.ndarray, np.ndarray]:
        return -self.x[::-1], self.y[::-1].copy()

    def slope(self, at: Any) -> Any:
        """At a corner, the one before it."""
        return self.slopes[np.searchsorted(self.x, at)]

    @cached_property
    def slopes(self) -> np.ndarray:
        """Before each row, and after the last."""
        widths = np.diff(self.x)
        return np.pad(np.diff(self.y) / np.where(widths > 0, widths, np.inf), 1)


def load_table(key: str, table: Any) -> LookupTable:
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
    for name in table.keys() - {"file", "columns"}:
        raise unknown_name(f"{key}.{name}", "key", name, ["file", "columns"])
    file, headings = table.get("file"), table.get("columns")
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"{key}.file: must be a path in quotes.")
    if not (is_list(headings) and [type(heading) for heading in headings] == [str, str]):  # type: ignore[union-attr]
        raise InputError(f"{key}.columns: must be the headings of the argument and of the value.")
    try:
        status = Path(file).stat()
        return _read(Path(file), *headings, (status.st_mtime_ns, status.st_size))  # type: ignore[misc]
    except OSError as error:
        raise InputError(f"{key}.file: {file}: cannot be read: {error.strerror}.") from None
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


@lru_cache(maxsize=16)
def _read(path: Path, argument: str, value: str, _version: tuple) -> LookupTable:
    sheet = read_columns(path, [argument, value])
    (_, x), (_, y) = sheet.columns
    known = np.flatnonzero(~np.isnan(y))
    if not len(known):
        raise InputError(f"{path}: there are no numbers under {value!r}.")
    curve, blank = _checked(x[known], y[known], [sheet.places[r] for r in known]), np.isnan(y)
    doubts = [
        f"{sheet.places[row]}: {blank.sum()} row(s) without a value are left out of the table."
        for row in np.flatnonzero(blank)[:1]
    ]
    return LookupTable(curve.x, curve.y, tuple(doubts or sheet.doubts))


def _checked(x: np.ndarray, y: np.ndarray, places: list[str]) -> LookupTable:
    for row in np.flatnonzero(~np.isfinite(x + y)):
        raise InputError(f"{places[row]}: a number is missing or not finite.")
    for row in np.flatnonzero(np.diff(x) < 0):
        raise InputError(
            f"{places[row + 1]}: the first column falls, from {x[row]:g} to {x[row + 1]:g}."
        )
    return LookupTable(x, y)
