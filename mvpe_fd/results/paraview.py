"""The ParaView series: the names of its VTU files, their reading, and the PVD file."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from .folder import write_text, writing

Arrays = Mapping[str, np.ndarray]
# If the pressure jumps: the vertex of each point in a file, and once read, its values by corner.
VERTEX, CORNER_PRESSURES = "mesh.vertex", "p.corners"
SMOOTH = ".smooth"  # ends the name of a cell array's values at the points
_HEAD = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n  <Collection>\n'
_TAIL = "  </Collection>\n</VTKFile>\n"


def step_path(folder: Path, step: int, kind: str = "fields") -> Path:
    return folder / kind / f"step_{step:06d}.vtu"


def mode_path(folder: Path, number: int) -> Path:
    """Return the file of the mode of an onset of buckling, counted from 1."""
    return folder / "modes" / f"onset_{number}.vtu"


def stored_steps(folder: Path, kind: str) -> dict[int, Path]:
    paths = {p.stem.removeprefix("step_"): p for p in folder.glob(f"{kind}/step_*.vtu")}
    return dict(sorted((int(number), p) for number, p in paths.items() if number.isdecimal()))


def read_vtu(path: Path) -> dict[str, np.ndarray]:
    """Read the mesh and the fields of one step. Vectors are cut to the mesh's dimension."""
    import meshio

    mesh = meshio.vtu.read(path)
    cells = mesh.cells[0].data
    at_points = {n: values for n, values in mesh.point_data.items() if not n.endswith(SMOOTH)}
    arrays = {"X": mesh.points, **at_points, **{n: v[0] for n, v in mesh.cell_data.items()}}
    for name, values in arrays.items():
        if values.ndim > 1 and values.shape[1] == 9:
            arrays[name] = values.reshape(-1, 3, 3)
        elif values.ndim > 1:
            arrays[name] = values[:, : cells.shape[1] - 1]
    if (vertices := arrays.pop(VERTEX, None)) is None:
        return arrays | {"cells": cells}
    p, copies = arrays["p"], np.bincount(vertices)
    arrays |= {n: arrays[n][: len(copies)] for n in ("X", *at_points) if n != VERTEX}
    merged = {"p": np.bincount(vertices, p) / copies, "cells": vertices[cells]}
    return arrays | merged | {CORNER_PRESSURES: p[cells]}


def write_series(folder: Path, frames: Sequence[tuple[int, float]], kind: str = "fields") -> None:
    """Write fields.pvd, or that of another `kind`, for frames given as (step, time)."""
    if frames:
        entries = "".join(_entry(step, t, kind) for step, t in frames)
        write_text(folder / f"{kind}.pvd", _HEAD + entries + _TAIL)


def index_stored_frames(folder: Path, times: Sequence[float]) -> None:
    """Write the PVD files anew, for the frames that are there. `times` are those of all steps."""
    times = list(times)
    for step in range(1, len(times)):  # ParaView would draw frames of one time over each other
        times[step] = max(times[step], times[step - 1] + 1e-12 * (times[step - 1] or 1e-3))
    for kind in ("fields", "tools"):
        write_series(folder, [(step, times[step]) for step in stored_steps(folder, kind)], kind)


def extend_series(folder: Path, step: int, t: float, kind: str = "fields") -> None:
    """Append a frame to a series without rewriting the earlier ones."""
    path = folder / f"{kind}.pvd"
    if not path.exists():
        write_series(folder, [(step, t)], kind)
        return
    text = (_entry(step, t, kind) + _TAIL).encode()
    with writing(path), path.open("r+b", buffering=0) as file:
        end = file.seek(-len(_TAIL), os.SEEK_END)
        try:
            while text:
                text = text[file.write(text) :]
        except OSError:  # to put the end back takes no new room
            file.seek(end)
            file.write(_TAIL.encode())
            file.truncate()
            raise


def _entry(step: int, t: float, kind: str) -> str:
    name = step_path(Path(), step, kind).as_posix()
    return f'    <DataSet timestep="{float(t)!r}" file="{name}"/>\n'
