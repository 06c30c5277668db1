"""Functions for strain energies whose plain formulas would divide zero by zero.

They take floats or UFL. Near the singular point each uses its Taylor series, so that its
derivatives are right there too.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from . import lazy_ufl as ufl

if TYPE_CHECKING:
    from ufl.core.expr import Expr


_NEARLY_EQUAL = 1e-4  # the square of the eigenvalues' relative spread, below which a series is used
_TERMS = 8


def choose(test: Any, yes: Any, no: Any) -> Any:
    """`yes if test else no`, where the test may also be a UFL condition or a NumPy array."""
    if isinstance(test, np.ndarray):
        return np.where(test, yes, no)
    if isinstance(test, bool | np.bool_):
        return yes if test else no
    return ufl.conditional(test, yes, no)


def is_below(value: Any, limit: float) -> Any:
    """`value < limit`, to choose between two formulas that agree there, with their derivatives."""
    return ufl.lt(value - limit, seamless_zero()) if hasattr(value, "ufl_shape") else value < limit


@cache
def seamless_zero() -> Any:
    """The zero that `is_below` compares with. It tells the adjoint that nothing jumps there."""
    return ufl.variable(0)


def exponential(W: Any, k: Any) -> Any:
    """(exp(kW) − 1)/k, which is W for k = 0"""
    x = k * W
    is_small = is_below(abs(x), 1e-3)
    series = W * (1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5))))
    return choose(is_small, series, (ufl.exp(x) - 1) / choose(is_small, 1.0, k))


def sum_of_powers(I1: Any, I2: Any, I3: Any, m: Any) -> Any:
    """Σ xᵢᵐ over the three positive eigenvalues of a tensor with these invariants.

    The sum is a smooth function of the invariants, but the eigenvalues are not where two are equal.
    So only the one that lies apart from the other two is computed by itself.
    """
    mean = I1 / 3
    # With x = mean (1 + y), the characteristic equation is y³ = P y + Q.
    P = 3 - I2 / mean**2
    Q = I3 / mean**3 + P - 1
    are_close = is_below(P, _NEARLY_EQUAL)
    y = isolated_root(choose(are_close, _NEARLY_EQUAL, P), choose(are_close, 0.0, Q))
    centre = 1 - y / 2  # of the other two
    apart = _power(1 + y, m) + _power(centre, m) * _pair((P - 3 / 4 * y**2) / centre**2, m)
    return _power(mean, m) * choose(are_close, _binomial_series(P, Q, m), apart)


def isolated_root(P: Any, Q: Any) -> Any:
    """Return the root of y³ = P y + Q that is farthest from zero."""
    radius = choose(is_below(Q, 0), -2.0, 2.0) * ufl.sqrt(P / 3)
    c = 4 * Q / radius**3
    # y/radius is cos(acos(c)/3), but acos has no derivative at 1. So solve 4z³ − 3z = c by Newton's
    # method, from a parabola that is right to three digits.
    z = math.sqrt(3) / 2 * (1 - c) + c + 0.0267 * c * (1 - c)
    for _ in range(2):
        z = (8 * z**3 + c) / (12 * z**2 - 3)
    return radius * z


def _pair(square: Any, m: Any) -> Any:
    """(1 + z)ᵐ + (1 − z)ᵐ, from the `square` of z"""
    are_close = is_below(square, _NEARLY_EQUAL)
    z = ufl.sqrt(choose(are_close, _NEARLY_EQUAL, square))
    return choose(
        are_close, _binomial_series(square, 0, m) - 1, _power(1 + z, m) + _power(1 - z, m)
    )


def _binomial_series(P: Any, Q: Any, m: Any) -> Any:
    """Σ (1 + y)ᵐ over the three roots of y³ = P y + Q, if they are small"""
    sums = [3, 0, 2 * P]  # Σ yⁿ, by Newton's identities
    while len(sums) <= _TERMS:
        sums.append(P * sums[-2] + Q * sums[-3])
    total = sums[_TERMS]
    for n in reversed(range(_TERMS)):
        total = sums[n] + (m - n) / (n + 1) * total
    return total


def _power(base: Any, exponent: Any) -> Any:
    return ufl.exp(exponent * ufl.ln(base))


def slope_at_zero(function: Callable[[Expr], Expr], order: int = 1) -> Expr:
    """Return UFL's derivative of `function(s)` at s = 0."""
    s = ufl.variable(ufl.zero())
    value = function(s)
    for _ in range(order):
        value = ufl.diff(value, s)
    return value
