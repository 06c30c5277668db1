"""Tensor algebra of large deformations, in UFL. Tensors are 1 × 1, 2 × 2 or 3 × 3."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from . import lazy_ufl as ufl

if TYPE_CHECKING:
    from ufl.core.expr import Expr


class Invariants(NamedTuple):
    """The invariants of the elastic left Cauchy–Green tensor b. At rest they are 3, 3 and 1."""

    I1: Expr
    I2: Expr
    Je: Expr

    @classmethod
    def of(cls, b: Expr, Je: Expr) -> Invariants:
        """Compute them in 3D: the stretches that a smaller b lacks are 1."""
        missing = 3 - b.ufl_shape[0]
        I1 = ufl.tr(b) + missing
        return cls(I1, (I1**2 - ufl.inner(b, b) - missing) / 2, Je)


def volume_change(F: Expr, H: Expr) -> Expr:
    """det(F + H) − det F, without the round-off of that subtraction."""
    if F.ufl_shape == (1, 1):
        return H[0, 0]
    change = ufl.inner(ufl.cofac(F), H) + ufl.det(H)
    return change if F.ufl_shape == (2, 2) else change + ufl.inner(F, ufl.cofac(H))


def rotation(F: Expr) -> Expr:
    """R in the polar decomposition F = RU, by the Cayley–Hamilton theorem for U."""
    if F.ufl_shape == (1, 1):
        return ufl.Identity(1)
    J, cofactors = ufl.det(F), ufl.cofac(F)
    I1, I2 = ufl.inner(F, F), ufl.inner(cofactors, cofactors)
    if F.ufl_shape == (2, 2):
        return (F + cofactors) / ufl.sqrt(I1 + 2 * J)
    # The invariants of U follow from those of U² by an iteration that gains a digit each time.
    second = ufl.sqrt(3 * I2)
    for _ in range(6):
        second = ufl.sqrt(I2 + 2 * J * ufl.sqrt(I1 + 2 * second))
    first = ufl.sqrt(I1 + 2 * second)
    return ((first**2 - second) * F + first * cofactors - F * F.T * F) / (first * second - J)
