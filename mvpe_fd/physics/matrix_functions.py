"""Functions of matrices of size 1 to 3 in UFL, whose derivatives exist at equal eigenvalues."""

import numpy as np
import ufl
from ufl import det, sqrt, tr
from ufl.core.expr import Expr

from .scalar_functions import isolated_root

_APART = 1e-12  # the square of the relative distance at which equal eigenvalues are kept


def inverse_root(A: Expr) -> Expr:
    """A^(−1/2), for positive eigenvalues. In 3D it is right to 0.1%.

    By the theorem of Cayley and Hamilton, it follows from the invariants a, b and r of the root.
    """
    size, mean = A.ufl_shape[0], tr(A) / A.ufl_shape[0]
    A, identity = A / mean, ufl.Identity(size)  # so that no units make det A overflow
    if size == 1:
        return identity / sqrt(mean)
    I1, r = size, sqrt(det(A))
    if size == 2:
        return sqrt((I1 + 2 * r) / mean) * ufl.inv(A + r * identity)
    I2 = (I1**2 - tr(A * A)) / 2
    a = sqrt(I1 + 2 * sqrt(3 * I2))
    for _ in range(2):
        b = sqrt(I2 + 2 * r * a)
        a = sqrt(I1 + 2 * b)
    return ufl.inv(a * A + r * identity) * (A + b * identity) / sqrt(mean)


def as_matrix(entries: np.ndarray) -> Expr:
    return ufl.as_matrix(entries.tolist())


def at_least(A: np.ndarray, floor: Expr, scale: Expr) -> np.ndarray:
    """Shift a symmetric array of UFL scalars just so far that no eigenvalue is under `floor`.

    `scale` is any positive number of about its size.
    """
    shift = ufl.max_value(floor - scale * _least_eigenvalue(A / [scale]), 0)
    return A + np.eye(len(A)) * [shift]


def _least_eigenvalue(A: np.ndarray) -> Expr:
    mean = A.trace() / len(A)
    if len(A) == 1:
        return mean
    deviator = A - np.eye(len(A)) * [mean]
    P = (deviator * deviator).sum() / 2 + _APART
    if len(A) == 2:
        return mean - sqrt(P)
    # The deviator's eigenvalues solve y³ = P y + its determinant.
    y = isolated_root(P, det(as_matrix(deviator)))
    return mean + ufl.min_value(y, -y / 2 - sqrt(ufl.max_value(P - 3 / 4 * y**2, _APART)))
