"""What fixed and adaptive stepping share: their output, and the way they take one step."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ..errors import InputError, SimulationError
from ..inputs.sections import order_of
from ..model.workspace import Frame, Step
from ..solver.diagnosis import diagnose
from ..solver.newton import StepFailure
from ..solver.stepper import Stepper, Trail
from .timeline import Timeline
from .watch import Watch


class Place(NamedTuple):
    """All that a course needs to go on. Its `notes` are plain data."""

    trail: Trail
    notes: dict[str, Any]


class Stride(NamedTuple):
    """The steps of one row of the history: one, unless it had to be split.

    It has no `place` if a later start from here would not go on as this course does.
    """

    steps: list[tuple[Step, Frame]]
    place: Place | None

    @property
    def frame(self) -> Frame:
        return self.steps[-1][1]._replace(newton=sum(frame.newton for _, frame in self.steps))


class Course:
    """The steps of one run, for the model's present numbers."""

    def __init__(self, stepper: Stepper, more_stops: Iterable[float] = ()) -> None:
        self._stepper, self._model = stepper, stepper.model
        self._time, self._order = self._model.problem.time, order_of(self._model.problem.time)
        self._timeline = Timeline(self._model, more_stops)
        self._watch = Watch(stepper)

    def strides(self, place: Place) -> Iterator[Stride]:
        raise NotImplementedError

    def _attempt(self, trail: Trail, step: Step) -> Frame:
        try:
            if not self._model.samples.uses_state:  # or else the new state is checked
                self._model.samples.check_changes(step.time_of_data)
        except InputError as error:
            raise SimulationError(f"Stopped at t = {trail[-1].t:g}. {error}") from None
        return self._stepper.step(trail, step)

    def _give_up(self, trail: Trail, step: Step, failure: StepFailure) -> SimulationError:
        return SimulationError(diagnose(self._model, trail[-1].t, failure, step.length))


def repeat(stepper: Stepper, start: Frame, plan: Iterable[Sequence[Step]]) -> Iterator[Stride]:
    """Strides of steps that an earlier run chose."""
    trail: Trail = (start,)
    for steps in plan:
        taken = []
        for step in steps:
            trail = (*trail[-2:], repeat_step(stepper, trail[-3 if step.ratio else -1 :], step))
            taken.append((step, trail[-1]))
        yield Stride(taken, None)


def repeat_step(stepper: Stepper, trail: Trail, step: Step) -> Frame:
    try:
        return stepper.step(trail, step)
    except StepFailure as failure:
        raise SimulationError(
            f"The replay stopped at t = {step.t:g}: {failure}. A tape keeps the steps that it was "
            "recorded with; record it again nearer these values."
        ) from None
