"""Solids for large strains, whose stress derives from an energy W(I1, I2, Je)."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from . import lazy_ufl as ufl
from .kinematics import Invariants
from .solid_law import SolidLaw

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from .fields import Fields


class Hyperelastic(SolidLaw, is_base=True):
    """An isotropic solid for large strains. To add one, write a subclass with a name and an energy.

    `energy` is per volume of the unstressed tissue, and is written in `f.I1`, `f.I2` and `f.Je`,
    the invariants of the elastic part b of the deformation. Growth, remodelling, fibres and
    relaxation then work with it. The rest is as for `SolidLaw`.

    Parameters
    ----------
    values : dict
        The material's values by key. The solver supplies them.

    Examples
    --------
    >>> import ufl
    >>> class Gent(mv.Hyperelastic):
    ...     name = "gent"
    ...     keys = {"limit": mv.Key()}
    ...
    ...     def energy(self, f):
    ...         chains = -self.limit / 2 * ufl.ln(1 - (f.I1 - 3) / self.limit) - ufl.ln(f.Je)
    ...         penalty = self.lambda_ / 2 - self.mu / self.limit
    ...         return self.mu * chains + penalty * ufl.ln(f.Je) ** 2
    >>> problem = mv.load_case("paper", {"material.law": "gent", "material.limit": 5})
    """

    def stress(self, f: Fields) -> Expr:
        """σ = (2/Je) b ∂W/∂b"""
        invariants = Invariants(*map(ufl.variable, (f.I1, f.I2, f.Je)))
        W = self.energy(f.replace(invariants=invariants))
        by_I1, by_I2, by_Je = (ufl.diff(W, invariant) for invariant in invariants)
        b, identity = f.b, ufl.Identity(f.dimension)
        return 2 / f.Je * (by_I1 * b + by_I2 * (f.I1 * b - b * b)) + by_Je * identity

    def if_hyperelastic(self, yes: Any, no: Any) -> Any:
        return yes


def at_rest(energy: Callable[[Invariants], Any]) -> dict[str, Any]:
    """Return an energy's moduli at small strain, and its stress at rest, as UFL."""
    one = ufl.variable(ufl.as_ufl(1.0))
    stress = ufl.diff(energy(_stretched(one)), one)
    sheared = Invariants(*map(ufl.as_ufl, _sheared(one - 1)))
    return _moduli(ufl.diff(energy(sheared), one), stress, ufl.diff(stress, one))


def at_rest_in_numbers(energy: Callable[[Invariants], Any]) -> dict[str, Any]:
    """Do as `at_rest` for an energy that returns numbers, by finite differences."""
    h = 1e-4
    less, rest, more = (energy(_stretched(1 + step)) for step in (-h, 0, h))
    in_shear = (energy(_sheared(h**2)) - rest) / h**2
    return _moduli(in_shear, (more - less) / (2 * h), (more - 2 * rest + less) / h**2)


def _moduli(in_shear: Any, stress: Any, confined: Any) -> dict[str, Any]:
    return {"mu": 2 * in_shear, "lambda": confined - 4 * in_shear, "stress_at_rest": stress}


def _stretched(stretch: Any) -> Invariants:
    """The invariants of a confined column."""
    return Invariants(2 + stretch**2, 1 + 2 * stretch**2, stretch)


def _sheared(square: Any) -> Invariants:
    """The invariants in simple shear, from the `square` of the amount."""
    return Invariants(3 + square, 3 + square, 1.0)
