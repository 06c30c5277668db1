"""Finds the columns that spike after a jump of the loads, as an outflow does when it starts."""

from collections.abc import Collection, Mapping
from typing import Any

from .coarse_run import Row

_FALL = 0.8  # in the second step a spike falls below this share of its height; t^(−1/2) to 0.5


class Spikes:
    """Give it each row of a run with fixed steps. It watches the `columns`.

    `errors` has the columns that have spiked. The first step gives about their mean over that
    step, and so it is off by about as much as they fall in the second.
    """

    def __init__(self, columns: Collection[str], start: Row, notes: Mapping[str, Any]) -> None:
        self._columns = columns
        self.errors: dict[str, float] = notes.get("errors", {})
        self._rows: list[Row] = notes.get("rows", [start])  # the first two since the last switch

    def notes(self) -> dict[str, Any]:
        return {"errors": self.errors, "rows": self._rows}

    def add(self, row: Row, is_at_a_switch: bool) -> None:
        if len(self._rows) == 2:
            before, first = self._rows
            falls = {
                name: max(abs(first[name] - row[name]), self.errors.get(name, 0.0))
                for name in row
                if name in self._columns and _is_spike(before[name], first[name], row[name])
            }
            self.errors = self.errors | falls
        self._rows = [row] if is_at_a_switch else [*self._rows, row] if len(self._rows) == 1 else []


def _is_spike(before: float, first: float, second: float) -> bool:
    return abs(second - before) < _FALL * abs(first - before)
