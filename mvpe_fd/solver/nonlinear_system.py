"""The algebraic equations of a `Scheme`, assembled."""

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ..fem.assembly import Vector, set_values
from ..model.model import Model
from ..model.scheme import Explicit, Scheme
from ..physics.state_fields import REACTIONS
from .buckling.geometric_stiffness import Damping


class ExplicitRows:
    """Assembles the values of an `Explicit`. `rows` masks those that it sets.

    `weights` is infinite in all other rows, so that dividing by it gives zero there.
    """

    def __init__(self, space: WithGeometry, explicit: Explicit) -> None:
        self._weighted = Vector(space, explicit.values)
        weights = Vector(space, explicit.weights)()
        self.rows = weights > 0
        self.weights = np.where(self.rows, weights, np.inf)

    def __call__(self) -> np.ndarray:
        return self._weighted() / self.weights


class NonlinearSystem:
    """Assembles a scheme's residual, prescribed values and updates.

    `constrained` masks the prescribed rows. Reactions are taken there, or in `with_reactions`.
    Newton's method adds the artificial `damping`, while there is one.
    """

    def __init__(
        self, model: Model, scheme: Scheme, with_reactions: np.ndarray | None = None
    ) -> None:
        self.model, self.scheme, spaces = model, scheme, model.spaces
        self.residual = Vector(spaces.unknown, *scheme.residual)
        self.prescribed = ExplicitRows(spaces.unknown, scheme.prescribed)
        self.updates = ExplicitRows(spaces.state, scheme.updates)
        self.constrained = self.prescribed.rows
        self.damping: Damping | None = None
        with_reactions = self.constrained if with_reactions is None else with_reactions
        # The rows of the residual that are reactions, and their places in the state.
        own = {name: np.flatnonzero(with_reactions[spaces.slices[name]]) for name in REACTIONS}
        self.reacting = np.concatenate([spaces.slices[n].start + own[n] for n in own])
        self.reactions = np.concatenate([spaces.slices[REACTIONS[n]].start + own[n] for n in own])

    def complete(self, solution: np.ndarray, residual: np.ndarray | None = None) -> np.ndarray:
        """Return the whole new state, from the unknown's fields and all that follows from them."""
        set_values(self.model.work.unknown, solution)
        state = self.updates()
        state[self.model.spaces.solved] = solution
        state[self.reactions] = (self.residual() if residual is None else residual)[self.reacting]
        return state

    def new_vector(self) -> fd.PETSc.Vec:
        return fd.PETSc.Vec().createMPI(
            (len(self.constrained), None), comm=self.model.spaces.unknown.comm
        )
