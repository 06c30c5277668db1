"""Finds an equilibrium in which no time passes. `model.equilibrium` makes its steps long enough."""

import contextlib
from collections.abc import Iterator

from ..case.solid_laws import has_rate_law, internal_fields
from ..errors import SimulationError
from ..model.workspace import Step, TimeLevel
from ..parallel import largest
from ..solver.diagnosis import why_no_equilibrium
from ..solver.failure import StepFailure
from ..solver.stepper import Taken
from .error_estimate import ErrorEstimator
from .integrator import AcceptedStep, RestartState, TimeIntegrator
from .jumps import JumpSteps

_AT_REST = 1e-3  # of the motion to the equilibrium: the most that one more step may add


class Increments(TimeIntegrator):
    """Brings the loads in at once or, like any large jump, in increments. That gives one row.

    They take the first half of the stage's own time. One more step shows whether it has come to
    rest.
    """

    def accepted_steps(self, restart: RestartState) -> Iterator[AcceptedStep]:
        if (start := restart.recent[-1]).t > 0:
            return
        try:
            taken = self._bring_in(start)
            last = Step(1.0, 0.5, is_sudden=True)
            self._monitor(last._replace(is_sudden=False), start, taken[-1][1])
            taken.append((last, self._attempt((taken[-1][1],), last)))
        except StepFailure as failure:
            raise SimulationError(
                why_no_equilibrium(self._model)
                or f"no equilibrium was found: {str(failure).rstrip('.')}. The load may be past "
                "the limit at which the tissue bursts or is crushed. Ramp it up in a transient to "
                "find that limit."
            ) from None
        self._require_rest(start, taken[-2][1], taken[-1][1])
        yield AcceptedStep(taken, RestartState((taken[-1][1],), {}))

    def _bring_in(self, start: TimeLevel) -> Taken:
        errors = ErrorEstimator(self._stepper, {})
        errors.widen(start)
        jumps = JumpSteps(self._stepper, self._attempt, self._take, self._schedule, errors)
        with contextlib.suppress(StepFailure):
            level = self._attempt((start,), whole := Step(0.5, 0.5, is_sudden=True))
            if not self._depends_on_the_path or jumps.is_small(start, level):
                return [(whole, level)]
            errors.widen(level, with_forces=False)
        if not self._depends_on_the_path:
            errors.shorten_steps(0.1)  # they need only converge
        return jumps.retarded(start, 0.5)

    @property
    def _depends_on_the_path(self) -> bool:
        """It does under a law of rates, or with a history of any kind, such as that of glue."""
        problem = self._model.problem
        has_fields = any(term.is_nonlinear and term.fields() for term in problem.stated_terms())
        has_history = has_fields or bool(internal_fields(problem))
        is_glued = any(tool.contact == "glued" for tool in problem.tools.values())
        return has_rate_law(problem) or has_history or is_glued

    def _require_rest(self, *levels: TimeLevel) -> None:
        model = self._model
        start, reached, later = (level.state[model.spaces.slices["u"]] for level in levels)
        moved, more, size = (
            largest(model.comm, abs(u)) for u in (reached - start, later - reached, later)
        )
        if more > _AT_REST * max(moved, size, 1e-9 * model.geometry.extent):
            raise SimulationError(
                why_no_equilibrium(model)
                or "there is no equilibrium, as the tissue goes on moving. It has no stiffness "
                "against this load once it has relaxed, or its fluid leaves too slowly to tell."
            )
