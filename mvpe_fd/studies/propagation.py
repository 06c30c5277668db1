"""Uncertainty: runs a problem for many values of its uncertain keys, and sums up the results."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..case.problem import Problem
from ..case.quantities import components, is_symbolic
from ..errors import InputError, SimulationError, StrainTooLarge
from ..fem.domain import mesh_problem
from ..mesh.checks.coefficient_checks import check_all_stages
from ..mesh.geometry import Geometry
from ..mesh.meshed_problem import MeshedProblem
from ..parallel import warn
from .distributions import read_fit
from .draws import Draws
from .ensemble import communicator, dealt_out, ranks_per_run
from .fitting import Fit
from .runs import Runs, SharedModel
from .surrogate import PERCENTILES, POOR, statistics
from .sweeps import setting_text

if TYPE_CHECKING:
    from ..parallel import Comm


_MOST_ROWS = 400  # of a history, for the band


@dataclass(frozen=True)
class Uncertainty:
    """The result of `uncertainty`.

    Attributes
    ----------
    results : dict
        What uncertainty.json holds. For each result: `mean`, `sd`, `percentiles`, the Sobol indices
        `first_order` and `total`, `surrogate_error`, and the numbers of the `failed_runs`.
    runs : dict
        The columns of runs.csv: the keys' values, the results, and "failure".
    bands : dict
        For each result, the times "t" and the runs' percentiles "5", "50" and "95" at these.

    Examples
    --------
    >>> uncertain = {"uncertain.material.mu": {"uniform": [0.3, 1]}, "time.end": 0.1}
    >>> found = mv.uncertainty(mv.load_case("paper", uncertain), "tv", runs=4)
    >>> list(found.runs)
    ['run', 'material.mu', 'tv', 'failure']
    """

    results: dict[str, dict[str, Any]]
    runs: dict[str, Any]
    bands: dict[str, dict[str, np.ndarray]]


class Run(NamedTuple):
    """One run, as plain data for the journal. The lists follow the names of the results."""

    values: list[float]
    noises: list[float]
    times: list[float]
    histories: list[list[float]]
    failure: str = ""


def uncertainty(
    problem: Problem,
    of: str | Sequence[str],
    *,
    runs: int = 64,
    seed: int = 0,
    from_fit: Fit | str | os.PathLike[str] | None = None,
    comm: Comm | None = None,
    progress: Callable[[], Any] | None = None,
) -> Uncertainty:
    """Find how far some results vary with the problem's `uncertain` keys, and which keys matter.

    Parameters
    ----------
    problem : Problem
    of : list of str
        Columns of the history at the end time, or their "peak." or "ratio.", as for `sweep`.
    runs, seed : int
        The number of runs, best a power of two, and the seed of their Sobol sequence.
    from_fit : Fit or path, optional
        A fit, or the folder of `mvpe fit`. Its keys get its values and covariance. They are
        correlated, so there are then no Sobol indices.
    comm : MPI communicator, optional
        The ranks among which the runs are dealt out; by default all. Each gets the results.
    progress : callable, optional
        Called without arguments after each round of simultaneous runs.

    Examples
    --------
    >>> uncertain = {"uncertain.material.mu": {"uniform": [0.3, 1]}, "time.end": 0.2}
    >>> found = mv.uncertainty(mv.load_case("paper", uncertain), "strain_energy", runs=8)
    >>> found.results["strain_energy"]["total"]
    {'material.mu': 1.0}
    """
    fit = vars(from_fit) if isinstance(from_fit, Fit) else from_fit and read_fit(Path(from_fit))
    draws = Draws(problem, [of] if isinstance(of, str) else of, runs, seed, fit or None, _checked)
    comm = communicator(problem, comm)
    found: dict[int, Run] = {}
    for part in make_runs(draws, range(runs), comm):
        found |= part
        if progress:
            progress()
    return summary(draws, found, comm)


def make_runs(draws: Draws, wanted: Sequence[int], comm: Comm) -> Iterator[dict[int, Run]]:
    """Yield the wanted runs by their numbers, in rounds."""
    for caution in draws.cautions():
        warn(comm, caution)
    ranks = ranks_per_run(draws.central, comm, len(wanted))
    return dealt_out(wanted, partial(_Runner, draws), comm, ranks)


def table(draws: Draws, found: Mapping[int, Run]) -> dict[str, Any]:
    """Return the columns of runs.csv."""
    numbers = sorted(found)
    columns: dict[str, Any] = {"run": np.array(numbers)}
    columns |= {key: np.array([draws.settings[n][key] for n in numbers]) for key in draws.keys.keys}
    for index, name in enumerate(draws.names):
        columns[name] = np.array([found[n].values[index] for n in numbers])
    return columns | {"failure": [found[n].failure for n in numbers]}


def summary(draws: Draws, found: Mapping[int, Run], comm: Comm) -> Uncertainty:
    """Work out the statistics of all runs, and warn of any reason to doubt them."""
    failed = sorted(number for number, run in found.items() if run.failure)
    good = sorted(found.keys() - failed)
    if len(good) < 2:
        raise SimulationError(
            f"{len(failed)} of {len(found)} runs failed. {found[failed[0]].failure}"
        )
    if failed:
        warn(
            comm,
            f"{len(failed)} of {len(found)} runs failed: {', '.join(map(str, failed))}. The "
            "results rest on the others, and may miss what happens at the values of those.",
        )
    results, bands, runs = {}, {}, [found[number] for number in good]
    for index, name in enumerate(draws.names):
        values = np.array([run.values[index] for run in runs])
        noise = max(run.noises[index] for run in runs)
        own = statistics(draws.keys, draws.points[good], values, noise, draws.seed)
        results[name], bands[name] = own | {"failed_runs": failed}, _band(runs, index)
        if own["surrogate_error"] > POOR:
            warn(
                comm,
                f"{name}: the surrogate is poor, with an error of {own['surrogate_error']:.0%} of "
                "the sd. So the mean, sd and percentiles are those of the runs themselves, and any "
                "Sobol indices are rough. Give it more runs.",
            )
    return Uncertainty(results, table(draws, found), bands)


def _band(runs: Sequence[Run], index: int) -> dict[str, np.ndarray]:
    times = np.unique(np.concatenate([run.times for run in runs]))
    times = times[times <= min(run.times[-1] for run in runs)]
    times = times[_thinned(len(times))]
    curves = [np.interp(times, run.times, run.histories[index]) for run in runs]
    return {"t": times} | {str(p): np.percentile(curves, p, axis=0) for p in PERCENTILES}


def _thinned(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, _MOST_ROWS).round().astype(int))


def _checked(problem: Problem, geometry: Geometry | None) -> MeshedProblem:
    """Check a problem. Values in UFL can be checked only by a run."""
    meshed = MeshedProblem(problem, geometry) if geometry else mesh_problem(problem)
    values = [*problem.parameters.values(), *(value for *_, value in problem.quantities())]
    values += [value for own in problem.stages.values() for value in (own.set or {}).values()]
    if not any(is_symbolic(entry) for _, entry in components("", values)):
        check_all_stages(meshed)
    return meshed


class _Runner:
    """Makes one run after another. If the keys allow it, one model serves all."""

    def __init__(self, draws: Draws, comm: Comm) -> None:
        self._draws, self._comm = draws, comm
        self._shared = SharedModel(comm, lambda protocol, _: Runs(protocol, draws.names))

    def __call__(self, number: int) -> Run:
        setting, count = self._draws.settings[number], len(self._draws.names)
        try:
            record = self._shared.runs(setting, partial(self._draws.meshed, setting))()
            values = {name: float(value) for name, (value,) in record.values.items()}
            if undefined := [name for name, value in values.items() if not math.isfinite(value)]:
                raise SimulationError(f"{undefined[0]} is not finite.")
        except StrainTooLarge as error:
            raise StrainTooLarge(f"Run {number}, with {setting_text(setting)}: {error}") from None
        except (InputError, SimulationError) as error:
            warn(self._comm, f"Run {number}, with {setting_text(setting)}: {error}")
            return Run([math.nan] * count, [], [], [], str(error))
        rows = _thinned(len(record.times))
        histories = [history[rows, 0].tolist() for history in record.histories.values()]
        noises = list(map(float, record.noises.values()))
        return Run(list(values.values()), noises, record.times[rows].tolist(), histories)
