"""The course that a problem asks for."""

from collections.abc import Iterable

from ..solver.stepper import Stepper
from .adaptive import AdaptiveSteps
from .fixed import FixedSteps
from .integrator import TimeIntegrator


def time_integrator(stepper: Stepper, wishes: Iterable[float] = ()) -> TimeIntegrator:
    """Steps that adapt also end on the times in `wishes`."""
    if stepper.model.problem.time.tolerance:
        return AdaptiveSteps(stepper, wishes)
    return FixedSteps(stepper)
