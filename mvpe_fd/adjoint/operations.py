"""The three operations of a run, with their tangent, adjoint and second-order adjoint.

An operation maps a state and the controls to a result. All are flat arrays of this rank's values;
a state is (w, ε, p) followed by u. The controls are already loaded in their working Functions.
`cotangent` is the derivative of the final functional by the result.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import SimulationError
from ..model.assembly import is_empty, put
from ..solver.newton import StepFailure
from ..solver.stepper import Frame, Stepper
from .calculus import Functional, Values, is_real

STATE = "state"
Inputs = dict[Any, np.ndarray]  # by STATE or by a control's working Function


class Calculus:
    """The Lagrangians of a model, shared by all operations on a tape."""

    def __init__(self, stepper: Stepper, controls: Sequence[fd.Function]) -> None:
        self.stepper, self.model, self.controls = stepper, stepper.model, list(controls)
        model = self.model
        self.size = len(stepper.equations.held)
        # The multipliers of the free rows, and those of the rows that hold prescribed values.
        self.free, self.held = fd.Function(model.space), fd.Function(model.space)
        self.state_inputs = [model.known, model.displacement]
        self.step = Functional(
            [*model.tested_with(self.free), *self._prescribed(model.dirichlet)],
            [model.unknown, *self.state_inputs, *controls, self.free, self.held],
        )
        self.start = Functional(self._prescribed(model.initial), controls)

    def _prescribed(self, data: Any) -> list[Any]:
        return [] if is_empty(data) else [-fd.action(data, self.held)]

    def frame(self, state: np.ndarray, t: float) -> Frame:
        return Frame(state[: self.size], state[self.size :], t)

    def direction(self, tangents: Inputs) -> Values:
        direction = {key: value for key, value in tangents.items() if key is not STATE}
        if STATE in tangents:
            direction |= dict(
                zip(self.state_inputs, np.split(tangents[STATE], [self.size]), strict=True)
            )
        return direction

    def gradients(self, functional: Functional, wanted: Sequence[Any]) -> Inputs:
        controls = [key for key in wanted if key is not STATE]
        gradients = {key: functional.gradient(key) for key in controls if not is_real(key)}
        if numbers := [key for key in controls if is_real(key)]:
            gradients |= dict(zip(numbers, functional.slopes(numbers)[:, None], strict=True))
        if len(controls) < len(wanted):
            gradients[STATE] = np.concatenate([functional.gradient(f) for f in self.state_inputs])
        return gradients


def joined(frame: Frame) -> np.ndarray:
    return np.concatenate([frame.solution, frame.displacement])


@dataclass
class Start:
    """The initial state, which may depend on the controls."""

    calculus: Calculus

    def load(self, _state: None, _result: np.ndarray) -> None:
        self.calculus.model.coefficients.set_time(0.0)

    def evaluate(self, _state: None) -> np.ndarray:
        return joined(self.calculus.stepper.initial())

    def tangent(self, tangents: Inputs) -> np.ndarray:
        c = self.calculus
        change = -c.start.along(tangents).gradient(c.held) / c.stepper.equations.node_weights
        return np.concatenate([change, 0 * change[c.stepper.velocity]])

    def adjoint(self, cotangent: np.ndarray, wanted: Sequence[Any]) -> Inputs:
        return self._pull_back(self.calculus.start, cotangent, wanted)

    def curvature(
        self, cotangent: np.ndarray, tangents: Inputs, _result: Any, wanted: Sequence[Any]
    ) -> Inputs:
        return self._pull_back(self.calculus.start.along(tangents), cotangent, wanted)

    def _pull_back(
        self, lagrangian: Functional, cotangent: np.ndarray, wanted: Sequence[Any]
    ) -> Inputs:
        c = self.calculus
        put(c.held, -cotangent[: c.size] / c.stepper.equations.node_weights)
        return c.gradients(lagrangian, wanted)


@dataclass
class Step:
    """One SNES solve, differentiated by the implicit function theorem with the same solver."""

    calculus: Calculus
    start: float
    t: float
    dt: float

    def load(self, state: np.ndarray, result: np.ndarray) -> None:
        c = self.calculus
        c.stepper.load(c.frame(state, self.start), self.t, self.dt)
        put(c.model.unknown, result[: c.size])

    def evaluate(self, state: np.ndarray) -> np.ndarray:
        c = self.calculus
        try:
            return joined(c.stepper.step(c.frame(state, self.start), self.t, self.dt))
        except StepFailure as failure:
            raise SimulationError(
                f"The replay stopped at t = {self.t:g}: {failure}. A tape keeps the steps that it "
                "was recorded with; record it again nearer these values."
            ) from None

    def tangent(self, tangents: Inputs) -> np.ndarray:
        c, equations = self.calculus, self.calculus.stepper.equations
        forcing, held = c.step.along(c.direction(tangents)), equations.held
        rhs = forcing.gradient(c.free)
        rhs[held] = forcing.gradient(c.held)[held] / equations.held_weights[held]
        change = c.stepper.solve_linear(-rhs, transposed=False)
        moved = self.dt * change[c.stepper.velocity]
        return np.concatenate(
            [change, moved + tangents[STATE][c.size :] if STATE in tangents else moved]
        )

    def adjoint(self, cotangent: np.ndarray, wanted: Sequence[Any]) -> Inputs:
        c = self.calculus
        self._set_multipliers(cotangent)
        gradients = c.gradients(c.step, wanted)
        if STATE in gradients:
            gradients[STATE][c.size :] += cotangent[c.size :]
        return gradients

    def curvature(
        self, cotangent: np.ndarray, tangents: Inputs, result: np.ndarray, wanted: Sequence[Any]
    ) -> Inputs:
        """The change of `adjoint` along the tangents, at a fixed cotangent."""
        c = self.calculus
        self._set_multipliers(cotangent)
        direction = {**c.direction(tangents), c.model.unknown: result[: c.size]}
        changes = self._multipliers(c.step.along(direction).gradient(c.model.unknown))
        return c.gradients(c.step.along(direction | changes), wanted)

    def _set_multipliers(self, cotangent: np.ndarray) -> None:
        c = self.calculus
        rhs = cotangent[: c.size].copy()
        rhs[c.stepper.velocity] += self.dt * cotangent[c.size :]
        for function, values in self._multipliers(rhs).items():
            put(function, values)

    def _multipliers(self, rhs: np.ndarray) -> Inputs:
        c, equations = self.calculus, self.calculus.stepper.equations
        held, solution = equations.held, c.stepper.solve_linear(-rhs, transposed=True)
        weights = np.where(held, equations.held_weights, np.inf)
        return {c.free: np.where(held, 0, solution), c.held: solution / weights}


@dataclass
class Observation:
    """A functional of the state at time t, times a weight."""

    calculus: Calculus
    functional: Functional
    t: float
    weight: float

    def load(self, state: np.ndarray, _result: Any) -> None:
        c = self.calculus
        c.model.load(state[: c.size], state[c.size :], self.t)

    def evaluate(self, state: np.ndarray) -> float:
        self.load(state, None)
        return self.weight * self.functional.value()

    def tangent(self, tangents: Inputs) -> float:
        return self.weight * self.functional.along(self.calculus.direction(tangents)).value()

    def adjoint(self, cotangent: float, wanted: Sequence[Any]) -> Inputs:
        return self._pull_back(self.functional, cotangent, wanted)

    def curvature(
        self, cotangent: float, tangents: Inputs, _result: Any, wanted: Sequence[Any]
    ) -> Inputs:
        return self._pull_back(
            self.functional.along(self.calculus.direction(tangents)), cotangent, wanted
        )

    def _pull_back(self, functional: Functional, cotangent: float, wanted: Sequence[Any]) -> Inputs:
        gradients = self.calculus.gradients(functional, wanted)
        return {key: self.weight * cotangent * value for key, value in gradients.items()}
