"""The base class of the time integrators, what they yield, and the replay of their steps."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ..case.sections import order_of
from ..errors import InputError, SimulationError
from ..model.workspace import Step, TimeLevel
from ..solver.diagnosis import diagnose
from ..solver.failure import StepFailure
from ..solver.stepper import RecentLevels, Stepper
from .load_schedule import LoadSchedule
from .monitor import StepMonitor

Taken = list[tuple[Step, TimeLevel]]  # steps, each with the level that it led to


class RestartState(NamedTuple):
    """What an integrator needs to resume a run: the last time levels, and its own variables.

    The variables are in `notes`, as plain data, because they are written to checkpoints.
    """

    recent: RecentLevels
    notes: dict[str, Any]


class AcceptedStep(NamedTuple):
    """The step that gives one row of the history. `steps` has several parts if it was split.

    `restart` is None if a run that resumed here would take other steps than an unbroken run.
    """

    steps: Taken
    restart: RestartState | None

    @property
    def level(self) -> TimeLevel:
        """The time level at the end, with the Newton iterations of all parts added up."""
        return self.steps[-1][1]._replace(newton=sum(level.newton for _, level in self.steps))


class TimeIntegrator:
    """Chooses and takes the steps of one run. Make a new one if the model's numbers change."""

    def __init__(self, stepper: Stepper, more_stops: Iterable[float] = ()) -> None:
        self._stepper, self._model = stepper, stepper.model
        self._time, self._order = self._model.problem.time, order_of(self._model.problem.time)
        self._schedule = LoadSchedule(self._model, more_stops)
        self._monitor = StepMonitor(stepper)

    def accepted_steps(self, restart: RestartState) -> Iterator[AcceptedStep]:
        """Yield each step from `restart` to the end time."""
        raise NotImplementedError

    def steps_from(self, initial: TimeLevel, until: float = math.inf) -> Iterator[AcceptedStep]:
        """Yield each step of a new run, up to the end time or the first that reaches `until`."""
        for accepted in self.accepted_steps(RestartState((initial,), {})):
            if accepted.level.t >= until:
                self._monitor.finish()
                yield accepted
                return
            yield accepted

    def _attempt(self, recent: RecentLevels, step: Step) -> TimeLevel:
        """Check that the coefficients are valid at the new time, and solve the step."""
        try:
            # Coefficients that depend on the state can only be checked after the solve.
            if not self._model.samples.uses_state:
                self._model.samples.check_changes(step.time_of_data)
        except InputError as error:
            raise SimulationError(f"Stopped at t = {recent[-1].t:g}. {error}") from None
        return self._stepper.step(recent, step)

    def _give_up(self, recent: RecentLevels, step: Step, failure: StepFailure) -> SimulationError:
        return SimulationError(diagnose(self._model, recent[-1].t, failure, step.length))


def repeat(
    stepper: Stepper, start: TimeLevel, plan: Iterable[Sequence[Step]]
) -> Iterator[AcceptedStep]:
    """Take the steps of an earlier run again. `plan` lists the parts of each accepted step."""
    recent: RecentLevels = (start,)
    for steps in plan:
        taken = []
        for step in steps:
            level = repeat_step(stepper, recent if step.ratio else recent[-1:], step)
            recent = (*recent[-2:], level)
            taken.append((step, level))
        yield AcceptedStep(taken, None)


def repeat_step(stepper: Stepper, recent: RecentLevels, step: Step) -> TimeLevel:
    """Solve a recorded step again. It may not be split, so a failure ends the run."""
    try:
        level = stepper.step(recent, step)
    except StepFailure as failure:
        raise SimulationError(
            f"The replay stopped at t = {step.t:g}: {failure}. A tape keeps the steps that it was "
            "recorded with; record it again nearer these values."
        ) from None
    stepper.limits.check(level)
    return level
