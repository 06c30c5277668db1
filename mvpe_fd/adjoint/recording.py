"""Records a run on a private tape. The user's tape and annotation switch are left alone."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyadjoint import AdjFloat, Tape, compute_derivative, set_working_tape

from ..case.output_times import CLOSE
from ..case.summaries import Result, Summary
from ..errors import InputError
from ..fem.assembly import Values, get_values, temporarily
from ..model.workspace import Step, TimeLevel
from ..parallel import anywhere, largest, total
from ..stepping.chosen_steps import ChosenSteps, breaks_of, times_that_stay
from ..stepping.driver import Accepted
from ..stepping.plans import Plan
from ..stepping.user_inputs import UserInputs
from .controls import ArrayControl, Wanted, label_of
from .differentiable_model import DifferentiableProtocol, Quantity
from .functionals import is_uniform
from .gradient_error import Refined, floor_of, refine, require_finite
from .missed_effects import check_effects
from .peaks import AT_A_KINK, Peak, is_flat
from .tape_writer import TapeWriter

Progress = Callable[[float], Any]  # called with the time after each step
Weights = dict[Summary, dict[int, float]]  # of the rows that each summary is a sum of
_TAPE_BYTES = 2**31  # the default memory for states and their adjoints, over all ranks


class NeedsTangents(InputError):
    """A result that has a derivative by each number, but no adjoint."""


class _Row(NamedTuple):
    """A state of the run, with the values of the user's other inputs in the steps to it."""

    accepted: Accepted
    inputs: Values


class Recording(NamedTuple):
    """A run on a `tape`, whose result is the `functional`, and varies by about its `spread`.

    `rows` has the tape's variable for each row's state.
    """

    tape: Tape
    functional: AdjFloat
    spread: float
    rows: list[Any]
    steps: ChosenSteps
    gradients: dict[Wanted, np.ndarray]

    @property
    def plan(self) -> Plan:
        return self.steps.plan


class Recorder:
    """Records runs and their `result`. Annotation must be off: it adds the blocks itself.

    At most `snapshots` states are stored, if that is set; the adjoint run recomputes the others.
    All tapes share the `controls`, which stand for the `working` Functions.
    """

    def __init__(self, differentiable: DifferentiableProtocol, result: Result) -> None:
        if any(own.when == "response" for own in result.summaries):
            raise NeedsTangents(f"{result.name}: an oscillation has no adjoint.")
        self._differentiable, self.driver, self.result = (
            differentiable,
            differentiable.driver,
            result,
        )
        self.protocol, self.working = differentiable.protocol, differentiable.controls
        mesh, models = self.protocol.mesh, self.protocol.models
        self.controls = {key: ArrayControl(own, mesh) for key, own in self.working.items()}
        self._variables = {own: self.controls[key].control for key, own in self.working.items()}
        snapshot_bytes = 16 * max(own.spaces.state.dim() * len(own.work.past) for own in models)
        self.affordable_snapshots = max(10, _TAPE_BYTES // snapshot_bytes)
        self.snapshots: int | None = None
        self._is_adaptive = bool(self.protocol.meshed.time.tolerance)
        self.has_peaks = any(own.when == "peak" for own in result.summaries)
        self._inputs: list[tuple[float, Values]] = []  # of each row of the first run

    def record(
        self, progress: Progress | None = None, is_for_replays: bool = False
    ) -> tuple[float, Refined[Recording]]:
        """Run the model. Return its result, and the runs whose gradients meet the tolerance.

        If it `is_for_replays`, the last tape's own gradient does. Fixed steps then take none yet.
        """
        first = self._record(None, progress, self._is_adaptive or not is_for_replays)
        sizes = {
            k: largest(self.protocol.comm, abs(get_values(f))) for k, f in self.working.items()
        }
        refined = refine(
            self.driver,
            first,
            partial(self._record, progress=progress),
            self._norm,
            floors={key: floor_of(first.spread, size) for key, size in sizes.items()},
            label=lambda key: f"by {label_of(key)}",
            extrapolates=not is_for_replays,
        )
        check_effects(self.driver, self.working, refined.finer.plan)
        return float(first.functional), refined

    def at(self, values: Sequence[Any]) -> AbstractContextManager[None]:
        """Give the model some values of the controls, and the inputs of the first run."""
        arrays = dict(zip(self.working.values(), map(get_values, values), strict=True))
        return temporarily(self._inputs[0][1] | arrays)

    def record_along(self, recording: Recording) -> Recording:
        """Record the steps of another tape afresh. A replay would keep each peak in its old row."""
        plan = recording.steps.plan_for(self.protocol)
        return self._record(plan, None, with_gradients=False)._replace(steps=recording.steps)

    def was_accurate(self, recording: Recording) -> bool:
        """Whether a tape's steps have suited the run that has just been replayed on it."""
        if not self._is_adaptive:
            return True
        plan = recording.steps.plan_for(self.protocol) or []
        ends = [Step(0.0, 0.0), *(row[-1] for row in plan)]
        states = (get_values(variable.saved_output) for variable in recording.rows)
        rows = (
            self.driver.measure(end.stage, TimeLevel(state, end.t, 0, end.ends_on_switch))
            for state, end in zip(states, ends, strict=True)
        )
        return recording.steps.suit(rows)

    def _record(
        self, plan: Plan | None, progress: Progress | None, with_gradients: bool = True
    ) -> Recording:
        writer = TapeWriter(self._differentiable, self.result, self._variables)
        steps, rows = ChosenSteps(self.driver), self._rows(plan, progress)
        weights, spread = Weights(), 0.0
        # A checkpoint schedule needs the number of steps in advance.
        if self.has_peaks or self.protocol.problem.stages or (self._is_adaptive and plan is None):
            moments, histories, rows = self._run_ahead(rows)
            stages, times = map(list, zip(*moments, strict=True))
            weights, spread = self._weights_of_peaks(times, histories), self._spread(histories)
        else:
            stages = [0] * (
                1 + len(times_that_stay(self.protocol.models[0], ()) if plan is None else plan)
            )
        last = len(stages) - 1
        for own in (own for own in self.result.summaries if own.when in ("start", "end")):
            end = last if own.stage is None else bisect_right(stages, own.stage) - 1
            weights[own] = {end if own.when == "end" else 0: 1.0}
        if self.snapshots is not None and self.snapshots < last:
            writer.schedule(last, self.snapshots)

        with set_working_tape(writer.tape):
            for accepted, inputs in rows:
                steps.add(accepted)
                writer.add(accepted, inputs)
                for summary in (own for own in weights if accepted.number in weights[own]):
                    writer.observe(summary, weights[summary][accepted.number], inputs)
            functional = writer.functional()
        steps.finish()
        gradients = self._gradients(writer.tape, functional) if with_gradients else {}
        return Recording(writer.tape, functional, spread, writer.rows, steps, gradients)

    def _gradients(self, tape: Tape, functional: AdjFloat) -> dict[Wanted, np.ndarray]:
        derivatives = compute_derivative(functional, list(self.controls.values()), tape=tape)
        gradients = dict(zip(self.controls, map(get_values, derivatives), strict=True))
        for key, gradient in gradients.items():
            require_finite(self.protocol.comm, key, gradient)
        return gradients

    def _norm(self, key: Wanted, gradient: np.ndarray) -> float:
        """Return ∫ |g| dX for a field's L2 gradient g."""
        size = float(abs(gradient).sum())
        return size if is_uniform(self.working[key]) else total(self.protocol.comm, size)

    def _rows(self, plan: Plan | None, progress: Progress | None) -> Iterator[_Row]:
        states = self.driver.run(plan=plan)
        for accepted, inputs in self._again(states) if self._inputs else self._first(states):
            yield _Row(accepted._replace(restart=None), inputs)
            if progress and accepted.number:
                progress(accepted.t)

    def _first(self, states: Iterator[Accepted]) -> Iterator[_Row]:
        """Note the user's other inputs, which a script may change between steps."""
        inputs = UserInputs(self.protocol, self._differentiable.user_inputs)
        for accepted in states:
            self._refuse_changed_controls()
            self._inputs.append((accepted.t, inputs.now()))
            yield _Row(accepted, inputs.values)

    def _again(self, states: Iterator[Accepted]) -> Iterator[_Row]:
        """Give each step the inputs that the first run had at that time."""
        times, index = [t for t, _ in self._inputs], 0
        while True:
            with temporarily(inputs := self._inputs[index][1]):
                if not (accepted := next(states, None)):
                    return
            yield _Row(accepted, inputs)
            index = min(bisect_right(times, accepted.t * (1 + CLOSE)), len(times) - 1)

    def _run_ahead(
        self, rows: Iterator[_Row]
    ) -> tuple[list[tuple[int, float]], dict[Quantity, np.ndarray], Iterator[_Row]]:
        """Finish the run. Return its stages and times, each quantity's history, and the rows.

        If their states are more than the `snapshots`, the same steps are solved once more.
        """
        quantities, switches = self._differentiable.quantities, self._differentiable.switches()
        plan, times, values, kept = [], [], [], []
        for row in rows:
            index, level = row.accepted.stage, row.accepted.level
            plan.append(row.accepted.plan)
            times.append((index, row.accepted.t))
            (stage := self._differentiable.stages[index]).model.work.load(level)
            own = {
                q: stage.observation(q, level, switches[index]).evaluate()
                for q in stage.functionals
            }
            values.append([own.get(quantity, np.nan) for quantity in quantities])
            kept.append(row)
            if self.snapshots is not None and row.accepted.number > self.snapshots:
                kept.clear()
        histories = dict(zip(quantities, np.transpose(values), strict=True))
        if kept:  # each is let go once it is on the tape
            return times, histories, (kept.pop(0) for _ in times)
        return times, histories, self._rows(plan[1:], None)

    def _weights_of_peaks(
        self, times: list[float], histories: dict[Quantity, np.ndarray]
    ) -> Weights:
        summaries = [own for own in self.result.summaries if own.when == "peak"]
        for name in (own.quantity for own in summaries if is_flat(histories[own.quantity])):
            raise NeedsTangents(f"peak.{name}: it never changes, so no one row holds its peak.")
        peaks = {
            own: Peak(breaks_of(self.protocol), times, histories[own.quantity]) for own in summaries
        }
        if any(peak.is_at_a_switch for peak in peaks.values()):
            for key in self._differentiable.stuck(self._differentiable.switches()):
                raise InputError(f"{label_of(key)}: {AT_A_KINK}")
        return {summary: peak.weights for summary, peak in peaks.items()}

    def _spread(self, histories: dict[Quantity, np.ndarray]) -> float:
        numbers = {name: self.protocol.problem.parameters[name] for name in self.result.parameters}
        return self.result.rough_range(histories, numbers)

    def _refuse_changed_controls(self) -> None:
        stages = [model.coefficients for model in self.protocol.models]
        originals = {copy: own for stage in stages for copy, own in stage.originals.items()}
        for key, working in self.working.items():
            if any(working in stage.reals for stage in stages):
                continue
            now = get_values(originals.get(working, working))
            if anywhere(self.protocol.comm, now != get_values(self._variables[working])):
                raise InputError(
                    f"{label_of(key)}: its Function changed during the run, so it has no one value "
                    "to differentiate by. Use a parameter that multiplies it."
                )
