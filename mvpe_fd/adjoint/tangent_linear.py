"""Forward (tangent linear) derivatives of a run with respect to a few numbers.

Each number costs one linear solve per step. Unlike the adjoint, this stores no past states.
"""

from collections.abc import Iterable

import numpy as np

from ..model.workspace import Step, TimeLevel
from .controls import Wanted
from .differentiable_model import DifferentiableModel, Quantity
from .gradient_error import require_finite

Slopes = dict[Wanted, np.ndarray]  # the derivative of a state by each control


class Tangents:
    """Differentiates the model's quantities along one run, which is asked for some `stops`.

    Give it each step in turn. The steps stretch with the `switches`, so all derivatives are taken
    at a time that may move.
    """

    def __init__(self, differentiable: DifferentiableModel, stops: Iterable[float] = ()) -> None:
        self._differentiable, self._work = differentiable, differentiable.model.work
        self._seeds = {key: {f: np.ones(1)} for key, f in differentiable.controls.items()}
        self.switches = differentiable.switches(stops)
        self._recent: tuple[TimeLevel, ...] = ()
        self._past: list[Slopes] = []  # the latest first

    def follow(self, step: Step | None, level: TimeLevel) -> None:
        """Take the derivatives through a step. None is the one to the initial state."""
        slopes, depth = self._state_slopes(step, level), len(self._work.past)
        self._past = [slopes, *(self._past or [slopes] * depth)][:depth]
        self._recent = (*self._recent[-1:], level)

    def of_quantities(self) -> dict[Quantity, list[float]]:
        """Return the derivatives of each quantity by the controls, in the latest state."""
        self._work.load(level := self._recent[-1])
        state, found = self._work.state, {}
        directions = [seed | {state: self._past[0][key]} for key, seed in self._seeds.items()]
        for quantity in self._differentiable.functionals:
            own = self._differentiable.observation(quantity, level, self.switches).linearise(None)
            found[quantity] = [own.tangent(direction) for direction in directions]
        return found

    def of_times(self, step: Step) -> np.ndarray:
        """Return the derivatives of a step's end and of its length, in two rows."""
        slopes = self.switches.slopes(lambda s: [s.time(step.t), s.factor(step) * step.length])
        controls = self._differentiable.controls.values()
        return np.transpose([slopes.get(control, (0.0, 0.0)) for control in controls])

    def _state_slopes(self, step: Step | None, level: TimeLevel) -> Slopes:
        """Return the derivatives of the state after `step`, from those of the past states."""
        if step:
            self._work.load_past(self._recent)
        lagrangian = self._differentiable.transition(step, self.switches).linearise(level.state)
        slopes = {}
        for key, seed in self._seeds.items():
            of_past = {f: old[key] for f, old in zip(self._work.past, self._past, strict=False)}
            slopes[key] = lagrangian.tangent(seed | of_past)
            require_finite(self._differentiable.model.comm, key, slopes[key])
        return slopes
