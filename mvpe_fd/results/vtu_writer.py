"""Writing one VTU file, with points and cells in the order of the mesh."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from ..mesh.geometry import Geometry
from ..parallel import Comm, Rows, on_root
from .folder import replacing
from .paraview import VERTEX

_CELL_TYPES = {1: "line", 2: "triangle", 3: "tetra"}


class Grid:
    """A writer of fields on one mesh. The first rank gathers and writes them.

    If the pressure jumps between cells of different `colours`, a vertex there has a point for each.
    The further points come last, and the array `VERTEX` tells the vertex of every point.
    """

    def __init__(
        self, geometry: Geometry, comm: Comm | None, is_packed: bool, colours: Any = None
    ) -> None:
        self._geometry, self._comm, self._is_packed = geometry, comm, is_packed
        self._vertices, self._corners = np.arange(len(geometry.points)), geometry.cells
        if colours is not None:
            self._vertices, self._corners = _split(geometry.cells, colours)

    def write(
        self,
        path: Path,
        at_vertices: Mapping[str, Rows],
        in_cells: Mapping[str, Rows],
        corner_pressures: Rows | None = None,
    ) -> None:
        point_data, cell_data = (
            {name: rows.on_first_rank(self._comm) for name, rows in arrays.items()}
            for arrays in (at_vertices, in_cells)
        )
        jumping = corner_pressures and corner_pressures.on_first_rank(self._comm)
        on_root(self._comm, lambda: self._write(path, point_data, cell_data, jumping))

    def _write(
        self, path: Path, point_data: Mapping[str, Any], cell_data: Mapping[str, Any], jumping: Any
    ) -> None:
        if jumping is not None:
            point_data = {name: values[self._vertices] for name, values in point_data.items()}
            point_data["p"][self._corners.ravel()], point_data[VERTEX] = jumping, self._vertices
        mesh = meshio.Mesh(
            _in_3d(self._geometry.points[self._vertices]),
            [(_CELL_TYPES[self._geometry.dimension], self._cells)],
            {name: _in_3d(values) for name, values in point_data.items()},
            {name: [_in_3d(values)] for name, values in cell_data.items()},
        )
        with replacing(path) as partial:
            path.parent.mkdir(exist_ok=True)
            meshio.vtu.write(partial, mesh, compression="zlib" if self._is_packed else None)

    @cached_property
    def _cells(self) -> np.ndarray:
        """Each with a positive orientation, since ParaView integrates with signed volumes."""
        cells, corners = self._corners.copy(), self._geometry.points[self._geometry.cells]
        inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
        cells[inverted, :2] = cells[inverted, 1::-1]
        return cells


def _split(cells: np.ndarray, colours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertex of each point, and the points of each cell."""
    pairs, corners = np.unique(
        cells * (count := colours.max() + 1) + colours[:, None], return_inverse=True
    )
    vertices = pairs // count
    order = np.argsort(np.diff(vertices, prepend=-1) == 0, kind="stable")
    return vertices[order], order.argsort()[corners].reshape(cells.shape)


def _in_3d(values: np.ndarray) -> np.ndarray:
    """Pad vectors to 3 components and tensors to 9. ParaView mislabels those with 6."""
    if values.ndim == 1:
        return values
    padded = np.zeros((len(values), *[3] * (values.ndim - 1)))
    padded[tuple(map(slice, values.shape))] = values
    return padded.reshape(len(values), 3 ** (values.ndim - 1))
