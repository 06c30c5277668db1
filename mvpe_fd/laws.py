"""The default laws, which `Laws` replaces. Each takes the `Fields` f and returns UFL.

The loads τI and Γ are added to whatever the stress and growth laws return.

Examples
--------
>>> twice_as_viscous = mv.Laws(stress=lambda f: mv.laws.stress(f) + mv.laws.viscous_stress(f))
"""

from ufl import Identity, tr
from ufl.core.expr import Expr

from .physics.fields import Fields

__all__ = ["elastic_stress", "growth", "permeability", "stress", "viscous_stress"]


def elastic_stress(f: Fields) -> Expr:
    """The stress of the material's `SolidLaw`; by default 2μ ε + λ tr(ε) I."""
    return f.softening * f.solid.stress(f)


def viscous_stress(f: Fields) -> Expr:
    """μ1 D + μ2 tr(D) I"""
    D = f.strain_rate
    return f.material.mu1 * D + f.material.mu2 * tr(D) * Identity(f.dimension)


def stress(f: Fields) -> Expr:
    """The Cauchy stress of the solid, without the pore pressure."""
    return elastic_stress(f) + viscous_stress(f)


def growth(f: Fields) -> Expr:
    """α ε: the tissue remodels towards its present shape."""
    return f.material.alpha * f.strain


def permeability(f: Fields) -> Expr:
    """κ, with the Darcy flux −κ ∇p. A matrix K turns with the tissue: κ = R K Rᵀ."""
    kappa = f.material.kappa
    return f.rotation * kappa * f.rotation.T if kappa.ufl_shape else kappa
