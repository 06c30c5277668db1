"""The balance of a species. docs/explanation/transport.md tells how it keeps total and sign."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import lazy_ufl as ufl
from ..lazy_ufl import dot, max_value, min_value, sqrt, vanishes
from ..scalar_functions import seamless_zero

if TYPE_CHECKING:
    from ufl import Form
    from ufl.core.expr import Expr

    from ...fem.quadrature import Quadrature
    from ..fields import Fields
    from ..rates import Rates
    from .table import Species


_STEEPEST = 3  # the limiter acts once z differs along an edge by this many times its lower end
_GRAZING = 0.05  # a drain turns from inflow to outflow over this share of the flow, not at once
_STILL = 1e-9  # cells per step: a slower drift may be round-off, and has no direction
_ROUNDING = 1e-3  # rounds off |weight| at zero, the kink on which a right angle would sit


class Transport:
    """The weak forms of one species, with the coefficients `terms` and the test function ψ."""

    def __init__(self, name: str, terms: Species, psi: Expr, rate: Rates, rule: Quadrature) -> None:
        self._name, self._terms, self._psi, self._rate, self._rule = name, terms, psi, rate, rule
        self._f, self._z = rate.new, rate.new.species[name]
        self._edges = list(_Edge.all(rate.new, rule.mesh))

    def balance(self, constrained: Expr | None) -> Form:
        """∫ [D(J z)/Dt − J R] ψ + J (D ∇z − z v)·∇ψ, with v = Σ χ ∇c + a q

        `constrained` is 1 at the vertices where a side holds the species.
        """
        f, z, psi, terms = self._f, self._z, self._psi, self._terms
        J, D = f.volume_ratio, terms.diffusion
        pulls = (chi * f.grad(f.species[c]) for c, chi in (terms.taxis or {}).items())
        v = sum(pulls, terms.drift * f.darcy_flux)
        flux = D * dot(f.grad(z), f.grad(psi)) + sum(
            (edge.advection(z, v, D) + edge.limiter(z, v, D, constrained)) * edge.difference(psi)
            for edge in self._edges
        )
        change = self._rate.slow(
            lambda f: f.volume_ratio * f.species[self._name], J * terms.reaction
        )
        storage = change * psi * self._rule.lumped
        return storage if vanishes(flux) else storage + f.pace * J * flux * self._rule.at_centres

    def carried_out(self, inflow: Expr) -> Expr:
        """a z max(−g, 0) ψ: what the fluid takes along through a side whose `inflow` g is known."""
        return self._f.pace * max_value(-self._terms.drift * inflow, 0) * self._z * self._psi

    def drained_out(self, drained: Expr, inflows: Sequence[tuple[Expr, Any]]) -> Form:
        """Let out of each `drained` vertex, at its value of z, all the fluid that it receives.

        That comes along the edges, from the vertex's own volume, and from other sides. The flux q·n
        on the facets would miss much of it near the end of a drain, and z would pile up.
        """
        f, z, psi, a, rate = self._f, self._z, self._psi, self._terms.drift, self._rate
        J, v = f.volume_ratio, a * f.darcy_flux
        supply = a * (f.load.fluid_source - rate.fast(lambda f: f.volume_ratio) / J)
        along_edges = ufl.zero()
        for edge in self._edges:
            tail, head = map(math.prod, zip(*map(edge.at_ends, (drained, z, psi)), strict=True))
            along_edges += edge.flow(v) * (head - tail)

        outwards = f.grad(drained)
        size = sqrt(dot(v, v) * dot(outwards, outwards) + supply**2 + (_STILL / rate.dt) ** 2)
        is_leaving = max_value(0, min_value((dot(v, outwards) + supply / 2) / (_GRAZING * size), 1))
        is_leaving = f.pace * is_leaving
        leaving = is_leaving * drained * z * psi
        form = J * is_leaving * along_edges * self._rule.at_centres
        form += J * supply * leaving * self._rule.lumped
        return sum((a * inflow * leaving * ds for inflow, ds in inflows), form)


class _Edge:
    """The edge of a cell from its corner i to its corner j, and the flows of a species along it.

    Flows are per volume, at the cell's centre. Summed over the edges, `weight` (a_i − a_j)(b_i −
    b_j) is ∇a·∇b. The weight is negative opposite an obtuse angle.
    """

    def __init__(self, fields: Fields, mesh: ufl.Mesh, i: int, j: int) -> None:
        xi, dimension = ufl.classes.CellCoordinate(mesh), mesh.geometric_dimension
        hats = [fields.grad(hat) for hat in (1 - sum(xi), *xi)]
        corners = np.eye(dimension + 1)[:, 1:] - 1 / (dimension + 1)
        self._ends = [
            ufl.classes.Jacobian(mesh) * ufl.as_vector(corners[k].tolist()) for k in (i, j)
        ]
        self._initial = ufl.classes.Jacobian(mesh) * ufl.as_vector(
            (corners[j] - corners[i]).round().tolist()
        )
        in_space = ufl.as_vector([*self._initial, 0][: fields.dimension])
        self._deformed, self._is_1d = fields.deformation_gradient * in_space, dimension == 1
        self.weight = -dot(hats[i], hats[j])
        self._size = sqrt(
            self.weight**2 + _ROUNDING * dot(hats[i], hats[i]) * dot(hats[j], hats[j])
        )

    @classmethod
    def all(cls, fields: Fields, mesh: ufl.Mesh) -> Iterator[_Edge]:
        pairs = itertools.combinations(range(mesh.geometric_dimension + 1), 2)
        return (cls(fields, mesh, i, j) for i, j in pairs)

    def difference(self, z: Expr) -> Expr:
        """z_i − z_j"""
        return -dot(ufl.grad(z), self._initial)

    def at_ends(self, z: Expr) -> list[Expr]:
        return [z + dot(ufl.grad(z), end) for end in self._ends]

    def flow(self, v: Expr) -> Expr:
        """The volume that the velocity v carries from i to j."""
        return self.weight * dot(v, self._deformed)

    def advection(self, z: Expr, v: Expr, D: Expr) -> Expr:
        """The flow that the velocity v carries, with enough upwinding not to oscillate."""
        if vanishes(v):
            return ufl.zero()
        central = self.flow(v) * sum(self.at_ends(z)) / 2
        size = self.weight if self._is_1d else self._size
        return central + size * self._upwinding(v, D) * self.difference(z)

    def limiter(self, z: Expr, v: Expr, D: Expr, constrained: Expr | None) -> Expr:
        """The flow that keeps z positive where a negative weight would drain the lower end."""
        if self._is_1d or (vanishes(v) and vanishes(D)):
            return ufl.zero()
        a, b = self.at_ends(z)
        if constrained is not None:  # a side supplies whatever is taken from it
            a_fixed, b_fixed = self.at_ends(constrained)
            a, b = a + a_fixed * max_value(b, 0), b + b_fixed * max_value(a, 0)
        bound = _STEEPEST * max_value(0, max_value(min_value(a, b), -max_value(a, b)))
        excess = self.difference(z) - max_value(-bound, min_value(self.difference(z), bound))
        if not vanishes(v):
            D = D + abs(dot(v, self._deformed)) / 2 - self._upwinding(v, D)
        return max_value(0, -self.weight) * D * excess

    def _upwinding(self, v: Expr, D: Expr) -> Expr:
        """The added diffusion: |v·e|/2 if D is zero, and of second order in the edge e if not."""
        # Its slope of −1 at D = 0 would hide what a little diffusion does on a finer mesh.
        D = D if vanishes(D) else ufl.conditional(ufl.eq(D, seamless_zero()), 0.0, D)
        return sqrt(D**2 + dot(v, self._deformed) ** 2 / 4 + 1e-200) - D
