"""Keeps Newton's method from changing the sign of a species falsely."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl

from ...fem.assembly import Vector, get_values
from ...parallel import anywhere, largest
from ...solver.failure import Cause, StepFailure
from ..safeguards import Safeguard

if TYPE_CHECKING:
    from ...model.workspace import Step, TimeLevel
    from ...solver.nonlinear_system import NonlinearSystem
    from .term import AllSpecies


_SMALL = 1e-6  # as a fraction of a species' largest value
_DEEPEST_FALL = 1e-2  # a species under a root keeps at least this fraction in one iteration
_AS_GOOD_AS_ZERO = 1e-24  # as a fraction of a species' largest value


class KeepsTheSign(Safeguard):
    """The safeguard of all species. Those that are `rooted` stand under a root somewhere."""

    def __init__(self, term: AllSpecies, equations: NonlinearSystem) -> None:
        self._term, self._equations, self._model = term, equations, equations.model
        self._slices = {field: self._model.spaces.slices[field] for field in term.names}
        rooted = self._model.coefficients.powers.rooted
        self.rooted = [field for field, name in term.names.items() if name in rooted]
        self.slows_newton = bool(self.rooted)

    def correct_guess(self, guess: np.ndarray, before: TimeLevel, step: Step) -> np.ndarray:
        """An extrapolation may reach below zero, and so beyond a pole of the reaction."""
        guess = guess.copy()
        for own in self._slices.values():
            guess[own][(guess[own] < 0) & (before.state[own] >= 0)] = 0
        return guess

    def limit_update(self, x: np.ndarray, decrement: np.ndarray, residual: np.ndarray) -> None:
        for name, own in self._slices.items():
            z, change, own_residual = x[own], decrement[own], residual[own]
            size = self._largest(z)
            if not (size or self._largest(own_residual)):  # round-off could seed a growth
                change[:] = 0
            elif name in self.rooted:
                # Below zero a root has no slope, and the iterates would cycle. So z stays positive.
                is_free = ~self._equations.constrained[own]
                falls = is_free & (z > _AS_GOOD_AS_ZERO * size) & (change > (1 - _DEEPEST_FALL) * z)
                change[falls] = (1 - _DEEPEST_FALL) * z[falls]
                # Where a source is steeper than 1/Δt, Newton's method points the wrong way.
                if anywhere(self._model.comm, falls & (own_residual < 0)):
                    rises = falls & (own_residual < 0) & self._outgrows_the_step(name)
                    change[rises] = own_residual[rises]
            else:
                # A sink that saturates has a pole below zero, and a false root beyond it. So z
                # stops at zero, and goes on only if the equations still ask for that there.
                turns = ~self._equations.constrained[own] & (z >= 0) & (change > z)
                if anywhere(self._model.comm, turns & (np.minimum(z, change - z) > _SMALL * size)):
                    change[turns] = z[turns]

    def check_solution(self, solution: np.ndarray, tolerance: float) -> None:
        """Set values to zero that are negative only by the solver's error.

        Refuse a species whose sign has turned falsely, as an implicit step lets it do
        where a species grows faster than 1/Δt.
        """
        model, comm = self._model, self._model.comm
        for name, own in self._slices.items():
            z, old = solution[own], get_values(model.work.state)[own]
            noise = 3 * tolerance * self._largest(np.maximum(abs(z), abs(old)))
            z[(-noise < z) & (z < 0) & (old >= 0)] = 0
            turned = (z < -noise) & (old >= 0)
            if anywhere(comm, turned) and anywhere(comm, turned & self._outgrows_the_step(name)):
                message = f"the species {self._term.names[name]} grows too fast for the step"
                raise StepFailure(Cause.DIVERGED, message)

    def growth_rate(self, name: str) -> np.ndarray:
        """Return ∂R/∂z at each vertex, for the workspace's unknown."""
        weighted = self._weighted_rates()[self._slices[name]]
        return (weighted / self._vertex_volumes - 1) / self._model.work.step.dt

    def _largest(self, values: np.ndarray) -> float:
        return largest(self._model.comm, abs(values))

    def _outgrows_the_step(self, name: str) -> np.ndarray:
        """Return whether Δt ∂R/∂z > 1, at each vertex."""
        return self._model.work.step.dt * self.growth_rate(name) > 1

    @cached_property
    def _weighted_rates(self) -> Vector:
        model, forms = self._model, []
        test = model.spaces.symbols(fd.TestFunction(model.spaces.unknown))
        for name in self._slices:
            z = ufl.variable(model.forms.new.state[name])
            f = model.constitutive.fields({**model.forms.new.state, name: z})
            reaction = self._term.in_state(name, f).reaction
            # The 1 keeps the form from being empty. It is taken off again.
            rate = 1 + model.forms.rate.slow_dt * ufl.diff(reaction, z)
            forms.append(rate * test[name] * model.rule.lumped)
        return Vector(model.spaces.unknown, sum(forms[1:], forms[0]))

    @cached_property
    def _vertex_volumes(self) -> np.ndarray:
        space = self._model.spaces["p"]
        return Vector(space, fd.TestFunction(space) * self._model.rule.lumped)()
