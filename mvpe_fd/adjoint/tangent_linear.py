"""Forward (tangent linear) derivatives of a run with respect to a few numbers.

Each number costs one linear solve per step. Unlike the adjoint, this stores no past states.
"""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from ..model.workspace import Step, TimeLevel
from ..stepping.integrator import AcceptedStep
from .differentiable_model import DifferentiableModel
from .recording import require_finite

Steps = Iterable[AcceptedStep]
Slopes = dict[str, np.ndarray]  # the derivative of a state by each control


class Tangents:
    """Follows the steps of a run, and differentiates the model's quantities along it.

    A result has a row for each quantity: its value, and then its derivative by each control.
    """

    def __init__(self, differentiable: DifferentiableModel) -> None:
        self._differentiable, self._work = differentiable, differentiable.model.work
        self._seeds = {key: {f: np.ones(1)} for key, f in differentiable.controls.items()}

    def history(self, start: TimeLevel, steps: Steps) -> Iterator[tuple[TimeLevel, np.ndarray]]:
        """Yield the time level and the result, at the start and after each step."""
        for level, slopes in self._propagate(start, steps):
            yield level, self._result(level, slopes)

    def at_end(self, start: TimeLevel, steps: Steps) -> tuple[TimeLevel, np.ndarray]:
        """Return the last time level, and the result there."""
        level, slopes = deque(self._propagate(start, steps), maxlen=1)[0]
        return level, self._result(level, slopes)

    def _propagate(self, start: TimeLevel, steps: Steps) -> Iterator[tuple[TimeLevel, Slopes]]:
        """Yield each time level with its derivatives."""
        recent: tuple[TimeLevel, ...] = (start,)
        past = [self._state_slopes(None, start, [])] * len(self._work.past)  # the latest first
        yield start, past[0]
        for accepted in steps:
            for step, level in accepted.steps:
                self._work.load_past(recent)
                past = [self._state_slopes(step, level, past), *past[:-1]]
                recent = (recent[-1], level)
            yield accepted.level, past[0]

    def _state_slopes(self, step: Step | None, level: TimeLevel, past: list[Slopes]) -> Slopes:
        """Return the derivatives of the state after `step`, from those of the past states."""
        if not self._seeds:
            return {}
        lagrangian = self._differentiable.transition(step).linearise(level.state)
        slopes = {}
        for key, seed in self._seeds.items():
            of_past = {f: old[key] for f, old in zip(self._work.past, past, strict=False)}
            slopes[key] = lagrangian.tangent(seed | of_past)
            require_finite(self._differentiable.model.comm, key, slopes[key])
        return slopes

    def _result(self, level: TimeLevel, slopes: Slopes) -> np.ndarray:
        self._work.load(level)
        directions = [seed | {self._work.state: slopes[key]} for key, seed in self._seeds.items()]
        rows = []
        for quantity in range(len(self._differentiable.functionals)):
            observation = self._differentiable.observation(quantity, level.time_of_data)
            rows.append([observation.evaluate(), *map(observation.tangent, directions)])
        return np.array(rows)
