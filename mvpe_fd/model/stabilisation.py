"""The term for each choice of `method.beta`. docs/explanation/stabilisation.md derives it."""

from operator import itemgetter

import ufl
from ufl import dot, grad
from ufl.classes import Jacobian
from ufl.core.expr import Expr

from ..checks.layout import Layout
from ..fields import Fields
from ..inputs.materials import effective_viscosity
from ..inputs.schema import given
from .coefficients import Coefficients
from .forms import Past
from .spaces import Symbols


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


def choose(
    layout: Layout, new: Fields, past: Past, past_state: Past, coefficients: Coefficients
) -> Isotropic | WithMemory:
    """`past` is that of the `Fields`, and `past_state` that of all the state's symbols."""
    beta, m = layout.problem.method.beta, new.material
    if beta == "auto":
        return WithMemory(
            new, past.levels[0], past_state(itemgetter("g")), coefficients.dt, coefficients.mesh
        )
    if beta == "paper":
        h = coefficients.real(layout.geometry.diameter)
        return Isotropic(ufl.max_value(0, h**2 / (4 * (m.mu1 + m.mu2)) - m.kappa), past)
    return Isotropic(coefficients.convert("method.beta", beta), past)
