"""Parameter sweeps: the final results of a run, and their derivatives, for many settings."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pyadjoint import no_annotations

from ..adjoint.differentiable_model import usable_keys
from ..case import dotted_keys
from ..case.problem import Problem, varied
from ..case.quantities import is_number
from ..case.sections import Value
from ..case.summaries import require_results
from ..errors import InputError, SimulationError, StrainTooLarge
from ..fem.domain import mesh_problem
from ..mesh.meshed_problem import MeshedProblem
from ..model.protocol import Protocol
from ..parallel import warn
from .checked_runs import Checked, checked_run, unchecked
from .ensemble import communicator, dealt_out, ranks_per_run
from .runs import Runs, Setting, SharedModel, smooth_results

if TYPE_CHECKING:
    from ..parallel import Comm


class Outcome(NamedTuple):
    """The result of one run: each value, and its slope by each swept key with that one's error."""

    values: list[float]
    slopes: list[list[float]]
    failure: str = ""
    errors: list[list[float]] = []


def sweep(
    problem: Problem,
    key: str,
    values: Sequence[Value],
    *,
    of: str | Sequence[str] = "tv",
    comm: Comm | None = None,
    progress: Callable[[], Any] | None = None,
) -> dict[str, Any]:
    """Run a problem for each value of one key, and return its results with their slopes.

    It returns a dict of arrays, which `pandas.DataFrame` accepts: the key's values, each result
    NAME, its derivative dNAME, and "failure". Adaptive steps add that derivative's dNAME.error.

    Parameters
    ----------
    problem : Problem
        What to solve.
    key : str
        The dotted key to vary.
    values : sequence
        Its values.
    of : str or list of str
        Results: columns of the history at the end time, their "peak.", "integral." or "ratio.", or
        formulas of these.
    comm : MPI communicator, optional
        The ranks among which the runs are shared out; by default all. Each gets all results.
    progress : callable, optional
        Called without arguments after each round of simultaneous runs.

    Examples
    --------
    >>> problem = mv.load_case("paper", {"time.end": 0.2})
    >>> weak, strong = mv.sweep(problem, "method.beta", [1e-4, 1e-3])["tv"].tolist()
    >>> strong < weak  # β smooths the pressure
    True
    """
    if dotted_keys.split(key)[0] == "parameters":
        problem[key]  # a misspelt name would quietly make a new parameter
    # Check all values first, so that a bad one is refused before any run starts.
    problems = [varied(problem, {key: value}) for value in values]
    comm = communicator(problem, comm)
    settings = {index: {key: value} for index, value in enumerate(values)}
    found: dict[int, Outcome] = {}
    names = [of] if isinstance(of, str) else list(of)
    if problems:
        require_results(names, mesh_problem(problems[0]), "of")
    for part in outcomes(settings, lambda index: mesh_problem(problems[index]), names, comm):
        found |= part
        if progress:
            progress()
    runs = [found[index] for index in settings]
    table: dict[str, Any] = {key: np.array(values) if all(map(is_number, values)) else list(values)}
    table |= {name: np.array([run.values[i] for run in runs]) for i, name in enumerate(names)}
    table |= {
        f"d{name}": np.array([run.slopes[i][0] for run in runs]) for i, name in enumerate(names)
    }
    if any(own.time.tolerance or own.stages for own in problems):
        errors = np.array([run.errors for run in runs])
        table |= {f"d{name}.error": errors[:, i, 0] for i, name in enumerate(names)}
    return table | {"failure": [run.failure for run in runs]}


def outcomes(
    settings: Mapping[int, Setting],
    meshed_of: Callable[[int], MeshedProblem],
    columns: Sequence[str],
    comm: Comm,
) -> Iterator[dict[int, Outcome]]:
    """Run the settings in rounds, and yield each round's outcomes by index, on every rank."""

    def runner(own_comm: Any) -> Callable[[int], Outcome]:
        own = _Runner(own_comm, columns)
        return lambda index: own.outcome(settings[index], partial(meshed_of, index))

    ranks = 1
    for index in settings if comm.size > 1 else ():
        with contextlib.suppress(InputError):  # its run will report that
            ranks = max(ranks, ranks_per_run(meshed_of(index), comm, len(settings)))
    return dealt_out(list(settings), runner, comm, ranks)


class _Runner:
    """Runs one setting after another, and turns a failed run into a warning and NaNs."""

    def __init__(self, comm: Comm, names: Sequence[str]) -> None:
        self._comm, self._names, self._shared = comm, names, SharedModel(comm, self._prepare)

    @no_annotations
    def outcome(self, setting: Setting, meshed: Callable[[], MeshedProblem]) -> Outcome:
        normal = {dotted_keys.normal(key): value for key, value in setting.items()}
        table, failure = np.full((len(self._names), 1 + len(normal)), math.nan), ""
        errors = table.copy()
        try:
            runs = self._shared.runs(normal, meshed)
            filled = [0, *(1 + list(normal).index(key) for key in runs.keys)]
            checked = self._checked(runs, setting)
            table[:, filled] = [checked.record.values[name] for name in self._names]
            errors[:, filled[1:]] = [checked.errors[name] for name in self._names]
        except StrainTooLarge as error:
            raise StrainTooLarge(f"{setting_text(setting)}: {error}") from None
        except (InputError, SimulationError) as error:
            warn(self._comm, f"{setting_text(setting)}: {error}")
            failure = str(error)
        return Outcome(table[:, 0].tolist(), table[:, 1:].tolist(), failure, errors[:, 1:].tolist())

    def _checked(self, runs: Runs, setting: Setting) -> Checked:
        """A run that has no derivative, as when two switches coincide, still has its values."""
        try:
            return checked_run(runs)
        except InputError as error:
            record = runs(with_slopes=False)
            warn(self._comm, f"{setting_text(setting)}: {error}")
            return unchecked(record)

    def _prepare(self, protocol: Protocol, setting: Setting) -> Runs:
        numeric_keys = [key for key, value in setting.items() if is_number(value)]
        wrt = usable_keys(protocol, smooth_results(protocol, self._names), numeric_keys, InputError)
        return Runs(protocol, self._names, wrt)


def setting_text(setting: Setting) -> str:
    return ", ".join(f"{key} = {value}" for key, value in setting.items())
