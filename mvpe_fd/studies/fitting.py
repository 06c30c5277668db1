"""Calibration: the values of some keys that fit measured histories best."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyadjoint import no_annotations

from ..errors import InputError, SimulationError
from ..fem.domain import mesh_problem
from ..inputs.fit_variables import FitVariables
from ..inputs.problem import Problem
from ..labdata.measurements import Data
from ..labdata.specimens import Specimen, specimens
from ..parallel import warn
from .least_squares import Enough, Trial, search
from .misfit import Misfit, Series

_INDISTINGUISHABLE = 0.99


@dataclass(frozen=True)
class Fit:
    """`misfit` is ½ Σ ((model − measured)/σ)², and `problem` holds the fitted values.

    Standard errors and correlations come from the Gauss–Newton covariance. `relative_misfits` holds
    each column's root mean square misfit over its peak.
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    correlations: dict[str, dict[str, float]]
    misfit: float
    converged: bool
    runs: int
    warnings: list[str]
    problem: Problem
    relative_misfits: dict[str, float] = field(default_factory=dict)


class Comparison(NamedTuple):
    """A fitted series. `band` is the half width of its 95% confidence band."""

    experiment: str
    column: str
    data_times: np.ndarray
    data: np.ndarray
    times: np.ndarray
    fit: np.ndarray
    band: np.ndarray


def fit(
    problem: Problem,
    data: Data | None,
    keys: Sequence[str],
    *,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    max_runs: int = 200,
    comm: Any = None,
    progress: Callable[[float], Any] | None = None,
) -> Fit:
    """Fit the numbers under `keys`, starting from the problem's values, by least squares.

    `data` is a CSV file or a table of columns: `t`, history columns, and optionally their standard
    deviations as `<column>.sd`. With None, the problem's own `data` are fitted. `progress` is
    called with the misfit after each run.
    """
    unknowns = FitVariables(problem, keys, bounds or {})
    found = specimens(problem, [] if data is None else [data], unknowns.keys, mesh_problem)

    def report(trial: Trial) -> None:
        if progress and not trial.failure:
            progress(trial.misfit)

    return calibrate(problem, found, unknowns, max_runs, report, comm=comm)[0]


@no_annotations
def calibrate(
    problem: Problem,
    found: Sequence[Specimen],
    unknowns: FitVariables,
    max_runs: int,
    report: Callable[[Trial], Any],
    earlier: Sequence[Trial] = (),
    comm: Any = None,
) -> tuple[Fit, Callable[[], list[Comparison]]]:
    """`fit` on checked input, and a way to the fitted curves.

    The search is repeatable, so it passes through `earlier` trials without running them again.
    """
    count = sum(int((~np.isnan(v)).sum()) for s in found for v in s.data.values.values())
    if (spare := count - len(unknowns.keys)) < 0:
        raise InputError(f"data: {count} values cannot fix {len(unknowns.keys)} parameters.")
    misfit, bounds = Misfit(found, unknowns.keys, comm), (unknowns.lower, unknowns.upper)
    remarks = [note for specimen in found for note in specimen.data.notes]
    for note in remarks:
        warn(misfit.comm, note)
    latest: dict[tuple, list[Series]] = {}
    known, runs = {(trial.stage, *trial.x): trial for trial in earlier}, 0

    def run(x: np.ndarray, stage: int) -> Trial:
        try:
            series = misfit.series(unknowns.values(x))
        except (InputError, SimulationError) as error:
            if runs == 1:  # the start itself
                raise
            return Trial(x.tolist(), stage, math.inf, [], str(error))
        for note in _opposite_signs(series) if runs == 1 else ():
            warn(misfit.comm, note)
            remarks.append(note)
        latest.clear()
        latest[stage, *x.tolist()], differences = series, [part.differences() for part in series]
        pairs = list(zip(series, differences, strict=True))
        rows = np.concatenate([part / own.deviations[:, None] for own, part in pairs])
        shares = {
            f"{own.experiment}: {own.column}".removeprefix(": "): _share(part[:, 0], own.data)
            for own, part in pairs
        }
        return Trial.of(x, stage, rows[:, 0], rows[:, 1:] * unknowns.slopes(x))._replace(
            shares=shares
        )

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
        return _uncertainty(trial.jacobian, 1.0 if found[0].data.deviations else noise)

    def is_within(trial: Trial, of_size: float, of_error: float) -> bool:
        """Whether the minimum is nearer than these shares of each value or of its error."""
        errors = np.nan_to_num(uncertainty(trial)[0], posinf=0)
        allowed = np.maximum(
            of_size * (unknowns.sizes(np.array(trial.x)) + 1e-3), of_error * errors
        )
        return bool((trial.remaining(*bounds) <= allowed).all())

    start, best = unknowns.start, None
    if rough := max(specimen.meshed.problem.time.tolerance or 0 for specimen in found):
        # Steps that adapt make the misfit rough at this scale, so they are frozen near the minimum.
        is_near = partial(is_within, of_size=10 * rough, of_error=0.3)
        best = search(partial(attempt, stage=0), start, bounds, is_near, rough)
        start = np.array(best.x) if best else start
        misfit.freeze_steps(unknowns.values(start))
    is_found = partial(is_within, of_size=1e-6, of_error=1e-3)
    best = search(partial(attempt, stage=1), start, bounds, is_found, 1e-8) or best
    assert best

    x, names, value = np.array(best.x), unknowns.keys, best.misfit
    (errors, correlations), converged = uncertainty(best), is_within(best, 1e-3, 0.1)
    notes = _doubts(names, errors > unknowns.sizes(x), correlations, best.held(*bounds))
    if not converged:
        advice = "Allow more" if runs >= max_runs else "It has stalled: try another start"
        notes.append(
            f"The fit did not converge in {runs} runs; these are the best values so far. {advice}."
        )
    for note in notes:
        warn(misfit.comm, note)

    @no_annotations
    def comparisons() -> list[Comparison]:
        spread = np.nan_to_num(errors * unknowns.slopes(x), posinf=0)
        covariance, compared = correlations * np.outer(spread, spread), []
        for part in latest.get((best.stage, *best.x)) or misfit.series(unknowns.values(x)):
            values, slopes = part.modelled[:, 0], part.modelled[:, 1:]
            band = 1.96 * np.sqrt(abs(np.einsum("ti,ij,tj->t", slopes, covariance, slopes)))
            compared.append(Comparison(*part[:4], part.times, values, band))
        return compared

    result = Fit(
        parameters=unknowns.values(x),
        standard_errors=dict(zip(names, (errors * unknowns.slopes(x)).tolist(), strict=True)),
        correlations={
            name: dict(zip(names, row, strict=True))
            for name, row in zip(names, correlations.tolist(), strict=True)
        },
        misfit=value,
        converged=converged,
        runs=runs,
        warnings=notes + remarks,
        problem=problem.replace(unknowns.values(x)),
        relative_misfits=best.shares,
    )
    return result, comparisons


def _opposite_signs(series: Sequence[Series]) -> list[str]:
    return [
        f"{part.column}: the data and the model have opposite signs. If the machine counts the "
        "other way, give this column a negative factor under [data.NAME]."
        for part in series
        if part.data @ (part.data + part.differences()[:, 0]) < 0
    ]


def _share(differences: np.ndarray, data: np.ndarray) -> float:
    return float(np.sqrt(np.mean(differences**2)) / (abs(data).max() or math.nan))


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
