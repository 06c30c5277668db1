"""A cheap stand-in for a result as a function of the uncertain keys, and its statistics."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.interpolate import RBFInterpolator

from .distributions import UncertainKeys

POOR = 0.1  # the cross-validated error, over the standard deviation, above which it is not trusted
_GOOD = 0.03
PERCENTILES = (5, 50, 95)
# Each kernel comes with the degree of the polynomial that is added to it.
_KERNELS = (("linear", 1), ("cubic", 1), ("quintic", 2), ("quintic", 3))
_FOLDS, _DRAWS = 32, 2**13
Function = Callable[[np.ndarray], np.ndarray]


def statistics(
    keys: UncertainKeys, points: np.ndarray, values: np.ndarray, noise: float, seed: int
) -> dict[str, Any]:
    """Return one result's entry in uncertainty.json, from its values at some points."""
    indices = dict.fromkeys(("first_order", "total"), np.zeros(len(keys.keys)))
    sample, error = values, 0.0
    if np.ptp(values) > noise:
        surrogate, error = best_surrogate(keys.coordinates(points), values)

        def predict(drawn: np.ndarray) -> np.ndarray:
            return surrogate(keys.coordinates(drawn))

        if error <= POOR:
            sample = predict(keys.points(_DRAWS, seed))
        if not keys.are_correlated:
            indices = _sobol_indices(predict, len(keys.keys), seed)
    percentiles = np.percentile(sample, PERCENTILES)
    if error > _GOOD:  # then it is not trusted beyond what the runs have shown
        percentiles = percentiles.clip(values.min(), values.max())
    found: dict[str, Any] = {"mean": float(sample.mean()), "sd": float(sample.std(ddof=1))}
    found["percentiles"] = dict(zip(map(str, PERCENTILES), percentiles.tolist(), strict=True))
    for name, own in {} if keys.are_correlated else indices.items():
        found[name] = dict(zip(keys.keys, own.tolist(), strict=True))
    return found | {"surrogate_error": error}


def best_surrogate(x: np.ndarray, values: np.ndarray) -> tuple[Function, float]:
    """Return the interpolant that predicts left-out runs best, and its error over their sd."""
    count, dimension = x.shape
    may_take_logarithms = (values > 0).all() or (values < 0).all()
    candidates = [
        partial(_interpolant, kernel=kernel, degree=degree, in_logarithms=in_logarithms)
        for kernel, degree in _KERNELS
        if 1.5 * math.comb(dimension + degree, degree) <= count
        for in_logarithms in ([False, True] if may_take_logarithms else [False])
    ]
    errors = [_cross_validated(build, x, values) for build in candidates]
    if not errors:  # too few runs have succeeded
        return lambda at: np.full(len(at), np.nan), math.inf
    return candidates[int(np.argmin(errors))](x, values), min(errors)


def _interpolant(x: np.ndarray, values: np.ndarray, in_logarithms: bool, **kind: Any) -> Function:
    if not in_logarithms:
        return RBFInterpolator(x, values, **kind)
    inner = RBFInterpolator(x, np.log(abs(values)), **kind)
    return lambda at: np.sign(values[0]) * np.exp(inner(at))


def _cross_validated(build: Callable[..., Function], x: np.ndarray, values: np.ndarray) -> float:
    # Shuffled, as every nth point of a Sobol sequence lies in the same part of the cube.
    folds, misses = np.random.default_rng(0).permutation(len(x)) % _FOLDS, np.empty(len(x))
    for out in (folds == fold for fold in np.unique(folds)):
        misses[out] = build(x[~out], values[~out])(x[out]) - values[out]
    return float(np.sqrt(np.mean(misses**2)) / values.std())


def _sobol_indices(predict: Function, dimension: int, seed: int) -> dict[str, np.ndarray]:
    if dimension == 1:
        return dict.fromkeys(("first_order", "total"), np.ones(1))
    found = stats.sobol_indices(
        func=lambda points: predict(points.T)[None],
        n=_DRAWS,
        dists=[stats.uniform()] * dimension,
        rng=seed,
    )
    return {"first_order": found.first_order.clip(0, 1), "total": found.total_order.clip(0, 1)}
