"""The balance of a species. docs/explanation/transport.md tells why it keeps total and sign."""

import itertools
from collections.abc import Iterator

import numpy as np
import ufl
from ufl import Form, dot, max_value, min_value, sqrt
from ufl.classes import CellCoordinate, Jacobian, Zero
from ufl.core.expr import Expr

from ..fem.quadrature import Quadrature
from ..physics.fields import Fields
from ..schema.sections import Species
from .balances import Past

_STEEPEST = 3  # the difference along an edge, over the smaller value, up to which none is limited
_ROUNDING = 1e-3  # of |cos|² at a right angle, where structured meshes would sit on a kink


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
        (edge.carried(z, v, D) + edge.limited(z, v, D, held)) * edge.fall(psi)
        for edge in _Edge.all(new, rule.mesh)
    ]
    flux = D * dot(new.grad(z), new.grad(psi)) + sum(flows)
    balance = (change - J * terms.reaction) * psi * rule.lumped
    return balance if isinstance(flux, Zero) else balance + J * flux * rule.at_centres


class _Edge:
    """Of a cell, from its corner i to j. Flows along it are per volume, at the cell's centre.

    Σ `weight` (a_i − a_j)(b_i − b_j) over the edges is ∇a·∇b. An obtuse angle makes it negative.
    """

    def __init__(self, fields: Fields, mesh: ufl.Mesh, i: int, j: int) -> None:
        xi, dimension = CellCoordinate(mesh), mesh.geometric_dimension
        hats = [fields.grad(hat) for hat in (1 - sum(xi), *xi)]
        corners = np.eye(dimension + 1)[:, 1:] - 1 / (dimension + 1)
        self._ends = [Jacobian(mesh) * ufl.as_vector(corners[k].tolist()) for k in (i, j)]
        self._initial = Jacobian(mesh) * ufl.as_vector((corners[j] - corners[i]).round().tolist())
        in_space = ufl.as_vector([*self._initial, 0][: fields.dimension])
        self._deformed, self._is_alone = fields.deformation_gradient * in_space, dimension == 1
        self.weight = -dot(hats[i], hats[j])
        self._size = sqrt(
            self.weight**2 + _ROUNDING * dot(hats[i], hats[i]) * dot(hats[j], hats[j])
        )

    @classmethod
    def all(cls, fields: Fields, mesh: ufl.Mesh) -> Iterator["_Edge"]:
        pairs = itertools.combinations(range(mesh.geometric_dimension + 1), 2)
        return (cls(fields, mesh, i, j) for i, j in pairs)

    def fall(self, z: Expr) -> Expr:
        """z_i − z_j"""
        return -dot(ufl.grad(z), self._initial)

    def at_ends(self, z: Expr) -> list[Expr]:
        return [z + dot(ufl.grad(z), end) for end in self._ends]

    def carried(self, z: Expr, v: Expr, D: Expr) -> Expr:
        """What v carries, with the diffusion that keeps it from oscillating."""
        if isinstance(v, Zero):
            return ufl.zero()
        central = self.weight * dot(v, self._deformed) * sum(self.at_ends(z)) / 2
        size = self.weight if self._is_alone else self._size
        return central + size * self._upwinding(v, D) * self.fall(z)

    def limited(self, z: Expr, v: Expr, D: Expr, held: Expr | None) -> Expr:
        """A negative weight takes from the poorer end. This gives back what that cannot spare."""
        if self._is_alone or (isinstance(v, Zero) and isinstance(D, Zero)):
            return ufl.zero()
        a, b = self.at_ends(z)
        if held is not None:  # a side supplies whatever is taken from it
            a_held, b_held = self.at_ends(held)
            a, b = a + a_held * max_value(b, 0), b + b_held * max_value(a, 0)
        bound = _STEEPEST * max_value(0, max_value(min_value(a, b), -max_value(a, b)))
        excess = self.fall(z) - max_value(-bound, min_value(self.fall(z), bound))
        if not isinstance(v, Zero):
            D = D + abs(dot(v, self._deformed)) / 2 - self._upwinding(v, D)
        return max_value(0, -self.weight) * D * excess

    def _upwinding(self, v: Expr, D: Expr) -> Expr:
        """|v·e|/2 without diffusion, and of second order in e with it."""
        return sqrt(D**2 + dot(v, self._deformed) ** 2 / 4 + 1e-200) - D
