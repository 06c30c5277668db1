"""Maxwell branches: springs beside the solid, whose stress relaxes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..case.quantities import Key, given, non_negative
from ..case.sections import Section
from . import lazy_ufl as ufl
from .balances import where
from .solid import Spring, strain_fields

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from ..case.sections import Value
    from ..case.unchecked_problem import UncheckedProblem
    from ..fem.spaces import Symbols
    from ..model.coefficients import Coefficients
    from .fields import Fields
    from .state_fields import StateField
    from .term import Term


@dataclass(frozen=True, kw_only=True, repr=False)
class Relaxation(Section):
    """A Maxwell branch beside the solid. It has the solid's law, and starts free of stress.

    Parameters
    ----------
    mu, lambda_ : value
        Its moduli at small strain. `lambda_` is 0 by default.
    time : value
        The time in which its stress relaxes.
    region : str
        Where it acts; by default everywhere.

    Examples
    --------
    >>> fast = mv.Relaxation(mu=0.2, time=5)
    """

    mu: Value
    lambda_: Value = None
    time: Value
    region: str | None = None


class MaxwellBranch(Spring):
    """One branch. Its moduli and its `rate` 1/τ are zero outside its region."""

    table, section = "relaxation", Relaxation
    keys = {
        "mu": non_negative(None, may_use_stress=False),
        "lambda": Key(may_use_stress=False),
        "time": Key(is_legal=lambda value: value > 0, rule="positive"),
    }

    @classmethod
    def of(cls, problem: UncheckedProblem) -> list[Term]:
        strains = strain_fields(problem)
        return [cls(name, given(own), strains) for name, own in problem.relaxation.items()]

    def fields(self) -> list[StateField]:
        return list(self._strains.values())

    def coefficients(self, coefficients: Coefficients, inside: Expr | None) -> Symbols:
        values = {"lambda": ufl.zero()} | super().coefficients(coefficients, inside)
        values["rate"] = 1 / values.pop("time")
        return values if inside is None else {k: where(inside, v) for k, v in values.items()}

    def stress(self, f: Fields) -> Expr:
        spring = f.springs[self.name]
        return f.softening * spring.solid.stress(spring)
