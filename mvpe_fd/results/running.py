"""The function `run`, which simulates a problem and writes its results into a folder."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..case.case_file import files_read_by
from ..case.problem import Problem
from ..errors import SimulationError, WriteError
from ..fem.domain import mesh_problem
from ..migrations import as_stored
from ..model.protocol import Protocol
from ..parallel import on_root
from ..simulation import State, States
from ..stepping.protocol_driver import ProtocolDriver
from . import folder
from .csv_tables import read_oscillations
from .resuming import starting_point
from .writer import RunWriter

if TYPE_CHECKING:
    from ..parallel import Comm


def run(
    problem: Problem,
    out: str | os.PathLike[str],
    *,
    resume: bool = False,
    overwrite: bool = False,
    plots: bool = True,
    fields: bool = True,
    animate: bool = False,
    comm: Comm | None = None,
    progress: Callable[[State], Any] | None = None,
) -> State:
    """Simulate a problem, write the results into a folder, and return the final state.

    If the simulation fails, the results so far are written and SimulationError is raised. If a
    file cannot be written, all the others are written and OSError is raised.

    Parameters
    ----------
    problem : Problem
        The problem to solve.
    out : str or path
        The folder for the results, which is made if it does not exist.
    resume, overwrite : bool
        Continue an earlier run in `out`, or replace it. With neither, such a folder is refused.
    plots, fields, animate : bool
        Whether to write tissue.png and history.png, the ParaView series, and animation.gif.
    comm : MPI communicator, optional
        The ranks that share the run; by default all.
    progress : callable, optional
        A function that is called with the `State` after each step.

    Examples
    --------
    >>> problem = mv.load_case("paper", {"time.end": 0.2})
    >>> state = mv.run(problem, "results", plots=False)
    >>> state.t == problem.time.end
    True
    """
    folder.check_flags(resume, overwrite, fields, animate)
    if resume:
        problem = as_stored(problem, Path(out), "run")
    protocol = Protocol(mesh_problem(problem), comm)
    return run_protocol(protocol, Path(out), resume, overwrite, plots, fields, animate, progress)


def run_protocol(
    protocol: Protocol,
    out: Path,
    resume: bool,
    overwrite: bool,
    plots: bool,
    fields: bool,
    animate: bool,
    progress: Callable[[State], Any] | None,
) -> State:
    inputs = files_read_by(protocol.problem)
    with folder.occupying_together(protocol.comm, out, "run", resume or overwrite, inputs):
        driver = ProtocolDriver(protocol)
        resumed, identity = starting_point(out, driver, resume)
        writer, state_of = (
            RunWriter(protocol, identity, out, fields, plots, animate),
            States(driver),
        )
        rows = driver.run(resumed)
        last = next(rows)
        if resumed:
            tables = on_root(protocol.comm, lambda: read_oscillations(out))
            passed = list(protocol.problem.stages)[: resumed.stage + 1]
            state_of.tables = {name: tables[name] for name in passed if name in tables}
        state = state_of(last)
        writer.open(last, is_resumed=bool(resumed))
        try:
            writer.add_oscillations(state.oscillations)
            for accepted in rows:
                writer.add(accepted)
                last = accepted
                state = state_of(last)
                writer.add_oscillations(state.oscillations)
                if progress:
                    progress(state)
                writer.save_if_due(last)  # after `progress`, which may set the next step's inputs
        except (SimulationError, WriteError) as error:
            failures = writer.close(last, "last_good.npz")
            reached = f"The results up to t = {last.t:g} are in {out}."
            raise type(error)("\n".join([str(error), *failures, reached])) from None
        if failures := writer.close(last, "final.npz"):
            raise WriteError("\n".join([*failures, f"The run's other results are in {out}."]))
    return state
