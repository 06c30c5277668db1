"""The weak forms of one implicit step, on the initial mesh.

`new` are the fields after the step, and y° is the value of y before it.
docs/explanation/model.md has the equations.
"""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import ufl
from ufl import Form, dot, inner, tr
from ufl.classes import CellCoordinate, Jacobian, Zero
from ufl.core.expr import Expr

from ..fem.quadrature import Quadrature
from ..fem.spaces import Spaces, Symbols
from .boundary_condition import BoundaryCondition, DirichletCondition, Surface
from .extensions import is_extension
from .fields import Fields
from .kinematics import volume_change


class BoundaryTerm(NamedTuple):
    """A boundary condition with its value as UFL, and the Function that is 1 on its facets."""

    condition: BoundaryCondition
    value: Expr
    indicator: Expr


class Past(NamedTuple):
    """Gives the value y° that a step starts from, for any quantity y of the past `levels`.

    For backward Euler that is the latest level. For BDF2 it is extrapolated from the last two.
    """

    levels: Sequence[Any]
    lead: Expr

    def __call__(self, quantity: Callable[[Any], Expr]) -> Expr:
        latest, *older = map(quantity, self.levels)
        return latest + self.lead * (latest - older[0]) if older else latest


def where(indicator: Expr, inside: Expr, outside: Expr | None = None) -> Expr:
    """Choose by an indicator. A product would not do: a value may be NaN outside its region."""
    if outside is None:
        outside = ufl.zero(*inside.ufl_shape)
    return ufl.conditional(indicator > 0.5, inside, outside)


def inertia(new: Fields, past: Past, phi: Expr, dt: Expr, rule: Quadrature) -> Form:
    """∫ ρ (J w − J° w°)/Δt · φ"""
    rho, before = new.material.rho, past(lambda f: f.volume_ratio * f.velocity)
    return dot(rho * (new.volume_ratio * new.velocity - before) / dt, phi) * rule.dx(2, rho)


def equilibrium(new: Fields, phi: Expr, rule: Quadrature) -> Form:
    """∫ J (σ − pI) : ∇φ − J f · φ"""
    J, m, load = new.volume_ratio, new.material, new.load
    fibres = [value for f in new.fibres for value in (f.direction, f.modulus)]
    if fibres and rule.strain_degree:  # their stress is not linear in the strain
        fibres.append(new.strain)
    moduli = [modulus for spring in new.springs.values() for modulus in spring.solid.moduli()]
    data = [*moduli, m.mu1, m.mu2, load.active_stress, *fibres, *new.internal.values()]
    return (
        J * inner(new.stress, new.grad(phi)) * rule.of_solid(1, *data)
        - J * new.pressure * tr(new.grad(phi)) * rule.dx(1)
        - J * dot(load.body_force, phi) * rule.dx(1, load.body_force)
    )


def strain_evolution(
    new: Fields, past: Past, strain: Expr, zeta: Expr, dt: Expr, rule: Quadrature
) -> Form:
    """∫ [(J ε − J° ε°)/Δt − J S] : ζ, with the source S of the solid's law

    In a region with a hyperelastic law, the unknown `strain` only follows that law's own.
    """
    J, rate = new.volume_ratio, new.material.alpha + new.relaxation_rate
    change = (J * strain - past(lambda f: f.volume_ratio * f.strain)) / dt
    following = J * (1 / dt + rate) * (strain - new.strain)
    equation = new.solid.if_hyperelastic(following, change - J * new.solid.strain_source(new))
    return inner(equation, zeta) * rule.dx(
        2 * rule.strain_degree, rate, new.load.growth, uses_laws=True
    )


def growth_evolution(
    new: Fields, past: Past, zeta: Expr, dt: Expr, rule: Quadrature, has_growth_law: bool
) -> Form:
    """½ ∫ [(G − G°)/Δt − α (C⁻¹ − G) + Γ G + G Γ] : ζ

    A user's growth law gives a rate g in the present axes. F⁻¹ g F then joins Γ, in place of α.
    """
    F, G, growth = new.deformation_gradient, new.G, new.load.growth
    change = (new.inelastic - past(attrgetter("inelastic"))) / dt
    if has_growth_law:
        change += ufl.sym((growth + ufl.inv(F) * new.remodelling * F) * G)
    else:
        rate = new.material.alpha + new.relaxation_rate
        change += ufl.sym(growth * G) - rate / 2 * (ufl.inv(F) * ufl.inv(F).T - G)
    return inner(change, zeta) * rule.of_solid(0)


def swelling_rate(new: Fields, past: Past, dt: Expr) -> Expr:
    """J div w, as in the paper, or (J − J°)/Δt under a hyperelastic law

    The latter keeps the volume of a sealed body in a step of any length.
    """
    latest, *older = (f.deformation_gradient for f in past.levels)
    # F − F° is built from the velocity, or round-off would swamp it in a short step.
    motion, before = dt * new.initial_grad(new.velocity), 0
    if older:
        motion += past.lead * (latest - older[0])
        before = volume_change(older[0], latest - older[0])
    exact = (volume_change(latest, motion) - past.lead * before) / dt
    return new.solid.if_hyperelastic(exact, new.volume_ratio * tr(new.strain_rate))


def fluid_balance(
    new: Fields, swelling: Expr, psi: Expr, rule: Quadrature, is_lumped: bool
) -> Form:
    """∫ ψ dJ/dt + J κ ∇p·∇ψ − J f_p ψ, where `swelling` is dJ/dt

    A source that depends on the pressure `is_lumped`, or a stiff one would make the pressure
    oscillate.
    """
    J, source = new.volume_ratio, new.load.fluid_source
    return (
        psi * swelling * rule.dx(1)
        - J * dot(new.darcy_flux, new.grad(psi)) * rule.dx(0, new.material.kappa, uses_laws=True)
        - J * source * psi * (rule.lumped if is_lumped else rule.dx(1, source))
    )


def deformed_surface(fields: Fields, mesh: Any) -> Surface:
    """Nanson's formula, n da/dA = J F⁻ᵀ N"""
    normal = n_da = ufl.FacetNormal(mesh)
    if fields.dimension > 1:
        padded = ufl.as_vector([*normal, 0][: fields.dimension])  # with a hoop entry
        n_da = ufl.cofac(fields.deformation_gradient) * padded
    if len(n_da) > len(normal):
        n_da = ufl.as_vector([n_da[0], n_da[1]])
    return Surface(ufl.sqrt(dot(n_da, n_da)), n_da)


def surface_work(term: BoundaryTerm, f: Fields, test: Symbols, surface: Surface) -> Expr:
    """Return a condition's virtual work, which is zero away from its facets."""
    condition, value = term.condition, where(term.indicator, term.value)
    work = condition.virtual_work(value, f, test, surface) if condition.field in test else None
    return ufl.zero() if work is None else term.indicator * work


def inflow(f: Fields, terms: Sequence[BoundaryTerm], rule: Quadrature) -> Expr:
    """Return the fluid that the sides' conditions supply, per initial area."""
    surface, test = deformed_surface(f, rule.mesh), {"w": ufl.zero(len(f.x)), "p": 1}
    flows = (surface_work(term, f, test, surface) for term in terms if term.condition.field == "p")
    return sum(flows, ufl.zero())


def surface_measure(term: BoundaryTerm, f: Fields, rule: Quadrature) -> Any:
    if term.condition.field.startswith("species."):
        return rule.lumped_sides  # as the rest of its balance is, which keeps it positive
    # A user's condition may use any field, and so is taken to vary within a facet.
    return rule.ds(f.pressure if is_extension(type(term.condition)) else term.value)


def surface_loads(
    new: Fields, terms: Sequence[BoundaryTerm], test: Symbols, rule: Quadrature
) -> Form:
    """−∫ (the virtual work of each condition) dA"""
    surface, form = deformed_surface(new, rule.mesh), Form([])
    for term in terms:
        if not isinstance(work := surface_work(term, new, test, surface), Zero):
            form += -work * surface_measure(term, new, rule)
    return form


def prescribed_values(terms: Sequence[BoundaryTerm], test: Symbols, rule: Quadrature) -> Form:
    """The Dirichlet data, weighted by the boundary area around each node.

    Dividing by the same form for data of 1 interpolates them. As a form, they are differentiated
    like any other term, and a node that two conditions share gets their mean.
    """
    form = Form([])
    for condition, value, indicator in terms:
        assert isinstance(condition, DirichletCondition)
        phi, degree = test[condition.field], rule.degree if condition.field == "w" else 1
        if phi.ufl_shape != value.ufl_shape:
            phi = phi[condition.prescribed(len(phi))[0]]
        form += inner(where(indicator, value), phi) * rule.at_nodes(degree, on_facets=True)
    return form


def nodal_values(values: Symbols, test: Symbols, spaces: Spaces, rule: Quadrature) -> Form:
    """The values of some fields, weighted by the volume around each node, as for Dirichlet data."""
    terms = []
    for name, value in values.items():
        (family, degree), psi = spaces.fields[name].element, test[name]
        dx = rule.at_nodes(degree) if degree else rule.dx(0)
        if (family, degree) == ("DG", 1):  # projected: a wrong mean strain would cost an order
            psi, dx = _dual(psi, rule.mesh), rule.inside
        if not isinstance(value, Zero):
            terms.append(inner(value, psi) * dx)
    return sum(terms, Form([]))


def _dual(psi: Expr, mesh: Any) -> Expr:
    """Return the linear function that is orthogonal to all of a cell's hat functions but `psi`."""
    corners = mesh.geometric_dimension + 1
    offset = Jacobian(mesh) * ufl.as_vector([xi - 1 / corners for xi in CellCoordinate(mesh)])
    return psi + corners * dot(ufl.grad(psi), offset)
