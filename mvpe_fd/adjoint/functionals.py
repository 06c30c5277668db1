"""First and second derivatives of a functional, each derived and compiled once."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.algorithms import expand_derivatives

from ..fem.assembly import Scalar, Values, Vector, get_values, has_interior_facets, set_values
from ..fem.form_derivatives import derivatives, guarded, with_fixed_quadrature
from .stand_ins import StandIns


class Functional:
    """The sum of some 0-forms, as a function of the working Functions or Constants `inputs`."""

    def __init__(
        self, forms: Sequence[Form], inputs: Sequence[Any], stand_ins: StandIns | None = None
    ) -> None:
        self._stand_ins = stand_ins or StandIns(inputs, forms)
        self._forms = [with_fixed_quadrature(self._stand_ins.within(form)) for form in forms]
        self._inputs = self._stand_ins.expanded(inputs)
        self._value = Scalar(*self._forms)
        self._gradients: dict[Any, Vector] = {}
        self._scalar_slopes: dict[fd.Function, Scalar] = {}

    def value(self) -> float:
        self._stand_ins.update()
        return self._value()

    def gradient(self, field: fd.Function) -> np.ndarray:
        if field not in self._gradients:
            forms = derivatives(self._forms, field)
            self._gradients[field] = Vector(field.function_space(), *forms)
        self._stand_ins.update()
        return self._gradients[field]()

    def gradients(self, inputs: Sequence[Any]) -> Values:
        functions = self._stand_ins.expanded(inputs)
        found = {field: self.gradient(field) for field in functions if not is_uniform(field)}
        if numbers := [number for number in functions if is_uniform(number)]:
            self._stand_ins.update()
            found |= dict(zip(numbers, self._slopes(numbers)[:, None], strict=True))
        return self._stand_ins.joined(found, inputs)

    def _slopes(self, numbers: Sequence[fd.Function]) -> np.ndarray:
        """Return the derivatives by Real-space Functions, from one pass over the mesh.

        A vector DG0 test function collects each cell's part of each derivative; these are summed.
        An interior facet belongs to no one cell, so such a form takes a pass for each number.
        """
        if any(map(has_interior_facets, self._forms)):
            return np.array([self._slope(number) for number in numbers])
        key = tuple(number.count() for number in numbers)
        mesh = numbers[0].function_space().mesh()
        if key not in self._gradients:
            space = fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(numbers))
            directions = tuple(fd.TestFunction(space))
            forms = [
                ufl.derivative(guarded(form), tuple(numbers), directions)
                for form in self._forms
                if set(numbers) & set(form.coefficients())
            ]
            self._gradients[key] = Vector(space, *forms)
        return mesh.comm.allreduce(self._gradients[key]().reshape(-1, len(numbers)).sum(axis=0))

    def _slope(self, number: fd.Function) -> float:
        if number not in self._scalar_slopes:
            one = fd.Function(number.function_space(), val=1.0)
            self._scalar_slopes[number] = Scalar(*derivatives(self._forms, number, one))
        return self._scalar_slopes[number]()

    def along(self, direction: Values) -> "Functional":
        """Return the directional derivative, which is valid until the next call.

        Inputs that `direction` leaves out do not vary.
        """
        direction = self._stand_ins.split(direction)
        for function, change in self._changes.items():
            values = direction.get(function)
            set_values(change, np.zeros_like(get_values(change)) if values is None else values)
        return self._tangent

    @cached_property
    def _changes(self) -> dict[fd.Function, fd.Function]:
        return {function: fd.Function(function.function_space()) for function in self._inputs}

    @cached_property
    def _tangent(self) -> "Functional":
        """The derivative along `_changes`. One form for all inputs compiles shared terms once."""
        forms = []
        for form in self._forms:
            if inputs := tuple(f for f in self._changes if f in form.coefficients()):
                changes = tuple(self._changes[f] for f in inputs)
                # Expanded, as Firedrake cannot split a derivative by several Functions.
                forms.append(expand_derivatives(ufl.derivative(guarded(form), inputs, changes)))
        return Functional(forms, (), self._stand_ins)


class Quotient(NamedTuple):
    """The quotient q = a/b of two functionals, such as a mean. It has the methods of one."""

    a: Functional
    b: Functional

    def value(self) -> float:
        return self.a.value() / self.b.value()

    def gradients(self, inputs: Sequence[fd.Function]) -> Values:
        grad_a, grad_b = self.a.gradients(inputs), self.b.gradients(inputs)
        q, b = self.value(), self.b.value()
        return {key: (grad_a[key] - q * grad_b[key]) / b for key in grad_a}

    def along(self, direction: Values) -> "_QuotientTangent":
        return _QuotientTangent(self, self.a.along(direction), self.b.along(direction))


class _QuotientTangent(NamedTuple):
    """The directional derivative dq = (da − q db)/b of q = a/b."""

    q: Quotient
    da: Functional
    db: Functional

    def value(self) -> float:
        return (self.da.value() - self.q.value() * self.db.value()) / self.q.b.value()

    def gradients(self, inputs: Sequence[fd.Function]) -> Values:
        grad_da, grad_db = self.da.gradients(inputs), self.db.gradients(inputs)
        grad_q, grad_b = self.q.gradients(inputs), self.q.b.gradients(inputs)
        q, dq, db, b = self.q.value(), self.value(), self.db.value(), self.q.b.value()
        return {
            key: (grad_da[key] - q * grad_db[key] - db * grad_q[key] - dq * grad_b[key]) / b
            for key in grad_da
        }


def functional_of(forms: Sequence[Form], inputs: Sequence[fd.Function]) -> Functional | Quotient:
    """Return the functional of one integral, or the quotient of two."""
    terms = [Functional([form], inputs) for form in forms]
    return Quotient(*terms) if len(terms) == 2 else terms[0]


def is_uniform(function: Any) -> bool:
    """Return whether it is a Constant or in the Real space, so that all ranks hold its values."""
    return isinstance(function, fd.Constant) or function.ufl_element().family() == "Real"
