"""The time loop behind `Simulation` and `run`: it takes the steps and measures each state."""

import itertools
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pyadjoint import no_annotations, stop_annotating

from ..model.measures import measure_of
from ..model.model import Model
from ..model.workspace import TimeLevel
from ..physics.out_of_plane import DerivedFields
from ..solver.stepper import Stepper
from .adaptive import AdaptiveSteps
from .fixed import FixedSteps
from .integrator import RestartState, Taken, TimeIntegrator


def time_integrator(stepper: Stepper, more_stops: Iterable[float] = ()) -> TimeIntegrator:
    """Return the integrator that the problem asks for. An adaptive one stops at `more_stops`."""
    if stepper.model.problem.time.tolerance:
        return AdaptiveSteps(stepper, more_stops)
    return FixedSteps(stepper)


class Snapshot(NamedTuple):
    """The time level after `step` steps, its row of the history, and how to resume from it."""

    level: TimeLevel
    step: int
    measures: dict[str, float]
    restart: RestartState | None
    steps: Taken = []  # those that led to it; none at the start of a run, or where it resumes


class TimeLoop:
    """Iterating yields a `Snapshot` of the initial state, and then one after each step."""

    @no_annotations
    def __init__(self, model: Model) -> None:
        self.model, self.stepper = model, Stepper(model)
        self.measures = {name: measure_of(model, c) for name, c in model.meshed.columns.items()}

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
        """Yield the snapshots that follow one from `start` or `resume`."""
        assert snapshot.restart
        accepted_steps = time_integrator(self.stepper).accepted_steps(snapshot.restart)
        for step in itertools.count(snapshot.step + 1):
            with stop_annotating():  # not around the yield, where the caller's code runs
                accepted = next(accepted_steps, None)
            if accepted is None:
                return
            yield self._measure(accepted.level, step, accepted.restart)._replace(
                steps=accepted.steps
            )

    @no_annotations
    def derived(self, level: TimeLevel) -> dict[str, np.ndarray]:
        """Return the derived fields for ParaView and the plots, in this rank's cells."""
        self.model.work.load(level)
        return self._derived()

    @no_annotations
    def _measure(self, level: TimeLevel, step: int, restart: RestartState | None) -> Snapshot:
        self.model.work.load(level)
        row = {name: measure(level) for name, measure in self.measures.items()}
        return Snapshot(level, step, row, restart)

    @cached_property
    def _derived(self) -> DerivedFields:
        return DerivedFields(self.model.domain, self.model.forms.old)
