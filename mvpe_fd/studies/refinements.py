"""The finer problems of a study of convergence, and what the finest of them needs."""

from __future__ import annotations

import numpy as np

from ..case.problem import Problem
from ..case.sections import Box, MeshFile, order_of
from ..case.settings import MAX_CELLS
from ..errors import InputError
from ..mesh.checks.resources import fits_in_memory, memory, size_text
from ..mesh.meshed_problem import MeshedProblem

LEVELS = (1, 2)  # how often cells and steps are halved


def with_finer_mesh(problem: Problem, level: int) -> Problem:
    return problem.replace({"mesh.refine": (problem.mesh.refine or 0) + level})


def with_finer_steps(problem: Problem, level: int, times: np.ndarray) -> Problem:
    """Return the problem with steps that are about 2^level times as short as those to `times`."""
    time = problem.time
    if time.tolerance:
        return problem.replace({"time.tolerance": time.tolerance / 2 ** (level * order_of(time))})
    if np.allclose(np.diff(times), time.step or 0, rtol=1e-6, atol=0):
        return problem.replace({"time.step": (time.step or 0) / 2**level})
    # A shorter time.step would leave the steps between close stops as they are.
    rows = np.arange(2**level * (len(times) - 1)) / 2**level
    return problem.replace({"time.stops": np.interp(rows[1:], range(len(times)), times).tolist()})


def forecast(meshed: MeshedProblem, ranks: int) -> str:
    """Say what the finest runs need, or raise InputError if they cannot be made."""
    problem, geometry, time = meshed.problem, meshed.geometry, meshed.problem.time
    if not isinstance(problem.mesh, Box | MeshFile):
        raise InputError("mesh: a Firedrake mesh cannot be refined. Give a Box or a MeshFile.")
    if time.tolerance and time.tolerance < (least := 1e-7 * 4 ** order_of(time)):
        raise InputError(f"time.tolerance: it cannot be refined. Give at least {least:g}.")
    factor = 4**geometry.dimension
    cells = factor * len(geometry.cells)
    needed = size_text(memory(problem, geometry.dimension, cells, ranks))
    need = f"{cells:,} cells, and needs about {needed} of memory in each of {ranks} process(es)"
    if cells > MAX_CELLS or not fits_in_memory(meshed, ranks, 1, factor):
        raise InputError(
            f"mesh: the finest run has {need}, which cannot fit. Study a coarser mesh, and divide "
            "its error by 2 to the power of the order for each halving."
        )
    lines = [
        f"The finest run has {need}.",
        f"The study takes at least {7 + 2**geometry.dimension + factor} times as long as one run.",
    ]
    if isinstance(problem.mesh, MeshFile):
        lines.append(
            "Refining straight cells keeps their faceted boundary. Only with cells of second order "
            "is the error of a curved side or interface in these estimates."
        )
    return "\n".join(lines)


def staircases(meshed: MeshedProblem) -> list[str]:
    """Return the keys `where` whose edge runs through cells or facets, and not between them."""
    geometry, found = meshed.geometry, []
    for key, text in meshed.problem.selections():
        where = meshed.problem.definitions.parse(text)
        is_region = key.startswith("regions")
        corners = geometry.points[geometry.cells if is_region else geometry.facets]
        centres = corners.mean(axis=1)
        near_corners = 0.99 * corners.transpose(1, 0, 2) + 0.01 * centres
        at_centres, *others = (meshed.holds(where, points) for points in (centres, *near_corners))
        if any(np.any(own != at_centres) for own in others) and not (
            is_region and geometry.moved_from
        ):
            found.append(key)
    return found
