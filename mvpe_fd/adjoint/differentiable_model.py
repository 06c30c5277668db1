"""Models prepared for differentiation. Both adjoint and tangent runs start from them."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from ufl import Form

from ..case.columns import OF_REACTIONS
from ..case.history_columns import differentiable_column
from ..case.summaries import Result
from ..case.unchecked_problem import has_plain_steps
from ..errors import InputError
from ..model.measures import forms_of, measure_of
from ..model.model import Model
from ..model.protocol import Protocol
from ..model.workspace import Step, TimeLevel
from ..physics.fields import Fields
from ..solver.stepper import Stepper
from ..stepping.protocol_driver import WHOLE, ProtocolDriver, Span
from .controls import Wanted, find_controls, moving_switches, used_in
from .functionals import functional_of
from .lagrangian import times
from .moving_switches import MovingSwitches
from .operations import Observation, Transitions

Quantity = str | Callable[[Fields], Form]
Parts = dict[Quantity, list[Form]]


class DifferentiableProtocol:
    """A protocol that can differentiate some `results` with respect to the `wanted` inputs.

    `stages` has a `DifferentiableModel` for each. `controls` maps each scalar key, input and map to
    its working Function. `user_inputs` are the user's other ones.
    """

    def __init__(
        self, driver: ProtocolDriver, results: Sequence[Result], wanted: Sequence[Wanted]
    ) -> None:
        self.driver, self.protocol = driver, (protocol := driver.protocol)
        self.quantities = _quantities(results)
        parts = [forms_by_quantity(model, self.quantities) for model in protocol.models]
        forms = [joined(own) for own in parts]
        self.controls = find_controls(protocol, wanted, forms, _parameters(results))
        self.controls |= protocol.models[0].constitutive.perturbations
        inputs = protocol.user_inputs([form for own in forms for form in own])
        self.user_inputs = [item for item in inputs if item not in list(self.controls.values())]
        self.stages = [
            DifferentiableModel(own.stepper, own_parts, self.controls)
            for own, own_parts in zip(driver.drivers, parts, strict=True)
        ]

    def moves_a_switch(self) -> list[bool]:
        """Return for each control whether it stands in a jump of the loads, or in a duration."""
        return [any(own.moves(key) for own in self.stages) for key in self.controls]

    def stuck(self, switches: Sequence[MovingSwitches]) -> list[Wanted]:
        """Return the controls that may move a switch, which the steps would not follow."""
        pairs = [
            (stage.controls, own.stuck()) for stage, own in zip(self.stages, switches, strict=True)
        ]
        return [key for key in self.controls if any(own[key] in stuck for own, stuck in pairs)]

    def switches(self, span: Span = WHOLE) -> list[MovingSwitches]:
        """Return those of each stage, in a run that begins now."""
        return [own.switches(span.stops.get(index, ())) for index, own in enumerate(self.stages)]


class DifferentiableModel:
    """One stage's derivatives by the `controls`. `parts` has the forms of each quantity."""

    def __init__(self, stepper: Stepper, parts: Parts, controls: dict[Wanted, Any]) -> None:
        self.stepper = stepper
        self.model = model = stepper.model
        self.controls = controls = {key: model.coefficients.own(f) for key, f in controls.items()}
        forms, functions = joined(parts), list(controls.values())
        self._moving, self._clocks = moving_switches(model, self.controls), []
        of_steps, given = [], model.coefficients
        if self._moving and not has_plain_steps(model.problem):
            of_steps = [given.dt, given.extrapolation, given.retardation, given.lag]
            of_steps = used_in(model.forms.step.forms(), [given.t, *of_steps, *given.timed])
            self._clocks = [stretch := given.real(1.0), *used_in(forms, [given.t, *given.timed])]
            parts = {key: [times(stretch, own[0]), *own[1:]] for key, own in parts.items()}
        inputs = [model.work.state, *functions, *self._clocks]
        self.functionals = {key: functional_of(part, inputs) for key, part in parts.items()}
        kinds = {model.meshed.columns[name].kind for name in parts if isinstance(name, str)}
        with_reactions = bool(kinds & OF_REACTIONS)
        self.transition = Transitions(self.stepper, functions, with_reactions, of_steps)

    def switches(self, stops: Iterable[float] = ()) -> MovingSwitches:
        """Return those of a run that begins now, and is asked for some `stops`."""
        return MovingSwitches(self.model, self._moving, stops)

    def moves(self, key: Wanted) -> bool:
        """Whether a control stands in a jump of the loads."""
        return bool(self._moving.get(self.controls[key]))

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
    protocol: Protocol, results: Sequence[Result], keys: Sequence[str], refusal: type[InputError]
) -> list[str]:
    """Return the keys to differentiate `results` by, leaving out those that raise `refusal`."""
    forms = [joined(forms_by_quantity(model, _quantities(results))) for model in protocol.models]
    usable = []
    for key in keys:
        with contextlib.suppress(refusal):
            find_controls(protocol, [key], forms, _parameters(results))
            usable.append(key)
    return usable


def forms_by_quantity(model: Model, quantities: Iterable[Quantity]) -> Parts:
    """Return the forms of those of some quantities that a stage has."""
    own = (q for q in quantities if not isinstance(q, str) or q in model.meshed.columns)
    return {quantity: _forms(model, quantity) for quantity in own}


def joined(parts: Parts) -> list[Form]:
    return [form for part in parts.values() for form in part]


def _quantities(results: Sequence[Result]) -> list[Quantity]:
    summaries = (own for result in results for own in result.summaries)
    return list(dict.fromkeys(own.quantity for own in summaries if own.when != "response"))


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
