"""Bounded nonlinear least squares, for residuals that are costly and may fail to evaluate."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from .searches import StopSearch

_AT_BOUND = 1e-6


class Trial(NamedTuple):
    """The outcome of one run, at the point `x`. `mvpe fit` stores these fields to resume from.

    `triangle` is R in [Jacobian, residuals] = QR. It gives the same Gauss–Newton step as the full
    matrix, and stays small however many data there are. Each `stage` of a fit has its own time
    steps, so misfits can be compared only within a stage.
    """

    x: list[float]
    stage: int
    misfit: float
    triangle: list[list[float]]
    failure: str = ""
    shares: dict[str, float] = {}  # the root mean square misfit of each series, over its peak
    noise: list[list[float]] = []  # Σ s² JᵀJ over the series, each with its own variance s²
    excesses: dict[str, float] = {}  # the misfit over the stated deviations, where it is far above
    opposed: list[str] = []  # the columns whose data have the other sign
    waves: dict[str, float] = {}  # the rows over which residuals are correlated, where they are
    is_split: bool = False  # whether a fixed step was taken in parts
    is_replay: bool = False  # whether it took the steps that were frozen

    @classmethod
    def of(cls, x: np.ndarray, stage: int, residuals: np.ndarray, jacobian: np.ndarray) -> "Trial":
        # A row of zeros keeps R square when there are only as many data as variables.
        padded = np.pad(np.column_stack([jacobian, residuals]), ((0, 1), (0, 0)))
        triangle = np.asarray(np.linalg.qr(padded, mode="r")).tolist()
        return cls(x.tolist(), stage, float(residuals @ residuals) / 2, triangle)

    @property
    def residuals(self) -> np.ndarray:
        if not self.triangle:  # a failed run; infinite residuals make SciPy shorten its step
            return np.full(len(self.x) + 1, math.inf)
        return np.array(self.triangle)[:, -1]

    @property
    def jacobian(self) -> np.ndarray:
        return np.array(self.triangle)[:, :-1]

    def rescaled(self, factors: np.ndarray) -> "Trial":
        """Return the same trial in variables whose units are `factors` times as large."""
        return self._replace(
            x=(self.x / factors).tolist(),
            triangle=np.multiply(self.triangle, [*factors, 1]).tolist() if self.triangle else [],
            noise=np.multiply(self.noise, np.outer(factors, factors)).tolist()
            if self.noise
            else [],
        )

    @property
    def is_flat(self) -> bool:
        """Whether the residuals depend on none of the variables."""
        size = np.linalg.norm(self.residuals)
        return bool(self.triangle and np.linalg.norm(self.jacobian) <= 1e-12 * size)

    def active_bounds(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return which variables are at a bound that the descent direction would cross."""
        x, slope = np.array(self.x), self.residuals @ self.jacobian
        return np.where(slope > 0, x - lower, upper - x) < _AT_BOUND

    def distance_left(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return the size of each variable's Gauss–Newton step: its distance to the minimum."""
        free = ~self.active_bounds(lower, upper)
        step = np.zeros(len(self.x))
        step[free] = np.linalg.lstsq(self.jacobian[:, free], self.residuals, rcond=1e-6)[0]
        return abs(step)


def search(
    attempt: Callable[[np.ndarray], Trial],
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    is_good: Callable[[Trial], bool],
    shortest_step: float,
) -> Trial | None:
    """Minimise the misfit by a trust-region method, until the best trial `is_good`, and return it.

    `attempt` runs the model at a point. After a failed run, the search tries a shorter step.
    """
    seen: dict[bytes, Trial] = {}

    def best() -> Trial | None:
        return min(seen.values(), key=lambda trial: trial.misfit, default=None)

    def trial_at(shifted: np.ndarray) -> Trial:
        if shifted.tobytes() not in seen:
            seen[shifted.tobytes()] = trial = attempt(start + (shifted - 1))
            if trial is best() and (trial.failure or trial.is_flat or is_good(trial)):
                raise StopSearch
        return seen[shifted.tobytes()]

    # SciPy scales its first trust region and its shortest step by the size of the starting point,
    # which may be zero. So it is given shifted variables, which all start at 1.
    with contextlib.suppress(StopSearch):
        least_squares(
            lambda shifted: trial_at(shifted).residuals,
            np.ones(len(start)),
            lambda shifted: trial_at(shifted).jacobian,
            bounds=[limit - start + 1 for limit in bounds],
            xtol=shortest_step,
            ftol=None,
            gtol=None,
            max_nfev=10**6,
        )
    return best()
