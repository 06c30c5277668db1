"""Forward (tangent linear) derivatives of a run with respect to a few numbers.

Each number costs one linear solve per step. Unlike the adjoint, this stores no past states.
"""

import numpy as np

from ..model.workspace import Step, TimeLevel
from ..stepping.driver import Accepted
from .differentiable_model import DifferentiableModel
from .recording import require_finite

Slopes = dict[str, np.ndarray]  # the derivative of a state by each control


class Tangents:
    """Differentiates the model's quantities along one run. Give it each state in turn."""

    def __init__(self, differentiable: DifferentiableModel) -> None:
        self._differentiable, self._work = differentiable, differentiable.model.work
        self._seeds = {key: {f: np.ones(1)} for key, f in differentiable.controls.items()}
        self._recent: tuple[TimeLevel, ...] = ()
        self._past: list[Slopes] = []  # the latest first

    def follow(self, accepted: Accepted) -> np.ndarray:
        """Return the derivatives in this state, by quantity and control."""
        depth = len(self._work.past)
        for step, level in accepted.steps:
            slopes = self._state_slopes(step, level)
            self._past = [slopes, *(self._past or [slopes] * depth)][:depth]
            self._recent = (*self._recent[-1:], level)
        self._work.load(accepted.level)
        directions = [seed | {self._work.state: slopes[key]} for key, seed in self._seeds.items()]
        quantities, t = range(len(self._differentiable.functionals)), accepted.level.time_of_data
        observations = [self._differentiable.observation(quantity, t) for quantity in quantities]
        return np.array(
            [[own.tangent(direction) for direction in directions] for own in observations]
        )

    def _state_slopes(self, step: Step | None, level: TimeLevel) -> Slopes:
        """Return the derivatives of the state after `step`, from those of the past states."""
        if step:
            self._work.load_past(self._recent)
        lagrangian = self._differentiable.transition(step).linearise(level.state)
        slopes = {}
        for key, seed in self._seeds.items():
            of_past = {f: old[key] for f, old in zip(self._work.past, self._past, strict=False)}
            slopes[key] = lagrangian.tangent(seed | of_past)
            require_finite(self._differentiable.model.comm, key, slopes[key])
        return slopes
