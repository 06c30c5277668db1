"""The stiffness that a step meets, as UFL's derivative of the whole stress."""

from collections.abc import Sequence

import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from .. import laws
from ..fem.corners import from_the_centre
from ..fem.spaces import Symbols
from ..physics.fields import Fields, contributions
from ..physics.rates import Rates
from ..physics.scalar_functions import slope_at_zero
from ..physics.term import Term
from .model import Model


def stress_change(model: Model, f: Fields, changes: Symbols) -> Expr:
    """Return the derivative of the stress in the step to `f`, along `changes` of solved fields.

    The viscous stress is left out, as its change with the geometry would spoil the symmetry.
    """
    s = ufl.variable(ufl.zero())
    moved = {name: f.state[name] + s * change for name, change in changes.items()}
    f = model.forms.step_to(_solved(model, f) | moved)[0].new
    slope = expand_derivatives(ufl.diff(f.stress - laws.viscous_stress(f), s))
    return ufl.replace(slope, {s: ufl.zero()})  # or a trial function would stay in every factor


def step_tangent(model: Model, f: Fields, w: Expr) -> Expr:
    """Return the stress that a further velocity w adds in the step to `f`, with its strains."""
    L, eliminated = f.grad(w), model.spaces.eliminated
    responses = {name: term.response(name, f, L) for name, term in owners(f, eliminated).items()}
    # With these terms from the change of the geometry, the tangent of an energy is symmetric.
    solid = f.solid.if_hyperelastic(laws.elastic_stress(f), 0 * L)
    stress = sum(contributions(f, "stress"), solid)
    geometric = model.coefficients.dt * (ufl.tr(L) * stress - stress * L.T)
    viscous = laws.viscous_stress(f.replace(velocity=w))
    return stress_change(model, f, {"w": w, **responses}) + geometric + viscous


def viscosity_along(direction: Expr, model: Model, f: Fields) -> Expr:
    """Return μ_eff at the cells' centres: the resistance to a confined compression in one step."""
    w = ufl.dot(from_the_centre(model.domain.mesh), direction) * direction
    return ufl.inner(step_tangent(model, f, w), f.grad(w)) / f.grad(w) ** 2


def mass_and_diffusion(model: Model, rate: Rates, name: str) -> tuple[Expr, Expr]:
    """Return m and D at the cells' centres, if a field's equation is about m z − div(D ∇z)."""
    f = rate.new
    if stated := owners(f, [name])[name].mass_and_diffusion(name, f):
        return stated
    unknown = _solved(model, f)
    zero = model.coefficients.real(0.0)  # UFL cannot take the gradient of a plain zero

    def along(shape: Expr) -> Expr:
        """The slope of the residual, with one shape as the change of z and as the test function."""
        test = {n: zero * value for n, value in unknown.items()}
        test[name] += shape

        def integrand(s: Expr) -> Expr:
            moved, _ = model.forms.step_to(unknown | {name: unknown[name] + s * shape})
            form = owners(moved.new, [name])[name].residual(moved.new, test, moved)
            assert form is not None
            return sum(part.integrand() for part in form.integrals_by_type("cell")) / f.weight

        return abs(slope_at_zero(integrand))

    return along(ufl.as_ufl(1.0)), along(from_the_centre(model.domain.mesh)[0])


def owners(f: Fields, names: Sequence[str]) -> dict[str, Term]:
    """Return the term that has each of some fields."""
    return {own.name: term for term in f.terms for own in term.fields() if own.name in names}


def _solved(model: Model, f: Fields) -> Symbols:
    return {name: f.state[name] for name in model.spaces.solved_names}
