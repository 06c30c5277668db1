"""SciPy's sequential quadratic programming, for functions that are costly and may fail."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize, nnls

FIRST_STEP = 0.2  # in x
_MET, _ACTIVE = 1e-5, 1e-4  # of what a constraint varies by: it may be so far broken, or so slack
_NEAR = 3e-3  # of each key's size: points this near count as the same optimum
_STATIONARY = 0.01  # the share of the objective's scaled slope that may be left at an optimum
_MOST_SEARCHES = 6
_MOST_ITERATIONS = 500  # it may go round among points that it has tried, which take no run
_FAILED = 1e3  # the scaled objective of a failed run, which makes the search try nearer


class Evaluation(NamedTuple):
    """`rows` has the objective and each constraint's margin: its value, and then its gradient.

    Each varies by about one of the `spreads` in the run. The objective is uncertain by its `noise`.
    `sizes` are the changes of x that change each key by its own size.
    """

    rows: np.ndarray
    spreads: np.ndarray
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
        self._evaluate, self._lower, self._upper, self.best = evaluate, lower, upper, start
        self._is_equation = np.array(is_equation, dtype=bool)
        first = evaluate(start)
        assert first
        self._seen = [(start, first)]
        slope = float(abs(first.rows[0, 1:]).max())
        self.depends_on_the_keys = bool(slope > max(first.noise, 1e-9 * first.spreads[0]))
        self._first_slope = max(slope, 0.01 * first.spreads[0], 1e-300)
        self._rescale(units=np.ones(len(start)))

    def solve(self) -> None:
        """Search, and again with the scales of the best point for as long as that is no optimum."""
        for count in range(_MOST_SEARCHES):
            start = self.best
            self._search()
            if self.is_at_an_optimum() or (count and np.array_equal(start, self.best)):
                return

    def _search(self) -> None:
        units, kinds = self._units, {"eq": self._is_equation, "ineq": ~self._is_equation}

        def point(y: np.ndarray) -> np.ndarray:
            return (start + units * y).clip(self._lower, self._upper)

        start = self.best
        constraints = [
            {
                "type": kind,
                "fun": lambda y, mask=mask: self._rows_at(point(y))[1:, 0][mask],
                "jac": lambda y, mask=mask: self._rows_at(point(y))[1:, 1:][mask],
            }
            for kind, mask in kinds.items()
            if mask.any()
        ]
        found = minimize(
            lambda y: self._rows_at(point(y))[0, 0],
            np.zeros(len(start)),
            jac=lambda y: self._rows_at(point(y))[0, 1:].copy(),
            method="SLSQP",
            bounds=Bounds((self._lower - start) / units, (self._upper - start) / units),
            constraints=constraints,
            options={"ftol": 1e-7, "maxiter": _MOST_ITERATIONS},
        )
        # Earlier points may have had other time steps, so the last counts if it is about as good.
        last, best = self._evaluate(point(found.x)), self._at_best()
        is_as_good = last and last.rows[0, 0] <= best.rows[0, 0] + 0.01 * best.spreads[0]
        if found.success and last and is_as_good and not self._broken(last):
            self.best = point(found.x)

    def broken_constraints(self) -> list[int]:
        return self._broken(self._at_best())

    def is_at_an_optimum(self) -> bool:
        """Whether the constraints that are active balance the objective's gradient.

        At a kink, each has several gradients. So those of all points nearby count.
        """
        x, best = self.best, self._at_best()
        self._rescale(units=np.minimum(10 * _sizes(best), 1))  # the bounds may be far wider
        if self.broken_constraints():
            return False
        reach, axes = _NEAR * best.sizes.clip(1e-9, 1), np.eye(len(x))
        near = np.array([self._scaled(own) for y, own in self._seen if (abs(y - x) <= reach).all()])
        is_active = abs(best.rows[1:, 0]) <= _ACTIVE * _variations(best)
        pushes = [
            *near[:, 1:, 1:][:, is_active].reshape(-1, len(x)),
            *-near[:, 1:, 1:][:, self._is_equation].reshape(-1, len(x)),
            *axes[x - self._lower <= reach / 30],
            *-axes[self._upper - x <= reach / 30],
        ]
        # The last equation makes the weights of the objective's gradients add up to one.
        columns = [*([*g, 1.0] for g in near[:, 0, 1:]), *([*-g, 0.0] for g in pushes)]
        residual = nnls(np.transpose(columns), np.append(0 * x, 1.0))[1]
        return bool(residual <= _STATIONARY * FIRST_STEP)

    def _rescale(self, units: np.ndarray) -> None:
        """Scale by the slopes at the best point, as those at a poor start may be far steeper.

        The objective's slope vanishes at a free optimum, so its spread gives a floor.
        """
        x, rows, self._units = self.best, self._at_best().rows, units
        slopes, self._offset = abs(rows[:, 1:] * units).max(axis=1), rows[0, 0]
        self._scales = np.where(slopes > 0, slopes, np.maximum(abs(rows[:, 0]), 1e-300))
        is_free = np.where(rows[0, 1:] > 0, x > self._lower + 1e-12, x < self._upper - 1e-12)
        slope = abs(rows[0, 1:] * units).max(where=is_free, initial=0) or slopes[0]
        floor = np.clip(
            0.1 * self._at_best().spreads[0], 1e-14 * self._first_slope, self._first_slope
        )
        self._scales[0] = max(slope, floor) / FIRST_STEP

    def _at_best(self) -> Evaluation:
        return next(own for x, own in self._seen if np.array_equal(x, self.best))

    def _violations(self, rows: np.ndarray) -> np.ndarray:
        return np.where(self._is_equation, abs(rows[1:, 0]), np.maximum(-rows[1:, 0], 0))

    def _broken(self, evaluation: Evaluation) -> list[int]:
        is_broken = self._violations(evaluation.rows) > _MET * _variations(evaluation)
        return np.flatnonzero(is_broken).tolist()

    def _rank(self, evaluation: Evaluation) -> tuple[float, float]:
        rows = self._scaled(evaluation)
        return self._violations(rows)[self._broken(evaluation)].max(initial=0), rows[0, 0]

    def _scaled(self, evaluation: Evaluation) -> np.ndarray:
        rows = evaluation.rows * np.append(1, self._units)
        rows[0, 0] -= self._offset
        return rows / self._scales[:, None]

    def _rows_at(self, x: np.ndarray) -> np.ndarray:
        if not (evaluation := self._evaluate(x)):
            rows = np.zeros((len(self._scales), 1 + len(x)))
            rows[:, 0] = _FAILED, *(-_FAILED for _ in self._is_equation)
            return rows
        if not any(np.array_equal(x, other) for other, _ in self._seen):
            self._seen.append((x, evaluation))
            if self._rank(evaluation) < self._rank(self._at_best()):
                self.best = x
        return self._scaled(evaluation)


def _sizes(evaluation: Evaluation) -> np.ndarray:
    """Return the size of each x. For a key that is zero, take the way to the nearest constraint."""
    margins = abs(evaluation.rows[1:])
    ways = margins[:, :1] / margins[:, 1:].clip(min=1e-100)
    return np.where(
        evaluation.sizes > 1e-12, evaluation.sizes, ways.min(0, where=ways > 0, initial=1)
    )


def _variations(evaluation: Evaluation) -> np.ndarray:
    """Return by how much each constraint varies: in the run, or as a key changes by its size."""
    by_keys = abs(evaluation.rows[1:, 1:] * evaluation.sizes.clip(1e-9, 1)).max(axis=1)
    return np.maximum(evaluation.spreads[1:], by_keys)
