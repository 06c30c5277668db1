"""A model prepared for differentiation. Both adjoint and tangent runs start from it."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

from ufl import Form

from ..case.columns import FORCE, OUTFLOW
from ..case.history_columns import differentiable_column
from ..errors import InputError
from ..fem.assembly import get_values
from ..model.measures import forms_of, measure_of
from ..model.model import Model
from ..model.workspace import TimeLevel
from ..parallel import anywhere, largest
from ..physics.fields import Fields
from ..stepping.driver import Accepted, Driver
from .controls import find_controls
from .functionals import functional_of
from .lagrangian import Observation, Transitions

Quantity = str | Callable[[Fields], Form]


class DifferentiableModel:
    """A model that can differentiate `quantities` with respect to the inputs that `keys` name.

    `functionals` has an entry for each quantity. `controls` maps each scalar key, and each map's
    name, to its working Function. `user_inputs` are the user's other Functions and Constants.
    """

    def __init__(self, driver: Driver, quantities: Sequence[Quantity], keys: Sequence[str]) -> None:
        self.driver, self.stepper = driver, driver.stepper
        self.model = model = driver.model
        parts = [_forms(model, quantity) for quantity in quantities]
        forms = [form for part in parts for form in part]
        self.controls = find_controls(model, keys, forms) | model.constitutive.perturbations
        controls = list(self.controls.values())
        self.user_inputs = [item for item in model.user_inputs(forms) if item not in controls]
        self.functionals = [functional_of(part, [model.work.state, *controls]) for part in parts]
        kinds = {model.meshed.columns[name].kind for name in quantities if isinstance(name, str)}
        self.transition = Transitions(self.stepper, controls, bool(kinds & {FORCE, OUTFLOW}))

    def checked(self, states: Iterator[Accepted]) -> Iterator[Accepted]:
        """Yield a run's states, and then warn if its steps have grown too long for a derivative."""
        yield (start := next(states))
        longest, t, tolerance = 0.0, start.level.t, self.model.problem.time.tolerance
        resting = (self.model.spaces.in_block or ["u"]) if tolerance else []
        for accepted in states:
            longest, t = max(longest, accepted.level.t - t), accepted.level.t
            resting = [name for name in resting if self._is_same(name, start.level, accepted.level)]
            yield accepted
        if tolerance and longest > 2 * math.sqrt(tolerance) * t:
            self._warn_of_unfelt_keys(is_at_rest=bool(resting))

    def _is_same(self, name: str, one: TimeLevel, other: TimeLevel) -> bool:
        model = self.model
        before, after = (level.state[model.spaces.slices[name]] for level in (one, other))
        scale = model.geometry.extent if name == "u" else largest(model.comm, abs(before))
        return largest(model.comm, abs(after - before)) <= 1e-13 * scale

    def _warn_of_unfelt_keys(self, is_at_rest: bool) -> None:
        model = self.model
        keys = [
            key
            for key, control in self.controls.items()
            if is_at_rest
            or not (
                key in model.constitutive.perturbations or anywhere(model.comm, get_values(control))
            )
        ]
        if keys:
            self.stepper.warnings(
                "unfelt",
                f"{', '.join(keys)}: the steps adapt to the run, which does not feel it, as it is "
                "zero or the run is at rest. So its derivative may be far off. Take it at a small "
                "value, or with fixed steps.",
            )

    def observation(self, quantity: int, t: float, weight: float = 1.0) -> Observation:
        return Observation(self.model, self.functionals[quantity], t, weight)


def usable_keys(
    model: Model, columns: Sequence[str], keys: Sequence[str], refusal: type[InputError]
) -> list[str]:
    """Return the keys to differentiate `columns` by, leaving out those that raise `refusal`."""
    forms = [measure_of(model, model.meshed.columns[name]).form for name in columns]
    usable = []
    for key in keys:
        with contextlib.suppress(refusal):
            find_controls(model, [key], forms)
            usable.append(key)
    return usable


def _forms(model: Model, quantity: Quantity) -> list[Form]:
    """Return the quantity's integral, followed by its divisor if it is a mean."""
    if isinstance(quantity, str):
        column = differentiable_column(model.meshed.columns, quantity, "of")
        return forms_of(measure_of(model, column))
    form = model.coefficients.call("of", quantity, model.shown)
    if not isinstance(form, Form) or form.arguments():
        raise InputError("of: the function must return an integral, such as f.pressure**2 * dx.")
    return [form]
