"""The pressure stabilisation ∫ J (B∇p)·∇ψ − J° (B∇°p°)·∇°ψ, for each choice of B."""

from dataclasses import dataclass

import ufl
from ufl import dot, grad
from ufl.classes import Jacobian
from ufl.core.expr import Expr

from ..checks.layout import Layout
from ..fields import Fields
from ..inputs.materials import effective_viscosity
from ..inputs.schema import given
from .coefficients import Coefficients


@dataclass(frozen=True)
class Stabilisation:
    """B = size × I, or B = size × Σ e⊗e over the deformed cell's edges if `edges` is set."""

    size: Expr
    edges: Expr | None = None

    def integrand(self, fields: Fields, pressure: Expr, psi: Expr) -> Expr:
        """J (B∇p)·∇ψ in the configuration of `fields`."""
        if self.edges is None:
            product = dot(fields.grad(pressure), fields.grad(psi))
        else:
            # e·∇p is the difference of p along an edge, which deformation does not change.
            product = dot(self.edges * grad(pressure), grad(psi))
        return fields.volume_ratio * self.size * product


def choose(layout: Layout, fields: Fields, coefficients: Coefficients) -> Stabilisation:
    beta = layout.problem.method.beta
    if beta == "auto":
        return automatic(fields, coefficients.dt, coefficients.mesh)
    if beta == "paper":
        return from_paper(fields, coefficients.real(layout.geometry.diameter))
    return Stabilisation(coefficients.convert("method.beta", beta))


def automatic(fields: Fields, dt: Expr, mesh: ufl.Mesh) -> Stabilisation:
    """B = Σ e⊗e / (2 (d + 1) μ_eff)"""
    corners = fields.dimension + 1
    sides = [Jacobian(mesh)[:, i] for i in range(fields.dimension)]
    edges = sides + [a - b for i, a in enumerate(sides) for b in sides[:i]]
    mu_eff = effective_viscosity(given(fields.material), dt)
    return Stabilisation(1 / (2 * corners * mu_eff), sum(ufl.outer(e, e) for e in edges))


def from_paper(fields: Fields, diameter: Expr) -> Stabilisation:
    """β = max(0, h²/(4 (μ1 + μ2)) − κ)"""
    m = fields.material
    return Stabilisation(ufl.max_value(0, diameter**2 / (4 * (m.mu1 + m.mu2)) - m.kappa))
