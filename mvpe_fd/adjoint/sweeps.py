"""The pressure's total variation and its slope over the values of one key."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import firedrake as fd
from pyadjoint import no_annotations
from scipy.optimize import brentq

from ..errors import InputError, SimulationError
from ..geometry.monotonicity import needed_beta
from ..inputs import keys
from ..inputs.differentiable import control_keys
from ..inputs.problem import Problem
from ..inputs.schema import is_number
from ..inputs.sections import Box, MeshFile, Value
from ..model.assembly import flat
from ..model.model import Model
from ..parallel import warn
from ..simulation import Simulation
from .controls import find_controls
from .recording import Progress, Recorder


class SweepPoint(NamedTuple):
    """`dtv` is NaN where `tv` has no derivative by the key. A failed run has a `failure`."""

    value: Value
    tv: float
    dtv: float
    failure: str = ""


class _TotalVariation:
    """Evaluates `tv` for values of a key. Numbers share one set of forms and one solver."""

    def __init__(self, problem: Problem, key: str, comm: Any) -> None:
        self._problem, self._key, self._comm = problem, keys.normal(key), comm
        self.recorder: Recorder | None = None

    def __call__(self, value: Value) -> SweepPoint:
        problem = self._problem.replace({self._key: value})
        if self.recorder and is_number(value):
            self.recorder.model.change_numbers({self._key: value})
        elif is_number(value) and (model := self._differentiable_model(problem)):
            self.recorder = Recorder(model, ["tv"], [self._key])
        else:
            return SweepPoint(
                value, Simulation(problem, self._comm).solve().measures["tv"], math.nan
            )
        reduced = self.recorder.record(snapshots=self.recorder.affordable_snapshots)
        (derivative,) = self.recorder.differentiate(reduced)
        return SweepPoint(value, float(reduced.functional), float(flat(derivative)[0]))

    def _differentiable_model(self, problem: Problem) -> Model | None:
        try:
            control_keys(problem, self._key)
            model = Model(problem, self._comm)
            find_controls(model, [self._key], [])
        except InputError:
            return None
        return model


@no_annotations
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
    for value in values:
        problem.replace({key: value})  # a bad last value must not wait for the runs before it
    if isinstance(problem.mesh, Box | MeshFile):
        comm = comm or fd.COMM_WORLD
        teams = max(1, min(comm.size, len(values)))
    else:
        comm, teams = problem.mesh.comm, 1
    team = comm.rank % teams
    team_comm = comm.Split(team) if teams > 1 else comm
    evaluate, found = _TotalVariation(problem, key, team_comm), {}
    for index in range(team, len(values), teams):
        try:
            found[index] = evaluate(values[index])[1:]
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
    problem = problem.replace({"method.beta": 1.0})
    evaluate = _TotalVariation(problem, "method.beta", comm)
    evaluate.recorder = Recorder(Model(problem, comm), ["tv"], ["method.beta"])
    evaluate.recorder.stepper.silence_beta_warning()
    model, dt = evaluate.recorder.model, problem.time.length(1)
    material = model.samples.material(dt)
    scale = needed_beta(model.geometry, {**material, "kappa": 0 * material["kappa"]}, dt).max()

    def excess(exponent: float) -> float:
        point = evaluate(scale * 10**exponent)
        return scale * abs(point.dtv) / point.tv - threshold if point.tv else -threshold

    if excess(-4) <= 0:
        return 0.0
    for exponent in range(-3, 7):
        if excess(exponent) <= 0:
            return float(scale * 10 ** brentq(excess, exponent - 1, exponent, xtol=1e-3))
    raise SimulationError(f"The relative slope of TV never falls under {threshold}.")
