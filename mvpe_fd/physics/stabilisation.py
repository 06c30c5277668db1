"""The terms that keep the pressure from oscillating. docs/explanation/stabilisation.md has why."""

from __future__ import annotations

import dataclasses
from operator import add, mul
from typing import TYPE_CHECKING

import numpy as np
import ufl
from ufl import dot, grad
from ufl.classes import Jacobian
from ufl.core.expr import Expr

from ..case.quantities import VECTOR
from ..case.solid_laws import memory_names
from ..errors import InputError
from ..fem.spaces import Symbols
from ..mesh.checks.oscillations import needs_inertia
from ..model.user_physics import remodels
from .fibres import FibreFamily
from .fields import Fields
from .solid_law import effective_viscosity, springs, viscosity, with_values
from .state_fields import DG0, UPDATED, StateField
from .stiffness import step_moduli_along
from .term import Term

if TYPE_CHECKING:
    from ufl import Form

    from ..mesh.meshed_problem import MeshedProblem
    from ..model.model import Model
    from .rates import Rates


MEMORY = "g"  # the past pressure gradient that "auto" remembers
FINE_VELOCITY = "b"  # the velocity within each cell that it stands for, if it needs inertia


class Stabilisation(Term):
    """The term that `method.beta` asks for. "auto" may need inertia, or else it would ring."""

    is_nonlinear = loads_the_start = False

    def __init__(self, meshed: MeshedProblem) -> None:
        super().__init__()
        problem, self.has_inertia = meshed.problem, needs_inertia(meshed)
        self._beta, self._degree = problem.method.beta, int(problem.method.degree or 1)
        self.memories = memory_names(problem) if self._beta == "auto" else []

    def fields(self) -> list[StateField]:
        fields = [StateField(name, UPDATED, VECTOR, DG0, is_result=False) for name in self.memories]
        if self.has_inertia:
            fields.append(fields[0]._replace(name=FINE_VELOCITY, element=("DG", self._degree - 1)))
        return fields

    def set_up(self, model: Model) -> None:
        super().set_up(model)
        if self._beta == "paper":
            self._h = model.coefficients.real(model.geometry.diameter)
        elif self._beta == "auto":
            self._size = ufl.zero()
        else:
            self._size = model.coefficients.convert("method.beta", self._beta)

    def initial(self, f: Fields) -> Symbols:
        """g = ∇₀p, unless inertia balances the initial pressure gradient."""
        return {MEMORY: grad(f.pressure)} if self.memories and not self.has_inertia else {}

    def residual(self, f: Fields, test: Symbols, rate: Rates) -> Form:
        formula, rule = self._formula(rate), self.model.rule
        is_per_cell = self.has_inertia and self._degree == 1  # as b is
        dx = rule.at_centres if is_per_cell else rule.dx(0, formula.size)
        return formula.integrand(f, test) * dx

    def updates(self, f: Fields, rate: Rates) -> Symbols:
        return self._formula(rate).updates(f.pressure)

    def preconditioner(self, f: Fields, rate: Rates, trial: Symbols, test: Symbols) -> Symbols:
        return {
            "p": self._formula(rate).diffusion(f, trial["p"], test["p"]) * self.model.rule.dx(1)
        }

    def fixed_beta(self, f: Fields) -> Expr:
        """Return β, or zero if it is "auto"."""
        if self._beta != "paper":
            return self._size
        if f.solid.kappa.ufl_shape:
            raise InputError('method.beta: "paper" needs a scalar kappa. Use "auto".')
        return ufl.max_value(0, self._h**2 / (4 * viscosity(f.solid)) - f.solid.kappa)

    def in_cells(
        self, fixed: np.ndarray, mu_eff: np.ndarray, inertia: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """Return about β in each cell, and the factor by which `inertia` = ρ/Δt slows its flow."""
        if self._beta != "auto":
            return fixed, 1.0
        cells = self.model.domain.own
        beta = cells.edge_squares / cells.dimension / (2 * (cells.dimension + 1) * mu_eff)
        return beta, 1 + 2 * beta * inertia if self.has_inertia else 1.0

    def _formula(self, rate: Rates) -> Isotropic | WithMemory:
        model, new = self.model, rate.new
        if self._beta != "auto":
            return Isotropic(self.fixed_beta(new), rate)
        if not remodels(model.problem.laws, new, model.coefficients):  # nor may the memory, then
            new = new.replace(material=dataclasses.replace(new.material, alpha=ufl.zero()))
        kind = WithInertia if self.has_inertia else WithMemory
        return kind(rate._replace(new=new), self.memories, model.domain.mesh)


class Isotropic:
    """The paper's term, ∫ J β ∇p·∇ψ − J° β ∇°p°·∇°ψ, with β = `size`."""

    def __init__(self, beta: Expr, rate: Rates) -> None:
        self.size, self._rate = beta, rate

    def diffusion(self, fields: Fields, pressure: Expr, psi: Expr) -> Expr:
        """The part of the integrand that is linear in the new pressure."""
        return fields.volume_ratio * self.size * dot(fields.grad(pressure), fields.grad(psi))

    def integrand(self, new: Fields, test: Symbols) -> Expr:
        def flow(fields: Fields) -> Expr:
            return self.diffusion(fields, fields.pressure, test["p"])

        return flow(new) - self._rate.before(flow)

    def updates(self, _pressure: Expr) -> Symbols:
        return {}


class WithMemory:
    """For beta = "auto": ∫ J B (∇₀p − s)·∇₀ψ, with B = `size` Σ e⊗e over the edges e.

    It keeps a field g, the memory: the part of ∇₀p that the cell's elastic stress carries. s is
    what remodelling leaves of g after a step. Each Maxwell branch has a memory of its own, and s is
    then their sum. The initial edges serve at any deformation, as e·∇₀p is the difference along an
    edge. Where the stiffness depends on the strain, each edge takes its own from the `old` state.
    """

    def __init__(self, step: Rates, memories: list[str], mesh: ufl.Mesh) -> None:
        new, old, dt = step.new, step.past[0], step.dt
        memory = {name: step.start_of(name) for name in memories}
        solid = with_values(new.solid, stiffer_by=old.softening)
        mu_eff = effective_viscosity(solid, dt)
        edges = _edges(mesh)
        self._edges = sum(ufl.outer(e, e) for e in edges)
        self.size = 1 / (2 * (len(new.x) + 1) * mu_eff)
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

    def __init__(self, step: Rates, memories: list[str], mesh: ufl.Mesh) -> None:
        super().__init__(step, memories, mesh)
        new, old, dt, size = step.new, step.past[0], step.dt, len(step.new.x)
        b_old = step.start_of(FINE_VELOCITY)
        J, rho = new.volume_ratio, new.material.rho
        # That of the last step, so that the inverse below stays out of the Jacobian.
        F = ufl.Identity(size) + grad(old.displacement)
        acceleration = (new.velocity - step.before(lambda f: f.volume_ratio * f.velocity) / J) / dt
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

    def updates(self, _pressure: Expr) -> Symbols:
        return self._memories(self._excess) | {FINE_VELOCITY: self._b}


def _edges(mesh: ufl.Mesh) -> list[Expr]:
    """Return the vectors along the initial edges of a cell."""
    sides = [Jacobian(mesh)[:, i] for i in range(mesh.geometric_dimension)]
    return sides + [a - b for i, a in enumerate(sides) for b in sides[:i]]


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
    return fields.softening * modulus
