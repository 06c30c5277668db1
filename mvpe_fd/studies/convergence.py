"""Convergence: runs a problem on finer meshes and with finer steps, and estimates its errors."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np

from ..case.problem import Problem
from ..case.sections import order_of
from ..case.summaries import require_results
from ..errors import SimulationError, StrainTooLarge
from ..fem.domain import mesh_problem
from ..model.protocol import Protocol
from ..parallel import warn
from ..stepping.load_schedule import LoadSchedule
from ..stepping.plans import Plan, halved, has_parts, of_stage
from .refinements import (
    LEVELS,
    forecast,
    staircases,
    with_finer_mesh,
    with_finer_steps,
)
from .richardson import combined, extrapolate
from .runs import Record, Runs

if TYPE_CHECKING:
    from ..parallel import Comm


_FAULTS = {
    "oscillates": "oscillates under {}, so its error is unknown. Start from {}.",
    "diverges": "does not settle under {}, so its error is unknown. It may have no limit, as the "
    "stress in a corner has none. If it should have one, start from {}.",
}
_KINDS = {"mesh": ("finer meshes", "a finer mesh"), "time": ("finer steps", "shorter steps")}


def converge(
    problem: Problem,
    of: str | Sequence[str],
    *,
    comm: Comm | None = None,
    progress: Callable[[], Any] | None = None,
) -> dict[str, dict[str, Any]]:
    """Estimate the errors that the mesh and the steps leave in some results, from five runs.

    It returns what converge.json holds: for each result its `value`, `extrapolated` value and
    `error`, and under `mesh` and `time` the `values`, `order`, `error` and `verdict` of each kind.
    An error that cannot be estimated is NaN, with a warning.

    Parameters
    ----------
    problem : Problem
        What to solve, on a `Box` or a `MeshFile`.
    of : list of str
        Columns of the history at the end time, or their "peak." or "ratio.", as for `sweep`.
    comm : MPI communicator, optional
        The ranks that share each run; by default all.
    progress : callable, optional
        Called without arguments after each run.

    Examples
    --------
    >>> problem = mv.load_case("paper", {"mesh.cells": [4, 4], "time.end": 0.2})
    >>> found = mv.converge(problem, "strain_energy")["strain_energy"]
    >>> len(found["mesh"]["values"]), found["time"]["verdict"]
    (3, 'converges')
    """
    comm, names = comm or fd.COMM_WORLD, [of] if isinstance(of, str) else list(of)
    if not problem.time.tolerance:  # the finer runs tell that error better
        problem = problem.replace({"time.estimate": False})
    meshed = mesh_problem(problem)
    require_results(names, meshed, "of")
    forecast(meshed, comm.size)
    protocol = Protocol(meshed, comm)
    base = (run := Runs(protocol, names))()
    _warn_of_unseen_errors(protocol, base.plan)
    runs: dict[str, list[Record | None]] = {"mesh": [base], "time": [base]}
    # Shorter steps would be split into the same parts, so the parts themselves are divided. So are
    # the steps of stages, each of which may have its own.
    may_split = protocol.models[0].splits_steps
    is_split = bool(problem.stages) or (may_split and has_parts(base.plan))
    # Steps that adapt or split would change with the mesh, and mix their error into its.
    same_steps = [base.plan] if problem.time.tolerance or may_split or problem.stages else []
    parts = base.plan
    for level in LEVELS:
        finer: dict[str, tuple[Problem, list[Plan | None]]] = {
            "time": (problem, [parts := halved(parts, order_of(meshed.time))])
            if is_split
            else (with_finer_steps(problem, level, base.times), [None]),
            "mesh": (with_finer_mesh(problem, level), [*same_steps, None]),
        }
        for kind, (own, plans) in finer.items():
            if progress:
                progress()
            run = Runs(Protocol(mesh_problem(own), comm), names, warnings=run.warnings)
            runs[kind].append(_attempt(run, plans, _KINDS[kind][0]))
    if progress:
        progress()
    return {name: _judge(name, runs, problem, comm) for name in names}


def _warn_of_unseen_errors(protocol: Protocol, plan: Plan) -> None:
    """Warn of an edge in space or in time that all three runs may misplace alike."""
    for key in staircases(protocol.meshed):
        warn(
            protocol.comm,
            f"{key}: its edge runs through cells, so each mesh moves it by up to half a cell. The "
            "estimates may miss that error. Put the edge on the lines of the mesh"
            + (", as mesh.conform = true does." if key.startswith("regions") else "."),
        )
    for index, model in enumerate(protocol.models):
        times = [row[-1].t for row in of_stage(plan, index)]
        switches = [] if model.problem.time.tolerance else LoadSchedule(model).switches
        if missed := [t for t in switches if not np.isclose(times, t, rtol=1e-6, atol=0).any()]:
            message = (
                f"time.step: a load jumps or has a kink inside a step, at t = {missed[0]:g}. The "
                "estimates may miss that error. Put that time in time.stops, or give "
                "time.tolerance."
            )
            warn(protocol.comm, model.problem.stage.worded(message))


def _attempt(run: Runs, plans: list[Plan | None], label: str) -> Record | None:
    """Run with the first of the `plans` that works. If none does, warn."""
    for steps in plans:
        try:
            return run(steps)
        except StrainTooLarge:
            raise
        except SimulationError as error:
            failure = error
    message = f"One of the runs with {label} has failed, so that error is unknown. {failure}"
    run.warnings(f"failed with {label}", message)
    return None


def _judge(name: str, runs: dict[str, list], problem: Problem, comm: Comm) -> dict[str, Any]:
    estimates = {}
    for kind, records in runs.items():
        values = [float(record.values[name][0]) if record else math.nan for record in records]
        noise = max(record.noises[name] for record in records if record)
        is_regular = kind == "mesh" or not problem.time.tolerance
        estimates[kind] = extrapolate(values, noise, is_regular)
    found = combined(**estimates)
    for kind in estimates:
        if fault := _FAULTS.get(found[kind]["verdict"]):
            warn(comm, f"{name} {fault.format(*_KINDS[kind])}")
    return found
