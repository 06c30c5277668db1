"""Records a run on a tape of its own. The user's tape and annotation switch are left alone."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from checkpoint_schedules import MultistageCheckpointSchedule
from pyadjoint import AdjFloat, Control, Tape, set_working_tape

from ..errors import InputError, SimulationError
from ..fem.assembly import get_values, set_values, temporarily
from ..model.workspace import Step, TimeLevel
from ..parallel import anywhere
from ..stepping.choice import time_integrator
from ..stepping.fixed import FixedSteps
from ..stepping.integrator import AcceptedStep, RestartState, repeat
from .blocks import TOTAL, CarryBlock, OperationBlock
from .differentiable_model import DifferentiableModel
from .functionals import Values
from .reduced_functional import TapedFunctional

Progress = Callable[[float], Any]  # it is given the time
_TAPE_BYTES = 2**31  # over all ranks, for the states and their adjoints


class Recorder:
    """Tapes runs for the first quantity. Annotation must be off: blocks are added by hand."""

    def __init__(self, derivatives: DifferentiableModel) -> None:
        self._derivatives, self.stepper = derivatives, derivatives.stepper
        self.model, self.controls = derivatives.model, derivatives.controls
        size = 16 * self.model.spaces.state.dim() * len(self.model.work.past)
        self.affordable_snapshots = max(10, _TAPE_BYTES // size)

    def record(
        self,
        integrate: bool = False,
        snapshots: int | None = None,
        progress: Progress | None = None,
    ) -> TapedFunctional:
        """The quantity at the end time, or its integral. At most `snapshots` states are stored."""
        self._variables = {
            working: set_values(fd.Function(working.function_space()), get_values(working))
            for working in self.controls.values()
        }
        controls = {key: Control(self._variables[f]) for key, f in self.controls.items()}
        self._fixed: Values = {}
        start, fixed = self.stepper.initial(), self._user_values()
        count, accepted_steps = self._run(start, snapshots, progress)
        self._tape, total = Tape(), None
        self._levels = [start]
        is_scheduled = snapshots is not None and snapshots < count
        if is_scheduled:
            self._tape.enable_checkpointing(MultistageCheckpointSchedule(count, snapshots, 0))
        # The past states, the latest first, take turns in these.
        self._past = [fd.Function(self.model.spaces.state) for _ in self.model.work.past]
        with set_working_tape(self._tape):
            for _ in self._past:
                self._add_state(None, start, fixed)
            for index, (accepted, fixed) in enumerate(accepted_steps, 1):
                if index > 1:
                    self._new_timestep(is_scheduled)
                for step, level in accepted.steps:
                    self._add_state(step, level, fixed)
                if integrate:
                    total = self._add_to_integral(accepted, total, fixed)
                elif index == count:
                    total = self._observe(accepted.level, 1.0, None, fixed)
            return TapedFunctional(total, controls, self._tape, self.model)

    def differentiate(self, reduced: TapedFunctional) -> list[fd.Cofunction]:
        """The derivative by each control, or an error if one does not exist."""
        derivatives = reduced.derivative()
        for key, derivative in zip(self.controls, derivatives, strict=True):
            require_finite(self.model.comm, key, get_values(derivative))
        return derivatives

    def _run(
        self, start: TimeLevel, snapshots: int | None, progress: Progress | None
    ) -> tuple[int, Iterator[tuple[AcceptedStep, Values]]]:
        """The number of strides, and each with the values of the user's other inputs."""
        integrator = time_integrator(self.stepper)

        def accepted_steps() -> Iterator[tuple[AcceptedStep, Values]]:
            for accepted in integrator.accepted_steps(RestartState((start,), {})):
                self._refuse_changed_controls()
                yield accepted._replace(restart=None), self._user_values()
                if progress:
                    progress(accepted.level.t)

        if isinstance(integrator, FixedSteps):
            return integrator.count(), accepted_steps()
        # A schedule must know the count beforehand. So states that do not fit are computed again.
        plan, inputs = [], []
        kept: list[AcceptedStep] = []
        for accepted, fixed in accepted_steps():
            plan.append([step for step, _ in accepted.steps])
            inputs.append(fixed)
            kept = [*kept, accepted] if snapshots is None or len(plan) <= snapshots else []
        again = (kept.pop(0) for _ in plan) if kept else repeat(self.stepper, start, plan)

        def planned() -> Iterator[tuple[AcceptedStep, Values]]:
            for fixed in inputs:
                with temporarily(fixed):
                    accepted = next(again)
                yield accepted, fixed

        return len(plan), planned()

    def _new_timestep(self, is_scheduled: bool) -> None:
        self._tape.end_timestep()
        for state in self._past if is_scheduled else ():
            carry = CarryBlock(state)
            self._tape.add_block(carry)
            carry.add_output(state.create_block_variable())

    def _add_state(self, step: Step | None, level: TimeLevel, fixed: Values) -> None:
        past = dict(zip(self.model.work.past, self._past, strict=True)) if step else {}
        block = self._add(self._derivatives.transition(step), past, fixed)
        self._past.insert(0, self._past.pop())
        block.add_output(set_values(self._past[0], level.state).create_block_variable())
        self._levels = [level, self._levels[0]]

    def _add_to_integral(
        self, accepted: AcceptedStep, total: AdjFloat | None, fixed: Values
    ) -> AdjFloat:
        """By the value at the end of the step, or for BDF2 by the trapezoidal rule."""
        if len(self._past) == 1 or len(accepted.steps) > 1 or not accepted.steps[0][0].ratio:
            return self._observe(
                accepted.level, sum(s.length for s, _ in accepted.steps), total, fixed
            )
        half = accepted.steps[0][0].length / 2
        total = self._observe(self._levels[1], half, total, fixed, age=1)
        return self._observe(accepted.level, half, total, fixed)

    def _observe(
        self, level: TimeLevel, weight: float, total: AdjFloat | None, fixed: Values, age: int = 0
    ) -> AdjFloat:
        """total + weight × the quantity's value in a past state."""
        operation, state = (
            self._derivatives.observation(0, level.time_of_data, weight),
            self.model.work.state,
        )
        with temporarily(fixed | {state: level.state}):
            result = AdjFloat(operation.evaluate() + float(total or 0.0))
        inputs = {state: self._past[age]} | ({} if total is None else {TOTAL: total})
        self._add(operation, inputs, fixed).add_output(result.create_block_variable())
        return result

    def _add(self, operation: Any, inputs: Mapping[Any, Any], fixed: Values) -> OperationBlock:
        block = OperationBlock(operation, {**inputs, **self._variables}, fixed)
        self._tape.add_block(block)
        return block

    def _user_values(self) -> Values:
        """Blocks share the arrays of those that have not changed."""
        before, now = (
            self._fixed,
            {item: get_values(item) for item in self._derivatives.user_inputs},
        )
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


def require_finite(comm: Any, key: str, derivative: np.ndarray) -> None:
    if anywhere(comm, ~np.isfinite(derivative)):
        raise SimulationError(
            f"{key}: the derivative is not finite. An expression or a law may overflow, or take a "
            "root or a logarithm of zero."
        )
