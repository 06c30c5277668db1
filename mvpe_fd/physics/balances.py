"""The balances of momentum and of the fluid, in one implicit step, on the initial mesh.

`new` are the fields after the step, and y° is the value of y before it.
docs/explanation/model.md has the equations.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from . import lazy_ufl as ufl
from .boundary_condition import Surface
from .kinematics import volume_change
from .lazy_ufl import dot, inner, tr
from .state_fields import CONTINUOUS

if TYPE_CHECKING:
    from ufl import Form
    from ufl.core.expr import Expr

    from ..fem.quadrature import Quadrature
    from ..fem.spaces import Symbols
    from .fields import Fields
    from .rates import Rates


def where(indicator: Expr, inside: Expr, outside: Expr | None = None) -> Expr:
    """Choose by an indicator. A product would not do: a value may be NaN outside its region."""
    if outside is None:
        outside = ufl.zero(*inside.ufl_shape)
    return ufl.conditional(indicator > 0.5, inside, outside)


def inertia(new: Fields, rate: Rates, phi: Expr, rule: Quadrature) -> Form:
    """∫ ρ (J w − J° w°)/Δt · φ"""
    rho, before = new.material.rho, rate.before(lambda f: f.volume_ratio * f.velocity)
    return dot(rho * (new.volume_ratio * new.velocity - before) / rate.dt, phi) * rule.dx(2, rho)


def equilibrium(new: Fields, phi: Expr, rule: Quadrature) -> Form:
    """∫ J (σ − pI) : ∇φ − J f · φ"""
    J, m, load = new.volume_ratio, new.material, new.load
    data = [m.mu1, m.mu2, load.active_stress]
    data += [value for term in new.terms for value in term.data_of_the_stress(new)]
    return (
        J * inner(new.stress, new.grad(phi)) * rule.of_solid(1, *data)
        - J * new.pressure * tr(new.grad(phi)) * rule.dx(1)
        - J * dot(load.body_force, phi) * rule.dx(1, load.body_force)
    )


def swelling_rate(new: Fields, rate: Rates) -> Expr:
    """J div w, as in the paper, or (J − J°)/Δt under a hyperelastic law

    The latter keeps the volume of a sealed body in a step of any length.
    """
    dt, weight = rate.dt, rate.extrapolation
    latest, *older = (f.deformation_gradient for f in rate.past)
    # F − F° is built from the velocity, or round-off would swamp it in a short step.
    motion, before = dt * new.initial_grad(new.velocity), 0
    if older:
        motion += weight * (latest - older[0])
        before = volume_change(older[0], latest - older[0])
    exact = (volume_change(latest, motion) - weight * before) / dt
    return new.solid.if_hyperelastic(exact, new.volume_ratio * tr(rate.objective().strain_rate))


def fluid_balance(
    new: Fields, swelling: Expr, test: Symbols, rule: Quadrature, is_lumped: bool
) -> Form:
    """∫ ψ dJ/dt + J κ ∇p·∇ψ − J f_p ψ, where `swelling` is dJ/dt

    A source that depends on the pressure `is_lumped`, or a stiff one would make the pressure
    oscillate.
    """
    J, source, psi = new.volume_ratio, new.load.fluid_source, test["p"]
    flow = dot(new.darcy_flux, new.grad(test[CONTINUOUS]))
    return (
        psi * swelling * rule.dx(1)
        - J * flow * rule.dx(0, new.material.kappa, uses_laws=True)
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
