"""The conditions on the sides, as one term."""

from __future__ import annotations

from types import SimpleNamespace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import ufl
from ufl import Form, inner
from ufl.algorithms import expand_derivatives
from ufl.classes import Zero
from ufl.corealg.traversal import unique_pre_traversal

from ..case.quantities import VECTOR, is_list
from ..case.sections import degree_of
from ..case.unchecked_problem import has_inertia
from ..errors import InputError
from .balances import deformed_surface, where
from .boundary_condition import DirichletCondition
from .extensions import is_extension
from .mechanical_conditions import Displacement, PrescribedDisplacement
from .state_fields import CONTINUOUS, REACTIONS, UPDATED, StateField
from .term import OnFacets, Term

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from ..fem.spaces import Symbols
    from ..mesh.meshed_problem import MeshedProblem
    from ..model.model import Model
    from .boundary_condition import BoundaryCondition
    from .fields import Fields
    from .rates import Rates

_ORIGIN = "origin.boundary."  # starts the name of the displacement from which a stage's counts


class AppliedCondition(NamedTuple):
    """A boundary condition with its value as UFL, and the Function that is 1 on its facets.

    The value still has placeholders for the state.
    """

    condition: BoundaryCondition
    value: Expr
    indicator: Expr


class Sides(Term):
    """The loads, inflows and prescribed values of all sides. Its fields are their reactions."""

    is_nonlinear = False

    def __init__(self, meshed: MeshedProblem) -> None:
        super().__init__()
        self._motion, stage = ("CG", degree_of(meshed.problem.method)), meshed.problem.stage
        moved = [c for c in meshed.conditions if isinstance(c, Displacement)]
        self._origins = {
            c.key: _ORIGIN + c.side for c in moved if stage.changes(f"boundary.{c.side}.")
        }

    def fields(self) -> list[StateField]:
        origins = dict.fromkeys(self._origins.values())
        return [
            StateField(REACTIONS["w"], UPDATED, VECTOR, self._motion, is_result=False),
            StateField(REACTIONS["p"], UPDATED, is_result=False),
            *(StateField(name, UPDATED, VECTOR, self._motion, is_result=False) for name in origins),
        ]

    def take_over(self, places: np.ndarray, before: Model, old_places: np.ndarray) -> None:
        """A displacement that has been set since counts from where the side now is."""
        model, u = self.model, before.spaces.at_nodes("u", old_places)
        for key, name in self._origins.items():
            condition, origin = model.meshed.condition(key), model.spaces.at_nodes(name, places)
            for axis in model.meshed.constrained_axes(condition):
                entry = f"{key}.{axis}" if is_list(condition.value) else key
                if model.problem.stage.is_set_since(entry, before.problem.stage):
                    origin[:, axis] = u[:, axis]
                elif model.problem.stage.is_of_the_case(entry):
                    origin[:, axis] = 0

    def updates(self, f: Fields, rate: Rates) -> Symbols:
        return {name: rate.past[0].state[name] for name in self._origins.values()}

    def set_up(self, model: Model) -> None:
        super().set_up(model)
        self.applied = [
            AppliedCondition(c, self._value_of(c), model.domain.facet_indicator(c.facets))
            for c in model.meshed.conditions
        ]

    def residual(self, f: Fields, test: Symbols, rate: Rates) -> Form:
        return self.loads(f, test)

    def loads(self, f: Fields, test: Symbols, facets: np.ndarray | None = None) -> Form:
        """−∫ (the virtual work of each condition) dA, for those that touch some `facets`"""
        form = Form([])
        for applied in self.applied:
            if facets is None or (applied.condition.facets & facets).any():
                value = self.model.constitutive.in_state(applied.value, f)
                if not isinstance(work := self._work(applied, f, test), Zero):
                    form += -work * self._measure(applied.condition, value, f)
        return form

    def inflows(self, f: Fields, rate: Rates) -> list[tuple[Expr, ufl.Measure]]:
        test = {"w": ufl.zero(len(f.x)), "p": 1}
        flows = (self._work(own, f, test) for own in self.applied if own.condition.field == "p")
        return [(sum(flows, ufl.zero()), self.model.rule.lumped_sides)]

    def prescribed(self, f: Fields, rate: Rates) -> list[OnFacets]:
        covered, dimension, values = self.model.meshed.covered_facets, len(f.x), []
        for condition, value, indicator in self.applied:
            if not isinstance(condition, DirichletCondition):
                continue
            if condition.field == "p" and covered.any():  # there, the contact drains or seals
                indicator = self.model.domain.facet_indicator(condition.facets & ~covered)
            is_component = condition.field == "w" and not value.ufl_shape
            axis = condition.prescribed(dimension)[0] if is_component else None
            if condition.key in self._origins:
                origin = rate.past[0].state[self._origins[condition.key]]
                value = value + (origin if axis is None else origin[axis])
            if condition.is_rate:
                value = f.pace * value
            if isinstance(condition, Displacement):
                value = self._velocity_towards(value, axis, rate)
            values.append(OnFacets(condition.field, value, indicator, axis))
        return values

    def preconditioner(self, f: Fields, rate: Rates, trial: Symbols, test: Symbols) -> Symbols:
        motion = {"displacement": rate.dt * trial["w"], "velocity": trial["w"]}
        return {
            "w": self._slopes(f, motion, {"w": test["w"], "p": 0}),
            "p": self._slopes(
                f, {"pressure": trial[CONTINUOUS]}, {"w": 0 * f.x, "p": test[CONTINUOUS]}
            ),
        }

    def _value_of(self, condition: BoundaryCondition) -> Expr:
        coefficients = self.model.coefficients
        value = coefficients.quantity(condition.key, condition.name, condition.value)
        if isinstance(condition, PrescribedDisplacement):
            known = SimpleNamespace(
                x=coefficients.x, t=coefficients.time, parameters=coefficients.parameters
            )
            value = coefficients.call(condition.key, condition.displacement, value, known)
            if value.ufl_shape != coefficients.x.ufl_shape:
                raise InputError(f"{condition.key}: displacement must return a vector, like f.x.")
            coefficients.values[condition.key] = value  # so that the steps follow it
        return value

    def _velocity_towards(self, goal: Expr, axis: int | None, rate: Rates) -> Expr:
        """Return the velocity that leads to a displacement in this step."""
        coefficients, problem = self.model.coefficients, self.model.problem
        start, dt = rate.before(lambda f: f.displacement), rate.dt + rate.retardation
        if problem.time.tolerance and has_inertia(problem):  # see `Step.lag`
            lag, speed = coefficients.lag, coefficients.rate_of(goal)
            # The speed may be undefined in a step that has no lag.
            goal, dt = goal + ufl.conditional(lag > 0, lag * speed, 0 * speed), dt + lag
        return (goal - (start if axis is None else start[axis])) / dt

    def _work(
        self, applied: AppliedCondition, f: Fields, test: Symbols, on: Fields | None = None
    ) -> Expr:
        """Return a condition's virtual work, on the surface of the fields `on` or else of `f`."""
        condition, value, indicator = applied
        if condition.field not in test:
            return ufl.zero()
        if condition.field == "p" and f.driving_pressure is not None:  # that of the surface
            f = f.replace(pressure=f.driving_pressure)
            test = {**test, "p": test.get(CONTINUOUS, test["p"])}
        value = where(indicator, self.model.constitutive.in_state(value, f))
        surface = deformed_surface(on or f, self.model.domain.mesh)
        work = condition.virtual_work(value, f, test, surface)
        return ufl.zero() if work is None else indicator * work

    def _measure(self, condition: BoundaryCondition, value: Expr, f: Fields) -> ufl.Measure:
        rule = self.model.rule
        if condition.field not in ("w", "p"):
            return rule.lumped_sides  # as the rest of a species' balance is, to keep it positive
        # A user's condition may use any field, and so is taken to vary within a facet.
        return rule.ds(f.pressure if is_extension(type(condition)) else value)

    def _slopes(self, f: Fields, changes: Symbols, test: Symbols) -> Form:
        """Linearise the loads in the values of some fields, on a fixed geometry."""
        form = Form([])
        for name, change in changes.items():
            variable = ufl.variable(getattr(f, name))
            for applied in self.applied:
                work = self._work(applied, f.replace(**{name: variable}), test, on=f)
                if variable in set(unique_pre_traversal(work)):
                    slope = expand_derivatives(ufl.diff(work, variable))
                    if not isinstance(slope, Zero):
                        form += -inner(slope, change) * self.model.rule.ds(f.x)
        return form
