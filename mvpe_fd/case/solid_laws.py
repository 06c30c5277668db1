"""Which laws a problem's material and regions have, and what follows from that."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, unknown_name
from ..physics.boundary_condition import CONDITIONS
from ..physics.extensions import is_extension
from ..physics.solid_law import DEFAULT_LAW, LAWS, SolidLaw, is_hyperelastic
from ..physics.term import TERMS
from .quantities import LAW_KEYS, MATERIAL, MODULI, QUANTITIES, Key, components, given, is_zero
from .unchecked_problem import LOAD_EXTENSION, UncheckedProblem, conditions_on

_INELASTIC = ("alpha", "growth", "strain")  # the keys that make G differ from I


def law_in(prefix: str, table: Mapping[str, Any], inherited: str = DEFAULT_LAW) -> type[SolidLaw]:
    """Return the law that the table of the material, or of a region, asks for."""
    name = table.get("law") or ("energy" if table.get("energy") is not None else inherited)
    if str(name) not in LAWS:
        error = unknown_name(f"{prefix}.law", "law", str(name), LAWS)
        raise type(error)(f"{error} For a law of your own, {LOAD_EXTENSION}")
    return LAWS[name]


def stated_laws(problem: UncheckedProblem) -> dict[str, type[SolidLaw]]:
    """Return the material's law, under "", and that of each region that states one."""
    laws = {"": law_in("material", given(problem.material))}
    for name, region in problem.regions.items():
        if region.law is not None or region.energy is not None:
            laws[name] = law_in(f"regions.{name}", given(region))
    return laws


def law_keys(problem: UncheckedProblem) -> dict[str, Key]:
    """Return the keys that the problem's laws add to [material]."""
    laws = reversed(stated_laws(problem).values())
    return {name: key for law in laws for name, key in law.keys.items()}


def unstated_defaults(problem: UncheckedProblem) -> dict[str, float]:
    """Return values to lay the material over, for the keys that may be left to the regions."""
    keys = {"mu": MATERIAL["mu"], "lambda": MATERIAL["lambda"], **law_keys(problem)}
    stated = given(problem.material)
    defaults = {name: key.default for name, key in keys.items() if key.default is not None}
    defaults.setdefault("solid_fraction", 0)
    return {name: value for name, value in defaults.items() if name not in stated}


def has_solid_fraction(problem: UncheckedProblem) -> bool:
    return any(name == "solid_fraction" for _, name, _ in problem.quantities())


def material_keys(problem: UncheckedProblem) -> dict[str, Key]:
    """Return the keys of [material], with those of its laws."""
    return {**MATERIAL, **law_keys(problem)}


def key_definition(problem: UncheckedProblem, key: str, name: str) -> Key:
    """Return what a quantity may hold, given its dotted key and its name."""
    if key.startswith("boundary."):
        return CONDITIONS[name].keys[name]
    table, _, own = name.rpartition(".")
    if table:
        group = key.removeprefix(f"{table}.").removesuffix(f".{own}")
        return TERMS[table].key(own, problem.terms[table].get(group))
    return QUANTITIES.get(name) or law_keys(problem)[name]


def internal_fields(problem: UncheckedProblem) -> Mapping[str, int]:
    return stated_laws(problem)[""].internal_fields


def has_rate_law(problem: UncheckedProblem) -> bool:
    """Whether some law has a strain that follows a rate equation, as the paper's does."""
    return not all(map(is_hyperelastic, stated_laws(problem).values()))


def splits_large_strains(problem: UncheckedProblem, dimension: int) -> bool:
    """Whether fixed steps take a large strain in parts. A rate law is exact only in 1D."""
    are_corrected = problem.method.steps == "corrected" and not problem.time.tolerance
    return are_corrected and dimension > 1 and has_rate_law(problem)


def has_hyperelastic_law(problem: UncheckedProblem) -> bool:
    return any(map(is_hyperelastic, stated_laws(problem).values()))


def stiffens(problem: UncheckedProblem) -> bool:
    """Whether the stabilisation and the solver must follow a stiffness that changes with strain."""
    has_stiffening_fibres = any(f.stiffening is not None for f in problem.fibres.values())
    return has_hyperelastic_law(problem) or has_stiffening_fibres or has_nonlinear_term(problem)


def has_nonlinear_term(problem: UncheckedProblem) -> bool:
    return any(TERMS[table].is_nonlinear for table in problem.terms)


def inelastic_keys(problem: UncheckedProblem) -> list[str]:
    """Return the keys of growth, remodelling and the initial strain that are not zero."""
    keys = [
        key
        for key, name, value in problem.quantities()
        if name in _INELASTIC and not all(is_zero(entry) for _, entry in components("", value))
    ]
    return keys + ["laws.growth"] * (problem.laws.growth is not None)


def grows(problem: UncheckedProblem, changing: Sequence[str] = ()) -> bool:
    """Whether G can differ from I, now or when the `changing` keys get other values."""
    parts = (part for key in changing for part in re.split(r"[.\[]", key.strip()))
    return bool(inelastic_keys(problem)) or any(part in _INELASTIC for part in parts)


def extensions_of(problem: UncheckedProblem) -> dict[str, type]:
    """Return the classes from outside the package that the problem uses, by dotted key."""
    used: dict[str, type] = {f"{_prefix(n)}.law": law for n, law in stated_laws(problem).items()}
    used |= {c.key: type(c) for side in problem.boundary for c in conditions_on(problem, side)}
    used |= {table: TERMS[table] for table in problem.terms}
    return {key: kind for key, kind in used.items() if is_extension(kind)}


def check_keys_of_laws(problem: UncheckedProblem) -> None:
    """Raise InputError for a key that its table's law does not use, or lacks."""
    laws, material = stated_laws(problem), given(problem.material)
    for name, table in _tables(problem):
        law, prefix = laws.get(name, laws[""]), _prefix(name)
        if law.name == "energy" and (moduli := [key for key in MODULI if key in table]):
            raise InputError(f"{prefix}.{moduli[0]}: the energy sets the moduli. Leave it out.")
        unused = {*LAW_KEYS, *(() if law.uses_moduli else MODULI)}.difference(law.keys)
        for key in sorted(unused.intersection(table)):
            raise InputError(
                f"{prefix}.{key}: the law {law.name!r} does not use it. {owner_of(key)}"
            )
        needed = {key for key, definition in law.keys.items() if definition.default is None}
        if missing := needed.difference(table, material):
            raise InputError(f"{prefix}.{min(missing)}: the law {law.name!r} needs this key.")
        has_history = law.internal_fields or law.relaxing_moduli is not SolidLaw.relaxing_moduli
        if has_history and len(set(laws.values())) > 1:
            raise InputError(
                f"{prefix}.law: {law.name!r} has a history of its own, so all regions must have it."
            )


def owner_of(key: str) -> str:
    """Return a sentence that names a law with this key, if there is one."""
    if key == "energy":
        return "Give either a law or an energy."
    owners = [name for name, law in LAWS.items() if key in law.keys]
    return f'It is a key of material.law = "{owners[0]}".' if owners else ""


def _tables(problem: UncheckedProblem) -> Iterator[tuple[str, dict[str, Any]]]:
    yield "", given(problem.material)
    yield from ((name, given(region)) for name, region in problem.regions.items())


def _prefix(region: str) -> str:
    return f"regions.{region}" if region else "material"


def memory_names(problem: UncheckedProblem) -> list[str]:
    """The stabilisation has a memory for the solid, and one for each of its Maxwell branches."""
    any_solid = stated_laws(problem)[""](dict.fromkeys(material_keys(problem), np.ones(1)))
    of_the_law = [f"g.{index}" for index, _ in enumerate(any_solid.relaxing_moduli(), 1)]
    return ["g", *of_the_law, *(f"g.relaxation.{name}" for name in problem.relaxation)]
