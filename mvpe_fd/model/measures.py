"""The formula of each column of the history. Each reads the state that the workspace holds."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import Form, dot
from ufl.core.expr import Expr

from ..case.history_columns import Column
from ..errors import InputError
from ..fem.assembly import Scalar, Vector
from ..physics.balances import deformed_surface, where
from ..physics.fibres import FibreFamily
from ..physics.fields import Fields
from ..physics.state_fields import TRAVEL
from ..physics.tools.nodes import travel
from .model import Model
from .user_physics import keeps_the_energy
from .workspace import TimeLevel

# A measure that can be differentiated also has a UFL functional, `form`; a mean, a `divisor` too.
Measure = Callable[[TimeLevel], float]


def total_variation(f: Fields, smoothing: float = 0.0) -> Form:
    """Return the form of the pressure's total variation, ∫ Σᵢ |∂p/∂Xᵢ| dX on the initial mesh.

    Parameters
    ----------
    f : Fields
    smoothing : float
        A pressure gradient δ. It turns |g| into √(g² + δ²) − δ, which is twice differentiable, as
        Taylor tests and optimisers need.

    Examples
    --------
    >>> start = next(iter(mv.Simulation(mv.load_case("paper"))))
    >>> float(start.evaluate(mv.total_variation))
    0.0
    """
    slopes = ufl.grad(f.pressure)
    if smoothing:
        delta = fd.Constant(smoothing)
        return sum(ufl.sqrt(g**2 + delta**2) - delta for g in slopes) * f.weight * ufl.dx(degree=1)
    return sum(abs(g) for g in slopes) * f.weight * ufl.dx(degree=1)


class Integral:
    def __init__(self, form: Form) -> None:
        self.form = form

    def __call__(self, _frame: TimeLevel) -> float:
        return self._assembler()

    @cached_property
    def _assembler(self) -> Scalar:
        return Scalar(self.form)


def volume(model: Model, region: str | None = None) -> Integral:
    """∫ J dX"""
    f = model.forms.old
    return Integral((f.region(region) if region else 1) * f.volume_ratio * model.forms.rule.dx(0))


def total(model: Model, species: str) -> Integral:
    """∫ J z dX, by the lumped rule with which the species is conserved"""
    f = model.forms.old
    return Integral(f.volume_ratio * f.species[species] * model.forms.rule.lumped)


class UnknownEnergy:
    """The strain energy of a stress law that states none."""

    def __call__(self, _level: TimeLevel) -> float:
        return math.nan

    @property
    def form(self) -> Form:
        raise InputError(
            "strain_energy: laws.stress has no energy. Write the law as a SolidLaw, which has one."
        )


def strain_energy(model: Model) -> Integral | UnknownEnergy:
    """∫ J W dX, with the energy of the solid, of its Maxwell branches and of the fibres"""
    f, rule = model.forms.old, model.forms.rule
    t = 0.61 * model.problem.time.end
    if model.problem.laws.stress and not keeps_the_energy(f, model.domain, model.coefficients, t):
        return UnknownEnergy()
    energy = sum(spring.solid.energy_density(spring) for spring in f.springs.values())
    energy += sum(FibreFamily(fibres, f).energy() for fibres in f.fibres)
    data = f.solid.moduli() if f.solid.is_linear else [f.x]  # any other law gets a finer rule
    dx = rule.of_solid(2 * rule.strain_degree, *data, uses_laws=False)
    return Integral(f.volume_ratio * energy * dx)


def extreme(model: Model, field: str, choose: Callable[..., Any]) -> Measure:
    """The least or the largest nodal value of a field."""
    return lambda level: _choose(model.comm, choose, model.spaces.at_nodes(field, level.state))


class NodalSum:
    """A weighted sum of one component of a field over its nodes, plus an `integral`."""

    def __init__(
        self,
        model: Model,
        field: str,
        component: int,
        weights: np.ndarray,
        integral: Form | None = None,
    ) -> None:
        self._model, self._field, self._component, self._weights = model, field, component, weights
        own = weights[model.domain.ids(model.spaces[field])]
        self._nodes, self._own_weights = np.flatnonzero(own), own[own != 0]
        self._integral = Form([]) if integral is None else integral
        self._assembler = Scalar(self._integral)

    def __call__(self, level: TimeLevel) -> float:
        values = self._model.spaces.at_nodes(self._field, level.state)
        share = self._own_weights @ values[self._nodes, self._component]
        return float(self._model.comm.allreduce(share)) + self._assembler()

    @cached_property
    def form(self) -> Form:
        """The same sum as a form, for derivatives: nodal quadrature against discrete deltas."""
        model, nodes = self._model, self._model.spaces.nodes(self._field)
        around = nodes.sum(model.geometry.volumes / len(nodes.places))
        space = fd.FunctionSpace(model.domain.mesh, "CG", nodes.degree)
        deltas = model.domain.fixed_function(space, self._weights / around)
        field = model.spaces.symbols(model.work.state)[self._field]
        entry = field[self._component] if field.ufl_shape else field
        return deltas * entry * model.forms.rule.at_nodes(nodes.degree) + self._integral


def probe(model: Model, name: str, field: str, component: int = 0) -> NodalSum:
    """The value of a field at a material point."""
    weights = model.spaces.nodes(field).interpolation(*model.meshed.probes[name])
    return NodalSum(model, field, component, weights)


def force(model: Model, side: str, axis: int) -> NodalSum:
    """∫ (σ − pI) n da: the side's share of the reactions, and the loads on it."""
    f, held = model.forms.old, model.meshed.held[:, axis]
    along = ufl.Identity(model.geometry.dimension)[axis, :]
    shares = model.meshed.reaction_share(side, held, model.spaces.nodes("w"))
    integral = _loads(model, side, {"w": -along, "p": 0})
    if (weight := _corner_weight(model, side, held, "w", shares)) is not None:
        total_stress = f.stress - f.pressure * ufl.Identity(f.dimension)
        n_da = _area_vector(model)
        integral += weight * dot(total_stress[axis, :], n_da) * model.forms.rule.ds(f.x)
        integral += model.forms.surface_loads(f, {"w": weight * along, "p": 0})
    return NodalSum(model, "force", axis, shares, integral)


def outflow(model: Model, side: str) -> NodalSum:
    """−∫ κ ∇p·n da: the side's share of the flow through drained nodes, less its inflow."""
    f, drained = model.forms.old, model.meshed.prescribed_facets("p")
    shares = model.meshed.reaction_share(side, drained, model.spaces.nodes("p"))
    integral = _loads(model, side, {"w": ufl.zero(model.geometry.dimension), "p": 1})
    if (weight := _corner_weight(model, side, drained, "p", shares)) is not None:
        integral += weight * dot(f.darcy_flux, _area_vector(model)) * model.forms.rule.ds(f.x)
    if (model.meshed.covered_facets & model.meshed.boundaries[side]).any():
        inflow = model.contacts.inflow_beside_tools()
        integral += -f.boundary(side) * inflow * model.forms.rule.seepage
    return NodalSum(model, "inflow", 0, -shares, integral)


def tool_outflow(model: Model, tool: str) -> Integral:
    return Integral(-model.contacts.inflow_through(tool) * model.forms.rule.seepage)


class Travel:
    """How far a tool has advanced."""

    def __init__(self, model: Model, tool: str) -> None:
        self._model, self._tool = model, tool

    def __call__(self, level: TimeLevel) -> float:
        return travel(self._model, self._tool, level.state)

    @cached_property
    def form(self) -> Form:
        """The mean of the field that holds it, for derivatives."""
        model = self._model
        field = model.spaces.symbols(model.work.state)[TRAVEL + self._tool]
        volume = model.coefficients.real(model.geometry.volumes.sum())
        return field / volume * model.forms.rule.at_nodes(0)


def _corner_weight(
    model: Model, side: str, held: np.ndarray, field: str, shares: np.ndarray
) -> Expr | None:
    """Return the weight that corrects the `shares` where a side meets another that is `held`.

    Each side first takes what its own cells bear, and only the rest of the reaction is shared. So
    a side gains its cells' traction, and loses its share of that of all. None if it meets no other.
    """
    domain, nodes = model.domain, model.spaces.nodes(field)
    own = held & model.meshed.boundaries[side]
    if model.geometry.is_axisymmetric:  # the axis has no area, and so bears nothing
        held = held & ~model.geometry.on_axis[model.geometry.facets].all(axis=1)
    if not shares[nodes.sum_on_facets(held & ~own) > 0].any():
        return None
    share = domain.fixed_function(fd.FunctionSpace(domain.mesh, "CG", nodes.degree), shares)
    return domain.facet_indicator(own) - domain.facet_indicator(held) * share


def _area_vector(model: Model) -> Expr:
    """Return n da/dA, with as many entries as the tensors have."""
    f = model.forms.old
    n_da = deformed_surface(f, model.domain.mesh).area_vector
    return ufl.as_vector([*n_da, 0][: f.dimension])


def _loads(model: Model, side: str, test: dict[str, Any]) -> Form:
    """Return the loads that act on a side, with constants in place of the test functions."""
    f, facets = model.forms.old, model.meshed.boundaries[side]
    acting = [term for term in model.forms.boundary_terms if (term.condition.facets & facets).any()]
    test = {name: f.boundary(side) * value for name, value in test.items()}
    return model.forms.surface_loads(f, test, acting)


class Mean:
    def __init__(self, form: Form, divisor: Form) -> None:
        self.form, self.divisor = form, divisor
        self._parts = Integral(form), Integral(divisor)

    def __call__(self, level: TimeLevel) -> float:
        return self._parts[0](level) / self._parts[1](level)


def forms_of(measure: Any) -> list[Form]:
    """Return a measure's integral, followed by its divisor if it is a mean."""
    return [measure.form, measure.divisor] if isinstance(measure, Mean) else [measure.form]


def integral(model: Model, name: str, text: str) -> Integral:
    """The integral of an expression over some deformed cells or facets."""
    f, rule, (is_side, _) = model.forms.old, model.forms.rule, model.meshed.measures[name]
    value = _masked(model, name, text)
    if is_side:
        return Integral(value * deformed_surface(f, rule.mesh).area * rule.ds(value))
    return Integral(value * f.volume_ratio * rule.dx(0, value))


def mean(model: Model, name: str, text: str) -> Mean:
    return Mean(integral(model, name, text).form, integral(model, name, "1").form)


def extreme_of(choose: Callable[..., Any], model: Model, name: str, text: str) -> Measure:
    """The least or the largest value of an expression at the corners of some cells or facets."""
    mesh, (is_side, _) = model.domain.mesh, model.meshed.measures[name]
    corners = fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")
    measure = model.forms.rule.at_nodes(1, on_facets=is_side)
    values, ones = (
        Vector(corners, _masked(model, name, part) * fd.TestFunction(corners) * measure)
        for part in (text, "1")
    )
    weights = ones()
    kept = weights > 1e-12 * weights.max(initial=0)
    return lambda _frame: _choose(model.comm, choose, values()[kept] / weights[kept])


def _masked(model: Model, name: str, text: str) -> Expr:
    """Return a measure's expression, which is zero outside its region or side."""
    is_side, mask = model.meshed.measures[name]
    value = model.tissue.in_state(
        model.coefficients.convert(f"measures.{name}", text), model.forms.old
    )
    return where(
        (model.domain.facet_indicator if is_side else model.domain.cell_indicator)(mask), value
    )


def _choose(comm: Any, choose: Callable[..., Any], values: np.ndarray) -> float:
    return float(choose(comm.allreduce([values.min(), values.max()] if values.size else [])))


FORMULAS: dict[str, Callable[..., Any]] = {
    "time": lambda _model: lambda level: level.t,
    "iterations": lambda _model: lambda level: level.newton,
    "total variation": lambda model: Integral(total_variation(model.forms.old)),
    "volume": volume,
    "total": total,
    "strain energy": strain_energy,
    "extreme": extreme,
    "probe": probe,
    "force": force,
    "outflow": outflow,
    "tool force": lambda model, tool: Integral(model.contacts.force(tool)),
    "travel": Travel,
    "contact area": lambda model, tool: Integral(model.contacts.area(tool)),
    "tool outflow": tool_outflow,
    "integral": integral,
    "mean": mean,
    "min": partial(extreme_of, min),
    "max": partial(extreme_of, max),
}


def measure_of(model: Model, column: Column) -> Any:
    return FORMULAS[column.formula](model, *column.arguments)
