"""The total variation as the paper sums it."""

import numpy as np

from ..errors import InputError
from ..simulation import State


def grid_total_variation(state: State) -> float:
    """Return the paper's total variation, Σ Δy |p(i+1,j) − p(i,j)| + Δx |p(i,j+1) − p(i,j)|.

    The sum gives the grid lines on the boundary a full weight; `total_variation` gives them half.

    Parameters
    ----------
    state : State
        A solution on a uniform rectangular grid.

    Examples
    --------
    >>> problem = mv.load_case("paper", {"time.end": 0.2})
    >>> state = mv.Simulation(problem).solve()
    >>> mv.grid_total_variation(state) >= state.measures["tv"]
    True
    """
    arrays = state.arrays()
    points = arrays["X"]
    extent = np.ptp(points, axis=0)
    # A vertex's grid index on each axis is the rank of its coordinate among the distinct ones.
    indices = [np.unique(line.round(10), return_inverse=True)[1] for line in (points / extent).T]
    shape = np.max(indices, axis=1) + 1
    spacing = extent / (shape - 1)
    regular = np.allclose(np.transpose(indices), (points - points.min(axis=0)) / spacing)
    if shape.prod() != len(points) or not regular:
        raise InputError("mesh: the grid sum needs a uniform rectangular grid.")
    grid = np.empty(shape)
    grid[tuple(indices)] = arrays["p"]
    sums = [abs(np.diff(grid, axis=axis)).sum() / h for axis, h in enumerate(spacing)]
    return float(spacing.prod() * sum(sums))
