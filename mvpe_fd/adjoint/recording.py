"""Records a run on a private tape. The user's tape and annotation switch are left alone."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal

import firedrake as fd
import numpy as np
from checkpoint_schedules import MultistageCheckpointSchedule
from pyadjoint import AdjFloat, Control, Tape, set_working_tape

from ..errors import InputError, SimulationError
from ..fem.assembly import get_values, set_values, temporarily
from ..model.workspace import Step, TimeLevel
from ..parallel import anywhere
from ..stepping.driver import time_integrator
from ..stepping.fixed import FixedSteps
from ..stepping.integrator import AcceptedStep, repeat
from .blocks import TOTAL, CarryBlock, OperationBlock
from .differentiable_model import DifferentiableModel
from .functionals import Values
from .peaks import Peak
from .reduced_functional import TapedFunctional

Progress = Callable[[float], Any]  # called with the time after each step
When = Literal["start", "end", "peak", "integral"]
_TAPE_BYTES = 2**31  # the default memory for states and their adjoints, over all ranks


class Recorder:
    """Records a run and its first quantity. Annotation must be off: it adds the blocks itself."""

    def __init__(self, differentiable: DifferentiableModel) -> None:
        self._differentiable, self.stepper = differentiable, differentiable.stepper
        self.model, self.controls = differentiable.model, differentiable.controls
        snapshot_bytes = 16 * self.model.spaces.state.dim() * len(self.model.work.past)
        self.affordable_snapshots = max(10, _TAPE_BYTES // snapshot_bytes)

    def record(
        self, when: When, snapshots: int | None = None, progress: Progress | None = None
    ) -> TapedFunctional:
        """Run the model, and return the quantity at one time, or its integral over time.

        At most `snapshots` states are stored; the adjoint run recomputes the others.
        """
        self._variables = {working: copy_of(working) for working in self.controls.values()}
        controls = {key: Control(self._variables[f]) for key, f in self.controls.items()}
        self._fixed: Values = {}
        start, fixed = self.stepper.initial(), self._user_values()
        weights, accepted_steps = self._run(start, when, snapshots, progress)
        count = max(weights)
        self._tape, total = Tape(), None
        is_scheduled = snapshots is not None and snapshots < count
        if is_scheduled:
            self._tape.enable_checkpointing(MultistageCheckpointSchedule(count, snapshots, 0))
        # The tape's Functions for the past states, the latest first. A step reuses the oldest.
        self._past = [fd.Function(self.model.spaces.state) for _ in self.model.work.past]
        with set_working_tape(self._tape):
            for _ in self._past:
                self._add_state(None, start, fixed)
            if when == "start":
                total = self._observe(start, 1.0, None, fixed)
            for index, (accepted, fixed) in enumerate(accepted_steps, 1):
                if index > 1:
                    self._new_timestep(is_scheduled)
                if when == "integral":
                    total = self._add_with_integral(accepted, total, fixed)
                    continue
                for step, level in accepted.steps:
                    self._add_state(step, level, fixed)
                if index in weights:
                    total = self._observe(accepted.level, weights[index], total, fixed)
            return TapedFunctional(total, controls, self._tape, self.model)

    def differentiate(self, reduced: TapedFunctional) -> list[fd.Cofunction]:
        """Return the derivative by each control, or raise an error if one is not finite."""
        derivatives = reduced.derivative()
        for key, derivative in zip(self.controls, derivatives, strict=True):
            require_finite(self.model.comm, key, get_values(derivative))
        return derivatives

    def _run(
        self, start: TimeLevel, when: When, snapshots: int | None, progress: Progress | None
    ) -> tuple[dict[int, float], Iterator[tuple[AcceptedStep, Values]]]:
        """Return the weights of the rows that give the result, and the steps up to those rows.

        Each step comes with the user's inputs during it.
        """
        if when == "start":
            return {0: 1.0}, iter(())
        integrator = time_integrator(self.stepper)

        def accepted_steps() -> Iterator[tuple[AcceptedStep, Values]]:
            for accepted in self._differentiable.checked(start, integrator.steps_from(start)):
                self._refuse_changed_controls()
                yield accepted._replace(restart=None), self._user_values()
                if progress:
                    progress(accepted.level.t)

        if isinstance(integrator, FixedSteps) and when != "peak":
            return {integrator.count(): 1.0}, accepted_steps()
        # A checkpoint schedule needs the number of steps in advance, so the run is finished first.
        # If its states do not all fit in memory, the same steps are then solved again.
        plan, inputs, kept = [], [], []
        values = [self._value_at(start)] if when == "peak" else []
        for accepted, fixed in accepted_steps():
            plan.append([step for step, _ in accepted.steps])
            inputs.append(fixed)
            kept.append(accepted)
            if snapshots is not None and len(plan) > snapshots:
                kept.clear()
            if when == "peak":
                values.append(self._value_at(accepted.level))
        weights = {len(plan): 1.0}
        if when == "peak":
            peak = Peak(self.model, [0.0, *(steps[-1].t for steps in plan)], np.array(values))
            if refusal := next(filter(None, map(peak.refusal, self.controls)), ""):
                raise InputError(refusal)
            weights, count = peak.weights, max(peak.weights)
            del plan[count:], inputs[count:], kept[count:]

        def replay() -> Iterator[tuple[AcceptedStep, Values]]:
            solved_again = repeat(self.stepper, start, plan)
            for fixed in inputs:
                with temporarily(fixed):
                    accepted = kept.pop(0) if kept else next(solved_again)
                yield accepted, fixed

        return weights, replay()

    def _value_at(self, level: TimeLevel) -> float:
        self.model.work.load(level)
        return self._differentiable.observation(0, level.time_of_data).evaluate()

    def _new_timestep(self, is_scheduled: bool) -> None:
        self._tape.end_timestep()
        if is_scheduled:
            for state in self._past:
                carry = CarryBlock(state)
                self._tape.add_block(carry)
                carry.add_output(state.create_block_variable())

    def _add_state(self, step: Step | None, level: TimeLevel, fixed: Values) -> None:
        """Record that `step` gave `level`. None stands for the initial state."""
        past = dict(zip(self.model.work.past, self._past, strict=True)) if step else {}
        block = self._add(self._differentiable.transition(step), past, fixed)
        self._past.insert(0, self._past.pop())
        block.add_output(set_values(self._past[0], level.state).create_block_variable())
        self._latest = level

    def _add_with_integral(
        self, accepted: AcceptedStep, total: AdjFloat | None, fixed: Values
    ) -> AdjFloat | None:
        """Record a step, and add it to the integral: by the trapezoidal rule, or by its end value.

        The end value is as accurate as a fixed backward Euler step, and it is right across a jump.
        """
        is_adaptive = bool(self.model.problem.time.tolerance)
        if len(accepted.steps) > 1 and not is_adaptive:  # a fixed step that was split
            for step, level in accepted.steps:
                self._add_state(step, level, fixed)
            length = sum(step.length for step, _ in accepted.steps)
            return self._observe(accepted.level, length, total, fixed)
        for step, level in accepted.steps:
            weight = step.length
            if step.ratio or (is_adaptive and not step.is_sudden):
                weight /= 2
                total = self._observe(self._latest, weight, total, fixed)
            self._add_state(step, level, fixed)
            total = self._observe(level, weight, total, fixed)
        return total

    def _observe(
        self, level: TimeLevel, weight: float, total: AdjFloat | None, fixed: Values
    ) -> AdjFloat:
        """Record and return total + weight × the quantity at `level`, the latest state."""
        operation = self._differentiable.observation(0, level.time_of_data, weight)
        state = self.model.work.state
        with temporarily(fixed | {state: level.state}):
            result = AdjFloat(operation.evaluate() + float(total or 0.0))
        inputs = {state: self._past[0]} | ({} if total is None else {TOTAL: total})
        self._add(operation, inputs, fixed).add_output(result.create_block_variable())
        return result

    def _add(self, operation: Any, inputs: Mapping[Any, Any], fixed: Values) -> OperationBlock:
        block = OperationBlock(operation, {**inputs, **self._variables}, fixed)
        self._tape.add_block(block)
        return block

    def _user_values(self) -> Values:
        """Return the values of the user's inputs. Unchanged arrays are reused, to save memory."""
        before = self._fixed
        now = {item: get_values(item) for item in self._differentiable.user_inputs}
        same = [item for item in before if np.array_equal(before[item], now[item])]
        self._fixed = now | {item: before[item] for item in same}
        return self._fixed

    def _refuse_changed_controls(self) -> None:
        coefficients = self.model.coefficients
        for key, working in self.controls.items():
            if working in coefficients.reals:
                continue
            now = get_values(coefficients.originals.get(working, working))
            if anywhere(self.model.comm, now != get_values(self._variables[working])):
                raise InputError(
                    f"{key}: its Function changed during the run, so it has no one value to "
                    "differentiate by. Use a parameter that multiplies it."
                )


def copy_of(function: fd.Function) -> fd.Function:
    return set_values(fd.Function(function.function_space()), get_values(function))


def require_finite(comm: Any, key: str, derivative: np.ndarray) -> None:
    if anywhere(comm, ~np.isfinite(derivative)):
        raise SimulationError(
            f"{key}: the derivative is not finite. An expression or a law may overflow, or take a "
            "root or a logarithm of zero."
        )
