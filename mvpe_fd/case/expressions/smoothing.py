"""Takes the noise out of a long table, so that adaptive steps need not follow it."""

import dataclasses
from collections import defaultdict
from functools import lru_cache

import numpy as np

from ..quantities import is_number
from ..unchecked_problem import UncheckedProblem
from .lookup_tables import SHORT, LookupTable

Tables = dict[str, LookupTable]

_WINDOW = 51  # rows, over which the noise is measured
_MEDIAN_OF_NOISE = 0.6745 * 20**0.5  # the median size of a third difference of unit noise


def smoothed_tables(problem: UncheckedProblem, tables: Tables) -> Tables:
    """Return the problem's tables, each `_without_noise` for the rows that a run reads."""
    tolerance, read = problem.time.tolerance, defaultdict[str, list[float]](list)
    if problem.stages or not tolerance or all(len(table.x) <= SHORT for table in tables.values()):
        return tables
    known = {name: value for name, value in problem.parameters.items() if is_number(value)}
    known["t"] = np.linspace(0, problem.time.end, 1001)
    pending = [problem.definitions.parse(text) for _, text in problem.expressions()]
    while pending:
        node = pending.pop()
        pending += [operand for operand in node.operands if operand.tables]
        if node.operation == "table" and node.names <= known.keys():
            x, at = tables[node.name].x, node.operands[0].evaluate({**known, **tables})
            read[node.name] += [*tables[node.name].y[(np.min(at) <= x) & (x <= np.max(at))]]
    return {
        name: _without_noise(table, tolerance * np.ptp(read[name] or [0]))
        for name, table in tables.items()
    }


@lru_cache(maxsize=16)
def _without_noise(table: LookupTable, allowed: float) -> LookupTable:
    """Return the table, smoothed by as much as its noise if that is well within what is `allowed`.

    No value moves by more than that.
    """
    x, y = table.x, table.y
    if len(x) <= SHORT or table.jumps or not allowed:
        return table
    from scipy.interpolate import splev, splrep  # slow to import
    from scipy.ndimage import median_filter

    thirds = np.pad(np.diff(y, 3), (1, 2), "edge")
    noise = median_filter(abs(thirds), _WINDOW) / _MEDIAN_OF_NOISE  # a corner does not count
    # Those of noise change their sign in three rows of four, and those of a curve seldom do.
    is_noisy = np.mean(thirds[1:] * thirds[:-1] < 0) > 0.3
    if not (is_noisy and 1e-4 * allowed < np.median(noise) < allowed / 4):
        return table
    weights = 1 / noise.clip(min=1e-3 * np.median(noise))
    spline, *_ = splrep(x, y, weights, s=1.3 * len(x), full_output=True)
    smooth = np.clip(splev(x, spline), y - allowed, y + allowed).clip(y.min(), y.max())
    return dataclasses.replace(table, y=smooth)
