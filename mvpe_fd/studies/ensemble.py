"""Deals whole runs out to the MPI ranks, through Firedrake's `Ensemble`."""

from __future__ import annotations

import socket
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import firedrake as fd

from ..case.problem import Problem
from ..case.sections import Box, MeshFile
from ..errors import StrainTooLarge
from ..mesh.checks.resources import fits_in_memory
from ..mesh.meshed_problem import MeshedProblem
from ..parallel import Comm, anywhere, from_all

T = TypeVar("T")
# An Ensemble frees its communicators when it is collected, but compiled kernels still use them.
_ensembles: list[Any] = []


def communicator(problem: Problem, comm: Comm | None) -> Any:
    """Return the ranks of a study: `comm`, or else all. A Firedrake mesh has its own."""
    is_described = isinstance(problem.mesh, Box | MeshFile)
    return (comm or fd.COMM_WORLD) if is_described else problem.mesh.comm


def ranks_per_run(meshed: MeshedProblem, comm: Comm, runs: int) -> int:
    """Return the fewest ranks with which runs fit in the memory side by side, and none is idle."""
    if comm.size == 1 or not isinstance(meshed.problem.mesh, Box | MeshFile):
        return comm.size  # a Firedrake mesh has its ranks
    machine = socket.gethostname()
    neighbours = from_all(comm, machine).count(machine)
    divisors = [size for size in range(1, comm.size + 1) if comm.size % size == 0]
    for size in divisors[:-1]:
        is_too_large = anywhere(comm, not fits_in_memory(meshed, size, neighbours))
        if not is_too_large and comm.size // size <= runs:
            return size
    return comm.size


def dealt_out(
    jobs: Sequence[int], runner: Callable[[Any], Callable[[int], T]], comm: Comm, ranks: int
) -> Iterator[dict[int, T]]:
    """Do the jobs in rounds, and yield each round's results by job, on every rank.

    Each job gets so many `ranks`. Given their communicator, `runner` returns what does a job.
    """
    teams, team = comm.size // ranks, comm.rank // ranks
    if teams > 1:
        _ensembles.append(fd.Ensemble(comm, ranks))
    run = runner(_ensembles[-1].comm if teams > 1 else comm)
    for first in range(0, len(jobs), teams):
        found, stop = {}, None
        try:
            found = {job: run(job) for job in jobs[first + team : first + team + 1]}
        except StrainTooLarge as error:  # all ranks must raise it, or the others would wait
            stop = error
        if done := {job: result for part in from_all(comm, found) for job, result in part.items()}:
            yield done
        if stop := next(filter(None, from_all(comm, stop)), None):
            raise stop
