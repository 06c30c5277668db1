"""The equation of each field of the state, at the start and in a step."""

import itertools
from operator import itemgetter
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.classes import Zero
from ufl.core.expr import Expr

from ..equations import balances
from ..equations.balances import Past
from ..equations.stabilisation import Isotropic, WithMemory
from ..equations.transport import species_balance
from ..fem.assembly import is_empty
from ..fem.domain import Domain
from ..fem.quadrature import Quadrature
from ..fem.spaces import Spaces, Symbols
from ..meshed_problem import MeshedProblem
from ..physics.fields import Fields
from ..schema.quantities import given, held_axes
from .coefficients import Coefficients
from .tissue import Tissue
from .workspace import Workspace


class Explicit(NamedTuple):
    """Values that need no solve: `values` over `weights`, in the rows that have a weight."""

    values: Form
    weights: Form


class Scheme(NamedTuple):
    """The way to a new state.

    The unknown takes its `prescribed` values, and makes the sum of `residual` zero in its other
    rows. What is left of it in the prescribed rows are the reactions. They and the `updates` give
    the rest of the state.
    """

    residual: tuple[Form, ...]
    prescribed: Explicit
    updates: Explicit

    def forms(self) -> list[Form]:
        """All in which the problem's values stand."""
        forms = (*self.residual, self.prescribed.values, self.updates.values)
        return [form for form in forms if not is_empty(form)]


class StepForms:
    """`old` are the fields of the workspace's state, and `new` those that its unknown leads to.

    `leak` is how much the fluid source falls as the pressure rises.
    """

    def __init__(
        self,
        meshed: MeshedProblem,
        domain: Domain,
        spaces: Spaces,
        coefficients: Coefficients,
        tissue: Tissue,
        work: Workspace,
    ) -> None:
        problem, dt = meshed.problem, coefficients.dt
        self._spaces, self._tissue, self._dt = spaces, tissue, dt
        degree, strain_degree = (spaces.fields[name].element[1] for name in ("w", "strain"))
        self.rule = Quadrature(domain, degree, strain_degree, bool(given(problem.laws)))
        past_state = balances.Past(
            [spaces.symbols(level) for level in work.past], coefficients.lead
        )
        past = past_state._replace(levels=[tissue.fields(level) for level in past_state.levels])
        unknown = spaces.symbols(work.unknown)
        updates = {"u": past_state(itemgetter("u")) + dt * unknown["w"]}
        self._past, self.symbols = past, unknown | updates
        self.old, self.new = past.levels[0], tissue.fields(self.symbols)
        tissue.check_laws(self.old)
        self.stabilisation = _stabilisation(meshed, self.new, past, past_state, coefficients)

        new, rule = self.new, self.rule
        test = spaces.symbols(fd.TestFunction(spaces.unknown))
        psi, B = test["p"], self.stabilisation
        self.leak = -tissue.slope(tissue.values["fluid_source"], "p", new)
        self._leaks = leaks = not isinstance(self.leak, Zero)
        bulk = self.mechanics(new, test) + B.integrand(new, psi) * rule.dx(0, B.size)
        # With stand-ins for the state.
        self.data = [
            balances.BoundaryDatum(
                condition.name,
                coefficients.quantity(condition.key, condition.name, condition.value),
                domain.facet_indicator(condition.facets),
                condition.species and f"species.{condition.species}",
            )
            for condition in meshed.conditions
        ]
        self._held = {name: _held(meshed, domain, name) for name in problem.species}
        self.step = Scheme(
            residual=(bulk + self.species(new, test), self.surface_loads(new, test)),
            prescribed=self._prescribed(test, past_state(itemgetter("u")), dt, domain),
            updates=self._at_nodes(updates | B.updates(new.pressure), spaces.state),
        )

        stated = coefficients.section("initial", problem.initial)
        initial = {
            name: tissue.values[f"{name}.initial"] if field.species else stated[field.meaning]
            for name, field in spaces.fields.items()
            if field.species or field.meaning in stated
        }
        first = tissue.fields(
            unknown | {"u": domain.fixed_function(spaces["u"], 0 * spaces.nodes("u").points)}
        )
        balance = balances.equilibrium(first, test["w"], rule) + balances.fluid_balance(
            first, psi, rule, leaks
        )
        self.start = Scheme(
            residual=(balance, self.surface_loads(first, {name: test[name] for name in "wp"})),
            prescribed=self._at_nodes(initial, spaces.unknown),
            updates=self._at_nodes(B.initial(new.pressure), spaces.state),
        )

    def mechanics(self, new: Fields, test: Symbols) -> Form:
        """The equations of the velocity, the strain and the pressure, without stabilisation."""
        past, dt, rule = self._past, self._dt, self.rule
        return (
            balances.inertia(new, past, test["w"], dt, rule)
            + balances.equilibrium(new, test["w"], rule)
            + balances.strain_evolution(new, past, test["strain"], dt, rule)
            + balances.fluid_balance(new, test["p"], rule, self._leaks)
        )

    def species(self, new: Fields, test: Symbols) -> Form:
        """The balances of all species."""
        balances = (
            species_balance(
                name, self._tissue.terms(name, new), new, self._past, test[f"species.{name}"],
                self._dt, self.rule, self._held[name],
            )
            for name in new.species
        )  # fmt: skip
        return sum(balances, Form([]))

    def surface_loads(self, fields: Fields, test: Symbols, chosen: Any = None) -> Form:
        """`chosen` tells for each condition whether to take it; by default all are taken."""
        data = self.data if chosen is None else itertools.compress(self.data, chosen)
        data = [datum._replace(value=self._tissue.in_state(datum.value, fields)) for datum in data]
        return balances.surface_loads(fields, data, test, self.rule)

    def _prescribed(self, test: Symbols, start: Expr, dt: Expr, domain: Domain) -> Explicit:
        """A displacement is met by the velocity that leads to it from the step's `start`."""
        values, ones = [], [datum._replace(value=_ones(datum.value)) for datum in self.data]
        for datum in self.data:
            if datum.name.startswith("displacement"):
                before = start if datum.value.ufl_shape else start[held_axes(datum.name, 0)[0]]
                datum = datum._replace(value=(datum.value - before) / dt)
            values.append(datum)
        values_form, weights = (
            balances.prescribed_values(d, test, self.rule) for d in (values, ones)
        )
        if domain.geometry.is_axisymmetric:  # a weight without a value holds the axis at zero
            space, nodes = self._spaces["w"], self._spaces.nodes("w")
            on_axis = domain.fixed_function(space, nodes.on_axis[:, None] * [1, 0])
            weights += ufl.dot(on_axis, test["w"]) * self.rule.at_nodes(nodes.degree)
        return Explicit(values_form, weights)

    def _at_nodes(self, values: Symbols, space: fd.MixedFunctionSpace) -> Explicit:
        spaces, ones = self._spaces, {name: _ones(value) for name, value in values.items()}
        test = spaces.symbols(fd.TestFunction(space))
        return Explicit(
            *(balances.nodal_values(v, test, spaces, self.rule) for v in (values, ones))
        )


def _held(meshed: MeshedProblem, domain: Domain, species: str) -> Expr | None:
    masks = [c.facets for c in meshed.conditions if (c.name, c.species) == ("species", species)]
    if not masks:
        return None
    on_sides = domain.nodes(domain.vertex_space).sum_on_facets(np.any(masks, axis=0))
    return domain.fixed_function(domain.vertex_space, on_sides > 0)


def _ones(like: Expr) -> Expr:
    return ufl.as_tensor(np.ones(like.ufl_shape).tolist()) if like.ufl_shape else ufl.as_ufl(1.0)


def _stabilisation(
    meshed: MeshedProblem, new: Fields, past: Past, past_state: Past, coefficients: Coefficients
) -> Isotropic | WithMemory:
    """`past` is that of the `Fields`, and `past_state` that of all the state's symbols."""
    beta, m = meshed.problem.method.beta, new.material
    if beta == "auto":
        return WithMemory(
            new, past.levels[0], past_state(itemgetter("g")), coefficients.dt, coefficients.mesh
        )
    if beta == "paper":
        h = coefficients.real(meshed.geometry.diameter)
        return Isotropic(ufl.max_value(0, h**2 / (4 * (m.mu1 + m.mu2)) - m.kappa), past)
    return Isotropic(coefficients.convert("method.beta", beta), past)
