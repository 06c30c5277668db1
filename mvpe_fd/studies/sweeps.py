"""The pressure's total variation and its slope over the values of one key."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import firedrake as fd
from pyadjoint import no_annotations
from scipy.optimize import brentq

from ..checks.layout import Layout
from ..checks.monotonicity import needed_beta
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
from ..tape.recording import Progress, Recorder


class SweepPoint(NamedTuple):
    """`dtv` is NaN where `tv` has no derivative by the key. A failed run has a `failure`."""

    value: Value
    tv: float
    dtv: float
    failure: str = ""


class _TotalVariation:
    """Evaluates `tv` for values of a key. Numbers share one set of forms and one solver."""

    def __init__(self, key: str, comm: Any) -> None:
        self._key, self._comm = keys.normal(key), comm
        self._recorder: Recorder | None = None

    def __call__(self, layout: Layout, value: Value) -> SweepPoint:
        if self._recorder and is_number(value):
            self._recorder.model.change_numbers({self._key: value})
            return _with_slope(self._recorder, value)
        model = Model(layout, self._comm)
        if is_number(value) and self._is_differentiable(model):
            self._recorder = Recorder(model, ["tv"], [self._key])
            return _with_slope(self._recorder, value)
        return SweepPoint(value, deque(Evolution(model), maxlen=1)[0].measures["tv"], math.nan)

    def _is_differentiable(self, model: Model) -> bool:
        try:
            find_controls(model, [self._key], [])
        except InputError:
            return False
        return True


def _with_slope(recorder: Recorder, value: float) -> SweepPoint:
    reduced = recorder.record(snapshots=recorder.affordable_snapshots)
    (derivative,) = recorder.differentiate(reduced)
    return SweepPoint(value, float(reduced.functional), float(flat(derivative)[0]))


def sweep(
    problem: Problem,
    key: str,
    values: Sequence[Value],
    *,
    comm: Any = None,
    progress: Progress | None = None,
) -> list[SweepPoint]:
    """The final `tv`, and its adjoint derivative by `key`, for each value.

    The values are shared out among the ranks; every rank gets all results.
    """
    if keys.split(key)[0] == "parameters":
        problem[key]  # a misspelt name would quietly make a new parameter
    # A bad last value must not wait for the runs before it.
    problems = [problem.replace({key: value}) for value in values]
    return sweep_layouts(
        lambda index: lay_out(problems[index]), problem.mesh, key, values, comm, progress
    )


@no_annotations
def sweep_layouts(
    layout_of: Callable[[int], Layout],
    mesh: Any,
    key: str,
    values: Sequence[Value],
    comm: Any = None,
    progress: Progress | None = None,
) -> list[SweepPoint]:
    """`sweep`, given the layout for the index of each value."""
    if isinstance(mesh, Box | MeshFile):
        comm = comm or fd.COMM_WORLD
        teams = max(1, min(comm.size, len(values)))
    else:
        comm, teams = mesh.comm, 1
    team = comm.rank % teams
    team_comm = comm.Split(team) if teams > 1 else comm
    evaluate, found = _TotalVariation(key, team_comm), {}
    for index in range(team, len(values), teams):
        try:
            found[index] = evaluate(layout_of(index), values[index])[1:]
        except (InputError, SimulationError) as error:
            warn(team_comm, f"{key} = {values[index]}: {error}")
            found[index] = (math.nan, math.nan, str(error))
        if progress:
            progress()
    for part in comm.allgather(found):
        found |= part
    return [SweepPoint(value, *found[index]) for index, value in enumerate(values)]


@no_annotations
def choose_beta(problem: Problem, threshold: float = 0.5, *, comm: Any = None) -> float:
    """The smallest β at which the relative slope β₀ |dTV/dβ| / TV falls under `threshold`.

    β₀ = h²/(4 μ_eff) is the mesh's own scale. TV falls steeply while β removes oscillations and
    slowly once it only smooths, so minimising TV itself would over-smooth.
    """
    if not threshold > 0:
        raise InputError("threshold: must be positive.")
    model = Model(lay_out(problem.replace({"method.beta": 1.0})), comm)
    recorder, dt = Recorder(model, ["tv"], ["method.beta"]), problem.time.length(1)
    recorder.stepper.silence_beta_warning()
    material = model.samples.material(dt)
    scale = needed_beta(model.geometry, {**material, "kappa": 0 * material["kappa"]}, dt).max()

    def excess(exponent: float) -> float:
        beta = scale * 10**exponent
        model.change_numbers({"method.beta": beta})
        point = _with_slope(recorder, beta)
        return scale * abs(point.dtv) / point.tv - threshold if point.tv else -threshold

    if excess(-4) <= 0:
        return 0.0
    for exponent in range(-3, 7):
        if excess(exponent) <= 0:
            return float(scale * 10 ** brentq(excess, exponent - 1, exponent, xtol=1e-3))
    raise SimulationError(f"The relative slope of TV never falls under {threshold}.")
