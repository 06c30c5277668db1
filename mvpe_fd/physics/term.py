"""What the core asks of each part of the physics."""

from __future__ import annotations

import copy
import dataclasses
import difflib
import keyword
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from ..case.columns import Column, Kind
from ..case.quantities import BY_SPECIES, SCALAR, VECTOR, Unit, given
from ..case.sections import Section
from . import lazy_ufl as ufl
from .extensions import check_new_keys, is_extension, register
from .state_fields import SOLVED, short_name

if TYPE_CHECKING:
    import numpy as np
    from ufl import Form, Measure
    from ufl.core.expr import Expr

    from ..case.quantities import Key
    from ..case.sections import Value
    from ..case.unchecked_problem import UncheckedProblem
    from ..fem.spaces import Symbols
    from ..model.coefficients import Coefficients
    from ..model.model import Model
    from ..solver.nonlinear_system import NonlinearSystem
    from ..solver.stepper import Stepper
    from .fields import Fields
    from .rates import Rates
    from .safeguards import ErrorControl, Monitor, Safeguard
    from .solid_law import SolidLaw
    from .state_fields import StateField

TERMS: dict[str, type[Term]] = {}  # those that have a table of the case file, by its name
METHODS = ("fields", "initial", "stress", "softening", "energy", "residual", "updates", "values")
_CORE_TABLES = (
    "mesh material load initial time method output units laws regions boundary measures data "
    "probes parameters tables curves uncertain format versions terms stages stage"
)


class OnFacets(NamedTuple):
    """The `value` of a field, or of its component along an `axis`, where `indicator` is 1."""

    field: str
    value: Expr
    indicator: Expr
    axis: int | None = None


class Term:
    """A part of the physics. To add one, write a subclass with a table, its keys and some methods.

    Each table [TABLE.NAME] of a case makes one instance, with that `name` and with the values of
    its keys as attributes. In the methods that take the `Fields` f, they are UFL in that state.
    Every table may also name a `region`, to which the term's stress and updates are confined.
    Its `residual` is not.

    Parameters
    ----------
    name : str
    stated : dict
        The values by key. The solver supplies both.

    Attributes
    ----------
    table : str
        The name of its table, and of its argument of `Problem`.
    keys : dict
        A `Key` for each of the table's keys.
    dx, ds
        The measures of the initial volume and boundary, for `residual`.
    inside
        A function that is 1 in its region, and 0 elsewhere.

    Examples
    --------
    >>> import ufl
    >>> class Heat(mv.Term):
    ...     table = "heat"
    ...     keys = {"stress_per_degree": mv.Key(), "temperature": mv.Key()}
    ...
    ...     def stress(self, f):
    ...         return -self.stress_per_degree * self.temperature * ufl.Identity(f.dimension)
    >>> lamp = {"stress_per_degree": 1e-3, "temperature": "10 * x * t"}
    >>> problem = mv.load_case("paper", {"heat.lamp": lamp})
    """

    table: ClassVar[str]
    keys: ClassVar[Mapping[str, Key]] = {}
    section: ClassVar[Any]  # the `Section` that holds one table. By default it follows from `keys`.
    is_nonlinear = True  # Newton's method is then damped, and the quadrature finer
    loads_the_start = True  # whether its residual counts in the reactions at t = 0
    remodels = False  # whether its stress follows the solid's elastic strain, and fades with that
    has_a_kink_at_rest = False  # as what acts only in tension, or only in compression, has

    def __init_subclass__(cls) -> None:
        if "table" not in vars(cls):  # a base for other terms, or a part of every problem
            return
        if is_extension(cls):
            if not cls.table.isidentifier() or cls.table in _CORE_TABLES.split():
                raise TypeError(f"{cls.__name__}.table: this name is taken, or is not one word.")
            taken = [*dir(cls), *BY_SPECIES, *dir(Section), "name", "stated", "model", "region"]
            check_new_keys(cls, VECTOR, taken)
            unused = [name for name in METHODS if getattr(cls, name) is getattr(Term, name)]
            for name in vars(cls).keys() - dir(Term):
                if close := difflib.get_close_matches(name, unused, 1, 0.85):
                    raise TypeError(
                        f"{cls.__name__}.{name}: did you mean {close[0]}? If not, rename it."
                    )
        if "section" not in vars(cls):
            cls.section = _section_for(cls)
        cls.section.table = cls.table
        register(TERMS, cls.table, cls)

    def __init__(self, name: str = "", stated: Mapping[str, Value] | None = None) -> None:
        self.name, self.stated = name, stated or {}

    def __getattr__(self, key: str) -> Value:
        try:
            return vars(self)["stated"][key.removesuffix("_")]  # lambda_ is the key lambda
        except KeyError:
            raise AttributeError(f"{type(self).__name__} has no key {key!r}.") from None

    @cached_property
    def dx(self) -> Measure:
        return self.model.rule.dx(2)

    @cached_property
    def ds(self) -> Measure:
        return self.model.rule.ds(self.model.coefficients.x)

    @property
    def inside(self) -> Expr:
        indicator = self.model.constitutive.indicator_of(self)
        return ufl.as_ufl(1.0) if indicator is None else indicator

    def fields(self) -> list[StateField]:
        """The fields that it adds to the state."""
        return []

    def initial(self, f: Fields) -> Mapping[str, Expr | OnFacets]:
        """The values of its fields at t = 0, by name."""
        return {}

    def stress(self, f: Fields) -> Expr | None:
        """The Cauchy stress that it adds to `f.stress`."""
        return None

    def softening(self, f: Fields) -> Expr | None:
        """A factor for the elastic stress of the solid, its Maxwell branches and its fibres."""
        return None

    def energy(self, f: Fields) -> Expr | None:
        """What it adds to the strain energy, per current volume."""
        return None

    def residual(self, f: Fields, test: Symbols, rate: Rates) -> Form | None:
        """The weak form of its equations, and its sources in the balances of "w" and "p".

        `test` has the test function of each solved field, by name. Keep stresses out of it.
        """
        return None

    def updates(self, f: Fields, rate: Rates) -> Mapping[str, Expr | OnFacets]:
        """Its updated fields after a step, by name. In `f` they still have their old values."""
        return {}

    def values(self) -> Mapping[str, Callable[[Fields], Expr]]:
        """Scalars for expressions and the results: by name, a function of the `Fields` for each.

        Where several terms give one name, their values add up.
        """
        return {}

    # The rest serves the built-in terms. These first methods need no Firedrake.

    @classmethod
    def of(cls, problem: UncheckedProblem) -> list[Term]:
        """Return the instances for a problem."""
        return [cls(name, given(own)) for name, own in problem.terms[cls.table].items()]

    @classmethod
    def check(cls, problem: UncheckedProblem) -> None:
        """Raise InputError for a mistake in its tables that `keys` does not show."""

    @classmethod
    def key(cls, name: str, section: Any) -> Key:
        """Return what a key of one of its tables may hold."""
        return cls.keys[name]

    def requirements(self, solid: SolidLaw) -> Iterator[tuple[str, Any, str]]:
        """Yield what it requires of the material in its cells, as `SolidLaw.requirements` does."""
        yield from ()

    def columns(self, problem: UncheckedProblem) -> list[Column]:
        """Return its columns of the history. By default, each solved field at each probe."""
        names = {short_name(f.name): f.name for f in self.fields() if f.role == SOLVED}
        return [
            Column(f"{probe}.{name}", Kind(name, Unit()), "probe", (probe, field))
            for name, field in names.items()
            for probe in problem.probes
        ]

    def set_up(self, model: Model) -> None:
        """Take the model, once its spaces and its coefficients are there."""
        self.model = model

    def coefficients(self, coefficients: Coefficients, inside: Expr | None) -> Symbols:
        """Return the values that become its attributes. `inside` is 1 in its region, if any."""
        section = coefficients.problem.terms.get(getattr(self, "table", ""), {}).get(self.name)
        return coefficients.section(f"{self.table}.{self.name}", section) if section else {}

    def stress_change(self, f: Fields, L: Expr) -> Expr | None:
        """Return the stress that a further strain L adds, if the derivative must be rounded off."""
        return None

    def data_of_the_stress(self, f: Fields) -> list[Expr]:
        """Return what its stress is not linear in. If any varies in a cell, the rule is finer."""
        return []

    def derived(self, f: Fields, rate: Rates, again: Callable[[Symbols], Fields]) -> Symbols:
        """Return fields that follow from a finished state, for the results or the next step.

        `again(changes)` gives the state that the step would reach with changes of solved fields.
        """
        return {}

    def prescribed(self, f: Fields, rate: Rates) -> list[OnFacets]:
        """Return its Dirichlet conditions."""
        return []

    def constraints(self, f: Fields, rate: Rates) -> dict[str, Form]:
        """Return the equation of each of its fields that is one number."""
        return {}

    def inflows(self, f: Fields, rate: Rates) -> list[tuple[Expr, Measure]]:
        """Return the fluid that it supplies per initial area, with the measure for each part."""
        return []

    def outflow_from(self, side: str, f: Fields) -> Form:
        """Return what it adds to a side's outflow."""
        return ufl.Form([])

    def vertex_results(self, f: Fields, psi: Expr) -> dict[str, tuple[Form, Form]]:
        """Return further results, each as two forms in ψ whose quotient is its value."""
        return {}

    def mass_and_diffusion(self, field: str, f: Fields) -> tuple[Expr, Expr] | None:
        """Return m and D, with which a field's equation is about m z − div(D ∇z).

        By default, UFL finds them from the residual.
        """
        return None

    def response(self, field: str, f: Fields, L: Expr) -> Expr:
        """Return about what a further velocity gradient L adds to an eliminated field."""
        raise NotImplementedError

    def preconditioner(self, f: Fields, rate: Rates, trial: Symbols, test: Symbols) -> Symbols:
        """Return forms for its part of the Jacobian's blocks "w" and "p".

        They are assembled again whenever the functional under "checksum" changes.
        """
        return {}

    def take_over(self, places: np.ndarray, before: Model, old_places: np.ndarray) -> None:
        """Say which entries of the last state of the model `before` its fields start from.

        Both arrays are laid out as states, but hold the numbers of the old state's entries, from 1.
        Copy from `old_places` into `places`, or set 0 for the value zero. Fields that both models
        have are already copied.
        """

    def safeguard(self, equations: NonlinearSystem) -> Safeguard | None:
        return None

    def error_control(self, stepper: Stepper, tolerance: float, notes: dict) -> ErrorControl | None:
        """Return a test for adaptive steps, if the ranges of its fields are not enough."""
        return None

    def monitors(self, stepper: Stepper) -> list[Monitor]:
        return []


def names_of(term: Term) -> list[str]:
    """Return the names that a term adds to expressions: its scalar results, and its values."""
    fields = [field for field in term.fields() if field.is_result and field.rank == SCALAR]
    return [*(short_name(field.name) for field in fields), *term.values()]


def choices_in(section: Section) -> dict[str, Any]:
    """Return what a term's section selects, with the defaults."""
    keys, stated = TERMS[section.table].keys, given(section)
    chosen = {name: stated.get(name, key.default) for name, key in keys.items() if key.choices}
    # As the key spells it, so that 1 is true.
    return {n: next((c for c in keys[n].choices if c == v), v) for n, v in chosen.items()}


def softens(kind: type[Term]) -> bool:
    return kind.softening is not Term.softening


def _section_for(kind: type[Term]) -> type:
    """Return a dataclass for the table of a term, with a field for each key."""
    fields: list[Any] = [("region", Any, None)]
    for name, key in kind.keys.items():
        entry = dataclasses.field()
        if key.default is not None:  # which may be a list
            entry = dataclasses.field(default_factory=partial(copy.copy, key.default))
        fields.append((name + "_" * keyword.iskeyword(name), Any, entry))
    settings = ("region", *(name for name, key in kind.keys.items() if key.choices))
    return dataclasses.make_dataclass(
        kind.__name__, fields, bases=(Section,), namespace={"settings": settings},
        frozen=True, kw_only=True, repr=False,
    )  # fmt: skip
