"""Records a plain run on pyadjoint's working tape, while the user has annotation on.

The inputs on the tape are the Functions that the problem holds. The outputs are the fields and the
measures of each `State`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, annotate_tape, get_working_tape, set_working_tape, stop_annotating

from ..errors import InputError
from ..fem.assembly import Values, get_values, set_values
from ..model.measures import UnknownEnergy, forms_of
from ..model.workspace import TimeLevel
from ..parallel import anywhere
from ..stepping.driver import Accepted, Driver
from .blocks import OperationBlock
from .controls import IN_A_SWITCH, in_comparisons, label_of
from .functionals import functional_of
from .moving_switches import MovingSwitches
from .operations import Observation, Transitions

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
    """Follows one run. Give it each state as soon as it has been computed."""

    def __init__(self, driver: Driver) -> None:
        self._driver, self.model = driver, driver.model
        self._past: list[TapedState] = []  # the latest first
        self._functionals: dict[str, Any] = {}
        self._switches = MovingSwitches(self.model, {})  # the user's code knows the states' times

    def record(self, accepted: Accepted) -> "TapedState | None":
        """Record the steps that led to a state, and return that state if it is on the tape."""
        is_on = annotate_tape() and bool(self._inputs)
        if is_on and accepted.number and not accepted.steps:
            raise InputError("resume: a run can be recorded on a tape only from its start.")
        if is_on and self.model.problem.time.tolerance:
            self._driver.stepper.warnings("own tape", f"{_UNCHECKED} {_ADVICE}")
        depth = len(self.model.work.past)
        with stop_annotating():
            for step, level in accepted.steps or [(None, accepted.level)]:
                state = TapedState(self, level, self._versions() if is_on else {})
                if is_on:
                    past = dict(zip(self.model.work.past, self._past, strict=False))
                    state.add(self._transitions(step, self._switches), past, state.variable)
                self._past = [state, *(self._past or [state] * depth)][:depth]
        return state if is_on else None

    @cached_property
    def refusals(self) -> dict[Any, str]:
        """The inputs that have no derivative, each with the reason."""
        switches, mesh = in_comparisons(self.model, self._forms), self.model.domain.mesh
        reasons = {}
        for item in self._inputs:
            if item is mesh or item is mesh.coordinates:
                reasons[item] = "mesh: results cannot be differentiated by its shape."
            elif item in switches:
                reasons[item] = f"{label_of(item)}: {IN_A_SWITCH} {_FOR_A_SWITCH}"
            elif "time.tolerance" in self.model.problem.inherited:
                reasons[item] = f"{_UNCHECKED} State time.step or time.tolerance. {_ADVICE}"
        return reasons

    @cached_property
    def _forms(self) -> list[Any]:
        columns = [name for name in self._driver.measures if not self._why_no_derivative(name)]
        of_columns = [form for name in columns for form in forms_of(self._driver.measures[name])]
        return [*self.model.forms.start.forms(), *self.model.forms.step.forms(), *of_columns]

    @cached_property
    def _inputs(self) -> list[Any]:
        """The user's Functions, Constants and mesh."""
        inputs, mesh = self.model.user_inputs(self._forms), self.model.domain.mesh
        return [*inputs, mesh] if self.model.problem.mesh is mesh else inputs

    @cached_property
    def _controls(self) -> list[fd.Function]:
        return [item for item in self._inputs if item not in self.refusals]

    @cached_property
    def _transitions(self) -> Transitions:
        return Transitions(self._driver.stepper, self._controls, with_reactions=True)

    def _versions(self) -> dict[Any, _Version]:
        for item in (item for item in self._inputs if hasattr(item, "dat")):
            changed = get_values(item.block_variable.saved_output) != get_values(item)
            if anywhere(self.model.comm, changed):  # by a script that the tape has not seen
                item.create_block_variable()
        return {item: _Version(item.block_variable) for item in self._inputs}

    def _why_no_derivative(self, column: str) -> str:
        if isinstance(self._driver.measures[column], UnknownEnergy):
            return "laws.stress has no energy"
        return self.model.meshed.columns[column].why_no_derivative

    def operation(self, column: str, t: float) -> Any:
        """Return the operation that gives a column from a state at time t."""
        measure = self._driver.measures[column]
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

    def __init__(self, run: UserTape, level: TimeLevel, inputs: Mapping[Any, _Version]) -> None:
        self._run, self._level, self._inputs = run, level, inputs
        self._model, self._tape = run.model, get_working_tape()

    @cached_property
    def variable(self) -> fd.Function:
        return set_values(fd.Function(self._model.spaces.state), self._level.state)

    def add(self, operation: Any, states: Mapping[fd.Function, "TapedState"], output: Any) -> Any:
        """Record that an operation on some states and the user's inputs has given `output`."""
        variables = {working: state.variable for working, state in states.items()}
        return self._add_block(operation, {**variables, **self._inputs}, output)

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
        return self._add_block(_Selection(working, places), {working: self.variable}, function)

    def add_measure(self, column: str, value: float) -> float:
        """Record that a column of the history has this value."""
        if not self._model.meshed.columns[column].kind:  # the time, or a count
            return value
        operation = self._run.operation(column, self._level.time_of_data)
        return self.add(operation, {self._model.work.state: self}, AdjFloat(value))


@dataclass
class _Selection:
    """The operation that takes some entries of a state. Their `places` count from 1; 0 is zero."""

    state: fd.Function
    places: np.ndarray

    def evaluate(self) -> np.ndarray:
        return self.tangent({self.state: get_values(self.state)})

    def linearise(self, _result: Any) -> "_Selection":
        return self

    def tangent(self, tangents: Values) -> np.ndarray:
        return np.append(0, tangents[self.state])[self.places]

    def adjoint(self, cotangent: np.ndarray, _wanted: Any) -> Values:
        return {
            self.state: np.bincount(self.places, cotangent, 1 + len(get_values(self.state)))[1:]
        }

    def second_order(self, *_arguments: Any) -> Values:
        return {}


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
