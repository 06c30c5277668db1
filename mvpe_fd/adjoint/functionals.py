"""First and second derivatives of a functional, each derived and compiled once."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.algorithms import expand_derivatives

from ..fem.assembly import Scalar, Vector, get_values, set_values
from ..fem.form_derivatives import derivatives, guarded, with_fixed_quadrature

Values = dict[Any, np.ndarray]  # by working Function


class Functional:
    """The sum of some 0-forms, as a function of the working Functions `inputs`."""

    def __init__(self, forms: Sequence[Form], inputs: Sequence[fd.Function]) -> None:
        self._forms, self._inputs = [*map(with_fixed_quadrature, forms)], inputs
        self._gradients: dict[Any, Vector] = {}

    @cached_property
    def value(self) -> Scalar:
        return Scalar(*self._forms)

    def gradient(self, field: fd.Function) -> np.ndarray:
        if field not in self._gradients:
            self._gradients[field] = Vector(
                field.function_space(), *derivatives(self._forms, field)
            )
        return self._gradients[field]()

    def gradients(self, inputs: Sequence[fd.Function]) -> Values:
        found = {field: self.gradient(field) for field in inputs if not is_real(field)}
        if numbers := [number for number in inputs if is_real(number)]:
            found |= dict(zip(numbers, self._slopes(numbers)[:, None], strict=True))
        return found

    def _slopes(self, numbers: Sequence[fd.Function]) -> np.ndarray:
        """The derivatives by Real-space Functions, in one pass over the mesh for all of them."""
        key, mesh = tuple(number.count() for number in numbers), numbers[0].function_space().mesh()
        if key not in self._gradients:
            shares = fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(numbers))
            directions = tuple(fd.TestFunction(shares))
            forms = [
                ufl.derivative(guarded(form), tuple(numbers), directions)
                for form in self._forms
                if set(numbers) & set(form.coefficients())
            ]
            self._gradients[key] = Vector(shares, *forms)
        return mesh.comm.allreduce(self._gradients[key]().reshape(-1, len(numbers)).sum(axis=0))

    def along(self, direction: Values) -> "Functional":
        """The directional derivative. Inputs that `direction` leaves out do not vary."""
        for function, change in self._changes.items():
            values = direction.get(function)
            set_values(change, 0 * get_values(change) if values is None else values)
        return self._tangent

    @cached_property
    def _changes(self) -> dict[fd.Function, fd.Function]:
        return {function: fd.Function(function.function_space()) for function in self._inputs}

    @cached_property
    def _tangent(self) -> "Functional":
        """By all inputs at once: apart, each would compile and compute the same terms again."""
        forms = []
        for form in self._forms:
            if inputs := tuple(f for f in self._changes if f in form.coefficients()):
                changes = tuple(self._changes[f] for f in inputs)
                # Expanded, as Firedrake cannot split a derivative by several Functions.
                forms.append(expand_derivatives(ufl.derivative(guarded(form), inputs, changes)))
        return Functional(forms, ())


class Quotient:
    """One `Functional` over another, with the same methods."""

    def __init__(self, above: Functional, below: Functional) -> None:
        self.above, self.below = above, below

    def value(self) -> float:
        return self.above.value() / self.below.value()

    def gradients(self, inputs: Sequence[fd.Function]) -> Values:
        above, below = self.above.gradients(inputs), self.below.gradients(inputs)
        ratio, size = self.value(), self.below.value()
        return {key: (above[key] - ratio * below[key]) / size for key in above}

    def along(self, direction: Values) -> "_QuotientTangent":
        return _QuotientTangent(self, self.above.along(direction), self.below.along(direction))


class _QuotientTangent(NamedTuple):
    """q′ = (a′ − q b′)/b, for q = a/b."""

    quotient: Quotient
    above: Functional
    below: Functional

    def value(self) -> float:
        q = self.quotient
        return (self.above.value() - q.value() * self.below.value()) / q.below.value()

    def gradients(self, inputs: Sequence[fd.Function]) -> Values:
        q, (above, below) = self.quotient, (f.gradients(inputs) for f in (self.above, self.below))
        of_q, of_b = q.gradients(inputs), q.below.gradients(inputs)
        ratio, change, stretch, size = q.value(), self.value(), self.below.value(), q.below.value()
        return {
            key: (above[key] - ratio * below[key] - stretch * of_q[key] - change * of_b[key]) / size
            for key in above
        }


def is_real(function: Any) -> bool:
    return function.ufl_element().family() == "Real"
