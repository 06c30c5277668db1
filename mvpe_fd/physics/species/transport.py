"""The balance of a species. docs/explanation/transport.md tells how it keeps total and sign."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import ufl
from ufl import Form, dot, max_value, min_value, sqrt
from ufl.classes import CellCoordinate, Jacobian, Zero
from ufl.core.expr import Expr

from ...case.sections import Species
from ...fem.quadrature import Quadrature
from ..balances import Past
from ..fields import Fields

_STEEPEST = 3  # the limiter acts once z differs along an edge by this many times its lower end
_GRAZING = 0.05  # a drain turns from inflow to outflow over this share of the flow, not at once
_STILL = 1e-9  # cells per step: a slower drift may be round-off, and has no direction
_ROUNDING = 1e-3  # rounds off |weight| at zero, the kink on which a right angle would sit


def species_balance(
    name: str,
    terms: Species,
    new: Fields,
    past: Past,
    psi: Expr,
    dt: Expr,
    rule: Quadrature,
    held: Expr | None,
) -> Form:
    """∫ [(J z − J° z°)/Δt − J R] ψ + J (D ∇z − z v)·∇ψ, with v = Σ χ ∇c + a q

    `held` is 1 at the vertices where a side holds the species.
    """
    J, z, D = new.volume_ratio, new.species[name], terms.diffusion
    change = (J * z - past(lambda f: f.volume_ratio * f.species[name])) / dt
    pulls = (chi * new.grad(new.species[c]) for c, chi in (terms.taxis or {}).items())
    v = sum(pulls, terms.drift * new.darcy_flux)
    flows = [
        (edge.advection(z, v, D) + edge.limiter(z, v, D, held)) * edge.difference(psi)
        for edge in _Edge.all(new, rule.mesh)
    ]
    flux = D * dot(new.grad(z), new.grad(psi)) + sum(flows)
    balance = (change - J * terms.reaction) * psi * rule.lumped
    return balance if isinstance(flux, Zero) else balance + J * flux * rule.at_centres


def carried_out(name: str, terms: Species, new: Fields, inflow: Expr, psi: Expr) -> Expr:
    """a z max(−g, 0) ψ: what the fluid takes along through a side whose `inflow` g is known."""
    return max_value(-terms.drift * inflow, 0) * new.species[name] * psi


def drained_out(
    name: str,
    terms: Species,
    new: Fields,
    past: Past,
    psi: Expr,
    dt: Expr,
    rule: Quadrature,
    drained: Expr,
    inflow: Expr,
) -> Form:
    """Let out of each `drained` vertex, at the value of z there, all the fluid that it receives.

    That comes along the edges, from the vertex's own volume, and as the `inflow` of another side.
    The flux q·n on the facets would miss much of it near the end of a drain, and z would pile up.
    """
    J, z, v = new.volume_ratio, new.species[name], terms.drift * new.darcy_flux
    supply = terms.drift * (new.load.fluid_source - (J - past(lambda f: f.volume_ratio)) / (J * dt))
    along_edges = ufl.zero()
    for edge in _Edge.all(new, rule.mesh):
        tail, head = map(math.prod, zip(*map(edge.at_ends, (drained, z, psi)), strict=True))
        along_edges += edge.flow(v) * (head - tail)

    outwards = new.grad(drained)
    size = sqrt(dot(v, v) * dot(outwards, outwards) + supply**2 + (_STILL / dt) ** 2)
    is_leaving = max_value(0, min_value((dot(v, outwards) + supply / 2) / (_GRAZING * size), 1))
    leaving = is_leaving * drained * z * psi
    form = J * is_leaving * along_edges * rule.at_centres + J * supply * leaving * rule.lumped
    if isinstance(inflow, Zero):
        return form
    return form + terms.drift * inflow * leaving * rule.lumped_sides


class _Edge:
    """The edge of a cell from its corner i to its corner j, and the flows of a species along it.

    Flows are per volume, at the cell's centre. Summed over the edges, `weight` (a_i − a_j)(b_i −
    b_j) is ∇a·∇b. The weight is negative opposite an obtuse angle.
    """

    def __init__(self, fields: Fields, mesh: ufl.Mesh, i: int, j: int) -> None:
        xi, dimension = CellCoordinate(mesh), mesh.geometric_dimension
        hats = [fields.grad(hat) for hat in (1 - sum(xi), *xi)]
        corners = np.eye(dimension + 1)[:, 1:] - 1 / (dimension + 1)
        self._ends = [Jacobian(mesh) * ufl.as_vector(corners[k].tolist()) for k in (i, j)]
        self._initial = Jacobian(mesh) * ufl.as_vector((corners[j] - corners[i]).round().tolist())
        in_space = ufl.as_vector([*self._initial, 0][: fields.dimension])
        self._deformed, self._is_1d = fields.deformation_gradient * in_space, dimension == 1
        self.weight = -dot(hats[i], hats[j])
        self._size = sqrt(
            self.weight**2 + _ROUNDING * dot(hats[i], hats[i]) * dot(hats[j], hats[j])
        )

    @classmethod
    def all(cls, fields: Fields, mesh: ufl.Mesh) -> Iterator["_Edge"]:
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
        if isinstance(v, Zero):
            return ufl.zero()
        central = self.flow(v) * sum(self.at_ends(z)) / 2
        size = self.weight if self._is_1d else self._size
        return central + size * self._upwinding(v, D) * self.difference(z)

    def limiter(self, z: Expr, v: Expr, D: Expr, held: Expr | None) -> Expr:
        """The flow that keeps z positive where a negative weight would drain the lower end."""
        if self._is_1d or (isinstance(v, Zero) and isinstance(D, Zero)):
            return ufl.zero()
        a, b = self.at_ends(z)
        if held is not None:  # a side supplies whatever is taken from it
            a_held, b_held = self.at_ends(held)
            a, b = a + a_held * max_value(b, 0), b + b_held * max_value(a, 0)
        bound = _STEEPEST * max_value(0, max_value(min_value(a, b), -max_value(a, b)))
        excess = self.difference(z) - max_value(-bound, min_value(self.difference(z), bound))
        if not isinstance(v, Zero):
            D = D + abs(dot(v, self._deformed)) / 2 - self._upwinding(v, D)
        return max_value(0, -self.weight) * D * excess

    def _upwinding(self, v: Expr, D: Expr) -> Expr:
        """The added diffusion: |v·e|/2 if D is zero, and of second order in the edge e if not."""
        return sqrt(D**2 + dot(v, self._deformed) ** 2 / 4 + 1e-200) - D
