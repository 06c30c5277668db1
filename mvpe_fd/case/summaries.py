"""The number that a study takes from a column of the history: its last value, or its peak."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError, unknown_name
from .columns import Columns


class Summary(NamedTuple):
    """A column at the end time, or at its peak; and if it `is_ratio`, over its value at t = 0."""

    column: str
    is_peak: bool = False
    is_ratio: bool = False

    @classmethod
    def named(cls, name: str, columns: Columns) -> "Summary":
        """Read a name such as "volume", "peak.force.top.y" or "peak.ratio.volume"."""
        prefixes = set()
        while name not in columns and name.startswith(("peak.", "ratio.")):
            prefix, _, name = name.partition(".")
            prefixes.add(prefix)
        return cls(name, "peak" in prefixes, "ratio" in prefixes)

    def of(self, start: np.ndarray, taken: np.ndarray) -> np.ndarray:
        """Return the number and its derivatives, from those at t = 0 and at the end or peak."""
        if not self.is_ratio:
            return taken
        value, slopes = self.ratio(taken[0], taken[1:], start[0], start[1:])
        return np.array([value, *slopes])

    def ratio(
        self, value: float, slopes: np.ndarray, start: float, start_slopes: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Return value/start, and its derivatives by the quotient rule."""
        if not abs(start) > 1e-12 * abs(value):
            raise InputError(
                f"ratio.{self.column}: it is {start:.3g} at t = 0, so it has no ratio."
            )
        return value / start, (slopes - value / start * start_slopes) / start


def peak_index(values: np.ndarray) -> int:
    """Return the step at which a history is farthest from its start, in either direction."""
    return 1 + int(np.nan_to_num(abs(values[1:] - np.nan_to_num(values[0]))).argmax())


def require_results(names: Sequence[str], columns: Columns, where: str) -> None:
    for name in names:
        if (column := Summary.named(name, columns).column) not in columns:
            raise unknown_name(where, "column", column, columns)
