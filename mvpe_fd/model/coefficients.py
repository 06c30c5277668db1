"""A problem's values as UFL.

Every number lives in a Real-space Function. A changed number then compiles nothing, and any
number can be a control.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Collection
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..errors import InputError
from ..inputs.expression import AXES, Node, parse
from ..inputs.problem import Problem
from ..inputs.schema import QUANTITIES, SCALAR, TENSOR, given, is_list, is_number
from ..inputs.sections import Value


def _as_number(test: Callable[..., Expr]) -> Callable[..., Expr]:
    return lambda *operands: ufl.conditional(test(*operands), 1.0, 0.0)


_SAME_NAME = "sin cos tan asin acos atan atan2 sinh cosh tanh exp sqrt erf sign"
_TESTS = {"<": ufl.lt, "<=": ufl.le, ">": ufl.gt, ">=": ufl.ge, "==": ufl.eq, "!=": ufl.ne}
_OPERATIONS: dict[str, Callable[..., Expr]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "negate": operator.neg,
    "log": ufl.ln,
    "abs": abs,
    "min": ufl.min_value,
    "max": ufl.max_value,
    "where": lambda test, yes, no: ufl.conditional(ufl.ne(test, 0), yes, no),
    "and": _as_number(lambda a, b: ufl.And(ufl.ne(a, 0), ufl.ne(b, 0))),
    "or": _as_number(lambda a, b: ufl.Or(ufl.ne(a, 0), ufl.ne(b, 0))),
    "not": _as_number(lambda a: ufl.eq(a, 0)),
    **{symbol: _as_number(test) for symbol, test in _TESTS.items()},
    **{name: getattr(ufl, name) for name in _SAME_NAME.split()},
}


class Number(fd.Function):
    """A Real-space Function that notices if a user's function takes its value, as `math` does."""

    was_read = False

    def __float__(self) -> float:
        self.was_read = True
        return super().__float__()

    def evaluate(self, *_place: Any) -> float:
        return float(self)


class Coefficients:
    """`by_key` holds the Function behind each value that is a number or a Function.

    The keys that are set `apart` get copies of their Functions, which `originals` leads back from.
    `mentions` lists the keys in whose UFL expressions a Function stands. `values` holds each
    quantity by key, and `timed` the expressions of t alone behind some Functions.
    """

    def __init__(self, problem: Problem, mesh: Any, apart: Collection[str] = ()) -> None:
        self.mesh, self._apart = mesh, apart
        self._real_space = fd.FunctionSpace(mesh, "R", 0)
        self.timed: dict[fd.Function, Node] = {}
        self.values: dict[str, Expr] = {}
        self.by_key: dict[str, fd.Function] = {}
        self.originals: dict[fd.Function, fd.Function] = {}
        self.mentions: dict[fd.Function, list[str]] = defaultdict(list)
        self.reals: set[fd.Function] = set()
        self.x = ufl.SpatialCoordinate(mesh)
        self.t, self.dt = self.real(0.0), self.real(problem.time.length(1))
        self.lead = self.real(0.0)
        self.parameters = {
            name: self.convert(f"parameters.{name}", value)
            for name, value in problem.parameters.items()
        }

    def real(self, value: float) -> fd.Function:
        function = Number(self._real_space, val=float(value))
        self.reals.add(function)
        return function

    def set_time(self, t: float) -> None:
        self.t.dat.data[0] = t
        for function, tree in self.timed.items():
            function.dat.data[0] = tree.evaluate({"t": t})

    def section(self, prefix: str, section: Any) -> dict[str, Expr]:
        return {
            name: self.quantity(f"{prefix}.{name}", name, value)
            for name, value in given(section).items()
            if name != "where"
        }

    def quantity(self, key: str, name: str, value: Value) -> Expr:
        """A value with the shape that its name asks for."""
        self.values[key] = expression = self.convert(key, value)
        rank, dimension = QUANTITIES[name].rank, len(self.x)
        if rank == TENSOR and expression.ufl_shape == ():
            return expression * ufl.Identity(dimension)
        if expression.ufl_shape != (dimension,) * rank:
            wanted = "a scalar" if rank == SCALAR else f"of shape {(dimension,) * rank}"
            raise InputError(f"{key}: must be {wanted}, not of shape {expression.ufl_shape}.")
        return expression

    def convert(self, key: str | None, value: Value) -> Expr:
        if is_list(value):
            return ufl.as_tensor(
                [self.convert(key and f"{key}.{i}", v) for i, v in enumerate(value)]
            )
        if isinstance(value, str):
            return self._translate(parse(value))
        if is_number(value):
            value = self.real(value)
        elif not isinstance(value, Expr):
            value = self.call(key or "a function", value, self.x, self.t)
        if any(domain is not self.mesh for domain in extract_domains(value)):
            raise InputError(f"{key}: it lives on another mesh. Pass that mesh to the Problem.")
        if key in self._apart and isinstance(value, fd.Function):
            original, value = value, value.copy(deepcopy=True)
            self.originals[value] = original
        if key and isinstance(value, fd.Function):
            self.by_key[key] = value
        elif key:
            for function in extract_coefficients(value):
                self.mentions[function].append(key)
        return value

    def call(self, key: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """The UFL of a user's function. It is called once, and must stand for all times."""
        clocks = [self.t, *self.timed]
        for clock in clocks:
            clock.was_read = False
        advice = "Use ufl.sin, ufl.conditional and the like, in place of math, NumPy and `if`."
        try:
            value = function(*arguments)
            value = ufl.as_tensor(value) if is_list(value) else value
            value = value if isinstance(value, ufl.Form) else ufl.as_ufl(value)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{key}: its function does not give UFL ({error}). {advice}"
            ) from error
        if any(clock.was_read for clock in clocks):
            raise InputError(
                f"{key}: its function takes t for a number, which stops time. {advice}"
            )
        return value

    def _translate(self, node: Node) -> Expr:
        if node.names <= {"t"}:
            # Uniform in space and free of parameters: evaluated once a step, not once a cell.
            function = self.real(node.evaluate({"t": self.t.dat.data_ro[0]}))
            if node.names:
                self.timed[function] = node
            return function
        if node.operation == "name":
            if node.name in self.parameters:
                return self.parameters[node.name]
            return self.x[AXES.index(node.name)]
        if node.operation == "**" and node.operands[1].value in (2, 3, 4):
            return self._translate(node.operands[0]) ** int(node.operands[1].value)
        return _OPERATIONS[node.operation](*map(self._translate, node.operands))
