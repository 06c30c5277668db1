"""The derivatives of some columns by some keys, as curves in time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pyadjoint import no_annotations

from ..case.differentiable_keys import keys_of_numbers
from ..case.problem import Problem
from ..case.summaries import require_curves
from ..fem.domain import mesh_problem
from ..mesh.meshed_problem import MeshedProblem
from ..model.protocol import Protocol
from .checked_runs import checked_run
from .runs import Runs

if TYPE_CHECKING:
    from ..parallel import Comm

Curves = dict[str, np.ndarray]


def sensitivity_over_time(
    problem: Problem, of: str | Sequence[str], wrt: Sequence[str], *, comm: Comm | None = None
) -> dict[str, np.ndarray]:
    """Differentiate some columns in each row of the history, by some numbers.

    It returns a dict of arrays, which `pandas.DataFrame` accepts: "t", each COLUMN, and each
    dCOLUMN/dKEY. With adaptive steps, each curve meets the tolerance.

    Parameters
    ----------
    problem : Problem
        What to solve.
    of : str or list of str
        Columns of the history, their "integral." or "ratio.", or formulas of these.
    wrt : list of str
        The dotted keys to differentiate by. Each costs a linear solve in each step.
    comm : MPI communicator, optional
        The ranks that share a `Box` or `MeshFile`; by default all.

    Examples
    --------
    >>> problem = mv.load_case("paper", {"time.end": 0.2})
    >>> list(mv.sensitivity_over_time(problem, "tv", ["method.beta"]))
    ['t', 'tv', 'dtv/dmethod.beta']
    """
    meshed, names = mesh_problem(problem), [of] if isinstance(of, str) else list(of)
    require_curves(names, meshed, "of")
    return curves(meshed, names, keys_of_numbers(problem, wrt, "wrt"), comm)[0]


@no_annotations
def curves(
    meshed: MeshedProblem,
    names: Sequence[str],
    keys: Sequence[str],
    comm: Comm | None = None,
    progress: Callable[[float], Any] | None = None,
) -> tuple[Curves, dict[str, dict[str, float]]]:
    """Do the work on checked input. Also return the largest error of each derivative."""
    runs = Runs(Protocol(meshed, comm, wrt=keys), names, keys)
    runs.progress = progress
    checked = checked_run(runs, over_time=True)
    histories = checked.record.histories
    table = {"t": checked.record.times} | {name: own[:, 0] for name, own in histories.items()}
    for name, own in histories.items():
        table |= {f"d{name}/d{key}": own[:, index] for index, key in enumerate(keys, 1)}
    return table, {name: dict(zip(keys, own, strict=True)) for name, own in checked.errors.items()}
