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

_FAR = 1000  # a drained node has about 1e-5 of the pressure beside it


class KeepsInContact(Safeguard):
    """The safeguard of all tools."""

    slows_newton = True

    def __init__(self, term: Tools, equations: NonlinearSystem) -> None:
        model, scheme = equations.model, equations.scheme
        self._term, self._equations, self._model = term, equations, model
        self._nodes = [ContactNodes(model, name) for name in model.meshed.tools]
        facets = np.any([tool.facets for tool in model.meshed.tools.values()], axis=0)
        porous = [tool.facets for tool in model.meshed.tools.values() if tool.stated.porous]
        on_porous = np.isin(
            model.domain.ids(model.spaces["p"]),
            model.geometry.facets[np.any(porous, axis=0) & facets],
        )
        self._drained = model.spaces.slices["p"].start + np.flatnonzero(on_porous)
        self._is_kept = np.zeros(len(self._drained), dtype=bool)
        self.penalties = [Penalty(field, facets, size) for field, size in term.penalties.items()]
        # The slope of the equation of each unknown travel. While a tool touches nothing, that is 0
        # under a force, and 1 on a spring.
        one = model.coefficients.real(1.0)
        self._stiffnesses = {
            field: Scalar(*derivatives([scheme.constraints[field]], travel, one))
            for field, travel in scheme.numbers.items()
            if field.startswith(TRAVEL)
        }
        self._on_springs = {
            TRAVEL + name: Scalar(scheme.constraints[TRAVEL + name])
            for name, tool in model.problem.tools.items()
            if tool.compliance is not None and tool.force is None
        }

    def correct_guess(self, guess: np.ndarray, before: TimeLevel, step: Step) -> np.ndarray:
        """Let the nodes that press on a tool go on doing so.

        They are so little inside it that any guess would open half of them.
        """
        self._is_kept[:] = False
        set_values(self._model.work.unknown, guess)
        state, guess = self._equations.updates(), guess.copy()
        for nodes in self._nodes:
            (old, _), (new, normals) = nodes.gaps(before.state), nodes.gaps(state)
            is_kept = (old < 0) & (abs(new - old) < 0.2 * nodes.heights)
            speeds = is_kept * (old - new) / (step.dt * self._model.work.dilation)
            self._model.spaces.at_nodes("w", guess)[nodes.rows] += speeds[:, None] * normals
        return guess

    def correct_numbers(self) -> bool:
        """Move each tool that touches nothing, as the tissue's residual cannot tell where it is.

        Under a force it advances until it touches. On a spring, it goes where its base is.
        """
        has_moved = False
        for field, stiffness in self._stiffnesses.items():
            if (slope := stiffness()) == 0:
                self._advance(field)
                has_moved = True
            elif field in self._on_springs and abs(slope - 1) < 1e-12:
                self._equations.scheme.numbers[field].dat.data[0] -= self._on_springs[field]()
                has_moved = True
        return has_moved

    def limit_update(self, x: np.ndarray, decrement: np.ndarray, residual: np.ndarray) -> None:
        """Keep a drained pressure for one iteration, where seepage would make it far below zero.

        Such a node presses on its tool. From a suction, it would go back to seeping, without end.
        """
        p, change = x[self._drained], decrement[self._drained]
        self._is_kept = (p > 0) & (change > _FAR * p) & ~self._is_kept
        decrement[self._drained[self._is_kept]] = 0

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
