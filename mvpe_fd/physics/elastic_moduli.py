"""Isotropic moduli, and how a region's values replace the material's.

All of it serves NumPy arrays and UFL expressions alike.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from . import lazy_ufl as ufl


class Moduli(NamedTuple):
    """The Lamé moduli of an isotropic solid."""

    mu: Any
    lambda_: Any

    @classmethod
    def from_young(cls, young: Any, poisson: Any) -> "Moduli":
        """Convert by the 3D relations, so that a 2D problem is in plane strain."""
        mu = young / (2 * (1 + poisson))
        return cls(mu, 2 * mu * poisson / (1 - 2 * poisson))

    @property
    def young(self) -> Any:
        return self.mu * (3 * self.lambda_ + 2 * self.mu) / (self.lambda_ + self.mu)

    @property
    def poisson(self) -> Any:
        return self.lambda_ / (2 * (self.lambda_ + self.mu))

    @property
    def confined(self) -> Any:
        """2μ + λ, the stiffness in confined compression."""
        return 2 * self.mu + self.lambda_

    def stress(self, strain: Any) -> Any:
        """2μ ε + λ tr(ε) I"""
        identity = ufl.Identity(strain.ufl_shape[0])
        return 2 * self.mu * strain + self.lambda_ * ufl.tr(strain) * identity


def overlay(
    below: Mapping[str, Any], above: Mapping[str, Any], choose: Callable[[Any, Any], Any]
) -> dict[str, Any]:
    """Lay the values `above` over those `below`, by `choose(new, old)`.

    Young's modulus and Poisson's ratio become mu and lambda. If only one of the two is given,
    the other keeps its value from below.
    """
    above = dict(above)
    if "young" in above or "poisson" in above:
        for name in {"young", "poisson"}.difference(above):
            above[name] = getattr(Moduli(below["mu"], below["lambda"]), name)
        above["mu"], above["lambda"] = Moduli.from_young(above.pop("young"), above.pop("poisson"))
    changed = {name: choose(new, below[name]) for name, new in above.items() if name in below}
    return {**below, **above, **changed}
