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
from ufl.domain import extract_unique_domain

from ..case.columns import Column
from ..case.expressions.parser import AXES
from ..case.solid_laws import has_nonlinear_term
from ..errors import InputError
from ..fem.assembly import Scalar, Vector
from ..parallel import Comm
from ..physics.balances import deformed_surface, where
from ..physics.fields import Fields, contributions
from ..physics.state_fields import BROKEN_PRESSURE
from .model import Model
from .user_physics import keeps_the_energy
from .workspace import TimeLevel

# A measure that can be differentiated also has a UFL functional, `form`; a mean, a `divisor` too.
Measure = Callable[[TimeLevel], float]


def total_variation(f: Fields, smoothing: float = 0.0) -> Form:
    """Return the form of the pressure's total variation, ∫ Σᵢ |∂p/∂Xᵢ| dX on the initial mesh.

    It counts the jumps between materials too.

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
    delta = fd.Constant(smoothing)

    def size(g: Expr) -> Expr:
        return ufl.sqrt(g**2 + delta**2) - delta if smoothing else abs(g)

    form = sum(map(size, ufl.grad(f.pressure))) * f.weight * ufl.dx(degree=1)
    if BROKEN_PRESSURE in f.state:
        mesh = extract_unique_domain(f.x)
        h = ufl.avg(ufl.CellDiameter(mesh))
        jumps = ufl.jump(f.pressure, ufl.FacetNormal(mesh))
        form += sum(h * size(g / h) for g in jumps) * f.weight * ufl.dS(degree=2)
    return form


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
    f = model.old
    return Integral((f.region(region) if region else 1) * f.volume_ratio * model.rule.dx(0))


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
    """∫ J W dX, with the energy of the solid and of all other terms"""
    f, rule = model.old, model.rule
    t = 0.61 * model.problem.time.end
    if model.problem.laws.stress and not keeps_the_energy(f, model.domain, model.coefficients, t):
        return UnknownEnergy()
    energy = sum(contributions(f, "energy"))
    is_linear = f.solid.is_linear and not has_nonlinear_term(model.problem)
    data = f.solid.moduli() if is_linear else [f.x]  # any other law gets a finer rule
    dx = rule.of_solid(2 * rule.strain_degree, *data, uses_laws=False)
    return Integral(f.volume_ratio * energy * dx)


def extreme(model: Model, field: str, choose: Callable[..., Any]) -> Measure:
    """The least or the largest nodal value of a field."""
    field = model.spaces.shown(field)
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
        """The same sum as a form, for derivatives."""
        field = self._model.old.state[self._field]
        entry = field[self._component] if field.ufl_shape else field
        return _sum_at_nodes(self._model, self._field, self._weights, entry) + self._integral


def _sum_at_nodes(model: Model, field: str, weights: np.ndarray, value: Expr) -> Form:
    """Return Σ weight × value over a field's nodes: nodal quadrature against discrete deltas."""
    nodes = model.spaces.nodes(field)
    around = nodes.sum(model.geometry.volumes / len(nodes.places))
    space = fd.FunctionSpace(model.domain.mesh, model.spaces.element(field))
    deltas = model.domain.fixed_function(space, weights / around)
    return deltas * value * model.rule.at_nodes(nodes.degree)


def probe(model: Model, name: str, field: str, component: int = 0) -> NodalSum:
    """The value of a field at a material point."""
    field = model.spaces.shown(field)
    weights = model.spaces.nodes(field).interpolation(*model.meshed.probes[name])
    return NodalSum(model, field, component, weights)


def force(model: Model, side: str, axis: int) -> NodalSum:
    """∫ (σ − pI) n da: the side's share of the reactions, and the loads on it."""
    return NodalSum(model, "force", axis, *_parts_of_a_force(model, side, axis, 1))


def torque(model: Model, name: str, axis: Any) -> Integral:
    """∫ e·(x × (σ − pI) n) da: the work of a side's forces in a turn e × x of the deformed body."""
    f, side, form = model.old, str(model.problem.measures[name].over), Form([])
    e = np.eye(3)[AXES.index(axis)] if isinstance(axis, str) else np.divide(axis, math.hypot(*axis))
    place = ufl.as_vector([*(f.x + f.displacement), 0][:3])
    turn = ufl.cross(model.coefficients.convert(None, e), place)
    for own in range(model.geometry.dimension):
        shares, integral = _parts_of_a_force(model, side, own, turn[own])
        form += _sum_at_nodes(model, "force", shares, turn[own] * f.state["force"][own]) + integral
    return Integral(form)


def _parts_of_a_force(model: Model, side: str, axis: int, lever: Any) -> tuple[np.ndarray, Form]:
    """Return a side's shares of the reactions along an axis, and `lever` times its other forces."""
    f, constrained = model.old, model.meshed.constrained[:, axis]
    along = lever * ufl.Identity(model.geometry.dimension)[axis, :]
    shares = model.meshed.reaction_share(side, constrained, model.spaces.nodes("w"))
    integral = _loads(model, side, {"w": -along, "p": 0})
    if (weight := _corner_weight(model, side, constrained, "w", shares)) is not None:
        total_stress = f.stress - f.pressure * ufl.Identity(f.dimension)
        n_da = _area_vector(model)
        integral += lever * weight * dot(total_stress[axis, :], n_da) * model.rule.ds(f.x)
        integral += model.sides.loads(f, {"w": weight * along, "p": 0})
    return shares, integral


def outflow(model: Model, side: str) -> NodalSum:
    """−∫ κ ∇p·n da: the side's share of the flow through drained nodes, less its inflow."""
    f, drained = model.old, model.meshed.prescribed_facets("p")
    shares = model.meshed.reaction_share(side, drained, model.spaces.nodes("p"))
    integral = _loads(model, side, {"w": ufl.zero(model.geometry.dimension), "p": 1})
    if (weight := _corner_weight(model, side, drained, "p", shares)) is not None:
        integral += weight * dot(f.darcy_flux, _area_vector(model)) * model.rule.ds(f.x)
    for term in f.terms:
        integral += term.outflow_from(side, f)
    return NodalSum(model, "inflow", 0, -shares, integral)


class UniformField:
    """A field that is the same in all cells, such as the travel of a tool."""

    def __init__(self, model: Model, field: str) -> None:
        self._model, self._field = model, field

    def __call__(self, level: TimeLevel) -> float:
        return self._model.spaces.number(self._field, level.state)

    @cached_property
    def form(self) -> Form:
        """Its mean, for derivatives."""
        model = self._model
        volume = model.coefficients.real(model.geometry.volumes.sum())
        return model.old.state[self._field] / volume * model.rule.at_nodes(0)


def _corner_weight(
    model: Model, side: str, constrained: np.ndarray, field: str, shares: np.ndarray
) -> Expr | None:
    """Return the weight that corrects the `shares` where a side meets a `constrained` one.

    Each side first takes what its own cells bear, and only the rest of the reaction is shared. So
    a side gains its cells' traction, and loses its share of that of all. None if it meets no other.
    """
    domain, nodes = model.domain, model.spaces.nodes(field)
    own = constrained & model.meshed.side("boundary", side)
    if model.geometry.is_axisymmetric:  # the axis has no area, and so bears nothing
        constrained = constrained & ~model.geometry.on_axis[model.geometry.facets].all(axis=1)
    if not shares[nodes.sum_on_facets(constrained & ~own) > 0].any():
        return None
    share = domain.fixed_function(fd.FunctionSpace(domain.mesh, "CG", nodes.degree), shares)
    return domain.facet_indicator(own) - domain.facet_indicator(constrained) * share


def _area_vector(model: Model) -> Expr:
    """Return n da/dA, with as many entries as the tensors have."""
    f = model.old
    n_da = deformed_surface(f, model.domain.mesh).area_vector
    return ufl.as_vector([*n_da, 0][: f.dimension])


def _loads(model: Model, side: str, test: dict[str, Any]) -> Form:
    """Return the loads that act on a side, with constants in place of the test functions."""
    f, facets = model.old, model.meshed.side("boundary", side)
    test = {name: f.boundary(side) * value for name, value in test.items()}
    return model.sides.loads(f, test, facets)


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
    f, rule, (is_side, _) = model.old, model.rule, model.meshed.measures[name]
    # In the cells it takes the pressure that the equations see, so that sources balance outflows.
    value = _masked(model, name, text, model.shown if is_side else f)
    if is_side:
        return Integral(value * deformed_surface(f, rule.mesh).area * rule.ds(value))
    return Integral(value * f.volume_ratio * rule.dx(0, value))


def mean(model: Model, name: str, text: str) -> Mean:
    return Mean(integral(model, name, text).form, integral(model, name, "1").form)


def extreme_of(choose: Callable[..., Any], model: Model, name: str, text: str) -> Measure:
    """The least or the largest value of an expression at the corners of some cells or facets."""
    mesh, (is_side, _) = model.domain.mesh, model.meshed.measures[name]
    corners = fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")
    measure, psi = model.rule.at_nodes(1, on_facets=is_side), fd.TestFunction(corners)
    values, ones = (
        Vector(corners, _masked(model, name, part, model.shown) * psi * measure)
        for part in (text, "1")
    )
    weights = ones()
    kept = weights > 1e-12 * weights.max(initial=0)
    return lambda _frame: _choose(model.comm, choose, values()[kept] / weights[kept])


def _masked(model: Model, name: str, text: str, f: Fields) -> Expr:
    """Return a measure's expression, which is zero outside its region or side."""
    is_side, mask = model.meshed.measures[name]
    value = model.constitutive.in_state(model.coefficients.convert(f"measures.{name}", text), f)
    return where(
        (model.domain.facet_indicator if is_side else model.domain.cell_indicator)(mask), value
    )


def _choose(comm: Comm, choose: Callable[..., Any], values: np.ndarray) -> float:
    return float(choose(comm.allreduce([values.min(), values.max()] if values.size else [])))


FORMULAS: dict[str, Callable[..., Any]] = {
    "time": lambda model: lambda level: model.problem.stage.time_of_run(level.t),
    "stage": lambda model: lambda _level: model.problem.stage.index + 1,
    "iterations": lambda _model: lambda level: level.newton,
    "total variation": lambda model: Integral(total_variation(model.shown)),
    "volume": volume,
    "strain energy": strain_energy,
    "extreme": extreme,
    "probe": probe,
    "force": force,
    "torque": torque,
    "outflow": outflow,
    "own": lambda model, measure_in: measure_in(model),
    "form": lambda model, form_of: Integral(form_of(model)),
    "number": UniformField,
    "integral": integral,
    "mean": mean,
    "min": partial(extreme_of, min),
    "max": partial(extreme_of, max),
}


def measure_of(model: Model, column: Column) -> Any:
    return FORMULAS[column.formula](model, *column.arguments)
