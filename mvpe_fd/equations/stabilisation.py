"""The term for each choice of `method.beta`. docs/explanation/stabilisation.md derives it."""

import ufl
from ufl import dot, grad
from ufl.classes import Jacobian
from ufl.core.expr import Expr

from ..fem.spaces import Symbols
from ..physics.elastic_moduli import effective_viscosity
from ..physics.fields import Fields
from ..schema.quantities import given
from .balances import Past


class Isotropic:
    """The paper's term, ∫ J β ∇p·∇ψ − J° β ∇°p°·∇°ψ, with β = `size`."""

    def __init__(self, beta: Expr, past: Past) -> None:
        self.size, self._past = beta, past

    def diffusion(self, fields: Fields, pressure: Expr, psi: Expr) -> Expr:
        """The part of the integrand that is linear in the new pressure."""
        return fields.volume_ratio * self.size * dot(fields.grad(pressure), fields.grad(psi))

    def integrand(self, new: Fields, psi: Expr) -> Expr:
        def flow(fields: Fields) -> Expr:
            return self.diffusion(fields, fields.pressure, psi)

        return flow(new) - self._past(flow)

    def initial(self, _pressure: Expr) -> Symbols:
        return {}

    def updates(self, _pressure: Expr) -> Symbols:
        return {}


class WithMemory:
    """∫ J B (∇₀p − s)·∇₀ψ, with B = `size` Σ e⊗e over the cell's initial edges e.

    The memory g is the part of ∇₀p that the cell's elastic stress carries, and s is what
    remodelling leaves of it after a step. Deformation does not change e·∇₀p, the difference of p
    along an edge.
    """

    def __init__(self, new: Fields, old: Fields, memory: Expr, dt: Expr, mesh: ufl.Mesh) -> None:
        m, mu_eff = new.material, effective_viscosity(given(new.material), dt)
        sides = [Jacobian(mesh)[:, i] for i in range(len(new.x))]
        edges = sides + [a - b for i, a in enumerate(sides) for b in sides[:i]]
        self._edges = sum(ufl.outer(e, e) for e in edges)
        self.size = 1 / (2 * (len(sides) + 1) * mu_eff)
        self._kept = memory / (1 + m.alpha * dt)
        self._elastic_share = 1 - (m.mu1 + m.mu2) / mu_eff
        if new.fibres:  # they add to μ_eff, along each edge by as much as they stiffen it
            per_modulus, bare = dt / (1 + m.alpha * dt) / mu_eff, self._edges
            self._edges = sum(
                ufl.outer(e, e) / (1 + per_modulus * _fibres_along(e, old)) for e in edges
            )
            viscous_share = (1 - self._elastic_share) * ufl.inv(bare) * self._edges
            self._elastic_share = ufl.Identity(len(sides)) - viscous_share

    def diffusion(self, fields: Fields, pressure: Expr, psi: Expr) -> Expr:
        return self._product(fields, grad(pressure), psi)

    def integrand(self, new: Fields, psi: Expr) -> Expr:
        return self._product(new, grad(new.pressure) - self._kept, psi)

    def initial(self, pressure: Expr) -> Symbols:
        """g = ∇₀p"""
        return {"g": grad(pressure)}

    def updates(self, pressure: Expr) -> Symbols:
        """g = s + θ (∇₀p − s)"""
        return {"g": self._kept + self._elastic_share * (grad(pressure) - self._kept)}

    def _product(self, fields: Fields, slope: Expr, psi: Expr) -> Expr:
        return fields.volume_ratio * self.size * dot(self._edges * slope, grad(psi))


def _fibres_along(edge: Expr, fields: Fields) -> Expr:
    """The modulus along an edge of those fibres that are taut. It is continuous in the strain."""
    modulus, size = 0, ufl.sqrt(ufl.inner(fields.strain, fields.strain) + 1e-24)
    for fibres in fields.fibres:
        a, initial = fields.along(fibres.direction), fibres.direction
        tautness = ufl.min_value(1, ufl.max_value(10 * dot(a, fields.strain * a) / size, 0))
        alignment = sum(e * initial[i] for i, e in enumerate(edge)) ** 2
        modulus += (
            fibres.modulus * tautness * (alignment / (dot(edge, edge) * dot(initial, initial))) ** 2
        )
    return modulus
