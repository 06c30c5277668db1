"""Calibration: finds the values of some keys that best fit measured histories."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pyadjoint import no_annotations

from ..case.problem import Problem, varied
from ..case.sections import order_of
from ..data.measurements import Data
from ..errors import InputError, SimulationError, StrainTooLarge
from ..fem.domain import mesh_problem
from ..parallel import warn
from .fit_variables import FitVariables
from .least_squares import Trial, search
from .misfit import Misfit, Series
from .searches import Trials
from .specimens import Specimen, specimens
from .standard_errors import (
    correlated_rows,
    estimated_noise,
    excess_misfit,
    of_unknown_noise,
    uncertainty,
)

if TYPE_CHECKING:
    from ..parallel import Comm


_INDISTINGUISHABLE = 0.99  # a correlation above this between two parameters gives a warning
_NEAR_WITH_PARTS = 0.05  # of each value, within which split steps are frozen
_BIASED = 1e-3  # an error of the steps of three times this, in a value, may be warned of
_VISIBLE = 3e-3  # a misfit, over the peak, whose waves are worth a warning


@dataclass(frozen=True)
class Fit:
    """The result of `fit`.

    Attributes
    ----------
    parameters, standard_errors : dict
        The fitted value of each key, and its standard error from the Gauss–Newton covariance. It
        allows for residuals that are correlated from row to row.
    correlations : dict
        The correlation of each pair of keys, as `correlations[one][other]`.
    misfit : float
        ½ Σ ((model − measured)/σ)², at the fitted values.
    converged : bool
        Whether the search reached a minimum, at which each column has the sign of its data. If
        not, the values are the best that it found.
    runs : int
        The number of points that the search tried.
    warnings : list of str
        Reasons to doubt the fit or the data, with the warnings of its runs.
    problem : Problem
        The problem with the fitted values.
    relative_misfits : dict
        For each column, the root mean square of model − measured, over the largest |measured|.
    time_errors : dict
        The error that the time steps leave in each value, from a run with halved steps.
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
    time_errors: dict[str, float] = field(default_factory=dict)


class Comparison(NamedTuple):
    """A measured column beside its fitted curve. `band` is half the 95% confidence interval."""

    experiment: str
    column: str
    data_times: np.ndarray
    data: np.ndarray
    times: np.ndarray
    fit: np.ndarray
    band: np.ndarray
    residuals: np.ndarray
    against: str = "t"


def fit(
    problem: Problem,
    data: Data | None,
    keys: Sequence[str],
    *,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    max_runs: int = 200,
    comm: Comm | None = None,
    progress: Callable[[float], Any] | None = None,
) -> Fit:
    """Fit the numbers under `keys` to measured histories, by least squares.

    Parameters
    ----------
    problem : Problem
        What to solve. The search starts from its values.
    data : path, dict or None
        A CSV file or a table with the columns `t`, some columns of the history, and optionally
        their standard deviations as `<column>.sd`. With None, the problem's own `data` are fitted.
    keys : list of str
        The dotted keys to fit.
    bounds : dict, optional
        The (lower, upper) bounds of some of the keys.
    max_runs : int
        The most points that the search may try.
    comm : MPI communicator, optional
        The ranks that share a `Box` or `MeshFile`; by default all.
    progress : callable, optional
        Called with the misfit after each successful run.

    Examples
    --------
    >>> problem = mv.load_case("paper", {"time.end": 0.2})
    >>> data = {"t": [0, 0.1, 0.2], "tv": [s.measures["tv"] for s in mv.Simulation(problem)]}
    >>> result = mv.fit(problem.replace({"method.beta": 1e-3}), data, ["method.beta"])
    >>> round(result.parameters["method.beta"], 6)  # the case's own value
    0.000625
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
    comm: Comm | None = None,
) -> tuple[Fit, Callable[[], list[Comparison]]]:
    """Do the work of `fit` on checked input. Also return a function that gives the fitted curves.

    `report` is called with each new trial. To resume a fit, pass those as `earlier`.
    """
    calibration = _Calibration(found, unknowns, comm)
    best = calibration.minimise(max_runs, report, earlier)
    return calibration.result(problem, best), partial(calibration.comparisons, best)


class _Calibration:
    """One fit: it runs the search, and then works out the uncertainty of the best trial."""

    def __init__(
        self, found: Sequence[Specimen], unknowns: FitVariables, comm: Comm | None
    ) -> None:
        count = sum(int((~np.isnan(v)).sum()) for s in found for v in s.data.values.values())
        self._degrees_of_freedom = count - len(unknowns.keys)
        if self._degrees_of_freedom < 0:
            raise InputError(f"data: {count} values cannot fix {len(unknowns.keys)} parameters.")
        self._specimens, self._unknowns = found, unknowns
        self._has_deviations = bool(found[0].data.deviations)
        self._last_series: dict[tuple, list[Series]] = {}  # saves `comparisons` a run
        self._misfit = Misfit(found, unknowns.keys, comm)
        self._data_warnings = self._warn([note for s in found for note in s.data.notes])

    @property
    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self._unknowns.lower, self._unknowns.upper

    def minimise(self, max_runs: int, report: Callable, earlier: Sequence[Trial]) -> Trial:
        """Return the best trial that the search finds.

        Adaptive steps make the misfit noisy, at the scale of their tolerance, and it jumps where a
        fixed step comes to be split. A first stage then only gets near the minimum. Its steps are
        frozen, and a second converges on a smooth misfit.
        """
        self._factors = np.ones(len(self._unknowns.keys))
        known = {(trial.stage, *trial.x): trial for trial in earlier}
        self._trials = Trials(known, max_runs, lambda own: report(own.rescaled(1 / self._factors)))
        noise = max(s.meshed.time.tolerance or 0 for s in self._specimens)
        stage, self._is_rough = 0 if noise else 1, bool(noise)
        if self._unknowns.lacks_a_size.any():
            self._find_sizes(self._attempt(self._unknowns.start, stage))
        is_found = partial(self._is_within, of_size=1e-6, of_error=1e-3)

        def is_near(trial: Trial) -> bool:
            size = 10 * noise or _NEAR_WITH_PARTS
            return self._is_within(trial, size, of_error=0.3) if self._is_rough else is_found(trial)

        attempt = partial(self._attempt, stage=stage)
        best = search(attempt, self._unknowns.start, self._bounds, is_near, noise or 1e-6)
        assert best
        # At the new minimum, fixed steps may split otherwise, and adaptive ones may no longer suit.
        for later in range(stage + 1, stage + 4):
            start, attempt = np.array(best.x), partial(self._attempt, stage=later)
            is_wanted = self._is_rough and not best.is_flat and not (noise and best.is_replay)
            if not (
                is_wanted
                and self._trials.has_runs_left
                and self._misfit.freeze_steps(self._unknowns.values(start))
            ):
                break
            best = search(attempt, start, self._bounds, is_found, 1e-6) or best
        return best

    def result(self, problem: Problem, best: Trial) -> Fit:
        """Return the `Fit` for the best trial, and warn of any reason to doubt it."""
        x, unknowns, names = np.array(best.x), self._unknowns, self._unknowns.keys
        errors, correlations = self._uncertainty(best)
        at_bound = best.active_bounds(*self._bounds)
        notes = _parameter_warnings(names, errors > unknowns.sizes(x), correlations, at_bound)
        notes += [
            f"{label}: the misfit is {excess:.3g} times the stated sd, so the standard errors may "
            "be too small. Either the model misses something, or the sd is too small."
            for label, excess in best.excesses.items()
        ]
        notes += [
            f"{column}: the data and the model have opposite signs. If the machine counts the "
            "other way, give this column a negative factor under [data.NAME]."
            for column in best.opposed
        ]
        notes += [
            f"{label}: the model misses the data, in waves of about {2 * rows:.0f} rows. The "
            "standard errors allow for that, but the values depend on the part that is fitted."
            for label, rows in best.waves.items()
            if best.shares[label] > _VISIBLE
        ]
        if best.is_flat:
            notes = [
                f"The results do not depend on {', '.join(names)} at these values, so nothing was "
                "fitted. Start from values at which they do, such as with a tool that touches."
            ]
        is_hopeless = best.is_flat or best.opposed
        converged = not is_hopeless and self._is_within(best, of_size=1e-3, of_error=0.1)
        if not (converged or is_hopeless):
            has_runs_left = self._trials.has_runs_left
            advice = "It has stalled: try another start" if has_runs_left else "Allow more"
            notes.append(
                f"The fit did not converge in {self._trials.count} runs; these are the best values "
                f"so far. {advice}."
            )
        may_leave = any(own.against != "t" or own.data.conversions for own in self._specimens)
        notes += [
            f"{part.experiment}: the run covers {part.against} only from {part.times[0]:.4g} to "
            f"{part.times[-1]:.4g}, and is extrapolated to the other data. Let it go further."
            for part in (self._series_of(best) if converged and may_leave else ())
            if part.leaves_the_run
        ]
        notes += [
            f"{column}: it has too few rows to tell its noise, so the standard errors may be "
            "several times too small. Give all data an sd."
            for column in (self._of_unknown_noise(best) if converged else ())
        ]
        by_steps = self._errors_of_the_steps(best) if converged else np.full(len(x), math.nan)
        time_errors = dict(zip(names, (by_steps * unknowns.slopes(x)).tolist(), strict=True))
        least = 3 * max(problem.time.tolerance or 0, _BIASED) * unknowns.sizes(x)
        notes += [
            f"{name}: the time steps leave an error of about {time_errors[name]:.2g} in it, which "
            f"is over its standard error. {_finer_steps(problem)}."
            for name in np.array(names)[by_steps > np.maximum(errors, least)]
        ]
        # Again, since they were given long ago, and a mesh's error is in no standard error.
        repeated = [f"A run of the fit has warned: {text}" for text in self._misfit.warnings()]
        return Fit(
            parameters=unknowns.values(x),
            standard_errors=dict(zip(names, (errors * unknowns.slopes(x)).tolist(), strict=True)),
            correlations={
                name: dict(zip(names, row, strict=True))
                for name, row in zip(names, correlations.tolist(), strict=True)
            },
            misfit=best.misfit,
            converged=converged,
            runs=self._trials.count,
            warnings=self._warn(notes) + self._data_warnings + self._warn(repeated),
            problem=varied(problem, unknowns.values(x)),
            relative_misfits=best.shares,
            time_errors=time_errors,
        )

    @no_annotations
    def comparisons(self, best: Trial) -> list[Comparison]:
        """Return the fitted curves, with confidence bands from the linearised model."""
        x, unknowns = np.array(best.x), self._unknowns
        errors, correlations = self._uncertainty(best)
        errors = np.nan_to_num(errors * unknowns.slopes(x), posinf=0)
        covariance = correlations * np.outer(errors, errors)
        compared = []
        for part in self._series_of(best):
            values, slopes = part.modelled[:, 0], part.modelled[:, 1:]
            band = 1.96 * np.sqrt(abs(np.einsum("ti,ij,tj->t", slopes, covariance, slopes)))
            compared.append(
                Comparison(
                    *part[:4], part.times, values, band, -part.differences()[:, 0], part.against
                )
            )
        return compared

    def _series_of(self, trial: Trial) -> list[Series]:
        if (point := (trial.stage, *trial.x)) not in self._last_series:
            self._last_series = {
                point: self._misfit.series(self._unknowns.values(np.array(trial.x)))
            }
        return self._last_series[point]

    def _of_unknown_noise(self, best: Trial) -> list[str]:
        """Return the columns that have neither an sd nor enough data to estimate it."""
        if self._has_deviations or not self._degrees_of_freedom:
            return []
        series, x = self._series_of(best), np.array(best.x)
        weighted = [self._weighted(part, x) for part in series]
        return of_unknown_noise(weighted, [part.column for part in series])

    def _errors_of_the_steps(self, best: Trial) -> np.ndarray:
        """Return how far the minimum would move with very short steps, by Richardson."""
        x, times = np.array(best.x), [own.meshed.time for own in self._specimens]
        if not all(time.estimate for time in times):
            return np.full(len(x), math.nan)
        rows = np.concatenate([self._weighted(part, x) for part in self._series_of(best)])
        try:
            finer = self._misfit.with_halved_steps(self._unknowns.values(x))
        except SimulationError:
            return np.full(len(x), math.nan)
        residuals = np.concatenate([part.differences()[:, 0] / part.deviations for part in finer])
        shift = np.linalg.lstsq(rows[:, 1:], residuals - rows[:, 0], rcond=1e-6)[0]
        return abs(shift) / (1 - 0.5 ** min(map(order_of, times)))

    def _weighted(self, part: Series, x: np.ndarray) -> np.ndarray:
        """Return a row for each datum: its residual, and then its row of the Jacobian."""
        return (
            part.differences() * np.append(1, self._unknowns.slopes(x)) / part.deviations[:, None]
        )

    def _find_sizes(self, first: Trial) -> None:
        """Give each key that starts at zero the size at which it has an effect, if that is small.

        Reports keep the original variables. The factors are powers of two, so they convert exactly.
        """
        slopes = np.linalg.norm(first.jacobian, axis=0)
        sizes = max(1, np.linalg.norm(first.residuals)) / np.maximum(slopes, 1e-100)
        is_small = self._unknowns.lacks_a_size & (sizes < 1e-2)
        self._factors = np.where(is_small, 2 ** np.log2(sizes).round(), 1)
        self._unknowns = self._unknowns.rescaled(self._factors)
        rescaled = [trial.rescaled(self._factors) for trial in self._trials.known.values()]
        self._trials.known = {(trial.stage, *trial.x): trial for trial in rescaled}
        self._trials.count = 0  # the search comes back to this trial

    def _attempt(self, x: np.ndarray, stage: int) -> Trial:
        """Return the trial at x, running the model only if that point is new."""
        trial = self._trials.attempt((stage, *x.tolist()), partial(self._run, x, stage))
        self._is_rough |= trial.is_split
        return trial

    def _run(self, x: np.ndarray, stage: int) -> Trial:
        try:
            series = self._misfit.series(self._unknowns.values(x))
        except (InputError, SimulationError) as error:
            # At the start, there is no better point to fall back on.
            if self._trials.count == 1 or isinstance(error, StrainTooLarge):
                raise
            return Trial(x.tolist(), stage, math.inf, [], str(error))
        self._last_series = {(stage, *x.tolist()): series}
        weighted, relative_misfits, excesses, waves = [], {}, {}, {}
        for part in series:
            weighted.append(self._weighted(part, x))
            label = f"{part.experiment}: {part.column}".removeprefix(": ")
            relative_misfits[label] = _relative_misfit(part.differences()[:, 0], part.data)
            if self._has_deviations and (excess := excess_misfit(weighted[-1][:, 0])):
                excesses[label] = excess
            if (length := correlated_rows(weighted[-1][:, 0])) > 1:
                waves[label] = length
        rows, columns = np.concatenate(weighted), [part.column for part in series]
        trial = Trial.of(x, stage, rows[:, 0], rows[:, 1:])
        return trial._replace(
            shares=relative_misfits,
            noise=estimated_noise(weighted, columns, self._has_deviations).tolist(),
            excesses=excesses,
            opposed=_opposed(series),
            waves=waves,
            is_split=any(part.is_split for part in series),
            is_replay=all(part.is_replay for part in series),
        )

    def _uncertainty(self, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
        return uncertainty(trial, None if self._has_deviations else self._degrees_of_freedom)

    def _is_within(self, trial: Trial, of_size: float, of_error: float) -> bool:
        """Return whether the minimum is within these fractions of each value or of its error."""
        errors = np.nan_to_num(self._uncertainty(trial)[0], posinf=0)
        sizes = self._unknowns.sizes(np.array(trial.x)) + 1e-3
        allowed = np.maximum(of_size * sizes, of_error * errors)
        return bool((trial.distance_left(*self._bounds) <= allowed).all())

    def _warn(self, notes: list[str]) -> list[str]:
        """Show the warnings, and return them for `Fit.warnings`."""
        for note in notes:
            warn(self._misfit.comm, note)
        return notes


def _finer_steps(problem: Problem) -> str:
    return (
        "Lower time.tolerance"
        if problem.time.tolerance
        else "Shorten time.step, or give time.tolerance"
    )


def _opposed(series: Sequence[Series]) -> list[str]:
    """Return the columns whose data point against the model, by more than noise would."""
    columns = []
    for part in (own for own in series if not own.column.startswith("phase.")):
        model = part.data + part.differences()[:, 0]
        if part.data @ model < -0.5 * np.linalg.norm(part.data) * np.linalg.norm(model):
            columns.append(part.column)
    return columns


def _relative_misfit(differences: np.ndarray, data: np.ndarray) -> float:
    return float(np.sqrt(np.mean(differences**2)) / (abs(data).max() or math.nan))


def _parameter_warnings(
    names: list[str], undetermined: np.ndarray, correlations: np.ndarray, at_bound: np.ndarray
) -> list[str]:
    notes = [
        f"The data cannot tell {names[i]} from {names[j]} (correlation {correlations[i, j]:.4f})."
        for i, j in itertools.combinations(range(len(names)), 2)
        if abs(correlations[i, j]) > _INDISTINGUISHABLE
    ]
    for name, is_undetermined, bounded in zip(names, undetermined, at_bound, strict=True):
        if is_undetermined:
            notes.append(f"The data do not determine {name}: its standard error exceeds its size.")
        if bounded:
            notes.append(f"{name} ended at a bound, where its standard error means little.")
    return notes
