"""Writing one VTU file, with points and cells in the order of the mesh."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from ..case.output_times import is_thinned
from ..case.sections import Output
from ..mesh.geometry import Geometry
from ..parallel import Comm, Rows, on_root
from .folder import replacing
from .paraview import SMOOTH, VERTEX
from .smoothing import smoothed, split_vertices

_CELL_TYPES = {1: "line", 2: "triangle", 3: "tetra"}


class Grid:
    """A writer of fields on one mesh. The first rank gathers and writes them.

    If fields jump between cells of different `labels`, a vertex there has a point for each. The
    further points come last, and the array `VERTEX` tells the vertex of every point.
    """

    def __init__(
        self, geometry: Geometry, comm: Comm | None, output: Output, labels: np.ndarray
    ) -> None:
        self._geometry, self._comm, self._output = geometry, comm, output
        self._vertices, self._corners = split_vertices(geometry.cells, labels)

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
        point_data = {name: values[self._vertices] for name, values in point_data.items()}
        if jumping is not None:
            point_data["p"][self._corners.ravel()] = jumping
        if len(self._vertices) > len(self._geometry.points):
            point_data[VERTEX] = self._vertices
        split = Geometry(self._geometry.points[self._vertices], self._corners)
        for name in ("stress", "volume_ratio") if self._output.smooth and cell_data else ():
            point_data[name + SMOOTH] = smoothed(split, cell_data[name])
        mesh = meshio.Mesh(
            _in_3d(split.points),
            [(_CELL_TYPES[self._geometry.dimension], self._cells)],
            {name: _in_3d(values) for name, values in point_data.items()},
            {name: [_in_3d(values)] for name, values in cell_data.items()},
        )
        with replacing(path) as partial:
            path.parent.mkdir(exist_ok=True)
            # Compression costs more than a small step, so it is used only when output is thinned.
            meshio.vtu.write(
                partial, mesh, compression="zlib" if is_thinned(self._output) else None
            )

    @cached_property
    def _cells(self) -> np.ndarray:
        """Each with a positive orientation, since ParaView integrates with signed volumes."""
        cells, corners = self._corners.copy(), self._geometry.points[self._geometry.cells]
        inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
        cells[inverted, :2] = cells[inverted, 1::-1]
        return cells


def _in_3d(values: np.ndarray) -> np.ndarray:
    """Pad vectors to 3 components and tensors to 9. ParaView mislabels those with 6."""
    if values.ndim == 1:
        return values
    padded = np.zeros((len(values), *[3] * (values.ndim - 1)))
    padded[tuple(map(slice, values.shape))] = values
    return padded.reshape(len(values), 3 ** (values.ndim - 1))
