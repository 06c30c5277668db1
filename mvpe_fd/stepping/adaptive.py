"""Steps whose lengths keep the error within `time.tolerance`."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from ..errors import InputError, SimulationError
from ..fem.assembly import get_values
from ..inputs.output_times import CLOSE
from ..model.workspace import Step, TimeLevel
from ..parallel import anywhere, from_all, least, spread
from ..solver.failure import StepFailure
from ..solver.stepper import RecentLevels, local_tolerance
from .error_estimate import ErrorEstimator
from .integrator import AcceptedStep, RestartState, TimeIntegrator

_SAFETY, _LARGEST_GROWTH, _LARGEST_CUT = 0.9, 2.0, 5.0
_OPENING = 3  # backward Euler steps after a switch: their second difference judges them
_SCOUTING_STEPS = 8
_VARIATION = 1 / 8  # of the range of any datum, in one step
_SUDDEN = 0.03  # of the last two steps
_SHORTEST = 1e-11  # of the time so far


class AdaptiveSteps(TimeIntegrator):
    """A trail of one frame means that the past is no guide: at the start, or after a switch."""

    def accepted_steps(self, restart: RestartState) -> Iterator[AcceptedStep]:
        model, notes = self._model, restart.notes
        self._errors = ErrorEstimator(
            model, self._stepper.newton.tolerance, notes.get("bounds", {})
        )
        self._inputs = {item: get_values(item) for item in model.user_inputs()}
        # A step that was refused, as (end, length). Until it is passed, a jump may lie ahead.
        self._doubt: list[float] = notes.get("doubt", [0.0, 0.0])
        recent = restart.recent if len(restart.recent) == _OPENING else restart.recent[-1:]
        self._length = notes.get("length") or self._time.step or self._schedule.end / 1000
        largest = notes.get("largest", self._largest_motion(recent[-1]))
        if "bounds" not in notes:
            self._scout(recent[-1])
        while recent[-1].t < self._schedule.end * (1 - CLOSE):
            if self._inputs_changed() or self._schedule.is_switch(recent[-1].t):
                recent = recent[-1:]
            taken = self._open(recent[-1]) if len(recent) == 1 else self._go_on(recent)
            before, recent = recent[-1], (*recent, *(level for _, level in taken))[-_OPENING:]
            for step, level in taken:
                self._monitor(step, before, level)
                before = level
                largest = max(largest, self._largest_motion(level))
                notes = {
                    "bounds": dict(self._errors.bounds),
                    "doubt": self._doubt,
                    "largest": largest,
                }
                here = RestartState(recent, notes | {"length": self._length})
                yield AcceptedStep([(step, level)], here if level is recent[-1] else None)
                if level is not recent[-1] and self._inputs_changed():
                    recent = (level,)  # the steps that were taken ahead no longer hold
                    break
        if self._errors.is_overrated(largest):
            self._stepper.warnings(
                "tolerance",
                "The tissue has moved far less than the first trial steps foretold, so the error "
                "may be well over time.tolerance. Compare with a run at a tenth of it.",
            )

    def _largest_motion(self, level: TimeLevel) -> float:
        own = abs(level.state[self._model.spaces.slices["u"]]).max(initial=0)
        return float(max(from_all(self._model.comm, own)))

    def _go_on(self, recent: RecentLevels) -> list[tuple[Step, TimeLevel]]:
        t, last_length = recent[-1].t, recent[-1].t - recent[-2].t
        if self._longest(t, _VARIATION) < _SUDDEN * (t - recent[0].t):
            return self._open(recent[-1])  # far longer steps would make any error look small
        while True:
            if t < self._doubt[0] and self._length < local_tolerance(self._time) * self._doubt[1]:
                return self._leap(recent[-1])
            end = self._fitted(t, min(self._length, _LARGEST_GROWTH * last_length))
            ratio = (end - t) / last_length if self._order == 2 else 0.0
            step = Step(end, end - t, ratio, self._schedule.is_switch(end))
            if not (level := self._try(recent, step)):
                continue
            self._errors.widen(level)
            stretch = self._errors.stretch([*recent, level], step)
            self._length = step.length * max(_SAFETY * stretch, 1 / _LARGEST_CUT)
            self._length = min(self._length, _LARGEST_GROWTH * step.length)
            if stretch >= 1:
                return [(step, level)]
            if t >= self._doubt[0]:
                self._doubt = [end, step.length]
            if step.length < _SHORTEST * t:
                raise SimulationError(
                    f"Stopped at t = {t:g}: time.tolerance is not met, even with a step of "
                    f"{step.length:.3g}. Likely cause: the solution has no bound there."
                )

    def _open(self, start: TimeLevel, is_judged: bool = True) -> list[tuple[Step, TimeLevel]]:
        """The first pressure is not judged: it holds the impulse of any sudden motion."""
        while True:
            end = self._fitted(start.t, _OPENING * self._length)
            length, level = (end - start.t) / _OPENING, start
            taken: list[tuple[Step, TimeLevel]] = []
            for t in (start.t + length, start.t + 2 * length, end):
                step = Step(t, length, 0.0, self._schedule.is_switch(t))
                if not (new := self._try((level,), step)):
                    break
                self._errors.widen(new, with_pressure=bool(taken))
                taken.append((step, new))
                level = new
            else:
                stretch = self._errors.stretch([f for _, f in taken], step, with_pressure=False)
                self._length = length * min(max(_SAFETY * stretch, 1e-2), _LARGEST_GROWTH)
                if stretch >= 1 or not is_judged:
                    return taken
                if length < _SHORTEST * max(start.t, 1e-3 * self._schedule.end):
                    message = f"time.tolerance is not met in the first steps after t = {start.t:g}."
                    self._stepper.warnings("tolerance", message)
                    return taken

    def _leap(self, start: TimeLevel) -> list[tuple[Step, TimeLevel]]:
        """Over a jump that the timeline could not foresee, and that is now pinned down."""
        self._length, self._doubt = 2 * _LARGEST_CUT * self._length, [0.0, 0.0]
        return self._open(start, is_judged=False)

    def _try(self, recent: RecentLevels, step: Step) -> TimeLevel | None:
        """None if the solver fails, in which case the next attempt is shorter."""
        scale = max(recent[-1].t, 1e-3 * self._schedule.end)
        try:
            level = self._attempt(recent, step)
            # A sudden load may deform the tissue at once.
            if step.length < 1e-3 * scale or not self._is_wild(recent[-1], level):
                return level
        except StepFailure as failure:
            if step.length < 1e3 * _SHORTEST * scale:
                raise self._give_up(recent, step, failure) from None
        self._length = step.length / _LARGEST_CUT
        return None

    def _is_wild(self, old: TimeLevel, new: TimeLevel) -> bool:
        """Whether the shape changes so much in one step that it would overrate the ranges."""
        comm, spaces = self._model.comm, self._model.spaces
        before, after = (spaces.at_nodes("u", level.state) for level in (old, new))
        return spread(comm, after - before) > 0.2 * (
            self._model.geometry.extent + spread(comm, before)
        )

    def _fitted(self, t: float, length: float) -> float:
        """The end of a step of at most about this length. It leaves no sliver before a stop."""
        stop = self._schedule.next_stop(t)
        length = min(length, self._longest(t, _VARIATION))
        count = math.ceil((stop - t) / length * (1 - 1e-9))
        return stop if count <= 1 else t + float(length if count > 3 else (stop - t) / count)

    def _longest(self, t: float, variation: float) -> float:
        """A step that neither skips a pulse nor damps the growth of an unstable tissue."""
        reach = self._schedule.reach(t, variation)
        length = max(reach - t, _SHORTEST * t) if reach < self._schedule.end else math.inf
        growth = -least(self._model.comm, self._model.samples.material(t or self._time.at(1)).alpha)
        return min(length, self._schedule.end, 0.3 / growth if growth > 0 else math.inf)

    def _scout(self, level: TimeLevel) -> None:
        """A few long steps ahead show the ranges, which a tissue at rest does not."""
        model, schedule = self._model, self._schedule
        self._errors.widen(level)
        longest = (schedule.end - level.t) / 4
        for _ in range(_SCOUTING_STEPS):
            length = min(longest, self._longest(level.t, 4 * _VARIATION))
            t = min(level.t + length, schedule.next_switch(level.t))
            if t <= level.t * (1 + CLOSE):
                return
            step, longest = Step(t, t - level.t, 0.0, schedule.is_switch(t)), longest / 4
            with contextlib.suppress(StepFailure, InputError):
                if not model.samples.uses_state:
                    model.samples.check_changes(step.time_of_data)
                new = self._stepper.step((level,), step, is_tentative=True)
                if not self._is_wild(level, new):
                    self._errors.widen(new, with_pressure=level.t > 0)
                    level, longest = new, 4 * longest

    def _inputs_changed(self) -> bool:
        """Whether a script has set one of its Functions or Constants since the last call."""
        before, self._inputs = self._inputs, {item: get_values(item) for item in self._inputs}
        changes = [not np.array_equal(before[item], now) for item, now in self._inputs.items()]
        return bool(changes) and anywhere(self._model.comm, changes)
