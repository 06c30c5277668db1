"""Calibration: the values of some keys that fit measured histories best."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pyadjoint import no_annotations

from ..errors import InputError, SimulationError
from ..inputs.measurements import Data, Measurements, read_measurements
from ..inputs.problem import Problem
from ..inputs.unknowns import Unknowns
from ..model.domain import lay_out
from ..model.model import Model
from ..parallel import warn
from .misfit import Misfit
from .search import Enough, Trial, search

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
    """Fit the numbers under `keys`, starting from the problem's values, by least squares.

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
    misfit, bounds = Misfit(model, measurements, unknowns.keys), (unknowns.lower, unknowns.upper)
    if (spare := len(misfit) - len(unknowns.keys)) < 0:
        raise InputError(f"data: {len(misfit)} values cannot fix {len(unknowns.keys)} parameters.")
    for note in measurements.notes:
        warn(model.comm, note)
    known, runs = {(trial.stage, *trial.x): trial for trial in earlier}, 0

    def run(x: np.ndarray, stage: int) -> Trial:
        try:
            model.change_numbers(unknowns.values(x))
            rows = misfit.linearise()
        except (InputError, SimulationError) as error:
            if runs == 1:  # the start itself
                raise
            return Trial(x.tolist(), stage, math.inf, [], str(error))
        return Trial.of(x, stage, rows[:, 0], rows[:, 1:] * unknowns.slopes(x))

    def attempt(x: np.ndarray, stage: int) -> Trial:
        nonlocal runs
        if (point := (stage, *x.tolist())) not in known and runs >= max(1, max_runs):
            raise Enough
        runs += 1
        if point not in known:
            known[point] = run(x, stage)
            report(known[point])
        return known[point]

    def uncertainty(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        noise = 2 * trial.misfit / spare if spare else math.inf
        return _uncertainty(trial.jacobian, 1.0 if measurements.deviations else noise)

    def is_within(trial: Trial, of_size: float, of_error: float) -> bool:
        """Whether the minimum is nearer than these shares of each value or of its error."""
        errors = np.nan_to_num(uncertainty(trial)[0], posinf=0)
        allowed = np.maximum(
            of_size * (unknowns.sizes(np.array(trial.x)) + 1e-3), of_error * errors
        )
        return bool((trial.remaining(*bounds) <= allowed).all())

    start, best = unknowns.start, None
    if rough := model.problem.time.tolerance:
        # Steps that adapt make the misfit rough at this scale, so they are frozen near the minimum.
        is_near = partial(is_within, of_size=10 * rough, of_error=0.3)
        best = search(partial(attempt, stage=0), start, bounds, is_near, rough)
        start = np.array(best.x) if best else start
        model.change_numbers(unknowns.values(start))
        misfit.freeze_steps()
    is_found = partial(is_within, of_size=1e-6, of_error=1e-3)
    best = search(partial(attempt, stage=1), start, bounds, is_found, 1e-8) or best
    assert best

    x, names, value = np.array(best.x), unknowns.keys, best.misfit
    model.change_numbers(unknowns.values(x))
    (errors, correlations), converged = uncertainty(best), is_within(best, 1e-3, 0.1)
    notes = _doubts(names, errors > unknowns.sizes(x), correlations, best.held(*bounds))
    if not converged:
        advice = "Allow more" if runs >= max_runs else "It has stalled: try another start"
        notes.append(
            f"The fit did not converge in {runs} runs; these are the best values so far. {advice}."
        )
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
