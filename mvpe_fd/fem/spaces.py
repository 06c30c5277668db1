"""The function spaces of the state's fields, and the place of each in a flat array."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from ..case.quantities import SCALAR, TENSOR, VECTOR
from ..mesh.nodes import Nodes
from ..parallel import Rows, largest
from ..physics.state_fields import BROKEN_PRESSURE, ELIMINATED, INNER, SOLVED, StateField
from .assembly import owned_size, set_values
from .domain import Domain
from .lumping import Lumping

Symbols = dict[str, Expr]  # by the name of the field
# The stored entries of a symmetric tensor, by their count. Four are those of axisymmetry.
_ENTRIES = {
    1: [(0, 0)],
    3: [(0, 0), (0, 1), (1, 1)],
    4: [(0, 0), (0, 1), (1, 1), (2, 2)],
    6: [(0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2)],
}


class Spaces:
    """The function spaces: `unknown` for the fields that Newton's method finds, `state` for all.

    A state is stored as one flat array of this rank's values. `slices` tells where each field lies
    in it, and `solved` is the slice of the unknown's fields, which come first: w, p, and the names
    in `inner`, `eliminated` and `in_block`. The first and the last of these lists are each stored
    as one vector, so that their fields share kernels. `pressure` is the slice of p and the inner
    pressures, and `block` that of the last list.
    """

    def __init__(self, domain: Domain, fields: Sequence[StateField]) -> None:
        self._domain, self.fields = domain, {field.name: field for field in fields}
        self.eliminated = [field.name for field in fields if field.role == ELIMINATED]
        self.inner = [field.name for field in fields if field.role == INNER]
        self.in_block = [f.name for f in fields if f.role == SOLVED and f.name not in ("w", "p")]
        self.solved_names = ["w", "p", *self.inner, *self.eliminated, *self.in_block]
        self.names = list(dict.fromkeys([*self.solved_names, *self.fields]))
        self._spaces = {name: self._space(self.fields[name]) for name in self.names}
        self._vectors = [self.inner, self.in_block]
        vector_of = {name: names for names in self._vectors for name in names}
        groups = itertools.groupby(self.names, lambda name: vector_of.get(name, [name]))
        self._groups = [names for names, _ in groups]
        parts = [
            fd.VectorFunctionSpace(domain.mesh, "CG", 1, dim=len(g))
            if g in self._vectors
            else self[g[0]]
            for g in self._groups
        ]
        self.unknown = fd.MixedFunctionSpace(
            parts[: sum(g[0] in self.solved_names for g in self._groups)]
        )
        self.state = fd.MixedFunctionSpace(parts)
        self.slices: dict[str, slice] = {}
        self.size = 0
        self._lumpings: dict[tuple[str, int], Lumping] = {}
        for names, part in zip(self._groups, parts, strict=True):
            start, self.size = self.size, self.size + owned_size(part)
            self.slices |= {n: slice(start + i, self.size, len(names)) for i, n in enumerate(names)}
        self.solved = slice(0, self.slices[self.solved_names[-1]].stop)
        self.pressure = slice(self.slices["p"].start, self.slices[["p", *self.inner][-1]].stop)
        before_the_block = self.solved_names[-1 - len(self.in_block)]
        self.block = slice(self.slices[before_the_block].stop, self.solved.stop)

    def __getitem__(self, name: str) -> WithGeometry:
        return self._spaces[name]

    def shown(self, name: str) -> str:
        """Return the field that holds a field's values as the results have them."""
        return BROKEN_PRESSURE if name == "p" and BROKEN_PRESSURE in self.fields else name

    def nodes(self, name: str) -> Nodes:
        return self._domain.nodes(self[name])

    def lumping(self, name: str) -> Lumping:
        element = self.fields[name].element
        if element not in self._lumpings:
            self._lumpings[element] = Lumping(self._domain, self[name])
        return self._lumpings[element]

    @cached_property
    def spacings(self) -> np.ndarray:
        """For each entry of the velocity, about the distance from its node to the nearest ones."""
        lumping = self.lumping("w")
        return np.sqrt(lumping.volumes / lumping.stiffness(1.0)).repeat(self["w"].block_size)

    def symbols(self, mixed: Any) -> Symbols:
        """Split a mixed Function or test function by field, with tensors as full matrices."""
        found: Symbols = {}
        for names, part in zip(self._groups, ufl.split(mixed), strict=False):
            if names in self._vectors:
                found |= zip(names, part, strict=True)
            else:
                found[names[0]] = as_matrix(part) if self.fields[names[0]].rank == TENSOR else part
        return found

    def at_nodes(self, name: str, state: np.ndarray) -> np.ndarray:
        """Return a view of one field of a state, with a row for each node."""
        return state[self.slices[name]].reshape(-1, self[name].block_size)

    def number(self, name: str, state: np.ndarray) -> float:
        """Return a field that has the same value in all cells."""
        return largest(self._domain.comm, state[self.slices[name]])

    def rows(self, name: str, state: np.ndarray) -> Rows:
        """Return one field with the numbers of this rank's nodes, and tensors as full matrices."""
        rank, values = self.fields[name].rank, self.at_nodes(name, state)
        if rank == TENSOR:
            places = np.array(unpack(range(1, values.shape[1] + 1)))
            values = np.where(places > 0, values[:, places - 1], 0.0)
        return Rows(self._domain.ids(self[name]), values[:, 0] if rank == SCALAR else values)

    def plain_rows(self, name: str, state: np.ndarray) -> Rows:
        """Return one field as results have it: at the vertices, or else its mean in each cell."""
        (ids, values), nodes = self.rows(name, state), self.nodes(name)
        if nodes.is_continuous:
            is_vertex = ids < len(self._domain.geometry.points)
            return Rows(ids[is_vertex], values[is_vertex])
        count = len(nodes.places)
        return Rows(
            ids[::count] // count, values.reshape(-1, count, *values.shape[1:]).mean(axis=1)
        )

    def function(self, name: str, state: np.ndarray) -> fd.Function:
        """Return one field as a Function of its own, with tensors as full matrices."""
        field, space, values = self.fields[name], self[name], self.rows(name, state).values
        if field.rank == TENSOR:
            space = fd.TensorFunctionSpace(
                self._domain.mesh, self.element(field.name), shape=values.shape[1:]
            )
        return set_values(fd.Function(space, name=name), values.ravel())

    def share_of(self, name: str, whole: np.ndarray) -> np.ndarray:
        """Return this rank's part of one field of a state, from the `rows` of all ranks."""
        values = whole[self._domain.ids(self[name])]
        if self.fields[name].rank == TENSOR:
            rows, columns = np.transpose(_ENTRIES[self[name].block_size])
            values = values[:, rows, columns]
        return values.ravel()

    def _space(self, field: StateField) -> WithGeometry:
        mesh, dimension = self._domain.mesh, self._domain.geometry.dimension
        if field.rank == SCALAR:
            return fd.FunctionSpace(mesh, self.element(field.name))
        hoop = self._domain.geometry.is_axisymmetric
        entries = dimension if field.rank == VECTOR else dimension * (dimension + 1) // 2 + hoop
        return fd.VectorFunctionSpace(mesh, self.element(field.name), dim=entries)

    def element(self, name: str) -> Any:
        """Return a field's element. DG1 gets its nodes at the corners, which is not the default."""
        (family, degree), cell = self.fields[name].element, self._domain.mesh.ufl_cell()
        variant = "equispaced" if (family, degree) == ("DG", 1) else None
        return fd.FiniteElement(family, cell, degree, variant=variant)


def as_matrix(packed: Any) -> Expr:
    return ufl.as_matrix(unpack(packed))


def unpack(packed: Any) -> list[list[Any]]:
    """Return the rows of the symmetric matrix whose entries are stored in `packed`."""
    stored = dict(zip(_ENTRIES[len(packed)], packed, strict=True))
    axes = range(max(stored)[0] + 1)
    return [[stored.get((min(i, j), max(i, j)), 0) for j in axes] for i in axes]
