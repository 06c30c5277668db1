"""Least squares within bounds, for residuals that are costly and cannot be had everywhere."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

_AT_BOUND = 1e-6


class Trial(NamedTuple):
    """One run, at the point `x`. `triangle` is R in [Jacobian, residuals] = QR.

    That is all that Gauss–Newton needs, however many data there are. Only trials of one `stage`
    can be compared.
    """

    x: list[float]
    stage: int
    misfit: float
    triangle: list[list[float]]
    failure: str = ""
    shares: dict[str, float] = {}  # the root mean square misfit of each series, over its peak

    @classmethod
    def of(cls, x: np.ndarray, stage: int, residuals: np.ndarray, jacobian: np.ndarray) -> "Trial":
        padded = np.pad(np.column_stack([jacobian, residuals]), ((0, 1), (0, 0)))
        triangle = np.asarray(np.linalg.qr(padded, mode="r")).tolist()
        return cls(x.tolist(), stage, float(residuals @ residuals) / 2, triangle)

    @property
    def residuals(self) -> np.ndarray:
        return (
            np.array(self.triangle)[:, -1] if self.triangle else np.full(len(self.x) + 1, math.inf)
        )

    @property
    def jacobian(self) -> np.ndarray:
        return np.array(self.triangle)[:, :-1]

    def held(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The variables that are at a bound and would pass it."""
        x, slope = np.array(self.x), self.residuals @ self.jacobian
        return np.where(slope > 0, x - lower, upper - x) < _AT_BOUND

    def remaining(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The size of the Gauss–Newton step in each variable."""
        free, step = ~self.held(lower, upper), np.zeros(len(self.x))
        step[free] = np.linalg.lstsq(self.jacobian[:, free], self.residuals, rcond=1e-6)[0]
        return abs(step)


class Enough(Exception):
    """Ends a search."""


def search(
    attempt: Callable[[np.ndarray], Trial],
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    is_good: Callable[[Trial], bool],
    shortest_step: float,
) -> Trial | None:
    """The best trial. Where one fails, the search goes on nearer the best so far."""
    seen: dict[bytes, Trial] = {}

    def best() -> Trial | None:
        return min(seen.values(), key=lambda trial: trial.misfit, default=None)

    def trial_at(shift: np.ndarray) -> Trial:
        if shift.tobytes() not in seen:
            seen[shift.tobytes()] = trial = attempt(start + (shift - 1))
            if trial is best() and (trial.failure or is_good(trial)):
                raise Enough
        return seen[shift.tobytes()]

    # SciPy takes its first trust region and its shortest step from the size of the start.
    with contextlib.suppress(Enough):
        least_squares(
            lambda shift: trial_at(shift).residuals,
            np.ones(len(start)),
            lambda shift: trial_at(shift).jacobian,
            bounds=[limit - start + 1 for limit in bounds],
            xtol=shortest_step,
            ftol=None,
            gtol=None,
            max_nfev=10**6,
        )
    return best()
