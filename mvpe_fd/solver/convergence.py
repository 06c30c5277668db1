"""When Newton's method has solved a step, and how well the next linear system must be solved."""

import math
from collections.abc import Callable

import numpy as np

from .scaling import Scaling

_ROUND_OFF = 1e-15
_STALL = 1e4  # a residual that stops falling within this factor of its round-off has converged
_LOOSEST_FORCING, _BEST_FORCING = 1e-2, 1e-13


class Convergence:
    """The test of convergence for one Newton solve, on scaled values.

    An error in one field spreads to the others. So each field's residual must be small beside the
    smallest field, or else as small as round-off lets it be, which `round_off` estimates. `floor`
    is the size of any large terms that cancel in the residual, whatever the solution. No entry of
    the solution counts as smaller than in `least`.
    """

    def __init__(
        self,
        scaling: Scaling,
        tolerance: float,
        round_off: Callable[[float], np.ndarray],
        floor: float,
        least: np.ndarray,
    ) -> None:
        self._scaling, self._tolerance, self._round_off = scaling, tolerance, round_off
        self._floor, self._least = floor, least
        self._excesses: list[float] = []
        self.linear_goal = 0.0

    def is_reached(self, x: np.ndarray, residual: np.ndarray, reactions: np.ndarray) -> bool:
        """Whether the iterate x is a solution. If not, set `linear_goal` for the next solve."""
        scaling, has_iterated = self._scaling, bool(self._excesses)
        norms = scaling.norms(residual)
        if not norms.any():
            return True
        targets = self._tolerance * scaling.residuals_as_large_as(np.maximum(abs(x), self._least))
        stall_limits, forces = targets, scaling.norms(reactions, with_mean=False)
        largest_noise = _STALL * _ROUND_OFF * math.hypot(*scaling.norms(x), *forces, self._floor)
        if ((targets < norms) & (norms <= largest_noise)).any():
            noise = np.hypot(scaling.norms(self._round_off(_ROUND_OFF)), _ROUND_OFF * forces)
            # The last norm is a sealed body's loss of fluid. Its estimate of round-off is too
            # high, and a stall there may be a real error, so it gets less room.
            stall_limits = np.maximum(targets, np.append(_STALL * noise[:-1], 10 * noise[-1]))
            targets = np.maximum(targets, np.append(noise[:-1], 0))
        # A linear solve leaves this much of the whole residual in any field.
        stall_limits = np.maximum(stall_limits, 10 * _BEST_FORCING * math.hypot(*norms))
        excess = math.hypot(*norms[norms > targets])
        # At least one iteration is taken, or a slow drift would be mistaken for rest.
        if has_iterated and (
            excess == 0 or (excess > self._excesses[-1] / 2 and all(norms <= stall_limits))
        ):
            return True
        self._excesses.append(excess or math.hypot(*norms))
        share = scaling.without_penalties(residual)
        self.linear_goal = self._next_goal(targets, math.hypot(*norms), share)
        return False

    def _next_goal(self, targets: np.ndarray, total: float, share: float) -> float:
        """Return Eisenstat and Walker's second choice, but no stricter than the fields need.

        Only a `share` of the residual tells how large the error is.
        """
        *earlier, excess = self._excesses
        if earlier:
            forcing = min(0.9 * (excess / earlier[-1]) ** 2, _LOOSEST_FORCING)
        else:  # the better the first guess, the more nearly linear is what remains
            relative_error = self._tolerance * excess / max(targets.min(), 1e-300)
            forcing = _LOOSEST_FORCING * min(relative_error, 1)
        return max(
            forcing * share * excess, min(0.5 * targets.min(), 0.1 * excess), _BEST_FORCING * total
        )
