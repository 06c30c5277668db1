"""Calibration: the values of some keys that fit measured histories best."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyadjoint import no_annotations

from ..errors import InputError, SimulationError
from ..inputs.measurements import Data, Measurements, read_measurements
from ..inputs.problem import Problem
from ..inputs.unknowns import Unknowns
from ..model.domain import lay_out
from ..model.model import Model
from ..parallel import warn
from .minimise import minimise
from .misfit import Misfit

_INDISTINGUISHABLE = 0.99


@dataclass(frozen=True)
class Fit:
    """`misfit` is ½ Σ ((model − measured)/σ)², and `problem` holds the fitted values.

    Standard errors and correlations come from the Gauss–Newton covariance.
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    correlations: dict[str, dict[str, float]]
    misfit: float
    converged: bool
    runs: int
    warnings: list[str]
    problem: Problem


class Trial(NamedTuple):
    """One run of a fit, at the point `x` in the variables of `Unknowns`."""

    x: list[float]
    misfit: float
    gradient: list[float]
    failure: str = ""


def fit(
    problem: Problem,
    data: Data,
    keys: Sequence[str],
    *,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    max_runs: int = 200,
    comm: Any = None,
    progress: Callable[[float], Any] | None = None,
) -> Fit:
    """Fit the numbers under `keys`, starting from the problem's values, by L-BFGS-B.

    `data` is a CSV file or a table of columns: `t`, history columns, and optionally their standard
    deviations as `<column>.sd`. `progress` is called with the misfit after each run.
    """
    unknowns, layout = Unknowns(problem, keys, bounds or {}), lay_out(problem)
    measurements = read_measurements(data, layout.columns, problem.time.end)

    def report(trial: Trial) -> None:
        if progress and not trial.failure:
            progress(trial.misfit)

    return calibrate(Model(layout, comm), measurements, unknowns, max_runs, report)


@no_annotations
def calibrate(
    model: Model,
    measurements: Measurements,
    unknowns: Unknowns,
    max_runs: int,
    report: Callable[[Trial], Any],
    earlier: Sequence[Trial] = (),
) -> Fit:
    """`fit` on checked input. It leaves the model at the fitted values.

    The search is repeatable, so it passes through `earlier` trials without running them again.
    """
    misfit = Misfit(model, measurements, unknowns.keys)
    if len(misfit) < len(unknowns.keys):
        raise InputError(f"data: {len(misfit)} values cannot fix {len(unknowns.keys)} parameters.")

    trials = {tuple(trial.x): trial for trial in earlier}
    for note in measurements.notes:
        warn(model.comm, note)

    def run(x: np.ndarray) -> float:
        model.change_numbers(unknowns.values(x))
        return float(misfit.record().functional)

    def attempt(x: np.ndarray) -> Trial:
        try:
            value = run(x)
            return Trial(x.tolist(), value, (misfit.gradient() * unknowns.slopes(x)).tolist())
        except (InputError, SimulationError) as error:
            if not trials:  # the start itself
                raise
            return Trial(x.tolist(), math.inf, [], str(error))

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        if (point := tuple(x.tolist())) not in trials:
            trials[point] = attempt(x)
            report(trials[point])
        if trials[point].failure:
            raise SimulationError(trials[point].failure)
        return trials[point].misfit, np.array(trials[point].gradient)

    x, runs = minimise(value_and_gradient, unknowns.start, unknowns.lower, unknowns.upper, max_runs)
    value = run(x)
    residuals, jacobian = misfit.linearise()
    jacobian *= unknowns.slopes(x)
    spare = len(misfit) - len(x)
    variance = 1.0 if measurements.deviations else 2 * value / spare if spare else math.inf
    errors, correlations = _uncertainty(jacobian, variance)

    at_bound = (x <= unknowns.lower) | (x >= unknowns.upper)
    remaining = np.linalg.lstsq(jacobian[:, ~at_bound], residuals, rcond=1e-6)[0]
    negligible = np.maximum(1e-3 * unknowns.sizes(x) + 1e-6, 0.1 * errors)
    converged, names = bool((abs(remaining) <= negligible[~at_bound]).all()), unknowns.keys
    notes = _doubts(names, errors > unknowns.sizes(x), correlations, at_bound)
    if not converged:
        notes.append(f"The fit did not converge in {runs} runs; these are the best values so far.")
    for note in notes:
        warn(model.comm, note)
    return Fit(
        parameters=unknowns.values(x),
        standard_errors=dict(zip(names, (errors * unknowns.slopes(x)).tolist(), strict=True)),
        correlations={
            name: dict(zip(names, row, strict=True))
            for name, row in zip(names, correlations.tolist(), strict=True)
        },
        misfit=value,
        converged=converged,
        runs=runs,
        warnings=notes + measurements.notes,
        problem=model.problem,
    )


def _uncertainty(jacobian: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
    """Standard errors and correlations. A direction that the data do not see has infinite error."""
    _, singular, directions = np.linalg.svd(jacobian, full_matrices=False)
    floor = 1e-7 * singular[0] or 1e-100
    covariance = (directions.T / np.maximum(singular, floor) ** 2) @ directions
    deviations = np.sqrt(np.diag(covariance))
    unseen = (abs(directions[singular < floor]) > 1e-3).any(axis=0)
    errors = np.where(unseen, np.inf, deviations * math.sqrt(variance))
    return errors, covariance / np.outer(deviations, deviations)


def _doubts(
    names: list[str], vague: np.ndarray, correlations: np.ndarray, at_bound: np.ndarray
) -> list[str]:
    notes = [
        f"The data cannot tell {names[i]} from {names[j]} (correlation {correlations[i, j]:.4f})."
        for i, j in itertools.combinations(range(len(names)), 2)
        if abs(correlations[i, j]) > _INDISTINGUISHABLE
    ]
    for name, is_vague, bounded in zip(names, vague, at_bound, strict=True):
        if is_vague:
            notes.append(f"The data do not determine {name}: its standard error exceeds its size.")
        if bounded:
            notes.append(f"{name} ended at a bound, where its standard error means little.")
    return notes
