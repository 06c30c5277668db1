"""The factor and the offset of a column of data, which may depend on fitted parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..case.expressions.parser import Node
from ..case.quantities import is_number
from ..case.settings import check_number
from ..case.unchecked_problem import UncheckedProblem
from ..errors import InputError, unknown_name

_CHANGE = 1e-6  # of a parameter, for a central difference


class Conversion(NamedTuple):
    """A value is `factor` × cell + `offset`. `stated` are the parameters as the case has them."""

    factor: Node
    offset: Node
    stated: Mapping[str, float]

    @classmethod
    def of(cls, key: str, table: Mapping[str, Any], problem: UncheckedProblem) -> "Conversion":
        numbers = {name: value for name, value in problem.parameters.items() if is_number(value)}
        trees = []
        for name, value in ({"factor": 1, "offset": 0} | dict(table)).items():
            if not isinstance(value, str):
                check_number(f"{key}.{name}", value)
            tree = problem.definitions.parse(str(value), f"{key}.{name}")
            if others := tree.names - numbers.keys() or tree.tables:
                raise unknown_name(f"{key}.{name}", "parameter", min(others), numbers)
            check_number(f"{key}.{name}", float(tree.evaluate(numbers)))
            trees.append(tree)
        if trees[0].evaluate(numbers) == 0:
            raise InputError(f"{key}.factor: it is zero, which would erase the data.")
        return cls(trees[0], trees[1], numbers)

    @property
    def keys(self) -> set[str]:
        """The dotted keys that it depends on."""
        return {f"parameters.{name}" for name in self.factor.names | self.offset.names}

    def numbers(self, changes: Mapping[str, float]) -> np.ndarray:
        """Return the factor and the offset, with other values for some dotted keys."""
        own = {name: changes.get(f"parameters.{name}", v) for name, v in self.stated.items()}
        return np.array([self.factor.evaluate(own), self.offset.evaluate(own)], dtype=float)

    def again(self, values: np.ndarray, changes: Mapping[str, float]) -> np.ndarray:
        """Convert values anew, which were converted with the stated parameters."""
        (factor, offset), (stated_factor, stated_offset) = self.numbers(changes), self.numbers({})
        return factor / stated_factor * (values - stated_offset) + offset

    def slopes(self, values: np.ndarray, changes: Mapping[str, float]) -> np.ndarray:
        """Return how values of a fixed cell change with each key of `changes`: values × keys."""
        factor, offset = self.numbers(changes)
        rows = []
        for key, value in changes.items():
            h = _CHANGE * (abs(value) or 1)
            up, down = (self.numbers({**changes, key: value + sign * h}) for sign in (1, -1))
            rows.append((up - down) / (2 * h))
        of_factor, of_offset = np.transpose(rows)
        return np.outer((values - offset) / factor, of_factor) + of_offset
