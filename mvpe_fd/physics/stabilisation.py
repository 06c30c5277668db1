"""The terms that keep the pressure from oscillating. docs/explanation/stabilisation.md has why."""

from operator import add, mul

import ufl
from ufl import dot, grad
from ufl.classes import Jacobian
from ufl.core.expr import Expr

from ..fem.spaces import Symbols
from .balances import Past
from .fibres import FibreFamily
from .fields import Fields
from .solid_law import effective_viscosity, springs, viscosity
from .stiffness import step_moduli_along


class Isotropic:
    """The paper's term, ∫ J β ∇p·∇ψ − J° β ∇°p°·∇°ψ, with β = `size`."""

    def __init__(self, beta: Expr, past: Past) -> None:
        self.size, self._past = beta, past

    def diffusion(self, fields: Fields, pressure: Expr, psi: Expr) -> Expr:
        """The part of the integrand that is linear in the new pressure."""
        return fields.volume_ratio * self.size * dot(fields.grad(pressure), fields.grad(psi))

    def integrand(self, new: Fields, test: Symbols) -> Expr:
        def flow(fields: Fields) -> Expr:
            return self.diffusion(fields, fields.pressure, test["p"])

        return flow(new) - self._past(flow)

    def initial(self, _pressure: Expr) -> Symbols:
        return {}

    def updates(self, _pressure: Expr) -> Symbols:
        return {}


class WithMemory:
    """For beta = "auto": ∫ J B (∇₀p − s)·∇₀ψ, with B = `size` Σ e⊗e over the edges e.

    It keeps a field g, the memory: the part of ∇₀p that the cell's elastic stress carries. s is
    what remodelling leaves of g after a step. Each Maxwell branch has a memory of its own, and s is
    then their sum. The initial edges serve at any deformation, as e·∇₀p is the difference along an
    edge. Where the stiffness depends on the strain, each edge takes its own from the `old` state.
    """

    def __init__(self, new: Fields, old: Fields, memory: Symbols, dt: Expr, mesh: ufl.Mesh) -> None:
        solid, mu_eff = new.solid, effective_viscosity(new.solid, dt)
        sides = [Jacobian(mesh)[:, i] for i in range(len(new.x))]
        edges = sides + [a - b for i, a in enumerate(sides) for b in sides[:i]]
        self._edges = sum(ufl.outer(e, e) for e in edges)
        self.size = 1 / (2 * (len(sides) + 1) * mu_eff)
        # A hyperelastic solid stiffens as J falls. With the new J, the term would be too weak.
        self._weight = old.volume_ratio if old.inelastic is not None else None

        self._kept = {
            name: memory[name] / (1 + rate * dt)
            for name, (_, rate) in zip(memory, springs(solid), strict=True)
        }
        if new.fibres or old.inelastic is not None:
            resistances = _resistances_along(edges, new, old, dt)
            parts = [
                ufl.outer(e, e) / (viscosity(solid) + sum(of_springs))
                for e, *of_springs in zip(edges, *resistances, strict=True)
            ]
            self._edges, mean = mu_eff * sum(parts), ufl.inv(self._edges)
            shares = [mean * sum(map(mul, of_edges, parts)) for of_edges in resistances]
        else:  # all edges are alike
            shares = [dt * m.confined / (1 + rate * dt) / mu_eff for m, rate in springs(solid)]
        self._shares = dict(zip(memory, shares, strict=True))

    def diffusion(self, fields: Fields, pressure: Expr, psi: Expr) -> Expr:
        return self._product(fields, grad(pressure), psi)

    def integrand(self, new: Fields, test: Symbols) -> Expr:
        return self._product(new, grad(new.pressure) - sum(self._kept.values()), test["p"])

    def initial(self, pressure: Expr) -> Symbols:
        """g = ∇₀p"""
        return {"g": grad(pressure)}

    def updates(self, pressure: Expr) -> Symbols:
        """g = s + θ (∇₀p − s), where θ is the elastic share of the resistance to the step"""
        return self._memories(grad(pressure) - sum(self._kept.values()))

    def _memories(self, excess: Expr) -> Symbols:
        return {name: s + self._shares[name] * excess for name, s in self._kept.items()}

    def _product(self, fields: Fields, slope: Expr, psi: Expr) -> Expr:
        J = fields.volume_ratio if self._weight is None else self._weight
        return J * self.size * dot(self._edges * slope, grad(psi))


class WithInertia(WithMemory):
    """The term of "auto" for a tissue in which waves cross a cell before viscosity damps them.

    The term stands for a velocity b within each cell, which the unbalanced force drives:

        b = −B (∇₀p + Fᵀ(ρ Dw/Dt − f) + 2ρ FᵀF (b − b°)/Δt − s)

    So a pressure that only balances the weight or the inertia drives none. b adds to the flow. Its
    momentum adds to the tissue's, which keeps the mass matrix symmetric. The factor 2 is b's mean
    square over the square of its mean; any factor over 1 keeps that matrix positive.
    """

    def __init__(
        self, new: Fields, past: Past, memory: Symbols, b_old: Expr, dt: Expr, mesh: ufl.Mesh
    ) -> None:
        old, size = past.levels[0], len(new.x)
        super().__init__(new, old, memory, dt, mesh)
        J, rho = new.volume_ratio, new.material.rho
        # That of the last step, so that the inverse below stays out of the Jacobian.
        F = ufl.Identity(size) + grad(old.displacement)
        acceleration = (new.velocity - past(lambda f: f.volume_ratio * f.velocity) / J) / dt
        mass, B = 2 * rho * F.T * F / dt, self.size * self._edges
        force = grad(new.pressure) + F.T * (rho * acceleration - new.load.body_force)
        force -= sum(self._kept.values())
        self._mobility = ufl.inv(ufl.Identity(size) + B * mass) * B
        self._b = -self._mobility * (force - mass * b_old)
        self._excess = force + mass * (self._b - b_old)
        self._inertia = rho * F * (self._b - b_old) / dt

    def diffusion(self, fields: Fields, pressure: Expr, psi: Expr) -> Expr:
        return fields.volume_ratio * dot(self._mobility * grad(pressure), grad(psi))

    def integrand(self, new: Fields, test: Symbols) -> Expr:
        return new.volume_ratio * (dot(self._inertia, test["w"]) - dot(self._b, grad(test["p"])))

    def initial(self, _pressure: Expr) -> Symbols:
        """g = 0, as inertia balances any initial pressure gradient."""
        return {}

    def updates(self, _pressure: Expr) -> Symbols:
        return self._memories(self._excess) | {"b": self._b}


def _resistances_along(edges: list[Expr], new: Fields, old: Fields, dt: Expr) -> list[list[Expr]]:
    """Return what each spring adds to μ_eff along each edge. The solid's includes its fibres."""
    directions = [old.along([*edge, 0, 0][:3]) for edge in edges]
    solid, *branches = step_moduli_along(new if old.inelastic is None else old, directions, dt)
    fibres = [_fibres_along(edge, old) / (1 + new.solid.alpha * dt) for edge in edges]
    return [[dt * modulus for modulus in own] for own in (map(add, solid, fibres), *branches)]


def _fibres_along(edge: Expr, fields: Fields) -> Expr:
    """Return the modulus of the taut fibres along an edge, as a continuous function of strain."""
    modulus, size = 0, ufl.sqrt(ufl.inner(fields.strain, fields.strain) + 1e-24)
    for fibres in fields.fibres:
        family, initial = FibreFamily(fibres, fields), fibres.direction
        tautness = ufl.min_value(1, ufl.max_value(5 * family.extension / size, 0))
        along = sum(e * initial[i] for i, e in enumerate(edge)) ** 2
        alignment = along / (dot(edge, edge) * dot(initial, initial))
        modulus += family.taut_modulus() * tautness * alignment**2
    return modulus
