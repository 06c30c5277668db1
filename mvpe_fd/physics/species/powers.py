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
    """Rewrites the roots and powers of species in UFL expressions.

    `rooted` collects the species that stand under a root, which Newton's method keeps positive.
    `whole_within` is the tolerance to which an exponent counts as a whole number.
    """

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, placeholders: Mapping[str, Expr], whole_within: Expr) -> None:
        super().__init__()
        self.whole_within = whole_within
        self._names = {placeholder: name for name, placeholder in placeholders.items()}
        self.rooted: set[str] = set()

    def guarded(self, value: Expr) -> Expr:
        """Return the value with bⁿ taken as zero where b ≤ 0 leaves it, or its slope, undefined."""
        return map_expr_dag(self, value) if self._names else value

    def sqrt(self, node: Expr, base: Expr) -> Expr:
        if not self._species_in(base):
            return self.reuse_if_untouched(node, base)
        if not _has_a_minus(base):
            self.rooted |= self._species_in(base)
        return ufl.max_value(base, 0) / ufl.sqrt(ufl.max_value(base, _TINY))

    def power(self, node: Expr, base: Expr, exponent: Expr) -> Expr:
        is_whole = isinstance(exponent, ScalarValue) and float(exponent) % 1 == 0
        if is_whole or not self._species_in(base):
            return self.reuse_if_untouched(node, base, exponent)
        if not _has_a_minus(base):
            self.rooted |= self._species_in(base)
        # The exponent is known only at run time. A negative base has a power if it is whole.
        is_whole = abs(ufl.sin(ufl.pi * exponent)) < self.whole_within
        sign = ufl.conditional(is_whole, ufl.cos(ufl.pi * exponent), 0)  # (−1)ⁿ, or 0
        signed = ufl.max_value(base, 0) + sign * ufl.max_value(-base, 0)
        return signed * ufl.max_value(abs(base), _TINY) ** (exponent - 1)

    def _species_in(self, value: Expr) -> set[str]:
        return {self._names[t] for t in traverse_unique_terminals(value) if t in self._names}


def _has_a_minus(value: Expr) -> bool:
    """Whether the value subtracts something, as 1 − c does, so that c = 0 is not its zero."""
    return any(
        isinstance(t, ScalarValue) and float(t) < 0 for t in traverse_unique_terminals(value)
    )
