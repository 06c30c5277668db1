"""Keeps Newton's method from jumping over a pole of a user's law, such as that of k/(J − 0.3).

A narrow pole does not show in the stresses on either side of it, but its denominator changes sign.
"""

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ..fem.assembly import get_values, temporarily
from ..fem.cell_values import CellValues
from ..model.model import Model
from ..parallel import anywhere, largest

_LARGEST_FALL = 0.9  # of a denominator, in one iteration


class Poles:
    """Watches the denominators in the stress that depend on a step's unknown."""

    def __init__(self, model: Model) -> None:
        self._model, problem = model, model.problem
        has_energy = any(name == "energy" for _, name, _ in problem.quantities())
        is_users = model.samples.uses_state or has_energy or problem.laws.stress
        found = self._denominators(model.forms.new.stress) if is_users else []
        self._values = CellValues(model.domain, ufl.as_vector(found)) if found else None

    def excess(self, start: np.ndarray, end: np.ndarray) -> float:
        """Return how many times too far a denominator falls, between two values of the unknown."""
        if not self._values:
            return 0.0
        falls = np.nan_to_num(1 - self._at(end) / self._at(start), posinf=0)
        return largest(self._model.comm, falls) / _LARGEST_FALL

    def are_crossed(self) -> bool:
        """Whether one lies between the workspace's unknown and the state before its step."""
        if not self._values:
            return False
        model = self._model
        unmoved = get_values(model.work.state)[model.spaces.solved]
        unmoved[model.spaces.slices["w"]] = 0
        with temporarily({model.coefficients.extrapolation: np.zeros(1)}):
            before = self._at(unmoved)
        return anywhere(model.comm, np.sign(before) * np.sign(self._values()) < 0)

    def _at(self, unknown: np.ndarray) -> np.ndarray:
        assert self._values
        with temporarily({self._model.work.unknown: unknown}):
            return self._values()

    def _denominators(self, stress: Expr) -> list[Expr]:
        """Return their factors. Outside the region in which it counts, each is 1."""
        found, seen, pending = [], set(), [(stress, ufl.as_ufl(1.0))]
        while pending:
            if (pair := pending.pop()) in seen:
                continue
            seen.add(pair)
            part, inside = pair
            if isinstance(part, classes.Conditional):
                condition, *branches = part.ufl_operands
                if not self._is_unknown(condition):  # else it may guard against the pole
                    share = ufl.conditional(condition, 1.0, 0.0)
                    pending += zip(branches, [inside * share, inside * (1 - share)], strict=True)
            elif not isinstance(part, classes.MinValue | classes.MaxValue):
                pending += [(operand, inside) for operand in part.ufl_operands]
                factors = filter(self._is_unknown, _factors(_denominator(part)))
                found += [ufl.conditional(inside > 0.5, factor, 1.0) for factor in factors]
        return list(dict.fromkeys(found))

    def _is_unknown(self, value: Expr) -> bool:
        return self._model.work.unknown in extract_coefficients(value)


def _denominator(part: Expr) -> Expr | None:
    if isinstance(part, classes.Division):
        return part.ufl_operands[1]
    if isinstance(part, classes.Power):
        base, exponent = part.ufl_operands
        return base if isinstance(exponent, classes.RealValue) and float(exponent) < 0 else None
    return None


def _factors(value: Expr | None) -> list[Expr]:
    """Return those that may change their sign, other than J. A square would hide that."""
    if value is None or value.ufl_free_indices or isinstance(value, classes.Determinant):
        return []
    if isinstance(value, classes.Product):
        return [factor for operand in value.ufl_operands for factor in _factors(operand)]
    if isinstance(value, classes.Power | classes.Abs):
        return _factors(value.ufl_operands[0])
    return [value]
