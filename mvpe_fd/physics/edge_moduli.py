"""The stabilisation of method.stiffness = "moduli", with which runs of release 0.3 go on.

Each edge of a cell takes the modulus of the solid and of the fibres along itself.
"""

from collections.abc import Sequence
from operator import add, mul

import ufl
from ufl import dot
from ufl.core.expr import Expr

from .fibres import FibreFamily, tautness
from .fields import Fields
from .kinematics import Invariants
from .scalar_functions import slope_at_zero
from .solid_law import springs, viscosity
from .tangents import SOFTEST


def along_edges(edges: list[Expr], new: Fields, old: Fields, dt: Expr) -> tuple[Expr, list[Expr]]:
    """Return Σ e⊗e/μ_eff over the edges e, and each spring's share of the resistance."""
    directions = [old.along([*edge, 0, 0][:3]) for edge in edges]
    solid, *branches = _step_moduli(new if old.inelastic is None else old, directions, dt)
    fibres = [_of_fibres(edge, old) / (1 + new.solid.alpha * dt) for edge in edges]
    resistances = [
        [dt * modulus for modulus in own] for own in (map(add, solid, fibres), *branches)
    ]
    parts = [
        ufl.outer(e, e) / (viscosity(new.solid) + sum(of_springs))
        for e, *of_springs in zip(edges, *resistances, strict=True)
    ]
    mean = ufl.inv(sum(ufl.outer(e, e) for e in edges))
    return sum(parts), [mean * sum(map(mul, of_edges, parts)) for of_edges in resistances]


def _of_fibres(edge: Expr, f: Fields) -> Expr:
    modulus = 0
    for fibres in f.fibres:
        family, initial = FibreFamily(fibres, f), fibres.direction
        along = sum(e * initial[i] for i, e in enumerate(edge)) ** 2
        alignment = along / (dot(edge, edge) * dot(initial, initial))
        modulus += family.taut_modulus() * tautness(family.extension, f.strain) * alignment**2
    return f.softening * modulus


def _step_moduli(f: Fields, directions: Sequence[Expr], dt: Expr) -> list[list[Expr]]:
    """Return the confined modulus that a step meets, in each spring and along each unit vector.

    The springs are those of `solid_law.springs`, without the fibres.
    """
    at_rest, rates = zip(*((m.confined, rate) for m, rate in springs(f.solid)), strict=True)
    moduli = [[modulus] * len(directions) for modulus in at_rest]
    if f.inelastic is not None:
        first_branch = len(moduli) - len(f.springs) + 1  # after the law's own `relaxing_moduli`
        places = [0, *range(first_branch, len(moduli))]
        for index, spring in zip(places, f.springs.values(), strict=True):
            least = SOFTEST * at_rest[index]
            present = [ufl.max_value(_modulus_along(n, spring), least) for n in directions]
            moduli[index] = [spring.solid.if_hyperelastic(M, at_rest[index]) for M in present]
    return [
        [f.softening * M / (1 + rate * dt) for M in own]
        for own, rate in zip(moduli, rates, strict=True)
    ]


def _modulus_along(n: Expr, f: Fields) -> Expr:
    """Return (d²W/dλ²)/Je of a hyperelastic solid, for a further stretch λ along n."""
    of_I1 = dot(n, f.b * n)
    of_I2 = f.I1 * of_I1 - dot(f.b * n, f.b * n)

    def energy(strain: Expr) -> Expr:
        gain = (1 + strain) ** 2 - 1
        stretched = Invariants(f.I1 + gain * of_I1, f.I2 + gain * of_I2, f.Je * (1 + strain))
        return f.solid.energy(f.replace(invariants=stretched))

    return slope_at_zero(energy, order=2) / f.Je
