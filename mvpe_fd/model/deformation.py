"""The gradients of the displacement and the pressure in each cell, to judge steps by."""

from collections import deque

import firedrake as fd
import numpy as np
import ufl

from ..fem.assembly import set_values
from ..fem.cell_values import CellTable
from ..parallel import total
from .model import Model
from .workspace import TimeLevel


class Deformation:
    """Evaluates ∇₀u, ∇₀p and J for any time level, in this rank's cells."""

    def __init__(self, model: Model) -> None:
        self._model, self._volumes = model, model.domain.own.true_volumes
        self._fields = {name: fd.Function(model.spaces[name]) for name in ("u", "p")}
        gradients = {name: ufl.grad(field) for name, field in self._fields.items()}
        stretched = model.old.replace(displacement=self._fields["u"])
        self._table = CellTable(model.domain, gradients | {"J": stretched.volume_ratio})
        self._recent: deque[tuple[np.ndarray, dict[str, np.ndarray]]] = deque(maxlen=2)

    def gradient(self, name: str, level: TimeLevel) -> np.ndarray:
        """Return the gradient of "u", or of the continuous pressure "p"."""
        return self._values(level)[name]

    def volume_ratios(self, level: TimeLevel) -> np.ndarray:
        return self._values(level)["J"]

    def size(self, level: TimeLevel) -> float:
        """Return ∫ |∇₀u| dX. In a confined column, that is the change of the volume."""
        return self.integral(_norms(self.gradient("u", level)))

    def changes(self, old: TimeLevel, new: TimeLevel) -> np.ndarray:
        """Return the size of a step's strain and rotation, in each cell."""
        before = self.gradient("u", old)
        return _norms(self.gradient("u", new) - before)

    def typical_change(self, old: TimeLevel, new: TimeLevel) -> float:
        """Return the mean of `changes`, in which a cell counts by the energy that it takes up."""
        changes = self.changes(old, new)
        return self.integral(changes**3) / (self.integral(changes**2) or 1.0)

    def _values(self, level: TimeLevel) -> dict[str, np.ndarray]:
        for state, values in self._recent:
            if state is level.state:
                return values
        for name, field in self._fields.items():
            set_values(field, level.state[self._model.spaces.slices[name]])
        self._recent.append((level.state, self._table()))
        return self._recent[-1][1]

    def integral(self, values: np.ndarray) -> float:
        return float(total(self._model.comm, self._volumes @ values))


def _norms(matrices: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("cij,cij->c", matrices, matrices))
