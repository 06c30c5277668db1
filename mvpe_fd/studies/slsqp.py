"""SciPy's sequential quadratic programming, for functions that are costly and may fail."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize, nnls

FIRST_STEP = 0.2  # in x
_MET = 1e-5  # a constraint counts as met if x need move no further to meet it
_ACTIVE = 1e-4  # a bound or a constraint holds the optimum if x is this near to it
_NEAR = 3e-3  # of the size of x: points this near count as the same optimum
_STATIONARY = 0.01  # the share of the objective's scaled slope that may be left at an optimum
_MOST_SEARCHES = 6
_MOST_ITERATIONS = 500  # it may go round among points that it has tried, which take no run
_FAILED = 1e3  # the scaled objective of a failed run, which makes the search try nearer


class Evaluation(NamedTuple):
    """`rows` has the objective and each constraint's margin: its value, and then its gradient.

    The objective varies by about its `spread` in the run, and is uncertain by its `noise`. `sizes`
    are the changes of x that change each key by its own size.
    """

    rows: np.ndarray
    spread: float
    noise: float
    sizes: np.ndarray


class ScaledProblem:
    """Minimises an objective of variables x of order one, within bounds and constraints.

    `evaluate` gives None if the run fails. `best` is the best x so far.
    """

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], Evaluation | None],
        start: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        is_equation: Sequence[bool],
    ) -> None:
        self._evaluate, self._bounds, self.best = evaluate, Bounds(lower, upper), start
        self._is_equation = np.array(is_equation, dtype=bool)
        first = evaluate(start)
        assert first
        self._seen = [(start, first)]
        slope = float(abs(first.rows[0, 1:]).max())
        self.depends_on_the_keys = bool(slope > max(first.noise, 1e-9 * first.spread))
        self._first_slope = max(slope, 0.01 * first.spread, 1e-300)
        self._rescale()

    def solve(self) -> None:
        """Search, and again from the best point for as long as that is no optimum."""
        kinds = {"eq": self._is_equation, "ineq": ~self._is_equation}
        constraints = [
            {
                "type": kind,
                "fun": lambda x, mask=mask: self._rows_at(x)[1:, 0][mask],
                "jac": lambda x, mask=mask: self._rows_at(x)[1:, 1:][mask],
            }
            for kind, mask in kinds.items()
            if mask.any()
        ]
        for _ in range(_MOST_SEARCHES):
            start = self.best
            found = minimize(
                lambda x: self._rows_at(x)[0, 0],
                start,
                jac=lambda x: self._rows_at(x)[0, 1:].copy(),
                method="SLSQP",
                bounds=self._bounds,
                constraints=constraints,
                options={"ftol": 1e-7, "maxiter": _MOST_ITERATIONS},
            )
            # Earlier points may have had other time steps, so the last counts if it is as good.
            last, best = found.x.clip(self._bounds.lb, self._bounds.ub), self._at_best()
            if found.success and (own := self._evaluate(last)):
                is_as_good = own.rows[0, 0] <= best.rows[0, 0] + 0.01 * best.spread
                self.best = last if is_as_good else self.best
            if self.is_at_an_optimum() or np.array_equal(start, self.best):
                return

    def broken_constraints(self) -> list[int]:
        return np.flatnonzero(self._violations(self._scaled(self._at_best())) > _MET).tolist()

    def is_at_an_optimum(self) -> bool:
        """Whether the constraints that are active balance the objective's gradient.

        At a kink, each has several gradients. So those of all points nearby count.
        """
        self._rescale()
        if self.broken_constraints():
            return False
        x, margins = self.best, self._scaled(self._at_best())[1:, 0]
        reach = _NEAR * self._at_best().sizes.clip(0.01, 1)
        near = np.array([self._scaled(own) for y, own in self._seen if (abs(y - x) <= reach).all()])
        active, axes = near[:, 1:, 1:][:, abs(margins) <= _ACTIVE], np.eye(len(x))
        pushes = [
            *active.reshape(-1, len(x)),
            *-near[:, 1:, 1:][:, self._is_equation].reshape(-1, len(x)),
            *axes[x - self._bounds.lb <= _ACTIVE],
            *-axes[self._bounds.ub - x <= _ACTIVE],
        ]
        # The last equation makes the weights of the objective's gradients add up to one.
        columns = [*([*g, 1.0] for g in near[:, 0, 1:]), *([*-g, 0.0] for g in pushes)]
        residual = nnls(np.transpose(columns), np.append(0 * x, 1.0))[1]
        return bool(residual <= _STATIONARY * FIRST_STEP)

    def _rescale(self) -> None:
        """Scale by the slopes at the best point, as those at a poor start may be far steeper.

        The objective's slope vanishes at a free optimum, so its spread gives a floor.
        """
        best = self._at_best()
        slopes, self._offset = abs(best.rows[:, 1:]).max(axis=1), best.rows[0, 0]
        self._scales = np.where(slopes > 0, slopes, np.maximum(abs(best.rows[:, 0]), 1e-300))
        floor = np.clip(0.1 * best.spread, 1e-12 * self._first_slope, self._first_slope)
        self._scales[0] = max(slopes[0], floor) / FIRST_STEP

    def _at_best(self) -> Evaluation:
        return next(own for x, own in self._seen if np.array_equal(x, self.best))

    def _violations(self, rows: np.ndarray) -> np.ndarray:
        return np.where(self._is_equation, abs(rows[1:, 0]), np.maximum(-rows[1:, 0], 0))

    def _rank(self, evaluation: Evaluation) -> tuple[float, float]:
        rows = self._scaled(evaluation)
        return max(self._violations(rows).max(initial=0), _MET), rows[0, 0]

    def _scaled(self, evaluation: Evaluation) -> np.ndarray:
        rows = evaluation.rows.copy()
        rows[0, 0] -= self._offset
        return rows / self._scales[:, None]

    def _rows_at(self, x: np.ndarray) -> np.ndarray:
        x = x.clip(self._bounds.lb, self._bounds.ub)
        if not (evaluation := self._evaluate(x)):
            rows = np.zeros((len(self._scales), 1 + len(x)))
            rows[:, 0] = _FAILED, *(-_FAILED for _ in self._is_equation)
            return rows
        if not any(np.array_equal(x, other) for other, _ in self._seen):
            self._seen.append((x, evaluation))
            if self._rank(evaluation) < self._rank(self._at_best()):
                self.best = x
        return self._scaled(evaluation)
