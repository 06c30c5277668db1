"""What adjoint and tangent runs of a model share: its controls, and the operations of a run."""

from collections.abc import Callable, Sequence

from ufl import Form

from ..errors import InputError
from ..inputs.history_columns import FORCE, OUTFLOW, differentiable_column
from ..model.measures import Mean, measure_of
from ..model.model import Model
from ..model.workspace import Step
from ..physics.fields import Fields
from ..solver.stepper import Stepper
from .controls import find_controls
from .functionals import Functional, Quotient
from .lagrangian import Lagrangian, Observation, Transition

Quantity = str | Callable[[Fields], Form]


class DifferentiableModel:
    """Of some quantities, by the controls that `keys` name.

    `controls` holds each control's working Function, by scalar key or by the name of a map.
    `user_inputs` are the user's other Functions and Constants.
    """

    def __init__(self, model: Model, quantities: Sequence[Quantity], keys: Sequence[str]) -> None:
        self.model, parts = model, [_forms(model, quantity) for quantity in quantities]
        forms = [form for part in parts for form in part]
        self.controls = find_controls(model, keys, forms) | model.tissue.perturbations
        self.stepper = stepper = Stepper(model)
        working = list(self.controls.values())
        self.user_inputs = [item for item in model.user_inputs(forms) if item not in working]
        self._functionals: list[Functional | Quotient] = []
        for part in parts:
            above, *below = (Functional([form], [model.work.state, *working]) for form in part)
            self._functionals.append(Quotient(above, below[0]) if below else above)
        kinds = {model.meshed.columns[name].kind for name in quantities if isinstance(name, str)}
        reacts, past = bool(kinds & {FORCE, OUTFLOW}), model.work.past
        self._start = Lagrangian(stepper.start, lambda rhs, _transposed: rhs, working, reacts)
        self._step = Lagrangian(stepper.equations, stepper.solve_linear, past + working, reacts)

    def transition(self, step: Step | None) -> Transition:
        return Transition(self.stepper, self._step if step else self._start, step)

    def observation(self, quantity: int, t: float, weight: float = 1.0) -> Observation:
        return Observation(self.model, self._functionals[quantity], t, weight)


def _forms(model: Model, quantity: Quantity) -> list[Form]:
    """The functional, and its divisor if it has one."""
    if isinstance(quantity, str):
        measure = measure_of(model, differentiable_column(model.meshed.columns, quantity, "of"))
        return [measure.form, *([measure.divisor] if isinstance(measure, Mean) else [])]
    form = model.coefficients.call("of", quantity, model.forms.old)
    if not isinstance(form, Form) or form.arguments():
        raise InputError("of: the function must return an integral, such as f.pressure**2 * dx.")
    return [form]
