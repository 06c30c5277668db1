"""A bound of the stiffness that a stress adds or takes away, by turning with the tissue."""

from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import Form, inner
from ufl.core.expr import Expr

from ...fem.assembly import Matrix, Vector, set_values
from ...fem.cell_values import CellValues
from ...model.model import Model
from ...parallel import total


class GeometricStiffness:
    """G = Δt ∫ s ∇₀w : ∇₀φ, where s is at least the size of the stress in each cell.

    A stress can take no more than that from a step's Jacobian. The methods take velocities.
    """

    def __init__(self, model: Model) -> None:
        self._model, space = model, model.spaces["w"]
        self._s, self._w = fd.Function(model.domain.cell_space), fd.Function(space)
        self._action = Vector(space, self._form(self._w, fd.TestFunction(space)))
        self._gradients = CellValues(model.domain, model.old.initial_grad(self._w))

    def set_stress(self, sizes: np.ndarray) -> None:
        self.stress = sizes
        set_values(self._s, sizes)

    def __call__(self, w: np.ndarray) -> np.ndarray:
        set_values(self._w, w)
        return self._action()

    def product(self, one: np.ndarray, other: np.ndarray) -> float:
        return float(total(self._model.comm, one @ self(other)))

    def norm(self, w: np.ndarray) -> float:
        return abs(self.product(w, w)) ** 0.5

    def cosine(self, one: np.ndarray, other: np.ndarray) -> float:
        return self.product(one, other) / (self.norm(one) * self.norm(other) or 1.0)

    def gradients(self, w: np.ndarray) -> np.ndarray:
        set_values(self._w, w)
        return self._gradients()

    @cached_property
    def matrix(self) -> Matrix:
        """G for all unknowns, with the entries of the direct solver's Jacobian."""
        model, spaces = self._model, self._model.spaces
        w, phi = (
            spaces.symbols(a(spaces.unknown))["w"] for a in (fd.TrialFunction, fd.TestFunction)
        )
        matrix = Matrix(self._form(w, phi))
        matrix.leave_out(model.unused, model.unused)
        return matrix

    def _form(self, w: Expr, phi: Expr) -> Form:
        model, grad = self._model, self._model.old.initial_grad
        dx = ufl.dx(domain=model.domain.mesh, degree=2)
        return model.coefficients.dt * self._s * inner(grad(w), grad(phi)) * model.old.weight * dx


class Damping(NamedTuple):
    """The artificial force `factor` × G (w − `centre`), which holds a velocity near the centre."""

    stiffness: GeometricStiffness
    factor: float
    centre: np.ndarray

    def add_force(self, unknown: np.ndarray, residual: np.ndarray) -> None:
        size = len(self.centre)  # the velocity comes first
        residual[:size] += self.factor * self.stiffness(unknown[:size] - self.centre)

    def add_action(self, direction: np.ndarray, action: np.ndarray) -> None:
        self._replace(centre=0 * self.centre).add_force(direction, action)

    def add_matrix(self, jacobian: Any) -> None:
        structure = fd.PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        jacobian.axpy(self.factor, self.stiffness.matrix(), structure)
