"""The ways in which one step can fail."""

from enum import Enum


class Cause(Enum):
    """Each value is the text that a user reads."""

    INVERTED_CELL = "a cell turned inside out"
    LINEAR_SOLVER = "the linear solver failed"
    NOT_FINITE = "the residual is not finite"
    NEGATIVE_PERMEABILITY = "the permeability is negative"
    DIVERGED = "Newton's method diverged"
    ILLEGAL_VALUE = "a value has left its range"
    UNSTABLE = "the tissue buckles within the step"
    NO_STABLE_STATE = "no stable state lies within reach"


class StepFailure(Exception):
    """A step has failed. A shorter one may succeed."""

    def __init__(self, cause: Cause, message: str = "") -> None:
        super().__init__(message or cause.value)
        self.cause = cause
