"""The built-in laws for large strains. In each, μ and λ are the moduli at small strain."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from ..case.quantities import MATERIAL, Key, non_negative
from . import lazy_ufl as ufl
from .hyperelastic import Hyperelastic, at_rest
from .scalar_functions import choose, exponential, is_below, sum_of_powers

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from .fields import Fields


class NeoHookean(Hyperelastic):
    """W = μ/2 (I1 − 3) − μ ln Je + λ/2 (ln Je)², for gels and rubber-like tissue."""

    name = "neo-hookean"

    def energy(self, f: Fields) -> Expr:
        ln_J = ufl.ln(f.Je)
        return self.mu / 2 * (f.I1 - 3) - self.mu * ln_J + self.lambda_ / 2 * ln_J**2


class HolmesMow(Hyperelastic):
    """W = H/(4β) (exp(βQ) − 1), for cartilage. It stiffens in compression and in tension.

    H = 2μ + λ, Q = ((2μ − λ)(I1 − 3) + λ (I2 − 3))/H − 2 ln Je, and β is `stiffening`.
    """

    name = "holmes-mow"
    keys = {"stiffening": non_negative(None)}

    def energy(self, f: Fields) -> Expr:
        mu, lambda_, H = self.mu, self.lambda_, 2 * self.mu + self.lambda_
        shape = (2 * mu - lambda_) * (f.I1 - 3) + lambda_ * (f.I2 - 3)
        is_absent = is_below(H, 1e-100)  # as a Maxwell branch is outside its region
        Q = shape / choose(is_absent, 1.0, H) - 2 * ufl.ln(f.Je)
        return H / 4 * exponential(Q, self.stiffening)

    def requirements(self, dimension: int) -> Iterator[tuple[str, Any, str]]:
        yield from super().requirements(dimension)
        yield "mu", 2 * self.mu + self.lambda_ > 0, "Holmes and Mow's law needs 2 mu + lambda > 0"


class Ogden(Hyperelastic):
    """W = 2μ/a² Σ (λᵢᵃ − 1 − a ln λᵢ) + λ/2 (ln Je)², in the principal stretches λᵢ.

    a is `exponent`. With a = 2 the law is neo-Hookean. Brain tissue has a large negative one.
    """

    name = "ogden"
    keys = {"exponent": Key(is_legal=lambda a: abs(a) >= 0.01, rule="at least 0.01 in size")}

    def energy(self, f: Fields) -> Expr:
        a, ln_J = self.exponent, ufl.ln(f.Je)
        stretches = sum_of_powers(f.I1, f.I2, f.Je**2, a / 2)
        return 2 * self.mu / a**2 * (stretches - 3 - a * ln_J) + self.lambda_ / 2 * ln_J**2


class EhlersEipper(Hyperelastic):
    """W = μ/2 (I1 − 3) − μ ln Je + λ (1 − φ)² (v − 1 − ln v), which keeps the pores open.

    φ is the `solid_fraction`, and v = (Je − φ)/(1 − φ) the volume of the pores over that at rest.
    """

    name = "ehlers-eipper"
    keys = {"solid_fraction": MATERIAL["solid_fraction"]}

    def energy(self, f: Fields) -> Expr:
        phi = self.solid_fraction
        pores = (f.Je - phi) / (1 - phi)
        shape = self.mu / 2 * (f.I1 - 3) - self.mu * ufl.ln(f.Je)
        return shape + self.lambda_ * (1 - phi) ** 2 * (pores - 1 - ufl.ln(pores))

    def requirements(self, dimension: int) -> Iterator[tuple[str, Any, str]]:
        yield from super().requirements(dimension)
        yield "lambda", self.lambda_ >= 0, "a negative one would pull the pores shut under this law"


class StatedEnergy(Hyperelastic):
    """The law of a material that gives its `energy`. Its μ and λ are derived from that."""

    name = "energy"
    keys = {"energy": Key()}
    uses_moduli = False

    def energy(self, f: Fields) -> Expr:
        return self.values["energy"](f)

    def requirements(self, dimension: int) -> Iterator[tuple[str, Any, str]]:
        mu, lambda_ = self.moduli()
        is_free = ~(abs(self.stress_at_rest) > 1e-6 * (abs(mu) + abs(lambda_)))
        yield "energy", is_free, STRESS_AT_REST
        yield "energy", mu > 0, "its shear modulus at rest, 2 (dW/dI1 + dW/dI2), is not positive"
        yield "energy", dimension * lambda_ + 2 * mu >= 0, "its bulk modulus at rest is negative"


STRESS_AT_REST = (
    "it has a stress at rest. 2 dW/dI1 + 4 dW/dI2 + dW/dJe must be zero at I1 = I2 = 3 and Je = 1, "
    "as it is for c*(I1 - 3 - 2*log(Je))"
)


def _derived(name: str) -> Any:
    return lambda f: at_rest(lambda given: f.material.energy(f.replace(invariants=given)))[name]


# What follows from a stated energy, each as a function of the `Fields`.
DERIVED_FROM_ENERGY = {name: _derived(name) for name in ("mu", "lambda", "stress_at_rest")}
