"""Steps of the stated length, which are cut at the stops and split where they fail."""

from collections.abc import Iterator
from typing import NamedTuple

from ..inputs.output_times import CLOSE
from ..model.workspace import Step
from ..schema.sections import Time
from ..solver.failure import StepFailure
from ..solver.stepper import RecentLevels
from .integrator import AcceptedStep, RestartState, TimeIntegrator

_MAX_HALVINGS = 10
_LARGEST_RATIO = 2.4  # BDF2 is stable up to 1 + √2


class _Interval(NamedTuple):
    """`is_lasting` unless only the end time makes a step end here."""

    end: float
    length: float
    is_lasting: bool


class FixedSteps(TimeIntegrator):
    def accepted_steps(self, restart: RestartState) -> Iterator[AcceptedStep]:
        recent, step = restart.recent[-self._order :], self._time.step
        # Another step starts a new grid where the run is resumed.
        origin = restart.notes["origin"] if restart.notes.get("step") == step else recent[-1].t
        notes, jumps = {"step": step, "origin": origin}, list(self._schedule.velocity_jumps())
        for interval in self._intervals(origin, recent[-1].t):
            self._warn_of_jumps(jumps, recent[-1].t, interval.end)
            taken = []
            for part, recent in self._parts(recent, interval):  # noqa: B020 (it moves on)
                taken.append((part, recent[-1]))
            yield AcceptedStep(taken, RestartState(recent, notes) if interval.is_lasting else None)

    def count(self) -> int:
        """The number of strides from t = 0."""
        return sum(1 for _ in self._intervals(0.0, 0.0))

    def _intervals(self, origin: float, t: float) -> Iterator[_Interval]:
        end, stops = self._schedule.end, iter(self._schedule.stops)
        if t >= end * (1 - CLOSE):
            return
        grid, stop, before = Time(step=self._time.step, end=end - origin), 0.0, origin
        for index in range(1, grid.steps + 1):
            goal = end if index == grid.steps else float(f"{origin + grid.at(index):.15g}")
            while stop < goal * (1 - CLOSE):
                if stop > t * (1 + CLOSE):
                    yield _Interval(stop, stop - t, True)
                    t = stop
                stop = next(stops, end)
            if goal > t * (1 + CLOSE):
                length = grid.length(index) if t == before else goal - t
                yield _Interval(goal, length, index <= grid.whole_steps)
                t = goal
            before = goal

    def _parts(
        self, recent: RecentLevels, interval: _Interval
    ) -> Iterator[tuple[Step, RecentLevels]]:
        start, done, share = (
            recent[-1].t,
            0.0,
            1.0,
        )  # binary fractions, so that their sums are exact
        if self._order == 2 and not self._step(recent, interval.end, interval.length).ratio:
            share = 0.5  # two backward Euler halves, from which BDF2 can go on
        while done < 1:
            t = interval.end if done + share == 1 else start + (done + share) * interval.length
            step = self._step(recent, t, share * interval.length)
            try:
                level = self._attempt(recent if step.ratio else recent[-1:], step)
            except StepFailure as failure:
                if share <= 0.5**_MAX_HALVINGS:
                    raise self._give_up(recent, step, failure) from None
                message = (
                    f"At t = {t:g} {str(failure).rstrip('.')}; such steps are retried in parts."
                )
                self._stepper.warnings("split", message)
                share /= 2
                continue
            self._monitor(step, recent[-1], level)
            recent = (*recent, level)[-self._order :]
            yield step, recent
            done += share
            if done % (2 * share) == 0:
                share *= 2

    def _step(self, recent: RecentLevels, t: float, length: float) -> Step:
        """BDF2 needs two states from after the start and after the last switch."""
        if self._order == 1:
            return Step(t, length)
        schedule, older = self._schedule, recent[0].t
        is_smooth = older > 0 and not schedule.switches_within(older * (1 - CLOSE), t * (1 - CLOSE))
        ratio = length / (recent[-1].t - older) if len(recent) > 1 and is_smooth else 0.0
        ratio = 1.0 if abs(ratio - 1) < 1e-8 else ratio  # so that equal steps have equal scales
        return Step(t, length, ratio if ratio <= _LARGEST_RATIO else 0.0, schedule.is_switch(t))

    def _warn_of_jumps(
        self, jumps: list[tuple[str, float, bool]], start: float, end: float
    ) -> None:
        for key, t, is_early in jumps:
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
