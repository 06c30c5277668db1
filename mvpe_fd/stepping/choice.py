"""The course that a problem asks for."""

from collections.abc import Iterable

from ..solver.stepper import Stepper
from .adaptive import AdaptiveSteps
from .course import Course
from .fixed import FixedSteps


def course_of(stepper: Stepper, wishes: Iterable[float] = ()) -> Course:
    """Steps that adapt also end on the times in `wishes`."""
    if stepper.model.problem.time.tolerance:
        return AdaptiveSteps(stepper, wishes)
    return FixedSteps(stepper)
