"""Runs that only report some results: no files, and no derivatives."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from pyadjoint import no_annotations

from ..adjoint.peaks import Peak
from ..case.history_columns import DISPLACEMENT, FORCE, OUTFLOW, PRESSURE
from ..case.summaries import Summary
from ..model.measures import measure_of
from ..model.model import Model
from ..model.workspace import Step, TimeLevel
from ..parallel import largest
from ..solver.stepper import Stepper
from ..stepping.driver import time_integrator
from ..stepping.integrator import repeat

# The field of the state whose size tells what is round-off in a column of each kind.
_FIELDS = {DISPLACEMENT: "u", PRESSURE: "p", FORCE: "force", OUTFLOW: "inflow"}


class Record(NamedTuple):
    """One run. `values`, `histories` and `noises` are by the name of the result.

    A noise is the error that round-off and the solver's tolerance may leave. `plan` has the steps.
    """

    values: dict[str, float]
    times: np.ndarray
    histories: dict[str, np.ndarray]
    noises: dict[str, float]
    plan: list[list[Step]]


class PlainRuns:
    """Calling it runs the model, at its present numbers, and records the results `names`."""

    @no_annotations
    def __init__(self, model: Model, names: Sequence[str]) -> None:
        self.model, self._stepper, columns = model, Stepper(model), model.meshed.columns
        self._summaries = {name: Summary.named(name, columns) for name in names}
        self._measures = [measure_of(model, columns[s.column]) for s in self._summaries.values()]
        self._kinds = [columns[summary.column].kind for summary in self._summaries.values()]

    @no_annotations
    def __call__(self, plan: Iterable[Sequence[Step]] | None = None) -> Record:
        """Take the problem's own steps, or else those of a `plan`."""
        stepper, start = self._stepper, self._stepper.initial()
        steps = repeat(stepper, start, plan) if plan else time_integrator(stepper).steps_from(start)
        rows, taken, extremes = [self._row(start)], [], abs(start.state)
        for summary, first in zip(self._summaries.values(), rows[0][1:], strict=True):
            summary.of(np.array([first]), np.array([first]))  # refuses the ratio to a zero start
        for accepted in steps:
            rows.append(self._row(accepted.level))
            taken.append([step for step, _ in accepted.steps])
            extremes = np.maximum(extremes, abs(accepted.level.state))
        times, *columns = np.transpose(rows)
        record = Record({}, times, {}, {}, taken)
        parts = zip(self._summaries.items(), columns, self._kinds, strict=True)
        for (name, summary), column, kind in parts:
            weights = Peak(self.model, times, column).weights if summary.is_peak else {-1: 1.0}
            value = sum(weight * column[row] for row, weight in weights.items())
            record.values[name] = float(summary.of(column[:1], np.array([value]))[0])
            size = np.ptp(column)
            if kind in _FIELDS:
                own = extremes[self.model.spaces.slices[_FIELDS[kind]]]
                size = max(size, largest(self.model.comm, own))
            noise = 10 * stepper.newton.tolerance * size + 1e-13 * abs(column).max()
            divisor = column[0] if summary.is_ratio else 1.0
            record.histories[name], record.noises[name] = column / divisor, noise / abs(divisor)
        return record

    def _row(self, level: TimeLevel) -> list[float]:
        self.model.work.load(level)
        return [level.t, *(measure(level) for measure in self._measures)]
