"""The Functions that the forms are written in, and the states and steps that are put in them."""

from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..fem.assembly import set_values
from ..fem.spaces import Spaces
from .coefficients import Coefficients
from .stability import Perturbation, Stability


class TimeLevel(NamedTuple):
    """This rank's state at time t, as a flat array, after a step of `newton` iterations."""

    state: np.ndarray
    t: float = 0.0
    newton: int = 0
    ends_on_switch: bool = False
    stability: Stability = Stability()

    @property
    def time_of_data(self) -> float:
        return Step(self.t, 0.0, 0.0, self.ends_on_switch).time_of_data


class Step(NamedTuple):
    """A step that ends at t. It is backward Euler, or BDF2 if it has a `ratio` to the step before.

    BDF2 is written as a backward Euler step of length `dt` that starts from y° + `extrapolation`
    (y° − y°°). A switch is a time at which a load jumps or has a kink.

    The rest is for steps that adapt. A step `is_sudden` if it is one of the short ones after a
    switch. `retardation` is the time constant with which these take a large jump. `lag` is the
    time within which a prescribed displacement is caught up with, while its velocity is followed.

    A step `is_trial` if the next one `is_repeat` of it, with the stiffness that it has found. An
    extrapolation of −1 takes the repeat back to the trial's start. `stage` is the index of its
    stage, in whose own time t counts. A `push` is added to its result, to start a buckle. A
    recorded step notes whether its result `was_stable`.
    """

    t: float
    length: float
    ratio: float = 0.0
    ends_on_switch: bool = False
    is_sudden: bool = False
    retardation: float = 0.0
    lag: float = 0.0
    is_trial: bool = False
    is_repeat: bool = False
    stage: int = 0
    push: Perturbation | None = None
    was_stable: bool = False

    @property
    def dt(self) -> float:
        return self.length * (1 + self.ratio) / (1 + 2 * self.ratio)

    @property
    def extrapolation(self) -> float:
        return -1.0 if self.is_repeat else self.ratio**2 / (1 + 2 * self.ratio)

    @property
    def levels(self) -> int:
        """The number of past levels that it needs."""
        return 2 if self.ratio or self.is_repeat else 1

    @property
    def time_of_data(self) -> float:
        """The time at which loads are taken: if the step ends on a switch, just before it."""
        return self.t * (1 - 1e-13) if self.ends_on_switch else self.t


class Workspace:
    """The Functions in the forms: a step's `unknown`, and the `past` states, the latest first.

    Measures read `state`, which is the latest of these. Forms are compiled once for these
    Functions, so whoever assembles one must first load the values that it should see.

    An equilibrium is found by steps that the fast processes take as `dilation` times as long.
    """

    def __init__(self, spaces: Spaces, coefficients: Coefficients, levels: int) -> None:
        self.unknown = fd.Function(spaces.unknown)
        self.past = [fd.Function(spaces.state) for _ in range(levels)]
        self.state = self.past[0]
        self.step, self.dilation = Step(0.0, 1.0), 1.0  # the step that was loaded last
        self._coefficients = coefficients

    def load(self, level: TimeLevel) -> None:
        set_values(self.state, level.state)
        self._coefficients.set_time(level.time_of_data)

    def load_past(self, recent: tuple[TimeLevel, ...]) -> None:
        """Load the `recent` levels, which end with the latest. BDF2's first step has only one."""
        for age, function in enumerate(self.past):
            set_values(function, recent[max(0, len(recent) - 1 - age)].state)

    def load_step(self, step: Step) -> None:
        self._coefficients.set_time(step.time_of_data)
        self.step = step
        self._coefficients.dt.dat.data[0] = step.dt * self.dilation
        self._coefficients.extrapolation.dat.data[0] = step.extrapolation
        self._coefficients.retardation.dat.data[0] = step.retardation * self.dilation
        self._coefficients.lag.dat.data[0] = step.lag
