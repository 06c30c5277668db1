"""Puts the weak forms together, into the equations of the start and those of a step."""

import dataclasses
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.classes import Zero
from ufl.core.expr import Expr

from .. import laws
from ..case.no_fluid import has_fluid
from ..case.quantities import given
from ..case.sections import order_of
from ..case.solid_laws import has_hyperelastic_law, has_rate_law, stated_laws
from ..case.unchecked_problem import has_inertia
from ..errors import InputError
from ..fem.assembly import is_empty
from ..fem.domain import Domain
from ..fem.quadrature import Quadrature
from ..fem.spaces import Spaces, Symbols
from ..mesh.meshed_problem import MeshedProblem
from ..physics import balances
from ..physics.balances import BoundaryTerm, Past
from ..physics.boundary_condition import DirichletCondition
from ..physics.fields import Fields
from ..physics.solid_law import eased, is_hyperelastic, step_moduli, viscosity
from ..physics.species.transport import carried_out, drained_out, species_balance
from ..physics.stabilisation import Isotropic, WithInertia, WithMemory
from ..physics.state_fields import INTERNAL, memory_names
from ..physics.tools.term import Tools
from .coefficients import Coefficients
from .tissue import Tissue
from .user_physics import check_condition, check_laws, remodels
from .workspace import Workspace


class Explicit(NamedTuple):
    """Nodal values that need no solve: the assembled `values` over the assembled `weights`.

    A row whose weight is zero gets no value.
    """

    values: Form = Form([])
    weights: Form = Form([])

    def joined(self, *others: "Explicit") -> "Explicit":
        """Return one that sets the rows of all."""
        return Explicit(*(sum(forms, Form([])) for forms in zip(self, *others, strict=True)))


class Scheme(NamedTuple):
    """The equations that lead to a new state.

    The unknown takes the `prescribed` values, and in its other rows makes the sum of `residual`
    zero. What is left of the residual in the prescribed rows are the reactions. `updates` gives the
    fields that follow from the unknown, such as the displacement. Each tool under a force adds
    one of the `travels` to the unknown, and one of the `balances` to the equations.
    """

    residual: tuple[Form, ...]
    prescribed: Explicit
    updates: Explicit
    travels: Mapping[str, fd.Function] = {}
    balances: tuple[Form, ...] = ()

    def forms(self) -> list[Form]:
        """Return all the forms that contain the problem's values."""
        forms = (*self.residual, self.prescribed.values, self.updates.values, *self.balances)
        return [form for form in forms if not is_empty(form)]


class StepForms:
    """The schemes `start`, for the initial state, and `step`, for a time step.

    Attributes
    ----------
    old, new : Fields
        The workspace's latest state, and the state that its unknown leads to.
    boundary_terms : list of BoundaryTerm
        Their values still have placeholders for the state.
    tools, contacts
        The `Tools`, and their `Contacts` with the new state; None if there are no tools.
    leak
        −∂f_p/∂p, by how much the fluid source falls as the pressure rises.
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
        self._domain, self._spaces, self._tissue, self._dt = domain, spaces, tissue, dt
        degree, strain_degree = (spaces.fields[name].element[1] for name in ("w", "strain"))
        is_nonlinear = bool(given(problem.laws)) or not all(
            law.is_linear or is_hyperelastic(law) for law in stated_laws(problem).values()
        )
        self.rule = Quadrature(
            domain, degree, strain_degree, is_nonlinear, has_hyperelastic_law(problem)
        )
        self._meshed, self._covered = meshed, meshed.covered_facets
        self._has_growth_law, self._has_fluid = problem.laws.growth is not None, has_fluid(problem)

        past_symbols = Past([spaces.symbols(level) for level in work.past], coefficients.lead)
        self._past = Past(
            [tissue.fields(level) for level in past_symbols.levels], past_symbols.lead
        )
        unknown = spaces.symbols(work.unknown)
        updates = self._updates(unknown, past_symbols)
        self.symbols = unknown | updates
        self.old, self.new = self._past.levels[0], tissue.fields(self.symbols)
        if not has_rate_law(problem):
            updates["strain"] = self.new.strain
        check_laws(problem, self.old, coefficients)
        self._coefficients, self._easing = coefficients, ufl.zero()
        # Only steps that adapt are eased. Fixed ones of order 2 share their compiled forms.
        if problem.time.tolerance or order_of(problem.time) == 2:
            self._easing = coefficients.easing
            self.new = _eased(self.new, self._easing)
        self._may_lag = bool(problem.time.tolerance) and has_inertia(problem)
        self.stabilisation = _stabilisation(
            meshed, self.new, self._past, past_symbols, coefficients
        )
        self.leak = -tissue.slope(tissue.values["fluid_source"], "p", self.new)
        self._lumps_source = not isinstance(self.leak, Zero)
        self.boundary_terms = [
            BoundaryTerm(
                condition,
                coefficients.quantity(condition.key, condition.name, condition.value),
                domain.facet_indicator(condition.facets),
            )
            for condition in meshed.conditions
        ]
        for term in self.boundary_terms:
            check_condition(term, self.old, coefficients)

        new, stabilisation = self.new, self.stabilisation
        test = spaces.symbols(fd.TestFunction(spaces.unknown))
        bulk = self.mechanics(new, test)
        is_per_cell = degree == 1 and isinstance(stabilisation, WithInertia)  # as b is
        dx = self.rule.at_centres if is_per_cell else self.rule.dx(0, stabilisation.size)
        bulk += stabilisation.integrand(new, test) * dx
        self.step = Scheme(
            residual=(bulk + self.species(new, test), self.surface_loads(new, test)),
            prescribed=self._prescribed(test, past_symbols(itemgetter("u"))),
            updates=self._at_nodes(updates | stabilisation.updates(new.pressure), spaces.state),
        )
        self.start = self._start(coefficients.section("initial", problem.initial), unknown, test)
        self.tools: Any = None
        self.contacts: Any = None
        if problem.tools:
            self.tools = Tools(meshed, domain, spaces, coefficients, self.rule, self.boundary_terms)
            self._add_tools(tissue.fields(self.symbols), past_symbols, test)

    def _add_tools(self, new: Fields, past: Past, test: Symbols) -> None:
        """Add the contact to the step, and the first bonds to the start."""
        tools, moved = self.tools, self.tools.moved(past, self._easing)
        self.contacts = contacts = tools.contacts(new, past.levels[0] | moved)
        bonds = {name: b for contact in contacts.of.values() for name, b in contact.bonds().items()}
        exits = self._exits(new, test, contacts.inflow(), self.rule.seepage)
        self.step = self.step._replace(
            residual=(*self.step.residual, contacts.loads(test, tools.iterate) + exits),
            updates=self.step.updates.joined(
                self._at_nodes(moved, self._spaces.state), self._at_tools(bonds)
            ),
            travels=tools.unknowns,
            balances=tuple(tools.balance(name, contacts, new) for name in tools.unknowns),
        )
        first_bonds = self._at_tools(tools.first_bonds(new))
        self.start = self.start._replace(updates=self.start.updates.joined(first_bonds))

    def _at_tools(self, values: Symbols) -> Explicit:
        """Set some fields of the tools, each on the nodes of its tool's facets."""
        test, forms = self._spaces.symbols(fd.TestFunction(self._spaces.state)), Explicit()
        ds = self.rule.at_nodes(self.rule.degree, on_facets=True)
        for name, value in values.items():
            psi = self.contacts.of[name.partition(".")[2]].tool.indicator * test[name]
            forms = forms.joined(Explicit(*(ufl.inner(v, psi) * ds for v in (value, _ones(value)))))
        return forms

    def mechanics(self, new: Fields, test: Symbols) -> Form:
        """The equations of the velocity, the strains and the pressure, without stabilisation."""
        past, dt, rule = self._past, self._dt, self.rule
        swelling = balances.swelling_rate(new, past, dt)
        return (
            balances.inertia(new, past, test["w"], dt, rule)
            + balances.equilibrium(new, test["w"], rule)
            + sum(self._evolution(name, new, test[name]) for name in self._spaces.strains)
            + balances.fluid_balance(new, swelling, test["p"], rule, self._lumps_source)
        )

    def _evolution(self, name: str, new: Fields, zeta: Expr) -> Form:
        """The equation of one of the unknown's strains."""
        field, dt, rule = self._spaces.fields[name], self._dt, self.rule
        new = new.springs[field.branch]
        past = self._past._replace(levels=[f.springs[field.branch] for f in self._past.levels])
        if field.meaning == "inelastic":
            return balances.growth_evolution(new, past, zeta, dt, rule, self._has_growth_law)
        return balances.strain_evolution(new, past, self.symbols[name], zeta, dt, rule)

    def species(self, new: Fields, test: Symbols) -> Form:
        """The balances of all species."""
        meshed, form, rule = self._meshed, Form([]), self.rule
        inflow = balances.inflow(new, self._in_state(self.boundary_terms, new), rule)
        for name in new.species:
            terms, psi = self._tissue.terms(name, new), test[f"species.{name}"]
            step = name, terms, new, self._past, psi, self._dt, rule
            is_held = meshed.prescribed_facets(f"species.{name}")
            form += species_balance(*step, self._on_vertices(is_held))
            if (drains := meshed.prescribed_facets("p") & meshed.open_facets(name)).any():
                form += drained_out(*step, self._on_vertices(drains), inflow)
        return form + self._exits(new, test, inflow, rule.lumped_sides)

    def _exits(self, new: Fields, test: Symbols, inflow: Expr, ds: Any) -> Form:
        """What the fluid carries out of the drifting species, where its `inflow` is negative."""
        form = Form([])
        for name in new.species if not isinstance(inflow, Zero) else ():
            if (facets := self._meshed.open_facets(name)).any():
                terms, psi = self._tissue.terms(name, new), test[f"species.{name}"]
                form += (
                    self._domain.facet_indicator(facets)
                    * carried_out(name, terms, new, inflow, psi)
                    * ds
                )
        return form

    def _on_vertices(self, facets: np.ndarray) -> Expr | None:
        """Return a Function that is 1 at the vertices of some facets, if there are any."""
        if not facets.any():
            return None
        space = self._domain.vertex_space
        return self._domain.fixed_function(
            space, self._domain.nodes(space).sum_on_facets(facets) > 0
        )

    def surface_loads(
        self, fields: Fields, test: Symbols, terms: Sequence[BoundaryTerm] | None = None
    ) -> Form:
        """The loads of some boundary terms, by default all, on the fields that `test` has."""
        terms = self.boundary_terms if terms is None else terms
        return balances.surface_loads(fields, self._in_state(terms, fields), test, self.rule)

    def _in_state(self, terms: Sequence[BoundaryTerm], fields: Fields) -> list[BoundaryTerm]:
        return [term._replace(value=self._tissue.in_state(term.value, fields)) for term in terms]

    def _updates(self, unknown: Symbols, past: Past) -> Symbols:
        """Return the new displacement, and the new internal fields of the solid's law."""
        updates = {"u": past(itemgetter("u")) + self._dt * unknown["w"]}
        before = {n: past(itemgetter(n)) for n in self._spaces.names if n.startswith(INTERNAL)}
        if before:
            fields = self._tissue.fields(unknown | updates | before)
            after = {INTERNAL + n: q for n, q in fields.solid.update(fields, self._dt).items()}
            if _shapes(after) != _shapes(before):
                raise InputError(
                    "material.law: update must return every internal field, in its rank."
                )
            updates |= after
        return updates

    def _start(self, stated: Symbols, unknown: Symbols, test: Symbols) -> Scheme:
        """All initial values are prescribed. The residual serves only to find the reactions."""
        spaces, tissue, rule = self._spaces, self._tissue, self.rule
        if "strain" in stated:  # G = b = (I − 2ε)⁻¹
            identity = ufl.Identity(self.old.dimension)
            stated["inelastic"] = (ufl.inv(identity - 2 * stated["strain"]) - identity) / 2
        initial = {
            name: stated[field.meaning]
            for name, field in spaces.fields.items()
            # A Maxwell branch starts free of stress.
            if field.is_solved and field.meaning in stated and not (field.branch or field.species)
        }
        initial |= {name: tissue.values[f"{name}.initial"] for name in spaces.species}
        zeros = {n: 0 * q for n, q in self.symbols.items() if n.startswith(INTERNAL)}
        zeros["u"] = self._domain.fixed_function(spaces["u"], 0 * spaces.nodes("u").points)
        first = tissue.fields(unknown | zeros)
        swelling = first.volume_ratio * ufl.tr(first.strain_rate)
        balance = balances.equilibrium(first, test["w"], rule)
        balance += balances.fluid_balance(first, swelling, test["p"], rule, self._lumps_source)
        updates = self.stabilisation.initial(self.new.pressure)
        if "strain" not in spaces.strains:
            updates["strain"] = first.strain
        return Scheme(
            residual=(balance, self.surface_loads(first, {"w": test["w"], "p": test["p"]})),
            prescribed=self._at_nodes(initial, spaces.unknown),
            updates=self._at_nodes(updates, spaces.state),
        )

    def _prescribed(self, test: Symbols, start: Expr) -> Explicit:
        """Return the Dirichlet values of a step that begins at the displacement `start`."""
        values, ones = [], []
        for term in self.boundary_terms:
            if isinstance(condition := term.condition, DirichletCondition):
                if condition.field == "p" and self._covered.any():  # left to the contact
                    facets = condition.facets & ~self._covered
                    term = term._replace(indicator=self._domain.facet_indicator(facets))
                value, dt = term.value, self._dt + self._easing
                if self._may_lag and condition.allows_sudden_motion:
                    lag, rate = self._coefficients.lag, self._coefficients.rate_of(value)
                    # The rate may be undefined in a step that has no lag.
                    value, dt = value + ufl.conditional(lag > 0, lag * rate, 0 * rate), dt + lag
                value = condition.value_of_unknown(value, start, dt)
                values.append(term._replace(value=value))
                ones.append(term._replace(value=_ones(value)))
        weights = balances.prescribed_values(ones, test, self.rule)
        # A weight without a value holds a node at zero.
        if not self._has_fluid:
            weights += test["p"] * self.rule.at_nodes(1)
        if self._domain.geometry.is_axisymmetric:
            space, nodes = self._spaces["w"], self._spaces.nodes("w")
            on_axis = self._domain.fixed_function(space, nodes.on_axis[:, None] * [1, 0])
            weights += ufl.dot(on_axis, test["w"]) * self.rule.at_nodes(nodes.degree)
        return Explicit(balances.prescribed_values(values, test, self.rule), weights)

    def _at_nodes(self, values: Symbols, space: fd.MixedFunctionSpace) -> Explicit:
        spaces, ones = self._spaces, {name: _ones(value) for name, value in values.items()}
        test = spaces.symbols(fd.TestFunction(space))
        return Explicit(
            *(balances.nodal_values(v, test, spaces, self.rule) for v in (values, ones))
        )


def _shapes(values: Symbols) -> dict[str, Any]:
    return {name: getattr(value, "ufl_shape", None) for name, value in values.items()}


def _ones(like: Expr) -> Expr:
    return ufl.as_tensor(np.ones(like.ufl_shape).tolist()) if like.ufl_shape else ufl.as_ufl(1.0)


def _eased(fields: Fields, time: Expr) -> Fields:
    """Return the fields with the viscosity that eases a jump in, whatever the stress law."""
    material, solid, law = fields.material, eased(fields.solid, time), fields.laws.stress
    more_viscous = dataclasses.replace(material, mu1=solid.mu1, mu2=solid.mu2)
    if law is laws.stress:
        return fields.replace(material=more_viscous)

    def stress(f: Fields) -> Expr:
        assert law
        own = f.replace(material=material, laws=fields.laws)
        plain = ufl.as_ufl(law(own))
        plain = plain if plain.ufl_shape else plain * ufl.Identity(f.dimension)
        return plain + time * step_moduli(own.solid, 0).stress(f.strain_rate)

    return fields.replace(
        material=more_viscous, laws=dataclasses.replace(fields.laws, stress=stress)
    )


def _stabilisation(
    meshed: MeshedProblem, new: Fields, past: Past, past_symbols: Past, coefficients: Coefficients
) -> Isotropic | WithMemory:
    """Return the term that `method.beta` asks for."""
    beta = meshed.problem.method.beta
    if beta == "auto":
        memory = {name: past_symbols(itemgetter(name)) for name in memory_names(meshed.problem)}
        if not remodels(meshed.problem.laws, new, coefficients):  # then neither may the memory
            new = new.replace(material=dataclasses.replace(new.material, alpha=ufl.zero()))
        dt, mesh = coefficients.dt, coefficients.mesh
        if "b" in past_symbols.levels[0]:
            return WithInertia(new, past, memory, past_symbols(itemgetter("b")), dt, mesh)
        return WithMemory(new, past.levels[0], memory, dt, mesh)
    if beta == "paper":
        h, solid = coefficients.real(meshed.geometry.diameter), new.solid
        if solid.kappa.ufl_shape:
            raise InputError('method.beta: "paper" needs a scalar kappa. Use "auto".')
        return Isotropic(ufl.max_value(0, h**2 / (4 * viscosity(solid)) - solid.kappa), past)
    return Isotropic(coefficients.convert("method.beta", beta), past)
