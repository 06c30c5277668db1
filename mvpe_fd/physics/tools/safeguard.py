"""Helps Newton's method with the kinks of contact."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...errors import SimulationError
from ...fem.assembly import Scalar, set_values
from ...fem.form_derivatives import derivatives
from ..safeguards import Penalty, Safeguard
from .contact import NO_LIMIT
from .nodes import ContactNodes
from .table import TRAVEL

if TYPE_CHECKING:
    from ...model.workspace import Step, TimeLevel
    from ...solver.nonlinear_system import NonlinearSystem
    from .term import Tools


class KeepsInContact(Safeguard):
    """The safeguard of all tools."""

    slows_newton = True

    def __init__(self, term: Tools, equations: NonlinearSystem) -> None:
        model, scheme = equations.model, equations.scheme
        self._term, self._equations, self._model = term, equations, model
        self._nodes = [ContactNodes(model, name) for name in model.meshed.tools]
        facets = np.any([tool.facets for tool in model.meshed.tools.values()], axis=0)
        self.penalties = [Penalty(field, facets, size) for field, size in term.penalties.items()]
        # The stiffness that each tool under a force meets. It is zero while it touches nothing.
        one = model.coefficients.real(1.0)
        self._stiffnesses = {
            field: Scalar(*derivatives([scheme.constraints[field]], travel, one))
            for field, travel in scheme.numbers.items()
            if field.startswith(TRAVEL)
        }

    def correct_guess(self, guess: np.ndarray, before: TimeLevel, step: Step) -> np.ndarray:
        """Let the nodes that press on a tool go on doing so.

        They are so little inside it that any guess would open half of them.
        """
        set_values(self._model.work.unknown, guess)
        state, guess = self._equations.updates(), guess.copy()
        for nodes in self._nodes:
            (old, _), (new, normals) = nodes.gaps(before.state), nodes.gaps(state)
            is_kept = (old < 0) & (abs(new - old) < 0.2 * nodes.heights)
            speeds = is_kept * (old - new) / (step.dt * self._model.work.dilation)
            self._model.spaces.at_nodes("w", guess)[nodes.rows] += speeds[:, None] * normals
        return guess

    def correct_numbers(self) -> bool:
        """Advance each tool that touches nothing until it does."""
        apart = [field for field, stiffness in self._stiffnesses.items() if stiffness() == 0]
        for field in apart:
            self._advance(field)
        return bool(apart)

    def approximate_jacobian(self, is_on: bool) -> None:
        self._term.iterate.limit.dat.data[0] = 1.0 if is_on else NO_LIMIT
        if is_on:
            set_values(self._term.last_iterate, self._equations.updates())

    def _advance(self, field: str) -> None:
        """Find the travel at which a tool first touches, by doubling and then by bisection."""
        s, extent = self._equations.scheme.numbers[field].dat, self._model.geometry.extent
        start, low, high = float(s.data_ro[0]), 0.0, 1e-15 * extent

        def touches(distance: float) -> bool:
            s.data[0] = start + distance
            return self._stiffnesses[field]() != 0

        while not touches(high):
            low, high = high, 2 * high
            if high > 1e6 * extent:
                raise SimulationError(
                    f"tools.{field.removeprefix(TRAVEL)}: it meets no tissue. Check its tip, its "
                    "direction and the sides that it touches."
                )
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (low, middle) if touches(middle) else (middle, high)
        touches(high)
