"""The runs of a study. They write no files, and report some results with their derivatives."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from pyadjoint import no_annotations

from ..adjoint.differentiable_model import DifferentiableProtocol
from ..adjoint.oscillation import Oscillation, part_of
from ..adjoint.peaks import AT_A_KINK, Peak, is_flat
from ..adjoint.tangent_linear import Tangents
from ..case.columns import DISPLACEMENT, FORCE, OUTFLOW, PRESSURE
from ..case.quantities import is_number
from ..case.sections import Value
from ..case.summaries import Result, Summary, require_a_ratio
from ..mesh.meshed_problem import MeshedProblem
from ..model.protocol import Protocol
from ..parallel import Comm, WarnOnce, largest
from ..stepping.chosen_steps import ChosenSteps, breaks_of
from ..stepping.coarse_run import Row
from ..stepping.driver import Accepted
from ..stepping.plans import Plan
from ..stepping.protocol_driver import WHOLE, ProtocolDriver, Span
from .histories import Histories

Setting = Mapping[str, Value]  # a value for each key that a study varies
# The field of the state whose size tells what is round-off in a column of each kind.
_FIELDS = {DISPLACEMENT: "u", PRESSURE: "p", FORCE: "force", OUTFLOW: "inflow"}


class Record(NamedTuple):
    """One run, by the name of each result.

    `values` has its number, followed by the derivative by each key. `histories` has the same in a
    row for each of the `times`, as if the run ended there; for a peak, of its column. It varies by
    about its spread, and a noise is the error that round-off and the solver's tolerance may leave.
    `rows` are those of the history, `stages` has the index of each one's stage, and `plan` the
    steps to them. `responses` has the same as `values` for each frequency of an oscillation.
    """

    values: dict[str, np.ndarray]
    times: np.ndarray
    histories: dict[str, np.ndarray]
    spreads: dict[str, float]
    noises: dict[str, float]
    rows: list[Row]
    plan: Plan
    steps: ChosenSteps | None
    stages: np.ndarray
    responses: dict[Summary, np.ndarray]

    def rows_like(self, other: Record) -> np.ndarray:
        """Return its rows at the stages and times of those of a run with longer steps."""
        first, last = (
            self.stages.searchsorted(other.stages),
            self.stages.searchsorted(other.stages, "right") - 1,
        )
        at_their_times = self.times.searchsorted(other.times).clip(first, last)
        return np.where(np.diff(other.stages, append=-1) != 0, last, at_their_times)


class Runs:
    """Calling it runs a protocol over a `span` at its present numbers, and records some results.

    They are differentiated by the `keys`. A result that has no derivatives gets NaN for them.
    `warnings` are as for `ProtocolDriver`.
    """

    @no_annotations
    def __init__(
        self,
        protocol: Protocol,
        names: Sequence[str],
        keys: Sequence[str] = (),
        span: Span = WHOLE,
        warnings: WarnOnce | None = None,
    ) -> None:
        self.protocol, self.keys, self._span = protocol, list(keys), span
        self._results = [Result(name, protocol.meshed) for name in dict.fromkeys(names)]
        summaries = dict.fromkeys(own for result in self._results for own in result.summaries)
        self._summaries = [own for own in summaries if own.when != "response"]
        self._responses = [own for own in summaries if own.when == "response"]
        self.driver = ProtocolDriver(
            protocol, (name for own in self._results for name in own.columns), warnings
        )
        self.warnings = self.driver.warnings
        columns = defaultdict[int, list[str]](list)
        for own in self._responses:
            columns[int(own.stage or 0)].append(str(own.quantity).partition(".")[2])
        self._oscillations = {
            index: Oscillation(self.driver, index, own) for index, own in columns.items()
        }
        self.progress: Callable[[float], Any] | None = None  # called with the time after each step
        self.differentiable = None
        if keys and (smooth := smooth_results(protocol, names)):
            self.differentiable = DifferentiableProtocol(self.driver, smooth, keys)

    @no_annotations
    def __call__(
        self, plan: Plan | None = None, with_slopes: bool = True, keeps_steps: bool = False
    ) -> Record:
        """Take the steps of a `plan`, or else the problem's own."""
        differentiable = self.differentiable if with_slopes else None
        tangents = Tangents(differentiable, self._span) if differentiable else None
        histories = Histories(self.driver, self._summaries, len(self.keys), tangents)
        chosen = ChosenSteps(self.driver, self._span) if keeps_steps else None
        rows, steps, responses = [], [], dict[Summary, np.ndarray]()
        extremes = defaultdict[int, Any](float)  # of each stage's states
        for accepted in self.driver.run(None, plan, self._span):
            histories.add(accepted)
            responses |= self._oscillate(accepted, tangents)
            if chosen:
                chosen.add(accepted)
            if not accepted.number:
                self._refuse_ratios_to_zero(accepted.measures)
            elif self.progress:
                self.progress(accepted.t)
            rows.append(accepted.measures)
            steps.append(accepted.plan)
            extremes[accepted.stage] = np.maximum(
                extremes[accepted.stage], abs(accepted.level.state)
            )
        if chosen:
            chosen.finish()
        times, stages = np.array(histories.times), np.array(histories.stages)
        record = Record({}, times, {}, {}, {}, rows, steps[1:], chosen, stages, responses)
        self._sum_up(record, histories, tangents, extremes)
        return record

    def _oscillate(
        self, accepted: Accepted, tangents: Tangents | None
    ) -> dict[Summary, np.ndarray]:
        """Return the wanted responses about a state."""
        found = {}
        for index in sorted(self._oscillations.keys() & self.driver.oscillations_after(accepted)):
            response = (oscillation := self._oscillations[index]).about(accepted)
            slopes = [{name: np.nan * own for name, own in response.items()}] * len(self.keys)
            if tangents:
                slopes = oscillation.slopes(
                    accepted, response, tangents.controls, tangents.of_the_state
                )
            for summary in (own for own in self._responses if own.stage == index):
                part, _, name = str(summary.quantity).partition(".")
                found[summary] = part_of(part, response[name], [own[name] for own in slopes])
        return found

    def _sum_up(
        self,
        record: Record,
        histories: Histories,
        tangents: Tangents | None,
        extremes: Mapping[int, np.ndarray],
    ) -> None:
        breaks, shape = (
            cache(partial(breaks_of, self.protocol)),
            (len(record.times), 1 + len(self.keys)),
        )
        taken: dict[Any, np.ndarray] = self._parameters()
        taken |= {summary: rows[-1] for summary, rows in record.responses.items()}
        curves = dict(taken)
        columns = {own.quantity: np.append(0, rows[:, 0]) for own, rows in record.responses.items()}
        noises = {own: 1e-7 * abs(rows[:, 0]).max() for own, rows in record.responses.items()}
        for summary in self._summaries:
            rows, column = histories.of(summary), str(summary.quantity)
            end = (
                -1
                if summary.stage is None
                else record.stages.searchsorted(summary.stage, "right") - 1
            )
            is_peak = summary.when == "peak"
            taken[summary] = (
                self._peak(breaks(), histories.times, rows, tangents) if is_peak else rows[end]
            )
            curves[summary] = histories.at_fixed_times(rows, breaks, self._span.last < math.inf)
            columns[column] = histories.of(Summary(column))[:, 0]
            span = record.times[-1] if summary.when == "integral" else 1
            noises[summary] = span * self._noise(column, np.nan_to_num(columns[column]), extremes)
        numbers = {key: own[0] for key, own in taken.items()}
        for result in self._results:
            record.values[result.name] = result.with_slopes(taken, shape[1:])
            record.histories[result.name] = result.with_slopes(curves, shape)
            record.spreads[result.name] = result.rough_range(columns, numbers)
            record.noises[result.name] = result.spread(numbers, noises)

    def _parameters(self) -> dict[str, np.ndarray]:
        """Return each parameter that a result uses, followed by its derivatives."""
        values = self.protocol.problem.parameters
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
        self,
        breaks: Sequence[float],
        times: Sequence[float],
        rows: np.ndarray,
        tangents: Tangents | None,
    ) -> np.ndarray:
        if tangents and is_flat(rows[:, 0]):
            return np.array([self._peak(breaks, times, own[:, None], None)[0] for own in rows.T])
        peak = Peak(breaks, times, rows[:, 0])
        taken = np.array([*peak.weights.values()]) @ rows[[*peak.weights]]
        if tangents and self.differentiable and peak.is_at_a_switch:
            for key in self.differentiable.stuck(tangents.switches):
                self.warnings(str(key), f"{key}: {AT_A_KINK}")
                taken[1 + list(tangents.controls).index(key)] = math.nan
        return taken

    def _noise(self, column: str, values: np.ndarray, extremes: Mapping[int, np.ndarray]) -> float:
        size, kind = np.ptp(values), self.protocol.meshed.columns[column].kind
        for stage, own in extremes.items() if kind and kind in _FIELDS else ():
            model = self.protocol.models[stage]
            size = max(size, largest(model.comm, own[model.spaces.slices[_FIELDS[kind]]]))  # type: ignore[index]
        return 10 * self.tolerance * size + 1e-13 * abs(values).max()

    @property
    def tolerance(self) -> float:
        """That of the solver."""
        return max(own.stepper.newton.tolerance for own in self.driver.drivers)


class SharedModel:
    """The `Runs` for one setting of some keys after another. They share a model where they can.

    `prepare` makes the `Runs` of a new model. `warnings` has what all of them have warned of.
    """

    def __init__(self, comm: Comm | None, prepare: Callable[[Protocol, Setting], Runs]) -> None:
        self._comm, self._prepare = comm, prepare
        self._last: tuple[Setting, Runs] | None = None
        self.warnings: list[WarnOnce] = []

    def runs(self, setting: Setting, meshed: Callable[[], MeshedProblem]) -> Runs:
        """Return those of a setting. `meshed` gives its problem, if it needs a new model."""
        if self._last:
            (before, runs), self._last = self._last, None  # which a failure may leave half changed
            changed = {key: value for key, value in setting.items() if value is not before[key]}
            if all(map(is_number, changed.values())) and runs.protocol.take_numbers(changed):
                self._last = setting, runs
                return runs
        runs = self._prepare(Protocol(meshed(), self._comm, changing=list(setting)), setting)
        self._last = setting, runs
        self.warnings.append(runs.warnings)
        return runs


def smooth_results(protocol: Protocol, names: Sequence[str]) -> list[Result]:
    """Return those of some results that have derivatives."""
    known, results = protocol.meshed.columns, (Result(name, protocol.meshed) for name in names)
    return [own for own in results if not any(known[c].why_no_derivative for c in own.columns)]
