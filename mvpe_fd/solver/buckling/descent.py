"""Solves a step by damped iterations, which slide away from an unstable solution.

Newton's method goes to the nearest solution, stable or not. Here each iteration solves the step
with an artificial force that holds it near the last iterate. That is pseudo-transient continuation:
the iterates move as a viscous body would, and the force fades as they come to rest.
"""

from collections.abc import Callable

import numpy as np

from ...model.workspace import TimeLevel
from ..failure import Cause, StepFailure
from .geometric_stiffness import Damping, GeometricStiffness

Solve = Callable[[TimeLevel, Damping | None], TimeLevel]  # from a guess
_MOST_ITERATIONS, _MOST_DAMPING = 150, 1e3


class Descent:
    """Finds stable solutions of one step. `w` is the place of the velocity in a state."""

    def __init__(self, solve: Solve, G: GeometricStiffness, w: slice) -> None:
        self._solve, self._G, self._w = solve, G, w

    def __call__(
        self, start: TimeLevel, factor: float, unstable: TimeLevel | None = None
    ) -> TimeLevel:
        """Go from `start` to a solution, or raise StepFailure.

        To leave a known `unstable` solution, the `factor` of the damping must exceed its negative
        stiffness. So it is then never lowered.
        """
        G, w, level = self._G, self._w, start
        origin, least = (unstable or start).state[w], factor if unstable else 0.0
        last, iterations = None, 0
        for _ in range(_MOST_ITERATIONS):
            new = self._try(level, Damping(G, factor, level.state[w]))
            move = (new or level).state[w] - level.state[w]
            if new is None or (last is not None and G.cosine(move, last) < -0.5):
                factor, last = 3 * factor, None  # it has turned back to the unstable solution
                if factor > _MOST_DAMPING:
                    break
                continue
            level, iterations = new, iterations + new.newton
            if last is not None:
                rate = G.norm(move) / (G.norm(last) or np.inf)
                is_near = G.norm(move) <= 0.1 * (1 - rate) * G.norm(level.state[w] - origin)
                if is_near and (solution := self._try(level, None)):
                    return solution._replace(newton=iterations + solution.newton)
                # The moves change by factor/(factor + stiffness), which tells the stiffness.
                wanted = 1.5 * factor * abs(1 / max(rate, 1e-3) - 1)
                factor = max(least, factor / 2, min(factor, wanted))
            last = move
        raise StepFailure(Cause.NO_STABLE_STATE)

    def _try(self, guess: TimeLevel, damping: Damping | None) -> TimeLevel | None:
        try:
            return self._solve(guess, damping)
        except StepFailure:
            return None
