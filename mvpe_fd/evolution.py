"""A model through time: the interface on which `Simulation` and the writers of results stand."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pyadjoint import no_annotations, stop_annotating

from .model.embedding import Derived
from .model.measures import measure_of
from .model.model import Model
from .model.workspace import Frame
from .solver.stepper import Stepper
from .stepping.choice import course_of
from .stepping.course import Place


class Snapshot(NamedTuple):
    """The frame after `step` steps, its row of the history, and its stride's `place`."""

    frame: Frame
    step: int
    measures: dict[str, float]
    place: Place | None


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
        return self.resume(Place((self.stepper.initial(),), {}), 0)

    def resume(self, place: Place, step: int) -> Snapshot:
        return self._measure(place.trail[-1], step, place)

    def after(self, snapshot: Snapshot) -> Iterator[Snapshot]:
        """From the start, or from a snapshot that is resumed."""
        assert snapshot.place
        strides = course_of(self.stepper).strides(snapshot.place)
        for step in itertools.count(snapshot.step + 1):
            with stop_annotating():
                if not (stride := next(strides, None)):
                    return
            yield self._measure(stride.frame, step, stride.place)

    @no_annotations
    def derived(self, frame: Frame) -> dict[str, np.ndarray]:
        """What ParaView and the pictures show beside the state, in this rank's cells."""
        self.model.work.load(frame)
        return self._derived()

    @no_annotations
    def _measure(self, frame: Frame, step: int, place: Place | None) -> Snapshot:
        self.model.work.load(frame)
        row = {name: measure(frame) for name, measure in self._measures.items()}
        return Snapshot(frame, step, row, place)

    @cached_property
    def _derived(self) -> Derived:
        return Derived(self.model.domain, self.model.forms.old)
