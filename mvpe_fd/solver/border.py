"""The tools that a force drives. Each adds an unknown, its travel s, and an equation C = 0.

With the step's equations R(z, s) = 0, they make a bordered system,

    [ ∂R/∂z  ∂R/∂s ] [δz]
    [ ∂C/∂z  ∂C/∂s ] [δs],

which is solved by eliminating δz. That takes one more solve with ∂R/∂z for each tool.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import SimulationError
from ..fem.assembly import Scalar, Vector
from ..fem.form_derivatives import derivatives
from ..model.workspace import TimeLevel
from ..parallel import total
from ..physics.tools.nodes import travel
from .initial_guess import extrapolate
from .nonlinear_system import NonlinearSystem

Solve = Callable[[np.ndarray, np.ndarray | None], np.ndarray]  # from a load and a first guess


class ForceBalance:
    """The border of a step's system. `travels` are the values of s in the forms."""

    def __init__(self, equations: NonlinearSystem) -> None:
        self._model = model = equations.model
        scheme, space, z = equations.scheme, model.spaces.unknown, model.work.unknown
        self._is_free, self._unknowns = ~equations.held, scheme.travels
        one, pairs = (
            model.coefficients.real(1.0),
            zip(scheme.balances, scheme.travels.values(), strict=True),
        )
        self._residuals, self._by_z, self._by_s, self._columns = [], [], [], []
        for balance, s in pairs:
            self._residuals.append(Scalar(balance))
            self._by_z.append(Vector(space, *derivatives([balance], z)))
            self._by_s.append(Scalar(*derivatives([balance], s, one)))
            self._columns.append(Vector(space, *derivatives(scheme.residual, s, one)))
        self._responses: dict[bool, Sequence] = {}  # the last ones, as first guesses

    @property
    def travels(self) -> np.ndarray:
        return np.array([float(s.dat.data_ro[0]) for s in self._unknowns.values()])

    @travels.setter
    def travels(self, values: np.ndarray) -> None:
        for s, value in zip(self._unknowns.values(), values, strict=True):
            s.dat.data[0] = value

    def load(self, recent: Sequence[TimeLevel], t: float) -> None:
        """Set the travels to what some time levels foretell for the time t."""
        known = [[travel(self._model, n, level.state) for n in self._unknowns] for level in recent]
        self.travels = extrapolate([level.t for level in recent], list(np.array(known)), t)

    def residuals(self) -> np.ndarray:
        return np.array([residual() for residual in self._residuals])

    def unbalanced_forces(self) -> np.ndarray:
        """Return the size of the residuals C, each spread over the nodes that its tool touches."""
        parts = zip(self._columns, self.residuals(), self._by_s, strict=True)
        forces = sum(abs(column() * C / stiffness()) for column, C, stiffness in parts)
        is_motion = np.arange(len(self._is_free)) < self._model.spaces.slices["w"].stop
        return forces * (self._is_free & is_motion)

    def bring_into_contact(self) -> bool:
        """Advance each tool that touches nothing until it does. Return whether any has moved."""
        apart = [
            (name, stiffness)
            for name, stiffness in zip(self._unknowns, self._by_s, strict=True)
            if stiffness() == 0
        ]
        for name, stiffness in apart:
            self._advance(name, stiffness)
        return bool(apart)

    def solve(
        self, solution: np.ndarray, loads: np.ndarray, solve: Solve, transposed: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return δz and δs, from the `solution` for fixed tools and the `loads` of the rows C."""
        columns = [self._is_free * column() for column in self._columns]
        rows = [row() for row in self._by_z]
        if transposed:
            columns, rows = rows, columns
        guesses = self._responses.get(transposed, [None] * len(columns))
        self._responses[transposed] = responses = list(map(solve, columns, guesses))
        products = total(self._model.comm, np.array(rows) @ np.array([*responses, solution]).T)
        stiffness = np.diag([own() for own in self._by_s]) - products[:, :-1]
        changes = np.linalg.solve(stiffness, loads - products[:, -1])
        return solution - changes @ responses, changes

    def _advance(self, name: str, stiffness: Scalar) -> None:
        """Find the travel at which a tool first touches, by doubling and then by bisection."""
        s, extent = self._unknowns[name].dat, self._model.geometry.extent
        start, low, high = float(s.data_ro[0]), 0.0, 1e-15 * extent

        def touches(distance: float) -> bool:
            s.data[0] = start + distance
            return stiffness() != 0

        while not touches(high):
            low, high = high, 2 * high
            if high > 1e6 * extent:
                raise SimulationError(
                    f"tools.{name}: it meets no tissue. Check its tip, its direction and the "
                    "sides that it touches."
                )
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (low, middle) if touches(middle) else (middle, high)
        touches(high)
