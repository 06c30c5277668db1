"""Time steps of the fixed length `time.step`."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..case.output_times import CLOSE, TimeGrid
from ..model.model import Model
from ..model.workspace import Step
from ..solver.failure import Cause, StepFailure
from ..solver.stepper import RecentLevels, Taken
from .integrator import AcceptedStep, RestartState, TimeIntegrator
from .load_schedule import LoadSchedule

_MAX_HALVINGS = 10
_LARGEST_RATIO = 2.4  # BDF2 is stable up to 1 + √2
_LARGEST_STRAIN = 0.02  # of one step, under a rate law
LARGEST_BEND = 0.1  # of a load within a step, over its range
_SHORTEST_PART = 1e-6  # of a step, down to which it follows a load
_SUDDEN = 0.75  # a shorter step that keeps this share of the strain has met a jump


class _Interval(NamedTuple):
    end: float
    length: float
    can_restart: bool  # False if the end time cut it short: a longer run would not stop there


class FixedSteps(TimeIntegrator):
    """Steps along a uniform grid of times, which is cut at the stops.

    A step is taken in parts if the solver fails, if it strains too much, or if it would miss a
    change of the loads. The parts are halves, quarters and so on, so that a small change of the
    problem seldom changes them.
    """

    def accepted_steps(self, restart: RestartState) -> Iterator[AcceptedStep]:
        kept = 2 if self._model.splits_steps else self._order
        recent, step = restart.recent[-kept:], self._time.step
        # A run that is resumed with a different time.step starts a new grid at that time.
        origin = restart.notes["origin"] if restart.notes.get("step") == step else recent[-1].t
        notes = {"step": step, "origin": origin}
        for interval in _intervals(self._model, self._schedule, origin, recent[-1].t):
            taken, recent = self._cover(recent, interval)
            recent = recent[-kept:]
            here = RestartState(recent, notes) if interval.can_restart else None
            yield AcceptedStep(taken, here)

    @property
    def _are_corrected(self) -> bool:
        return self._model.problem.method.steps == "corrected"

    def _cover(self, recent: RecentLevels, interval: _Interval) -> tuple[Taken, RecentLevels]:
        """Cross the interval. Return its steps, and the levels on which the next one may build."""
        start, taken, order = recent[-1].t, [], self._order
        done, share = 0.0, 1.0  # fractions of the interval; powers of two add up exactly
        refused = math.inf  # the strain of a longer step from the same state
        if order == 2 and not self._step(recent, interval.end, interval.length, order).ratio:
            share = 0.5  # two backward Euler halves give BDF2 the two levels that it needs
        while done < 1:
            t = interval.end if done + share == 1 else start + (done + share) * interval.length
            if share > _SHORTEST_PART and self._would_miss_a_load(recent[-1].t, t):
                share /= 2
                continue
            step = self._step(recent, t, share * interval.length, order)
            try:
                parts = self._gradually(recent[-1], self._take(recent, step))
                strain = self._strain(recent, parts)
                is_jump = strain > max(_LARGEST_STRAIN, _SUDDEN * refused)
                if is_jump:
                    parts = self._retarded(recent, step, _parts_for(strain))
            except StepFailure as failure:
                self._allow_a_retry(recent, step, failure, share)
                share /= 2
                continue
            order = self._order_of_parts if strain > _LARGEST_STRAIN / 4 else self._order
            if strain > _LARGEST_STRAIN and not is_jump:
                refused, share = strain, share / _parts_for(strain)
                continue
            self._monitor(step, recent[-1], parts[-1][1])
            # BDF2 may reach back neither over a jump, nor over a trial that was repeated.
            level = parts[-1][1]
            is_smooth = len(parts) == 1 and level.stability.is_smooth
            recent = (recent[-1], level) if is_smooth else (level,)
            taken += parts
            done, refused = done + share, math.inf
            if done % (2 * share) == 0 and (is_jump or strain < 0.4 * _LARGEST_STRAIN):
                share *= 2  # both halves are done, so try the longer step again
        return taken, recent

    @property
    def _order_of_parts(self) -> int:
        """Order 2 suits a large strain, but only backward Euler keeps a species positive."""
        return self._order if self._model.spaces.in_block else 2

    def _would_miss_a_load(self, start: float, end: float) -> bool:
        """Whether a pulse or a cycle lies within a step. The estimate would miss it too."""
        return self._are_corrected and self._schedule.bend(start, end) > LARGEST_BEND

    def _strain(self, recent: RecentLevels, parts: Taken) -> float:
        """Return the strain and rotation of a step, or 0 if it may have any."""
        level = parts[-1][1]
        if not self._model.splits_steps or level.stability.has_jumped:
            return 0.0
        return self._stepper.deformation.typical_change(recent[-1], level)

    def _retarded(self, recent: RecentLevels, step: Step, count: int) -> Taken:
        """Take a jump in so many equal strains. `jumps` explains the retardation."""
        length, levels, taken = step.length / count, [recent[-1]], []
        for left in reversed(range(count)):
            part = Step(
                step.t - left * length,
                length,
                ratio=float(len(levels) > 1 and self._order_of_parts == 2),
                ends_on_switch=step.ends_on_switch and not left,
                is_sudden=True,
                retardation=left * length,
            )
            levels = [levels[-1], self._attempt(tuple(levels[-part.levels :]), part)]
            taken += self._gradually(levels[0], [(part, levels[-1])])
        return taken

    def _allow_a_retry(
        self, recent: RecentLevels, step: Step, failure: StepFailure, share: float
    ) -> None:
        if failure.cause is Cause.UNSTABLE:  # a shorter step locates the onset
            return
        if share <= 0.5**_MAX_HALVINGS or failure.cause is Cause.NO_STABLE_STATE:
            raise self._give_up(recent, step, failure) from None
        reason = str(failure).rstrip(".")
        self._stepper.warnings(
            "split", f"At t = {step.t:g} {reason}; such steps are retried in parts."
        )

    def _step(self, recent: RecentLevels, t: float, length: float, order: int) -> Step:
        """Return a BDF2 step if the last two levels allow it, and else a backward Euler step."""
        if order == 1:
            return Step(t, length, 0.0, self._are_corrected and self._schedule.is_switch(t))
        schedule, older = self._schedule, recent[0].t
        # BDF2 assumes a smooth solution, so it must not reach back to t = 0 or to a switch.
        is_smooth = older > 0 and not schedule.switches_within(older * (1 - CLOSE), t * (1 - CLOSE))
        ratio = length / (recent[-1].t - older) if recent[-1].t > older and is_smooth else 0.0
        if abs(ratio - 1) < 1e-8:
            ratio = 1.0  # round-off must not make the solver rescale between equal steps
        return Step(t, length, ratio if ratio <= _LARGEST_RATIO else 0.0, schedule.is_switch(t))


def rows_of_fixed_steps(model: Model, schedule: LoadSchedule) -> list[float]:
    """Return the times of the rows of a run from t = 0."""
    return [interval.end for interval in _intervals(model, schedule, 0.0, 0.0)]


def _intervals(
    model: Model, schedule: LoadSchedule, origin: float, t: float
) -> Iterator[_Interval]:
    """Yield the intervals after t, between the stops and the grid that starts at `origin`."""
    switches = schedule.switches if model.problem.method.steps == "corrected" else []
    end, stops = schedule.end, iter(sorted([*schedule.stops, *switches]))
    if t >= end * (1 - CLOSE):
        return
    grid = TimeGrid(TimeGrid.of(model.problem.time).step, end - origin)
    stop, previous_goal = 0.0, origin
    for index in range(1, grid.steps + 1):
        goal = end if index == grid.steps else float(f"{origin + grid.at(index):.15g}")
        while stop < goal * (1 - CLOSE):
            if stop > t * (1 + CLOSE):
                yield _Interval(stop, stop - t, True)
                t = stop
            stop = next(stops, end)
        if goal > t * (1 + CLOSE):
            length = grid.length(index) if t == previous_goal else goal - t
            yield _Interval(
                goal, length, index <= grid.whole_steps or not model.problem.stage.is_last
            )
            t = goal
        previous_goal = goal


def _parts_for(strain: float) -> int:
    """Return the power of two by which to divide a step that strains too much."""
    return 2 ** math.ceil(math.log2(strain / _LARGEST_STRAIN))
