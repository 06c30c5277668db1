"""UFL, imported when it is first used.

Terms, laws and conditions also check a case. That must be quick, and needs no Firedrake.
"""

import importlib
from collections.abc import Callable
from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("__"):  # Python's own tools ask for these
        raise AttributeError(name)
    return getattr(importlib.import_module("ufl"), name)


def _deferred(name: str) -> Callable[..., Any]:
    return lambda *operands: __getattr__(name)(*operands)


# These can be imported by name, so that a weak form reads like its equation.
dot, inner, tr, sqrt = map(_deferred, ("dot", "inner", "tr", "sqrt"))
max_value, min_value = map(_deferred, ("max_value", "min_value"))


def vanishes(expression: Any) -> bool:
    """Whether UFL has simplified an expression to zero."""
    return isinstance(expression, __getattr__("classes").Zero)
