"""A first guess for the next solution, from the last few."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

MEMORY = 9


def predict(solutions: Sequence[np.ndarray], scales: np.ndarray, comm: Any) -> np.ndarray:
    """Fit the latest change as a blend of the changes before it, and apply that blend once more.

    This linear prediction is exact for any few decaying or oscillating modes, which a polynomial
    follows badly. It needs three solutions, at equal steps.
    """
    changes = np.diff(solutions, axis=0)
    scaled = changes * scales
    gram = comm.allreduce(scaled @ scaled.T)
    blend = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=1e-14)[0]
    return solutions[-1] + blend @ changes[1:]


def extrapolate(times: Sequence[float], solutions: Sequence[np.ndarray], t: float) -> np.ndarray:
    """The polynomial through a few solutions, at any steps."""
    weights = [math.prod((t - b) / (a - b) for b in times if b != a) for a in times]
    return np.array(weights) @ solutions
