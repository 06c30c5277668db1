"""Checks what a user's `Term` returns, and names the method in which a mistake lies."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import firedrake as fd
import ufl
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ..case.no_fluid import has_fluid, needs_the_fluid
from ..case.quantities import SCALAR
from ..errors import InputError, unknown_name
from ..physics.extensions import is_extension
from ..physics.fields import within_region
from ..physics.rates import Rates
from ..physics.state_fields import DG0, P1, SOLVED, UPDATED
from ..physics.term import METHODS, Term

if TYPE_CHECKING:
    from ..fem.spaces import Symbols
    from ..physics.fields import Fields
    from .model import Model

_MARK = 987654
_NOT_OF_THE_PAST = (
    "a function that is given to rate must use only its own argument, and not f, t or a key that "
    "varies in time or with the state: those would be taken after the step. Put such a factor "
    "outside the rate, or keep the whole product in a field."
)


def check_fields(terms: Sequence[Term]) -> None:
    """Refuse a field that the solver cannot take, or whose name another has."""
    names = Counter(["u", "w", "p", *(field.name for term in terms for field in term.fields())])
    for term in (term for term in terms if is_extension(type(term))):
        for field in term.fields():
            where = f"{_key(term)}: its field {field.name!r}"
            if names[field.name] > 1:
                raise InputError(f"{where} has the name of another. Rename it, as with self.name.")
            if field.role not in (SOLVED, UPDATED):
                raise InputError(f'{where} must have the role "solved" or "updated".')
            if field.role == SOLVED and (field.rank, tuple(field.element)) != (SCALAR, P1):
                raise InputError(f'{where} is solved, so it must be a scalar in ("CG", 1).')
            if field.rank not in (0, 1, 2) or tuple(field.element) not in (P1, DG0, ("DG", 1)):
                raise InputError(f"{where} must have a rank up to 2, and a degree up to 1.")


def check_term(index: int, model: Model) -> None:
    """Call the methods of one of the model's terms, for a step to a state that is only a marker."""
    marker, coefficients = fd.Function(model.spaces.state), model.coefficients
    f = model.constitutive.fields(model.spaces.symbols(marker))
    term, clocks = f.terms[index], {coefficients.t, *coefficients.timed}
    key, own = _key(term), [n for n in METHODS if getattr(type(term), n) is not getattr(Term, n)]
    if not own:
        raise InputError(f"{key}: its class has none of the methods {', '.join(METHODS)}.")

    class CheckedRates(Rates):
        def before(self, y: Callable[[Fields], Expr]) -> Expr:
            if isinstance(y, Expr):
                raise InputError(f"{key}: give rate a function, as in lambda then: then.pressure.")
            if {marker, *clocks} & set(extract_coefficients(value := super().before(y))):
                raise InputError(f"{key}: {_NOT_OF_THE_PAST}")
            return value

    rate = CheckedRates(f, [model.old], coefficients.dt, ufl.zero(), ufl.zero())
    shapes = {"stress": (f.dimension,) * 2, "softening": (), "energy": ()}
    methods = {name: (getattr(term, name), shapes[name]) for name in own if name in shapes}
    methods |= {f"value {name!r}": (value, ()) for name, value in term.values().items()}
    for name, (method, shape) in methods.items():
        if getattr(coefficients.call(key, method, f), "ufl_shape", None) != shape:
            raise InputError(f"{key}: its {name} must be UFL of the shape {shape}.")
    if "residual" in own or any(field.role == SOLVED for field in term.fields()):
        _check_residual(term, model, rate)
    if term.updates(f, rate):
        _refuse_keys_of_updated_fields(term, model)


def _check_residual(term: Term, model: Model, rate: Rates) -> None:
    spaces, key = model.spaces, _key(term)

    class Tests(dict):
        def __missing__(self, name: str) -> None:
            raise unknown_name(key, "test function", name, self)

    test = Tests({name: fd.Function(spaces[name]) for name in ("w", "p", *spaces.in_block)})
    # Marked, to tell them from UFL's own, which would lack the weight of axisymmetry.
    term.dx, term.ds = (measure(_MARK, domain=model.domain.mesh) for measure in (ufl.dx, ufl.ds))
    if not isinstance(form := term.residual(rate.new, test, rate), ufl.Form):
        raise InputError(f"{key}: its method residual must return a weak form, with self.dx.")
    model.coefficients.call(key, term.residual, rate.new, test, rate)
    if not all(integral.subdomain_id() == _MARK for integral in form.integrals()):
        raise InputError(f"{key}: its residual must use self.dx or self.ds, and not those of UFL.")
    used, inside = form.coefficients(), model.constitutive.indicator_of(term)
    if inside is not None and inside not in used:
        raise InputError(
            f"{key}.region: its residual would act everywhere. Multiply it, or the part that "
            "belongs to the region, by self.inside."
        )
    if test["p"] in used and not has_fluid(model.problem):
        raise needs_the_fluid(key)
    for field in term.fields():
        if field.role == SOLVED and test[field.name] not in used:
            raise InputError(f"{key}: its residual has no equation with test[{field.name!r}].")


def _refuse_keys_of_updated_fields(term: Term, model: Model) -> None:
    """Such a key would lag by a step, and adaptive steps would not see that error."""
    updated = {name for name, field in model.spaces.fields.items() if field.role == UPDATED}
    for key, _, value in model.problem.quantities():
        names = updated.intersection(model.problem.state_names(value), model.problem.value_names)
        if names and key.startswith(f"{_key(term)}."):
            raise InputError(
                f"{key}: cannot depend on {min(names)}, which is not yet known when the term "
                "updates its fields. Make that field a solved one."
            )


def checked_initial(term: Term, values: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return what a term's method `initial` gave, after checking a user's."""
    if not is_extension(type(term)):
        return values
    values = _as_ufl(term, "initial", values, [field.name for field in term.fields()])
    for name in values.keys() & term.model.spaces.in_block:
        if term.model.work.unknown in extract_coefficients(values[name]):
            raise InputError(f"{_key(term)}: the initial value of {name!r} cannot use the state.")
    return values


def checked_updates(term: Term, values: Mapping[str, Any], starts: Symbols) -> Mapping[str, Any]:
    """Do likewise for `updates`. Outside a term's region, its fields keep their `starts`."""
    if not is_extension(type(term)):
        return values
    own = [field.name for field in term.fields() if field.role == UPDATED]
    values = _as_ufl(term, "updates", values, own)
    if missing := set(own) - values.keys():
        raise InputError(f"{_key(term)}: updates must return its field {min(missing)!r}.")
    return {name: within_region(term, value, starts[name]) for name, value in values.items()}


def _as_ufl(term: Term, method: str, values: Any, names: Sequence[str]) -> Symbols:
    model, key = term.model, _key(term)
    if not isinstance(values, Mapping) or not values.keys() <= set(names):
        raise InputError(f"{key}: {method} must return a dict, with no names but {names}.")
    values = {name: model.coefficients.call(key, lambda v: v, v) for name, v in values.items()}
    for name, value in values.items():
        if value.ufl_shape != (shape := model.old.state[name].ufl_shape):
            raise InputError(f"{key}: {method} must give {name!r} the shape {shape}.")
    return values


def _key(term: Term) -> str:
    return f"{term.table}.{term.name}"
