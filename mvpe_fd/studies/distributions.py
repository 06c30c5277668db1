"""The distributions of uncertain keys, from [uncertain] and from a fit."""

import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..case import dotted_keys
from ..case.problem import Problem, require_a_section, varied
from ..case.quantities import is_list, is_number
from ..case.settings import check_number
from ..errors import InputError, unknown_name
from .fit_variables import FitVariables

KINDS = ("uniform", "loguniform", "normal", "lognormal")
TAIL = 1e-4  # the probability that is cut off at each end of a normal distribution


class Distribution(NamedTuple):
    """One of the `KINDS`, with its two numbers."""

    kind: str
    first: float
    second: float

    @classmethod
    def stated(cls, where: str, table: Any) -> "Distribution":
        if not (isinstance(table, Mapping) and len(table) == 1):
            raise InputError(f"{where}: give one distribution, such as {{uniform = [0.3, 1]}}.")
        ((kind, numbers),) = table.items()
        if kind not in KINDS:
            raise unknown_name(where, "distribution", kind, KINDS)
        if not (is_list(numbers) and len(numbers) == 2):
            raise InputError(f"{where}: {kind} takes a list of two numbers.")
        own = cls(kind, *numbers)
        check_number(where, own.first, positive=kind.startswith("log"))
        check_number(where, own.second, positive=own.is_normal)
        if not (own.is_normal or own.first < own.second):
            raise InputError(f"{where}: the lower end must come first, and lie below the upper.")
        return own

    @property
    def is_normal(self) -> bool:
        return self.kind.endswith("normal")

    @property
    def median(self) -> float:
        return float(self.value(np.array(0.0 if self.is_normal else 0.5)))

    def value(self, x: np.ndarray) -> np.ndarray:
        """Return the values at x, which is uniform on (0, 1), or else standard normal."""
        a, b = self.first, self.second
        if self.kind == "lognormal":
            return a * np.exp(b * x)
        if self.kind == "loguniform":
            return a * (b / a) ** x
        return a + (b if self.is_normal else b - a) * x


class UncertainKeys:
    """The joint distribution of a problem's uncertain `keys`. A point of the unit cube is a draw.

    `fit` has the parameters, standard errors and correlations of a fit. Its keys take the place of
    the same ones under [uncertain].
    """

    def __init__(self, problem: Problem, fit: Mapping[str, Any] | None = None) -> None:
        fitted = _of_a_fit(problem, fit) if fit else {}
        self.distributions = dict(_stated(problem, problem.uncertain)) | fitted
        self.keys, self.are_correlated = list(self.distributions), bool(fit)
        if not self.keys:
            raise InputError(
                'uncertain: name some keys, as in [uncertain] "material.mu" = {uniform = [0.3, 1]}.'
            )
        correlations = np.eye(len(self.keys))
        for one, row in fit["correlations"].items() if fit else ():
            correlations[self.keys.index(one), [*map(self.keys.index, row)]] = list(row.values())
        variances, axes = np.linalg.eigh(correlations)
        self._mixing = (axes * np.sqrt(variances.clip(min=0))) @ axes.T
        self._is_normal = np.array([own.is_normal for own in self.distributions.values()])

    def points(self, count: int, seed: int) -> np.ndarray:
        """Return the first points of a scrambled Sobol sequence. More points keep the first."""
        from scipy.stats import qmc  # slow to import

        sequence = qmc.Sobol(len(self.keys), rng=seed)
        return sequence.random_base2(math.ceil(math.log2(count)))[:count]

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """Return independent variables of variance 1, in which results are smooth."""
        return np.where(self._is_normal, self._variables(points), math.sqrt(12) * (points - 0.5))

    def settings(self, points: np.ndarray) -> list[dict[str, float]]:
        """Return the keys' values at each point."""
        return self._settings(self._variables(points) @ self._mixing)

    def extremes(self) -> list[dict[str, float]]:
        """Return settings with each key in turn at its ends, and the others at their medians."""
        shifts = np.eye(len(self.keys)) / 2
        return self._settings(self._variables(0.5 + np.vstack([-shifts, shifts])))

    def _variables(self, points: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri

        return np.where(self._is_normal, ndtri(points.clip(TAIL, 1 - TAIL)), points)

    def _settings(self, variables: np.ndarray) -> list[dict[str, float]]:
        columns = map(Distribution.value, self.distributions.values(), variables.T)
        return [dict(zip(self.keys, row, strict=True)) for row in np.transpose([*columns]).tolist()]


def read_fit(folder: Path) -> dict[str, Any]:
    """Read what `mvpe fit` has found."""
    path = folder / "fit.json"
    try:
        fit = json.loads(path.read_text(encoding="utf-8"))
        return {
            key: fit[key] for key in ("parameters", "standard_errors", "correlations", "converged")
        }
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"--from-fit: {path} is missing or damaged.") from None


def _stated(
    problem: Problem, table: Mapping, prefix: str = ""
) -> Iterator[tuple[str, Distribution]]:
    for name, entry in table.items():
        key = prefix + name
        # Without quotes, TOML makes nested tables of a dotted key.
        if (
            isinstance(entry, Mapping)
            and entry
            and all(isinstance(e, Mapping) for e in entry.values())
        ):
            yield from _stated(problem, entry, f"{key}.")
        else:
            yield _known_key(problem, key), Distribution.stated(f"uncertain.{key}", entry)


def _known_key(problem: Problem, key: str) -> str:
    require_a_section(problem.tables(), key)
    if dotted_keys.split(key)[0] == "parameters":  # a misspelt name would quietly make a new one
        problem[key]
    return dotted_keys.normal(key)


def _of_a_fit(problem: Problem, fit: Mapping[str, Any]) -> dict[str, Distribution]:
    """Return normal distributions, or lognormal ones for the keys that a fit keeps positive."""
    if not fit["converged"]:
        raise InputError("--from-fit: the fit has not converged, so it has no covariance.")
    values, found = fit["parameters"], {}
    fitted = varied(problem, {_known_key(problem, key): value for key, value in values.items()})
    for key, value in values.items():
        error = fit["standard_errors"][key]
        if not (is_number(error) and math.isfinite(error)):
            raise InputError(f"--from-fit: the data do not determine {key}. Fit without it.")
        found[key] = Distribution("normal", value, error)
        if FitVariables(fitted, [key], {}).logarithmic[0]:
            found[key] = Distribution("lognormal", value, error / value)
    return found
