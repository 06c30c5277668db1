"""The algebraic equations of a scheme: the assembled residual, with prescribed rows z − g."""

from typing import Any

import firedrake as fd
import numpy as np

from ..fem.assembly import Vector, set_values
from ..inputs.state_fields import REACTIONS
from ..model.model import Model
from ..model.step_forms import Explicit, Scheme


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


class NonlinearSystem:
    """`held` are its prescribed rows, and `bearing` those that a step prescribes."""

    def __init__(self, model: Model, scheme: Scheme, bearing: np.ndarray | None = None) -> None:
        self.model, self.scheme, spaces = model, scheme, model.spaces
        self.residual = Vector(spaces.unknown, *scheme.residual)
        self.prescribed = ExplicitRows(spaces.unknown, scheme.prescribed)
        self.updates = ExplicitRows(spaces.state, scheme.updates)
        self.held = self.prescribed.rows
        bearing = self.held if bearing is None else bearing
        # The rows of the residual that are reactions, and their places in the state.
        own = {name: np.flatnonzero(bearing[spaces.slices[name]]) for name in REACTIONS}
        self.reacting = np.concatenate([spaces.slices[n].start + own[n] for n in own])
        self.reactions = np.concatenate(
            [spaces.slices[REACTIONS[n].name].start + own[n] for n in own]
        )

    def complete(self, solution: np.ndarray, residual: np.ndarray | None = None) -> np.ndarray:
        """The new state: the solved fields, and all that follows from them."""
        set_values(self.model.work.unknown, solution)
        state = self.updates()
        state[self.model.spaces.solved] = solution
        state[self.reactions] = (self.residual() if residual is None else residual)[self.reacting]
        return state

    def new_vector(self) -> fd.PETSc.Vec:
        return fd.PETSc.Vec().createMPI((len(self.held), None), comm=self.model.spaces.unknown.comm)
