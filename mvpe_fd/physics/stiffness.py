"""The tissue's present stiffness, which under some laws is far from that at rest."""

from collections.abc import Sequence
from functools import reduce

from . import lazy_ufl as ufl
from .elastic_moduli import Moduli
from .fibres import FibreFamily
from .fields import Expr, Fields
from .solid_law import springs, step_moduli

_SOFTEST = 0.05  # of the modulus at rest: far in tension, a law may lose its stiffness


def elastic_tangent(spring: Fields, L: Expr) -> Expr:
    """Return the stress that a displacement gradient L adds to a spring and its fibres."""
    of_fibres = (FibreFamily(fibres, spring).tangent(L) for fibres in spring.fibres)
    return sum(of_fibres, spring.solid.tangent(spring, L))


def step_tangent(f: Fields, L: Expr, dt: Expr) -> Expr:
    """Return the stress that a velocity gradient L adds within an implicit step."""
    solid = f.solid
    stress = Moduli(solid.mu1 / 2, solid.mu2).stress(ufl.sym(L))
    for spring in f.springs.values():
        stress += (
            dt / (1 + (solid.alpha + spring.relaxation_rate) * dt) * elastic_tangent(spring, L)
        )
    for mu, lambda_, rate in solid.relaxing_moduli():
        stress += dt / (1 + rate * dt) * Moduli(mu, lambda_).stress(ufl.sym(L))
    return stress


def step_moduli_along(f: Fields, directions: Sequence[Expr], dt: Expr) -> list[list[Expr]]:
    """Return the confined modulus that a step meets, in each spring and along each unit vector.

    The springs are those of `solid_law.springs`, without the fibres.
    """
    at_rest = [moduli.confined for moduli, _ in springs(f.solid)]
    found = [[modulus] * len(directions) for modulus in at_rest]
    if f.inelastic is not None:
        places = [0, *range(len(found) - len(f.branches), len(found))]  # of the solid and branches
        for index, own in zip(places, f.springs.values(), strict=True):
            present = own.solid.moduli_along(own, directions)
            found[index] = [ufl.max_value(M, _SOFTEST * at_rest[index]) for M in present]
    rates = [rate for _, rate in springs(f.solid)]
    return [[M / (1 + rate * dt) for M in own] for own, rate in zip(found, rates, strict=True)]


def stiffening(f: Fields, dt: Expr) -> Expr:
    """Return the stiffness over that at rest, along the stiffest axis and with all taut fibres."""
    axes = [ufl.Identity(f.dimension)[axis, :] for axis in range(f.dimension)]
    moduli = map(sum, zip(*step_moduli_along(f, axes, dt), strict=True))
    fibres = sum(FibreFamily(fibres, f).present_modulus() for fibres in f.fibres)
    present = reduce(ufl.max_value, moduli) + fibres / (1 + f.solid.alpha * dt)
    return present / step_moduli(f.solid, dt).confined
