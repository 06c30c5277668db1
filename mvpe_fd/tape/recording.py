"""Records a run on a tape of its own. The user's tape and annotation switch are left alone."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from checkpoint_schedules import MultistageCheckpointSchedule
from pyadjoint import AdjFloat, Control, ReducedFunctional, Tape, set_working_tape
from ufl import Form

from ..errors import InputError, SimulationError
from ..fields import Fields
from ..inputs.columns import differentiable_column
from ..model.assembly import flat, put
from ..model.measures import measure_of
from ..model.model import Model
from ..parallel import anywhere
from ..solver.stepper import Stepper
from .blocks import TOTAL, CarryBlock, OperationBlock
from .controls import find_controls
from .functionals import Functional, Values
from .operations import Lagrangian, Observation, Transition
from .reduced import Reduced

Quantity = str | Callable[[Fields], Form]
Progress = Callable[[], Any]
_TAPE_BYTES = 2**31  # over all ranks, for the states and their adjoints


class Recorder:
    """Tapes runs of one model for some quantities, with the controls that `keys` name.

    `controls` holds each control's working Function, by scalar key or by the name of a map.
    Annotation must be off: blocks are added by hand.
    """

    def __init__(self, model: Model, quantities: Sequence[Quantity], keys: Sequence[str]) -> None:
        self.model = model
        forms = [_form(model, quantity) for quantity in quantities]
        self.controls = find_controls(model, keys, forms) | model.tissue.perturbations
        self.stepper = stepper = Stepper(model)
        self._working = list(dict.fromkeys(self.controls.values()))
        inputs = [model.work.state, *self._working]
        self._foreign = [item for item in model.foreign_inputs(forms) if item not in self._working]
        self._functionals = [Functional([form], inputs) for form in forms]
        self._start = Lagrangian(stepper.start, lambda rhs, _transposed: rhs, self._working)
        self._step = Lagrangian(stepper.equations, stepper.solve_linear, inputs)
        self.affordable_snapshots = max(10, _TAPE_BYTES // (16 * model.spaces.state.dim()))

    @contextmanager
    def taping(self, snapshots: int | None = None) -> Iterator[None]:
        """Start a new tape at the initial state. With `snapshots`, it stores only that many."""
        steps = self.model.problem.time.steps
        self._tape = Tape()
        self._is_scheduled = snapshots is not None and snapshots < steps
        if self._is_scheduled:
            self._tape.enable_checkpointing(MultistageCheckpointSchedule(steps, snapshots, 0))
        self._variables = {
            working: put(fd.Function(working.function_space()), flat(working))
            for working in self._working
        }
        self._fixed: Values = {}
        self._controls = {key: Control(self._variables[f]) for key, f in self.controls.items()}
        self._state = fd.Function(self.model.spaces.state)
        with set_working_tape(self._tape):
            self._frame = self.stepper.initial()
            self._add_state(Transition(self.stepper, self._start), {})
            yield

    def step(self, index: int) -> None:
        if index > 1:
            self._tape.end_timestep()
            if self._is_scheduled:
                carry = CarryBlock(self._state)
                self._tape.add_block(carry)
                carry.add_output(self._state.create_block_variable())
        for frame in self.stepper.advance(self._frame, index):
            operation = Transition(self.stepper, self._step, self._frame.t, frame.t, frame.dt)
            self._frame = frame
            self._add_state(operation, {self.model.work.state: self._state})

    def observe(
        self, quantity: int, weight: float = 1.0, total: AdjFloat | None = None
    ) -> AdjFloat:
        """total + weight × the quantity's value in the present state."""
        operation = Observation(self.model, self._functionals[quantity], self._frame.t, weight)
        inputs = {self.model.work.state: self._state} | ({} if total is None else {TOTAL: total})
        put(self.model.work.state, self._frame.state)
        result = AdjFloat(operation.evaluate() + float(total or 0.0))
        self._add(operation, inputs).add_output(result.create_block_variable())
        return result

    def reduce(self, functional: AdjFloat) -> ReducedFunctional:
        return Reduced(functional, self._controls, self._tape, self.model)

    def differentiate(self, reduced: ReducedFunctional) -> list[fd.Cofunction]:
        """The derivative by each control, or an error if one does not exist."""
        derivatives = reduced.derivative()
        for key, derivative in zip(self.controls, derivatives, strict=True):
            if anywhere(self.model.comm, ~np.isfinite(flat(derivative))):
                raise SimulationError(
                    f"{key}: the derivative is not finite. An expression or a law may overflow, "
                    "or take a root or a logarithm of zero."
                )
        return derivatives

    def record(
        self,
        integrate: bool = False,
        snapshots: int | None = None,
        progress: Progress | None = None,
    ) -> ReducedFunctional:
        """The first quantity at the end time, or its sum over the steps times their lengths."""
        time, total = self.model.problem.time, None
        with self.taping(snapshots):
            for index in range(1, time.steps + 1):
                self.step(index)
                if integrate:
                    total = self.observe(0, time.length(index), total)
                elif index == time.steps:  # before `progress` can change what the quantity reads
                    total = self.observe(0)
                if progress:
                    progress()
            return self.reduce(total)

    def _add(self, operation: Any, inputs: Mapping[Any, Any]) -> OperationBlock:
        self._refuse_changed_controls()
        block = OperationBlock(operation, {**inputs, **self._variables}, self._foreign_values())
        self._tape.add_block(block)
        return block

    def _foreign_values(self) -> Values:
        """Blocks share the arrays of those that have not changed."""
        before, now = self._fixed, {item: flat(item) for item in self._foreign}
        same = [item for item in before if np.array_equal(before[item], now[item])]
        self._fixed = now | {item: before[item] for item in same}
        return self._fixed

    def _refuse_changed_controls(self) -> None:
        coefficients = self.model.coefficients
        for key, working in self.controls.items():
            if working in coefficients.reals:
                continue
            now = flat(coefficients.originals.get(working, working))
            if anywhere(self.model.comm, now != flat(self._variables[working])):
                raise InputError(
                    f"{key}: its Function changed during the run, so it has no one value to "
                    "differentiate by. Use a parameter that multiplies it."
                )

    def _add_state(self, operation: Any, inputs: Mapping[Any, Any]) -> None:
        block = self._add(operation, inputs)
        put(self._state, self._frame.state)
        block.add_output(self._state.create_block_variable())


def _form(model: Model, quantity: Quantity) -> Form:
    if isinstance(quantity, str):
        return measure_of(model, differentiable_column(model.layout.columns, quantity, "of")).form
    form = quantity(model.forms.old)
    if not isinstance(form, Form) or form.arguments():
        raise InputError("of: the function must return an integral, such as f.pressure**2 * dx.")
    return form
