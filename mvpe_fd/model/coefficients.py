"""A problem's values as UFL.

Every number lives in a Real-space Function. A changed number then compiles nothing, and any
number can be a control.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Collection
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.transformer import strip_variables
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..case.expressions.lookup_tables import SHORT
from ..case.expressions.parser import AXES, Node
from ..case.output_times import first_step
from ..case.quantities import (
    DIRECTION,
    SCALAR,
    STATE_NAMES,
    TENSOR,
    entries,
    is_infinite,
    is_list,
    is_number,
    takes_fields,
)
from ..case.sections import Value
from ..case.solid_laws import key_definition
from ..errors import InputError
from ..mesh.meshed_problem import MeshedProblem
from ..physics.scalar_functions import sum_of_powers
from ..physics.species.powers import SpeciesPowers


def _as_number(test: Callable[..., Expr]) -> Callable[..., Expr]:
    return lambda *operands: ufl.conditional(test(*operands), 1.0, 0.0)


def _floor(value: Expr) -> Expr:
    """UFL has no floor, so add up its binary digits, each a square wave."""
    shifted = value + 1e-9 + 1e-15 * abs(value)  # so that round-off leaves a whole number as it is
    digits = [ufl.conditional(ufl.sin(ufl.pi * shifted / 2**k) < 0, 2.0**k, 0) for k in range(45)]
    whole = sum(digits[:-1]) - digits[-1]  # the last digit is the sign, as in two's complement
    return ufl.conditional(abs(value) < 2.0**43, whole, value)  # beyond, it is right to 13 digits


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
    "floor": _floor,
    "stretch_sum": lambda a, I1, I2, Je: sum_of_powers(I1, I2, Je**2, a / 2),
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
    """A number as a Real-space Function. It notes if a user's code turns it into a float.

    `math.exp(t)` does so, and would silently freeze the value that t had when the form was built.
    """

    was_read = False

    def __float__(self) -> float:
        self.was_read = True
        return super().__float__()

    def evaluate(self, *_place: Any) -> float:
        return float(self)


class Coefficients:
    """Converts a problem's values to UFL, and keeps track of the Functions behind them.

    Keys in `apart` get a copy of their Function, so that each can have a derivative of its own.
    The stages of a protocol have their numbers and such copies in `shared`, by the user's key.

    Attributes
    ----------
    t, time, pace
        The time of the steps, which starts at zero in each stage; the run's; and `Fields.pace`.
    values, by_key : dict
        By dotted key: each value as UFL, and the Function of each that is a number, or is one.
    originals, mentions : dict
        By Function: the one that it is a copy of, and the keys in whose UFL expressions it stands.
    reals : set
        All Functions and Constants that were made here.
    timed : dict
        The Functions that hold an expression of t alone, each with that expression.
    placeholders, laws : dict
        Symbols that stand for the state, and for functions of the `Fields`. `Constitutive` replaces
        them.
    """

    def __init__(
        self,
        meshed: MeshedProblem,
        mesh: Any,
        apart: Collection[str],
        shared: dict[str, fd.Function],
    ) -> None:
        self.problem = problem = meshed.problem
        self._curves = meshed.curves
        self.mesh, self._apart, self.shared = mesh, apart, shared
        self._tensor_size = 3 if meshed.geometry.is_axisymmetric else meshed.geometry.dimension
        self.placeholders = {
            name: self._placeholder() for name in (*STATE_NAMES, *problem.value_names)
        }
        self.laws: dict[Expr, tuple[str, Callable[..., Any]]] = {}
        self._definitions, self._species = problem.definitions, set(problem.species)
        self._translated: dict[Node, Expr | None] = dict.fromkeys(
            problem.definitions.trees.values()
        )
        self._real_space = fd.FunctionSpace(mesh, "R", 0)
        self._own: dict[fd.Function, fd.Function] = {}
        self.timed: dict[fd.Function, Node] = {}
        self.values: dict[str, Expr] = {}
        self.by_key: dict[str, fd.Function] = {}
        self.originals: dict[fd.Function, fd.Function] = {}
        self.mentions: dict[fd.Function, list[str]] = defaultdict(list)
        self.reals: set[Any] = set()
        self.x = ufl.SpatialCoordinate(mesh)
        self.t, self.dt = self.real(0.0), self.real(first_step(problem.time))
        # These are the present `Step`'s.
        self.extrapolation, self.retardation, self.lag = (self.real(0.0) for _ in range(3))
        species = {name: self.placeholders[name] for name in problem.species}
        self.powers = SpeciesPowers(species, whole_within=self.real(1e-9))
        self.parameters = {
            name: self.convert(f"parameters.{name}", value)
            for name, value in problem.parameters.items()
            if not isinstance(value, str)
        }
        stage = problem.stage
        self.time = self._translate(self._definitions.parse("t")) if stage.name else self.t
        self.pace: Any = self.real(1.0) if stage.has_equilibria else 1
        for name, text in problem.definitions.texts.items():
            self.parameters[name] = self.convert(f"parameters.{name}", text)

    def real(self, value: float) -> fd.Function:
        function = Number(self._real_space, val=float(value))
        self.reals.add(function)
        return function

    def _shared_number(self, source: str, value: float) -> fd.Function:
        """Return a Function of this stage's own, whose memory is that of the earlier stages'.

        UFL sorts Functions by age. With an older one in it, a form would be compiled again.
        """
        if source not in self.shared:
            return self.shared.setdefault(source, self.real(value))
        first = self.shared[source]
        assert first.dat.data_ro[0] == value, source
        self._own[first] = own = Number(self._real_space, val=first.dat)
        self.reals.add(own)
        return own

    def own(self, control: Any) -> Any:
        """Return what stands for a control in this stage's forms."""
        return self._own.get(control, control)

    def end(self) -> float:
        """Return the end of the steps, at the present numbers."""
        if text := self.problem.stage.end:
            return float(self._value_of(self._definitions.parse(text)))
        return float(self.problem.time.end)

    def set_time(self, t: float) -> None:
        self.t.dat.data[0] = t
        for function, tree in self.timed.items():
            function.dat.data[0] = self._value_of(tree)

    def numbers_in(self, node: Node) -> dict[str, float]:
        """Return the present values of t and of the parameters, where an expression uses them."""
        numbers = {**self.parameters, "t": self.t}
        return {name: numbers[name].dat.data_ro[0] for name in node.names if name not in AXES}

    def section(self, prefix: str, section: Any) -> dict[str, Expr]:
        """Convert all the values of a section, by key."""
        return {
            key: self.quantity(f"{prefix}.{key}", name, value)
            for key, name, value in entries(section)
        }

    def quantity(self, key: str, name: str, value: Value) -> Expr:
        """Convert a value, and give it the shape that its key asks for."""
        if is_infinite(value):  # kappa: the pressure is then prescribed as zero, and drives no flow
            value = 0
        self.values[key] = expression = self.convert(key, value)
        definition = key_definition(self.problem, key, name)
        if definition is DIRECTION and expression.ufl_shape in ((len(self.x),), (3,)):
            return ufl.as_vector([*expression, 0, 0][:3])
        rank = definition.rank
        dimension = self._tensor_size if rank == TENSOR else len(self.x)
        if rank == TENSOR and expression.ufl_shape == ():
            return expression if name == "kappa" else expression * ufl.Identity(dimension)
        if expression.ufl_shape != (dimension,) * rank:
            wanted = "a scalar" if rank == SCALAR else f"of shape {(dimension,) * rank}"
            raise InputError(f"{key}: must be {wanted}, not of shape {expression.ufl_shape}.")
        return expression

    def convert(self, key: str | None, value: Value) -> Expr:
        """Convert a value of any kind. With a `key`, its Functions are recorded under it."""
        if is_list(value):
            return ufl.as_tensor(
                [self.convert(key and f"{key}.{i}", v) for i, v in enumerate(value)]
            )
        if isinstance(value, str):
            try:
                return self.powers.guarded(self._translate(self._definitions.parse(value)))
            except InputError as error:
                raise InputError(f"{key}: {error}") from None
        if takes_fields(value):
            self.laws[placeholder := self._placeholder()] = key or "a function", value
            return placeholder
        _, source = self.problem.stage.source_of(key or "")
        if is_number(value):
            value = self._shared_number(source, value) if key else self.real(value)
        elif not isinstance(value, Expr):
            value = self.call(key or "a function", value, self.x, self.time)
        if any(domain is not self.mesh for domain in extract_domains(value)):
            raise InputError(f"{key}: it lives on another mesh. Pass that mesh to the Problem.")
        if source in self._apart and isinstance(value, fd.Function):
            original, value = value, self.shared.setdefault(source, value.copy(deepcopy=True))
            self.originals[value] = original
        if key and isinstance(value, fd.Function | fd.Constant):
            self.by_key[key] = value
        elif key:
            for function in extract_coefficients(value):
                self.mentions[function].append(key)
        return value

    def call(self, key: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return the UFL of a user's function. It is called once, so it must hold for all times."""
        clocks = [self.t, *self.timed]
        for clock in clocks:
            clock.was_read = False
        advice = "Use ufl.sin, ufl.conditional and the like, in place of math, NumPy and `if`."
        try:
            if (value := function(*arguments)) is None:
                raise InputError(f"{key}: its function returns nothing.")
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

    def rate_of(self, value: Expr) -> Expr:
        """Return ∂value/∂t, between its switches."""
        t = ufl.variable(self.t)
        # Those with parameters only give the point at which a table is linearised.
        clocks = [c for c in extract_coefficients(value) if c in self.timed]
        mapping = {
            c: self._in_terms_of(t, self.timed[c]) for c in clocks if self.timed[c].names == {"t"}
        }
        rate = ufl.diff(ufl.replace(value, {self.t: t, **mapping}), t)
        return strip_variables(expand_derivatives(rate))

    def _in_terms_of(self, t: Expr, node: Node) -> Expr:
        """Convert an expression of t alone so that UFL can differentiate it."""
        if not node.names or node.is_condition or node.operation in ("floor", "sign"):
            return self._uniform(node)
        if node.operation == "name":
            return t
        operands = [self._in_terms_of(t, operand) for operand in node.operands]
        if node.operation == "table":
            return self._tangent(node, *operands)
        return _OPERATIONS[node.operation](*operands)

    def _placeholder(self) -> Expr:
        return ufl.Coefficient(fd.FunctionSpace(self.mesh, "CG", 1))

    def _translate(self, node: Node) -> Expr:
        """Convert an expression's tree. A definition is converted once, and so computed once."""
        if node in self._translated and self._translated[node] is None:
            self._translated[node] = self._translate_anew(node)
        return self._translated[node] if node in self._translated else self._translate_anew(node)

    def _translate_anew(self, node: Node) -> Expr:
        if node.names <= {"t"}:
            # Uniform in space and free of parameters: evaluated once a step, not once a cell.
            return self._uniform(node)
        if node.operation == "name":
            places = dict(zip(AXES, self.x, strict=False))
            return {**self.placeholders, **places, **self.parameters}[node.name]
        if node.operation == "table":
            return self._look_up(node)
        if node.operation == "floor" and self._is_uniform(node):
            return self._uniform(node)
        if node.operation == "**":
            base, exponent = node.operands
            if exponent.value in (range(1, 100) if base.names & self._species else (2, 3, 4)):
                return self._translate(base) ** int(exponent.value)
        return _OPERATIONS[node.operation](*map(self._translate, node.operands))

    def _is_uniform(self, node: Node) -> bool:
        return all(name == "t" or self.parameters.get(name) in self.reals for name in node.names)

    def _uniform(self, node: Node) -> fd.Function:
        """Return a Function that holds the value of an expression that is the same everywhere."""
        function = self.real(self._value_of(node))
        if node.names:
            self.timed[function] = node
        return function

    def _value_of(self, node: Node) -> float:
        return node.evaluate(self._curves | self.numbers_in(node))

    def _tangent(self, table: Node, argument: Expr) -> Expr:
        """Return a table's tangent at its argument's present value, which derivatives need."""
        slope = self._uniform(Node("slope", table.operands, name=table.name))
        return self._uniform(table) + slope * (argument - self._uniform(*table.operands))

    def _look_up(self, node: Node) -> Expr:
        """Convert a table whose argument is more than t. Its numbers stay out of the form."""
        (operand,), curve = node.operands, self._curves[node.name]
        argument = self._translate(operand)
        if self._is_uniform(operand):
            return self._tangent(node, argument)
        if len(curve.x) > SHORT or curve.jumps:
            raise InputError(
                f"the argument of {node.name} varies in space, so it may have no jump and at "
                f"most {SHORT} rows."
            )
        count = max(4, 2 ** math.ceil(math.log2(len(curve.x))))  # so that few sizes are compiled
        x, slopes = (np.pad(a, (0, count - len(a)), "edge") for a in (curve.x, curve.slopes[1:]))
        numbers = fd.Constant(np.array([x, slopes]))
        self.reals.add(numbers)
        pieces = [
            numbers[1, i]
            * (
                ufl.min_value(ufl.max_value(numbers[0, i], argument), numbers[0, i + 1])
                - numbers[0, i]
            )
            for i in range(count - 1)
        ]
        return self.real(curve.y[0]) + sum(pieces)
