"""Keeps the steps that a run has chosen, for runs with other numbers while they suit these."""

from collections.abc import Iterable, Sequence

from ..case.output_times import CLOSE
from ..case.stage_info import OSCILLATION
from ..case.unchecked_problem import has_plain_steps
from ..model.model import Model
from ..model.protocol import Protocol
from ..model.workspace import Step, TimeLevel
from .coarse_run import Row
from .column_errors import Ranges
from .driver import Accepted
from .fixed import LARGEST_BEND, rows_of_fixed_steps
from .load_schedule import LoadSchedule
from .plans import Plan, Stretch, of_stage
from .protocol_driver import WHOLE, ProtocolDriver, Span

_ALIKE = 0.1  # two runs need the same steps if no column differs by more of its range


def times_that_stay(model: Model, stops: Iterable[float]) -> list[float]:
    """Return the times on which steps end, however the switches move."""
    schedule = LoadSchedule(model, stops)
    if model.problem.time.tolerance:
        return [
            *(t for t in schedule.stops if t < schedule.end or not model.problem.stage.end),
            schedule.end,
        ]
    return rows_of_fixed_steps(model, schedule)


def switches_of(model: Model) -> list[float]:
    """Return the switches on which steps end, at the model's present numbers.

    The end of a stage is one, if its duration may vary.
    """
    if has_plain_steps(model.problem):
        return []
    schedule = LoadSchedule(model)
    if not model.problem.stage.end:
        return schedule.switches
    return [*(t for t in schedule.switches if t < schedule.end * (1 - CLOSE)), schedule.end]


def breaks_of(protocol: Protocol) -> list[float]:
    """Return the run's times at which a load switches, or a stage starts."""
    stages = [(model.problem.stage, LoadSchedule(model)) for model in protocol.models]
    times = {
        stage.time_of_run(t)
        for stage, own in stages
        for t in (0.0, *own.switches)
        if t <= own.end * (1 + 1e-8)
    }
    return sorted(times - {0.0})


class ChosenSteps:
    """Give it each state of a run over some `span`, and then call `finish`."""

    def __init__(self, driver: ProtocolDriver, span: Span = WHOLE) -> None:
        self._times = {
            index: (times_that_stay(model, span.stops.get(index, ())), switches_of(model))
            for index, model in enumerate(driver.protocol.models)
            if model.problem.stage.kind != OSCILLATION
        }
        self._ranges = [Ranges(own.stepper, own.measure, {}) for own in driver.drivers]
        self._latest: dict[int, TimeLevel] = {}  # of each stage
        self._rows: list[Row] = []
        self.plan: list[Sequence[Step]] = []

    def add(self, accepted: Accepted) -> None:
        if accepted.measures:
            self._latest[accepted.stage] = accepted.level
            for ranges in self._ranges[accepted.stage :]:
                ranges.widen_columns(accepted.measures)
            self._ranges[accepted.stage].widen(accepted.level, accepted.measures)
        self._rows.append(accepted.measures)
        self.plan += [accepted.plan] * bool(accepted.number)

    def finish(self) -> None:
        self._allowed: dict[str, float] = {}
        for stage, level in self._latest.items():
            self._allowed |= self._ranges[stage].shares(_ALIKE, level)
        del self._ranges, self._latest  # which hold on to the models

    def plan_for(self, protocol: Protocol) -> Plan | None:
        """Return the steps, stretched to the present switches; or None if they miss the loads."""
        plan: list[Sequence[Step]] = []
        for stage, (stops, switches) in self._times.items():
            if len(moved := switches_of(model := protocol.models[stage])) != len(switches):
                return None
            if not (stretch := Stretch(stops, switches, moved)).keeps_the_order:
                return None
            rows = [[stretch.step(step) for step in row] for row in of_stage(self.plan, stage)]
            if not _follows_the_loads(model, rows):
                return None
            plan += rows
        return plan

    def suit(self, rows: Iterable[Row]) -> bool:
        """Whether a run along these steps has come out nearly as the one that chose them."""
        return not any(
            abs(row[name] - own[name]) > allowed
            for own, row in zip(self._rows, rows, strict=False)
            for name, allowed in self._allowed.items()
        )


def _follows_the_loads(model: Model, plan: Plan) -> bool:
    """Whether no pulse lies within a step. Plain steps need not care."""
    if has_plain_steps(model.problem):
        return True
    schedule, steps = LoadSchedule(model), (step for row in plan for step in row)
    return all(schedule.bend(step.t - step.length, step.t) < 2 * LARGEST_BEND for step in steps)
