"""The runs of a study. They write no files, and report some results with their derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from pyadjoint import no_annotations

from ..adjoint.differentiable_model import DifferentiableModel
from ..adjoint.peaks import AT_A_KINK, Peak, is_flat
from ..adjoint.tangent_linear import Tangents
from ..case.columns import DISPLACEMENT, FORCE, OUTFLOW, PRESSURE
from ..case.quantities import is_number
from ..case.sections import Value
from ..case.summaries import Result, Summary, require_a_ratio
from ..mesh.meshed_problem import MeshedProblem
from ..model.model import Model
from ..parallel import Comm, WarnOnce, largest
from ..stepping.chosen_steps import ChosenSteps, switches_of
from ..stepping.coarse_run import Row
from ..stepping.driver import Driver
from ..stepping.plans import Plan
from .histories import Histories

Setting = Mapping[str, Value]  # a value for each key that a study varies
# The field of the state whose size tells what is round-off in a column of each kind.
_FIELDS = {DISPLACEMENT: "u", PRESSURE: "p", FORCE: "force", OUTFLOW: "inflow"}


class Record(NamedTuple):
    """One run, by the name of each result.

    `values` has its number, followed by the derivative by each key. `histories` has the same in a
    row for each of the `times`, as if the run ended there; for a peak, of its column. It varies by
    about its spread, and a noise is the error that round-off and the solver's tolerance may leave.
    `rows` are those of the history, and `plan` has the steps to them.
    """

    values: dict[str, np.ndarray]
    times: np.ndarray
    histories: dict[str, np.ndarray]
    spreads: dict[str, float]
    noises: dict[str, float]
    rows: list[Row]
    plan: Plan
    steps: ChosenSteps | None


class Runs:
    """Calling it runs the model at its present numbers, and records the results `names`.

    They are differentiated by the `keys`. A result that has no derivatives gets NaN for them. A run
    lasts `until` that time, and steps that adapt also end on the `stops`.
    """

    @no_annotations
    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        keys: Sequence[str] = (),
        stops: Sequence[float] = (),
        until: float = math.inf,
    ) -> None:
        self.model, self.keys, self._stops, self._until = model, list(keys), stops, until
        self._results = [Result(name, model.meshed) for name in dict.fromkeys(names)]
        self._summaries = [own for result in self._results for own in result.summaries]
        self._driver = Driver(model, (name for own in self._results for name in own.columns))
        self.stepper, self.warnings = self._driver.stepper, self._driver.stepper.warnings
        self.progress: Callable[[float], Any] | None = None  # called with the time after each step
        self.differentiable = None
        if keys and (smooth := smooth_results(model, names)):
            self.differentiable = DifferentiableModel(self._driver, smooth, keys)

    @no_annotations
    def __call__(
        self, plan: Plan | None = None, with_slopes: bool = True, keeps_steps: bool = False
    ) -> Record:
        """Take the steps of a `plan`, or else the problem's own."""
        differentiable = self.differentiable if with_slopes else None
        tangents = Tangents(differentiable, self._stops) if differentiable else None
        histories = Histories(self._driver, self._summaries, len(self.keys), tangents)
        chosen = ChosenSteps(self._driver, self._stops) if keeps_steps else None
        rows, steps, extremes = [], [], np.zeros(self.model.spaces.size)
        for accepted in self._driver.run(None, plan, self._stops, self._until):
            histories.add(accepted)
            if chosen:
                chosen.add(accepted)
            if not accepted.number:
                self._refuse_ratios_to_zero(accepted.measures)
            elif self.progress:
                self.progress(accepted.level.t)
            rows.append(accepted.measures)
            steps.append(accepted.plan)
            extremes = np.maximum(extremes, abs(accepted.level.state))
        if chosen:
            chosen.finish()
        record = Record({}, np.array(histories.times), {}, {}, {}, rows, steps[1:], chosen)
        self._sum_up(record, histories, tangents, extremes)
        return record

    def _sum_up(
        self, record: Record, histories: Histories, tangents: Tangents | None, extremes: np.ndarray
    ) -> None:
        switches = cache(partial(switches_of, self.model))
        taken: dict[Any, np.ndarray] = self._parameters()
        curves, columns, noises = dict(taken), {}, {}
        for summary in self._summaries:
            rows, column = histories.of(summary), str(summary.quantity)
            is_peak = summary.when == "peak"
            taken[summary] = self._peak(histories.times, rows, tangents) if is_peak else rows[-1]
            curves[summary] = histories.at_fixed_times(rows, switches)
            columns[column] = histories.of(Summary(column))[:, 0]
            span = record.times[-1] if summary.when == "integral" else 1
            noises[summary] = span * self._noise(column, columns[column], extremes)
        numbers = {key: own[0] for key, own in taken.items()}
        shape = len(record.times), 1 + len(self.keys)
        for result in self._results:
            record.values[result.name] = result.with_slopes(taken, shape[1:])
            record.histories[result.name] = result.with_slopes(curves, shape)
            record.spreads[result.name] = result.rough_range(columns, numbers)
            record.noises[result.name] = result.spread(numbers, noises)

    def _parameters(self) -> dict[str, np.ndarray]:
        """Return each parameter that a result uses, followed by its derivatives."""
        values = self.model.problem.parameters
        return {
            name: np.array(
                [values[name], *(key == f"parameters.{name}" for key in self.keys)], float
            )
            for result in self._results
            for name in result.parameters
        }

    def _refuse_ratios_to_zero(self, start: Row) -> None:
        for summary in (own for own in self._summaries if own.when == "start"):
            require_a_ratio(summary, 0.0, start[str(summary.quantity)])

    def _peak(
        self, times: Sequence[float], rows: np.ndarray, tangents: Tangents | None
    ) -> np.ndarray:
        if tangents and is_flat(rows[:, 0]):
            return np.array([self._peak(times, own[:, None], None)[0] for own in rows.T])
        peak = Peak(self.model, times, rows[:, 0])
        taken = np.array([*peak.weights.values()]) @ rows[[*peak.weights]]
        if tangents and self.differentiable and peak.is_at_a_switch:
            stuck = tangents.switches.stuck()
            for index, (key, control) in enumerate(self.differentiable.controls.items(), 1):
                if control in stuck:
                    self.warnings(key, f"{key}: {AT_A_KINK}")
                    taken[index] = math.nan
        return taken

    def _noise(self, column: str, values: np.ndarray, extremes: np.ndarray) -> float:
        model, size = self.model, np.ptp(values)
        if (kind := model.meshed.columns[column].kind) in _FIELDS:
            size = max(size, largest(model.comm, extremes[model.spaces.slices[_FIELDS[kind]]]))
        return 10 * self.stepper.newton.tolerance * size + 1e-13 * abs(values).max()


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


def smooth_results(model: Model, names: Sequence[str]) -> list[Result]:
    """Return those of some results that have derivatives."""
    known, results = model.meshed.columns, (Result(name, model.meshed) for name in names)
    return [own for own in results if not any(known[c].why_no_derivative for c in own.columns)]
