"""Keeps the steps that a run has chosen, for runs with other numbers while they suit these."""

from collections.abc import Iterable, Sequence

from ..case.unchecked_problem import has_plain_steps
from ..model.model import Model
from ..model.workspace import Step
from .coarse_run import Row
from .column_errors import Ranges
from .driver import Accepted, Driver
from .fixed import LARGEST_BEND, rows_of_fixed_steps
from .load_schedule import LoadSchedule
from .plans import Plan, Stretch

_ALIKE = 0.1  # two runs need the same steps if no column differs by more of its range


def times_that_stay(model: Model, stops: Iterable[float]) -> list[float]:
    """Return the times on which steps end, however the switches move."""
    schedule = LoadSchedule(model, stops)
    if model.problem.time.tolerance:
        return [*schedule.stops, schedule.end]
    return rows_of_fixed_steps(model, schedule)


def switches_of(model: Model) -> list[float]:
    """Return the switches on which steps end, at the model's present numbers."""
    return [] if has_plain_steps(model.problem) else LoadSchedule(model).switches


class ChosenSteps:
    """Give it each state of a run that was asked for some `stops`, and then call `finish`."""

    def __init__(self, driver: Driver, stops: Iterable[float] = ()) -> None:
        self._stops, self._switches = (
            times_that_stay(driver.model, stops),
            switches_of(driver.model),
        )
        self._ranges = Ranges(driver.stepper, driver.measure, {})
        self._rows: list[Row] = []
        self.plan: list[Sequence[Step]] = []

    def add(self, accepted: Accepted) -> None:
        self._latest = accepted.level
        if accepted.measures:
            self._ranges.widen(accepted.level, accepted.measures)
        self._rows.append(accepted.measures)
        self.plan += [accepted.plan] * bool(accepted.number)

    def finish(self) -> None:
        self._allowed = self._ranges.shares(_ALIKE, self._latest) if self._rows[0] else {}
        del self._ranges, self._latest  # which hold on to a model

    def plan_for(self, model: Model) -> Plan | None:
        """Return the steps, stretched to the model's switches; or None if they miss its loads."""
        if len(moved := switches_of(model)) != len(self._switches):
            return None
        if not (stretch := Stretch(self._stops, self._switches, moved)).keeps_the_order:
            return None
        plan = [[stretch.step(step) for step in row] for row in self.plan]
        return plan if follows_the_loads(model, plan) else None

    def suit(self, rows: Iterable[Row]) -> bool:
        """Whether a run along these steps has come out nearly as the one that chose them."""
        return not any(
            abs(row[name] - own[name]) > allowed
            for own, row in zip(self._rows, rows, strict=False)
            for name, allowed in self._allowed.items()
        )


def follows_the_loads(model: Model, plan: Plan) -> bool:
    """Whether no pulse lies within a step. Plain steps need not care."""
    if has_plain_steps(model.problem):
        return True
    schedule, steps = LoadSchedule(model), (step for row in plan for step in row)
    return all(schedule.bend(step.t - step.length, step.t) < 2 * LARGEST_BEND for step in steps)
