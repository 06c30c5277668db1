"""The algebraic equations of a step: the assembled residual, with Dirichlet rows z − g."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from ..model.assembly import Vector
from ..model.model import Model
from .scaling import Scaling


class Equations:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.residual = Vector(model.space, *model.residual)
        self._dirichlet = Vector(model.space, model.dirichlet)
        self.held_weights = Vector(model.space, model.dirichlet_weights)()
        self.held = self.held_weights > 0
        self.scaling = Scaling(model, self.held)

        # Halfway too: a cell that is turned inside out twice has a positive volume again.
        u, w = model.displacement, ufl.split(model.unknown)[0]
        halfway = model.fields_of(model.unknown, u + model.coefficients.dt * w / 2)
        smallest = ufl.min_value(model.new_fields.volume_ratio, halfway.volume_ratio)
        cells = model.domain.cell_space
        self._volumes = Vector(cells, smallest * fd.TestFunction(cells) * model.rule.dx(0))

    @cached_property
    def node_weights(self) -> np.ndarray:
        return Vector(self.model.space, self.model.initial_weights)()

    def held_values(self) -> np.ndarray:
        return self._dirichlet()[self.held] / self.held_weights[self.held]

    def inverts_a_cell(self) -> bool:
        return any(self.model.comm.allgather(not (self._volumes() > 0).all()))

    def new_vector(self) -> fd.PETSc.Vec:
        return fd.PETSc.Vec().createMPI((len(self.held), None), comm=self.model.space.comm)
