"""What adjoint and tangent runs of a model share: its controls, and the operations of a run."""

from collections.abc import Callable, Sequence

from ufl import Form

from ..errors import InputError
from ..fields import Fields
from ..inputs.columns import differentiable_column
from ..model.measures import measure_of
from ..model.model import Model
from ..model.workspace import Step
from ..solver.stepper import Stepper
from .controls import find_controls
from .functionals import Functional
from .operations import Lagrangian, Observation, Transition

Quantity = str | Callable[[Fields], Form]


class Derivatives:
    """Of some quantities, by the controls that `keys` name.

    `controls` holds each control's working Function, by scalar key or by the name of a map.
    `foreign` are the user's other Functions and Constants.
    """

    def __init__(self, model: Model, quantities: Sequence[Quantity], keys: Sequence[str]) -> None:
        self.model, forms = model, [_form(model, quantity) for quantity in quantities]
        self.controls = find_controls(model, keys, forms) | model.tissue.perturbations
        self.stepper = stepper = Stepper(model)
        working = list(self.controls.values())
        self.foreign = [item for item in model.foreign_inputs(forms) if item not in working]
        self._functionals = [Functional([form], [model.work.state, *working]) for form in forms]
        self._start = Lagrangian(stepper.start, lambda rhs, _transposed: rhs, working)
        self._step = Lagrangian(stepper.equations, stepper.solve_linear, model.work.past + working)

    def transition(self, step: Step | None) -> Transition:
        return Transition(self.stepper, self._step if step else self._start, step)

    def observation(self, quantity: int, t: float, weight: float = 1.0) -> Observation:
        return Observation(self.model, self._functionals[quantity], t, weight)


def _form(model: Model, quantity: Quantity) -> Form:
    if isinstance(quantity, str):
        return measure_of(model, differentiable_column(model.layout.columns, quantity, "of")).form
    form = model.coefficients.call("of", quantity, model.forms.old)
    if not isinstance(form, Form) or form.arguments():
        raise InputError("of: the function must return an integral, such as f.pressure**2 * dx.")
    return form
