"""One implicit step on the initial mesh. docs/explanation/model.md has the equations."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import ufl
from ufl import Form, dot, inner, tr
from ufl.classes import CellCoordinate, Jacobian, Zero
from ufl.core.expr import Expr

from ..fem.quadrature import Quadrature
from ..fem.spaces import Spaces, Symbols
from ..physics.fields import Fields
from ..schema.quantities import held_axes


class BoundaryDatum(NamedTuple):
    """A boundary key's name and value, the indicator of its facets, and any species' field."""

    name: str
    value: Expr
    indicator: Expr
    field: str = ""


class Past(NamedTuple):
    """The value y° that a step starts from. At order 2 it is extrapolated from two `levels`."""

    levels: Sequence[Any]
    lead: Expr

    def __call__(self, quantity: Callable[[Any], Expr]) -> Expr:
        latest, *older = map(quantity, self.levels)
        return latest + self.lead * (latest - older[0]) if older else latest


def where(indicator: Expr, inside: Expr, outside: Expr | None = None) -> Expr:
    """Not a product: a value may be undefined outside its own region."""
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
    total_stress = new.stress - new.pressure * ufl.Identity(new.dimension)
    fibres = [value for f in new.fibres for value in (f.direction, f.modulus)]
    fibres += [new.strain] * (rule.strain_degree * len(new.fibres))
    data = [m.mu, m.lambda_, m.mu1, m.mu2, load.active_stress, *fibres]
    return J * inner(total_stress, new.grad(phi)) * rule.dx(1, *data, uses_laws=True) - J * dot(
        load.body_force, phi
    ) * rule.dx(1, load.body_force)


def strain_evolution(new: Fields, past: Past, zeta: Expr, dt: Expr, rule: Quadrature) -> Form:
    """∫ [(J ε − J° ε°)/Δt + J (εW − Wε + (tr ε − 1) D − (div w) ε + G)] : ζ"""
    J, strain, D, W = new.volume_ratio, new.strain, new.strain_rate, new.spin
    change = (J * strain - past(lambda f: f.volume_ratio * f.strain)) / dt
    rest = strain * W - W * strain + (tr(strain) - 1) * D - tr(D) * strain + new.growth
    dx = rule.dx(2 * rule.strain_degree, new.material.alpha, new.load.growth, uses_laws=True)
    return inner(change + J * rest, zeta) * dx


def fluid_balance(new: Fields, psi: Expr, rule: Quadrature, leaks: bool) -> Form:
    """∫ J ψ div w + J κ ∇p·∇ψ − J f_p ψ

    A source that `leaks`, by the pressure, is lumped: a stiff one would make the pressure ring.
    """
    J, source = new.volume_ratio, new.load.fluid_source
    return (
        J * psi * tr(new.strain_rate) * rule.dx(1)
        - J * dot(new.darcy_flux, new.grad(psi)) * rule.dx(0, new.material.kappa, uses_laws=True)
        - J * source * psi * (rule.lumped if leaks else rule.dx(1, source))
    )


def area_vector(fields: Fields, mesh: Any) -> Expr:
    """n da/dA = J F⁻ᵀ N"""
    normal = ufl.FacetNormal(mesh)
    if fields.dimension == 1:
        return normal
    turned = ufl.cofac(fields.deformation_gradient) * ufl.as_vector(
        [*normal, 0][: fields.dimension]
    )
    return turned if fields.dimension == len(normal) else ufl.as_vector([turned[0], turned[1]])


def surface_loads(
    new: Fields, data: Sequence[BoundaryDatum], test: Symbols, rule: Quadrature
) -> Form:
    """−∫ (t − p₀ n) · φ da − ∫ g ψ da, and the last for each species"""
    n_da = area_vector(new, rule.mesh)
    da = ufl.sqrt(dot(n_da, n_da))
    work: dict[str, Callable[[Expr], Expr]] = {
        "traction": lambda t: dot(t, test["w"]) * da,
        "normal_traction": lambda t_n: t_n * dot(n_da, test["w"]),
        "pressure": lambda p0: -p0 * dot(n_da, test["w"]),
        "inflow": lambda g: g * test["p"] * da,
    }
    terms = [
        (work[d.name](where(d.indicator, d.value)), rule.ds(d.value))
        for d in data
        if d.name in work
    ]
    terms += [
        (where(d.indicator, d.value) * test[d.field] * da, rule.lumped_sides)
        for d in data
        if d.name == "species_inflow" and d.field in test
    ]
    return sum((-term * ds for term, ds in terms if not isinstance(term, Zero)), Form([]))


def prescribed_values(data: Sequence[BoundaryDatum], test: Symbols, rule: Quadrature) -> Form:
    """The Dirichlet data, weighted by the boundary area around each node.

    Dividing by the same form for data of 1 interpolates them. As a form, they are differentiated
    like any other term, and a node that two conditions share gets their mean.
    """
    terms = []
    for name, value, indicator, field in data:
        if axes := held_axes(name, rule.mesh.geometric_dimension):
            phi = test["w"] if value.ufl_shape else test["w"][axes[0]]
            terms.append(inner(where(indicator, value), phi) * rule.at_nodes(rule.degree, True))
        elif name in ("pressure", "species"):
            terms.append(where(indicator, value) * test[field or "p"] * rule.at_nodes(1, True))
    return sum(terms, Form([]))


def nodal_values(values: Symbols, test: Symbols, spaces: Spaces, rule: Quadrature) -> Form:
    """Values of some fields, weighted by the volume around each node."""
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
    """The linear function that is orthogonal to all of a cell's hat functions but `psi`."""
    corners = mesh.geometric_dimension + 1
    offset = Jacobian(mesh) * ufl.as_vector([xi - 1 / corners for xi in CellCoordinate(mesh)])
    return psi + corners * dot(ufl.grad(psi), offset)
