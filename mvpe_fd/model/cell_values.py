"""An expression's values at the cell centres."""

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from .assembly import Vector, put
from .domain import Domain


class CellValues:
    """Prepared once; each call gives the present values for the whole mesh, on every rank.

    With another `measure`, they are the means by that.
    """

    def __init__(
        self, domain: Domain, expression: Expr, measure: ufl.Measure | None = None
    ) -> None:
        self._domain, self._shape = domain, expression.ufl_shape
        entries = ufl.as_vector([expression[index] for index in np.ndindex(self._shape)])
        space = fd.VectorFunctionSpace(domain.mesh, "DG", 0, dim=len(entries))
        self._values = fd.Function(space)
        integrand = ufl.inner(entries, fd.TestFunction(space)) / ufl.CellVolume(domain.mesh)
        self._at_centres = Vector(
            space, integrand * (measure or ufl.dx(domain=domain.mesh, degree=1))
        )

    def __call__(self) -> np.ndarray:
        return self._domain.gather(put(self._values, self._at_centres())).reshape(-1, *self._shape)

    def own(self) -> np.ndarray:
        """The values in this rank's cells alone."""
        return self._at_centres().reshape(-1, *self._shape)
