"""Derivatives by the time of a switch, such as `stop` in t < stop.

A step ends on each switch. As a control moves one, the steps between the neighbouring stops stretch
with it. No comparison then changes its value, and the derivative flows through the steps' times and
lengths. Those are plain numbers, so their derivatives by the controls are taken as differences.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from ..case.unchecked_problem import has_plain_steps
from ..errors import InputError, SimulationError
from ..fem.assembly import Values, get_values, temporarily
from ..model.model import Model
from ..stepping.chosen_steps import switches_of, times_that_stay
from ..stepping.plans import Stretch

CHANGE = 1e-6  # of a control, for a first derivative
_SECOND_CHANGE = 1e-4


class MovingSwitches:
    """The switches of one run, which begins at the model's present numbers.

    `controls` are those that may move them. Each has the error to raise if it moves two switches
    apart, or "" if that does no harm.
    """

    def __init__(
        self, model: Model, controls: Mapping[Any, str], stops: Iterable[float] = ()
    ) -> None:
        self._model, self._given = model, controls
        self.controls = controls = {} if has_plain_steps(model.problem) else controls
        self._switches = switches_of(model) if controls else []
        self._stops = times_that_stay(model, stops) if controls else []
        self._stretches: dict[bytes, Stretch | None] = {}

    def stretch(self) -> Stretch:
        """Return the stretch of the steps for the controls' present values."""
        if (stretch := self._stretch()) and stretch.keeps_the_order:
            return stretch
        raise SimulationError("The replay cannot keep its steps, as a switch has passed a stop.")

    def slopes(self, numbers: Callable[[Stretch], Any]) -> Values:
        """Return the derivatives by each control of some numbers, which depend on the stretch."""
        found = {}
        for control, refusal in self.controls.items():
            change = CHANGE * size_of(self._model, control)
            values = [{control: get_values(control) + side * change} for side in (1, -1)]
            stretches = [self._stretch(own) for own in values]
            if not all(stretches) and refusal:
                raise InputError(refusal)
            ends, present = [], self._stretch()
            for own, stretch in zip(values, stretches, strict=True):
                with temporarily(own):
                    ends.append(np.array(numbers(stretch if all(stretches) else present)))  # type: ignore[arg-type]
            found[control] = (ends[0] - ends[1]) / (2 * change)
        return found

    def curvatures(self, numbers: Callable[[Stretch], Any], direction: Values) -> Values:
        """Return the derivatives of the `slopes` along a change of the controls."""
        along = {control: direction[control] for control in self.controls if control in direction}
        size = max(
            (abs(own[0]) / size_of(self._model, control) for control, own in along.items()),
            default=0,
        )
        change, ends = _SECOND_CHANGE / (size or 1), []
        for side in (1, -1):
            with temporarily({c: get_values(c) + side * change * own for c, own in along.items()}):
                ends.append(self.slopes(numbers))
        return {
            control: (ends[0][control] - ends[1][control]) / (2 * change) for control in ends[0]
        }

    def stuck(self) -> list[Any]:
        """Return the controls with which the steps do not stretch, though a switch may move."""
        if has_plain_steps(self._model.problem):
            return list(self._given)
        return [
            control
            for control in self.controls
            for side in (CHANGE, -CHANGE)
            if not self._stretch(
                {control: get_values(control) + side * size_of(self._model, control)}
            )
        ]

    def _stretch(self, values: Values | None = None) -> Stretch | None:
        """Return the stretch if some controls have other values, or None if switches come or go."""
        with temporarily(values or {}):
            key = b"".join(get_values(control).tobytes() for control in self.controls)
            if key not in self._stretches:
                moved = switches_of(self._model) if self.controls else []
                is_alike = len(moved) == len(self._switches)
                self._stretches[key] = (
                    Stretch(self._stops, self._switches, moved) if is_alike else None
                )
        return self._stretches[key]


class WithMovingSwitches:
    """The derivatives of an `operation`, with the chain rule through the `clocks` that it reads.

    `load` sets those for a stretch of the steps.
    """

    def __init__(
        self,
        operation: Any,
        switches: MovingSwitches,
        clocks: Sequence[fd.Function],
        load: Callable[[Stretch], Any],
    ) -> None:
        self._operation, self._switches, self._clocks, self._load = (
            operation,
            switches,
            clocks,
            load,
        )
        self._slopes = switches.slopes(self._readings)
        load(switches.stretch())

    def tangent(self, tangents: Values) -> Any:
        return self._operation.tangent(self._with_clocks(tangents))

    def adjoint(self, cotangent: Any, wanted: Sequence[fd.Function]) -> Values:
        gradients = self._operation.adjoint(cotangent, [*wanted, *self._clocks])
        return _sum(wanted, gradients, self._through_clocks(gradients, self._slopes))

    def second_order(
        self, cotangent: Any, tangents: Values, change: Any, wanted: Sequence[fd.Function]
    ) -> Values:
        curvatures = self._switches.curvatures(self._readings, tangents)
        self._load(self._switches.stretch())
        inputs, tangents = [*wanted, *self._clocks], self._with_clocks(tangents)
        first = self._operation.adjoint(cotangent, inputs)
        second = self._operation.second_order(cotangent, tangents, change, inputs)
        chained = (
            self._through_clocks(second, self._slopes),
            self._through_clocks(first, curvatures),
        )
        return _sum(wanted, second, *chained)

    def _readings(self, stretch: Stretch) -> list[float]:
        self._load(stretch)
        return [clock.dat.data_ro[0] for clock in self._clocks]

    def _with_clocks(self, tangents: Values) -> Values:
        changes = np.zeros(len(self._clocks))
        for control in tangents.keys() & self._slopes.keys():
            changes += self._slopes[control] * tangents[control]
        return tangents | dict(zip(self._clocks, changes[:, None], strict=True))

    def _through_clocks(self, gradients: Values, slopes: Values) -> Values:
        by_clocks = np.concatenate([gradients[clock] for clock in self._clocks])
        return {control: own @ by_clocks for control, own in slopes.items()}


def size_of(model: Model, control: Any) -> float:
    """Return a control's size. One that is zero is taken for a time."""
    return abs(get_values(control)[0]) or model.problem.time.end


def _sum(wanted: Sequence[fd.Function], *parts: Values) -> Values:
    return {
        key: np.sum([np.atleast_1d(part[key]) for part in parts if key in part], axis=0)
        for key in wanted
    }
