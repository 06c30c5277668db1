"""The unknowns s that are single numbers, such as the travel of a tool, with their equations C = 0.

With the step's equations R(z, s) = 0, they make a bordered system,

    [ ∂R/∂z  ∂R/∂s ] [δz]
    [ ∂C/∂z  ∂C/∂s ] [δs],

which is solved by eliminating δz. That takes one more solve with ∂R/∂z for each number.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..fem.assembly import Scalar, Vector
from ..fem.form_derivatives import derivatives
from ..model.workspace import TimeLevel
from ..parallel import total
from .initial_guess import extrapolate
from .nonlinear_system import NonlinearSystem

Solve = Callable[[np.ndarray, np.ndarray | None], np.ndarray]  # from a load and a first guess


class Border:
    """The border of a step's system. `numbers` are the values of s in the forms."""

    def __init__(self, equations: NonlinearSystem) -> None:
        self._model = model = equations.model
        scheme, space, z = equations.scheme, model.spaces.unknown, model.work.unknown
        self._is_free, self._unknowns = ~equations.constrained, scheme.numbers
        one = model.coefficients.real(1.0)
        self._residuals, self._by_z, self._by_s, self._columns = [], [], [], []
        for name, s in scheme.numbers.items():
            balance = scheme.constraints[name]
            self._residuals.append(Scalar(balance))
            self._by_z.append(Vector(space, *derivatives([balance], z)))
            self._by_s.append(Scalar(*derivatives([balance], s, one)))
            self._columns.append(Vector(space, *derivatives(scheme.residual, s, one)))
        self._responses: dict[bool, Sequence] = {}  # the last ones, as first guesses

    @property
    def numbers(self) -> np.ndarray:
        return np.array([float(s.dat.data_ro[0]) for s in self._unknowns.values()])

    @numbers.setter
    def numbers(self, values: np.ndarray) -> None:
        for s, value in zip(self._unknowns.values(), values, strict=True):
            s.dat.data[0] = value

    def load(self, recent: Sequence[TimeLevel], t: float) -> None:
        """Set the numbers to what some time levels foretell for the time t."""
        number = self._model.spaces.number
        known = [[number(n, level.state) for n in self._unknowns] for level in recent]
        self.numbers = extrapolate([level.t for level in recent], list(np.array(known)), t)

    def residuals(self) -> np.ndarray:
        return np.array([residual() for residual in self._residuals])

    def unbalanced_forces(self) -> np.ndarray:
        """Return the size of the residuals C, each spread over the nodes that it acts on."""
        parts = zip(self._columns, self.residuals(), self._by_s, strict=True)
        forces = sum(abs(column() * C / stiffness()) for column, C, stiffness in parts)
        is_motion = np.arange(len(self._is_free)) < self._model.spaces.slices["w"].stop
        return forces * (self._is_free & is_motion)

    def solve(
        self, solution: np.ndarray, loads: np.ndarray, solve: Solve, transposed: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return δz and δs, from the `solution` for fixed numbers and the `loads` of the rows C."""
        columns = [self._is_free * column() for column in self._columns]
        rows = [row() for row in self._by_z]
        if transposed:
            columns, rows = rows, columns
        guesses = self._responses.get(transposed, [None] * len(columns))
        self._responses[transposed] = responses = list(map(solve, columns, guesses))
        products = total(self._model.comm, np.array(rows) @ np.array([*responses, solution]).T)
        stiffness = np.diag([own() for own in self._by_s]) - products[:, :-1]
        unbalanced = loads - products[:, -1]
        # A number whose equation is 0 = 0 stays, as does a tool that has just lost touch.
        is_idle = ~stiffness.any(axis=1) & (unbalanced == 0)
        changes = np.linalg.solve(stiffness + np.diag(is_idle), unbalanced)
        return solution - changes @ responses, changes
