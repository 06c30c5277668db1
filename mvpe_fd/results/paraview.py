"""VTU files on the initial mesh, and the PVD file that makes them a time series."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from .folder import replacing, write_text

Arrays = Mapping[str, np.ndarray]


def step_path(folder: Path, step: int) -> Path:
    return folder / "fields" / f"step_{step:06d}.vtu"


def write_vtu(
    path: Path, points: np.ndarray, cells: np.ndarray, at_vertices: Arrays, in_cells: Arrays
) -> None:
    import meshio

    # ParaView integrates with signed volumes.
    cells, corners = cells.copy(), points[cells]
    inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    cells[inverted, :2] = cells[inverted, 1::-1]
    mesh = meshio.Mesh(
        _in_3d(points),
        [(("line", "triangle", "tetra")[points.shape[1] - 1], cells)],
        point_data={name: _in_3d(values) for name, values in at_vertices.items()},
        cell_data={name: [_in_3d(values)] for name, values in in_cells.items()},
    )
    with replacing(path) as partial:
        path.parent.mkdir(exist_ok=True)
        meshio.vtu.write(partial, mesh, compression=None)


def read_vtu(path: Path) -> dict[str, np.ndarray]:
    """The mesh, u and p of one step, named as in final.npz."""
    import meshio

    mesh = meshio.vtu.read(path)
    cells, data = mesh.cells[0].data, mesh.point_data
    axes = slice(cells.shape[1] - 1)
    return {"X": mesh.points[:, axes], "cells": cells, "u": data["u"][:, axes], "p": data["p"]}


def write_series(folder: Path, frames: Sequence[tuple[int, float]]) -> None:
    """`frames` are (step, time)."""
    entries = "".join(
        f'    <DataSet timestep="{t!r}" file="{step_path(Path(), step).as_posix()}"/>\n'
        for step, t in frames
    )
    write_text(
        folder / "fields.pvd",
        '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n'
        f"  <Collection>\n{entries}  </Collection>\n</VTKFile>\n",
    )


def _in_3d(values: np.ndarray) -> np.ndarray:
    """Vectors get 3 components and tensors all 9: ParaView mislabels packed ones."""
    if values.ndim == 1:
        return values
    padding = [(0, 0)] + [(0, 3 - values.shape[1])] * (values.ndim - 1)
    return np.pad(values, padding).reshape(len(values), -1)
