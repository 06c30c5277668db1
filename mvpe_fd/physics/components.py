"""The scalars that expressions take from the strain and the stress, as 3 × 3 tensors."""

import ufl
from ufl.core.expr import Expr

from ..case.expressions.parser import AXES

_TINY = 1e-60  # keeps the derivative of a root finite where the tensor is isotropic


def von_mises(stress: Expr) -> Expr:
    return ufl.sqrt(1.5 * ufl.inner(ufl.dev(stress), ufl.dev(stress)) + _TINY)


def component(tensor: Expr, suffix: str, mesh_dimension: int) -> Expr:
    """Return an entry such as "xy", or the principal value "1", "2" or "3", the largest first."""
    if not suffix.isdecimal():
        return tensor[AXES.index(suffix[0]), AXES.index(suffix[1])]
    principal = _principal_in_3d if mesh_dimension == 3 else _principal_in_a_plane
    return principal(tensor)[int(suffix) - 1]


def _principal_in_a_plane(A: Expr) -> list[Expr]:
    """By Mohr's circle. The third axis is a principal one."""
    centre = (A[0, 0] + A[1, 1]) / 2
    radius = ufl.sqrt((A[0, 0] - A[1, 1]) ** 2 / 4 + A[0, 1] ** 2 + _TINY)
    high, low, third = centre + radius, centre - radius, A[2, 2]
    middle = ufl.max_value(low, ufl.min_value(high, third))
    return [ufl.max_value(high, third), middle, ufl.min_value(low, third)]


def _principal_in_3d(A: Expr) -> list[Expr]:
    """By the Lode angle. It is kept just off its ends, where two values are equal."""
    radius = 2 / 3 * von_mises(A)
    cosine = 4 * ufl.det(ufl.dev(A) / radius)
    angle = ufl.acos(ufl.max_value(-1 + 1e-14, ufl.min_value(cosine, 1 - 1e-14))) / 3
    return [ufl.tr(A) / 3 + radius * ufl.cos(angle - 2 * ufl.pi * k / 3) for k in range(3)]
