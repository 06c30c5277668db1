"""The equations that lead to a new state, and the forms that set fields without a solve."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import Form, dot, inner
from ufl.classes import Zero
from ufl.core.expr import Expr

from ..fem.assembly import is_empty
from ..fem.corners import from_the_centre
from ..fem.quadrature import Quadrature
from ..fem.spaces import Spaces, Symbols
from ..physics.balances import where
from ..physics.term import OnFacets


class Explicit(NamedTuple):
    """Nodal values that need no solve: the assembled `values` over the assembled `weights`.

    As a form, they are differentiated like any other term, and a node that several conditions share
    gets their mean. A row whose weight is zero gets no value.
    """

    values: Form = Form([])
    weights: Form = Form([])

    def __add__(self, other: "Explicit") -> "Explicit":  # type: ignore[override]
        return Explicit(self.values + other.values, self.weights + other.weights)


class Scheme(NamedTuple):
    """The equations that lead to a new state.

    The unknown takes the `prescribed` values, and in its other rows makes the sum of `residual`
    zero. What is left of the residual in the prescribed rows are the reactions. `updates` gives the
    fields that follow from the unknown, such as the displacement. The `numbers` are further
    unknowns, each with one of the `constraints` as its equation.
    """

    residual: tuple[Form, ...]
    prescribed: Explicit
    updates: Explicit
    numbers: Mapping[str, fd.Function] = {}
    constraints: Mapping[str, Form] = {}

    def forms(self) -> list[Form]:
        """Return all the forms that contain the problem's values."""
        explicit = self.prescribed.values, self.updates.values
        forms = (*self.residual, *explicit, *self.constraints.values())
        return [form for form in forms if not is_empty(form)]


def grouped(core: Form, of_terms: Iterable[Form | None]) -> tuple[Form, ...]:
    """Return one form for the cells, and one for each term's facets.

    The terms then share F and the stress in one kernel, and problems that differ only in their
    sides share that kernel.
    """
    parts = [form.integrals() for form in of_terms if form is not None]
    in_cells = [i for part in parts for i in part if i.integral_type() == "cell"]
    on_facets = [Form([i for i in part if i.integral_type() != "cell"]) for part in parts]
    return core + Form(in_cells), *(form for form in on_facets if not is_empty(form))


def explicit(
    values: Iterable[tuple[str, Expr | OnFacets]], test: Symbols, spaces: Spaces, rule: Quadrature
) -> Explicit:
    """Return the forms that give fields their `values`, in all cells or on some facets."""
    forms = Explicit()
    for name, value in values:
        (family, degree), psi = spaces.fields[name].element, test[name]
        if isinstance(value, OnFacets):
            psi = psi if value.axis is None else psi[value.axis]
            pair = [where(value.indicator, v) for v in (value.value, _ones(value.value))]
            measure = rule.at_nodes(degree, on_facets=True)
        else:
            pair, measure = [value, _ones(value)], rule.at_nodes(degree) if degree else rule.dx(0)
            if (family, degree) == ("DG", 1):  # projected: a wrong mean strain would cost an order
                psi, measure = _dual(psi, rule.mesh), rule.inside
        parts = [Form([]) if isinstance(v, Zero) else inner(v, psi) * measure for v in pair]
        forms += Explicit(*parts)
    return forms


def at_nodes(values: Symbols, test: Symbols, spaces: Spaces, rule: Quadrature) -> Explicit:
    """Do as `explicit`, but take each value exactly at the nodes of its field."""
    forms = Explicit()
    for name, value in values.items():
        measure = rule.at_nodes(spaces.fields[name].element[1])
        forms += Explicit(*(inner(v, test[name]) * measure for v in (value, _ones(value))))
    return forms


def _ones(like: Expr) -> Expr:
    return ufl.as_tensor(np.ones(like.ufl_shape).tolist()) if like.ufl_shape else ufl.as_ufl(1.0)


def _dual(psi: Expr, mesh: ufl.Mesh) -> Expr:
    """Return the linear function that is orthogonal to all of a cell's hat functions but `psi`."""
    return psi + (mesh.geometric_dimension + 1) * dot(ufl.grad(psi), from_the_centre(mesh))
