"""One implicit step, pulled back to the initial mesh. docs/model.md has the equations."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import ufl
from ufl import Form, dot, inner, tr
from ufl.classes import Coefficient, SpatialCoordinate
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ..fields import Fields
from .spaces import Spaces, Symbols

AT_VERTICES = {"scheme": "KMV", "degree": 1}


class BoundaryDatum(NamedTuple):
    """A boundary key's name and value, and the indicator of its facets."""

    name: str
    value: Expr
    indicator: Expr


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


def varies_within_cells(*values: Expr) -> bool:
    return any(
        isinstance(terminal, SpatialCoordinate)
        or (isinstance(terminal, Coefficient) and terminal.ufl_element().embedded_superdegree > 0)
        for value in values
        for terminal in traverse_unique_terminals(ufl.as_ufl(value))
    )


class Quadrature:
    """The least degree that is exact for data constant in each cell; two more for other data."""

    def __init__(self, mesh: Any, strain_degree: int, nonlinear_laws: bool) -> None:
        self.mesh, self.strain_degree, self.nonlinear_laws = mesh, strain_degree, nonlinear_laws

    def dx(self, degree: int, *data: Expr, uses_laws: bool = False) -> ufl.Measure:
        extra = varies_within_cells(*data) or (uses_laws and self.nonlinear_laws)
        return ufl.dx(domain=self.mesh, degree=max(1, degree + 2 * extra))

    def ds(self, *data: Expr) -> ufl.Measure:
        return ufl.ds(domain=self.mesh, degree=1 + 2 * varies_within_cells(*data))


def momentum(new: Fields, past: Past, phi: Expr, dt: Expr, rule: Quadrature) -> Form:
    """∫ ρ (J w − J° w°)/Δt · φ + J (σ − pI) : ∇φ − J f · φ"""
    J, m, load = new.volume_ratio, new.material, new.load
    inertia = m.rho * (J * new.velocity - past(lambda f: f.volume_ratio * f.velocity)) / dt
    total_stress = new.stress - new.pressure * ufl.Identity(new.dimension)
    dx = rule.dx(1, m.mu, m.lambda_, m.mu1, m.mu2, load.active_stress, uses_laws=True)
    return (
        dot(inertia, phi) * rule.dx(2, m.rho)
        + J * inner(total_stress, new.grad(phi)) * dx
        - J * dot(load.body_force, phi) * rule.dx(1, load.body_force)
    )


def strain_evolution(new: Fields, past: Past, zeta: Expr, dt: Expr, rule: Quadrature) -> Form:
    """∫ [(J ε − J° ε°)/Δt + J (εW − Wε + (tr ε − 1) D − (div w) ε + G)] : ζ"""
    J, strain, D, W = new.volume_ratio, new.strain, new.strain_rate, new.spin
    change = (J * strain - past(lambda f: f.volume_ratio * f.strain)) / dt
    rest = strain * W - W * strain + (tr(strain) - 1) * D - tr(D) * strain + new.growth
    dx = rule.dx(2 * rule.strain_degree, new.material.alpha, new.load.growth, uses_laws=True)
    return inner(change + J * rest, zeta) * dx


def fluid_balance(new: Fields, psi: Expr, rule: Quadrature) -> Form:
    """∫ J ψ div w + J κ ∇p·∇ψ − J f_p ψ"""
    J, source = new.volume_ratio, new.load.fluid_source
    return (
        J * psi * tr(new.strain_rate) * rule.dx(1)
        - J * dot(new.darcy_flux, new.grad(psi)) * rule.dx(0, new.material.kappa, uses_laws=True)
        - J * source * psi * rule.dx(1, source)
    )


def surface_loads(
    new: Fields, data: Sequence[BoundaryDatum], test: Symbols, rule: Quadrature
) -> Form:
    """−∫ (t − p₀ n) · φ da − ∫ g ψ da, with n da = J F⁻ᵀ N dA"""
    F, normal = new.deformation_gradient, ufl.FacetNormal(rule.mesh)
    n_da = ufl.cofac(F) * normal if new.dimension > 1 else normal
    da = ufl.sqrt(dot(n_da, n_da))
    work: dict[str, Callable[[Expr], Expr]] = {
        "traction": lambda t: dot(t, test["w"]) * da,
        "normal_traction": lambda t_n: t_n * dot(n_da, test["w"]),
        "pressure": lambda p0: -p0 * dot(n_da, test["w"]),
        "inflow": lambda g: g * test["p"] * da,
    }
    terms = [
        -work[name](where(indicator, value)) * rule.ds(value)
        for name, value, indicator in data
        if name in work
    ]
    return sum(terms, Form([]))


def prescribed_values(data: Sequence[BoundaryDatum], test: Symbols, mesh: Any) -> Form:
    """The Dirichlet data, weighted by the boundary area around each vertex.

    Dividing by the same form for data of 1 interpolates them. As a form, they are differentiated
    like any other term, and a vertex that two conditions share gets their mean.
    """
    tests = {f"velocity_{axis}": phi for axis, phi in zip("xyz", test["w"], strict=False)}
    tests |= {"velocity": test["w"], "pressure": test["p"]}
    ds = ufl.ds(domain=mesh, **(AT_VERTICES if mesh.geometric_dimension > 1 else {}))
    terms = [
        inner(where(indicator, value), tests[name]) * ds
        for name, value, indicator in data
        if name in tests
    ]
    return sum(terms, Form([]))


def nodal_values(values: Symbols, test: Symbols, spaces: Spaces, rule: Quadrature) -> Form:
    """Values of some fields, weighted by the volume around each node."""
    vertices = ufl.dx(domain=rule.mesh, **AT_VERTICES)
    terms = [
        inner(value, test[name]) * (vertices if spaces.fields[name].is_continuous else rule.dx(0))
        for name, value in values.items()
    ]
    return sum(terms, Form([]))
