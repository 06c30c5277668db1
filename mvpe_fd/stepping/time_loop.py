"""A model through time: the interface on which `Simulation` and the writers of results stand."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pyadjoint import no_annotations, stop_annotating

from ..equations.out_of_plane import DerivedFields
from ..model.measures import measure_of
from ..model.model import Model
from ..model.workspace import TimeLevel
from ..solver.stepper import Stepper
from .choice import time_integrator
from .integrator import RestartState


class Snapshot(NamedTuple):
    """The frame after `step` steps, its row of the history, and its stride's `place`."""

    level: TimeLevel
    step: int
    measures: dict[str, float]
    restart: RestartState | None


class TimeLoop:
    @no_annotations
    def __init__(self, model: Model) -> None:
        self.model, self.stepper = model, Stepper(model)
        self._measures = {name: measure_of(model, c) for name, c in model.meshed.columns.items()}

    def __iter__(self) -> Iterator[Snapshot]:
        start = self.start()
        yield start
        yield from self.after(start)

    @no_annotations
    def start(self) -> Snapshot:
        return self.resume(RestartState((self.stepper.initial(),), {}), 0)

    def resume(self, restart: RestartState, step: int) -> Snapshot:
        return self._measure(restart.recent[-1], step, restart)

    def after(self, snapshot: Snapshot) -> Iterator[Snapshot]:
        """From the start, or from a snapshot that is resumed."""
        assert snapshot.restart
        accepted_steps = time_integrator(self.stepper).accepted_steps(snapshot.restart)
        for step in itertools.count(snapshot.step + 1):
            with stop_annotating():
                if not (accepted := next(accepted_steps, None)):
                    return
            yield self._measure(accepted.level, step, accepted.restart)

    @no_annotations
    def derived(self, level: TimeLevel) -> dict[str, np.ndarray]:
        """What ParaView and the pictures show beside the state, in this rank's cells."""
        self.model.work.load(level)
        return self._derived()

    @no_annotations
    def _measure(self, level: TimeLevel, step: int, restart: RestartState | None) -> Snapshot:
        self.model.work.load(level)
        row = {name: measure(level) for name, measure in self._measures.items()}
        return Snapshot(level, step, row, restart)

    @cached_property
    def _derived(self) -> DerivedFields:
        return DerivedFields(self.model.domain, self.model.forms.old)
