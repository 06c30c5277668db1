"""A simulation that writes its results as it goes, and can be resumed after a kill."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import SimulationError, WriteError
from ..fem.domain import mesh_problem
from ..inputs.problem import Problem
from ..model.model import Model
from ..simulation import State
from ..stepping.time_loop import TimeLoop
from ..storage import folder
from .resuming import starting_point
from .writer import Writer


def run(
    problem: Problem,
    out: str | os.PathLike[str],
    *,
    resume: bool = False,
    overwrite: bool = False,
    plots: bool = True,
    fields: bool = True,
    animate: bool = False,
    comm: Any = None,
    progress: Callable[[State], Any] | None = None,
) -> State:
    """Simulate, write the results into the folder `out`, and return the final state.

    If the simulation fails, the results so far are written before SimulationError is raised. If a
    file cannot be written, all others are before OSError is.
    """
    folder.check_flags(resume, overwrite, fields, animate)
    model = Model(mesh_problem(problem), comm)
    return run_model(model, Path(out), resume, overwrite, plots, fields, animate, progress)


def run_model(
    model: Model,
    out: Path,
    resume: bool,
    overwrite: bool,
    plots: bool,
    fields: bool,
    animate: bool,
    progress: Callable[[State], Any] | None,
) -> State:
    with folder.occupying_together(model.comm, out, "run", resume or overwrite):
        time_loop = TimeLoop(model)
        resumed, identity = starting_point(out, time_loop, resume)
        writer = Writer(time_loop, identity, out, fields, plots, animate)
        last = writer.open(resumed)
        try:
            for snapshot in time_loop.after(last):
                writer.add(snapshot)
                last = snapshot
                if progress:
                    progress(State(model, last))
                writer.save_if_due(last)  # after `progress`, which may set the next step's inputs
        except (SimulationError, WriteError) as error:
            failures = writer.close(last, "last_good.npz")
            reached = f"The results up to t = {last.level.t:g} are in {out}."
            raise type(error)("\n".join([str(error), *failures, reached])) from None
        if failures := writer.close(last, "final.npz"):
            raise WriteError("\n".join([*failures, f"The run's other results are in {out}."]))
    return State(model, last)
