"""The runs of a study. They write no files, and report some results with their derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pyadjoint import no_annotations

from ..adjoint.differentiable_model import DifferentiableModel
from ..adjoint.peaks import Peak
from ..adjoint.tangent_linear import Tangents
from ..case.columns import DISPLACEMENT, FORCE, OUTFLOW, PRESSURE
from ..case.quantities import is_number
from ..case.sections import Value
from ..case.summaries import Summary
from ..mesh.meshed_problem import MeshedProblem
from ..model.model import Model
from ..parallel import Comm, WarnOnce, largest
from ..stepping.driver import Accepted, Driver, Plan

Setting = Mapping[str, Value]  # a value for each key that a study varies
# The field of the state whose size tells what is round-off in a column of each kind.
_FIELDS = {DISPLACEMENT: "u", PRESSURE: "p", FORCE: "force", OUTFLOW: "inflow"}


class Record(NamedTuple):
    """One run, by the name of each result.

    `values` has its number, followed by the derivative by each key. `histories` has the same for
    its column, in a row for each of the `times`. A noise is the error that round-off and the
    solver's tolerance may leave. `plan` has the steps.
    """

    values: dict[str, np.ndarray]
    times: np.ndarray
    histories: dict[str, np.ndarray]
    noises: dict[str, float]
    plan: Plan


class Runs:
    """Calling it runs the model at its present numbers, and records the results `names`.

    They are differentiated by the `keys`. A result that has no derivatives gets NaN for them.
    """

    @no_annotations
    def __init__(self, model: Model, names: Sequence[str], keys: Sequence[str] = ()) -> None:
        self.model, self.keys = model, list(keys)
        self._summaries = {name: Summary.named(name, model.meshed.columns) for name in names}
        self._driver = Driver(model, (summary.column for summary in self._summaries.values()))
        self.warnings, self._smooth = self._driver.stepper.warnings, smooth_columns(model, names)
        self._differentiable = None
        if keys and self._smooth:
            self._differentiable = DifferentiableModel(self._driver, self._smooth, keys)

    @no_annotations
    def __call__(
        self,
        plan: Plan | None = None,
        stops: Sequence[float] = (),
        until: float = math.inf,
        with_slopes: bool = True,
    ) -> Record:
        """The first arguments are those of `Driver.run`."""
        states, tangents = self._driver.run(None, plan, stops, until), None
        if self._differentiable and with_slopes:
            tangents = Tangents(self._differentiable)
            if not (stops or plan):  # the steps are the problem's own
                states = self._differentiable.checked(states)
        times: list[float] = []
        rows, steps, extremes = [], [], np.zeros(self.model.spaces.size)
        for accepted in states:
            if not times:
                self._refuse_ratios_to_zero(accepted.measures)
            times.append(accepted.level.t)
            rows.append(self._row(accepted, tangents))
            steps.append(accepted.plan)
            extremes = np.maximum(extremes, abs(accepted.level.state))

        record = Record({}, np.array(times), {}, {}, steps[1:])
        for name, summary in self._summaries.items():
            history = np.array([row[summary.column] for row in rows])
            taken = self._peak(times, history) if summary.is_peak else history[-1]
            divisor = history[0, 0] if summary.is_ratio else 1.0
            record.values[name] = summary.of(history[0], taken)
            record.histories[name] = history / divisor
            noise = self._noise(summary.column, history[:, 0], extremes)
            record.noises[name] = noise / abs(divisor)
        return record

    def _row(self, accepted: Accepted, tangents: Tangents | None) -> dict[str, list[float]]:
        """Return each column's value, followed by its derivatives."""
        slopes = dict(zip(self._smooth, tangents.follow(accepted), strict=True)) if tangents else {}
        unknown = [math.nan] * len(self.keys)
        return {name: [v, *slopes.get(name, unknown)] for name, v in accepted.measures.items()}

    def _refuse_ratios_to_zero(self, start: Mapping[str, float]) -> None:
        for summary in self._summaries.values():
            first = np.array([start[summary.column]])
            summary.of(first, first)

    def _peak(self, times: Sequence[float], history: np.ndarray) -> np.ndarray:
        peak = Peak(self.model, times, history[:, 0])
        taken = np.array([*peak.weights.values()]) @ history[[*peak.weights]]
        for index, key in enumerate(self.keys, 1):
            if not math.isnan(taken[index]) and (refusal := peak.refusal(key)):
                self.warnings(key, refusal)
                taken[index] = math.nan
        return taken

    def _noise(self, column: str, values: np.ndarray, extremes: np.ndarray) -> float:
        model, size = self.model, np.ptp(values)
        if (kind := model.meshed.columns[column].kind) in _FIELDS:
            size = max(size, largest(model.comm, extremes[model.spaces.slices[_FIELDS[kind]]]))
        return 10 * self._driver.stepper.newton.tolerance * size + 1e-13 * abs(values).max()


class SharedModel:
    """The `Runs` for one setting of some keys after another. They share a model where they can.

    `prepare` makes the `Runs` of a new model. `warnings` has what all of them have warned of.
    """

    def __init__(self, comm: Comm | None, prepare: Callable[[Model, Setting], Runs]) -> None:
        self._comm, self._prepare = comm, prepare
        self._last: tuple[Setting, Runs] | None = None
        self.warnings: list[WarnOnce] = []

    def runs(self, setting: Setting, meshed: Callable[[], MeshedProblem]) -> Runs:
        """Return those of a setting. `meshed` gives its problem, if it needs a new model."""
        if self._last:
            (before, runs), self._last = self._last, None  # which a failure may leave half changed
            changed = {key: value for key, value in setting.items() if value is not before[key]}
            if all(map(is_number, changed.values())) and runs.model.take_numbers(changed):
                self._last = setting, runs
                return runs
        runs = self._prepare(Model(meshed(), self._comm, changing=list(setting)), setting)
        self._last = setting, runs
        self.warnings.append(runs.warnings)
        return runs


def smooth_columns(model: Model, names: Sequence[str]) -> list[str]:
    """Return the columns of some results that have derivatives."""
    known = model.meshed.columns
    columns = dict.fromkeys(Summary.named(name, known).column for name in names)
    return [column for column in columns if not known[column].why_no_derivative]
