"""The equation of each field of the state, at the start and in a step."""

from operator import itemgetter
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.core.expr import Expr

from ..checks.layout import Layout
from ..inputs.schema import given
from . import forms, stabilisation
from .assembly import is_empty
from .coefficients import Coefficients
from .domain import Domain
from .spaces import Spaces, Symbols
from .tissue import Tissue
from .workspace import Workspace


class Explicit(NamedTuple):
    """Values that need no solve: `values` over `weights`, in the rows that have a weight."""

    values: Form
    weights: Form


class Scheme(NamedTuple):
    """The way to a new state.

    The unknown takes its `prescribed` values, and makes the sum of `residual` zero in its other
    rows. The `updates` then give the rest of the state.
    """

    residual: tuple[Form, ...]
    prescribed: Explicit
    updates: Explicit

    def forms(self) -> list[Form]:
        """All in which the problem's values stand."""
        forms = (*self.residual, self.prescribed.values, self.updates.values)
        return [form for form in forms if not is_empty(form)]


class StepForms:
    """`old` are the fields of the workspace's state, and `new` those that its unknown leads to."""

    def __init__(
        self,
        layout: Layout,
        domain: Domain,
        spaces: Spaces,
        coefficients: Coefficients,
        tissue: Tissue,
        work: Workspace,
    ) -> None:
        problem, dt = layout.problem, coefficients.dt
        self._spaces = spaces
        self.rule = forms.Quadrature(
            domain.mesh, spaces.fields["strain"].element[1], bool(given(problem.laws))
        )
        past_state = forms.Past([spaces.symbols(level) for level in work.past], coefficients.lead)
        past = past_state._replace(levels=[tissue.fields(level) for level in past_state.levels])
        unknown = spaces.symbols(work.unknown)
        updates = {"u": past_state(itemgetter("u")) + dt * unknown["w"]}
        self.old, self.new = past.levels[0], tissue.fields(unknown | updates)
        tissue.check_laws(self.old)
        self.stabilisation = stabilisation.choose(layout, self.new, past, past_state, coefficients)

        new, rule = self.new, self.rule
        test = spaces.symbols(fd.TestFunction(spaces.unknown))
        psi, B = test["p"], self.stabilisation
        bulk = (
            forms.momentum(new, past, test["w"], dt, rule)
            + forms.strain_evolution(new, past, test["strain"], dt, rule)
            + forms.fluid_balance(new, psi, rule)
            + B.integrand(new, psi) * rule.dx(0, B.size)
        )
        data = [
            forms.BoundaryDatum(
                condition.name,
                coefficients.quantity(condition.key, condition.name, condition.value),
                domain.facet_indicator(condition.facets),
            )
            for condition in layout.conditions
        ]
        ones = [datum._replace(value=_ones(datum.value)) for datum in data]
        self.step = Scheme(
            residual=(bulk, forms.surface_loads(new, data, test, rule)),
            prescribed=Explicit(
                *(forms.prescribed_values(d, test, domain.mesh) for d in (data, ones))
            ),
            updates=self._at_nodes(updates | B.updates(new.pressure), spaces.state),
        )

        stated = coefficients.section("initial", problem.initial)
        initial = {n: stated[f.meaning] for n, f in spaces.fields.items() if f.meaning in stated}
        self.start = Scheme(
            residual=(),
            prescribed=self._at_nodes(initial, spaces.unknown),
            updates=self._at_nodes(B.initial(new.pressure), spaces.state),
        )

    def _at_nodes(self, values: Symbols, space: fd.MixedFunctionSpace) -> Explicit:
        spaces, ones = self._spaces, {name: _ones(value) for name, value in values.items()}
        test = spaces.symbols(fd.TestFunction(space))
        return Explicit(*(forms.nodal_values(v, test, spaces, self.rule) for v in (values, ones)))


def _ones(like: Expr) -> Expr:
    return ufl.as_tensor(np.ones(like.ufl_shape).tolist()) if like.ufl_shape else ufl.as_ufl(1.0)
