"""The terms that keep the pressure from oscillating. docs/explanation/stabilisation.md has why."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import ufl
from ufl import dot, grad
from ufl.core.expr import Expr

from ..case.no_fluid import has_fluid
from ..case.quantities import VECTOR
from ..case.sections import degree_of
from ..errors import InputError
from ..fem.corners import edge_spread, edges
from ..fem.spaces import Symbols
from ..mesh.checks.oscillations import needs_inertia
from ..mesh.interfaces import share_of_stabilisation
from ..model.user_physics import remodels
from .edge_moduli import along_edges
from .fields import Fields
from .matrix_functions import inverse_root
from .solid_law import effective_viscosity, viscosity
from .state_fields import DG0, UPDATED, StateField
from .tangents import Tangents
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
        self._beta = problem.method.beta if has_fluid(problem) else None
        self._degree = degree_of(problem.method)
        self.memories = Tangents(meshed).names if self._beta == "auto" else []
        self._shares = share_of_stabilisation(meshed)

    def fields(self) -> list[StateField]:
        fields = [StateField(name, UPDATED, VECTOR, DG0, is_result=False) for name in self.memories]
        if self.has_inertia:
            fields.append(fields[0]._replace(name=FINE_VELOCITY, element=("DG", self._degree - 1)))
        return fields

    def set_up(self, model: Model) -> None:
        super().set_up(model)
        if self._beta == "paper":
            self._h = model.coefficients.real(model.geometry.diameter)
        elif self._beta in ("auto", None):
            self._size, shares, domain = ufl.zero(), self._shares, model.domain
            self._share = 1 if shares is None else domain.fixed_function(domain.cell_space, shares)
        else:
            self._size = model.constitutive.values["beta"]

    def initial(self, f: Fields) -> Symbols:
        """g = ∇₀p, unless inertia balances the initial pressure gradient."""
        return {MEMORY: grad(f.pressure)} if self.memories and not self.has_inertia else {}

    def residual(self, f: Fields, test: Symbols, rate: Rates) -> Form:
        formula, rule = self._formula(rate), self.model.rule
        is_per_cell = self._degree == 1 if self.has_inertia else self._is_per_cell()  # as b or B is
        dx = rule.at_centres if is_per_cell else rule.dx(0, *formula.data)
        return formula.integrand(f, test) * dx

    def updates(self, f: Fields, rate: Rates) -> Symbols:
        return self._formula(rate).updates(f.pressure)

    def preconditioner(self, f: Fields, rate: Rates, trial: Symbols, test: Symbols) -> Symbols:
        diffusion = self._formula(rate).diffusion(f, trial["p"], test["p"])
        return {"p": diffusion * self.model.rule.at_centres}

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
        if self._shares is not None:
            beta = beta * self._shares[self.model.domain.own_cells]
        return beta, 1 + 2 * beta * inertia if self.has_inertia else 1.0

    def _is_per_cell(self) -> bool:
        return self._beta == "auto" and self.model.problem.method.stiffness == "tangent"

    def _formula(self, rate: Rates) -> Isotropic | WithMemory:
        model, new = self.model, rate.new
        if self._beta != "auto":
            return Isotropic(self.fixed_beta(new), rate)
        if not remodels(model.problem.laws, new, model.coefficients):  # nor may the memory, then
            new = new.replace(material=dataclasses.replace(new.material, alpha=ufl.zero()))
        rate = rate._replace(new=new)
        return (WithInertia if self.has_inertia else WithMemory)(rate, *self._sizes(rate))

    def _sizes(self, rate: Rates) -> tuple[Expr, Symbols, Symbols]:
        """Return B, and by the name of each memory its share θ and its rate of decay.

        B = M^(−1/2) (Σ e⊗e) M^(−1/2)/(2 (d + 1)), with the cell's edges e and the resistance M that
        the step meets. It is taken back to the initial mesh, as e·∇p is the same on both.
        """
        model, new, old, dt = self.model, rate.new, rate.past[0], rate.dt
        mesh, factor = model.domain.mesh, self._share / (2 * (len(new.x) + 1))
        springs = model.tangents.springs(new, old)
        decays = {name: spring.rate for name, spring in springs.items()}
        if model.problem.method.stiffness == "moduli" and (new.fibres or old.inelastic is not None):
            B, in_order = along_edges(edges(mesh), new, old, dt)
            return factor * B, dict(zip(springs, in_order, strict=True)), decays
        parts = {name: dt * modulus / (1 + loss * dt) for name, (modulus, loss) in springs.items()}
        M = sum(parts.values(), model.tangents.viscosity(rate))
        if not model.tangents.are_kept:  # M is the number μ_eff
            return factor * edge_spread(mesh) / M, {n: own / M for n, own in parts.items()}, decays
        F = ufl.Identity(len(new.x)) + grad(old.displacement)
        root, back = ufl.inv(F) * inverse_root(M) * F, ufl.inv(M) * ufl.inv(F).T
        shares = {name: F.T * own * back for name, own in parts.items()}
        return factor * root * edge_spread(mesh) * root.T, shares, decays


class Isotropic:
    """The paper's term, ∫ J β ∇p·∇ψ − J° β ∇°p°·∇°ψ, with β = `size`."""

    def __init__(self, beta: Expr, rate: Rates) -> None:
        self.size, self.data, self._rate = beta, [beta], rate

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
    """For beta = "auto": ∫ J B (∇₀p − s)·∇₀ψ

    It keeps a field g, the memory: the part of ∇₀p that the cell's elastic stress carries. s is
    what remodelling leaves of g after a step. Each spring has a memory of its own, with its share
    of the resistance and its rate of decay, and s is then their sum.
    """

    def __init__(self, step: Rates, B: Expr, shares: Symbols, decays: Symbols) -> None:
        old, self._B, self._shares = step.past[0], B, shares
        self.data = [effective_viscosity(step.new.solid, step.dt)]
        # A hyperelastic solid stiffens as J falls. With the new J, the term would be too weak.
        self._weight = old.volume_ratio if old.inelastic is not None else None
        self._kept = {n: step.start_of(n) / (1 + decay * step.dt) for n, decay in decays.items()}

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
        return J * dot(self._B * slope, grad(psi))


class WithInertia(WithMemory):
    """The term of "auto" for a tissue in which waves cross a cell before viscosity damps them.

    The term stands for a velocity b within each cell, which the unbalanced force drives:

        b = −B (∇₀p + Fᵀ(ρ Dw/Dt − f) + 2ρ FᵀF (b − b°)/Δt − s)

    So a pressure that only balances the weight or the inertia drives none. b adds to the flow. Its
    momentum adds to the tissue's, which keeps the mass matrix symmetric. The factor 2 is b's mean
    square over the square of its mean; any factor over 1 keeps that matrix positive.
    """

    def __init__(self, step: Rates, B: Expr, shares: Symbols, decays: Symbols) -> None:
        super().__init__(step, B, shares, decays)
        new, old, dt, size = step.new, step.past[0], step.dt, len(step.new.x)
        b_old = step.start_of(FINE_VELOCITY)
        J, rho = new.volume_ratio, new.material.rho
        # That of the last step, so that the inverse below stays out of the Jacobian.
        F = ufl.Identity(size) + grad(old.displacement)
        acceleration = (new.velocity - step.before(lambda f: f.volume_ratio * f.velocity) / J) / dt
        mass = 2 * rho * F.T * F / dt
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
