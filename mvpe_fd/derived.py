"""Fields that follow from a state, as means over each cell."""

import firedrake as fd
import numpy as np
import ufl

from .model.assembly import Vector, put
from .model.model import Model


class DerivedFields:
    """Evaluates the state that is loaded in the model's `known` and `displacement`."""

    def __init__(self, model: Model) -> None:
        f = model.fields
        fields = {"stress": f.stress, "darcy_flux": f.darcy_flux, "volume_ratio": f.volume_ratio}
        self._model, self._shapes = model, {name: field.ufl_shape for name, field in fields.items()}
        entries = [
            field[index] for field in fields.values() for index in np.ndindex(field.ufl_shape)
        ]
        self._values = fd.Function(fd.VectorFunctionSpace(model.mesh, "DG", 0, dim=len(entries)))
        space = self._values.function_space()
        means = ufl.inner(ufl.as_vector(entries), fd.TestFunction(space)) / ufl.CellVolume(
            model.mesh
        )
        self._means = Vector(space, means * model.rule.dx(1))

    def __call__(self) -> dict[str, np.ndarray]:
        """For the whole mesh, on every rank."""
        table, fields = self._model.domain.gather(put(self._values, self._means())), {}
        for name, shape in self._shapes.items():
            columns, table = np.hsplit(table, [int(np.prod(shape))])
            fields[name] = columns.reshape(-1, *shape)
        return fields
