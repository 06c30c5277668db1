"""Makes a step end in a stable state. docs/explanation/buckling.md tells how, and why."""

from __future__ import annotations

import contextlib
import math
from typing import TYPE_CHECKING

from ...case.output_times import first_step
from ...fem.assembly import get_values, temporarily
from ...model.stability import Onset, Perturbation, Stability
from ...model.workspace import Step, TimeLevel
from ..failure import Cause, StepFailure
from .check import Mode, StabilityCheck
from .descent import Descent
from .geometric_stiffness import Damping
from .stresses import LASTING, Stresses

if TYPE_CHECKING:
    from ..stepper import RecentLevels, Stepper

_SHORT = 0.005  # of the time and of the stress: a step that adds no more locates an onset
_SHORTEST = 1e-3  # of the usual step
_NEARLY_CRITICAL = 0.05  # the margin at which an imperfect body counts as buckling
_SAFE = 0.5  # a margin that is far from any instability
_FOR_EVER = 1e4  # times the run's length
_AT_REST = 1e-5  # of the displacement: a smaller motion may reverse by round-off
_CLEAR_SHARE = 0.1  # of a perturbation in a state; less may come from the mode's own error
_MOST_MODES = 10  # that are left in turn, in one step
_SEED = 0.1  # of a perturbation, with which a descent starts
_SOLVER_FAILURES = (Cause.DIVERGED, Cause.INVERTED_CELL, Cause.NOT_FINITE, Cause.LINEAR_SOLVER)


class Buckling:
    """What a stepper keeps between steps, to check their stability.

    Until the run `has_an_onset`, the tentative steps that estimate its error need no check.
    It `looks_ahead` to the drained tissue, until that comes near an instability.
    """

    def __init__(self, stepper: Stepper) -> None:
        self.stresses = Stresses(stepper.model, stepper.deformation)
        self.check = StabilityCheck(stepper, self.stresses)
        self.has_an_onset, self.looks_ahead = False, True

    def would_fold_once_drained(self, stepper: Stepper, level: TimeLevel) -> bool:
        """Whether a run's last state is kept from buckling only by a fluid that has yet to flow."""
        end = stepper.model.problem.time.end
        if self.looks_ahead or self.has_an_onset:
            return False
        if not self.stresses.only_drains(level, end, _FOR_EVER * end):
            return False
        with contextlib.suppress(StepFailure):
            return self.check(stepper, level, _FOR_EVER * end).is_unstable
        return False


class StableStep:
    """One step. If it `locates` onsets and is too long for one, it fails with `Cause.UNSTABLE`."""

    def __init__(self, stepper: Stepper, recent: RecentLevels, step: Step, locates: bool) -> None:
        assert stepper.buckling
        self._stepper, self._recent, self._step, self._locates = stepper, recent, step, locates
        self._buckling = stepper.buckling
        self._model, self._w = stepper.model, stepper.model.spaces.slices["w"]
        self._stresses, self._G = stepper.buckling.stresses, stepper.buckling.check.G
        self._before = recent[0 if step.is_repeat else -1]

    def solve(self, is_tentative: bool) -> TimeLevel:
        try:
            level = self._stepper.solve(self._recent, self._step, is_tentative)
        except StepFailure as failure:
            if is_tentative or not (mode := self._limit_point(failure)):
                raise
            return self._snap(mode)
        if not is_tentative and (mode := self._left_behind(level)):
            if self._locates and not self._is_shortest:
                raise StepFailure(Cause.UNSTABLE)
            if mode.is_at_its_limit:
                return self._snap(mode)
        earlier = self._before.stability
        is_free = not self._step.retardation  # which holds the tissue back on purpose
        mode = self._mode_if_due(level)
        if mode and is_free and not mode.is_unstable and (other := self._unflipped(level, mode)):
            level, mode = other, self._mode_if_due(other)
        stability = self._stability(level, mode)
        is_long = self._locates and not self._is_short(level)
        if is_long and (stability.is_onset or (earlier.is_onset and earlier.margin > 0)):
            raise StepFailure(Cause.UNSTABLE)
        if not (mode and mode.is_unstable):
            return level._replace(stability=stability)
        # Implicit steps follow a mode well if it needs three of them to grow e-fold.
        duration = (3 if is_long else 1) * self._step.dt
        if is_free and (fast := self._check(level, duration)).is_unstable:
            if is_long:
                raise StepFailure(Cause.UNSTABLE)
            return self._jump(level, fast)
        if abs(share := self._share(level, mode)) < 1:
            if stability.mode and stability.is_onset and self._locates:
                lacking = 1 - (abs(share) if abs(share) > _CLEAR_SHARE else share)
                stability = stability._replace(push=Perturbation(lacking * stability.mode.change))
            elif self._step.was_stable and mode.margin < -_NEARLY_CRITICAL and not is_tentative:
                raise StepFailure(Cause.UNSTABLE)  # a replay, whose record has no push for it
        return level._replace(stability=stability)

    def _check(self, level: TimeLevel, duration: float, result: TimeLevel | None = None) -> Mode:
        """Return the softest mode. Leave the workspace at the step's `result`, or at `level`."""
        mode = self._buckling.check(self._stepper, level, duration)
        self._model.work.load_past(self._recent)
        self._stepper.linearise(self._step._replace(push=None), (result or level).state)
        return mode

    def _mode_if_due(self, level: TimeLevel) -> Mode | None:
        """Return the mode that is softest while the state lasts, unless it is surely stable."""
        stresses, cells = self._stresses, self._stepper.scaling.cells
        duration = stresses.lifetime(self._before, level, self._step)
        stiffer_by = cells["stiffest"] / cells["at rest"]
        if not stresses.is_due(level, duration, stiffer_by):
            return None
        # In a hold each state lasts longer than the last. One check may cover them all.
        ahead = max(duration, LASTING * self._model.problem.time.end)
        if self._buckling.looks_ahead and stresses.only_drains(level, duration, ahead):
            if (mode := self._check(level, ahead)).margin > _SAFE:
                stresses.note_check(level, ahead, stiffer_by, mode.least)
                return None
            self._buckling.looks_ahead = False
        mode = self._check(level, duration)
        least = mode.least if mode.margin > 2 * _NEARLY_CRITICAL else 0.0
        stresses.note_check(level, duration, stiffer_by, least)
        return mode

    def _is_short(self, level: TimeLevel) -> bool:
        change = self._stresses.relative_change(self._before, level)
        return self._is_shortest or max(change, self._step.length / self._step.t) <= _SHORT

    @property
    def _is_shortest(self) -> bool:
        step = self._step
        return step.is_sudden or step.length <= _SHORTEST * first_step(self._model.problem.time)

    def _share(self, level: TimeLevel, mode: Mode) -> float:
        """Return how many times the displacement holds the mode's perturbation."""
        u = level.state[self._model.spaces.slices["u"]]
        return self._G.product(u, mode.w) / self._G.product(mode.w, mode.w)

    def _stability(self, level: TimeLevel, mode: Mode | None) -> Stability:
        """An imperfect body stays stable, but near the onset it moves mostly in the mode."""
        earlier = self._before.stability
        if mode is None or mode.margin > _NEARLY_CRITICAL:
            return Stability(earlier.onsets)
        share = self._share(level, mode)
        if abs(share) > _CLEAR_SHARE:
            mode = mode.towards(share)
        if mode.is_unstable:
            return self._noting(mode, mode.margin)
        if abs(share) > _CLEAR_SHARE and self._G.cosine(mode.w, level.state[self._w]) > 0.7:
            return self._noting(mode, max(mode.margin, 1e-6))
        return Stability(earlier.onsets)

    def _noting(self, mode: Mode, margin: float) -> Stability:
        """While the margin falls towards zero, the onset moves along with the steps."""
        (onsets, earlier, *_), stage = self._before.stability, self._model.problem.stage
        if earlier < 0 or margin > max(earlier - 1e-3, 0):
            return Stability(onsets, margin, mode=mode.perturbation)
        t = stage.time_of_run(self._step.t - self._step.length / 2)
        onset = Onset(t, stage.index, mode.strain, mode.cells, max(margin, 0))
        is_recent = onsets and t - onsets[-1].t <= 4 * _SHORT * (t - stage.start)
        if onsets and onsets[-1].stage == stage.index and (earlier < math.inf or is_recent):
            onsets = onsets[:-1]
        return Stability((*onsets, onset), margin, True, mode.perturbation)

    def _descend(
        self, start: TimeLevel, factor: float, unstable: TimeLevel | None = None
    ) -> TimeLevel:
        def solve(guess: TimeLevel, damping: Damping | None) -> TimeLevel:
            return self._stepper.solve(self._recent, self._step, False, guess, damping)

        return Descent(solve, self._G, self._w)(start, factor, unstable)

    def _unmoved(self) -> TimeLevel:
        """Return a guess that leaves the tissue where it was."""
        state = self._before.state.copy()
        state[self._w] = 0
        return self._before._replace(state=state)

    def _unflipped(self, level: TimeLevel, mode: Mode) -> TimeLevel | None:
        """Return another solution, if Newton's method has flipped a buckle to its mirror image."""
        G, w, u = self._G, self._w, self._model.spaces.slices["u"]
        old, new = self._before.state, level.state
        if mode.margin > _SAFE or min(G.cosine(old[own], new[own]) for own in (w, u)) > -0.3:
            return None
        if self._step.dt * self._model.work.dilation * G.norm(new[w]) < _AT_REST * G.norm(new[u]):
            return None
        try:
            other = self._descend(self._unmoved(), max(mode.stiffness, 0.01))
        except StepFailure:  # the solution at hand is stable, and no other was found
            return None
        return other if G.norm(other.state[w] - new[w]) > 0.1 * G.norm(new[w]) else None

    def _jump(self, unstable: TimeLevel, first: Mode) -> TimeLevel:
        """Go to a stable solution, from the last state so that an imperfection picks the side."""
        level, mode, start = unstable, first, self._unmoved()
        for _ in range(_MOST_MODES):
            start.state[self._w] += _SEED * mode.w / (self._step.dt * self._model.work.dilation)
            level = self._descend(start, -1.5 * mode.stiffness, level)
            if not (mode := self._check(level, self._step.dt)).is_unstable:
                side = self._share(level, first) - self._share(unstable, first)
                stability = self._noting(first.towards(side), first.margin)
                return level._replace(stability=stability._replace(has_jumped=True))
            start = level._replace(state=level.state.copy())
        raise StepFailure(Cause.NO_STABLE_STATE)

    def _limit_point(self, failure: StepFailure) -> Mode | None:
        """Return the mode of the state before a failed step, if the tissue may be about to snap.

        It then has no stiffness left. One that has buckled may also tip over on a tool, at once.
        """
        may_be_last = self._is_shortest or not self._locates
        is_stressed = self._stresses.strain(self._before) > 0
        if not (may_be_last and is_stressed and failure.cause in _SOLVER_FAILURES):
            return None
        with temporarily({self._model.work.unknown: get_values(self._model.work.unknown)}):
            mode = self._check(self._before, self._step.dt)  # a diagnosis needs the last iterate
        return mode if mode.is_at_its_limit or self._before.stability.onsets else None

    def _left_behind(self, level: TimeLevel) -> Mode | None:
        """Return the mode of the state before the step, if Newton's method may have leapt from it.

        A body that has snapped through has turned far, and has quite another stress.
        """
        before, strain = self._before, self._stresses.strain(self._before)
        turn = self._stepper.deformation.typical_change(before, level)
        if self._step.is_sudden or not 0 < strain < 4 * turn**2:
            return None
        if self._stresses.relative_change(before, level) < 0.7:
            return None
        mode = self._check(before, self._step.dt, level)
        return mode if mode.margin < 2 else None

    def _snap(self, mode: Mode) -> TimeLevel:
        level = self._descend(self._unmoved(), 0.1)
        if self._step.retardation:
            return level._replace(stability=self._noting(mode, -1e-3))
        if (next_mode := self._check(level, self._step.dt)).is_unstable:
            level = self._jump(level, next_mode)
        stability = self._noting(mode, -1e-3)
        if self._has_straightened(level, mode):
            stability = Stability(self._before.stability.onsets)
        return level._replace(stability=stability._replace(has_jumped=True))

    def _has_straightened(self, level: TimeLevel, mode: Mode) -> bool:
        """Whether a buckle that was far from its limit has only shrunk, along with its load."""
        before = self._before
        has_shrunk = abs(self._share(level, mode)) < abs(self._share(before, mode))
        was_stable = _NEARLY_CRITICAL < mode.margin < math.inf
        return bool(before.stability.onsets) and has_shrunk and was_stable
