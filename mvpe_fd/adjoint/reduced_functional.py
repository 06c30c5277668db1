"""The ReducedFunctional that a recorded run returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyadjoint import AdjFloat, Control, ReducedFunctional, Tape, no_annotations
from pyadjoint.enlisting import Enlist

from ..case.quantities import is_number
from ..case.unchecked_problem import has_inertia
from ..errors import InputError, SimulationError
from ..fem.assembly import get_values
from ..model.model import Model
from ..parallel import WarnOnce, anywhere


class TapedFunctional(ReducedFunctional):
    """A ReducedFunctional that replays its tape before a derivative, if a control has changed.

    pyadjoint's own would combine the new control values with the states of the old run.
    """

    def __init__(
        self, functional: AdjFloat, controls: Mapping[str, Control], tape: Tape, model: Model
    ) -> None:
        super().__init__(functional, list(controls.values()), tape=tape)
        self._keys, self._model, self._warn = list(controls), model, WarnOnce(model.comm)
        self._taped_values: list[np.ndarray] | None = self._values()
        self._has_plain_adjoints, self._had_inertia = False, has_inertia(model.problem)

    @no_annotations
    def __call__(self, values: Any) -> AdjFloat:
        self._taped_values = None  # if the replay fails, the tape holds a mix of old and new states
        self._update_problem(Enlist(values))
        result = super().__call__(values)
        self._taped_values = self._values()
        return result

    def derivative(self, *arguments: Any, **options: Any) -> Any:
        self._replay_if_stale()
        self._has_plain_adjoints = not arguments and "adj_input" not in options
        return super().derivative(*arguments, **options)

    def tlm(self, *arguments: Any, **options: Any) -> Any:
        self._replay_if_stale()
        return super().tlm(*arguments, **options)

    def hessian(self, *arguments: Any, **options: Any) -> Any:
        self._replay_if_stale()
        # The Hessian is made from the tape's adjoints, which an `adj_input` has scaled.
        if self.functional.block_variable.adj_value is None or not self._has_plain_adjoints:
            self.derivative()
        return super().hessian(*arguments, **options)

    def _values(self) -> list[np.ndarray]:
        return [get_values(control.tape_value()) for control in self.controls]

    def _replay_if_stale(self) -> None:
        """Replay if a control was updated, or if the last replay failed."""
        is_current = self._taped_values and all(
            map(np.array_equal, self._taped_values, self._values())
        )
        if anywhere(self._model.comm, not is_current):
            self([control.tape_value() for control in self.controls])

    def _update_problem(self, values: list[Any]) -> None:
        """Put the controls' new numbers in the problem, from which the solver takes its scaling."""
        model = self._model
        numbers = {
            key: float(get_values(value)[0])
            for key, value in zip(self._keys, values, strict=False)
            if key not in model.constitutive.perturbations
            and is_number(model.problem[key])
            and hasattr(value, "dat")
        }
        try:
            model.follow_numbers(numbers)
        except InputError as error:
            self._warn("legal", f"The replay goes on with a value that is not physical. {error}")
        if model.has_the_fields_of(model.meshed):
            return
        keys, advice = ", ".join(numbers), "Record the run again at these values."
        if not self._had_inertia:
            raise SimulationError(f"{keys}: the recorded run has no inertia to replay. {advice}")
        self._warn(
            "inertia",
            f"{keys}: a new run would take the stabilisation with inertia where this replay takes "
            f"it without, or the other way round. The two differ by the mesh's error. {advice}",
        )
