"""Quantities along a run with their slopes by a few numbers. It needs no tape, and so no memory."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..model.workspace import Frame, Step
from ..stepping.course import Stride
from .derivatives import Derivatives
from .recording import require_finite


class Reading(NamedTuple):
    """`values` has a row for each quantity: its value, and then its slope by each control."""

    t: float
    values: np.ndarray


class Tangents:
    def __init__(self, derivatives: Derivatives, quantities: int) -> None:
        self._derivatives, self._quantities = derivatives, quantities
        self._work = derivatives.model.work
        self._seeds = {key: {control: np.ones(1)} for key, control in derivatives.controls.items()}

    def readings(self, start: Frame, strides: Iterable[Stride]) -> Iterator[Reading]:
        """At the start, and after each stride."""
        return (self._read(*moment) for moment in self._moments(start, strides))

    def at_end(self, start: Frame, strides: Iterable[Stride]) -> tuple[Frame, Reading]:
        frame, changes = deque(self._moments(start, strides), maxlen=1)[0]
        return frame, self._read(frame, changes)

    def _moments(
        self, start: Frame, strides: Iterable[Stride]
    ) -> Iterator[tuple[Frame, dict[str, np.ndarray]]]:
        trail, levels = (start,), len(self._work.past)
        changes = [self._changes(None, start, [])] * levels
        yield start, changes[0]
        for stride in strides:
            for step, frame in stride.steps:
                self._work.load_past(trail)
                changes = [self._changes(step, frame, changes), *changes[:-1]]
                trail = (trail[-1], frame)  # type: ignore[assignment]
            yield stride.frame, changes[0]

    def _changes(
        self, step: Step | None, frame: Frame, past: list[dict[str, np.ndarray]]
    ) -> dict[str, np.ndarray]:
        """The slope of the frame's state by each control, from those of the past states."""
        if not self._seeds:
            return {}
        lagrangian, changes = self._derivatives.transition(step).linearise(frame.state), {}
        for key, seed in self._seeds.items():
            moved = {f: level[key] for f, level in zip(self._work.past, past, strict=False)}
            changes[key] = lagrangian.tangent(seed | moved)
            require_finite(self._derivatives.model.comm, key, changes[key])
        return changes

    def _read(self, frame: Frame, changes: dict[str, np.ndarray]) -> Reading:
        self._work.load(frame)
        directions = [seed | {self._work.state: changes[key]} for key, seed in self._seeds.items()]
        observations = [
            self._derivatives.observation(q, frame.time_of_data) for q in range(self._quantities)
        ]
        rows = [[o.evaluate(), *map(o.tangent, directions)] for o in observations]
        return Reading(frame.t, np.array(rows))
