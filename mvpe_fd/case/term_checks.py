"""The checks that the tables of all terms share: their choices, and the names that they add."""

import keyword
from collections import Counter

from ..errors import InputError, unknown_name
from ..physics.extensions import is_extension
from ..physics.species.table import check_species
from ..physics.state_fields import short_name
from ..physics.term import TERMS, choices_in, names_of, softens
from .expressions.parser import RESERVED_NAMES, normal_name
from .quantities import RESERVED_STATE_NAMES
from .sections import Section
from .settings import check_label
from .unchecked_problem import UncheckedProblem

# The names of the other arrays in final.npz, ParaView and pictures, and np.savez's arguments.
_RESULTS = "u w wx wy wz X strain stress von_mises darcy_flux volume_ratio format file allow_pickle"


def check_tables_of_terms(problem: UncheckedProblem) -> None:
    for table, sections in problem.terms.items():
        for name, section in sections.items():
            check_label(f"{table}.{name}", name)
            _check_choices(f"{table}.{name}", section)
        if softens(TERMS[table]) and problem.laws.stress:
            raise InputError(
                f"{table}: it cannot soften laws.stress. Write that law as a SolidLaw."
            )
    check_species(problem)
    _check_names(problem)


def _check_choices(prefix: str, section: Section) -> None:
    for name, value in choices_in(section).items():
        known = TERMS[section.table].keys[name].choices
        if value not in known:
            if known == (False, True):
                raise InputError(f"{prefix}.{name}: must be true or false.")
            raise unknown_name(f"{prefix}.{name}", name, str(value), list(map(str, known)))


def _check_names(problem: UncheckedProblem) -> None:
    """Refuse a field or a value whose name is taken, or that an expression could not hold."""
    terms = problem.stated_terms()
    fields = Counter(short_name(field.name) for term in terms for field in term.fields())
    owners = {
        "a function or a coordinate": RESERVED_NAMES,
        "the state": RESERVED_STATE_NAMES,
        "an array of the results": _RESULTS.split(),
        "an entry of [parameters]": problem.parameters,
        "an entry of [tables]": problem.curves,
    }
    for term in terms:
        for name in names_of(term):
            key = (
                f"{term.table}.{term.name}: its name {name!r}"
                if term.name
                else f"{term.table}.{name}: this name"
            )
            if not name.isidentifier() or keyword.iskeyword(name):
                raise InputError(
                    f"{key} must use letters, digits and _, and be no keyword of Python."
                )
            # A parameter hides a value of the package's own, as it does the rest of the state.
            may_be_hidden = name in term.values() and not is_extension(type(term))
            for owner, names in owners.items():
                if may_be_hidden and names is problem.parameters:
                    continue
                if name in names or normal_name(name) in names:
                    raise InputError(f"{key} clashes with that of {owner}. Rename it.")
            if fields[name] and name in term.values():
                raise InputError(f"{key} clashes with that of a field. Rename it.")
