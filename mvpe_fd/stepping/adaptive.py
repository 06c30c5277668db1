"""Time steps whose lengths adapt, to keep the error within `time.tolerance`.

The error of a step is estimated from the time levels before it. At t = 0 there are none, and after
a switch (a jump or a kink in a load) they are useless. The integrator then takes the short steps of
`jumps`, and starts afresh with three equal backward Euler steps that are accepted together.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

from ..case.output_times import CLOSE, first_step
from ..case.solid_laws import has_rate_law
from ..case.unchecked_problem import has_inertia
from ..errors import InputError, SimulationError
from ..model.workspace import Step, TimeLevel
from ..parallel import least, spread
from ..solver.failure import Cause, StepFailure
from ..solver.stepper import RecentLevels, Taken, local_tolerance
from .error_estimate import ErrorEstimator
from .integrator import AcceptedStep, RestartState, TimeIntegrator
from .jumps import JumpSteps
from .user_inputs import UserInputs

_SAFETY, _LARGEST_GROWTH, _LARGEST_CUT = 0.9, 2.0, 5.0
_STARTING_STEPS = 3  # the fewest that give a second difference, from which to estimate the error
_TRIAL_STEPS = 8
_VARIATION = 1 / 8  # the most that a load may vary in one step, as a fraction of its range
_SUDDEN = 0.03  # start afresh if the loads limit a step to this fraction of the last two
# Once the global error is this share of the tolerance, the steps halve for each further share.
_FREE, _USED_PER_HALVING = 0.4, 0.15
_AIM, _LEAST_TO_COME = 1.0, 0.2  # the global error at the end, and its part that is yet to be made
_MOST_HALVINGS = {1: 2, 2: 5}  # by order
# Forces can ring or jump at the scale of the cells, and to follow that would be of no use.
_MOST_FOR_RATES = 2.5
_SHORTEST = 1e-11  # the shortest step, as a fraction of the time so far


class _Rejected(NamedTuple):
    """The first step that failed the error test. Until t passes its `end`, a jump may lie ahead."""

    end: float = 0.0
    length: float = 0.0


class AdaptiveSteps(TimeIntegrator):
    """Keeps the `_recent` levels since the last switch, and the next step's `_length`."""

    def _prepare(self, restart: RestartState) -> None:
        """Take up the variables of a restart, or choose those of a new run."""
        notes, schedule, latest = restart.notes, self._schedule, restart.recent[-1]
        self._recent: RecentLevels = (
            restart.recent if len(restart.recent) == _STARTING_STEPS else (latest,)
        )
        self._length = notes.get("length") or self._time.step or schedule.end / 1000
        self._rejected = _Rejected(*notes.get("doubt", ()))
        self._shortening: float = notes.get("shortening", 1.0)
        self._spent: float = notes.get("spent", 0.0)  # the sum of the steps' local tolerances
        self._is_perturbed: bool = notes.get("perturbed", False)  # by a mode, in the last step
        self._errors = ErrorEstimator(self._stepper, notes.get("bounds", {}))
        self._errors.widen(latest)
        self._errors.accept(latest)
        self._jump_steps = JumpSteps(
            self._stepper, self._attempt, self._take, schedule, self._errors
        )
        if "bounds" not in notes:
            self._estimate_ranges(latest)
        if has_inertia(self._model.problem):
            self._warn_of_rough_motions()

    def accepted_steps(self, restart: RestartState) -> Iterator[AcceptedStep]:
        self._prepare(restart)
        inputs, is_changed = UserInputs(self._model), False
        while self._recent[-1].t < self._schedule.end * (1 - CLOSE):
            before = self._recent[-1]
            self._follow_the_global_error()
            rows, is_changed = self._next_rows(inputs.have_changed() or is_changed), False
            for row in rows:
                self._accept(before, row)
                before, is_last = row[-1][1], row is rows[-1]
                yield AcceptedStep(row, self._restart_state() if is_last else None)
                if not is_last and inputs.have_changed():  # the other rows have the old inputs
                    self._recent, is_changed = (before,), True
                    break

    def _follow_the_global_error(self) -> None:
        """Shorten all steps, while their errors add up to much of the tolerance."""
        if self.estimate:
            before, (of_states, of_rates) = self._shortening, self.estimate.present
            wanted = max(self._needed(of_states), self._needed_for_rates(of_rates))
            self._shortening = min(max(wanted, before / 1.05), 1.3 * before)
            self._length *= before / self._shortening
        self._errors.shorten_steps(self._shortening)

    def _needed(self, error: float) -> float:
        """Return by how much to shorten the steps, once a column has this global error.

        It cannot be undone. So they shorten no more than would let a whole run, going on as so far,
        add a small part to it.
        """
        used = error / (self._time.tolerance or math.inf)
        if used <= _FREE:
            return 1.0
        usual_steps = self._schedule.end / (self._shortening * self._length)
        to_come = used * usual_steps / max(self._spent, 1.0)
        enough = (to_come / max(_AIM - used, _LEAST_TO_COME)) ** (1 / self._order)
        halvings = min((used - _FREE) / _USED_PER_HALVING, _MOST_HALVINGS[self._order])
        return max(1.0, min(enough, 2**halvings))

    def _needed_for_rates(self, error: float) -> float:
        """Do as `_needed` for forces and flows, whose error falls as soon as the steps do."""
        at_full_length = error * self._shortening**self._order / (self._time.tolerance or math.inf)
        return min(max(at_full_length / 0.8, 1.0) ** (1 / self._order), _MOST_FOR_RATES)

    def _next_rows(self, is_changed: bool) -> list[Taken]:
        """Take the steps for the next rows of the history. An input that `is_changed` may jump."""
        recent, latest = self._recent, self._recent[-1]
        is_perturbed, self._is_perturbed = self._is_perturbed, False
        is_switch = latest.t == 0 or self._schedule.is_switch(latest.t)
        if is_switch and (taken := self._jump_steps.after(latest)):
            self._recent = (taken[-1][1],)
            return [taken]
        if is_perturbed:
            # An added mode is a little out of balance. Short steps would show that as a spike.
            taken = self._start_afresh(latest, is_smooth=False, check_error=False)
        elif is_switch or is_changed or len(recent) == 1:
            taken = self._start_afresh(latest, is_smooth=not (is_switch or is_changed))
        else:
            taken = self._next_step(recent)
        if not taken[-1][1].stability.is_smooth:
            *smooth, last = taken
            jump = self._across_an_onset(smooth[-1][1] if smooth else latest, last)
            self._recent, self._length = (jump[-1][1],), last[0].length
            self._is_perturbed = bool(jump[-1][1].stability.push)
            return [*([one] for one in smooth), jump]
        self._recent = (*recent, *(level for _, level in taken))[-_STARTING_STEPS:]
        return [taken] if is_perturbed else [[one] for one in taken]

    def _across_an_onset(self, start: TimeLevel, taken: tuple[Step, TimeLevel]) -> Taken:
        try:
            return self._gradually(start, [taken])
        except StepFailure as failure:
            raise self._give_up((start,), taken[0], failure) from None

    def _restart_state(self) -> RestartState:
        notes = {"length": self._length, "doubt": self._rejected, "spent": self._spent}
        notes |= {"shortening": self._shortening, "bounds": dict(self._errors.bounds)}
        return RestartState(self._recent, notes | {"perturbed": self._is_perturbed})

    def _warn_of_rough_motions(self) -> None:
        schedule = self._schedule
        rough = [key for key in schedule.rough_motions if key in schedule.moving_sides]
        if rough:
            self._stepper.warnings(
                "inertia",
                f"{rough[0]}: its acceleration is rough, so the forces of inertia may miss "
                "time.tolerance. Prescribe a velocity, or set rho = 0 if inertia does not matter.",
            )
        kicks = [key for key, t in schedule.velocity_jumps() if t < schedule.end]
        if kicks and not self._model.stabilisation.has_inertia:
            self._stepper.warnings(
                "inertia",
                f"{kicks[0]}: it jumps, so inertia answers with an impulse. The forces just after "
                "that depend on the mesh. Give it a ramp, or set rho = 0.",
            )

    def _accept(self, before: TimeLevel, taken: Taken) -> None:
        for step, level in taken:
            if not step.is_trial:
                self._monitor(step, before, level)
                before = level
        if self._length < 1.5 * step.length:  # or the step was far too short to add an error
            self._spent += self._shortening ** -(self._order + 1)
        self._errors.accept(level)

    def _next_step(self, recent: RecentLevels) -> Taken:
        """Take one step, shortening it until its error is small enough, or else start afresh."""
        t, last_length = recent[-1].t, recent[-1].t - recent[-2].t
        if self._longest_step(t, _VARIATION) < _SUDDEN * (t - recent[0].t):
            # Next to the far longer steps before it, any error of this step would look small.
            return self._start_afresh(recent[-1])
        while not self._has_closed_in_on_a_jump(t):
            end = self._step_end(t, min(self._length, _LARGEST_GROWTH * last_length))
            step = self._step(end, end - t, (end - t) / last_length if self._order == 2 else 0.0)
            if (level := self._try_step(recent, step)) and self._is_accurate(recent, step, level):
                return [(step, level)]
        # No step across that jump would pass the error test, but by now one is too short to harm.
        self._length, self._rejected = 2 * _LARGEST_CUT * self._length, _Rejected()
        return self._start_afresh(recent[-1], is_smooth=False, check_error=False)

    def _has_closed_in_on_a_jump(self, t: float) -> bool:
        """Whether the steps have shrunk so far that a jump lies ahead, unknown to the schedule."""
        shortest = local_tolerance(self._time) * self._rejected.length
        return t < self._rejected.end and self._length < shortest

    def _is_accurate(self, recent: RecentLevels, step: Step, level: TimeLevel) -> bool:
        """Test the error of a step, and choose the length of the next step or attempt."""
        errors, levels, t = self._errors, [*recent, level], recent[-1].t
        errors.widen(level)
        if not level.stability.is_smooth:  # it is short, and no shorter one would be smooth
            return True
        stretch = min(errors.stretch(levels, step), errors.stretch_of_forces(levels, step))
        self._length = step.length * min(max(_SAFETY * stretch, 1 / _LARGEST_CUT), _LARGEST_GROWTH)
        if stretch >= 1:
            return True
        if t >= self._rejected.end:
            self._rejected = _Rejected(step.t, step.length)
        if step.length < _SHORTEST * t:
            raise SimulationError(
                f"Stopped at t = {t:g}: time.tolerance is not met, even with a step of "
                f"{step.length:.3g}. Likely cause: the solution has no bound there."
            )
        return False

    def _start_afresh(
        self, start: TimeLevel, is_smooth: bool = True, check_error: bool = True
    ) -> Taken:
        """Take three equal backward Euler steps, shortening them until their error is small.

        Unless the solution `is_smooth` from `start` on, the first step holds a jump. It cannot be
        judged then, and its pressure holds the impulse of any sudden motion.
        """
        shortest = _SHORTEST * max(start.t, 1e-3 * self._schedule.end)
        while True:
            if not (taken := self._equal_steps(start, is_smooth)):
                continue
            if not taken[-1][1].stability.is_smooth:
                return taken
            levels, step = [start, *(level for _, level in taken)], taken[-1][0]
            stretch = self._errors.stretch(levels, step)
            if is_smooth and step.length > self._jump_steps.shortest_length(start.t):
                stretch = min(stretch, self._errors.stretch_of_first(levels[:3], step))
            self._length = step.length * min(max(_SAFETY * stretch, 1e-2), _LARGEST_GROWTH)
            if stretch >= 1 or not check_error or step.length < shortest:
                break
        if stretch < 1 and check_error:
            message = f"time.tolerance is not met in the first steps after t = {start.t:g}."
            self._stepper.warnings("tolerance", message)
        if not is_smooth:
            self._warn_of_a_large_jump(levels)
        return taken

    def _equal_steps(self, start: TimeLevel, is_smooth: bool) -> Taken:
        """Try three equal steps of about the present length. Return none if one fails."""
        end = self._step_end(start.t, _STARTING_STEPS * self._length)
        length, taken, level = (end - start.t) / _STARTING_STEPS, [], start
        for t in (start.t + length, start.t + 2 * length, end):
            step = self._step(t, length)
            if not (new := self._try_step((level,), step)):
                return []
            self._errors.widen(new, with_forces=is_smooth or level is not start)
            taken.append((step, new))
            if not (level := new).stability.is_smooth:
                break
        return taken

    def _warn_of_a_large_jump(self, levels: list[TimeLevel]) -> None:
        """Warn if a step that could not be judged has strained far more than the next."""
        if self._model.geometry.dimension == 1 or not has_rate_law(self._model.problem):
            return  # one step is exact
        deformation = self._stepper.deformation
        first, second = (deformation.typical_change(*levels[i : i + 2]) for i in (0, 1))
        if first - second > 3 * (self._time.tolerance or 0):
            self._stepper.warnings(
                "jump",
                f"At t = {levels[0].t:g} a jump that could not be foreseen strains the tissue by "
                f"{first:.2g} in one step, and the results may be off by that share. Write it as a "
                "switch in t, or give it a ramp.",
            )

    def _step(self, end: float, length: float, ratio: float = 0.0) -> Step:
        return Step(end, length, ratio, self._schedule.is_switch(end), lag=self._schedule.lag(end))

    def _try_step(self, recent: RecentLevels, step: Step) -> TimeLevel | None:
        """Solve a step. If it fails or deforms too much, shorten the next one and return None."""
        scale = max(recent[-1].t, 1e-3 * self._schedule.end)
        try:
            level = self._attempt(recent, step)
            # A very short step may deform a lot, because a sudden load acts at once.
            is_sudden = step.length < 1e-3 * scale or level.stability.has_jumped
            if is_sudden or not self._deforms_too_much(recent[-1], level):
                return level
        except StepFailure as failure:
            if step.length < 1e3 * _SHORTEST * scale or failure.cause is Cause.NO_STABLE_STATE:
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
        alpha = self._model.samples.material(t or first_step(self._time)).alpha
        growth = -least(self._model.comm, alpha)
        return min(length, self._schedule.end, 0.3 / growth if growth > 0 else math.inf)

    def _estimate_ranges(self, level: TimeLevel) -> None:
        """Estimate each field's range from a few long trial steps, which are then thrown away.

        Errors are measured relative to these ranges, and in a tissue at rest they are all zero.
        """
        model, schedule = self._model, self._schedule
        longest = (schedule.end - level.t) / 4
        for _ in range(_TRIAL_STEPS):
            # With half its range, a sine could rise and fall back to zero within each step.
            length = min(longest, self._longest_step(level.t, 3 * _VARIATION))
            t = min(level.t + length, schedule.next_switch(level.t))
            if t <= level.t * (1 + CLOSE):
                return
            step = Step(t, t - level.t, 0.0, schedule.is_switch(t))
            longest /= 4  # undone below if the step succeeds
            with contextlib.suppress(StepFailure, InputError):
                if not model.samples.uses_state:
                    model.samples.check_changes(step.time_of_data)
                new = self._stepper.solve((level,), step, is_tentative=True)
                if not self._deforms_too_much(level, new):
                    self._errors.widen(new, with_forces=level.t > 0)
                    if self.estimate:
                        self.estimate.foresee(new)
                    level, longest = new, 4 * longest
