"""The checks that need no mesh: types, shapes, names, and keys that exclude each other."""

import itertools
import keyword
from collections.abc import Collection, Mapping
from typing import Any

from ..errors import InputError, conflict, unknown_name
from ..physics.term import TERMS
from .expressions.parser import AXES, FUNCTION_NAMES, RESERVED_NAMES, normal_name, parse
from .no_fluid import check_without_fluid
from .quantities import (
    DIRECTION,
    INVARIANTS,
    NORMAL_NAMES,
    RESERVED_STATE_NAMES,
    STATE_NAMES,
    TENSOR,
    VECTOR,
    Key,
    components,
    given,
    is_choice_of_beta,
    is_infinite,
    is_list,
    is_number,
    is_symbolic,
    of_entries,
    takes_fields,
)
from .sections import Measure, Value
from .settings import (
    check_label,
    check_mesh,
    check_method,
    check_number,
    check_output,
    check_shape,
    check_time,
)
from .solid_laws import check_keys_of_laws, has_solid_fraction, key_definition, law_keys
from .stage_checks import check_stages
from .term_checks import check_tables_of_terms
from .unchecked_problem import UncheckedProblem, conditions_on


def check_problem(problem: UncheckedProblem) -> None:
    """Raise InputError for the first mistake that shows without the mesh."""
    check_mesh(problem.mesh)
    check_time(problem.time, has_stages=bool(problem.stages))
    check_output(problem.output, problem.time.end or 0)
    for name, unit in given(problem.units).items():
        if not (isinstance(unit, str) and unit.isprintable()):
            raise InputError(f'units.{name}: must be a label in quotes, such as "mm".')
    check_method(problem.method, problem.parameters)
    _check_parameters(problem.parameters)
    check_stages(problem)
    check_tables_of_terms(problem)
    _check_material(problem)
    _check_sides(problem)
    for key, name, value in problem.quantities():
        if name == "kappa" and is_infinite(value):
            continue
        definition = key_definition(problem, key, name)
        for entry_key, entry in components(key, value):
            _check_entry(entry_key, name, of_entries(definition, value), entry)
    check_without_fluid(problem)
    for key, text in problem.selections():
        if not (isinstance(text, str) and problem.definitions.parse(text, key).is_condition):
            raise InputError(f'{key}: must be a condition in quotes, such as "x < 0.5".')
    for name, measure in problem.measures.items():
        _check_measure(name, measure)
    _check_tables(problem)
    for table in problem.terms:
        TERMS[table].check(problem)
    for name, point in problem.probes.items():
        _check_probe(name, point)
    for name, law in given(problem.laws).items():
        if not callable(law):
            raise InputError(f"laws.{name}: must be a function of the fields.")


def check_dimension(problem: UncheckedProblem, dimension: int, is_axisymmetric: bool) -> None:
    """Raise InputError for the first mistake that shows once the mesh's dimension is known."""
    if is_axisymmetric and dimension != 2:
        raise InputError(f"mesh.axisymmetric: needs a 2D mesh, but this one is {dimension}D.")
    space = [*AXES[:dimension], *problem.parameters]
    known = _known_names(problem, dimension)
    for key, text in _definitions(problem):
        _check_names(problem, key, text, known)
    for side in problem.boundary:
        for condition in conditions_on(problem, side):
            if max(condition.prescribed(dimension), default=0) >= dimension:
                raise InputError(f"{condition.key}: the mesh is {dimension}D.")
    for key, name, value in problem.quantities():
        definition = key_definition(problem, key, name)
        leaves_the_plane = definition is DIRECTION and is_list(value) and len(value) == 3
        has_hoop_entries = definition.rank == TENSOR and is_axisymmetric
        size = 3 if leaves_the_plane or has_hoop_entries else dimension
        check_shape(key, value, definition.rank, size)
        _check_use_of_state(problem, key, name, value)
        for entry_key, entry in components(key, value):
            _check_names(problem, entry_key, entry, known)
    for key, text in problem.expressions():
        if key.startswith("measures."):
            _check_names(problem, key, text, known)
    numbers = [name for name in space if not is_symbolic(problem.parameters.get(name))]
    for key, text in problem.selections():
        _check_names(problem, key, text, numbers)
        if others := problem.definitions.parse(text).names.difference(numbers):
            raise InputError(
                f"{key}: cannot depend on {min(others)}, as one of its definitions does."
            )
    for name, point in problem.probes.items():
        check_shape(f"probes.{name}", point, VECTOR, dimension)
    for name, measure in problem.measures.items():
        if measure.torque is not None:
            _check_axis(f"measures.{name}.torque", measure.torque, dimension, is_axisymmetric)


def _check_axis(key: str, axis: Any, dimension: int, is_axisymmetric: bool) -> None:
    is_vector = is_list(axis) and len(axis) == 3 and all(map(is_number, axis)) and any(axis)
    if not (is_vector or (isinstance(axis, str) and axis in [*AXES])):
        raise InputError(f'{key}: must be "x", "y", "z" or a direction, such as [0, 0, 1].')
    if dimension == 1 or is_axisymmetric:
        raise InputError(f"{key}: a 1D or axisymmetric body cannot twist. Use a 3D mesh.")
    if dimension == 2 and (any(axis[:2]) if is_vector else axis != "z"):
        raise InputError(f'{key}: in 2D, a torque is about "z".')


def check_expression(problem: UncheckedProblem, dimension: int, key: str, text: str) -> None:
    """Raise InputError unless an expression from outside the problem can be evaluated in it."""
    _check_names(problem, key, text, _known_names(problem, dimension))
    refuse_a_normal(problem, key, text)
    if missing := problem.definitions.parse(text, key).tables.difference(problem.curves):
        raise _unknown_function(problem, key, min(missing))


def _unknown_function(problem: UncheckedProblem, key: str, name: str) -> InputError:
    if name == "mod":  # with one argument it would be a table
        return InputError(f"{key}: mod takes 2 arguments.")
    return unknown_name(key, "function", name, [*problem.curves, *FUNCTION_NAMES])


def _known_names(problem: UncheckedProblem, dimension: int) -> dict[str, None]:
    """Return them as an ordered set."""
    absent = [vector + axis for vector in "uwqn" for axis in AXES[dimension:]]
    state = [name for name in STATE_NAMES if name not in absent]
    return dict.fromkeys(
        ["t", *AXES[:dimension], *problem.parameters, *state, *problem.value_names]
    )


def _check_material(problem: UncheckedProblem) -> None:
    tables = {"material": given(problem.material)}
    for name, region in problem.regions.items():
        check_label(f"regions.{name}", name)
        tables[f"regions.{name}"] = given(region)
        if region.beta is not None and is_choice_of_beta(problem.method.beta):
            raise InputError(
                f"regions.{name}.beta: it replaces a value of method.beta, but that is "
                f'"{problem.method.beta}". Give it a number too.'
            )
    for prefix, table in tables.items():
        lame, engineering = table.keys() & {"mu", "lambda"}, table.keys() & {"young", "poisson"}
        if lame and engineering:
            raise conflict(f"{prefix}.{min(lame)}", f"{prefix}.{min(engineering)}")
    check_keys_of_laws(problem)


def _check_sides(problem: UncheckedProblem) -> None:
    for side in problem.boundary:
        check_label(f"boundary.{side}", side)
        for one, other in itertools.combinations(conditions_on(problem, side), 2):
            if one.excludes(other) or other.excludes(one):
                raise conflict(one.key, other.key)


def _check_tables(problem: UncheckedProblem) -> None:
    """Check the names under [tables], and that expressions call them as functions."""
    taken = {*RESERVED_NAMES, *RESERVED_STATE_NAMES, *map(normal_name, problem.parameters)}
    for name in problem.curves:
        if not name.isidentifier() or normal_name(name) in taken:
            raise InputError(f"tables.{name}: expressions could not use this name, or it is taken.")
    for key, text in (*_definitions(problem), *problem.expressions()):
        if bare := problem.definitions.as_written(text, key).names.intersection(problem.curves):
            name = min(bare)
            raise InputError(f"{key}: {name} is a table. Give it an argument, as in {name}(t).")
        if missing := problem.definitions.parse(text, key).tables.difference(problem.curves):
            raise _unknown_function(problem, key, min(missing))


def _check_probe(name: str, point: Any) -> None:
    check_label(f"probes.{name}", name)
    if name[0] in "=+-@" or name == "volume":
        raise InputError(f"probes.{name}: a name cannot be 'volume' or start with = + - @.")
    if not is_list(point):
        raise InputError(f"probes.{name}: must be a list of coordinates.")
    for key, coordinate in components(f"probes.{name}", point):
        check_number(key, coordinate)


def _definitions(problem: UncheckedProblem) -> list[tuple[str, str]]:
    return [(f"parameters.{name}", text) for name, text in problem.definitions.texts.items()]


def _check_entry(key: str, name: str, definition: Key, entry: Value) -> None:
    if isinstance(entry, str):
        parse(entry, key)
    elif is_number(entry):
        check_number(key, entry)
        if not definition.is_legal(float(entry)):
            raise InputError(f"{key}: must be {definition.rule}, not {entry}.")
    elif takes_fields(entry):
        acts_on_species = name.startswith("species")
        if not ((acts_on_species and definition.may_use_state) or name == "energy"):
            raise InputError(f"{key}: its function must take x and t.")
    elif not is_symbolic(entry):
        raise InputError(f"{key}: must be a number or an expression, not {entry!r}.")


def _check_names(problem: UncheckedProblem, key: str, entry: Value, known: Collection[str]) -> None:
    if not isinstance(entry, str):
        return
    uses_porosity = "porosity" in problem.state_names(entry) - {*problem.value_names}
    if uses_porosity and not has_solid_fraction(problem):
        raise InputError(f"{key}: porosity needs material.solid_fraction.")
    if others := [n for n in problem.definitions.as_written(entry, key).names if n not in known]:
        if key.endswith(".energy"):  # it may use no other names of the state
            known = [*INVARIANTS, *problem.parameters]
        raise unknown_name(key, "name", min(others), [*known, "pi"])


def _check_use_of_state(problem: UncheckedProblem, key: str, name: str, value: Value) -> None:
    used, definition = problem.state_names(value), key_definition(problem, key, name)
    if used and not definition.may_use_state:
        raise InputError(
            f"{key}: cannot depend on {min(used)}. Only the material's moduli and rates, the "
            "loads, tractions, inflows and the terms of species can depend on the state."
        )
    if not key.startswith("boundary."):
        refuse_a_normal(problem, key, value)
    of_stress = problem.stress_names(value)
    if of_stress and (not definition.may_use_stress or name in law_keys(problem)):
        raise InputError(f"{key}: cannot depend on {min(of_stress)}, which depends on it.")
    if name == "energy" and not takes_fields(value):
        _check_energy(problem, key, used.difference(problem.value_names))


def refuse_a_normal(problem: UncheckedProblem, key: str, value: Value) -> None:
    """Raise InputError if a value that is needed within the cells uses a side's normal."""
    if used := problem.state_names(value).intersection(NORMAL_NAMES) - {*problem.value_names}:
        raise InputError(f"{key}: {min(used)} is the normal of a side, so only a side can use it.")


def _check_energy(problem: UncheckedProblem, key: str, used: set[str]) -> None:
    """Refuse an energy of anything but the invariants, as only these are differentiated by."""
    if others := used.difference(INVARIANTS):
        raise InputError(f"{key}: cannot depend on {min(others)}. Write it in I1, I2 and Je.")
    if hidden := INVARIANTS.keys() & {*problem.parameters, *problem.value_names}:
        raise InputError(f"{key}: a parameter or species has the name {min(hidden)}. Rename it.")
    if not used:
        raise InputError(f"{key}: must be an expression in I1, I2 and Je, or a function of f.")


def _check_measure(name: str, measure: Measure) -> None:
    key, stated = f"measures.{name}", given(measure)
    check_label(key, name)
    if name[0] in "=+-@":
        raise InputError(f"{key}: a name cannot start with = + - @.")
    if len(stated.keys() - {"over"}) != 1:
        raise InputError(f"{key}: give one of integral, mean, min, max and torque.")
    stated.pop("torque", None)  # its check needs the dimension
    for entry, text in stated.items():
        if not (isinstance(text, str) or entry == "over" and is_number(text)):
            raise InputError(f"{key}.{entry}: must be in quotes.")


def _check_parameters(parameters: Mapping[str, Value]) -> None:
    for name, value in parameters.items():
        if (
            not name.isidentifier()
            or keyword.iskeyword(name)
            or normal_name(name) in RESERVED_NAMES
        ):
            raise InputError(f"parameters.{name}: expressions could not use this name.")
        if not isinstance(value, str) and getattr(value, "ufl_shape", None) != ():
            check_number(f"parameters.{name}", value)
