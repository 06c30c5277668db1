"""The values of expressions at the cell centres."""

import math
from collections.abc import Mapping

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..parallel import Rows
from .assembly import Vector
from .domain import Domain


class CellValues:
    """Evaluates an expression at the centres of this rank's cells, each time that it is called.

    With another `measure`, it gives the mean over that measure's points.
    """

    def __init__(
        self, domain: Domain, expression: Expr, measure: ufl.Measure | None = None
    ) -> None:
        self._domain, self._shape = domain, expression.ufl_shape
        entries = ufl.as_vector(_entries(expression))
        space = fd.VectorFunctionSpace(domain.mesh, "DG", 0, dim=len(entries))
        integrand = ufl.inner(entries, fd.TestFunction(space)) / ufl.CellVolume(domain.mesh)
        self._at_centres = Vector(
            space, integrand * (measure or ufl.dx(domain=domain.mesh, degree=1))
        )

    def __call__(self) -> np.ndarray:
        return self._at_centres().reshape(-1, *self._shape)

    def whole(self) -> np.ndarray:
        """Return the values in all cells of the mesh, on every rank."""
        return Rows(self._domain.own_cells, self()).on_all_ranks(self._domain.comm)


class CellTable:
    """`CellValues` for several named expressions, with one kernel for all."""

    def __init__(self, domain: Domain, expressions: Mapping[str, Expr]) -> None:
        self._shapes = {name: expression.ufl_shape for name, expression in expressions.items()}
        entries = [entry for expression in expressions.values() for entry in _entries(expression)]
        self._values = CellValues(domain, ufl.as_vector(entries))

    def __call__(self) -> dict[str, np.ndarray]:
        values, start, table = self._values(), 0, {}
        for name, shape in self._shapes.items():
            end = start + math.prod(shape)
            table[name], start = values[:, start:end].reshape(-1, *shape), end
        return table


def _entries(expression: Expr) -> list[Expr]:
    return [expression[index] for index in np.ndindex(expression.ufl_shape)]
