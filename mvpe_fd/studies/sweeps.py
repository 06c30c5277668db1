"""Parameter sweeps: the final results of a run, and their derivatives, for many settings."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyadjoint import no_annotations

from ..adjoint.differentiable_model import DifferentiableModel, usable_keys
from ..adjoint.peaks import Peak
from ..adjoint.tangent_linear import Tangents
from ..case import dotted_keys
from ..case.differentiable_keys import why_no_gradient
from ..case.problem import Problem, varied
from ..case.quantities import is_number
from ..case.sections import Value
from ..case.summaries import Summary, require_results
from ..errors import InputError, SimulationError, StrainTooLarge
from ..fem.domain import mesh_problem
from ..mesh.meshed_problem import MeshedProblem
from ..model.measures import measure_of
from ..model.model import Model
from ..model.workspace import TimeLevel
from ..parallel import warn
from ..stepping.driver import time_integrator
from .ensemble import communicator, dealt_out, ranks_per_run

Setting = Mapping[str, Value]  # a value for each swept key


class Outcome(NamedTuple):
    """The result of one run: for each column, its final value and its slope by each swept key."""

    values: list[float]
    slopes: list[list[float]]
    failure: str = ""


def sweep(
    problem: Problem,
    key: str,
    values: Sequence[Value],
    *,
    of: str | Sequence[str] = "tv",
    comm: Any = None,
    progress: Callable[[], Any] | None = None,
) -> dict[str, Any]:
    """Run a problem for each value of one key, and return its results with their slopes.

    It returns a dict of arrays, which `pandas.DataFrame` accepts: the key's values, each result
    NAME, its derivative dNAME, and "failure".

    Parameters
    ----------
    problem : Problem
        What to solve.
    key : str
        The dotted key to vary.
    values : sequence
        Its values.
    of : str or list of str
        Columns of the history, at the end time. "peak." before a column takes its peak over time,
        and "ratio." divides it by its start.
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
        require_results(names, mesh_problem(problems[0]).columns, "of")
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
    return table | {"failure": [run.failure for run in runs]}


def outcomes(
    settings: Mapping[int, Setting],
    meshed_of: Callable[[int], MeshedProblem],
    columns: Sequence[str],
    comm: Any,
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


class RunResults:
    """Calling it runs the model, and returns the results `names` and their derivatives by `wrt`."""

    def __init__(self, model: Model, names: Sequence[str], wrt: Sequence[str]) -> None:
        self.model, known = model, model.meshed.columns
        self._summaries = {name: Summary.named(name, known) for name in names}
        self._smooth = _differentiable_columns(model, names)
        self._differentiable = differentiable = DifferentiableModel(model, self._smooth, wrt)
        self.stepper, self.keys = differentiable.stepper, list(differentiable.controls)
        self._tangents = Tangents(differentiable)
        columns = [summary.column for summary in self._summaries.values()]
        self._measures = {column: measure_of(model, known[column]) for column in columns}

    def __call__(self) -> tuple[dict[str, float], dict[tuple[str, str], float]]:
        """Return the values by name, and the derivatives by (name, key)."""
        start = self.stepper.initial()
        steps = self._differentiable.checked(start, time_integrator(self.stepper).steps_from(start))
        if any(summary.is_peak or summary.is_ratio for summary in self._summaries.values()):
            results = self._tangents.history(start, steps)
        else:
            results = iter([self._tangents.at_end(start, steps)])
        times, rows = zip(
            *((level.t, self._row(level, own)) for level, own in results), strict=True
        )
        values: dict[str, float] = {}
        slopes: dict[tuple[str, str], float] = {}
        for name, summary in self._summaries.items():
            history = np.array([row[summary.column] for row in rows])
            taken = self._peak(times, history) if summary.is_peak else history[-1]
            values[name], *own = summary.of(history[0], taken).tolist()
            slopes |= {(name, key): slope for key, slope in zip(self.keys, own, strict=False)}
        return values, slopes

    def _peak(self, times: Sequence[float], history: np.ndarray) -> np.ndarray:
        peak = Peak(self.model, times, history[:, 0])
        taken = np.array([*peak.weights.values()]) @ history[[*peak.weights]]
        for index, key in enumerate(self.keys[: len(taken) - 1], 1):
            if refusal := peak.refusal(key):
                self.stepper.warnings(key, refusal)
                taken[index] = math.nan
        return taken

    def _row(self, level: TimeLevel, tangents: np.ndarray) -> dict[str, list[float]]:
        """Return each column's value, followed by its derivatives if it has any."""
        slopes = {name: row[1:] for name, row in zip(self._smooth, tangents.tolist(), strict=True)}
        return {
            name: [value(level), *slopes.get(name, [])] for name, value in self._measures.items()
        }


class _Runner:
    """Runs one setting after another, and turns a failed run into a warning and NaNs."""

    def __init__(self, comm: Any, columns: Sequence[str]) -> None:
        self._comm, self._columns = comm, columns
        self._last: tuple[Setting, RunResults] | None = None

    @no_annotations
    def outcome(self, setting: Setting, meshed: Callable[[], MeshedProblem]) -> Outcome:
        normal = {dotted_keys.normal(key): value for key, value in setting.items()}
        failure = ""
        try:
            values, slopes = self._prepared(normal, meshed)()
        except StrainTooLarge as error:
            raise StrainTooLarge(f"{setting_text(setting)}: {error}") from None
        except (InputError, SimulationError) as error:
            warn(self._comm, f"{setting_text(setting)}: {error}")
            values, slopes, failure = {}, {}, str(error)
        return Outcome(
            [values.get(name, math.nan) for name in self._columns],
            [[slopes.get((name, key), math.nan) for key in normal] for name in self._columns],
            failure,
        )

    def _prepared(self, setting: Setting, meshed: Callable[[], MeshedProblem]) -> RunResults:
        """Reuse the last model if only differentiable numbers have changed, or else build one."""
        if self._last:
            before, final = self._last
            numbers = {k: v for k, v in setting.items() if k in final.keys and is_number(v)}
            numbers = {k: v for k, v in numbers.items() if math.isfinite(v)}  # as kappa may not be
            if all(key in numbers or setting[key] is before[key] for key in setting):
                final.model.change_numbers(numbers)
                return final
        model = Model(meshed(), self._comm, changing=list(setting))
        smooth = _differentiable_columns(model, self._columns)
        numeric_keys = [key for key, value in setting.items() if is_number(value)]
        wrt = usable_keys(model, smooth, numeric_keys, InputError)
        if wrt and (reason := why_no_gradient(model.problem)):
            warn(self._comm, f"The slopes are nan. {reason}")
            wrt = []
        self._last = setting, RunResults(model, self._columns, wrt)
        return self._last[1]


def setting_text(setting: Setting) -> str:
    return ", ".join(f"{key} = {value}" for key, value in setting.items())


def _differentiable_columns(model: Model, names: Sequence[str]) -> list[str]:
    known = model.meshed.columns
    columns = dict.fromkeys(Summary.named(name, known).column for name in names)
    return [column for column in columns if not known[column].why_no_derivative]
