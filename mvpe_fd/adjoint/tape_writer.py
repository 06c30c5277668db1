"""Puts the steps of a run, and the values of a quantity in its states, on a new tape."""

from collections.abc import Mapping

import firedrake as fd
from checkpoint_schedules import MultistageCheckpointSchedule
from pyadjoint import AdjFloat, Block, Control, Tape

from ..fem.assembly import Values, copy_of, set_values, temporarily
from ..model.workspace import Step, TimeLevel
from ..stepping.driver import Accepted
from .blocks import TOTAL, CarryBlock, OperationBlock
from .differentiable_model import DifferentiableModel
from .reduced_functional import TapedFunctional

Variables = Mapping[fd.Function, fd.Function]  # the tape's copy of each working Function


class TapeWriter:
    """Adds a block for each step and each observation. The result is the sum of the observations.

    `tape` must be pyadjoint's working tape meanwhile, and `variables` are the controls on it.
    Each method takes the user's other `inputs`.
    """

    def __init__(self, differentiable: DifferentiableModel) -> None:
        self._differentiable, self._model = differentiable, differentiable.model
        self.tape, self._is_scheduled = Tape(), False
        self.variables = {working: copy_of(working) for working in differentiable.controls.values()}
        self._controls = {k: Control(self.variables[f]) for k, f in differentiable.controls.items()}
        # The past states, the latest first. A step reuses the Function of the oldest.
        self._past = [fd.Function(self._model.spaces.state) for _ in self._model.work.past]
        self._total: AdjFloat | None = None

    def schedule(self, steps: int, snapshots: int) -> None:
        """Let the tape store only some `snapshots` of so many steps, and recompute the others."""
        self.tape.enable_checkpointing(MultistageCheckpointSchedule(steps, snapshots, 0))
        self._is_scheduled = True

    def add(self, accepted: Accepted, inputs: Values) -> None:
        """Record the steps that led to a state."""
        self._begin(accepted)
        for step, level in accepted.steps:
            self._add_state(step, level, inputs)

    def add_with_integral(self, accepted: Accepted, inputs: Values) -> None:
        """Do as `add`, and integrate over the steps: by the trapezoidal rule, or the end value.

        The end value is as accurate as a fixed backward Euler step, and it is right across a jump.
        """
        is_adaptive, steps = bool(self._model.problem.time.tolerance), accepted.plan
        if not steps or (len(steps) > 1 and not is_adaptive):  # the start, or a split fixed step
            self.add(accepted, inputs)
            if steps:
                self.observe(accepted.level, sum(s.length for s in steps if not s.is_trial), inputs)
            return
        self._begin(accepted)
        for step, (_, level) in zip(steps, accepted.steps, strict=True):
            is_trapezoid = step.ratio or (is_adaptive and not step.is_sudden)
            if is_trapezoid:
                self.observe(self._latest, step.length / 2, inputs)
            self._add_state(step, level, inputs)
            if not step.is_trial:
                self.observe(level, step.length / 2 if is_trapezoid else step.length, inputs)

    def observe(self, level: TimeLevel, weight: float, inputs: Values) -> None:
        """Add weight × the quantity at `level`, the latest state, to the result."""
        operation = self._differentiable.observation(0, level.time_of_data, weight)
        state = self._model.work.state
        with temporarily(inputs | {state: level.state}):
            total = AdjFloat(operation.evaluate() + float(self._total or 0.0))
        read = {state: self._past[0]} | ({} if self._total is None else {TOTAL: self._total})
        self._add_block(OperationBlock(operation, read | self.variables, inputs), total)
        self._total = total

    def functional(self) -> TapedFunctional:
        return TapedFunctional(self._total, self._controls, self.tape, self._model)

    def _begin(self, accepted: Accepted) -> None:
        """Begin a new time step of the tape. The first also holds the initial state."""
        if accepted.number > 1:
            self.tape.end_timestep()
            for state in self._past if self._is_scheduled else ():
                self._add_block(CarryBlock(state), state)

    def _add_state(self, step: Step | None, level: TimeLevel, inputs: Values) -> None:
        """Record that `step` gave `level`. None gives the initial state, as every past one."""
        operation = self._differentiable.transition(step)
        past = dict(zip(self._model.work.past, self._past, strict=True)) if step else {}
        for _ in range(1 if step else len(self._past)):
            block = OperationBlock(operation, past | self.variables, inputs)
            self._past.insert(0, self._past.pop())
            self._add_block(block, set_values(self._past[0], level.state))
        self._latest = level

    def _add_block(self, block: Block, output: fd.Function | AdjFloat) -> None:
        self.tape.add_block(block)
        block.add_output(output.create_block_variable())
