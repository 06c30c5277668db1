"""When Newton's method has solved a step, and how well the next linear system must be solved."""

import math
from collections.abc import Callable

import numpy as np

from .scaling import Scaling

_ROUND_OFF = 1e-15
_STALL = 1e4  # a residual that stops falling within this factor of its round-off has converged
_LOOSEST_FORCING = 1e-2


class Convergence:
    """Judges the iterates of one solve, in scaled form.

    An error in one field spreads to the others, so each field's residual must be small beside the
    smallest field, or else at its own round-off. `round_off` measures that for an iterate.
    """

    def __init__(
        self, scaling: Scaling, tolerance: float, round_off: Callable[[float], np.ndarray]
    ) -> None:
        self._scaling, self._tolerance, self._round_off = scaling, tolerance, round_off
        self._misses: list[float] = []
        self.linear_goal = 0.0

    def is_reached(self, x: np.ndarray, residual: np.ndarray, reactions: np.ndarray) -> bool:
        """`reactions` are what the rows with prescribed values would hold as equations."""
        scaling, has_iterated = self._scaling, bool(self._misses)
        norms = scaling.norms(residual)
        if not norms.any():
            return True
        targets = self._tolerance * scaling.residuals_as_large_as(x)
        stalls, forces = targets, scaling.norms(reactions, with_mean=False)
        largest_noise = _STALL * _ROUND_OFF * math.hypot(*scaling.norms(x), *forces)
        if ((targets < norms) & (norms <= largest_noise)).any():
            floors = np.hypot(scaling.norms(self._round_off(_ROUND_OFF)), _ROUND_OFF * forces)
            # The last is a sealed body's balance. Its round-off is overrated, and it also stalls
            # where the matrix has lost it, so it gets less room.
            stalls = np.maximum(targets, np.append(_STALL * floors[:-1], 10 * floors[-1]))
            targets = np.maximum(targets, np.append(floors[:-1], 0))
        miss = math.hypot(*norms[norms > targets])
        # Never without an iteration: a slow drift must not be mistaken for rest.
        if has_iterated and (miss == 0 or (miss > self._misses[-1] / 2 and all(norms <= stalls))):
            return True
        self._misses.append(miss or math.hypot(*norms))
        self.linear_goal = self._next_goal(targets, math.hypot(*norms))
        return False

    def _next_goal(self, targets: np.ndarray, total: float) -> float:
        """Eisenstat and Walker's second choice, but no further than the fields need."""
        *earlier, miss = self._misses
        forcing = min(0.9 * (miss / earlier[-1]) ** 2 if earlier else 1, _LOOSEST_FORCING)
        return max(forcing * miss, min(0.5 * targets.min(), 0.1 * miss), 1e-13 * total)
