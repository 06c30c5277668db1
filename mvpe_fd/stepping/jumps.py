"""The short steps that follow t = 0 and each switch of the loads.

A jump in a load can move the tissue at once, and a kink can make its pressure jump. The history
must show the state just after that, or whoever interpolates it would smear the jump over a step.

One step cannot take a large jump, however short it is, as the strain law and the fluid balance are
laws of rates. So such a jump is retarded: for the length of the first short step, the solid gets a
viscosity, and prescribed displacements a lag, which both fall to zero.
"""

import math
from collections.abc import Callable

from ..case.solid_laws import stiffens
from ..model.workspace import Step, TimeLevel
from ..solver.failure import Cause, StepFailure
from ..solver.stepper import RecentLevels, Stepper, Taken, local_tolerance
from .error_estimate import ErrorEstimator
from .gradual_jump import GradualJump
from .load_schedule import LoadSchedule

_SHORT = 1e-3  # of the run's length times the tolerance, and of the time to the next stop
_SHORTEST = 1e-8  # of the time so far, so that round-off can tell the steps' times apart
_RETRY = 30  # times as long, if the tissue cannot take the jump so fast


class JumpSteps:
    """Takes three short steps. The first holds the jump, and its impulse in the pressure.

    `attempt` solves one step, and `take` may also repeat it.
    """

    def __init__(
        self,
        stepper: Stepper,
        attempt: Callable[[RecentLevels, Step], TimeLevel],
        take: Callable[[RecentLevels, Step], Taken],
        schedule: LoadSchedule,
        errors: ErrorEstimator,
    ) -> None:
        self._stepper, self._model, self._attempt = stepper, stepper.model, attempt
        self._take, self._schedule, self._errors = take, schedule, errors
        self._gradually = GradualJump(stepper, attempt)
        self._tolerance = float(self._model.problem.time.tolerance or 0)

    def usual_length(self, t: float) -> float:
        """Return the length of the short steps after t, unless the tissue needs another."""
        room = self._room(t)
        length = _SHORT * min(self._tolerance * self._schedule.end, room)
        return min(max(length, self.shortest_length(t)), room / 6)

    def shortest_length(self, t: float) -> float:
        return _SHORTEST * max(t, 1e-4 * self._schedule.end)

    def after(self, start: TimeLevel) -> Taken:
        """Return the short steps from a state, or none if the tissue cannot take them."""
        length, ranges = self.usual_length(start.t), dict(self._errors.bounds)
        taken: Taken = []
        try:
            while True:  # shorten them until the tissue hardly creeps in them
                taken = self._three_steps(start, length)
                margin = self._errors.rest([level for _, level in taken[-3:]], taken[-1][0])
                if margin >= 1 or length <= self.shortest_length(start.t):
                    return taken
                shorter = length * min(max(margin / 2, 1e-2), 0.1)
                length = max(shorter, self.shortest_length(start.t))
        except StepFailure as failure:
            if taken:
                return taken
            self._errors.bounds = ranges
            return self._more_slowly(start, length, failure)

    def _more_slowly(self, start: TimeLevel, length: float, failure: StepFailure) -> Taken:
        """Spread a jump over a longer time, as when it would crush the cells on a drained side."""
        ranges = dict(self._errors.bounds)
        while (length := _RETRY * length) <= self._room(start.t) / 6:
            try:
                taken = self._three_steps(start, length)
                break
            except StepFailure:
                self._errors.bounds = dict(ranges)
        else:
            taken, length = [], self._room(start.t)
        self._stepper.warnings(
            "jump",
            f"The loads jump at t = {start.t:g}, but in a short step {str(failure).rstrip('.')}. "
            f"So the jump is spread over up to {length:.2g}, and time.tolerance is not met soon "
            "after it. Give the load a ramp.",
        )
        return taken

    def _room(self, t: float) -> float:
        return min(self._schedule.next_stop(t), self._schedule.reach(t, 1 / 8)) - t

    def _three_steps(self, start: TimeLevel, length: float) -> Taken:
        first = Step(start.t + length, length, is_sudden=True)
        try:
            taken = self._take((start,), first)
            is_small = self.is_small(start, taken[-1][1])
        except StepFailure:
            is_small = False
        if not is_small:
            taken = self.retarded(start, length)
        self._errors.widen(taken[-1][1], with_forces=False)
        for index in (2, 3):
            t = start.t + index * length
            step = Step(t, length, lag=self._schedule.lag(t), is_sudden=True)
            taken.append((step, self._attempt((taken[-1][1],), step)))
        self._errors.widen(taken[-1][1])
        return taken

    def is_small(self, old: TimeLevel, new: TimeLevel) -> bool:
        """Whether one step is accurate. Its relative error is about as large as its strain."""
        if self._model.geometry.dimension == 1 and not stiffens(self._model.problem):
            return True  # the step is exact there
        return self._stepper.deformation.typical_change(old, new) <= self._tolerance / 2

    def retarded(self, start: TimeLevel, duration: float) -> Taken:
        """Take a jump in steps that adapt. Their levels are timed from `start`, for precision."""
        time = self._model.problem.time
        length = duration * math.sqrt(local_tolerance(time)) / 2
        shortest, done = length / 100, 0.0
        taken: Taken = []
        timed = [start._replace(t=0.0)]
        while done < duration:
            is_last = done + length >= duration * (1 - 1e-9)
            length = duration - done if is_last else min(length, (duration - done) / 2)
            ratio = length / taken[-1][0].length if len(timed) > 1 and time.order != 1 else 0.0
            reached = duration if is_last else done + length
            retardation = (duration - reached) / 2
            step = Step(start.t + reached, length, ratio, retardation=retardation, is_sudden=True)
            try:
                recent = (start, *(level for _, level in taken[-2:]))[-2:]
                level = self._attempt(recent, step)
                self._errors.widen(level, with_forces=False)
                levels = [*timed[-3:], level._replace(t=reached)]
                is_judged = len(levels) > 3 and level.stability.is_smooth
                stretch = self._errors.stretch_of_shape(levels, step) if is_judged else 1.2
                if is_last and not level.stability.is_smooth:
                    return taken + self._gradually(recent[-1], [(step, level)])
            except StepFailure:
                if length < shortest:
                    raise
                stretch = 0.0
            if stretch and level.stability.onsets != start.stability.onsets:
                # A buckle grows as a power of the time that is left, and so only near the end.
                shortest = max(1e-4 * (duration - done), _SHORTEST**1.5 * step.t)
                stretch = max(stretch, 1.2) if length < 2 * shortest else stretch
            if stretch >= 1:
                taken.append((step, level))
                timed, done = levels if level.stability.is_smooth else levels[-1:], reached
            elif length < shortest:
                raise StepFailure(Cause.INVERTED_CELL, "a cell is crushed")
            length *= min(max(0.9 * stretch, 0.2), 2)
        return taken
