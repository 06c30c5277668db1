"""The manufactured solution at degree 2, with two species, and for a neo-Hookean solid."""

from functools import cached_property, partial
from typing import Any

import ufl
from ufl import cos, dot, exp, sin, tr
from ufl.core.expr import Expr

import mvpe_fd as mv

from .manufactured import ACTIVE, ALPHA, LAMBDA, Exact, Run


class Quadratic(Run):
    """With a uniform pressure, which does not limit the order."""

    class EXACT(Exact):
        UNEVEN = 0

        def fluid_source(self) -> Expr:
            return tr(self.L)

        def inflow(self, _axis: int, _sign: int) -> Expr:
            return ufl.zero()

    def changes(self) -> dict:
        return {"method.degree": 2}

    def pairs(self, state: mv.State, exact: Exact) -> dict[str, tuple[Expr, Expr]]:
        return {"u": (state.displacement, exact.u), "ε": (state.strain, exact.strain)}


class _Species(Exact):
    """a diffuses by the sum of both, climbs b, and pulls. b drifts with the fluid."""

    @cached_property
    def amounts(self) -> dict[str, Expr]:
        x, t = self.x, self.t
        return {"a": 2 + sin(2 * x[0] - x[1] + t), "b": exp(-t) * (1.5 + cos(x[0] + 2 * x[1]))}

    @cached_property
    def total_stress(self) -> Expr:
        return super().total_stress + 0.2 * self.amounts["a"] * self.identity

    def flux(self, name: str) -> Expr:
        a, b = self.amounts.values()
        if name == "a":
            return -0.1 * (a + b) * self.grad(a) + 0.3 * a * self.grad(b)
        return -0.5 * self.grad(b) - 1.2 * b * self.seepage

    def reaction(self, name: str, f: mv.Fields) -> Expr:
        def exchange(a: Expr, b: Expr) -> Expr:
            return (1 if name == "a" else -1) * ufl.sqrt(a) * b

        z = self.amounts[name]
        needed = self.rate(z) + z * tr(self.L) + tr(self.grad(self.flux(name)))
        return exchange(**f.species) + needed - exchange(**self.amounts)


class WithSpecies(Run):
    EXACT = _Species

    def changes(self) -> dict:
        changes = {
            "load.active_stress": f"{ACTIVE} + 0.2 * a",
            "species.a": {"diffusion": "0.1 * (a + b)", "taxis": {"b": 0.3}},
            "species.b": {"diffusion": 0.5, "drift": 1.2},
        }
        for name in "ab":
            amount = self.datum(lambda e, name=name: e.amounts[name])
            changes[f"species.{name}.initial"] = amount
            changes[f"species.{name}.reaction"] = partial(self._reaction, name)
            changes |= {f"boundary.{side}.species.{name}": amount for side in ("left", "bottom")}
            for axis, side in enumerate(("right", "top")):
                changes[f"boundary.{side}.species_inflow.{name}"] = self.datum(
                    lambda e, name=name, axis=axis: -dot(e.flux(name), e.normal(axis, 1))
                )
        return changes

    def _reaction(self, name: str, f: mv.Fields) -> Expr:
        return self._exact.reaction(name, f)

    def pairs(self, state: mv.State, exact: _Species) -> dict[str, tuple[Expr, Expr]]:
        species = {name: (state.species[name], z) for name, z in exact.amounts.items()}
        return {"w": (state.velocity, exact.w), "p": (state.pressure, exact.p), **species}


class NeoHookean(Run):
    """In 2D. It starts strained, and grows and remodels so that G is a chosen field."""

    class EXACT(Exact):
        def __init__(self, *arguments: Any) -> None:
            super().__init__(*arguments)
            self.G = self.identity + self.strain
            self.b = self.F * self.G * self.F.T
            self.strain = (self.identity - ufl.inv(self.b)) / 2

        def elastic_terms(self, mu: Expr) -> dict[str, Expr]:
            Je, one = ufl.sqrt(ufl.det(self.b)), self.identity
            return {"shear": mu * (self.b - one) / Je, "dilation": LAMBDA * ufl.ln(Je) / Je * one}

        def growth(self) -> Expr:
            """Solve Γ G + G Γ = S, by the Cayley–Hamilton theorem."""
            G, adjugate = self.G, ufl.cofac(self.G)
            S = ALPHA * (ufl.inv(self.F.T * self.F) - G) - self.rate(G)
            return (ufl.det(G) * S + adjugate * S * adjugate) / (2 * tr(G) * ufl.det(G))

    def changes(self) -> dict:
        # Gripped all round. Where a held side meets a loaded one, the corner costs w 0.15 of order.
        sides = {
            f"boundary.{side}": self.datum(lambda e: e.w) for side in ("right", "bottom", "top")
        }
        loads = ["right.traction", "bottom.traction", "bottom.velocity_y", "top.normal_traction"]
        changes = {f"boundary.{key}": None for key in (*loads, "top again")}
        return (
            changes
            | {f"{s}.velocity": w for s, w in sides.items()}
            | {"material.law": "neo-hookean"}
        )
