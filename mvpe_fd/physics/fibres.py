"""Fibres that bear only tension, and may stiffen."""

from typing import Any

from ..case.sections import Fibres
from . import lazy_ufl as ufl
from .scalar_functions import exponential


class FibreFamily:
    """One family in the state `f`, with the energy W = modulus/(8k) (exp(k (I4 − 1)²) − 1).

    I4 is the square of the fibres' elastic stretch, and `a` their current direction. A law in the
    strain ε takes the small-strain limit: 2 a·εa for I4 − 1, and 1 for any other I4 or Je.
    """

    def __init__(self, fibres: Fibres, f: Any) -> None:
        self.a, self.modulus, self._k = f.along(fibres.direction), fibres.modulus, fibres.stiffening
        self.extension, self._I4, self._Je = 2 * ufl.dot(self.a, f.strain * self.a), 1.0, 1.0
        if f.inelastic is not None:
            I4, pick = _squared_stretch(fibres.direction, f), f.solid.if_hyperelastic
            self.extension = pick(I4 - 1, self.extension)
            self._I4, self._Je = pick(I4, 1.0), pick(f.Je, 1.0)
        self._x = ufl.max_value(0, self.extension)
        self._exponent = 0 if self._k is None else self._k * self._x**2

    def energy(self) -> Any:
        """W per current volume."""
        W = self._x**2 if self._k is None else exponential(self._x**2, self._k)
        return self.modulus / 8 * W / self._Je

    def stress(self) -> Any:
        """σ = (2/Je) I4 ∂W/∂I4 a⊗a"""
        k = 0 if self._k is None else self._k
        return tension(self.modulus, k, self._x, self._I4, self._Je) * ufl.outer(self.a, self.a)

    def taut_modulus(self) -> Any:
        """The slope of the tension against a further strain along the fibres, if they are taut."""
        factor = self._I4 * ((1 + 2 * self._exponent) * self._I4 + (self._I4 - 1) / 2) / self._Je
        return self.modulus * factor * ufl.exp(self._exponent)

    def present_modulus(self) -> Any:
        return ufl.conditional(self.extension < 0, 0, self.taut_modulus())

    def tangent(self, L: Any) -> Any:
        """The stress that a displacement gradient L adds."""
        return self.present_modulus() * ufl.dot(self.a, L * self.a) * ufl.outer(self.a, self.a)


def tension(modulus: Any, k: Any, extension: Any, I4: Any, Je: Any) -> Any:
    """The stress along taut fibres, whose `extension` is I4 − 1."""
    return modulus / 2 * extension * I4 * ufl.exp(k * extension**2) / Je


def _squared_stretch(direction: Any, f: Any) -> Any:
    """I4 = |F a₀|²/(a₀·G⁻¹a₀). Entries of a₀ that leave the mesh's plane are not stretched."""
    entries = list(direction)
    inside = ufl.as_vector(entries[: f.dimension])
    outside = sum(entry**2 for entry in entries[f.dimension :])
    moved = f.deformation_gradient * inside
    return (ufl.dot(moved, moved) + outside) / (ufl.dot(inside, ufl.inv(f.G) * inside) + outside)
