"""What fixed and adaptive stepping share: their output, and the way they take one step."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ..errors import InputError, SimulationError
from ..model.workspace import Step, TimeLevel
from ..schema.sections import order_of
from ..solver.diagnosis import diagnose
from ..solver.failure import StepFailure
from ..solver.stepper import RecentLevels, Stepper
from .load_schedule import LoadSchedule
from .monitor import StepMonitor


class RestartState(NamedTuple):
    """All that a course needs to go on. Its `notes` are plain data."""

    recent: RecentLevels
    notes: dict[str, Any]


class AcceptedStep(NamedTuple):
    """The steps of one row of the history: one, unless it had to be split.

    It has no `place` if a later start from here would not go on as this course does.
    """

    steps: list[tuple[Step, TimeLevel]]
    restart: RestartState | None

    @property
    def level(self) -> TimeLevel:
        return self.steps[-1][1]._replace(newton=sum(level.newton for _, level in self.steps))


class TimeIntegrator:
    """The steps of one run, for the model's present numbers."""

    def __init__(self, stepper: Stepper, more_stops: Iterable[float] = ()) -> None:
        self._stepper, self._model = stepper, stepper.model
        self._time, self._order = self._model.problem.time, order_of(self._model.problem.time)
        self._schedule = LoadSchedule(self._model, more_stops)
        self._monitor = StepMonitor(stepper)

    def accepted_steps(self, restart: RestartState) -> Iterator[AcceptedStep]:
        raise NotImplementedError

    def _attempt(self, recent: RecentLevels, step: Step) -> TimeLevel:
        try:
            if not self._model.samples.uses_state:  # or else the new state is checked
                self._model.samples.check_changes(step.time_of_data)
        except InputError as error:
            raise SimulationError(f"Stopped at t = {recent[-1].t:g}. {error}") from None
        return self._stepper.step(recent, step)

    def _give_up(self, recent: RecentLevels, step: Step, failure: StepFailure) -> SimulationError:
        return SimulationError(diagnose(self._model, recent[-1].t, failure, step.length))


def repeat(
    stepper: Stepper, start: TimeLevel, plan: Iterable[Sequence[Step]]
) -> Iterator[AcceptedStep]:
    """Strides of steps that an earlier run chose."""
    recent: RecentLevels = (start,)
    for steps in plan:
        taken = []
        for step in steps:
            recent = (*recent[-2:], repeat_step(stepper, recent[-3 if step.ratio else -1 :], step))
            taken.append((step, recent[-1]))
        yield AcceptedStep(taken, None)


def repeat_step(stepper: Stepper, recent: RecentLevels, step: Step) -> TimeLevel:
    try:
        return stepper.step(recent, step)
    except StepFailure as failure:
        raise SimulationError(
            f"The replay stopped at t = {step.t:g}: {failure}. A tape keeps the steps that it was "
            "recorded with; record it again nearer these values."
        ) from None
