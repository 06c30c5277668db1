"""The standard errors of a fit, from the Gauss–Newton covariance."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from .least_squares import Trial

_FEWEST_SPARE = 1.9  # data, from which a noise can be told: two, but for round-off
_RANK = 1e-7  # directions with a smaller singular value than this, relatively, are undetermined


def uncertainty(trial: Trial, spare: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the standard errors of x, which are infinite where unknown, and their correlations.

    `spare` is the number of data less that of the keys, or None if the data state their sd.
    """
    _, singular, directions = np.linalg.svd(trial.jacobian, full_matrices=False)
    floor = _RANK * singular[0] or 1e-100
    covariance = (directions.T / np.maximum(singular, floor) ** 2) @ directions
    is_undetermined = (abs(directions[singular < floor]) > 1e-3).any(axis=0)
    variance = 1.0
    if spare is not None:
        variance = 2 * trial.misfit / spare if spare else math.inf
    if spare != 0 and np.any(trial.noise):
        # (JᵀJ)⁻¹ (Σ s² JᵀJ) (JᵀJ)⁻¹, and the pooled variance where the data say nothing.
        seen, unseen = directions[singular >= floor], directions[singular < floor]
        inverse = (seen.T / singular[singular >= floor] ** 2) @ seen
        covariance = inverse @ trial.noise @ inverse + variance * unseen.T @ unseen / floor**2
        variance = 1.0
    deviations = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    errors = np.where(is_undetermined, np.inf, deviations * math.sqrt(variance))
    return errors, covariance / np.outer(deviations, deviations)


def _spare_data(series: Sequence[np.ndarray]) -> np.ndarray:
    """Return how many data of each series the fit leaves over, to tell the noise from.

    A series has a row for each datum: its residual, and then its row of the Jacobian. The fit uses
    up the sum of its leverages.
    """
    whole = np.concatenate(series)
    scaled = whole[:, 1:] / np.maximum(np.linalg.norm(whole[:, 1:], axis=0), 1e-100)
    basis, singular, _ = np.linalg.svd(scaled, full_matrices=False)
    leverages = (basis[:, singular > _RANK * singular[0]] ** 2).sum(axis=1)
    ends = np.cumsum([len(rows) for rows in series])
    return np.array([len(own) - own.sum() for own in np.split(leverages, ends[:-1])])


def estimated_noise(
    series: Sequence[np.ndarray], columns: Sequence[str], has_deviations: bool = False
) -> np.ndarray:
    """Return Σ τ s² JᵀJ, with the variance s² and the `correlated_rows` τ of each series.

    A short series takes s² from all that measure the same one of the `columns`, or failing that,
    from all data. If it `has_deviations`, s² is 1, unless its residuals are correlated and larger.
    """
    spares, squares = _spare_data(series), np.array([rows[:, 0] @ rows[:, 0] for rows in series])

    def variance(index: int) -> float:
        if spares[index] >= _FEWEST_SPARE:
            return squares[index] / spares[index]
        alike = np.array(columns) == columns[index]
        of_alike = squares[alike].sum() / max(spares[alike].sum(), 0.1)
        if spares[alike].sum() >= _FEWEST_SPARE:
            return of_alike
        return max(of_alike, squares.sum() / max(spares.sum(), 1))

    variances = list(map(variance, range(len(series))))
    lengths = [correlated_rows(rows[:, 0]) for rows in series]
    variances = [
        max(1.0, v * length * (length > 1)) if has_deviations else v * length
        for v, length in zip(variances, lengths, strict=True)
    ]
    return np.sum(
        [v * rows[:, 1:].T @ rows[:, 1:] for v, rows in zip(variances, series, strict=True)], axis=0
    )


def of_unknown_noise(series: Sequence[np.ndarray], columns: Sequence[str]) -> list[str]:
    """Return the columns for which `estimated_noise` has too few data, and so has to guess."""
    spares, names = _spare_data(series), np.array(columns)
    return [n for n in dict.fromkeys(columns) if spares[names == n].sum() < _FEWEST_SPARE]


def correlated_rows(residuals: np.ndarray) -> float:
    """Return how many rows count as one independent datum: 1, unless the residuals are waves.

    That is their integrated autocorrelation time, summed up to the first lag without correlation.
    """
    count, power = len(residuals), abs(np.fft.rfft(residuals, 2 * len(residuals))) ** 2
    sums = np.fft.irfft(power)[:count]
    correlations = sums[1:] / (sums[0] or math.inf)
    lags = int(np.append(correlations <= 0, True).argmax())
    # White noise gives each lag a correlation of about ±1/√count.
    is_significant = correlations[:lags].sum() > 3 * math.sqrt(lags / count)
    return float(1 + 2 * correlations[:lags].sum()) if is_significant else 1.0


def excess_misfit(residuals: np.ndarray) -> float:
    """Return the root mean square of residuals in units of their sd, if far above 1. Else 0."""
    squares, count = float(residuals @ residuals), len(residuals)
    is_far_above = squares > 1.5**2 * count and chdtrc(count, squares) < 1e-3
    return math.sqrt(squares / count) if is_far_above else 0.0
