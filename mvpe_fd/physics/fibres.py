"""Fibres that bear only tension, and may stiffen."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..case.quantities import DIRECTION, Key, non_negative
from ..case.sections import Section
from . import lazy_ufl as ufl
from .balances import where
from .scalar_functions import exponential, slope_at_zero
from .solid_law import step_moduli
from .term import Term

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from ..case.sections import Value
    from ..fem.spaces import Symbols
    from ..model.coefficients import Coefficients
    from .fields import Fields

_AT_REST = 1e-12  # a strain that may be round-off


@dataclass(frozen=True, kw_only=True, repr=False)
class Fibres(Section):
    """A family of fibres that bear only tension; at small strain, modulus × max(0, a·εa) a⊗a.

    Parameters
    ----------
    direction : vector
        Their direction in the initial tissue. The unit vector a turns with the tissue.
    modulus : value
        Their stiffness in tension, at small strain.
    stiffening : value
        The k in their energy, modulus/(8k) (exp(k (I4 − 1)²) − 1); by default 0.
    dispersion : value
        The d of Gasser, Ogden and Holzapfel, from 0 for parallel fibres to 1/3 for all directions
        alike. I4 then becomes d I1 + (1 − 3d) I4.
    region : str
        Where they lie; by default everywhere.

    Examples
    --------
    >>> collagen = mv.Fibres(direction=[1, 0], modulus=3)
    """

    direction: Value
    modulus: Value
    stiffening: Value = None
    dispersion: Value = None
    region: str | None = None


class FibreTerm(Term):
    """One family of fibres. Its modulus is zero outside its region."""

    table, section = "fibres", Fibres
    has_a_kink_at_rest = remodels = True
    keys = {
        "direction": DIRECTION,
        "modulus": non_negative(None, may_use_stress=False),
        "stiffening": non_negative(None, may_use_stress=False),
        "dispersion": Key(
            is_legal=lambda d: (d >= 0) & (d < 1 / 3 + 1e-9),
            rule="from 0 to 1/3",
            may_use_stress=False,
        ),
    }
    is_nonlinear = False

    def coefficients(self, coefficients: Coefficients, inside: Expr | None) -> Symbols:
        values = super().coefficients(coefficients, inside)
        if inside is None:
            return values
        outside = {"direction": ufl.as_vector([1, 0, 0])}
        return {key: where(inside, value, outside.get(key)) for key, value in values.items()}

    def stress(self, f: Fields) -> Expr:
        return f.softening * FibreFamily(Fibres(**self.stated), f).stress()

    def energy(self, f: Fields) -> Expr:
        return f.softening * FibreFamily(Fibres(**self.stated), f).energy()

    def stress_change(self, f: Fields, L: Expr) -> Expr:
        """They come to count as their stress grows to a tenth of the solid's.

        At rest they do not: with too little stabilisation, an overshoot would make them taut.
        """
        family, solid = FibreFamily(Fibres(**self.stated), f), step_moduli(f.solid, 0).confined
        felt = family.extension * (1 + self.modulus / (solid + 1e-4 * self.modulus + 1e-100))
        modulus = f.softening * tautness(felt, f.strain) * family.taut_modulus()
        return modulus * ufl.inner(family.structure, L) * family.structure

    def data_of_the_stress(self, f: Fields) -> list[Expr]:
        return [
            self.direction,
            self.modulus,
            self.stated.get("dispersion", 0),
            *([f.strain] if self.model.rule.strain_degree else []),
        ]


class FibreFamily:
    """One family in the state `f`, with the energy W = modulus/(8k) (exp(k (I4 − 1)²) − 1).

    I4 is the square of the fibres' elastic stretch, and their `structure` is a⊗a, with their
    current direction a. A law in the strain ε takes the small-strain limit: 2 a·εa for I4 − 1, and
    1 for any other I4 or Je. A dispersion d mixes I4 with I1, and I4 a⊗a with b.
    """

    def __init__(self, fibres: Fibres, f: Fields) -> None:
        a, self.modulus, self._k = f.along(fibres.direction), fibres.modulus, fibres.stiffening
        self.extension, self._I4, self._Je = 2 * ufl.dot(a, f.strain * a), 1.0, 1.0
        self._stiffening = 0 if self._k is None else self._k
        self._if_large = f.solid.if_hyperelastic
        if f.inelastic is not None:
            I4 = _squared_stretch(fibres.direction, f)
            self.extension = self._if_large(I4 - 1, self.extension)
            self._I4, self._Je = self._if_large(I4, 1.0), self._if_large(f.Je, 1.0)
        self.structure = ufl.outer(a, a)
        if fibres.dispersion is not None:
            self._disperse(fibres.dispersion, f)
        self._x = ufl.max_value(0, self.extension)

    def _disperse(self, d: Expr, f: Fields) -> None:
        large, I4 = self._if_large, self._I4
        self.extension = d * large(f.I1 - 3, 2 * ufl.tr(f.strain)) + (1 - 3 * d) * self.extension
        self._I4 = large(1 + self.extension, 1.0)
        spread = d * large(f.b, ufl.Identity(f.dimension))
        self.structure = (spread + (1 - 3 * d) * I4 * self.structure) / self._I4

    def energy(self) -> Expr:
        """W per current volume."""
        W = self._x**2 if self._k is None else exponential(self._x**2, self._k)
        return self.modulus / 8 * W / self._Je

    def stress(self) -> Expr:
        """σ = (2/Je) I4 ∂W/∂I4 a⊗a"""
        along = tension(self.modulus, self._stiffening, self._x, self._I4, self._Je)
        return along * self.structure

    def taut_modulus(self) -> Expr:
        """The slope of the tension against a further strain along the fibres, if they are taut."""

        def stretched(strain: Expr) -> Expr:
            further = 2 * strain * self._I4
            I4 = self._I4 + self._if_large(further, 0)
            Je = self._Je * (1 + self._if_large(strain, 0))
            return tension(self.modulus, self._stiffening, self._x + further, I4, Je)

        return slope_at_zero(stretched)


def tautness(extension: Expr, strain: Expr) -> Expr:
    """Return a number that rises from 0 to 1 as I4 − 1 grows to a fifth of the `strain`."""
    size = ufl.sqrt(ufl.inner(strain, strain) + _AT_REST**2)
    return ufl.min_value(1, ufl.max_value(5 * extension / size, 0))


def tension(modulus: Expr, k: Expr, extension: Expr, I4: Expr, Je: Expr) -> Expr:
    """The stress along taut fibres, whose `extension` is I4 − 1."""
    return modulus / 2 * extension * I4 * ufl.exp(k * extension**2) / Je


def _squared_stretch(direction: Expr, f: Fields) -> Expr:
    """I4 = |F a₀|²/(a₀·G⁻¹a₀). Entries of a₀ that leave the mesh's plane are not stretched."""
    entries = list(direction)
    inside = ufl.as_vector(entries[: f.dimension])
    outside = sum(entry**2 for entry in entries[f.dimension :])
    moved = f.deformation_gradient * inside
    return (ufl.dot(moved, moved) + outside) / (ufl.dot(inside, ufl.inv(f.G) * inside) + outside)
