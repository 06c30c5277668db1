"""The algebraic equations of a scheme: the assembled residual, with prescribed rows z − g."""

from typing import Any

import firedrake as fd
import numpy as np

from ..model.assembly import Vector, put
from ..model.model import Model
from ..model.step import Explicit, Scheme


class ExplicitRows:
    """The `rows` that an `Explicit` sets, and their `weights`, which are infinite elsewhere."""

    def __init__(self, space: Any, explicit: Explicit) -> None:
        self._weighted = Vector(space, explicit.values)
        weights = Vector(space, explicit.weights)()
        self.rows = weights > 0
        self.weights = np.where(self.rows, weights, np.inf)

    def __call__(self) -> np.ndarray:
        """The values, and zero in the other rows."""
        return self._weighted() / self.weights


class Equations:
    def __init__(self, model: Model, scheme: Scheme) -> None:
        self.model, self.scheme = model, scheme
        self.residual = Vector(model.spaces.unknown, *scheme.residual)
        self.prescribed = ExplicitRows(model.spaces.unknown, scheme.prescribed)
        self.updates = ExplicitRows(model.spaces.state, scheme.updates)
        self.held = self.prescribed.rows

    def complete(self, solution: np.ndarray) -> np.ndarray:
        """The new state: the solved fields, and the updates that follow from them."""
        put(self.model.work.unknown, solution)
        state = self.updates()
        state[self.model.spaces.solved] = solution
        return state

    def new_vector(self) -> fd.PETSc.Vec:
        return fd.PETSc.Vec().createMPI((len(self.held), None), comm=self.model.spaces.unknown.comm)
