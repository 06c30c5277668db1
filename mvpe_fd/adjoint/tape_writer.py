"""Puts the steps of a run, and a result of its states, on a new tape."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from checkpoint_schedules import MultistageCheckpointSchedule
from pyadjoint import AdjFloat, Block, Tape, continue_annotation, stop_annotating

from ..case.summaries import Result, Summary
from ..fem.assembly import Values, get_values, set_values, temporarily
from ..model.workspace import Step, TimeLevel
from ..stepping.driver import Accepted
from ..stepping.plans import share_of_the_start
from ..stepping.transfer import Transfer
from .blocks import TOTAL, CarryBlock, OperationBlock
from .differentiable_model import DifferentiableProtocol
from .operations import Selection

Variables = dict[fd.Function, fd.Function]  # the tape's copy of each working Function


class TapeWriter:
    """Adds a block for each step and each observation. A summary is a sum of observations.

    `tape` must be pyadjoint's working tape meanwhile, and `variables` are the controls on it. Each
    method takes the user's other `inputs`. `rows` has the tape's variable for each row's state.
    """

    def __init__(
        self, differentiable: DifferentiableProtocol, result: Result, variables: Variables
    ) -> None:
        self._differentiable, self._switches = differentiable, differentiable.switches()
        self._result, self._variables = result, variables
        self.tape, self._is_scheduled = Tape(), False
        self.rows: list[Any] = []
        self._start_stage(0)
        self._totals: dict[Summary, AdjFloat] = {}

    def _start_stage(self, index: int) -> None:
        self._stage, self._own_switches = self._differentiable.stages[index], self._switches[index]
        self._model = self._stage.model
        self._controls = {
            self._model.coefficients.own(f): own for f, own in self._variables.items()
        }
        # The past states, the latest first. A step reuses the Function of the oldest.
        self._past = [fd.Function(self._model.spaces.state) for _ in self._model.work.past]

    def schedule(self, steps: int, snapshots: int) -> None:
        """Let the tape store only some `snapshots` of so many steps, and recompute the others."""
        self.tape.enable_checkpointing(MultistageCheckpointSchedule(steps, snapshots, 0))
        self._is_scheduled = True

    def add(self, accepted: Accepted, inputs: Values) -> None:
        """Record the steps that led to a state, and their parts of the integrals over time."""
        self._begin(accepted)
        if accepted.entry:
            self._enter(accepted.stage, *accepted.entry)
        summaries = self._result.summaries if self._model.problem.stage.takes_time else []
        integrals = [
            s for s in summaries if s.when == "integral" and s.quantity in self._stage.functionals
        ]
        for step, level in accepted.steps:
            if step is None or step.is_trial:
                self._add_state(step, level, inputs)
                continue
            share = share_of_the_start(step, bool(self._model.problem.time.tolerance))
            for summary in integrals if share else ():
                self.observe(summary, share * step.length, inputs, step)
            self._add_state(step, level, inputs)
            for summary in integrals:
                self.observe(summary, (1 - share) * step.length, inputs, step)
        self.rows.append(self._past[0].block_variable)

    def observe(
        self, summary: Summary, weight: float, inputs: Values, step: Step | None = None
    ) -> None:
        """Add weight × the quantity in the latest state to a summary, for a `step` if any."""
        level, state, before = self._latest, self._model.work.state, self._totals.get(summary)
        operation = self._stage.observation(
            summary.quantity, level, self._own_switches, weight, step
        )
        with temporarily(inputs | {state: level.state}):
            self._totals[summary] = total = AdjFloat(operation.evaluate() + float(before or 0.0))
        read = {state: self._past[0]} | ({} if before is None else {TOTAL: before})
        self._add_block(OperationBlock(operation, read | self._controls, inputs), total)

    def functional(self) -> AdjFloat:
        """Record the result's formula, and return its value."""
        # An integral over stages that take no time has no terms.
        inputs: dict[Any, Any] = dict.fromkeys(self._result.summaries, 0.0) | self._totals
        protocol = self._differentiable.protocol
        for name in self._result.parameters:
            working = protocol.by_key.get(f"parameters.{name}")
            inputs[name] = AdjFloat(
                protocol.problem.parameters[name] if working is None else get_values(working)[0]
            )
            if working in self._variables:
                block = OperationBlock(_Number(working), {working: self._variables[working]}, {})
                self._add_block(block, inputs[name])
        with stop_annotating():  # which restores the switch
            continue_annotation()
            value = self._result.value(inputs)
        return value if isinstance(value, AdjFloat) else AdjFloat(value)

    def _begin(self, accepted: Accepted) -> None:
        """Begin a new time step of the tape. The first also holds the initial state."""
        if accepted.number > 1:
            self.tape.end_timestep()
            for state in self._past if self._is_scheduled else ():
                self._add_block(CarryBlock(state), state)

    def _enter(self, stage: int, transfer: Transfer, level: TimeLevel) -> None:
        working, before = transfer.before.work.state, self._past[0]
        operation = Selection({working: transfer.places}, transfer.constants)
        self._start_stage(stage)
        for state in self._past:
            block = OperationBlock(operation, {working: before}, {})
            self._add_block(block, set_values(state, level.state))
        self._latest = level

    def _add_state(self, step: Step | None, level: TimeLevel, inputs: Values) -> None:
        """Record that `step` gave `level`. None gives the initial state, as every past one."""
        operation = self._stage.transition(step, self._own_switches)
        past = dict(zip(self._model.work.past, self._past, strict=True)) if step else {}
        for _ in range(1 if step else len(self._past)):
            block = OperationBlock(operation, past | self._controls, inputs)
            self._past.insert(0, self._past.pop())
            self._add_block(block, set_values(self._past[0], level.state))
        self._latest = level

    def _add_block(self, block: Block, output: fd.Function | AdjFloat) -> None:
        self.tape.add_block(block)
        block.add_output(output.create_block_variable())


@dataclass
class _Number:
    """The operation that gives the number in a Real-space Function."""

    function: fd.Function

    def evaluate(self) -> float:
        return float(get_values(self.function)[0])

    def linearise(self, _result: None) -> "_Number":
        return self

    def tangent(self, tangents: Values) -> float:
        return float(tangents[self.function][0])

    def adjoint(self, cotangent: float, _wanted: Any) -> Values:
        return {self.function: np.array([cotangent])}

    def second_order(self, *_arguments: Any) -> Values:
        return {}
