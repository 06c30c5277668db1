"""A first guess for the next solution, from the last few."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..parallel import Comm

MEMORY = 9  # the number of solutions that are kept to predict from


def predict(solutions: Sequence[np.ndarray], scales: np.ndarray, comm: Comm) -> np.ndarray:
    """Predict the next of three or more solutions at equal steps, by linear prediction.

    The latest change is fitted as a combination of the changes before it, which is then applied
    once more. That is exact for a few decaying or oscillating modes, which a polynomial follows
    badly.
    """
    changes = np.empty((len(solutions) - 1, len(scales)))  # filled in place, to save memory
    for change, (earlier, later) in zip(changes, pairwise(solutions), strict=True):
        change[:] = (later - earlier) * scales
    gram = comm.allreduce(changes @ changes.T)
    blend = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=1e-14)[0]
    return solutions[-1] + blend @ changes[1:] / scales


def extrapolate(times: Sequence[float], solutions: Sequence[np.ndarray], t: float) -> np.ndarray:
    """Evaluate the polynomial through a few solutions at the time t."""
    weights = [math.prod((t - b) / (a - b) for b in times if b != a) for a in times]
    return np.array(weights) @ solutions
