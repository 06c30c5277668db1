"""The solver that a problem gets, and rough sizes of the memory and disk that it needs."""

import math
import os
import resource
from pathlib import Path

from ...case.output_times import count_frames
from ...case.problem import Problem
from ...case.sections import Box
from ...errors import InputError
from ..meshed_problem import MeshedProblem

# In unknowns, by dimension. Above the first, multigrid is several times as fast; below it, LU is
# fast enough and needs fewer kernels. Above the second, LU is too large.
DIRECT_IS_FAST = {1: math.inf, 2: 5_000, 3: 2_500}
DIRECT_FITS = {1: math.inf, 2: 3_000_000, 3: 400_000}
# In bytes, from the peaks in docs/explanation/performance.md.
_PER_PROCESS, _PER_CELL_OF_THE_WHOLE, _PER_OWN_CELL = 300e6, 400, 7000
_QUADRATIC = {1: 2, 2: 4, 3: 8}  # times the memory and the time of degree 1
_LARGE = {2: 20_000, 3: 10_000}  # cells, with which a step of degree 2 takes seconds
_VERTICES_PER_CELL = {1: 1, 2: 1 / 2, 3: 1 / 6}


def memory(problem: Problem, dimension: int, cells: int, ranks: int = 1) -> float:
    """Estimate the bytes of memory that each rank needs."""
    own = _PER_OWN_CELL * cells * (0.4 if dimension == 1 else 1)
    if problem.method.solver == "direct" and dimension > 1:  # its factors, by nested dissection
        own += 700 * cells * math.log2(cells + 1) if dimension == 2 else 900 * cells ** (4 / 3)
    own *= _QUADRATIC[dimension] if problem.method.degree == 2 else 1
    return _PER_PROCESS + _PER_CELL_OF_THE_WHOLE * cells + own / ranks


def cost_of_factorising(dimension: int, velocities: int) -> float:
    """Estimate how many of multigrid's iterations take as long as one LU factorisation.

    It is fitted to boxes with 400 to 7,000 unknown `velocities`. The strains cost LU little.
    """
    return 2.5 * velocities**0.25 if dimension == 2 else 1.1 * velocities**0.5


def require_memory(problem: Problem, ranks: int, dimension: int, cells: int) -> None:
    """Refuse a mesh that is far too large."""
    needed, limit = memory(problem, dimension, cells, ranks), _memory_limit()
    if needed > 2 * limit:  # the estimate is rough, so a nearer miss may try
        key = "mesh.cells" if isinstance(problem.mesh, Box) else "mesh.file"
        raise InputError(
            f"{'mesh.refine' if problem.mesh.refine else key}: {cells:,} cells need about "
            f"{size_text(needed)} of memory in each of {ranks} process(es), but one may use "
            f"{size_text(limit)}. Use fewer cells, or more machines."
        )


def fits_in_memory(meshed: MeshedProblem, ranks: int, processes: int, factor: int = 1) -> bool:
    """Whether a machine holds so many `processes` of runs on `ranks`, with `factor` × the cells."""
    dimension, cells = meshed.geometry.dimension, factor * len(meshed.geometry.cells)
    return processes * memory(meshed.problem, dimension, cells, ranks) <= _memory_limit()


def describe(meshed: MeshedProblem) -> str:
    """Return a line on the memory and the disk space that a run needs."""
    problem, dimension = meshed.problem, meshed.geometry.dimension
    cells = len(meshed.geometry.cells)
    # Base64 of doubles: 10 for each vertex, and 22 and the corners for each cell.
    frames = sum(
        count_frames(own.problem.time, problem.output) if own.problem.stage.takes_time else 1
        for own in meshed.stages
    )
    frame = 4 / 3 * 8 * cells * (10 * _VERTICES_PER_CELL[dimension] + 25 + dimension)
    return (
        f"about {size_text(memory(problem, dimension, cells))} of memory on one rank "
        f"({size_text(_memory_limit())} here), and "
        f"{size_text(frame * frames)} of disk for the ParaView series"
    )


def saving_of_degree_1(meshed: MeshedProblem) -> str:
    """Return a line on what linear cells would save, if a large mesh has degree 2 by default."""
    problem, dimension = meshed.problem, meshed.geometry.dimension
    cells = len(meshed.geometry.cells)
    is_default = problem.method.degree == 2 and "method.degree" in problem.inherited
    if not is_default or cells < _LARGE[dimension]:
        return ""
    linear = problem.replace({"method.degree": 1})
    before, after = (size_text(memory(own, dimension, cells)) for own in (problem, linear))
    return (
        f"method.degree = 1 would take about 1/{_QUADRATIC[dimension]} of the time, and {after} of "
        f"memory for {before}. Its cells are too stiff in bending, unless they are small."
    )


def _memory_limit() -> float:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    container = Path("/sys/fs/cgroup/memory.max")
    if os.access(container, os.R_OK) and container.read_text().strip().isdecimal():
        limits.append(int(container.read_text()))
    return min(limit for limit in limits if limit > 0)


def size_text(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{math.ceil(count / 1e6)} MB"
