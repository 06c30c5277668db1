"""Records a plain run on pyadjoint's working tape, while the user has annotation on.

The inputs on the tape are the Functions that the problem holds. The outputs are the fields and the
measures of each `State`.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, annotate_tape, get_working_tape, set_working_tape, stop_annotating

from ..errors import InputError
from ..fem.assembly import Values, get_values, set_values
from ..model.measures import UnknownEnergy, forms_of
from ..model.workspace import Step, TimeLevel
from ..parallel import anywhere
from ..stepping.driver import Accepted, Driver
from ..stepping.protocol_driver import ProtocolDriver
from ..stepping.transfer import Transfer
from .blocks import OperationBlock
from .controls import IN_A_SWITCH, in_comparisons, label_of
from .functionals import functional_of
from .moving_switches import MovingSwitches
from .operations import Observation, Selection, Transition, Transitions

_UNCHECKED = (
    "time: your own tape keeps the steps that adapted to the run, and they may be too long for its "
    "derivative, or for a replay at other values."
)
_ADVICE = "sensitivity and reduced_functional can take care of that."
_FOR_A_SWITCH = "Write it with tanh. The time of a load's switch has a derivative in sensitivity."


class _Version(NamedTuple):
    """A Function as it was at some moment. pyadjoint takes this in the Function's place."""

    block_variable: Any


class UserTape:
    """Follows one run. Give it each state as soon as it has been computed.

    `start` is the state of another run that this one goes on from, if that is on the tape.
    """

    def __init__(self, driver: ProtocolDriver, start: "TapedState | None" = None) -> None:
        self._stages = [_StageTape(own, lambda: self._inputs) for own in driver.drivers]
        self._protocol = driver.protocol
        self._past = [start] if start else []  # the latest first
        self._start_is_taped = bool(start)

    def record(self, accepted: Accepted) -> "TapedState | None":
        """Record the steps that led to a state, and return that state if it is on the tape."""
        is_on = annotate_tape() and (self._start_is_taped or bool(self._inputs))
        stage = self._stages[accepted.stage]
        if is_on and accepted.number and not accepted.steps:
            raise InputError("resume: a run can be recorded on a tape only from its start.")
        if is_on and stage.model.problem.time.tolerance and stage.model.problem.stage.takes_time:
            stage.driver.stepper.warnings("own tape", f"{_UNCHECKED} {_ADVICE}")
        depth = len(stage.model.work.past)
        with stop_annotating():
            if accepted.entry:
                transfer, level = accepted.entry
                state = TapedState(stage, level, self._versions() if is_on else {})
                if is_on:
                    state.add_transfer(transfer, self._past[0] if self._past else None)
                self._past = [state] * depth
            is_initial = not (accepted.steps or accepted.entry)
            for step, level in [(None, accepted.level)] if is_initial else accepted.steps:
                state = TapedState(stage, level, self._versions() if is_on else {})
                if is_on:
                    past = dict(zip(stage.model.work.past, self._past, strict=False))
                    state.add(stage.transition(step), past, state.variable)
                self._past = [state, *(self._past or [state] * depth)][:depth]
        return state if is_on else None

    @cached_property
    def _inputs(self) -> list[Any]:
        """The user's Functions, Constants and mesh."""
        protocol = self._protocol
        inputs = protocol.user_inputs([form for own in self._stages for form in own.forms])
        return [*inputs, protocol.mesh] if protocol.problem.mesh is protocol.mesh else inputs

    def _versions(self) -> dict[Any, _Version]:
        for item in (item for item in self._inputs if hasattr(item, "dat")):
            changed = get_values(item.block_variable.saved_output) != get_values(item)
            if anywhere(self._protocol.comm, changed):  # by a script that the tape has not seen
                item.create_block_variable()
        return {item: _Version(item.block_variable) for item in self._inputs}


class _StageTape:
    """The operations of one stage, with derivatives by the user's `inputs`."""

    def __init__(self, driver: Driver, inputs: Callable[[], list[Any]]) -> None:
        self.driver, self.model, self._inputs = driver, driver.model, inputs
        self._functionals: dict[str, Any] = {}
        self._switches = MovingSwitches(self.model, {})  # the user's code knows the states' times

    def transition(self, step: Step | None) -> Transition:
        return self._transitions(step, self._switches)

    @cached_property
    def refusals(self) -> dict[Any, str]:
        """The inputs that have no derivative, each with the reason."""
        switches, mesh = in_comparisons(self.model, self.forms), self.model.domain.mesh
        reasons = {}
        for item in self._inputs():
            if item is mesh or item is mesh.coordinates:
                reasons[item] = "mesh: results cannot be differentiated by its shape."
            elif item in switches:
                reasons[item] = f"{label_of(item)}: {IN_A_SWITCH} {_FOR_A_SWITCH}"
            elif (
                "time.tolerance" in self.model.problem.inherited
                and self.model.problem.stage.takes_time
            ):
                reasons[item] = f"{_UNCHECKED} State time.step or time.tolerance. {_ADVICE}"
        return reasons

    @cached_property
    def forms(self) -> list[Any]:
        columns = [name for name in self.driver.measures if not self._why_no_derivative(name)]
        of_columns = [form for name in columns for form in forms_of(self.driver.measures[name])]
        return [*self.model.all_forms(), *of_columns]

    @cached_property
    def _controls(self) -> list[fd.Function]:
        return [item for item in self._inputs() if item not in self.refusals]

    @cached_property
    def _transitions(self) -> Transitions:
        return Transitions(self.driver.stepper, self._controls, with_reactions=True)

    def _why_no_derivative(self, column: str) -> str:
        if isinstance(self.driver.measures[column], UnknownEnergy):
            return "laws.stress has no energy"
        return self.model.meshed.columns[column].why_no_derivative

    def operation(self, column: str, t: float) -> Any:
        """Return the operation that gives a column from a state at time t."""
        measure = self.driver.measures[column]
        if reason := self._why_no_derivative(column):
            fault = f"{column} cannot be differentiated: {reason}."
            return _WithoutDerivative(self.model, measure, t, fault)
        if column not in self._functionals:
            inputs = [self.model.work.state, *self._controls]
            self._functionals[column] = functional_of(forms_of(measure), inputs)
        return Observation(
            self.model, self._functionals[column], TimeLevel(np.empty(0), t), self._switches
        )


class TapedState:
    """The state at one time level, as a `variable` on the tape.

    `inputs` are the user's, as they were then. Fields and measures are recorded when asked for,
    also if annotation has been paused since.
    """

    def __init__(self, run: _StageTape, level: TimeLevel, inputs: Mapping[Any, _Version]) -> None:
        self._run, self._level, self._inputs = run, level, inputs
        self._model, self._tape = run.model, get_working_tape()

    @cached_property
    def variable(self) -> fd.Function:
        return set_values(fd.Function(self._model.spaces.state), self._level.state)

    def add(self, operation: Any, states: Mapping[fd.Function, "TapedState"], output: Any) -> Any:
        """Record that an operation on some states and the user's inputs has given `output`."""
        variables = {working: state.variable for working, state in states.items()}
        return self._add_block(operation, {**variables, **self._inputs}, output)

    def add_transfer(self, transfer: Transfer, before: "TapedState | None") -> None:
        """Record that this state was taken over from one of another model, if that is on the tape.

        Fields that are new come from the initial state.
        """
        places, variables, taken = {}, {}, np.zeros(len(transfer.places), dtype=bool)
        if before:
            working = transfer.before.work.state
            places[working], variables[working] = transfer.places, before.variable
            taken |= transfer.places > 0
        if transfer.initial:
            initial, working = (
                TapedState(self._run, transfer.initial, self._inputs),
                self._model.work.state,
            )
            variables[working] = initial.add(self._run.transition(None), {}, initial.variable)
            places[working] = transfer.is_new * (1 + np.arange(len(taken)))
            taken |= transfer.is_new
        if places:
            others = np.where(taken, 0, self._level.state)
            self._add_block(Selection(places, others), variables, self.variable)

    def _add_block(self, operation: Any, inputs: Mapping[Any, Any], output: Any) -> Any:
        with set_working_tape(self._tape), stop_annotating():
            block = OperationBlock(operation, inputs, {}, self._run.refusals)
            self._tape.add_block(block)
            block.add_output(output.create_block_variable())
        return output

    def add_field(self, name: str, function: fd.Function) -> fd.Function:
        """Record that a Function holds one of the state's fields."""
        spaces, working = self._model.spaces, self._model.work.state
        places = spaces.rows(name, 1.0 + np.arange(spaces.size)).values.ravel().astype(int)
        return self._add_block(Selection({working: places}), {working: self.variable}, function)

    def add_measure(self, column: str, value: float) -> float:
        """Record that a column of the history has this value."""
        known = self._model.meshed.columns.get(column)
        if not (known and known.kind):  # a column of another stage, the time, or a count
            return value
        operation = self._run.operation(column, self._level.time_of_data)
        return self.add(operation, {self._model.work.state: self}, AdjFloat(value))


@dataclass
class _WithoutDerivative:
    """The operation of a measure such as p_max. It can be replayed, but not differentiated."""

    model: Any
    measure: Any
    t: float
    fault: str

    def evaluate(self) -> float:
        self.model.coefficients.set_time(self.t)
        return self.measure(TimeLevel(get_values(self.model.work.state), self.t))

    def linearise(self, _result: Any) -> "_WithoutDerivative":
        return self

    def tangent(self, _tangents: Values) -> float:
        return math.nan  # pyadjoint asks for it even if nothing uses this measure

    def adjoint(self, *_arguments: Any) -> Values:
        raise InputError(self.fault)
