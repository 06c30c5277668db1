"""A study's run whose derivatives meet the tolerance. `adjoint.gradient_error` tells how."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..adjoint.gradient_error import floor_of, refine
from ..adjoint.missed_effects import check_effects
from ..stepping.chosen_steps import breaks_of
from ..stepping.plans import Plan
from .runs import Record, Runs

_SETTLING = 1e-3  # of the time between two switches, in which a derivative may have no bound
_FIRST_ROWS = 10  # after a switch, whose derivatives by any key may be as rough


class Checked(NamedTuple):
    """The `record` of the problem's own steps, with derivatives from `coarser` and `finer` ones.

    `errors` has those of each result's derivatives. They are NaN with fixed steps.
    """

    record: Record
    errors: dict[str, list[float]]
    coarser: Record
    finer: Record


class _Run(NamedTuple):
    record: Record
    plan: Plan
    gradients: dict[tuple[str, int], np.ndarray]  # by the result, and the column of the key


def checked_run(
    runs: Runs,
    over_time: bool = False,
    sizes: Mapping[str, float] | None = None,
    keeps_steps: bool = False,
) -> Checked:
    """Check the derivatives of the results, or those of their histories.

    `sizes` are those of the keys; by default their values.
    """
    first, protocol = runs(keeps_steps=keeps_steps), runs.protocol
    if not runs.differentiable:
        return unchecked(first)
    pairs = [(name, index) for name in first.values for index in range(1, 1 + len(runs.keys))]

    def compared(record: Record) -> _Run:
        rows = record.rows_like(first)
        own = {n: h[rows] for n, h in record.histories.items()} if over_time else record.values
        return _Run(record, record.plan, {(name, i): own[name][..., i] for name, i in pairs})

    sizes = sizes or {key: abs(protocol.problem[key]) for key in runs.keys}
    floors = {(n, i): floor_of(first.spreads[n], sizes[runs.keys[i - 1]]) for n, i in pairs}
    checked = [
        _are_settled(first.times, breaks_of(protocol), moves) if over_time else np.True_
        for moves in runs.differentiable.moves_a_switch()
    ]
    refined = refine(
        runs.driver,
        compared(first),
        lambda plan: compared(runs(plan, keeps_steps=keeps_steps)),
        lambda pair, slopes: float(np.max(abs(slopes), where=checked[pair[1] - 1], initial=0)),
        floors,
        lambda pair: f"of {pair[0]} by {runs.keys[pair[1] - 1]}",
        extrapolates=not keeps_steps,
    )
    check_effects(runs.driver, runs.differentiable.controls, refined.finer.plan)
    improved = {
        n: own.copy() for n, own in (first.histories if over_time else first.values).items()
    }
    for (name, index), slopes in refined.gradients.items():
        change = abs(slopes - refined.finer.gradients[name, index])
        is_unknown = ~checked[index - 1] & (change > 3 * refined.errors[name, index])
        improved[name][..., index] = np.where(is_unknown, np.nan, slopes)
    record = first._replace(histories=improved) if over_time else first._replace(values=improved)
    errors = {name: [refined.errors[p] for p in pairs if p[0] == name] for name in first.values}
    return Checked(record, errors, refined.coarser.record, refined.finer.record)


def unchecked(record: Record) -> Checked:
    errors = {name: [np.nan] * (len(own) - 1) for name, own in record.values.items()}
    return Checked(record, errors, record, record)


def _are_settled(times: np.ndarray, switches: list[float], key_moves_one: bool) -> np.ndarray:
    """Return the mask of the times that do not lie at the start, or just after a switch."""
    ends = np.array([0, *switches, times[-1]])
    index = (ends.searchsorted(times * (1 - 1e-10)) - 1).clip(0, len(ends) - 2)
    is_soon = times - ends[index] <= _SETTLING * (ends[index + 1] - ends[index])
    rows_since = np.arange(len(times)) - index.searchsorted(index)
    takes_no_time = np.diff(times, prepend=-1) == 0
    return takes_no_time | ~(is_soon & (key_moves_one | (rows_since < _FIRST_ROWS)))
