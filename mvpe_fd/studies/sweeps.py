"""Columns of the history at the end time, and their slopes, over the values of some keys."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
from pyadjoint import no_annotations

from ..adjoint.controls import find_controls
from ..adjoint.differentiable_model import DifferentiableModel
from ..adjoint.tangent_linear import Tangents
from ..errors import InputError, SimulationError
from ..fem.domain import mesh_problem
from ..inputs.problem import Problem
from ..meshed_problem import MeshedProblem
from ..model.measures import measure_of
from ..model.model import Model
from ..parallel import warn
from ..schema import dotted_keys
from ..schema.quantities import is_number
from ..schema.sections import Box, MeshFile, Value
from ..stepping.choice import time_integrator
from ..stepping.integrator import RestartState

Setting = Mapping[str, Value]  # a value for each swept key


class SweepPoint(NamedTuple):
    """`dtv` is NaN where `tv` has no derivative by the key. A failed run has a `failure`."""

    value: Value
    tv: float
    dtv: float
    failure: str = ""


class Outcome(NamedTuple):
    """For each column, its value and its slope by each swept key."""

    values: list[float]
    slopes: list[list[float]]
    failure: str = ""


def sweep(
    problem: Problem,
    key: str,
    values: Sequence[Value],
    *,
    comm: Any = None,
    progress: Callable[[], Any] | None = None,
) -> list[SweepPoint]:
    """The final `tv`, and its derivative by `key`, for each value.

    The values are shared out among the ranks; every rank gets all results.
    """
    if dotted_keys.split(key)[0] == "parameters":
        problem[key]  # a misspelt name would quietly make a new parameter
    # A bad last value must not wait for the runs before it.
    problems = [problem.replace({key: value}) for value in values]
    is_shared_out = isinstance(problem.mesh, Box | MeshFile)
    comm = (comm or fd.COMM_WORLD) if is_shared_out else problem.mesh.comm
    settings = {index: {key: value} for index, value in enumerate(values)}
    found: dict[int, Outcome] = {}
    for part in outcomes(
        settings, lambda index: mesh_problem(problems[index]), ["tv"], comm, is_shared_out
    ):
        found |= part
        if progress:
            progress()
    return [
        SweepPoint(values[index], tv[0], slopes[0][0], failure)
        for index, (tv, slopes, failure) in sorted(found.items())
    ]


def outcomes(
    settings: Mapping[int, Setting],
    meshed_of: Callable[[int], MeshedProblem],
    columns: Sequence[str],
    comm: Any,
    is_shared_out: bool = True,
) -> Iterator[dict[int, Outcome]]:
    """Round by round, on every rank. In a round, each team of ranks runs one setting."""
    teams = max(1, min(comm.size, len(settings))) if is_shared_out else 1
    team, indices = comm.rank % teams, list(settings)
    runner = _Runner(comm.Split(team) if teams > 1 else comm, columns)
    for first in range(0, len(indices), teams):
        own = indices[first + team : first + team + 1]
        found = {i: runner.outcome(settings[i], partial(meshed_of, i)) for i in own}
        yield {index: outcome for part in comm.allgather(found) for index, outcome in part.items()}


class FinalValues:
    """Of some columns, with their slopes by some keys, at the model's present numbers."""

    def __init__(self, model: Model, columns: Sequence[str], wrt: Sequence[str]) -> None:
        known = model.meshed.columns
        self.model, self._smooth = (
            model,
            [name for name in columns if not known[name].why_no_derivative],
        )
        derivatives = DifferentiableModel(model, self._smooth, wrt)
        self.stepper, self.keys = derivatives.stepper, list(derivatives.controls)
        self._tangents = Tangents(derivatives, len(self._smooth))
        self._measures = {name: measure_of(model, known[name]) for name in columns}

    def __call__(self) -> tuple[dict[str, float], dict[tuple[str, str], float]]:
        """The values by column, and the slopes by column and key."""
        start = self.stepper.initial()
        accepted_steps = time_integrator(self.stepper).accepted_steps(RestartState((start,), {}))
        level, reading = self._tangents.at_end(start, accepted_steps)
        rows = zip(self._smooth, reading.values.tolist(), strict=True)
        slopes = {(n, key): s for n, row in rows for key, s in zip(self.keys, row[1:], strict=True)}
        return {name: measure(level) for name, measure in self._measures.items()}, slopes


class _Runner:
    """Settings that differ only in numbers with a derivative share their forms and solver."""

    def __init__(self, comm: Any, columns: Sequence[str]) -> None:
        self._comm, self._columns = comm, columns
        self._last: tuple[Setting, FinalValues] | None = None

    @no_annotations
    def outcome(self, setting: Setting, meshed: Callable[[], MeshedProblem]) -> Outcome:
        normal, failure = {dotted_keys.normal(key): value for key, value in setting.items()}, ""
        try:
            values, slopes = self._prepared(normal, meshed)()
        except (InputError, SimulationError) as error:
            warn(self._comm, f"{setting_text(setting)}: {error}")
            values, slopes, failure = {}, {}, str(error)
        return Outcome(
            [values.get(name, math.nan) for name in self._columns],
            [[slopes.get((name, key), math.nan) for key in normal] for name in self._columns],
            failure,
        )

    def _prepared(self, setting: Setting, meshed: Callable[[], MeshedProblem]) -> FinalValues:
        if self._last:
            before, final = self._last
            numbers = {k: v for k, v in setting.items() if k in final.keys and is_number(v)}
            if all(key in numbers or setting[key] is before[key] for key in setting):
                final.model.change_numbers(numbers)
                return final
        model = Model(meshed(), self._comm)
        smooth = [
            c for name in self._columns if not (c := model.meshed.columns[name]).why_no_derivative
        ]
        forms = [measure_of(model, column).form for column in smooth]
        wrt = [
            k for k, value in setting.items() if is_number(value) and _has_slope(model, k, forms)
        ]
        self._last = setting, FinalValues(model, self._columns, wrt)
        return self._last[1]


def setting_text(setting: Setting) -> str:
    return ", ".join(f"{key} = {value}" for key, value in setting.items())


def _has_slope(model: Model, key: str, functionals: list[Any]) -> bool:
    try:
        find_controls(model, [key], functionals)
    except InputError:
        return False
    return True
