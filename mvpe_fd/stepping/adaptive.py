"""Time steps whose lengths adapt, to keep the error within `time.tolerance`.

The error of a step is estimated from the time levels before it. At t = 0 there are none, and after
a switch (a jump or a kink in a load) they are useless. The integrator then starts afresh, with
three equal backward Euler steps that are accepted or rejected together.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from ..errors import InputError, SimulationError
from ..fem.assembly import get_values
from ..inputs.output_times import CLOSE
from ..model.workspace import Step, TimeLevel
from ..parallel import anywhere, largest, least, spread
from ..solver.failure import StepFailure
from ..solver.stepper import RecentLevels, local_tolerance
from .error_estimate import ErrorEstimator
from .integrator import AcceptedStep, RestartState, TimeIntegrator

_SAFETY, _LARGEST_GROWTH, _LARGEST_CUT = 0.9, 2.0, 5.0
_STARTING_STEPS = 3  # the fewest that give a second difference, from which to estimate the error
_TRIAL_STEPS = 8
_VARIATION = 1 / 8  # the most that a load may vary in one step, as a fraction of its range
_SUDDEN = 0.03  # start afresh if the loads limit a step to this fraction of the last two
_SHORTEST = 1e-11  # the shortest step, as a fraction of the time so far


class AdaptiveSteps(TimeIntegrator):
    def accepted_steps(self, restart: RestartState) -> Iterator[AcceptedStep]:
        model, notes = self._model, restart.notes
        bounds = notes.get("bounds", {})
        self._errors = ErrorEstimator(model, self._stepper.newton.tolerance, bounds)
        self._inputs = {item: get_values(item) for item in model.user_inputs()}
        # The end and length of a rejected step. Until t passes that end, a jump may lie ahead.
        self._rejected: list[float] = notes.get("doubt", [0.0, 0.0])
        recent = restart.recent if len(restart.recent) == _STARTING_STEPS else restart.recent[-1:]
        self._length = notes.get("length") or self._time.step or self._schedule.end / 1000
        reached = notes.get("largest", self._max_displacement(recent[-1]))
        if "bounds" not in notes:
            self._estimate_ranges(recent[-1])
        while recent[-1].t < self._schedule.end * (1 - CLOSE):
            if self._inputs_changed() or self._schedule.is_switch(recent[-1].t):
                recent = recent[-1:]
            before = recent[-1]
            taken = self._start_afresh(before) if len(recent) == 1 else self._next_step(recent)
            recent = (*recent, *(level for _, level in taken))[-_STARTING_STEPS:]
            for step, level in taken:
                self._monitor(step, before, level)
                before = level
                reached = max(reached, self._max_displacement(level))
                notes = {
                    "bounds": dict(self._errors.bounds),
                    "doubt": self._rejected,
                    "largest": reached,
                    "length": self._length,
                }
                is_last = level is recent[-1]
                here = RestartState(recent, notes) if is_last else None
                yield AcceptedStep([(step, level)], here)
                if not is_last and self._inputs_changed():
                    recent = (level,)  # the remaining steps were solved with the old inputs
                    break
        if self._errors.is_overrated(reached):
            self._stepper.warnings(
                "tolerance",
                "The tissue has moved far less than the first trial steps foretold, so the error "
                "may be well over time.tolerance. Compare with a run at a tenth of it.",
            )

    def _max_displacement(self, level: TimeLevel) -> float:
        return largest(self._model.comm, abs(level.state[self._model.spaces.slices["u"]]))

    def _next_step(self, recent: RecentLevels) -> list[tuple[Step, TimeLevel]]:
        """Take one step, shortening it until its error is small enough, or else start afresh."""
        t, last_length = recent[-1].t, recent[-1].t - recent[-2].t
        if self._longest_step(t, _VARIATION) < _SUDDEN * (t - recent[0].t):
            # Next to the far longer steps before it, any error of this step would look small.
            return self._start_afresh(recent[-1])
        while True:
            rejected_end, rejected_length = self._rejected
            if t < rejected_end and self._length < local_tolerance(self._time) * rejected_length:
                # The steps have closed in on a jump that the schedule did not know. No step across
                # it would pass the error test, but by now a step is too short to do harm.
                self._length = 2 * _LARGEST_CUT * self._length
                self._rejected = [0.0, 0.0]
                return self._start_afresh(recent[-1], check_error=False)
            end = self._step_end(t, min(self._length, _LARGEST_GROWTH * last_length))
            ratio = (end - t) / last_length if self._order == 2 else 0.0
            step = Step(end, end - t, ratio, self._schedule.is_switch(end))
            if not (level := self._try_step(recent, step)):
                continue
            self._errors.widen(level)
            stretch = self._errors.stretch([*recent, level], step)
            self._length = step.length * max(_SAFETY * stretch, 1 / _LARGEST_CUT)
            self._length = min(self._length, _LARGEST_GROWTH * step.length)
            if stretch >= 1:
                return [(step, level)]
            if t >= rejected_end:
                self._rejected = [end, step.length]
            if step.length < _SHORTEST * t:
                raise SimulationError(
                    f"Stopped at t = {t:g}: time.tolerance is not met, even with a step of "
                    f"{step.length:.3g}. Likely cause: the solution has no bound there."
                )

    def _start_afresh(
        self, start: TimeLevel, check_error: bool = True
    ) -> list[tuple[Step, TimeLevel]]:
        """Take three equal backward Euler steps, shortening them until their error is small.

        The pressure's error is ignored: its first value holds the impulse of any sudden motion.
        """
        while True:
            end = self._step_end(start.t, _STARTING_STEPS * self._length)
            length, level = (end - start.t) / _STARTING_STEPS, start
            taken: list[tuple[Step, TimeLevel]] = []
            for t in (start.t + length, start.t + 2 * length, end):
                step = Step(t, length, 0.0, self._schedule.is_switch(t))
                if not (new := self._try_step((level,), step)):
                    break
                self._errors.widen(new, with_pressure=bool(taken))
                taken.append((step, new))
                level = new
            else:
                levels = [level for _, level in taken]
                stretch = self._errors.stretch(levels, step, with_pressure=False)
                self._length = length * min(max(_SAFETY * stretch, 1e-2), _LARGEST_GROWTH)
                if stretch >= 1 or not check_error:
                    return taken
                if length < _SHORTEST * max(start.t, 1e-3 * self._schedule.end):
                    message = f"time.tolerance is not met in the first steps after t = {start.t:g}."
                    self._stepper.warnings("tolerance", message)
                    return taken

    def _try_step(self, recent: RecentLevels, step: Step) -> TimeLevel | None:
        """Solve a step. If it fails or deforms too much, shorten the next one and return None."""
        scale = max(recent[-1].t, 1e-3 * self._schedule.end)
        try:
            level = self._attempt(recent, step)
            # A very short step may deform a lot, because a sudden load acts at once.
            if step.length < 1e-3 * scale or not self._deforms_too_much(recent[-1], level):
                return level
        except StepFailure as failure:
            if step.length < 1e3 * _SHORTEST * scale:
                raise self._give_up(recent, step, failure) from None
        self._length = step.length / _LARGEST_CUT
        return None

    def _deforms_too_much(self, old: TimeLevel, new: TimeLevel) -> bool:
        """Return whether a step changes the shape by over a fifth of the body's size.

        Such a state may be far off. It would inflate the fields' ranges, and so the allowed error.
        """
        comm, spaces = self._model.comm, self._model.spaces
        before, after = (spaces.at_nodes("u", level.state) for level in (old, new))
        size = self._model.geometry.extent + spread(comm, before)
        return spread(comm, after - before) > 0.2 * size

    def _step_end(self, t: float, length: float) -> float:
        """Return where a step of about this length, or less, should end."""
        stop = self._schedule.next_stop(t)
        length = min(length, self._longest_step(t, _VARIATION))
        count = math.ceil((stop - t) / length * (1 - 1e-9))
        if count <= 1:
            return stop
        # The last steps before a stop share the distance equally, so that none is tiny.
        return t + float(length if count > 3 else (stop - t) / count)

    def _longest_step(self, t: float, variation: float) -> float:
        """Return the longest step that neither skips a pulse nor damps an instability (α < 0)."""
        reach = self._schedule.reach(t, variation)
        length = max(reach - t, _SHORTEST * t) if reach < self._schedule.end else math.inf
        alpha = self._model.samples.material(t or self._time.at(1)).alpha
        growth = -least(self._model.comm, alpha)
        return min(length, self._schedule.end, 0.3 / growth if growth > 0 else math.inf)

    def _estimate_ranges(self, level: TimeLevel) -> None:
        """Estimate each field's range from a few long trial steps, which are then thrown away.

        Errors are measured relative to these ranges, and in a tissue at rest they are all zero.
        """
        model, schedule = self._model, self._schedule
        self._errors.widen(level)
        longest = (schedule.end - level.t) / 4
        for _ in range(_TRIAL_STEPS):
            length = min(longest, self._longest_step(level.t, 4 * _VARIATION))
            t = min(level.t + length, schedule.next_switch(level.t))
            if t <= level.t * (1 + CLOSE):
                return
            step = Step(t, t - level.t, 0.0, schedule.is_switch(t))
            longest /= 4  # undone below if the step succeeds
            with contextlib.suppress(StepFailure, InputError):
                if not model.samples.uses_state:
                    model.samples.check_changes(step.time_of_data)
                new = self._stepper.step((level,), step, is_tentative=True)
                if not self._deforms_too_much(level, new):
                    self._errors.widen(new, with_pressure=level.t > 0)
                    level, longest = new, 4 * longest

    def _inputs_changed(self) -> bool:
        """Return whether the user has changed a Function or Constant since the last call."""
        before = self._inputs
        self._inputs = {item: get_values(item) for item in before}
        changes = [not np.array_equal(before[item], now) for item, now in self._inputs.items()]
        return bool(changes) and anywhere(self._model.comm, changes)
