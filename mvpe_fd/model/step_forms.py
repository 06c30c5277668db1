"""Sums the weak forms of the terms, into the equations of the start and those of a step."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING

import firedrake as fd
import ufl
from ufl import Form
from ufl.classes import Zero
from ufl.core.expr import Expr

from .. import laws
from ..case.no_fluid import has_fluid
from ..case.output_times import first_step
from ..physics import balances
from ..physics.rates import Rates
from ..physics.solid_law import retarded, step_moduli
from ..physics.state_fields import NUMBER
from ..physics.term import OnFacets
from .scheme import Explicit, Scheme, at_nodes, explicit, grouped
from .user_terms import checked_initial, checked_updates

if TYPE_CHECKING:
    from firedrake.functionspaceimpl import WithGeometry

    from ..fem.spaces import Symbols
    from ..physics.fields import Fields
    from .model import Model


FieldValues = dict[str, Expr | OnFacets]


class StepForms:
    """The schemes `start`, for the initial state, and `step`, for a time step.

    Attributes
    ----------
    unknown : dict
        The fields that Newton's method solves for, by name.
    new, rate : Fields, Rates
        The state that the unknown leads to, and the rates of change on the way there.
    leak
        −∂f_p/∂p, by how much the fluid source falls as the pressure rises.
    """

    def __init__(self, model: Model) -> None:
        self._model, spaces, coefficients = model, model.spaces, model.coefficients
        older = [model.constitutive.fields(spaces.symbols(past)) for past in model.work.past[1:]]
        self._past = [model.old, *older]
        # Fixed steps of order 2 need no retardation, but share the compiled forms that have it.
        may_retard = model.problem.time.tolerance or older
        self._retardation = coefficients.retardation if may_retard else ufl.zero()
        numbers = [name for name, field in spaces.fields.items() if field.role == NUMBER]
        self._numbers = {name: coefficients.real(0.0) for name in numbers}
        self._test = model.drain.arguments(spaces.symbols(fd.TestFunction(spaces.unknown)))
        self.unknown = spaces.symbols(model.work.unknown)
        self.rate, updates = self.step_to(self.unknown)
        self.new = self.rate.new
        self.leak = self.leak_in(self.new)
        self.step, self.start = self._step(updates), self._start()

    def step_to(self, unknown: Symbols, like: Rates | None = None) -> tuple[Rates, FieldValues]:
        """Return the rates of a step that ends with these solved fields, and the updated fields.

        The terms are given a state in which the updated fields are as at the step's start. Their
        results then go into the new state, and so into the residual. The step has the past and the
        length of `like`, or else those of the workspace.
        """
        rate = like or self._rates(self._model.old)
        last = rate.past[0].state
        starts = {name: rate.start_of(name) for name in last}
        updates: FieldValues = {"u": starts["u"] + rate.dt * unknown["w"], **self._numbers}
        rate = rate._replace(new=self._fields(starts | unknown | updates))
        for term in rate.new.terms:
            updates |= checked_updates(term, term.updates(rate.new, rate), starts)
        return rate._replace(new=self._fields({**last, **unknown, **_in_cells(updates)})), updates

    def _rates(self, new: Fields) -> Rates:
        given = self._model.coefficients
        corrects = self._model.problem.method.steps == "corrected" and new.dimension > 1
        return Rates(new, self._past, given.dt, given.extrapolation, self._retardation, corrects)

    def _fields(self, state: Symbols) -> Fields:
        return _retarded(self._model.constitutive.fields(state), self._retardation)

    def leak_in(self, f: Fields) -> Expr:
        constitutive = self._model.constitutive
        return -constitutive.slope(constitutive.values["fluid_source"], "p", f)

    def _step(self, updates: FieldValues) -> Scheme:
        f, rate, test = self.new, self.rate, self._test
        inertia = balances.inertia(f, rate, test["w"], self._model.rule)
        core = inertia + self._balances(f, balances.swelling_rate(f, rate))
        prescribed = [(own.field, own) for term in f.terms for own in term.prescribed(f, rate)]
        spaces, zeros = self._model.spaces, Explicit(weights=self._weights_of_zeros())
        return Scheme(
            residual=grouped(core, [term.residual(f, test, rate) for term in f.terms]),
            prescribed=self._explicit(prescribed, spaces.unknown) + zeros,
            updates=self._explicit(updates.items(), spaces.state) + self._derived(rate),
            numbers=self._numbers,
            constraints={n: c for term in f.terms for n, c in term.constraints(f, rate).items()},
        )

    def _start(self) -> Scheme:
        """All initial values are prescribed. The residual serves only to find the reactions."""
        model, spaces = self._model, self._model.spaces
        state = spaces.symbols(model.domain.work_function(spaces.state)) | self.unknown
        f = model.constitutive.fields(state)
        stated = {"w": model.initial.get("velocity"), "p": model.initial.get("pressure")}
        values: FieldValues = {name: value for name, value in stated.items() if value is not None}
        for term in f.terms:
            values |= checked_initial(term, term.initial(f))
        updates = {name: v for name, v in values.items() if name not in self.unknown}
        prescribed = [(name, v) for name, v in values.items() if name in self.unknown]

        f = model.constitutive.fields(state | _in_cells(updates))
        at_rest = self._rates(f)._replace(past=[f])
        loads = [term.residual(f, self._test, at_rest) for term in f.terms if term.loads_the_start]
        zero, dt = map(model.coefficients.real, (0.0, first_step(model.problem.time)))
        standing = model.constitutive.fields({**f.state, "w": zero * f.velocity})
        derived = self._derived(Rates(standing, [f], dt, ufl.zero(), ufl.zero()))
        return Scheme(
            residual=grouped(self._balances(f, f.volume_ratio * ufl.tr(f.strain_rate)), loads),
            prescribed=self._explicit(prescribed, spaces.unknown),
            updates=self._explicit(updates.items(), spaces.state) + derived,
        )

    def _derived(self, rate: Rates) -> Explicit:
        f, spaces = rate.new, self._model.spaces
        solved = {name: f.state[name] for name in spaces.solved_names}

        def again(changes: Symbols) -> Fields:
            changed = {name: solved[name] + change for name, change in changes.items()}
            return self.step_to(solved | changed, rate)[0].new

        values = {n: value for term in f.terms for n, value in term.derived(f, rate, again).items()}
        test = spaces.symbols(fd.TestFunction(spaces.state))
        return at_nodes(values, test, spaces, self._model.rule)

    def _balances(self, f: Fields, swelling: Expr) -> Form:
        """The balances of the forces and of the fluid, where `swelling` is dJ/dt."""
        test, rule, is_lumped = self._test, self._model.rule, not isinstance(self.leak, Zero)
        forces = balances.equilibrium(f, test["w"], rule)
        return forces + balances.fluid_balance(f, swelling, test, rule, is_lumped)

    def _weights_of_zeros(self) -> Form:
        """Prescribe zero for pressures without a use, and for the radial velocity on the axis."""
        model, test = self._model, self._test
        weights = model.drain.unused(test)
        if not has_fluid(model.problem):
            weights += test["p"] * model.rule.at_nodes(1)
        if model.geometry.is_axisymmetric:
            space, nodes = model.spaces["w"], model.spaces.nodes("w")
            on_axis = model.domain.fixed_function(space, nodes.on_axis[:, None] * [1, 0])
            weights += ufl.dot(on_axis, test["w"]) * model.rule.at_nodes(nodes.degree)
        return weights

    def _explicit(
        self, values: Iterable[tuple[str, Expr | OnFacets]], space: WithGeometry
    ) -> Explicit:
        spaces = self._model.spaces
        return explicit(values, spaces.symbols(fd.TestFunction(space)), spaces, self._model.rule)


def _in_cells(values: FieldValues) -> Symbols:
    """Leave out the values on facets, such as a tool's bonds, which hold only after the step."""
    return {name: value for name, value in values.items() if not isinstance(value, OnFacets)}


def _retarded(fields: Fields, time: Expr) -> Fields:
    """Return the fields with the extra viscosity that takes a large jump, under any law."""
    if isinstance(time, Zero):
        return fields
    material, solid, law = fields.material, retarded(fields.solid, time), fields.laws.stress
    more_viscous = dataclasses.replace(material, mu1=solid.mu1, mu2=solid.mu2)
    if law is laws.stress:
        return fields.replace(material=more_viscous)

    def stress(f: Fields) -> Expr:
        own = f.replace(material=material, laws=fields.laws)
        return own.law("stress") + time * step_moduli(own.solid, 0).stress(f.strain_rate)

    return fields.replace(
        material=more_viscous, laws=dataclasses.replace(fields.laws, stress=stress)
    )
