"""The ReducedFunctional that a recorded run returns."""

import math
from typing import Any

import firedrake.adjoint  # noqa: F401  (pyadjoint's Newton-CG needs the working tape that this sets)
import numpy as np
from pyadjoint import AdjFloat, ReducedFunctional, no_annotations
from pyadjoint.enlisting import Enlist

from ..case.quantities import is_number
from ..case.unchecked_problem import has_inertia
from ..errors import InputError, SimulationError
from ..fem.assembly import copy_of, get_values, set_values
from ..parallel import WarnOnce, anywhere
from .gradient_error import Refined
from .recording import Recorder, Recording


class TapedFunctional(ReducedFunctional):
    """A ReducedFunctional that replays its tape, or records a new one if the steps do not suit.

    It does so before a derivative, if a control has changed. pyadjoint's own would combine the new
    control values with the states of the old run. `errors` are those that adaptive steps left in
    the gradient, when the tape was recorded.
    """

    def __init__(self, recorder: Recorder, refined: Refined[Recording]) -> None:
        super().__init__(refined.finer.functional, list(recorder.controls.values()))
        self._recorder, self._protocol = recorder, recorder.protocol
        self._adopt(refined)
        self._warn = WarnOnce(self._protocol.comm)
        self._taped_values: list[np.ndarray] | None = self._values()
        self._has_plain_adjoints, self._had_inertia = False, has_inertia(self._protocol.problem)
        # For an optimiser: the least and the largest result so far, and the last derivative.
        self._extremes, self._last_derivative = [float(self.functional)], None
        self._is_out_of_reach = False

    @no_annotations
    def __call__(self, values: Any) -> AdjFloat:
        values, self._is_out_of_reach = Enlist(values), False
        try:
            result = self._evaluate(values)
        except SimulationError as error:
            if values[0] is not self.controls[0].from_array:
                raise
            self._warn("failed", f"A run of the search has failed, so it tries nearer. {error}")
            self._is_out_of_reach = True
            worst = max(self.scale * value for value in self._extremes)
            return AdjFloat(worst + 1e-9 * abs(worst) + math.ulp(0))
        seen = [*self._extremes, float(self.functional.block_variable.saved_output)]
        self._extremes = [min(seen), max(seen)]
        return result

    @no_annotations
    def replay(self, values: Any) -> AdjFloat:
        """Return the result along the recorded steps, whether they suit these values or not."""
        self._taped_values = None  # if the replay fails, the tape holds a mix of old and new states
        self._update_problem(Enlist(values))
        result = super().__call__(values)
        self._taped_values = self._values()
        return result

    @no_annotations
    def derivative(self, *arguments: Any, **options: Any) -> Any:
        if self._is_out_of_reach and self._last_derivative:  # so that a line search turns back
            return [set_values(copy_of(own), -get_values(own)) for own in self._last_derivative]
        self._replay_if_stale()
        self._has_plain_adjoints = not arguments and "adj_input" not in options
        self._last_derivative = super().derivative(*arguments, **options)
        return self._last_derivative

    def tlm(self, *arguments: Any, **options: Any) -> Any:
        self._replay_if_stale()
        return super().tlm(*arguments, **options)

    def hessian(self, *arguments: Any, **options: Any) -> Any:
        self._replay_if_stale()
        # The Hessian is made from the tape's adjoints, which an `adj_input` has scaled.
        if self.functional.block_variable.adj_value is None or not self._has_plain_adjoints:
            self.derivative()
        return super().hessian(*arguments, **options)

    def _evaluate(self, values: list[Any]) -> AdjFloat:
        recorder = self._recorder
        if len(values) != len(self.controls) or not all(hasattr(own, "dat") for own in values):
            return super().__call__(values)  # which says what is wrong
        self._update_problem(values)
        with recorder.at(values):
            self._taped_values = None
            for control, value in zip(self.controls, values, strict=True):
                control.update(value)
            if not self._follows_the_old_steps(values):
                self._adopt(recorder.record(is_for_replays=True)[1])
        self._taped_values = self._values()
        return AdjFloat(self.scale * self.functional.block_variable.saved_output)

    def _follows_the_old_steps(self, values: list[Any]) -> bool:
        """Run along the recorded steps if they follow the loads. Return whether they suited."""
        recorder = self._recorder
        if self._recording.steps.plan_for(self._protocol) is None:
            return False
        try:
            if recorder.has_peaks:
                self._use(recorder.record_along(self._recording))
            else:
                self.replay(values)
        except SimulationError:
            return False
        return recorder.was_accurate(self._recording)

    def _adopt(self, refined: Refined[Recording]) -> None:
        self.errors = refined.errors
        self._use(refined.finer)

    def _use(self, recording: Recording) -> None:
        self._recording, self.tape, self.functional = (
            recording,
            recording.tape,
            recording.functional,
        )
        self._has_plain_adjoints = False

    def _values(self) -> list[np.ndarray]:
        return [get_values(control.tape_value()) for control in self.controls]

    def _replay_if_stale(self) -> None:
        """Replay if a control was updated, or if the last replay failed."""
        is_current = self._taped_values and all(
            map(np.array_equal, self._taped_values, self._values())
        )
        if anywhere(self._protocol.comm, not is_current):
            self([control.tape_value() for control in self.controls])

    def _update_problem(self, values: list[Any]) -> None:
        """Put the controls' new numbers in the problem, from which the solver takes its scaling."""
        protocol = self._protocol
        numbers = {
            key: float(get_values(value)[0])
            for key, value in zip(self._recorder.controls, values, strict=False)
            if isinstance(key, str)
            and key not in protocol.models[0].constitutive.perturbations
            and is_number(protocol.problem[key])
        }
        try:
            protocol.follow_numbers(numbers)
        except InputError as error:
            self._warn("legal", f"The replay goes on with a value that is not physical. {error}")
        if all(model.has_the_fields_of(model.meshed) for model in protocol.models):
            return
        keys, advice = ", ".join(numbers), "Record the run again at these values."
        if not self._had_inertia:
            raise SimulationError(f"{keys}: the recorded run has no inertia to replay. {advice}")
        self._warn(
            "inertia",
            f"{keys}: a new run would take the stabilisation with inertia where this replay takes "
            f"it without, or the other way round. The two differ by the mesh's error. {advice}",
        )
