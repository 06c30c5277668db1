"""Steps whose lengths keep the error within `time.tolerance`."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from ..errors import InputError, SimulationError
from ..inputs.moments import CLOSE
from ..model.assembly import flat
from ..model.workspace import Frame, Step
from ..parallel import anywhere, from_all, least, spread
from ..solver.newton import StepFailure
from ..solver.stepper import Trail, local_tolerance
from .course import Course, Place, Stride
from .errors import Errors

_SAFETY, _LARGEST_GROWTH, _LARGEST_CUT = 0.9, 2.0, 5.0
_OPENING = 3  # backward Euler steps after a switch: their second difference judges them
_SCOUTING_STEPS = 8
_VARIATION = 1 / 8  # of the range of any datum, in one step
_SUDDEN = 0.03  # of the last two steps
_SHORTEST = 1e-11  # of the time so far


class AdaptiveSteps(Course):
    """A trail of one frame means that the past is no guide: at the start, or after a switch."""

    def strides(self, place: Place) -> Iterator[Stride]:
        model, notes = self._model, place.notes
        self._errors = Errors(model, self._stepper.newton.tolerance, notes.get("bounds", {}))
        self._inputs = {item: flat(item) for item in model.foreign_inputs()}
        # A step that was refused, as (end, length). Until it is passed, a jump may lie ahead.
        self._doubt: list[float] = notes.get("doubt", [0.0, 0.0])
        trail = place.trail if len(place.trail) == _OPENING else place.trail[-1:]
        self._length = notes.get("length") or self._time.step or self._timeline.end / 1000
        largest = notes.get("largest", self._largest_motion(trail[-1]))
        if "bounds" not in notes:
            self._scout(trail[-1])
        while trail[-1].t < self._timeline.end * (1 - CLOSE):
            if self._inputs_changed() or self._timeline.is_switch(trail[-1].t):
                trail = trail[-1:]
            taken = self._open(trail[-1]) if len(trail) == 1 else self._go_on(trail)
            before, trail = trail[-1], (*trail, *(frame for _, frame in taken))[-_OPENING:]
            for step, frame in taken:
                self._watch(step, before, frame)
                before = frame
                largest = max(largest, self._largest_motion(frame))
                notes = {
                    "bounds": dict(self._errors.bounds),
                    "doubt": self._doubt,
                    "largest": largest,
                }
                here = Place(trail, notes | {"length": self._length})
                yield Stride([(step, frame)], here if frame is trail[-1] else None)
                if frame is not trail[-1] and self._inputs_changed():
                    trail = (frame,)  # the steps that were taken ahead no longer hold
                    break
        if self._errors.is_overrated(largest):
            self._stepper.warnings(
                "tolerance",
                "The tissue has moved far less than the first trial steps foretold, so the error "
                "may be well over time.tolerance. Compare with a run at a tenth of it.",
            )

    def _largest_motion(self, frame: Frame) -> float:
        own = abs(frame.state[self._model.spaces.slices["u"]]).max(initial=0)
        return float(max(from_all(self._model.comm, own)))

    def _go_on(self, trail: Trail) -> list[tuple[Step, Frame]]:
        t, last_length = trail[-1].t, trail[-1].t - trail[-2].t
        if self._longest(t, _VARIATION) < _SUDDEN * (t - trail[0].t):
            return self._open(trail[-1])  # far longer steps would make any error look small
        while True:
            if t < self._doubt[0] and self._length < local_tolerance(self._time) * self._doubt[1]:
                return self._leap(trail[-1])
            end = self._fitted(t, min(self._length, _LARGEST_GROWTH * last_length))
            ratio = (end - t) / last_length if self._order == 2 else 0.0
            step = Step(end, end - t, ratio, self._timeline.is_switch(end))
            if not (frame := self._try(trail, step)):
                continue
            self._errors.widen(frame)
            stretch = self._errors.stretch([*trail, frame], step)
            self._length = step.length * max(_SAFETY * stretch, 1 / _LARGEST_CUT)
            self._length = min(self._length, _LARGEST_GROWTH * step.length)
            if stretch >= 1:
                return [(step, frame)]
            if t >= self._doubt[0]:
                self._doubt = [end, step.length]
            if step.length < _SHORTEST * t:
                raise SimulationError(
                    f"Stopped at t = {t:g}: time.tolerance is not met, even with a step of "
                    f"{step.length:.3g}. Likely cause: the solution has no bound there."
                )

    def _open(self, start: Frame, is_judged: bool = True) -> list[tuple[Step, Frame]]:
        """The first pressure is not judged: it holds the impulse of any sudden motion."""
        while True:
            end = self._fitted(start.t, _OPENING * self._length)
            length, frame = (end - start.t) / _OPENING, start
            taken: list[tuple[Step, Frame]] = []
            for t in (start.t + length, start.t + 2 * length, end):
                step = Step(t, length, 0.0, self._timeline.is_switch(t))
                if not (new := self._try((frame,), step)):
                    break
                self._errors.widen(new, with_pressure=bool(taken))
                taken.append((step, new))
                frame = new
            else:
                stretch = self._errors.stretch([f for _, f in taken], step, with_pressure=False)
                self._length = length * min(max(_SAFETY * stretch, 1e-2), _LARGEST_GROWTH)
                if stretch >= 1 or not is_judged:
                    return taken
                if length < _SHORTEST * max(start.t, 1e-3 * self._timeline.end):
                    message = f"time.tolerance is not met in the first steps after t = {start.t:g}."
                    self._stepper.warnings("tolerance", message)
                    return taken

    def _leap(self, start: Frame) -> list[tuple[Step, Frame]]:
        """Over a jump that the timeline could not foresee, and that is now pinned down."""
        self._length, self._doubt = 2 * _LARGEST_CUT * self._length, [0.0, 0.0]
        return self._open(start, is_judged=False)

    def _try(self, trail: Trail, step: Step) -> Frame | None:
        """None if the solver fails, in which case the next attempt is shorter."""
        scale = max(trail[-1].t, 1e-3 * self._timeline.end)
        try:
            frame = self._attempt(trail, step)
            # A sudden load may deform the tissue at once.
            if step.length < 1e-3 * scale or not self._is_wild(trail[-1], frame):
                return frame
        except StepFailure as failure:
            if step.length < 1e3 * _SHORTEST * scale:
                raise self._give_up(trail, step, failure) from None
        self._length = step.length / _LARGEST_CUT
        return None

    def _is_wild(self, old: Frame, new: Frame) -> bool:
        """Whether the shape changes so much in one step that it would overrate the ranges."""
        comm, spaces = self._model.comm, self._model.spaces
        before, after = (spaces.at_nodes("u", frame.state) for frame in (old, new))
        return spread(comm, after - before) > 0.2 * (
            self._model.geometry.extent + spread(comm, before)
        )

    def _fitted(self, t: float, length: float) -> float:
        """The end of a step of at most about this length. It leaves no sliver before a stop."""
        stop = self._timeline.next_stop(t)
        length = min(length, self._longest(t, _VARIATION))
        count = math.ceil((stop - t) / length * (1 - 1e-9))
        return stop if count <= 1 else t + float(length if count > 3 else (stop - t) / count)

    def _longest(self, t: float, variation: float) -> float:
        """A step that neither skips a pulse nor damps the growth of an unstable tissue."""
        reach = self._timeline.reach(t, variation)
        length = max(reach - t, _SHORTEST * t) if reach < self._timeline.end else math.inf
        growth = -least(
            self._model.comm, self._model.samples.material(t or self._time.at(1))["alpha"]
        )
        return min(length, self._timeline.end, 0.3 / growth if growth > 0 else math.inf)

    def _scout(self, frame: Frame) -> None:
        """A few long steps ahead show the ranges, which a tissue at rest does not."""
        model, timeline = self._model, self._timeline
        self._errors.widen(frame)
        longest = (timeline.end - frame.t) / 4
        for _ in range(_SCOUTING_STEPS):
            length = min(longest, self._longest(frame.t, 4 * _VARIATION))
            t = min(frame.t + length, timeline.next_switch(frame.t))
            if t <= frame.t * (1 + CLOSE):
                return
            step, longest = Step(t, t - frame.t, 0.0, timeline.is_switch(t)), longest / 4
            with contextlib.suppress(StepFailure, InputError):
                if not model.samples.uses_state:
                    model.samples.check_changes(step.time_of_data)
                new = self._stepper.step((frame,), step, is_tentative=True)
                if not self._is_wild(frame, new):
                    self._errors.widen(new, with_pressure=frame.t > 0)
                    frame, longest = new, 4 * longest

    def _inputs_changed(self) -> bool:
        """Whether a script has set one of its Functions or Constants since the last call."""
        before, self._inputs = self._inputs, {item: flat(item) for item in self._inputs}
        changes = [not np.array_equal(before[item], now) for item, now in self._inputs.items()]
        return bool(changes) and anywhere(self._model.comm, changes)
