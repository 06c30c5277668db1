"""The pressure's total variation and its slopes over the values of some keys."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
from pyadjoint import no_annotations

from ..checks.layout import Layout
from ..errors import InputError, SimulationError
from ..evolution import Evolution
from ..inputs import keys
from ..inputs.problem import Problem
from ..inputs.schema import is_number
from ..inputs.sections import Box, MeshFile, Value
from ..model.assembly import flat
from ..model.domain import lay_out
from ..model.model import Model
from ..parallel import warn
from ..tape.controls import find_controls
from ..tape.derivatives import Derivatives
from ..tape.recording import Recorder

Setting = Mapping[str, Value]  # a value for each swept key


class SweepPoint(NamedTuple):
    """`dtv` is NaN where `tv` has no derivative by the key. A failed run has a `failure`."""

    value: Value
    tv: float
    dtv: float
    failure: str = ""


class Outcome(NamedTuple):
    """`tv`, and its slope by each swept key."""

    tv: float
    slopes: list[float]
    failure: str = ""


def sweep(
    problem: Problem,
    key: str,
    values: Sequence[Value],
    *,
    comm: Any = None,
    progress: Callable[[], Any] | None = None,
) -> list[SweepPoint]:
    """The final `tv`, and its adjoint derivative by `key`, for each value.

    The values are shared out among the ranks; every rank gets all results.
    """
    if keys.split(key)[0] == "parameters":
        problem[key]  # a misspelt name would quietly make a new parameter
    # A bad last value must not wait for the runs before it.
    problems = [problem.replace({key: value}) for value in values]
    is_shared_out = isinstance(problem.mesh, Box | MeshFile)
    comm = (comm or fd.COMM_WORLD) if is_shared_out else problem.mesh.comm
    settings = {index: {key: value} for index, value in enumerate(values)}
    found: dict[int, Outcome] = {}
    for part in outcomes(settings, lambda index: lay_out(problems[index]), comm, is_shared_out):
        found |= part
        if progress:
            progress()
    return [
        SweepPoint(values[index], tv, slopes[0], failure)
        for index, (tv, slopes, failure) in sorted(found.items())
    ]


def outcomes(
    settings: Mapping[int, Setting],
    layout_of: Callable[[int], Layout],
    comm: Any,
    is_shared_out: bool = True,
) -> Iterator[dict[int, Outcome]]:
    """Round by round, on every rank. In a round, each team of ranks runs one setting."""
    teams = max(1, min(comm.size, len(settings))) if is_shared_out else 1
    team, indices = comm.rank % teams, list(settings)
    runner = _Runner(comm.Split(team) if teams > 1 else comm)
    for first in range(0, len(indices), teams):
        own = indices[first + team : first + team + 1]
        found = {i: runner.outcome(settings[i], partial(layout_of, i)) for i in own}
        yield {index: outcome for part in comm.allgather(found) for index, outcome in part.items()}


def value_and_slopes(recorder: Recorder) -> tuple[float, dict[str, float]]:
    """Of the recorder's first quantity, at the model's present numbers."""
    reduced = recorder.record(snapshots=recorder.affordable_snapshots)
    slopes = [float(flat(derivative)[0]) for derivative in recorder.differentiate(reduced)]
    return float(reduced.functional), dict(zip(recorder.controls, slopes, strict=True))


class _Runner:
    """Settings that differ only in numbers with a derivative share their forms and solver."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self._last: tuple[Setting, Recorder] | None = None

    @no_annotations
    def outcome(self, setting: Setting, layout: Callable[[], Layout]) -> Outcome:
        try:
            tv, slopes = self._run({keys.normal(k): value for k, value in setting.items()}, layout)
        except (InputError, SimulationError) as error:
            warn(self._comm, f"{setting_text(setting)}: {error}")
            return Outcome(math.nan, [math.nan] * len(setting), str(error))
        return Outcome(tv, [slopes.get(keys.normal(key), math.nan) for key in setting])

    def _run(
        self, setting: Setting, layout: Callable[[], Layout]
    ) -> tuple[float, dict[str, float]]:
        if self._last:
            before, recorder = self._last
            numbers = {k: v for k, v in setting.items() if k in recorder.controls and is_number(v)}
            if all(key in numbers or setting[key] is before[key] for key in setting):
                recorder.model.change_numbers(numbers)
                return value_and_slopes(recorder)
        model = Model(layout(), self._comm)
        if wrt := [k for k, value in setting.items() if is_number(value) and _has_slope(model, k)]:
            self._last = setting, Recorder(Derivatives(model, ["tv"], wrt))
            return value_and_slopes(self._last[1])
        return deque(Evolution(model), maxlen=1)[0].measures["tv"], {}


def setting_text(setting: Setting) -> str:
    return ", ".join(f"{key} = {value}" for key, value in setting.items())


def _has_slope(model: Model, key: str) -> bool:
    try:
        find_controls(model, [key], [])
    except InputError:
        return False
    return True
