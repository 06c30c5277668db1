"""The loop that takes a state through the steps of one stage."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from pyadjoint import no_annotations, stop_annotating

from ..case.output_times import CLOSE
from ..case.stage_info import OSCILLATION
from ..model.measures import measure_of
from ..model.workspace import Step, TimeLevel
from ..solver.stepper import Stepper
from .adaptive import AdaptiveSteps
from .fixed import FixedSteps
from .global_error import GlobalError
from .increments import Increments
from .integrator import Replay, RestartState, TimeIntegrator
from .plans import Plan
from .transfer import Transfer


class Accepted(NamedTuple):
    """A state of a run, as the row `number` of its history.

    `steps` are those that led to it, each with its own result. The initial state has None for its
    step, and a state from which a run resumes has no steps. `restart` is None if a run that resumed
    here would take other steps than an unbroken one. `errors` has the largest error that the steps
    have left in each column, as far as it is known. In the last state, that is the whole run.

    The first row of a later `stage` has an `entry`: the transfer to its model, and the state that
    this gave. `t` is on the run's clock, and the level's time on the stage's own.
    """

    level: TimeLevel
    number: int
    measures: dict[str, float]
    steps: Sequence[tuple[Step | None, TimeLevel]]
    restart: RestartState | None
    errors: Mapping[str, float] = {}
    t: float = 0.0
    stage: int = 0
    ends_its_stage: bool = False
    entry: tuple[Transfer, TimeLevel] | None = None

    @property
    def plan(self) -> list[Step]:
        return [step for step, _ in self.steps if step]


class Driver:
    """Runs a model at its present numbers, and measures at least some `columns`; by default all."""

    @no_annotations
    def __init__(self, stepper: Stepper, columns: Iterable[str] | None = None) -> None:
        self.stepper = stepper
        self.model = model = stepper.model
        known = model.meshed.columns
        # Steps that adapt go by all columns, so that they are the same whichever are asked for.
        names = known if columns is None or model.problem.time.tolerance else columns
        self.measures = {name: measure_of(model, known[name]) for name in names if name in known}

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
        if start.ends_its_stage:
            return
        with stop_annotating():  # not around a yield, where the caller's code runs
            integrator = self._integrator(start.restart, plan, stops)
        accepted_steps, index = (
            integrator.accepted_steps(start.restart),
            self.model.problem.stage.index,
        )
        for number in itertools.count(start.number + 1):
            with stop_annotating():
                if not (accepted := next(accepted_steps, None)):
                    return
                newton = sum(level.newton for _, level in accepted.steps)
                level = accepted.steps[-1][1]._replace(newton=newton)
                steps = [(_recorded(step, own, index), own) for step, own in accepted.steps]
                row = self._row(level, number)._replace(steps=steps, restart=accepted.restart)
                is_last = row.ends_its_stage or level.t >= until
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
        errors = restart.notes.get("estimate", {}).get("errors", {})
        return self._row(restart.recent[-1], number)._replace(restart=restart, errors=errors)

    def _row(self, level: TimeLevel, number: int) -> Accepted:
        stage, end = self.model.problem.stage, self.model.coefficients.end()
        is_over = level.t >= end * (1 - CLOSE) or stage.kind == OSCILLATION  # which takes no steps
        row = Accepted(level, number, self.measure(level), [], None)
        return row._replace(t=stage.time_of_run(level.t), stage=stage.index, ends_its_stage=is_over)

    def _integrator(
        self, restart: RestartState, plan: Plan | None, stops: Iterable[float]
    ) -> TimeIntegrator | Replay:
        if plan is not None:
            return Replay(self.stepper, plan)
        time, stepper = self.model.problem.time, self.stepper
        kind = AdaptiveSteps if time.tolerance else FixedSteps
        stops = stops if time.tolerance else ()  # fixed steps must be those of a plain run
        integrator = (kind if self.model.problem.stage.takes_time else Increments)(stepper, stops)
        if time.estimate and self.measures:
            integrator.estimate_errors(self.measure, restart)
        return integrator

    @no_annotations
    def measure(self, level: TimeLevel) -> dict[str, float]:
        self.model.work.load(level)
        return {name: measure(level) for name, measure in self.measures.items()}


def _recorded(step: Step, result: TimeLevel, stage: int) -> Step:
    """Return a step with what its replay needs."""
    stability = result.stability
    return step._replace(stage=stage, push=stability.push, was_stable=stability.margin > 0)


def _with_errors(row: Accepted, estimate: GlobalError, is_last: bool) -> Accepted:
    """Give a row to the estimate. Return it with the errors, and with the estimate's restart."""
    estimate.add(row.plan, row.level, row.measures, may_follow=row.restart is not None)
    if is_last:
        estimate.finish()
    if restart := row.restart:
        coarse, notes = estimate.for_a_restart()
        restart = RestartState(restart.recent, restart.notes | {"estimate": notes}, coarse)
    return row._replace(restart=restart, errors=estimate.errors)
