"""The two operations of a run, with their tangent, adjoint and second-order adjoint.

An operation reads its inputs, the state and the controls, from their working Functions. Values
are flat arrays of this rank. `cotangent` is the derivative of the final functional by the result.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ..fem.assembly import get_values, set_values
from ..fem.form_derivatives import actions
from ..model.model import Model
from ..model.workspace import Step, TimeLevel
from ..solver.nonlinear_system import NonlinearSystem
from ..solver.stepper import Stepper
from ..stepping.integrator import repeat_step
from .functionals import Functional, Quotient, Values


class Lagrangian:
    """Of a scheme: a·R(z) + b·(z − G) + c·(y − Y(z)), with prescribed values G and updates Y.

    Its derivative by a multiplier is an equation, and that by an input the input's gradient.
    `solve` solves with the Jacobian by the unknown z, or with its transpose. The reactions are R in
    the prescribed rows, so their cotangent takes the place of a there.
    """

    def __init__(
        self,
        equations: NonlinearSystem,
        solve: Callable[[np.ndarray, bool], np.ndarray],
        inputs: Sequence[fd.Function],
        with_reactions: bool,
    ) -> None:
        self._with_reactions = with_reactions
        self.model, self._equations, self._solve = equations.model, equations, solve
        spaces, scheme, self._z = self.model.spaces, equations.scheme, self.model.work.unknown
        self._free, self._held = fd.Function(spaces.unknown), fd.Function(spaces.unknown)
        self._updated = fd.Function(spaces.state)
        # The terms b·z and c·y are left out: they are linear, and are dealt with by hand.
        is_step = scheme is self.model.forms.step  # the start's residual only gives its reactions
        self._is_solved = ~equations.held & is_step
        solving = actions(scheme.residual, self._free) if is_step or with_reactions else []
        solving += [-form for form in actions([scheme.prescribed.values], self._held)]
        updating = [-form for form in actions([scheme.updates.values], self._updated)]
        self._updating = Functional(updating, [self._z, *inputs])
        self._whole = Functional(solving + updating, [self._z, *inputs, self._free, self._held])

    def tangent(self, tangents: Values) -> np.ndarray:
        equations, forcing = self._equations, self._whole.along(tangents)
        prescribed = forcing.gradient(self._held) / equations.prescribed.weights
        rhs = np.where(self._is_solved, forcing.gradient(self._free), prescribed)
        solved = self._solve(-rhs, False)
        updating = self._updating.along({**tangents, self._z: solved})
        change = -updating.gradient(self._updated) / equations.updates.weights
        change[self.model.spaces.solved] = solved
        if self._with_reactions:
            residual = self._whole.along({**tangents, self._z: solved}).gradient(self._free)
            change[equations.reactions] = residual[equations.reacting]
        return change

    def adjoint(self, cotangent: np.ndarray, wanted: Sequence[fd.Function]) -> Values:
        self._set_multipliers(cotangent)
        return self._whole.gradients(wanted)

    def curvature(
        self,
        cotangent: np.ndarray,
        tangents: Values,
        change: np.ndarray,
        wanted: Sequence[fd.Function],
    ) -> Values:
        """How `adjoint` varies as the inputs move by `tangents` and the result by `change`."""
        self._set_multipliers(cotangent)
        direction = {**tangents, self._z: change[self.model.spaces.solved]}
        multipliers = self._multipliers(self._whole.along(direction).gradient(self._z))
        return self._whole.along(direction | multipliers).gradients(wanted)

    def _set_multipliers(self, cotangent: np.ndarray) -> None:
        equations, solved = self._equations, self.model.spaces.solved
        set_values(self._updated, -cotangent / equations.updates.weights)
        borne = np.zeros_like(cotangent[solved])
        borne[equations.reacting] = cotangent[equations.reactions]
        if self._with_reactions:
            set_values(self._free, borne)
            set_values(self._held, 0 * borne)
        explicit = self._whole if self._with_reactions else self._updating
        multipliers = self._multipliers(cotangent[solved] + explicit.gradient(self._z))
        set_values(self._free, multipliers[self._free] + borne)
        set_values(self._held, multipliers[self._held])

    def _multipliers(self, rhs: np.ndarray) -> Values:
        equations, solution = self._equations, self._solve(-rhs, True)
        return {
            self._free: np.where(self._is_solved, solution, 0),
            self._held: solution / equations.prescribed.weights,
        }


@dataclass
class Transition:
    """A step, differentiated by the implicit function theorem; or else the initial state."""

    stepper: Stepper
    lagrangian: Lagrangian
    step: Step | None = None

    def evaluate(self) -> np.ndarray:
        if not (step := self.step):
            return self.stepper.initial().state
        past, start = self.stepper.model.work.past, step.t - step.length
        recent = [TimeLevel(get_values(past[0]), start)]
        if step.ratio:
            recent.insert(0, TimeLevel(get_values(past[1]), start - step.length / step.ratio))
        return repeat_step(self.stepper, tuple(recent), step).state

    def linearise(self, result: np.ndarray) -> Lagrangian:
        model = self.stepper.model
        if self.step:
            self.stepper.linearise(self.step, result)
        else:
            model.coefficients.set_time(0.0)
            set_values(model.work.unknown, result[model.spaces.solved])
        return self.lagrangian


@dataclass
class Observation:
    """A functional of the state at time t, times a weight."""

    model: Model
    functional: Functional | Quotient
    t: float
    weight: float

    def evaluate(self) -> float:
        self.model.coefficients.set_time(self.t)
        return self.weight * self.functional.value()

    def linearise(self, _result: None) -> "Observation":
        self.model.coefficients.set_time(self.t)
        return self

    def tangent(self, tangents: Values) -> float:
        return self.weight * self.functional.along(tangents).value()

    def adjoint(self, cotangent: float, wanted: Sequence[fd.Function]) -> Values:
        return self._pull_back(self.functional, cotangent, wanted)

    def curvature(
        self, cotangent: float, tangents: Values, _change: Any, wanted: Sequence[fd.Function]
    ) -> Values:
        return self._pull_back(self.functional.along(tangents), cotangent, wanted)

    def _pull_back(
        self, functional: Any, cotangent: float, wanted: Sequence[fd.Function]
    ) -> Values:
        gradients = functional.gradients(wanted)
        return {key: self.weight * cotangent * value for key, value in gradients.items()}
