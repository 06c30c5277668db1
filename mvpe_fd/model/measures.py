"""The equation of each column of the history. They read the state that the workspace holds."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import Form, inner

from .. import laws
from ..fields import Fields
from ..inputs.columns import Column
from .assembly import Scalar
from .forms import AT_VERTICES
from .model import Model
from .workspace import Frame

# One that can be differentiated also has a UFL functional, `form`.
Measure = Callable[[Frame], float]


def total_variation(f: Fields, smoothing: float = 0.0) -> Form:
    """∫ Σᵢ |∂p/∂Xᵢ| dX on the initial mesh.

    With `smoothing` = δ, a pressure gradient, |g| becomes √(g² + δ²) − δ. That is twice
    differentiable, as Taylor tests and optimisers need.
    """
    slopes = ufl.grad(f.pressure)
    if smoothing:
        delta = fd.Constant(smoothing)
        return sum(ufl.sqrt(g**2 + delta**2) - delta for g in slopes) * ufl.dx(degree=1)
    return sum(abs(g) for g in slopes) * ufl.dx(degree=1)


class Integral:
    def __init__(self, form: Form) -> None:
        self.form = form

    def __call__(self, _frame: Frame) -> float:
        return self._assembler()

    @cached_property
    def _assembler(self) -> Scalar:
        return Scalar(self.form)


def volume(model: Model, region: str | None = None) -> Integral:
    """∫ J dX"""
    f = model.forms.old
    return Integral((f.region(region) if region else 1) * f.volume_ratio * model.forms.rule.dx(0))


def strain_energy(model: Model) -> Integral:
    """∫ J (μ ε:ε + λ (tr ε)²/2) dX"""
    f, rule = model.forms.old, model.forms.rule
    dx = rule.dx(2 * rule.strain_degree, f.material.mu, f.material.lambda_)
    return Integral(f.volume_ratio * (inner(laws.elastic_stress(f), f.strain) / 2) * dx)


def extreme(model: Model, field: str, choose: Callable[..., Any]) -> Measure:
    def measure(frame: Frame) -> float:
        values = model.spaces.at_nodes(field, frame.state)
        own = [values.min(), values.max()] if values.size else []
        return float(choose(model.comm.allreduce(own)))

    return measure


class Probe:
    """One component of a field at a material point."""

    def __init__(self, model: Model, probe: str, field: str, component: int = 0) -> None:
        self._model, self._field, self._component = model, field, component
        self._vertices, self._weights = model.layout.probes[probe]
        owned = model.domain.ids(model.spaces[field])
        self._own_corners, self._own_nodes = np.nonzero(self._vertices[:, None] == owned)

    def __call__(self, frame: Frame) -> float:
        values = self._model.spaces.at_nodes(self._field, frame.state)
        share = self._weights[self._own_corners] @ values[self._own_nodes, self._component]
        return float(self._model.comm.allreduce(share))

    @cached_property
    def form(self) -> Form:
        """With a discrete delta: under the vertex rule it picks the interpolated value."""
        model, geometry = self._model, self._model.geometry
        delta = np.zeros(len(geometry.points))
        for vertex, weight in zip(self._vertices, self._weights, strict=True):
            around = geometry.volumes[(geometry.cells == vertex).any(axis=1)].sum()
            delta[vertex] = weight * len(self._vertices) / around
        function = fd.Function(model.domain.vertex_space)
        model.domain.scatter(delta, function)
        field = model.spaces.symbols(model.work.state)[self._field]
        entry = field[self._component] if field.ufl_shape else field
        return function * entry * ufl.dx(**AT_VERTICES)


EQUATIONS: dict[str, Callable[..., Any]] = {
    "time": lambda _model: lambda frame: frame.t,
    "iterations": lambda _model: lambda frame: frame.newton,
    "total variation": lambda model: Integral(total_variation(model.forms.old)),
    "volume": volume,
    "strain energy": strain_energy,
    "extreme": extreme,
    "probe": Probe,
}


def measure_of(model: Model, column: Column) -> Any:
    return EQUATIONS[column.equation](model, *column.arguments)
