"""SciPy's sequential quadratic programming, for functions that are costly and may fail."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import Bounds, minimize, nnls

_FIRST_STEP = 0.2  # in x
_MET = 1e-5  # a constraint counts as met if x need move no further to meet it
_NEAR = 3e-3  # in x, for the constraints and the points that bear on an optimum
_STATIONARY = 0.01  # the share of the objective's first slope that may be left at an optimum
_MOST_ITERATIONS = 500  # it may go round among points that it has tried, which take no run
_FAILED = 1e3  # the scaled objective of a failed run, which makes the search try nearer


class ScaledProblem:
    """Minimises an objective of variables x of order one, within bounds and constraints.

    `functions` gives a row for the objective and for each constraint's margin, with its value and
    its gradient; or None if the run fails. The objective varies by about its `spread` in a run, and
    is uncertain by its `noise`. `best` is the best x so far.
    """

    def __init__(
        self,
        functions: Callable[[np.ndarray], np.ndarray | None],
        start: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        is_equation: Sequence[bool],
        spread: float,
        noise: float,
    ) -> None:
        self._functions, self._bounds, self.best = functions, Bounds(lower, upper), start
        self._is_equation = np.array(is_equation, dtype=bool)
        first = functions(start)
        assert first is not None
        slopes = abs(first[:, 1:]).max(axis=1)
        self.depends_on_the_keys = bool(slopes[0] > max(noise, 1e-9 * spread))
        self._offset = first[0, 0]
        self._scales = np.where(slopes > 0, slopes, np.maximum(abs(first[:, 0]), 1e-300))
        self._scales[0] = max(slopes[0], 0.01 * spread, 1e-300) / _FIRST_STEP
        self._seen: list[tuple[np.ndarray, np.ndarray]] = []
        self._scaled(start)

    def solve(self) -> None:
        """Search, and once more from the best point if that has not reached an optimum."""
        kinds = {"eq": self._is_equation, "ineq": ~self._is_equation}
        constraints = [
            {
                "type": kind,
                "fun": lambda x, mask=mask: self._scaled(x)[1:, 0][mask],
                "jac": lambda x, mask=mask: self._scaled(x)[1:, 1:][mask],
            }
            for kind, mask in kinds.items()
            if mask.any()
        ]
        for _ in range(2):
            found = minimize(
                lambda x: self._scaled(x)[0, 0],
                self.best,
                jac=lambda x: self._scaled(x)[0, 1:].copy(),
                method="SLSQP",
                bounds=self._bounds,
                constraints=constraints,
                options={"ftol": 1e-7, "maxiter": _MOST_ITERATIONS},
            )
            # Its last point, as the earlier ones may have had other steps.
            if found.success and self._scaled(found.x)[0, 0] < _FAILED:
                self.best = found.x.clip(self._bounds.lb, self._bounds.ub)
            if self.is_at_an_optimum():
                return

    def broken_constraints(self) -> list[int]:
        return np.flatnonzero(self._violations(self._at_best()) > _MET).tolist()

    def is_at_an_optimum(self) -> bool:
        """Whether the constraints that are active balance the objective's gradient.

        At a kink, each has several gradients. So those of all points nearby count.
        """
        if self.broken_constraints():
            return False
        x, margins = self.best, self._at_best()[1:, 0]
        near = np.array([rows for other, rows in self._seen if abs(other - x).max() <= _NEAR])
        active, axes = near[:, 1:, 1:][:, abs(margins) <= _NEAR], np.eye(len(x))
        pushes = [
            *active.reshape(-1, len(x)),
            *-near[:, 1:, 1:][:, self._is_equation].reshape(-1, len(x)),
            *axes[x - self._bounds.lb <= _NEAR],
            *-axes[self._bounds.ub - x <= _NEAR],
        ]
        # The last equation makes the weights of the objective's gradients add up to one.
        columns = [*([*g, 1.0] for g in near[:, 0, 1:]), *([*-g, 0.0] for g in pushes)]
        residual = nnls(np.transpose(columns), np.append(0 * x, 1.0))[1]
        return bool(residual <= _STATIONARY * _FIRST_STEP)

    def _at_best(self) -> np.ndarray:
        return next(rows for x, rows in self._seen if np.array_equal(x, self.best))

    def _violations(self, rows: np.ndarray) -> np.ndarray:
        return np.where(self._is_equation, abs(rows[1:, 0]), np.maximum(-rows[1:, 0], 0))

    def _rank(self, rows: np.ndarray) -> tuple[float, float]:
        return max(self._violations(rows).max(initial=0), _MET), rows[0, 0]

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        x = x.clip(self._bounds.lb, self._bounds.ub)
        if (rows := self._functions(x)) is None:
            rows = np.zeros((len(self._scales), 1 + len(x)))
            rows[:, 0] = _FAILED, *(-_FAILED for _ in self._is_equation)
            return rows
        rows = rows.copy()
        rows[0, 0] -= self._offset
        rows /= self._scales[:, None]
        if not any(np.array_equal(x, other) for other, _ in self._seen):
            self._seen.append((x, rows))
            if self._rank(rows) < self._rank(self._at_best()):
                self.best = x
        return rows
