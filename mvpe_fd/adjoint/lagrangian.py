"""The tangent, adjoint and second-order adjoint of a time step.

They read their inputs (states and controls) from the working Functions. `cotangent` is the
derivative of the final functional with respect to the step's result.
"""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
from ufl import Form

from ..fem.assembly import Values, get_values, set_values
from ..fem.form_derivatives import actions
from ..solver.nonlinear_system import NonlinearSystem
from .functionals import Functional


class Lagrangian:
    """The Lagrangian a·R(z) + b·(z − G) + c·(y − Y(z)) of a time step or of the initial state.

    The solved fields z satisfy R = 0 in the free rows, and z = G in the prescribed rows. The other
    fields are explicit updates y = Y(z). The derivative by a multiplier a, b or c is thus an
    equation, and the derivative by an input is that input's gradient. Each unknown number joins z,
    and its constraint joins R; in arrays, these come last.

    `solve(rhs, transposed)` solves with the Jacobian by z. Set `with_reactions` if the functional
    reads reactions. They are R in the prescribed rows, so their cotangent stands for a there.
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
        self._a, self._b = fd.Function(spaces.unknown), fd.Function(spaces.unknown)
        self._c = fd.Function(spaces.state)
        is_step = scheme is self.model.forms.step  # at t = 0, R serves only to give the reactions
        self._is_solved = (
            ~equations.constrained if is_step else np.zeros_like(equations.constrained)
        )
        # The terms b·z and c·y need no form: they are linear, and the methods below add them.
        solving = actions(scheme.residual, self._a) if is_step or with_reactions else []
        solving += [-form for form in actions([scheme.prescribed.values], self._b)]
        updating = [-form for form in actions([scheme.updates.values], self._c)]
        self._numbers = list(scheme.numbers.values())
        # The numbers' part of a.
        self._of_numbers = [fd.Function(s.function_space()) for s in self._numbers]
        solving += map(
            times, self._of_numbers, (scheme.constraints[name] for name in scheme.numbers)
        )
        self._unknowns, self._multipliers = [self._z, *self._numbers], [self._a, *self._of_numbers]
        self._updating = Functional(updating, [*self._unknowns, *inputs])
        self._whole = Functional(
            solving + updating, [*self._unknowns, *inputs, *self._multipliers, self._b]
        )

    def tangent(self, tangents: Values) -> np.ndarray:
        """Return the change of the new state when the inputs change by `tangents`."""
        equations = self._equations
        forcing = self._whole.along(tangents)
        prescribed = forcing.gradient(self._b) / equations.prescribed.weights
        rhs = _gradient(forcing, self._multipliers)
        rhs[: len(prescribed)] = np.where(self._is_solved, rhs[: len(prescribed)], prescribed)
        solved = self._split(self._unknowns, self._solve(-rhs, False))
        updating = self._updating.along(tangents | solved)
        change = -updating.gradient(self._c) / equations.updates.weights
        change[self.model.spaces.solved] = solved[self._z]
        if self._with_reactions:
            residual = self._whole.along(tangents | solved).gradient(self._a)
            change[equations.reactions] = residual[equations.reacting]
        return change

    def adjoint(self, cotangent: np.ndarray, wanted: Sequence[fd.Function]) -> Values:
        """Return the gradient of the final functional with respect to each `wanted` input."""
        self._set_multipliers(cotangent)
        return self._whole.gradients(wanted)

    def second_order(
        self,
        cotangent: np.ndarray,
        tangents: Values,
        change: np.ndarray,
        wanted: Sequence[fd.Function],
    ) -> Values:
        """Return the change of `adjoint` as inputs move by `tangents`, the result by `change`."""
        self._set_multipliers(cotangent)
        numbers = [self.model.spaces.number(n, change) for n in self._equations.scheme.numbers]
        solved = np.append(change[self.model.spaces.solved], numbers)
        direction = tangents | self._split(self._unknowns, solved)
        multipliers = self._solve_adjoint(_gradient(self._whole.along(direction), self._unknowns))
        return self._whole.along(direction | multipliers).gradients(wanted)

    def _set_multipliers(self, cotangent: np.ndarray) -> None:
        """Set a, b and c to the solution of the adjoint equations."""
        equations, solved = self._equations, self.model.spaces.solved
        set_values(self._c, -cotangent / equations.updates.weights)
        of_reactions = np.zeros_like(cotangent[solved])
        of_reactions[equations.reacting] = cotangent[equations.reactions]
        if self._with_reactions:
            set_values(self._a, of_reactions)
            for multiplier in (self._b, *self._of_numbers):
                set_values(multiplier, np.zeros_like(get_values(multiplier)))
        # Of the terms that depend on z, those with a known multiplier go to the right-hand side.
        explicit = self._whole if self._with_reactions else self._updating
        rhs = _gradient(explicit, self._unknowns)
        rhs[solved] += cotangent[solved]
        multipliers = self._solve_adjoint(rhs)
        multipliers[self._a] += of_reactions
        for multiplier, values in multipliers.items():
            set_values(multiplier, values)

    def _solve_adjoint(self, rhs: np.ndarray) -> Values:
        """Solve the transposed system for −rhs, and split the solution into a and b."""
        solution = self._split(self._multipliers, self._solve(-rhs, True))
        return solution | {
            self._a: np.where(self._is_solved, solution[self._a], 0),
            self._b: solution[self._a] / self._equations.prescribed.weights,
        }

    def _split(self, functions: Sequence[fd.Function], values: np.ndarray) -> Values:
        """Share an array out to a mixed Function and the unknown numbers."""
        ends = len(self._is_solved) + np.arange(len(self._numbers))
        return dict(zip(functions, np.split(values, ends), strict=True))


def _gradient(functional: Functional, functions: Sequence[fd.Function]) -> np.ndarray:
    return np.concatenate(list(functional.gradients(functions).values()))


def times(number: fd.Function, form: Form) -> Form:
    return Form([part.reconstruct(number * part.integrand()) for part in form.integrals()])
