"""A β for the paper's stabilisation, chosen by the gradient of the total variation."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from pyadjoint import no_annotations
from scipy.optimize import brentq

from ..case.output_times import first_step
from ..case.problem import Problem
from ..errors import InputError, SimulationError
from ..fem.domain import mesh_problem
from ..mesh.checks.oscillations import needed_beta
from ..model.protocol import Protocol
from ..parallel import largest
from ..physics.solid_law import with_values
from .runs import Runs

if TYPE_CHECKING:
    from ..parallel import Comm


@no_annotations
def choose_beta(problem: Problem, threshold: float = 0.5, *, comm: Comm | None = None) -> float:
    """Return the smallest β at which the relative slope β₀ |dTV/dβ| / TV is under a threshold.

    β₀ = h²/(4 μ_eff) is the mesh's own scale. The total variation TV falls steeply while β removes
    oscillations, and slowly once it only smooths. So minimising TV itself would smooth too much.
    The chosen β is never so small that a run would warn of oscillations.

    Parameters
    ----------
    problem : Problem
        With fixed steps.
    threshold : float
    comm : MPI communicator
        By default all ranks.

    Examples
    --------
    >>> 0 < mv.choose_beta(mv.load_case("paper", {"time.end": 0.2})) < 1e-2
    True
    """
    if problem.stages:
        raise InputError("stages: choose_beta needs one transient, as the right β depends on it.")
    if problem.time.tolerance:
        raise InputError(
            "time.tolerance: choose_beta needs fixed steps, as the right β depends on them."
        )
    if not threshold > 0:
        raise InputError("threshold: must be positive.")
    uniform = {"method.beta": 1.0} | {f"regions.{name}.beta": None for name in problem.regions}
    protocol = Protocol(mesh_problem(problem.replace(uniform)), comm)
    (model,) = protocol.models
    runs, dt = Runs(protocol, ["tv"], ["method.beta"]), first_step(problem.time)
    runs.warnings.silence("beta")
    material = model.samples.material(dt)
    sealed = with_values(material, kappa=0 * material.kappa)
    scale = largest(model.comm, needed_beta(model.domain.own, sealed, dt))

    def excess(exponent: float) -> float:
        beta = scale * 10**exponent
        protocol.change_numbers({"method.beta": beta})
        tv, slope = runs().values["tv"]
        return scale * abs(slope) / tv - threshold if tv else -threshold

    needed = largest(model.comm, needed_beta(model.domain.own, material, dt))
    if excess(least := math.log10(max(needed / scale, 1e-4))) <= 0:
        return float(needed)
    for exponent in least + np.arange(1, 11):
        if excess(exponent) <= 0:
            return float(scale * 10 ** brentq(excess, exponent - 1, exponent, xtol=1e-3))
    raise SimulationError(f"The relative slope of TV never falls under {threshold}.")
