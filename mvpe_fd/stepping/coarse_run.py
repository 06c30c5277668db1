"""A second run with steps twice as long, whose difference from the first tells the steps' error."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from ..model.workspace import Step, TimeLevel
from ..solver.failure import StepFailure
from ..solver.stepper import RecentLevels
from .load_schedule import LoadSchedule

Row = Mapping[str, float]  # the value of each column
Solve = Callable[[RecentLevels, Step], TimeLevel]
_SHARP = 0.02  # a switch is not stepped over if a load bends by more of its range there


class Waiting(NamedTuple):
    """A step of the first run. `row` is its row of the history, if it has led to one."""

    step: Step
    row: Row | None


class CoarseRun:
    """Follows a run, and takes one step for each two of its steps.

    `recent` are its last levels, `last` its last step, and `waiting` those yet to be followed.
    """

    def __init__(
        self, solve: Solve, schedule: LoadSchedule, recent: RecentLevels, notes: Mapping[str, Any]
    ) -> None:
        self._solve, self._schedule, self.recent = solve, schedule, recent
        self.waiting = [Waiting(Step(*step), row) for step, row in notes.get("waiting", [])]
        self.last = Step(*notes["last"]) if notes.get("last") else None
        # How far back from the latest level the first run's BDF2 steps take it to be smooth.
        self._smooth_for = notes.get("smooth", 0.0)

    def notes(self) -> dict[str, Any]:
        return {"waiting": list(self.waiting), "last": self.last, "smooth": self._smooth_for}

    def add(self, steps: Iterable[Step], row: Row) -> None:
        """Note the steps that have led to a row."""
        *parts, last = (step._replace(is_repeat=False) for step in steps if not step.is_trial)
        self.waiting += [*(Waiting(step, None) for step in parts), Waiting(last, row)]

    def catch_up(self, is_last: bool) -> Iterator[tuple[TimeLevel, Row]]:
        """Yield each new level that has a row beside it. Raise StepFailure if it cannot follow.

        A single step waits for the next, unless it `is_last`.
        """
        while len(self.waiting) > (0 if is_last else 1):
            steps = [own.step for own in self.waiting[:2]]
            if len(steps) == 2 and not self._may_join(*steps):
                steps.pop()
            try:
                self._advance(steps)
            except StepFailure:
                if len(steps) == 1:
                    raise
                self._advance(steps := steps[:1])
            row, self.waiting = self.waiting[len(steps) - 1].row, self.waiting[len(steps) :]
            if row:
                yield self.recent[-1], row

    def _may_join(self, first: Step, second: Step) -> bool:
        if first.push:
            return False
        if first.is_sudden or second.is_sudden:  # those after a jump must clear its impulse
            return first.retardation > 0
        if first.ends_on_switch:  # as between the rows of a table, where that saves three steps
            bend = self._schedule.bend(first.t - first.length, second.t)
            return self._is_at_a_switch and bend < _SHARP
        return not second.ratio or self._allows_bdf2(first)

    @property
    def _is_at_a_switch(self) -> bool:
        return self.last is None or self.last.ends_on_switch

    def _allows_bdf2(self, first: Step) -> bool:
        """Whether the last two levels lie where the first run is smooth, as of its step `first`."""
        reach = max(self._smooth_for, first.length / first.ratio) if first.ratio else 0.0
        return self.last is not None and self.last.length <= reach * (1 + 1e-6)

    def _advance(self, steps: list[Step]) -> None:
        """Take one step in place of one or two."""
        length, ratio = sum(step.length for step in steps), 0.0
        if self.last and steps[-1].ratio and self._allows_bdf2(steps[0]):
            ratio = length / self.last.length
        joined = steps[-1]._replace(length=length, ratio=ratio)
        level = self._solve(self.recent[-joined.levels :], joined)
        if len(steps) == 1 and self._is_at_a_switch and not (joined.is_sudden or ratio):
            with contextlib.suppress(StepFailure):  # as when a shorter step crushes a drained cell
                level = self._with_twice_the_error(joined, level)
        self.recent, self.last = (self.recent[-1], level), joined._replace(push=None)
        for step in steps:
            reach = max(self._smooth_for, step.length / step.ratio) if step.ratio else -step.length
            self._smooth_for = reach + step.length

    def _with_twice_the_error(self, step: Step, level: TimeLevel) -> TimeLevel:
        """Double the error of a backward Euler step that has none to be joined with.

        Two half steps have half its error, and so tell it.
        """
        half = step._replace(length=step.length / 2)
        first = half._replace(t=step.t - half.length, ends_on_switch=False, push=None)
        finer = self._solve((self._solve(self.recent[-1:], first),), half)
        return level._replace(state=level.state + 2 * (level.state - finer.state))
