"""A model through time: the interface on which `Simulation` and the writers of results stand."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pyadjoint import no_annotations

from .model.cell_values import CellValues
from .model.embedding import FullStress
from .model.measures import measure_of
from .model.model import Model
from .model.workspace import Frame
from .solver.stepper import Stepper


class Snapshot(NamedTuple):
    """The frame after `step` steps, and its row of the history."""

    frame: Frame
    step: int
    measures: dict[str, float]


class Evolution:
    @no_annotations
    def __init__(self, model: Model) -> None:
        self.model, self.stepper = model, Stepper(model)
        self._measures = {name: measure_of(model, c) for name, c in model.layout.columns.items()}

    def __iter__(self) -> Iterator[Snapshot]:
        start = self.start()
        yield start
        yield from self.after(start)

    @no_annotations
    def start(self) -> Snapshot:
        return self.measure(self.stepper.initial(), 0)

    def after(self, snapshot: Snapshot) -> Iterator[Snapshot]:
        for _ in range(snapshot.step, self.model.problem.time.steps):
            snapshot = self._next(snapshot)
            yield snapshot

    @no_annotations
    def measure(self, frame: Frame, step: int) -> Snapshot:
        self.model.work.load(frame.state, frame.t)
        row = {name: measure(frame) for name, measure in self._measures.items()}
        return Snapshot(frame, step, row)

    @no_annotations
    def derived(self, frame: Frame) -> dict[str, np.ndarray]:
        """What ParaView and the pictures show beside the state, in each cell of the whole mesh."""
        self.model.work.load(frame.state, frame.t)
        return {name: values() for name, values in self._derived.items()}

    @no_annotations
    def _next(self, snapshot: Snapshot) -> Snapshot:
        newton, frame = 0, snapshot.frame
        for frame in self.stepper.advance(snapshot.frame, snapshot.step + 1):
            newton += frame.newton
        return self.measure(frame._replace(newton=newton), snapshot.step + 1)

    @cached_property
    def _derived(self) -> dict[str, Callable[[], np.ndarray]]:
        domain, fields = self.model.domain, self.model.forms.old
        return {
            "stress": FullStress(domain, fields),
            "darcy_flux": CellValues(domain, fields.darcy_flux),
            "volume_ratio": CellValues(domain, fields.volume_ratio),
        }
