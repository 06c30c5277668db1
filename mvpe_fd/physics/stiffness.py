"""The tissue's present stiffness, which under some laws is far from that at rest."""

from collections.abc import Sequence

import ufl
from ufl import dot
from ufl.core.expr import Expr

from .fields import Fields
from .kinematics import Invariants
from .scalar_functions import slope_at_zero
from .solid_law import springs

SOFTEST = 0.05  # of the modulus at rest: far in tension, a law may lose its stiffness


def step_moduli_along(f: Fields, directions: Sequence[Expr], dt: Expr) -> list[list[Expr]]:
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
