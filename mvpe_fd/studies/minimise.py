"""L-BFGS-B for a function that cannot be evaluated everywhere."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, minimize

from ..errors import InputError, SimulationError

_FIRST_RADIUS, _SMALLEST_RADIUS = 1.5, 1e-4


class _OutOfRuns(Exception):
    pass


def minimise(
    function: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    max_runs: int,
) -> tuple[np.ndarray, int]:
    """The best point and the number of runs. `function` gives the value and the gradient.

    The search stays in a box around the best point. The box moves on when the search ends at its
    edge, and shrinks when a trial point fails.
    """
    seen = {start.tobytes(): function(start)}
    best, trial, runs, radius = start, start, 1, _FIRST_RADIUS

    def scaled(x: np.ndarray, scale: float) -> tuple[float, np.ndarray]:
        nonlocal best, trial, runs
        if x.tobytes() not in seen:
            if runs >= max_runs:
                raise _OutOfRuns
            trial, runs = x.copy(), runs + 1
            seen[x.tobytes()] = function(trial)
            best = min(best, trial, key=lambda point: seen[point.tobytes()][0])
        value, gradient = seen[x.tobytes()]
        return value / scale, gradient / scale

    while radius > _SMALLEST_RADIUS and (scale := seen[best.tobytes()][0]) > 0:
        centre = best
        box = Bounds(np.maximum(lower, centre - radius), np.minimum(upper, centre + radius))
        options = {"ftol": 1e-12, "gtol": 1e-9, "maxls": 10}
        try:
            minimize(scaled, centre, (scale,), "L-BFGS-B", jac=True, bounds=box, options=options)
        except _OutOfRuns:
            break
        except (SimulationError, InputError):
            radius = abs(trial - best).max() / 2
            continue
        if abs(best - centre).max() < 0.999 * radius:
            break
        radius *= 1.5
    return best, runs
