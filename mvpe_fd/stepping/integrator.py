"""The base class of the time integrators, what they yield, and the replay of their steps."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ..case.sections import order_of
from ..errors import InputError, SimulationError
from ..model.workspace import Step, TimeLevel
from ..solver.diagnosis import diagnose, why_no_equilibrium
from ..solver.failure import StepFailure
from ..solver.stepper import RecentLevels, Stepper, Taken
from .coarse_run import Row
from .global_error import GlobalError
from .gradual_jump import GradualJump
from .load_schedule import LoadSchedule
from .monitor import StepMonitor


class RestartState(NamedTuple):
    """What an integrator needs to resume a run: the last time levels, and its own variables.

    The variables are in `notes`, as plain data, because they are written to checkpoints.
    `coarse` are the levels of the run that estimates the error.
    """

    recent: RecentLevels
    notes: dict[str, Any]
    coarse: RecentLevels = ()


class AcceptedStep(NamedTuple):
    """The step that gives one row of the history. `steps` has several parts if it was split.

    `restart` is None if a run that resumed here would take other steps than an unbroken run.
    """

    steps: Taken
    restart: RestartState | None


class TimeIntegrator:
    """Chooses and takes the steps of one run. Make a new one if the model's numbers change."""

    def __init__(self, stepper: Stepper, more_stops: Iterable[float] = ()) -> None:
        self._stepper, self._model = stepper, stepper.model
        self._time, self._order = self._model.problem.time, order_of(self._model.problem.time)
        self._schedule = LoadSchedule(self._model, more_stops)
        self._monitor = StepMonitor(stepper)
        self.estimate: GlobalError | None = None

    def estimate_errors(self, measure: Callable[[TimeLevel], Row], restart: RestartState) -> None:
        """Make the `estimate` of the columns that `measure` gives. The caller adds the rows."""
        start, notes = restart.recent[-1], restart.notes.get("estimate", {})
        self.estimate = GlobalError(
            self._stepper, self._schedule, measure, start, restart.coarse, notes
        )

    def accepted_steps(self, restart: RestartState) -> Iterator[AcceptedStep]:
        """Yield each step from `restart` to the end time."""
        raise NotImplementedError

    def finish(self) -> None:
        """Give the warnings that need the whole run."""
        self._monitor.finish()

    def _attempt(self, recent: RecentLevels, step: Step) -> TimeLevel:
        self._check_coefficients(recent, step)
        return self._stepper.step(recent, step, locates=True)

    def _take(self, recent: RecentLevels, step: Step) -> Taken:
        self._check_coefficients(recent, step)
        return self._stepper.take(recent, step, locates=True)

    def _gradually(self, start: TimeLevel, taken: Taken) -> Taken:
        return GradualJump(self._stepper, self._attempt)(start, taken)

    def _check_coefficients(self, recent: RecentLevels, step: Step) -> None:
        """Check them at the new time. Those that depend on the state are checked after a solve."""
        try:
            if not self._model.samples.uses_state:
                self._model.samples.check_changes(step.time_of_data)
        except InputError as error:
            raise SimulationError(f"Stopped at t = {recent[-1].t:g}. {error}") from None

    def _give_up(self, recent: RecentLevels, step: Step, failure: StepFailure) -> SimulationError:
        reason = why_no_equilibrium(self._model)
        return SimulationError(reason or diagnose(self._model, recent[-1].t, failure, step.length))


class Replay:
    """Takes the steps of an earlier run again. `plan` lists the parts of each accepted step."""

    estimate = None

    def __init__(self, stepper: Stepper, plan: Iterable[Sequence[Step]]) -> None:
        self._stepper, self._plan = stepper, plan

    def accepted_steps(self, restart: RestartState) -> Iterator[AcceptedStep]:
        recent = restart.recent
        for steps in self._plan:
            taken = []
            for step in steps:
                level = repeat_step(self._stepper, recent[-step.levels :], step)
                recent = (*recent[-2:], level)
                taken.append((step, level))
            yield AcceptedStep(taken, None)

    def finish(self) -> None:
        """The earlier run has given its warnings."""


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
