"""The terms that keep the pressure from oscillating. docs/explanation/stabilisation.md has why."""

import ufl
from ufl import dot, grad
from ufl.classes import Jacobian
from ufl.core.expr import Expr

from ..fem.spaces import Symbols
from ..physics.fields import Fields
from ..physics.solid_law import effective_viscosity, springs, viscosity
from .balances import Past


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
    edge.
    """

    def __init__(self, new: Fields, old: Fields, memory: Symbols, dt: Expr, mesh: ufl.Mesh) -> None:
        solid, mu_eff = new.solid, effective_viscosity(new.solid, dt)
        sides = [Jacobian(mesh)[:, i] for i in range(len(new.x))]
        edges = sides + [a - b for i, a in enumerate(sides) for b in sides[:i]]
        self._edges = sum(ufl.outer(e, e) for e in edges)
        self.size = 1 / (2 * (len(sides) + 1) * mu_eff)
        whole = per_resistance = 1
        if new.fibres:  # they add to μ_eff, along each edge by as much as they stiffen it
            per_modulus, bare = dt / (1 + solid.alpha * dt) / mu_eff, self._edges
            self._edges = sum(
                ufl.outer(e, e) / (1 + per_modulus * _fibres_along(e, old)) for e in edges
            )
            whole, per_resistance = ufl.Identity(len(sides)), ufl.inv(bare) * self._edges

        self._kept, resistances = {}, {}
        for name, (moduli, rate) in zip(memory, springs(solid), strict=True):
            self._kept[name] = memory[name] / (1 + rate * dt)
            resistances[name] = dt * moduli.confined / (1 + rate * dt)
        # The solid, with its fibres, gets the share that the viscosity and the branches leave.
        resistances.pop("g")
        self._shares = {name: r / mu_eff * per_resistance for name, r in resistances.items()}
        others = viscosity(solid) + sum(resistances.values())
        self._shares["g"] = whole - others / mu_eff * per_resistance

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
        return fields.volume_ratio * self.size * dot(self._edges * slope, grad(psi))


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


def _fibres_along(edge: Expr, fields: Fields) -> Expr:
    """Return the modulus of the taut fibres along an edge, as a continuous function of strain."""
    modulus, size = 0, ufl.sqrt(ufl.inner(fields.strain, fields.strain) + 1e-24)
    for fibres in fields.fibres:
        a, initial = fields.along(fibres.direction), fibres.direction
        tautness = ufl.min_value(1, ufl.max_value(10 * dot(a, fields.strain * a) / size, 0))
        alignment = sum(e * initial[i] for i, e in enumerate(edge)) ** 2
        modulus += (
            fibres.modulus * tautness * (alignment / (dot(edge, edge) * dot(initial, initial))) ** 2
        )
    return modulus
