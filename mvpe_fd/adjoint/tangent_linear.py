"""Quantities along a run with their slopes by a few numbers. It needs no tape, and so no memory."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..model.workspace import Step, TimeLevel
from ..stepping.integrator import AcceptedStep
from .differentiable_model import DifferentiableModel
from .recording import require_finite


class Reading(NamedTuple):
    """`values` has a row for each quantity: its value, and then its slope by each control."""

    t: float
    values: np.ndarray


class Tangents:
    def __init__(self, derivatives: DifferentiableModel, quantities: int) -> None:
        self._derivatives, self._quantities = derivatives, quantities
        self._work = derivatives.model.work
        self._seeds = {key: {control: np.ones(1)} for key, control in derivatives.controls.items()}

    def readings(
        self, start: TimeLevel, accepted_steps: Iterable[AcceptedStep]
    ) -> Iterator[Reading]:
        """At the start, and after each stride."""
        return (self._read(*moment) for moment in self._moments(start, accepted_steps))

    def at_end(
        self, start: TimeLevel, accepted_steps: Iterable[AcceptedStep]
    ) -> tuple[TimeLevel, Reading]:
        level, changes = deque(self._moments(start, accepted_steps), maxlen=1)[0]
        return level, self._read(level, changes)

    def _moments(
        self, start: TimeLevel, accepted_steps: Iterable[AcceptedStep]
    ) -> Iterator[tuple[TimeLevel, dict[str, np.ndarray]]]:
        recent, levels = (start,), len(self._work.past)
        changes = [self._changes(None, start, [])] * levels
        yield start, changes[0]
        for accepted in accepted_steps:
            for step, level in accepted.steps:
                self._work.load_past(recent)
                changes = [self._changes(step, level, changes), *changes[:-1]]
                recent = (recent[-1], level)  # type: ignore[assignment]
            yield accepted.level, changes[0]

    def _changes(
        self, step: Step | None, level: TimeLevel, past: list[dict[str, np.ndarray]]
    ) -> dict[str, np.ndarray]:
        """The slope of the frame's state by each control, from those of the past states."""
        if not self._seeds:
            return {}
        lagrangian, changes = self._derivatives.transition(step).linearise(level.state), {}
        for key, seed in self._seeds.items():
            moved = {f: level[key] for f, level in zip(self._work.past, past, strict=False)}
            changes[key] = lagrangian.tangent(seed | moved)
            require_finite(self._derivatives.model.comm, key, changes[key])
        return changes

    def _read(self, level: TimeLevel, changes: dict[str, np.ndarray]) -> Reading:
        self._work.load(level)
        directions = [seed | {self._work.state: changes[key]} for key, seed in self._seeds.items()]
        observations = [
            self._derivatives.observation(q, level.time_of_data) for q in range(self._quantities)
        ]
        rows = [[o.evaluate(), *map(o.tangent, directions)] for o in observations]
        return Reading(level.t, np.array(rows))
