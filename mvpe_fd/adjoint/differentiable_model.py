"""A model prepared for differentiation. Both adjoint and tangent runs start from it."""

import contextlib
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from ufl import Form

from ..case.columns import FORCE, OUTFLOW
from ..case.history_columns import differentiable_column
from ..case.summaries import Result
from ..case.unchecked_problem import has_plain_steps
from ..errors import InputError
from ..model.measures import forms_of, measure_of
from ..model.model import Model
from ..model.workspace import Step, TimeLevel
from ..physics.fields import Fields
from ..stepping.driver import Driver
from .controls import Wanted, find_controls, moving_switches, used_in
from .functionals import functional_of
from .lagrangian import times
from .moving_switches import MovingSwitches
from .operations import Observation, Transitions

Quantity = str | Callable[[Fields], Form]


class DifferentiableModel:
    """A model that can differentiate some `results` with respect to the `wanted` inputs.

    `functionals` has an entry for each quantity in the results. `controls` maps each scalar key,
    input and map to its working Function. `user_inputs` are the user's other ones.
    """

    def __init__(self, driver: Driver, results: Sequence[Result], wanted: Sequence[Wanted]) -> None:
        self.driver, self.stepper = driver, driver.stepper
        self.model = model = driver.model
        parts = {quantity: _forms(model, quantity) for quantity in _quantities(results)}
        forms = [form for part in parts.values() for form in part]
        self.controls = find_controls(model, wanted, forms, _parameters(results))
        self.controls |= model.constitutive.perturbations
        controls = list(self.controls.values())
        self.user_inputs = [item for item in model.user_inputs(forms) if item not in controls]

        self._moving, self._clocks = moving_switches(model, self.controls), []
        of_steps, given = [], model.coefficients
        if self._moving and not has_plain_steps(model.problem):
            of_steps = [given.dt, given.extrapolation, given.retardation, given.lag]
            of_steps = used_in(model.forms.step.forms(), [given.t, *of_steps, *given.timed])
            self._clocks = [stretch := given.real(1.0), *used_in(forms, [given.t, *given.timed])]
            parts = {key: [times(stretch, own[0]), *own[1:]] for key, own in parts.items()}
        inputs = [model.work.state, *controls, *self._clocks]
        self.functionals = {key: functional_of(part, inputs) for key, part in parts.items()}
        kinds = {model.meshed.columns[name].kind for name in parts if isinstance(name, str)}
        with_reactions = bool(kinds & {FORCE, OUTFLOW})
        self.transition = Transitions(self.stepper, controls, with_reactions, of_steps)

    def switches(self, stops: Iterable[float] = ()) -> MovingSwitches:
        """Return those of a run that begins now, and is asked for some `stops`."""
        return MovingSwitches(self.model, self._moving, stops)

    def moves_a_switch(self) -> list[bool]:
        """Return for each control whether it stands in a jump of the loads."""
        return [bool(self._moving.get(control)) for control in self.controls.values()]

    def observation(
        self,
        quantity: Quantity,
        level: TimeLevel,
        switches: MovingSwitches,
        weight: float = 1.0,
        step: Step | None = None,
    ) -> Observation:
        time = level._replace(state=np.empty(0))  # so that a tape does not keep the state
        functional = self.functionals[quantity]
        return Observation(self.model, functional, time, switches, self._clocks, weight, step)


def usable_keys(
    model: Model, results: Sequence[Result], keys: Sequence[str], refusal: type[InputError]
) -> list[str]:
    """Return the keys to differentiate `results` by, leaving out those that raise `refusal`."""
    forms = [form for quantity in _quantities(results) for form in _forms(model, quantity)]
    usable = []
    for key in keys:
        with contextlib.suppress(refusal):
            find_controls(model, [key], forms, _parameters(results))
            usable.append(key)
    return usable


def _quantities(results: Sequence[Result]) -> list[Quantity]:
    return list(dict.fromkeys(own.quantity for result in results for own in result.summaries))


def _parameters(results: Sequence[Result]) -> set[str]:
    return {name for result in results for name in result.parameters}


def _forms(model: Model, quantity: Quantity) -> list[Form]:
    """Return the quantity's integral, followed by its divisor if it is a mean."""
    if isinstance(quantity, str):
        column = differentiable_column(model.meshed.columns, quantity, "of")
        return forms_of(measure_of(model, column))
    form = model.coefficients.call("of", quantity, model.shown)
    if not isinstance(form, Form) or form.arguments():
        raise InputError("of: the function must return an integral, such as f.pressure**2 * dx.")
    return [form]
