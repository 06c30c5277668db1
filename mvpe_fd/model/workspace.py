"""The working Functions that the forms are written in, and what is loaded into them."""

from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..fem.assembly import set_values
from ..fem.spaces import Spaces
from .coefficients import Coefficients


class TimeLevel(NamedTuple):
    """This rank's state at time t, after a step that took `newton` iterations."""

    state: np.ndarray
    t: float = 0.0
    newton: int = 0
    ends_on_switch: bool = False

    @property
    def time_of_data(self) -> float:
        return Step(self.t, 0.0, 0.0, self.ends_on_switch).time_of_data


class Step(NamedTuple):
    """A step that ends at t: backward Euler, or BDF2 if it has a `ratio` to the step before.

    BDF2 is a backward Euler step of length `dt` from y° + `lead` (y° − y°°). A step that ends on a
    switch takes its data from just before.
    """

    t: float
    length: float
    ratio: float = 0.0
    ends_on_switch: bool = False

    @property
    def dt(self) -> float:
        return self.length * (1 + self.ratio) / (1 + 2 * self.ratio)

    @property
    def lead(self) -> float:
        return self.ratio**2 / (1 + 2 * self.ratio)

    @property
    def time_of_data(self) -> float:
        return self.t * (1 - 1e-13 * self.ends_on_switch)


class Workspace:
    """A step finds `unknown` from the `past` states, the latest first. Measures read `state`.

    Their values mean nothing between uses: whoever assembles a form loads them first.
    """

    def __init__(self, spaces: Spaces, coefficients: Coefficients, order: int) -> None:
        self.unknown = fd.Function(spaces.unknown)
        self.past = [fd.Function(spaces.state) for _ in range(order)]
        self.state = self.past[0]
        self._coefficients = coefficients

    def load(self, level: TimeLevel) -> None:
        set_values(self.state, level.state)
        self._coefficients.set_time(level.time_of_data)

    def load_past(self, recent: tuple[TimeLevel, ...]) -> None:
        """`recent` ends with the latest frame. Where it is too short, no step reads a level."""
        for age, function in enumerate(self.past):
            set_values(function, recent[max(0, len(recent) - 1 - age)].state)

    def load_step(self, step: Step) -> None:
        self._coefficients.set_time(step.time_of_data)
        self._coefficients.dt.dat.data[0] = step.dt
        self._coefficients.lead.dat.data[0] = step.lead
