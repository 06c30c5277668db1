"""Records a run on a private tape. The user's tape and annotation switch are left alone."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import firedrake as fd
import numpy as np
from pyadjoint import set_working_tape

from ..errors import InputError, SimulationError
from ..fem.assembly import Values, get_values, temporarily
from ..model.workspace import TimeLevel
from ..parallel import Comm, anywhere
from ..stepping.driver import Accepted, Plan
from ..stepping.fixed import FixedSteps
from ..stepping.user_inputs import UserInputs
from .differentiable_model import DifferentiableModel
from .peaks import Peak
from .reduced_functional import TapedFunctional
from .tape_writer import TapeWriter, Variables

Progress = Callable[[float], Any]  # called with the time after each step
When = Literal["start", "end", "peak", "integral"]
_TAPE_BYTES = 2**31  # the default memory for states and their adjoints, over all ranks


class _Row(NamedTuple):
    """A state of the run, with the values of the user's other inputs in the steps to it."""

    accepted: Accepted
    inputs: Values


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
        writer = TapeWriter(self._differentiable)
        rows = self._rows(writer.variables, progress)
        # A checkpoint schedule needs the number of steps in advance.
        if when == "start":
            weights, rows = {0: 1.0}, iter([next(rows)])
        elif when == "peak" or self.model.problem.time.tolerance:
            weights, rows = self._run_ahead(rows, when == "peak", snapshots)
        else:
            weights = {FixedSteps(self.stepper).count(): 1.0}
        if snapshots is not None and snapshots < max(weights):
            writer.schedule(max(weights), snapshots)

        with set_working_tape(writer.tape):
            for accepted, inputs in rows:
                if when == "integral":
                    writer.add_with_integral(accepted, inputs)
                    continue
                writer.add(accepted, inputs)
                if accepted.number in weights:
                    writer.observe(accepted.level, weights[accepted.number], inputs)
            return writer.functional()

    def differentiate(self, reduced: TapedFunctional) -> list[fd.Cofunction]:
        """Return the derivative by each control, or raise an error if one is not finite."""
        derivatives = reduced.derivative()
        for key, derivative in zip(self.controls, derivatives, strict=True):
            require_finite(self.model.comm, key, get_values(derivative))
        return derivatives

    def _rows(self, variables: Variables, progress: Progress | None) -> Iterator[_Row]:
        inputs = UserInputs(self.model, self._differentiable.user_inputs)
        for accepted in self._differentiable.checked(self._differentiable.driver.run()):
            self._refuse_changed_controls(variables)
            yield _Row(accepted._replace(restart=None), inputs.now())
            if progress and accepted.number:
                progress(accepted.level.t)

    def _run_ahead(
        self, rows: Iterator[_Row], at_peak: bool, snapshots: int | None
    ) -> tuple[dict[int, float], Iterator[_Row]]:
        """Finish the run. Return the weights of the rows that give the result, and the rows again.

        If their states are more than the `snapshots`, the same steps are solved once more.
        """
        plan, inputs, times, values, kept = [], [], [], [], []
        for row in rows:
            plan.append(row.accepted.plan)
            inputs.append(row.inputs)
            times.append(row.accepted.level.t)
            values.append(self._value_at(row.accepted.level) if at_peak else 0.0)
            kept.append(row)
            if snapshots is not None and row.accepted.number > snapshots:
                kept.clear()
        weights = self._weights_of_peak(times, values) if at_peak else {len(times) - 1: 1.0}
        count = 1 + max(weights)
        if kept:  # each is let go once it is on the tape
            return weights, (kept.pop(0) for _ in range(count))
        return weights, self._replayed(plan[1:], inputs[:count])

    def _replayed(self, plan: Plan, inputs: Sequence[Values]) -> Iterator[_Row]:
        states = self._differentiable.driver.run(plan=plan)
        for own in inputs:
            with temporarily(own):
                accepted = next(states)
            yield _Row(accepted, own)

    def _weights_of_peak(self, times: Sequence[float], values: Sequence[float]) -> dict[int, float]:
        peak = Peak(self.model, times, np.array(values))
        if refusal := next(filter(None, map(peak.refusal, self.controls)), ""):
            raise InputError(refusal)
        return peak.weights

    def _value_at(self, level: TimeLevel) -> float:
        self.model.work.load(level)
        return self._differentiable.observation(0, level.time_of_data).evaluate()

    def _refuse_changed_controls(self, variables: Variables) -> None:
        coefficients = self.model.coefficients
        for key, working in self.controls.items():
            if working in coefficients.reals:
                continue
            now = get_values(coefficients.originals.get(working, working))
            if anywhere(self.model.comm, now != get_values(variables[working])):
                raise InputError(
                    f"{key}: its Function changed during the run, so it has no one value to "
                    "differentiate by. Use a parameter that multiplies it."
                )


def require_finite(comm: Comm, key: str, derivative: np.ndarray) -> None:
    if anywhere(comm, ~np.isfinite(derivative)):
        raise SimulationError(
            f"{key}: the derivative is not finite. An expression or a law may overflow, or take a "
            "root or a logarithm of zero."
        )
