"""Arnoldi's method for the eigenvalues θ of J⁻¹G, where J is a Jacobian and G is positive.

A mode's stiffness in units of G is 1/θ. As G bounds what a stress can take away, an unstable mode
has θ < −1. The many stiff modes gather near zero, so a few iterations find the others.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...parallel import Comm, total

Operator = Callable[[np.ndarray], np.ndarray]
_NEGATIVE = -0.5  # short of −1, as G is only a rough bound
_MOST_ITERATIONS = 50
_LEAST_SHARE = 0.1  # of a mode in the random load, where 1 or more is usual
_SOFT, _ACCURACY = 5.0, 1e-3  # a mode with a larger |θ| is found to this accuracy


class Eigenpair(NamedTuple):
    """A `mode` and its `stiffness`, of which no other mode has less than `least`."""

    mode: np.ndarray
    stiffness: float
    least: float


def softest_mode(solve: Operator, G: Operator, load: np.ndarray, comm: Comm) -> Eigenpair:
    """Return the most unstable mode that a random `load` excites, or else the softest one."""
    for count, ritz in enumerate(_iterations(solve, G, load, comm), 1):
        values = ritz.values.real
        negative = np.flatnonzero(values < _NEGATIVE)
        index = negative[values[negative].argmax()] if len(negative) else values.argmax()
        value = values[index]
        is_needed = len(negative) or value > _SOFT
        is_found = not is_needed or ritz.residuals[index] < _ACCURACY * abs(value)
        factors = (f for f in (1.1, 1.5, 2, 4) if ritz.excludes(f * max(values.max(), 0.03)))
        highest = next(factors, math.inf) * max(values.max(), 0.03)
        is_bounded = len(negative) or highest < max(0.5, 1.6 * value)
        if (is_found and is_bounded and ritz.excludes(_NEGATIVE)) or count == _MOST_ITERATIONS:
            break
    vector = ritz.vectors[:, index]
    vector = (vector / vector[abs(vector).argmax()]).real
    mode = vector @ np.array(ritz.basis[: len(vector)])
    stiffness = 1 / value if len(negative) or value > 0 else math.inf
    return Eigenpair(mode, stiffness, stiffness if len(negative) else 1 / highest)


class _Ritz(NamedTuple):
    """The eigenpairs within the span of a `basis`. `log_norms` sums those of its raw vectors."""

    values: np.ndarray
    vectors: np.ndarray
    residuals: np.ndarray
    basis: list[np.ndarray]
    log_norms: float

    def excludes(self, value: float) -> bool:
        """Whether a further mode with this eigenvalue would have shown by now.

        Each iteration multiplies its share by the distance from one Ritz value.
        """
        growth = np.log(abs(value) * _LEAST_SHARE) + np.log(abs(value - self.values)).sum()
        return bool(growth > self.log_norms)


def _iterations(solve: Operator, G: Operator, load: np.ndarray, comm: Comm) -> Iterator[_Ritz]:
    """Yield the Ritz pairs after each solve but the first. The basis is orthonormal in G."""
    basis: list[np.ndarray] = []
    loads: list[np.ndarray] = []
    H, log_norms = np.zeros((_MOST_ITERATIONS + 1,) * 2), 0.0
    for k in range(_MOST_ITERATIONS + 1):
        new = solve(load)
        for _ in range(2 if k else 0):  # twice against round-off
            H[:k, k - 1] += (parts := total(comm, np.array([own @ new for own in loads])))
            new = new - sum(part * own for part, own in zip(parts, basis, strict=True))
        load = G(new)
        norm = math.sqrt(abs(total(comm, load @ new))) or 1e-100
        log_norms += math.log(norm)
        if k:
            H[k, k - 1] = norm
            values, vectors = np.linalg.eig(H[:k, :k])
            yield _Ritz(values, vectors, norm * abs(vectors[-1]), basis, log_norms)
        basis.append(new / norm)
        loads.append(load := load / norm)
