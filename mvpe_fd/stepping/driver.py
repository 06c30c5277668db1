"""The one loop that takes a state through the steps, for runs, studies, fits and tapes."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from pyadjoint import no_annotations, stop_annotating

from ..model.measures import measure_of
from ..model.model import Model
from ..model.workspace import Step, TimeLevel
from ..solver.stepper import Stepper
from .adaptive import AdaptiveSteps
from .fixed import FixedSteps
from .integrator import Replay, RestartState, TimeIntegrator

Plan = Sequence[Sequence[Step]]  # the steps that led to each row of a run's history


class Accepted(NamedTuple):
    """A state of a run, as the row `number` of its history.

    `steps` are those that led to it, each with its own result. The initial state has None for its
    step, and a state from which a run resumes has no steps. `restart` is None if a run that resumed
    here would take other steps than an unbroken one.
    """

    level: TimeLevel
    number: int
    measures: dict[str, float]
    steps: Sequence[tuple[Step | None, TimeLevel]]
    restart: RestartState | None

    @property
    def plan(self) -> list[Step]:
        return [step for step, _ in self.steps if step]


class Driver:
    """Runs a model at its present numbers, and measures some `columns`; by default all."""

    @no_annotations
    def __init__(self, model: Model, columns: Iterable[str] | None = None) -> None:
        self.model, self.stepper, known = model, Stepper(model), model.meshed.columns
        self.measures = {
            n: measure_of(model, known[n]) for n in (known if columns is None else columns)
        }

    def run(
        self,
        start: Accepted | None = None,
        plan: Plan | None = None,
        stops: Iterable[float] = (),
        until: float = math.inf,
    ) -> Iterator[Accepted]:
        """Yield the `start`, by default the initial state, and then each state that follows.

        It takes the steps of a `plan`, or else the problem's own. If those adapt, they also end on
        the `stops`. The last is the first to reach the end time, or `until`.
        """
        start = start or self.initial()
        assert start.restart
        yield start
        with stop_annotating():  # not around a yield, where the caller's code runs
            integrator = self._integrator(plan, stops)
        accepted_steps = integrator.accepted_steps(start.restart)
        for number in itertools.count(start.number + 1):
            with stop_annotating():
                if not (accepted := next(accepted_steps, None)):
                    return
            newton = sum(level.newton for _, level in accepted.steps)
            level = accepted.steps[-1][1]._replace(newton=newton)
            yield Accepted(level, number, self._measure(level), accepted.steps, accepted.restart)
            if level.t >= until:
                integrator.finish()
                return

    @no_annotations
    def initial(self) -> Accepted:
        level = self.stepper.initial()
        return self.resumed(RestartState((level,), {}), 0)._replace(steps=[(None, level)])

    def resumed(self, restart: RestartState, number: int) -> Accepted:
        """Return a start for `run`, from any state of this model."""
        return Accepted(restart.recent[-1], number, self._measure(restart.recent[-1]), [], restart)

    def _integrator(self, plan: Plan | None, stops: Iterable[float]) -> TimeIntegrator | Replay:
        if plan is not None:
            return Replay(self.stepper, plan)
        if self.model.problem.time.tolerance:
            return AdaptiveSteps(self.stepper, stops)
        return FixedSteps(self.stepper)

    @no_annotations
    def _measure(self, level: TimeLevel) -> dict[str, float]:
        self.model.work.load(level)
        return {name: measure(level) for name, measure in self.measures.items()}
