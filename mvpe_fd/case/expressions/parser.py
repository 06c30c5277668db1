"""Expressions such as "exp(-t)*sin(2*pi*x)", parsed into a tree and never executed.

The same tree is evaluated with NumPy here and turned into UFL in `model.coefficients`.
A comparison has the value 1 or 0, so every node is a number.
"""

import ast
import math
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np

from ...errors import InputError, unknown_name
from ..quantities import INVARIANTS

MAX_LENGTH = 10_000
MAX_DEPTH = 100
AXES = "xyz"


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a test so that it returns 1.0 or 0.0, since NumPy cannot subtract booleans."""
    return lambda *operands: 1.0 * test(*operands)


def _stretch_sum(a: Any, I1: Any, I2: Any, Je: Any) -> Any:
    """Σ λᵢᵃ, where the λᵢ² are the eigenvalues of a companion matrix with these invariants.

    Equal ones come out with complex errors, which cancel in the sum.
    """
    first = np.stack(np.broadcast_arrays(I1, -I2, Je**2), axis=-1)[..., None, :]
    matrices = np.nan_to_num(np.eye(3, k=-1) + np.eye(3, 1) * first, posinf=0, neginf=0)
    squares = np.linalg.eigvals(matrices) + 0j
    return (squares ** (np.asarray(a)[..., None] / 2)).sum(axis=-1).real + 0 * (I1 + I2 + Je)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in "sin cos tan sinh cosh tanh exp log sqrt".split()},  # noqa: SIM905
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "erf": np.vectorize(math.erf),
    "abs": np.abs,
    "sign": np.sign,
    "floor": lambda a: np.floor(a + 4e-16 * np.abs(a)),  # so that 0.3/0.1 counts as 3
    "stretch_sum": _stretch_sum,
    "min": np.minimum,
    "max": np.maximum,
    "where": lambda test, yes, no: np.where(test != 0, yes, no),
}
_TESTS: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "negate": np.negative,
    **_FUNCTIONS,
    **{symbol: _as_number(test) for symbol, test in _TESTS.items()},
}
_ALIASES = {"ln": "log", "conditional": "where"}
_ARGUMENTS = {"atan2": 2, "min": 2, "max": 2, "where": 3}
_SYMBOLS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.USub: "negate",
    ast.Not: "not",
    ast.And: "and",
    ast.Or: "or",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
FUNCTION_NAMES = (*_FUNCTIONS, "mod")
# Cases that are older than these, or than mod, may use their names for something of their own.
LATER_FUNCTIONS = frozenset({"floor", "stretch_sum"})
RESERVED_NAMES = frozenset({"t", "pi", *AXES, *_FUNCTIONS, *_ALIASES}) - LATER_FUNCTIONS


def normal_name(name: str) -> str:
    """Return a name as the parser reads it, in which µ (micro) is μ (mu), and ϕ is φ."""
    return unicodedata.normalize("NFKC", name)


@dataclass(frozen=True, eq=False)
class Node:
    """A node of an expression tree: an `operation` on `operands`, or a leaf.

    A leaf is a "number" with a `value`, or a "name" with a `name`. The operation "table" looks up
    the table called `name`, and "slope" that table's derivative.
    """

    operation: str
    operands: tuple["Node", ...] = ()
    value: float = 0.0
    name: str = ""

    @cached_property
    def names(self) -> frozenset[str]:
        if self.operation == "name":
            return frozenset({self.name})
        return frozenset().union(*(operand.names for operand in self.operands))

    @cached_property
    def tables(self) -> frozenset[str]:
        own = {self.name} if self.operation == "table" else set()
        return frozenset(own).union(*(operand.tables for operand in self.operands))

    @cached_property
    def size(self) -> int:
        return 1 + sum(operand.size for operand in self.operands)

    @cached_property
    def depth(self) -> int:
        return 1 + max((operand.depth for operand in self.operands), default=0)

    @property
    def is_condition(self) -> bool:
        return self.operation in _TESTS

    @property
    def comparisons(self) -> list["Node"]:
        """The parts of a condition that "and", "or" and "not" join."""
        if self.operation not in ("and", "or", "not"):
            return [self]
        return [part for operand in self.operands for part in operand.comparisons]

    def evaluate(self, variables: Mapping[str, Any]) -> Any:
        """Return the value for numbers or arrays. It is NaN or infinite where it is undefined."""
        if self.operation == "number":
            return np.float64(self.value)
        if self.operation == "name":
            return variables[self.name]
        operands = [operand.evaluate(variables) for operand in self.operands]
        if self.operation in ("table", "slope"):
            table = variables[self.name]
            return table(*operands) if self.operation == "table" else table.slope(*operands)
        with np.errstate(all="ignore"):
            return _OPERATIONS[self.operation](*operands)


def parse(text: str, key: str = "expression") -> Node:
    """Parse `text` into a tree, or raise an InputError that names `key`."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"{key}: the expression is longer than {MAX_LENGTH} characters.")
    try:
        return _parse(text)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


@lru_cache(maxsize=1024)
def _parse(text: str) -> Node:
    shown = repr(text if len(text) < 60 else text[:57] + "...")
    # ^ becomes ** before parsing, because Python's ^ binds more loosely than +.
    source = " ".join(text.replace("^", "**").replace("\N{MINUS SIGN}", "-").split())
    too_deep = InputError(f"{shown} is nested more than {MAX_DEPTH} operations deep.")
    if "#" in source:
        raise InputError(f"{shown}: '#' has no meaning in an expression.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            syntax = ast.parse(source, mode="eval").body
        tree = _convert(syntax, shown)
    except InputError:
        raise
    except (SyntaxError, ValueError, OverflowError) as error:
        reason = getattr(error, "msg", error)
        raise InputError(f"{shown} is not a valid expression ({reason}).") from None
    except (RecursionError, MemoryError):
        raise too_deep from None
    level = [tree]  # the tree is measured level by level, as recursion could overflow the stack
    for _ in range(MAX_DEPTH):
        level = [operand for node in level for operand in node.operands]
        # a < b < c uses b twice, so a short text can stand for a huge tree.
        if len(level) > MAX_LENGTH:
            raise InputError(f"{shown} expands to more than {MAX_LENGTH} operations.")
    if level:
        raise too_deep
    return tree


def _convert(syntax: ast.AST, shown: str) -> Node:
    """Convert Python's syntax tree into Nodes. `shown` is the expression as errors quote it."""

    def nodes(*parts: ast.AST) -> tuple[Node, ...]:
        return tuple(_convert(part, shown) for part in parts)

    def chain(operation: str, operands: tuple[Node, ...]) -> Node:
        return reduce(lambda left, right: Node(operation, (left, right)), operands)

    match syntax:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return Node("number", value=float(value))
        case ast.Name(id="pi"):
            return Node("number", value=math.pi)
        case ast.Name(id=name):
            return Node("name", name=name)
        case ast.UnaryOp(op=ast.UAdd()):
            return _convert(syntax.operand, shown)
        case ast.UnaryOp(op=op) if type(op) in _SYMBOLS:
            return Node(_SYMBOLS[type(op)], nodes(syntax.operand))
        case ast.BinOp(op=op) if type(op) in _SYMBOLS:
            return Node(_SYMBOLS[type(op)], nodes(syntax.left, syntax.right))
        case ast.BinOp(op=ast.Mod() | ast.FloorDiv()):
            raise InputError(f"{shown}: write mod(a, b) and floor(a/b) in place of % and //.")
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            raise InputError(f"{shown}: write 'and' and 'or' in place of & and |.")
        case ast.BoolOp():
            return chain(_SYMBOLS[type(syntax.op)], nodes(*syntax.values))
        case ast.Compare(ops=ops) if all(type(op) in _SYMBOLS for op in ops):
            sides = nodes(syntax.left, *syntax.comparators)
            pairs = (Node(_SYMBOLS[type(op)], sides[i : i + 2]) for i, op in enumerate(ops))
            return chain("and", tuple(pairs))
        case ast.IfExp():
            return Node("where", nodes(syntax.test, syntax.body, syntax.orelse))
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            name = _ALIASES.get(name, name)
            if name == "mod" and len(syntax.args) == 2:  # a − b floor(a/b)
                a, b = nodes(*syntax.args)
                return Node("-", (a, Node("*", (b, Node("floor", (Node("/", (a, b)),))))))
            if name not in _FUNCTIONS and len(syntax.args) == 1:
                return Node("table", nodes(*syntax.args), name=name)
            if name == "mod":
                raise InputError(f"{shown}: mod takes 2 arguments.")
            if name not in _FUNCTIONS:
                raise unknown_name(shown, "function", name, FUNCTION_NAMES)
            operands, wanted = nodes(*syntax.args), _ARGUMENTS.get(name, 1)
            if name in ("min", "max") and len(operands) > wanted:
                return chain(name, operands)
            if len(operands) != wanted:
                raise InputError(f"{shown}: {name} takes {wanted} argument(s).")
            if name == "stretch_sum":
                operands += tuple(Node("name", name=invariant) for invariant in INVARIANTS)
            return Node(name, operands, name=name)
        case ast.Tuple():
            raise InputError(f"{shown}: unexpected comma. Decimals are written with a point.")
    raise InputError(f"{shown}: {ast.unparse(syntax)[:40]!r} is not allowed in an expression.")
