"""The keys that a fit or an optimisation varies, scaled to variables x of order one."""

import copy
from collections.abc import Mapping, Sequence

import numpy as np

from ..case import dotted_keys
from ..case.differentiable_keys import keys_of_numbers
from ..case.problem import Problem
from ..case.quantities import MATERIAL
from ..errors import InputError, unknown_name

_RANGES = {"poisson": (-0.99, 0.499), "dispersion": (0, 1 / 3), "solid_fraction": (0, 0.999)}
_POSITIVE = "beta modulus diffusion radius compliance duration charge bath RT"


class FitVariables:
    """Converts between the fitted keys' values and the optimiser's variables x.

    A material value or β that starts positive, or a key with a positive lower bound, varies on a
    logarithmic scale. Any other key is divided by the size of its starting value.
    """

    def __init__(
        self, problem: Problem, keys: Sequence[str], bounds: Mapping[str, tuple[float, float]]
    ) -> None:
        self.keys = keys_of_numbers(problem, keys, "keys")
        bounds = {dotted_keys.normal(key): pair for key, pair in bounds.items()}
        if strangers := bounds.keys() - self.keys:
            raise unknown_name("bounds", "varied key", min(strangers), self.keys)
        rows = [_describe(key, problem[key], bounds.get(key)) for key in self.keys]
        start, low, high, logarithmic = np.transpose(rows)
        self.logarithmic, self.units = logarithmic > 0, np.where(start, abs(start), 1.0)
        self.start, self.lower, self.upper = map(self._variables, (start, low, high))

    @property
    def lacks_a_size(self) -> np.ndarray:
        """Which keys start at zero, so that their size is unknown."""
        return ~self.logarithmic & (self.start == 0)

    def rescaled(self, factors: np.ndarray) -> "FitVariables":
        """Return a copy with units `factors` times as large. They must be 1 for logarithms."""
        other = copy.copy(self)
        other.units = self.units * factors
        other.start, other.lower, other.upper = (
            x / factors for x in (self.start, self.lower, self.upper)
        )
        return other

    def values(self, x: np.ndarray) -> dict[str, float]:
        values = np.where(self.logarithmic, self.slopes(x), self.units * x)
        return dict(zip(self.keys, values.tolist(), strict=True))

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """d value / d x"""
        return self.units * np.exp(self.logarithmic * x)

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """Return the change of each x that changes its value by the value's own size."""
        return np.where(self.logarithmic, 1.0, abs(x))

    def _variables(self, values: np.ndarray) -> np.ndarray:
        ratios = values / self.units
        with np.errstate(divide="ignore"):
            return np.where(self.logarithmic, np.log(ratios.clip(min=0)), ratios)


def _describe(key: str, start: float, bounds: tuple[float, float] | None) -> tuple[float, ...]:
    """Return a key's start, its two bounds, and whether it varies on a logarithmic scale."""
    section, *_, name = dotted_keys.split(dotted_keys.within_its_stage(key))
    low, high = -np.inf, np.inf
    if section != "parameters" and name in _RANGES:
        low, high = min(_RANGES[name][0], start), max(_RANGES[name][1], start)
    elif section != "parameters" and name in (*MATERIAL, *_POSITIVE.split()):
        low = 0.0 if start >= 0 else low
    logarithmic = low == 0 and start > 0 and high == np.inf
    if bounds:
        low, high = bounds
        if not (low <= start <= high and low < high):
            raise InputError(f"{key}: it starts at {start}, not within its bounds {low} to {high}.")
        logarithmic = low > 0 or (logarithmic and low == 0)
    return start, low, high, logarithmic
