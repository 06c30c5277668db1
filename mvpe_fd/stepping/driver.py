"""The one loop that takes a state through the steps, for runs, studies, fits and tapes."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from pyadjoint import no_annotations, stop_annotating

from ..case.output_times import CLOSE
from ..model.measures import measure_of
from ..model.model import Model
from ..model.workspace import Step, TimeLevel
from ..solver.stepper import Stepper
from .adaptive import AdaptiveSteps
from .fixed import FixedSteps
from .global_error import GlobalError
from .integrator import Replay, RestartState, TimeIntegrator
from .plans import Plan


class Accepted(NamedTuple):
    """A state of a run, as the row `number` of its history.

    `steps` are those that led to it, each with its own result. The initial state has None for its
    step, and a state from which a run resumes has no steps. `restart` is None if a run that resumed
    here would take other steps than an unbroken one. `errors` has the largest error that the steps
    have left in each column, as far as it is known. In the last state, that is the whole run.
    """

    level: TimeLevel
    number: int
    measures: dict[str, float]
    steps: Sequence[tuple[Step | None, TimeLevel]]
    restart: RestartState | None
    errors: Mapping[str, float] = {}

    @property
    def plan(self) -> list[Step]:
        return [step for step, _ in self.steps if step]


class Driver:
    """Runs a model at its present numbers, and measures at least some `columns`; by default all."""

    @no_annotations
    def __init__(self, model: Model, columns: Iterable[str] | None = None) -> None:
        self.model, self.stepper, known = model, Stepper(model), model.meshed.columns
        # Steps that adapt go by all columns, so that they are the same whichever are asked for.
        names = known if columns is None or model.problem.time.tolerance else columns
        self.measures = {name: measure_of(model, known[name]) for name in names}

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
            integrator = self._integrator(start.restart, plan, stops)
        accepted_steps, end = integrator.accepted_steps(start.restart), self.model.problem.time.end
        for number in itertools.count(start.number + 1):
            with stop_annotating():
                if not (accepted := next(accepted_steps, None)):
                    return
                newton = sum(level.newton for _, level in accepted.steps)
                level = accepted.steps[-1][1]._replace(newton=newton)
                row = Accepted(level, number, self.measure(level), *accepted)
                is_last = level.t >= min(until, end * (1 - CLOSE))
                if integrator.estimate:
                    row = _with_errors(row, integrator.estimate, is_last)
                if is_last:
                    integrator.finish()
            yield row
            if is_last:
                return

    @no_annotations
    def initial(self) -> Accepted:
        level = self.stepper.initial()
        return self.resumed(RestartState((level,), {}), 0)._replace(steps=[(None, level)])

    def resumed(self, restart: RestartState, number: int) -> Accepted:
        """Return a start for `run`, from any state of this model."""
        row = self.measure(level := restart.recent[-1])
        errors = restart.notes.get("estimate", {}).get("errors", {})
        return Accepted(level, number, row, [], restart, errors)

    def _integrator(
        self, restart: RestartState, plan: Plan | None, stops: Iterable[float]
    ) -> TimeIntegrator | Replay:
        if plan is not None:
            return Replay(self.stepper, plan)
        time, stepper = self.model.problem.time, self.stepper
        integrator = AdaptiveSteps(stepper, stops) if time.tolerance else FixedSteps(stepper)
        if time.estimate and self.measures:
            integrator.estimate_errors(self.measure, restart)
        return integrator

    @no_annotations
    def measure(self, level: TimeLevel) -> dict[str, float]:
        self.model.work.load(level)
        return {name: measure(level) for name, measure in self.measures.items()}


def _with_errors(row: Accepted, estimate: GlobalError, is_last: bool) -> Accepted:
    """Give a row to the estimate. Return it with the errors, and with the estimate's restart."""
    estimate.add(row.plan, row.level, row.measures, may_follow=row.restart is not None)
    if is_last:
        estimate.finish()
    if restart := row.restart:
        coarse, notes = estimate.for_a_restart()
        restart = RestartState(restart.recent, restart.notes | {"estimate": notes}, coarse)
    return row._replace(restart=restart, errors=estimate.errors)
