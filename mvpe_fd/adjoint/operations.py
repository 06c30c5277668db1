"""The operations that a run is made of, each with its derivatives.

A `Transition` gives the next state, a `Selection` carries a state into the next stage, and an
`Observation` gives a number from a state. They read their inputs (states and controls) from the
working Functions. `cotangent` is the derivative of the final functional by an operation's result.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np

from ..fem.assembly import Values, get_values, set_values
from ..model.model import Model
from ..model.workspace import Step, TimeLevel
from ..solver.stepper import Stepper
from ..stepping.integrator import repeat_step
from ..stepping.plans import Stretch
from .lagrangian import Lagrangian
from .moving_switches import MovingSwitches, WithMovingSwitches


@dataclass
class Transition:
    """The operation that takes a time step or, if `step` is None, sets the initial state.

    The step stretches with the `switches`, and sets the `clocks`.
    """

    stepper: Stepper
    lagrangian: Lagrangian
    step: Step | None
    switches: MovingSwitches
    clocks: Sequence[fd.Function]

    def evaluate(self) -> np.ndarray:
        if self.step is None:
            return self.stepper.initial().state
        step = self.switches.stretch().step(self.step)
        past, start = self.stepper.model.work.past, step.t - step.length
        recent = [TimeLevel(get_values(past[0]), start)]
        if step.is_repeat:
            recent = [TimeLevel(get_values(past[1]), start), recent[0]._replace(t=step.t)]
        elif step.ratio:
            recent.insert(0, TimeLevel(get_values(past[1]), start - step.length / step.ratio))
        return repeat_step(self.stepper, tuple(recent), step).state

    def linearise(self, result: np.ndarray) -> Lagrangian | WithMovingSwitches:
        """Load the state that this operation gave, and return what differentiates it there."""
        model = self.stepper.model
        if self.step is None:
            model.coefficients.set_time(0.0)
            set_values(model.work.unknown, result[model.spaces.solved])
            return self.lagrangian
        self.stepper.linearise(self.switches.stretch().step(self.step), result)
        if not self.clocks:
            return self.lagrangian
        return WithMovingSwitches(self.lagrangian, self.switches, self.clocks, self._load)

    def _load(self, stretch: Stretch) -> None:
        assert self.step
        self.stepper.model.work.load_step(stretch.step(self.step))


class Transitions:
    """Makes the `Transition` of any step, with derivatives by past states and `controls`.

    Those by the `clocks` are needed if a control moves a switch.
    """

    def __init__(
        self,
        stepper: Stepper,
        controls: Sequence[fd.Function],
        with_reactions: bool,
        clocks: Sequence[fd.Function] = (),
    ) -> None:
        self._stepper, self._clocks = stepper, clocks
        inputs = [*stepper.model.work.past, *controls, *clocks]
        # The initial state is prescribed in every row, so its Jacobian is the identity.
        self._start = Lagrangian(stepper.start, lambda rhs, _: rhs, controls, with_reactions)
        self._step = Lagrangian(stepper.equations, stepper.solve_linear, inputs, with_reactions)

    def __call__(self, step: Step | None, switches: MovingSwitches) -> Transition:
        lagrangian = self._step if step else self._start
        return Transition(self._stepper, lagrangian, step, switches, self._clocks)


@dataclass
class Observation:
    """The operation that evaluates `weight` times a functional of the state at time t.

    That time moves with the `switches`, and sets the `clocks`. If the weight is a share of a
    step's length, it stretches with that `step`, by the factor that the first clock holds.
    """

    model: Model
    functional: Any  # a Functional or a Quotient, or the directional derivative of one
    level: TimeLevel  # of which only the time counts
    switches: MovingSwitches
    clocks: Sequence[fd.Function] = ()
    weight: float = 1.0
    step: Step | None = None

    def evaluate(self) -> float:
        self._load(self.switches.stretch())
        return self.weight * self.functional.value()

    def linearise(self, _result: None) -> "Observation | WithMovingSwitches":
        if self.clocks:
            return WithMovingSwitches(self, self.switches, self.clocks, self._load)
        self._load(self.switches.stretch())
        return self

    def tangent(self, tangents: Values) -> float:
        return self.weight * self.functional.along(tangents).value()

    def adjoint(self, cotangent: float, wanted: Sequence[fd.Function]) -> Values:
        gradients = self.functional.gradients(wanted)
        return {key: self.weight * cotangent * value for key, value in gradients.items()}

    def second_order(
        self, cotangent: float, tangents: Values, _change: Any, wanted: Sequence[fd.Function]
    ) -> Values:
        return replace(self, functional=self.functional.along(tangents)).adjoint(cotangent, wanted)

    def _load(self, stretch: Stretch) -> None:
        self.model.coefficients.set_time(
            self.level._replace(t=stretch.time(self.level.t)).time_of_data
        )
        if self.clocks:
            self.clocks[0].dat.data[0] = stretch.factor(self.step) if self.step else 1.0


@dataclass
class Selection:
    """The operation that takes some entries of some states, and adds them to `constants`.

    Their `places` count from 1, and 0 stands for zero.
    """

    places: Mapping[fd.Function, np.ndarray]
    constants: np.ndarray | float = 0.0

    def evaluate(self) -> np.ndarray:
        return self.tangent({state: get_values(state) for state in self.places}) + self.constants

    def linearise(self, _result: Any) -> "Selection":
        return self

    def tangent(self, tangents: Values) -> np.ndarray:
        moved = [state for state in self.places if state in tangents]
        return np.sum([np.append(0, tangents[own])[self.places[own]] for own in moved], axis=0)

    def adjoint(self, cotangent: np.ndarray, _wanted: Any) -> Values:
        return {
            state: np.bincount(places, cotangent, 1 + len(get_values(state)))[1:]
            for state, places in self.places.items()
        }

    def second_order(self, *_arguments: Any) -> Values:
        return {}
