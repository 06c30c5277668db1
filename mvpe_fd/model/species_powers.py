"""Roots and powers of species, which stay defined where a species is zero or just below."""

from collections.abc import Mapping

import ufl
from ufl.classes import ScalarValue
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import traverse_unique_terminals

_TINY = 1e-60  # its powers in a second derivative do not overflow


class SpeciesPowers(MultiFunction):
    """`found` gathers the species that stand under one."""

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, stand_ins: Mapping[str, Expr]) -> None:
        super().__init__()
        self._names = {stand_in: name for name, stand_in in stand_ins.items()}
        self.found: set[str] = set()

    def guarded(self, value: Expr) -> Expr:
        """With bⁿ as zero where b ≤ 0 leaves it, or its slope, undefined."""
        return map_expr_dag(self, value) if self._names else value

    def sqrt(self, node: Expr, base: Expr) -> Expr:
        if not self._species_in(base):
            return self.reuse_if_untouched(node, base)
        self.found |= set() if _has_a_minus(base) else self._species_in(base)
        return ufl.max_value(base, 0) / ufl.sqrt(ufl.max_value(base, _TINY))

    def power(self, node: Expr, base: Expr, exponent: Expr) -> Expr:
        is_whole = isinstance(exponent, ScalarValue) and float(exponent) % 1 == 0
        if is_whole or not self._species_in(base):
            return self.reuse_if_untouched(node, base, exponent)
        self.found |= set() if _has_a_minus(base) else self._species_in(base)
        # (−1)ⁿ if n is a whole number, as a parameter may be, and otherwise as good as zero.
        sign = ufl.cos(ufl.pi * exponent) ** 1001
        signed = ufl.max_value(base, 0) + sign * ufl.max_value(-base, 0)
        return signed * ufl.max_value(abs(base), _TINY) ** (exponent - 1)

    def _species_in(self, value: Expr) -> set[str]:
        return {self._names[t] for t in traverse_unique_terminals(value) if t in self._names}


def _has_a_minus(value: Expr) -> bool:
    return any(
        isinstance(t, ScalarValue) and float(t) < 0 for t in traverse_unique_terminals(value)
    )
