"""Time steps of the fixed length `time.step`."""

from collections.abc import Iterator
from typing import NamedTuple

from ..case.output_times import CLOSE, TimeGrid
from ..model.workspace import Step
from ..solver.failure import StepFailure
from ..solver.stepper import RecentLevels
from .integrator import AcceptedStep, RestartState, Taken, TimeIntegrator

_MAX_HALVINGS = 10
_LARGEST_RATIO = 2.4  # BDF2 is stable up to 1 + √2


class _Interval(NamedTuple):
    end: float
    length: float
    can_restart: bool  # False if the end time cut it short: a longer run would not stop there


class FixedSteps(TimeIntegrator):
    """Steps along a uniform grid of times, cut at the stops and halved where the solver fails."""

    def accepted_steps(self, restart: RestartState) -> Iterator[AcceptedStep]:
        recent, step = restart.recent[-self._order :], self._time.step
        # A run that is resumed with a different time.step starts a new grid at that time.
        origin = restart.notes["origin"] if restart.notes.get("step") == step else recent[-1].t
        notes = {"step": step, "origin": origin}
        self._jumps = list(self._schedule.velocity_jumps())
        for interval in self._intervals(origin, recent[-1].t):
            self._warn_of_jumps(recent[-1].t, interval.end)
            taken = self._cover(recent, interval)
            recent = (*recent, *(level for _, level in taken))[-self._order :]
            here = RestartState(recent, notes) if interval.can_restart else None
            yield AcceptedStep(taken, here)

    def count(self) -> int:
        """Return the number of accepted steps in a run from t = 0."""
        return sum(1 for _ in self._intervals(0.0, 0.0))

    def _intervals(self, origin: float, t: float) -> Iterator[_Interval]:
        """Yield the intervals after t, between the stops and the grid that starts at `origin`."""
        end, stops = self._schedule.end, iter(self._schedule.stops)
        if t >= end * (1 - CLOSE):
            return
        grid = TimeGrid(TimeGrid.of(self._time).step, end - origin)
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
                yield _Interval(goal, length, index <= grid.whole_steps)
                t = goal
            previous_goal = goal

    def _cover(self, recent: RecentLevels, interval: _Interval) -> Taken:
        """Cross the interval in one step if possible, and else in halves, quarters and so on."""
        start, taken = recent[-1].t, []
        done, share = 0.0, 1.0  # fractions of the interval; powers of two add up exactly
        if self._order == 2 and not self._step(recent, interval.end, interval.length).ratio:
            share = 0.5  # two backward Euler halves give BDF2 the two levels that it needs
        while done < 1:
            t = interval.end if done + share == 1 else start + (done + share) * interval.length
            step = self._step(recent, t, share * interval.length)
            try:
                parts = self._take(recent, step)
            except StepFailure as failure:
                if share <= 0.5**_MAX_HALVINGS:
                    raise self._give_up(recent, step, failure) from None
                message = (
                    f"At t = {t:g} {str(failure).rstrip('.')}; such steps are retried in parts."
                )
                self._stepper.warnings("split", message)
                share /= 2
                continue
            self._monitor(step, recent[-1], parts[-1][1])
            recent = (*recent, *(level for _, level in parts))[-self._order :]
            taken += parts
            done += share
            if done % (2 * share) == 0:  # both halves are done, so try the longer step again
                share *= 2
        return taken

    def _step(self, recent: RecentLevels, t: float, length: float) -> Step:
        """Return a BDF2 step if the last two levels allow it, and else a backward Euler step."""
        if self._order == 1:
            return Step(t, length)
        schedule, older = self._schedule, recent[0].t
        # BDF2 assumes a smooth solution, so it must not reach back to t = 0 or to a switch.
        is_smooth = older > 0 and not schedule.switches_within(older * (1 - CLOSE), t * (1 - CLOSE))
        ratio = length / (recent[-1].t - older) if recent[-1].t > older and is_smooth else 0.0
        if abs(ratio - 1) < 1e-8:
            ratio = 1.0  # round-off must not make the solver rescale between equal steps
        return Step(t, length, ratio if ratio <= _LARGEST_RATIO else 0.0, schedule.is_switch(t))

    def _warn_of_jumps(self, start: float, end: float) -> None:
        """Warn if a step takes a prescribed velocity from the wrong side of its jump."""
        for key, t, is_early in self._jumps:
            is_inside = start * (1 + CLOSE) < t < end * (1 - CLOSE)
            if is_inside or (is_early and self._order == 1 and abs(t - end) <= CLOSE * end):
                cure = (
                    f"Add {t:g} to time.stops" if is_inside else "Write t <= or t > in the switch"
                )
                self._stepper.warnings(
                    key,
                    f"{key} switches at t = {t:g}, within the step from {start:g} to {end:g}. The "
                    "whole step takes the later velocity, so the displacement is wrong. "
                    f"{cure}, or give time.tolerance.",
                )
