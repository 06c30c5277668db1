"""The working Functions that the forms are written in."""

from typing import NamedTuple

import firedrake as fd
import numpy as np

from .assembly import put
from .coefficients import Coefficients
from .spaces import Spaces


class Frame(NamedTuple):
    """This rank's state at time t, after a step of length dt that took `newton` iterations."""

    state: np.ndarray
    t: float = 0.0
    dt: float = 0.0
    newton: int = 0


class Workspace:
    """A step finds `unknown` from `state`, and measures read `state`.

    Their values mean nothing between uses: whoever assembles a form loads them first.
    """

    def __init__(self, spaces: Spaces, coefficients: Coefficients) -> None:
        self.unknown, self.state = fd.Function(spaces.unknown), fd.Function(spaces.state)
        self._coefficients = coefficients

    def load(self, state: np.ndarray, t: float, dt: float | None = None) -> None:
        put(self.state, state)
        self._coefficients.set_time(t, dt)
