"""Finds how UFL values depend on time, so that the steps can follow the loads."""

from functools import cache

import firedrake as fd
from ufl import classes
from ufl.core.expr import Expr

from ..case.expressions.parser import AXES, Node
from ..fem.assembly import get_values
from .coefficients import Coefficients

_OPERATIONS = {
    **{name.capitalize(): name for name in "sin cos tan sinh cosh tanh exp sqrt erf abs".split()},  # noqa: SIM905
    **{name.capitalize(): name for name in ("asin", "acos", "atan", "atan2")},
    "Sum": "+", "Product": "*", "Division": "/", "Power": "**", "Ln": "log",
    "MinValue": "min", "MaxValue": "max", "Conditional": "where",
    "LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==", "NE": "!=",
    "AndCondition": "and", "OrCondition": "or", "NotCondition": "not",
}  # fmt: skip


class TimeDependence:
    """Converts UFL back to expression trees, which NumPy can evaluate at many times at once.

    Numbers and Constants are taken at their present values.
    """

    def __init__(self, coefficients: Coefficients) -> None:
        self._coefficients = coefficients
        self._tree = cache(self._translate)

    def parts(self, value: Expr) -> list[Node]:
        """Return the largest parts of a value that depend on t, and on no field."""
        found, seen, pending = [], set(), [value]
        while pending:
            if (expression := pending.pop()) in seen:
                continue
            seen.add(expression)
            if (tree := self._tree(expression)) is None:
                pending += expression.ufl_operands
            elif "t" in tree.names:
                found.append(tree)
        return found

    def is_of_time_alone(self, value: Expr) -> bool:
        tree = self._tree(value)
        return tree is not None and "t" in tree.names and tree.names.isdisjoint(AXES)

    def _translate(self, expression: Expr) -> Node | None:
        """Return the tree of an expression, or None if it contains a field."""
        coefficients, operands = self._coefficients, expression.ufl_operands
        if expression is coefficients.t:
            return Node("name", name="t")
        if isinstance(expression, classes.Variable):
            return self._tree(operands[0])
        if isinstance(expression, classes.Indexed) and operands[0] == coefficients.x:
            (axis,) = operands[1]
            return (
                Node("name", name=AXES[int(axis)]) if isinstance(axis, classes.FixedIndex) else None
            )
        if operation := _OPERATIONS.get(type(expression).__name__):
            trees = [tree for tree in map(self._tree, operands) if tree]
            return Node(operation, tuple(trees)) if len(trees) == len(operands) else None
        if expression in coefficients.timed:
            return coefficients.timed[expression]
        if not _is_number(expression):
            return None
        is_stored = isinstance(expression, fd.Function)
        return Node("number", value=float(get_values(expression)[0] if is_stored else expression))


def _is_number(expression: Expr) -> bool:
    if isinstance(expression, fd.Function):
        return expression.ufl_element().family() == "Real" and not expression.ufl_shape
    if isinstance(expression, classes.Zero | classes.ScalarValue | fd.Constant):
        return not (expression.ufl_shape or expression.ufl_free_indices)
    return False
