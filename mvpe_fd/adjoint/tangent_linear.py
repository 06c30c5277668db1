"""Forward (tangent linear) derivatives of a run with respect to a few numbers.

Each number costs one linear solve per step. Unlike the adjoint, this stores no past states.
"""

import numpy as np

from ..fem.assembly import Values
from ..model.workspace import Step, TimeLevel
from ..stepping.protocol_driver import Span
from ..stepping.transfer import Transfer
from .controls import Wanted
from .differentiable_model import DifferentiableProtocol, Quantity
from .gradient_error import require_finite

Slopes = dict[Wanted, np.ndarray]  # the derivative of a state by each control


class Tangents:
    """Differentiates some quantities along one run over a `span`.

    Give it each step in turn. The steps stretch with the `switches` of their stage, so all
    derivatives are taken at a time that may move.
    """

    def __init__(self, differentiable: DifferentiableProtocol, span: Span) -> None:
        self.controls, self._stages = differentiable.controls, differentiable.stages
        self.switches, self._index = differentiable.switches(span), 0
        self._recent: tuple[TimeLevel, ...] = ()
        self._past: list[Slopes] = []  # the latest first

    @property
    def of_the_state(self) -> Slopes:
        return self._past[0]

    @property
    def _seeds(self) -> dict[Wanted, Values]:
        return {key: {f: np.ones(1)} for key, f in self._stages[self._index].controls.items()}

    def enter(self, stage: int, transfer: Transfer, level: TimeLevel) -> None:
        """Take the derivatives into another stage, which starts from `level`."""
        slopes = {key: transfer.change(own) for key, own in self.of_the_state.items()}
        self._index, self._recent = stage, (level,)
        self._past = [slopes] * len(self._stages[stage].model.work.past)

    def follow(self, step: Step | None, level: TimeLevel) -> None:
        """Take the derivatives through a step. None is the one to the initial state."""
        slopes, depth = (
            self._state_slopes(step, level),
            len(self._stages[self._index].model.work.past),
        )
        self._past = [slopes, *(self._past or [slopes] * depth)][:depth]
        self._recent = (*self._recent[-1:], level)

    def of_quantities(self) -> dict[Quantity, list[float]]:
        """Return the derivatives of each quantity by the controls, in the latest state."""
        stage, switches, found = self._stages[self._index], self.switches[self._index], {}
        stage.model.work.load(level := self._recent[-1])
        state = stage.model.work.state
        directions = [seed | {state: self.of_the_state[key]} for key, seed in self._seeds.items()]
        for quantity in stage.functionals:
            own = stage.observation(quantity, level, switches).linearise(None)
            found[quantity] = [own.tangent(direction) for direction in directions]
        return found

    def of_times(self, step: Step) -> np.ndarray:
        """Return the derivatives of a step's end and of its length, in two rows."""
        switches = self.switches[self._index]
        slopes = switches.slopes(lambda s: [s.time(step.t), s.factor(step) * step.length])
        controls = self._stages[self._index].controls.values()
        return np.transpose([slopes.get(control, (0.0, 0.0)) for control in controls])

    def _state_slopes(self, step: Step | None, level: TimeLevel) -> Slopes:
        """Return the derivatives of the state after `step`, from those of the past states."""
        stage = self._stages[self._index]
        if step:
            stage.model.work.load_past(self._recent)
        lagrangian = stage.transition(step, self.switches[self._index]).linearise(level.state)
        slopes = {}
        for key, seed in self._seeds.items():
            of_past = {
                f: old[key] for f, old in zip(stage.model.work.past, self._past, strict=False)
            }
            slopes[key] = lagrangian.tangent(seed | of_past)
            require_finite(stage.model.comm, key, slopes[key])
        return slopes
