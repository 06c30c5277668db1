"""Takes the jump to a buckled shape in many short steps, as a law of rates needs.

Such a law strains a body that turns by θ in one step by 3θ⁴/8 too much, or by θ²/2 in plain
steps. That may be as much as the strain that makes it buckle. So the jump is retarded, as those of
`jumps` are.
"""

from collections.abc import Callable

from ..case.solid_laws import has_rate_law
from ..model.workspace import Step, TimeLevel
from ..solver.failure import Cause, StepFailure
from ..solver.stepper import RecentLevels, Stepper, Taken

_ERROR = 0.005  # of the elastic strain, that one step may add
_PARTS, _MOST_PARTS = 20, 256
_SHARE = 1 / 16  # of the step, at its end, in which the tissue moves
_FROZEN = 1e3  # a retardation, in steps


class GradualJump:
    """Replaces a step that has jumped too far. `attempt` solves one step."""

    def __init__(
        self, stepper: Stepper, attempt: Callable[[RecentLevels, Step], TimeLevel]
    ) -> None:
        self._problem, self._attempt = stepper.model.problem, attempt
        self._change = stepper.deformation.typical_change

    def __call__(self, start: TimeLevel, taken: Taken) -> Taken:
        """Return the steps `taken` from `start`, or shorter ones in their place."""
        step, jumped = taken[-1]
        if not self._is_too_far(start, jumped):
            return taken
        length = (1 - _SHARE) * step.length
        held = Step(
            step.t - _SHARE * step.length, length, is_sudden=True, retardation=_FROZEN * length
        )
        held = held._replace(push=jumped.stability.mode)
        parts = [(held, self._attempt((start,), held))]
        parts += self._slide(parts[0][1], jumped, _SHARE * step.length / _MOST_PARTS)
        reached = parts[-1][1]._replace(stability=jumped.stability)
        last = Step(step.t, step.t - reached.t, 0.0, step.ends_on_switch, is_sudden=True)
        if self._is_too_far(reached, level := self._attempt((reached,), last)):
            raise StepFailure(
                Cause.NO_STABLE_STATE,
                "the tissue snaps to a distant state, which a law of rates cannot follow. State "
                'material.law = "neo-hookean"',
            )
        return [*parts, (last, level._replace(stability=jumped.stability))]

    def _is_too_far(self, before: TimeLevel, after: TimeLevel) -> bool:
        if not (after.stability.has_jumped and has_rate_law(self._problem)):
            return False
        turn, strain = self._change(before, after), after.stability.onsets[-1].strain
        error = 3 * turn**4 / 8 if self._problem.method.steps == "corrected" else turn**2 / 2
        return error > _ERROR * strain

    def _slide(self, start: TimeLevel, jumped: TimeLevel, length: float) -> Taken:
        """Choose the retardation of each step, so that all move the tissue about equally."""
        distance, margin = self._change(start, jumped), max(jumped.stability.margin, -0.98)
        goal, overload = min(distance / _PARTS, 0.02), -margin / (1 + margin)
        retardation, travelled = 3 * overload + 1, 0.0
        taken: Taken = []
        while len(taken) < _MOST_PARTS - 1 and retardation < _FROZEN:
            recent = (start, *(level for _, level in taken[-2:]))[-2:]
            step = Step(recent[-1].t + length, length, float(bool(taken)), is_sudden=True)
            step = step._replace(retardation=retardation * length)
            try:
                level = self._attempt(recent, step)
            except StepFailure:
                level = start
            change = self._change(recent[-1], level)
            if level is start or change > 2 * goal or self._change(start, level) < 0.9 * travelled:
                retardation *= 2
                continue
            taken.append((step, level))
            travelled = self._change(start, level)
            has_left = travelled > distance / 2
            if has_left and retardation * change < goal / 10:
                break
            if change < goal:  # with less than the overload, a step would return to the flat state
                retardation = max(0.7 * retardation, 0 if has_left else 3 * overload)
        return taken
