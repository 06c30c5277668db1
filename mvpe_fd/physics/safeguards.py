"""What a term can ask of Newton's method and of the steps, where its physics is not smooth."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

if TYPE_CHECKING:
    from ..model.workspace import Step, TimeLevel


class Penalty(NamedTuple):
    """A penalty on a `field` at the masked `facets`, of this `size` over the cells' stiffness."""

    field: str
    facets: np.ndarray
    size: float


class Safeguard:
    """Helps Newton's method over a term's kinks and bounds.

    One that `slows_newton` is allowed twice the iterations.
    """

    penalties: Sequence[Penalty] = ()
    slows_newton = False

    def correct_guess(self, guess: np.ndarray, before: TimeLevel, step: Step) -> np.ndarray:
        """Return a better first guess of the unknown."""
        return guess

    def correct_numbers(self) -> bool:
        """Change unknown numbers that make the Jacobian singular. Return whether any has moved."""
        return False

    def approximate_jacobian(self, is_on: bool) -> None:
        """Let the forms have a safer derivative at the workspace's unknown, or the exact one."""

    def limit_update(self, x: np.ndarray, decrement: np.ndarray, residual: np.ndarray) -> None:
        """Limit the scaled Newton decrement in place. The workspace holds the iterate x."""

    def check_solution(self, solution: np.ndarray, tolerance: float) -> None:
        """Remove the solver's noise in place, and raise StepFailure if the solution is false."""


class ErrorControl(Protocol):
    """A further test of adaptive steps, for some `fields`."""

    fields: Collection[str]

    def accept(self, level: TimeLevel) -> dict[str, list[float]]:
        """Note an accepted state, and return what a resumed run must know."""

    def margin(self, name: str, level: TimeLevel, error: np.ndarray, step: Step) -> float:
        """Return the allowed error over the estimated `error` of the step that was solved last."""


class Monitor(Protocol):
    """Follows the accepted steps of a run, to warn of an inadequate mesh or step."""

    def add(self, step: Step, before: TimeLevel, after: TimeLevel) -> None: ...

    def finish(self) -> None: ...
