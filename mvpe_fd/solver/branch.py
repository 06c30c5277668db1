"""Tells the physical solution of a step from the other roots of its equations."""

import firedrake as fd
import ufl

from ..model.assembly import Vector
from ..model.model import Model


class Branch:
    """It judges the workspace's unknown."""

    def __init__(self, model: Model) -> None:
        self._comm, new, old = model.comm, model.forms.new, model.forms.old
        # Halfway too: a cell that is turned inside out twice has a positive volume again.
        halfway = new.replace(displacement=(old.displacement + new.displacement) / 2)
        smallest = ufl.min_value(new.volume_ratio, halfway.volume_ratio)
        cells = model.domain.cell_space
        self._volumes = Vector(cells, smallest * fd.TestFunction(cells) * model.forms.rule.dx(0))

    def inverts_a_cell(self) -> bool:
        return any(self._comm.allgather(not (self._volumes() > 0).all()))
