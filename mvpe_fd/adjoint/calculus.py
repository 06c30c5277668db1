"""First and second derivatives of a functional, each derived and compiled once."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from ufl import Form

from ..model.assembly import Scalar, Vector, derivatives, flat, put

Values = Mapping[fd.Function, np.ndarray | None]


class Functional:
    """The sum of some 0-forms, as a function of the working Functions `inputs`."""

    def __init__(self, forms: Sequence[Form], inputs: Sequence[fd.Function]) -> None:
        self._forms, self._inputs = forms, inputs
        self._gradients: dict[fd.Function, Any] = {}

    @cached_property
    def value(self) -> Scalar:
        return Scalar(*self._forms)

    def gradient(self, function: fd.Function) -> np.ndarray:
        if function not in self._gradients:
            space = function.function_space()
            if space.ufl_element().family() == "Real":
                one = fd.Function(space, val=1.0)
                self._gradients[function] = Scalar(*derivatives(self._forms, function, one))
            else:
                self._gradients[function] = Vector(space, *derivatives(self._forms, function))
        return np.atleast_1d(self._gradients[function]())

    def along(self, direction: Values) -> "Functional":
        """The directional derivative. Inputs that `direction` leaves out do not vary."""
        for function, change in self._changes.items():
            values = direction.get(function)
            put(change, 0 * flat(change) if values is None else values)
        return self._tangent

    @cached_property
    def _changes(self) -> dict[fd.Function, fd.Function]:
        return {function: fd.Function(function.function_space()) for function in self._inputs}

    @cached_property
    def _tangent(self) -> "Functional":
        parts = [derivatives(self._forms, f, change) for f, change in self._changes.items()]
        return Functional([form for forms in parts for form in forms], ())


@contextmanager
def holding(values: Mapping[fd.Function, np.ndarray]) -> Iterator[None]:
    """Lend other values to working Functions, which may be the user's own."""
    before = {function: flat(function) for function in values}
    try:
        for function, lent in values.items():
            put(function, lent)
        yield
    finally:
        for function, own in before.items():
            put(function, own)
