"""Which keys a result can be differentiated by, as far as the problem alone can tell."""

from collections import Counter
from collections.abc import Sequence

from ..errors import InputError, unknown_name
from . import dotted_keys
from .no_fluid import acts_through_the_fluid, has_fluid, needs_the_fluid
from .problem import Problem, require_a_section
from .quantities import MATERIAL, components, is_choice_of_beta, is_number
from .sections import Section
from .solid_laws import law_keys
from .unchecked_problem import named_sections

_SETTINGS = (
    "mesh",
    "time",
    "probes",
    "method",
    "output",
    "units",
    "tables",
    "measures",
    "data",
    "uncertain",
)
MAP_NAMES = (*MATERIAL, "active_stress", "fluid_source", "beta")


def control_keys(problem: Problem, key: str) -> list[str]:
    """Return the keys of the scalar entries under `key`, or say why it has no derivative."""
    require_a_section(problem.tables(), key)
    key = dotted_keys.normal(key)
    inner = dotted_keys.within_its_stage(key)
    section, *_, name = dotted_keys.split(inner)
    if section == "stages" and (name != "duration" or not problem[key]):
        raise InputError(f"{key}: of a stage, only what it sets and a duration have derivatives.")
    if section == "parameters":
        name = dotted_keys.as_spelt_in(problem.parameters, name)
        key = f"{key.rpartition('.')[0]}.{name}"
    is_setting = section in _SETTINGS and key != "method.beta"
    selects = name in named_sections().get(section, Section).settings and section != "parameters"
    if is_setting or selects:
        raise InputError(f"{key}: results cannot be differentiated by this. Use a sweep.")
    if acts_through_the_fluid(inner) and not has_fluid(problem):
        raise needs_the_fluid(key)
    if section == "tools":
        _refuse_the_place_of_a_flat_tool(problem, inner)
    try:
        value = problem[key]
    except InputError as error:
        raise InputError(
            f"{error} A key needs a value before it can be differentiated by."
        ) from None
    matrices = {"growth", "kappa"}.intersection(dotted_keys.split(inner)[-3:-1])
    if (
        matrices and section in ("material", "load", "regions") and name.isdecimal()
    ) or key.startswith("initial.strain."):
        row, column = dotted_keys.split(inner)[-2:]
        if row != column:
            raise InputError(
                f"{key}: the matrix must stay symmetric. Put one name from [parameters] in both "
                "off-diagonal places, and use that."
            )
    entries = dict(components(key, value))
    for entry_key, entry in entries.items():
        if isinstance(entry, str):
            advice = (
                "Give it a number"
                if is_choice_of_beta(entry)
                else "Name a number in it under [parameters]"
            )
            raise InputError(
                f"{entry_key}: {entry!r} is not a number to differentiate by. {advice}."
            )
        if not (is_number(entry) or hasattr(entry, "dat")):
            raise InputError(
                f"{entry_key}: only a number, a Function or a Constant can be differentiated by. "
                "If it is UFL, name a Function in it in place of the key."
            )
        if entry_key != key:
            control_keys(problem, entry_key)
    for place, text in problem.selections():
        if section == "parameters" and name in problem.definitions.parse(text).names:
            raise InputError(
                f"{key}: {place} uses it to select cells or facets, which has no derivative."
            )
    return list(entries)


def _refuse_the_place_of_a_flat_tool(problem: Problem, key: str) -> None:
    _, name, *rest = dotted_keys.split(key)
    shapes = [(own.set or {}).get(f"tools.{name}.shape") for own in problem.stages.values()]
    shapes.append(getattr(problem.tools.get(name), "shape", None))
    is_flat = "plane" in shapes or "punch" in shapes
    if is_flat and {"tip", "direction", "radius"}.intersection(rest):
        raise InputError(
            f"{key}: it selects the points that a flat tool touches, which has no derivative. To "
            "find the point of contact, subtract a parameter from the tool's displacement."
        )


def keys_of_numbers(problem: Problem, keys: Sequence[str], where: str) -> list[str]:
    """Return the keys of the scalar entries under some keys, each of which must be a number."""
    keys = [keys] if isinstance(keys, str) else keys
    advice = "For a Function, use sensitivity or reduced_functional."
    if not all(isinstance(key, str) for key in keys):
        raise InputError(f"{where}: it takes dotted keys. {advice}")
    found = list(dict.fromkeys(entry for key in keys for entry in control_keys(problem, key)))
    if not found:
        raise InputError(f"{where}: name at least one key.")
    if others := [key for key in found if not is_number(problem[key])]:
        raise InputError(f"{others[0]}: only numbers can be varied here. {advice}")
    return found


def keys_that_share(problem: Problem, wanted: Sequence[str]) -> list[str]:
    """Return those of the wanted keys whose Function is also the value of another key."""
    values = [(key, value) for key, _, value in problem.quantities()]
    values += [(f"parameters.{name}", value) for name, value in problem.parameters.items()]
    for name, stage in problem.stages.items():
        values += [(f"stages.{name}.set.{key}", value) for key, value in (stage.set or {}).items()]
    functions = {k: id(v) for pair in values for k, v in components(*pair) if hasattr(v, "dat")}
    holders = Counter(functions.values())
    entries = [entry for key in wanted for entry in control_keys(problem, key)]
    return [key for key in entries if key in functions and holders[functions[key]] > 1]


def map_name(problem: Problem, name: str) -> str:
    """Return the coefficient that a sensitivity map is asked for: "kappa" for "material.kappa"."""
    bare = name.removeprefix("material.").removeprefix("load.").removeprefix("method.")
    if bare == "beta" and is_choice_of_beta(problem.method.beta):
        raise InputError(f'map: method.beta is "{problem.method.beta}". Give it a number.')
    known = [*MAP_NAMES, *(key for key in law_keys(problem) if key != "energy")]
    for species, own in problem.species.items():
        terms = ["initial", "diffusion", "reaction", "drift"]
        known += [
            f"species.{species}.{t}" for t in (*terms, *(f"taxis.{c}" for c in own.taxis or ()))
        ]
    if bare not in known:
        raise unknown_name("map", "coefficient", name, known)
    if acts_through_the_fluid(bare) and not has_fluid(problem):
        raise needs_the_fluid(f"the map of {name}")
    return bare
