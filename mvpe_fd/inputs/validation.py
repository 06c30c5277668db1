"""The checks that need no mesh: types, shapes, names, and keys that exclude each other."""

import keyword
import math
import os
from collections.abc import Mapping
from numbers import Integral
from typing import Any

from ..errors import InputError, unknown_name
from ..expressions.parser import AXES, FUNCTION_NAMES, RESERVED_NAMES, parse
from ..schema.quantities import (
    IN_THE_STRESS,
    LOAD,
    MATERIAL,
    MOTIONS,
    QUANTITIES,
    SCALAR,
    SPECIES_TERMS,
    STATE_NAMES,
    SURFACE_LOADS,
    TENSOR,
    VECTOR,
    components,
    given,
    held_axes,
    is_list,
    is_number,
    is_symbolic,
    takes_fields,
)
from ..schema.sections import Box, Measure, MeshFile, Method, Output, Time, Value
from .species_names import check_species
from .unchecked_problem import UncheckedProblem

MAX_CELLS = 20_000_000
MAX_STEPS = 10_000_000

_SKIPS_THE_RESIDUAL = [("snes_type", "ksponly"), ("snes_type", "ksptransposeonly")]
_EXCLUSIVE = [
    ({"mu", "lambda"}, {"young", "poisson"}),
    ({"velocity"}, {"displacement"}),
    (set(MOTIONS), {f"{motion}_{axis}" for motion in MOTIONS for axis in AXES}),
    *(({f"velocity_{axis}"}, {f"displacement_{axis}"}) for axis in AXES),
    ({"traction"}, {"normal_traction"}),
    ({"pressure"}, {"inflow"}),
]


def check_problem(problem: UncheckedProblem) -> None:
    check_mesh(problem.mesh)
    _check_time(problem.time)
    _check_output(problem.output, problem.time.end)
    for name, unit in given(problem.units).items():
        if not (isinstance(unit, str) and unit.isprintable()):
            raise InputError(f'units.{name}: must be a label in quotes, such as "mm".')
    _check_method(problem.method)
    _check_parameters(problem.parameters)
    check_species(problem)
    parsed = problem.definitions.parse
    _check_exclusive("material", problem.material)
    for section in ("regions", "boundary"):
        for name, entries in getattr(problem, section).items():
            _check_label(f"{section}.{name}", name)
            _check_exclusive(f"{section}.{name}", entries)
    if (problem.material.young is None) != (problem.material.poisson is None):
        raise InputError("material.young and material.poisson must be given together.")
    for key, name, value in problem.quantities():
        for entry_key, entry in components(key, value):
            _check_entry(entry_key, name, entry)
    for key, text in problem.selections():
        if not (isinstance(text, str) and parsed(text, key).is_condition):
            raise InputError(f'{key}: must be a condition in quotes, such as "x < 0.5".')
    for name, measure in problem.measures.items():
        _check_measure(name, measure)
    for name in problem.curves:
        if not name.isidentifier() or name in {*RESERVED_NAMES, *STATE_NAMES, *problem.parameters}:
            raise InputError(f"tables.{name}: expressions could not use this name, or it is taken.")
    for key, text in (*_defined(problem), *problem.expressions()):
        for name in sorted(parse(text, key).names.intersection(problem.curves)):
            raise InputError(f"{key}: {name} is a table. Give it an argument, as in {name}(t).")
        for name in sorted(parsed(text, key).tables.difference(problem.curves)):
            raise unknown_name(key, "function", name, [*problem.curves, *FUNCTION_NAMES])
    for name, point in problem.probes.items():
        _check_label(f"probes.{name}", name)
        if name[0] in "=+-@" or name == "volume":
            raise InputError(f"probes.{name}: a name cannot be 'volume' or start with = + - @.")
        if not is_list(point):
            raise InputError(f"probes.{name}: must be a list of coordinates.")
        for key, coordinate in components(f"probes.{name}", point):
            check_number(key, coordinate)
    for name, law in given(problem.laws).items():
        if not callable(law):
            raise InputError(f"laws.{name}: must be a function of the fields.")


def check_dimension(problem: UncheckedProblem, dimension: int, is_axisymmetric: bool) -> None:
    """The checks that need to know the mesh's dimension."""
    if is_axisymmetric and dimension != 2:
        raise InputError(f"mesh.axisymmetric: needs a 2D mesh, but this one is {dimension}D.")
    space = [*AXES[:dimension], *problem.parameters]
    state = [name for name in STATE_NAMES if name[0] != "u" or name[1] in AXES[:dimension]]
    state += problem.species
    for key, text in _defined(problem):
        _check_names(key, text, ["t", *space, *state])
    for key, name, value in problem.quantities():
        if max(held_axes(name, dimension), default=0) >= dimension:
            raise InputError(f"{key}: the mesh is {dimension}D.")
        rank = QUANTITIES[name].rank
        leaves_the_plane = name == "direction" and is_list(value) and len(value) == 3
        _check_shape(
            key,
            value,
            rank,
            3 if leaves_the_plane or rank == TENSOR and is_axisymmetric else dimension,
        )
        _check_use_of_state(key, name, problem.state_names(value))
        for entry_key, entry in components(key, value):
            _check_names(entry_key, entry, ["t", *space, *state])
    for key, text in problem.expressions():
        if key.startswith("measures."):
            _check_names(key, text, ["t", *space, *state])
    numbers = [name for name in space if not is_symbolic(problem.parameters.get(name))]
    for key, text in problem.selections():
        _check_names(key, text, numbers)
        for name in sorted(problem.definitions.parse(text).names.difference(numbers)):
            raise InputError(f"{key}: cannot depend on {name}, as one of its definitions does.")
    for name, point in problem.probes.items():
        _check_shape(f"probes.{name}", point, VECTOR, dimension)


def check_number(key: str, value: Any, positive: bool = False) -> None:
    if not is_number(value):
        raise InputError(f"{key}: must be a number, not {value!r}.")
    if not abs(value) < 1e300:
        raise InputError(f"{key}: must be a finite number.")
    if positive and value <= 0:
        raise InputError(f"{key}: must be positive, not {value}.")


def _defined(problem: UncheckedProblem) -> list[tuple[str, str]]:
    return [(f"parameters.{name}", text) for name, text in problem.definitions.texts.items()]


def _check_entry(key: str, name: str, entry: Value) -> None:
    if isinstance(entry, str):
        parse(entry, key)
    elif is_number(entry):
        check_number(key, entry)
        if not QUANTITIES[name].is_legal(float(entry)):
            raise InputError(f"{key}: must be {QUANTITIES[name].rule}, not {entry}.")
    elif takes_fields(entry) and name not in (*SPECIES_TERMS, "species_inflow"):
        raise InputError(f"{key}: its function must take x and t.")
    elif not is_symbolic(entry):
        raise InputError(f"{key}: must be a number or an expression, not {entry!r}.")


def _check_names(key: str, entry: Value, known: list[str]) -> None:
    if isinstance(entry, str):
        for name in sorted(parse(entry, key).names.difference(known)):
            raise unknown_name(key, "name", name, [*known, "pi"])


def _check_use_of_state(key: str, name: str, used: set[str]) -> None:
    if used and name not in (*MATERIAL, *LOAD, *SURFACE_LOADS, *SPECIES_TERMS, "modulus"):
        raise InputError(
            f"{key}: cannot depend on {min(used)}. Only the material, the loads, tractions, "
            "inflows and the terms of species can depend on the state."
        )
    if "mean_stress" in used and name in IN_THE_STRESS:
        raise InputError(f"{key}: cannot depend on mean_stress, which depends on it.")


def _check_measure(name: str, measure: Measure) -> None:
    key, stated = f"measures.{name}", given(measure)
    _check_label(key, name)
    if name[0] in "=+-@":
        raise InputError(f"{key}: a name cannot start with = + - @.")
    if len(stated.keys() - {"over"}) != 1:
        raise InputError(f"{key}: give one of integral, mean, min and max.")
    for entry, text in stated.items():
        if not (isinstance(text, str) or entry == "over" and is_number(text)):
            raise InputError(f"{key}.{entry}: must be in quotes.")


def _check_shape(key: str, value: Value, rank: int, dimension: int) -> None:
    def is_vector(entries: Value) -> bool:
        return is_list(entries) and len(entries) == dimension and not any(map(is_list, entries))

    if rank == SCALAR and is_list(value):
        raise InputError(f"{key}: must be one number or expression, not a list.")
    if rank == VECTOR and not (is_symbolic(value) or is_vector(value)):
        raise InputError(f"{key}: must be a list of {dimension}, as the mesh is {dimension}D.")
    if (
        rank == TENSOR
        and is_list(value)
        and (len(value) != dimension or not all(map(is_vector, value)))
    ):
        raise InputError(f"{key}: must be a scalar or a {dimension} × {dimension} matrix.")


def _check_exclusive(prefix: str, section: Any) -> None:
    present = set(given(section))
    for ones, others in _EXCLUSIVE:
        if present & ones and present & others:
            one, other = min(present & ones), min(present & others)
            raise InputError(f"{prefix}.{one} conflicts with {prefix}.{other}: give only one.")


def _check_label(key: str, name: str) -> None:
    if not name or name != name.strip() or not name.isprintable():
        raise InputError(f"{key!r}: a name must be printable, with no space at either end.")


def check_count(key: str, cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{key}: this makes more than the limit of {MAX_CELLS:,} cells.")


def check_mesh(mesh: Any) -> None:
    if isinstance(mesh, Box | MeshFile):
        if mesh.axisymmetric not in (None, True, False):
            raise InputError("mesh.axisymmetric: must be true or false.")
        if mesh.scale is not None:
            _check_length("mesh.scale", mesh.scale)
        if mesh.refine is not None and not (_is_whole(mesh.refine) and 0 <= mesh.refine <= 30):
            raise InputError(
                f"mesh.refine: must be a whole number from 0 to 30, not {mesh.refine!r}."
            )
    if isinstance(mesh, Box):
        _check_box(mesh)
    elif isinstance(mesh, MeshFile):
        if not isinstance(mesh.file, str | os.PathLike):
            raise InputError("mesh.file: must be a path in quotes.")
    elif not hasattr(mesh, "topology"):
        raise InputError("mesh: must be a Box, a MeshFile or a Firedrake mesh.")


def box_cells(box: Box) -> int:
    bricks = math.prod(int(count) << int(box.refine or 0) for count in box.cells)
    return bricks * math.factorial(len(box.cells))


def _check_box(box: Box) -> None:
    is_whole = is_list(box.cells) and all(_is_whole(count) and count > 0 for count in box.cells)
    if not (is_whole and 1 <= len(box.cells) <= 3):
        raise InputError("mesh.cells: must be a list of 1, 2 or 3 positive whole numbers.")
    check_count("mesh.refine" if box.refine else "mesh.cells", box_cells(box))
    if box.size is not None:
        _check_shape("mesh.size", box.size, VECTOR, len(box.cells))
        for key, length in components("mesh.size", box.size):
            _check_length(key, length)


def _check_length(key: str, length: Any) -> None:
    check_number(key, length, positive=True)
    if not 1e-30 < length < 1e30:
        raise InputError(f"{key}: must be between 1e-30 and 1e30.")


def _is_whole(value: Any) -> bool:
    return is_number(value) and isinstance(value, Integral)


def _check_time(time: Time) -> None:
    if time.step is None and time.tolerance is None:
        raise InputError("time.step: this key is missing. Give it, or time.tolerance.")
    check_number("time.end", time.end, positive=True)
    if time.step is not None:
        check_number("time.step", time.step, positive=True)
    if time.tolerance is not None:
        check_number("time.tolerance", time.tolerance, positive=True)
        if not 1e-7 <= time.tolerance <= 0.1:
            raise InputError(f"time.tolerance: must be from 1e-7 to 0.1, not {time.tolerance}.")
    elif time.step and time.end > MAX_STEPS * time.step:
        raise InputError(f"time.step: time.end needs more than the limit of {MAX_STEPS:,} steps.")
    if time.order is not None and not (is_number(time.order) and time.order in (1, 2)):
        raise InputError(f"time.order: must be 1 or 2, not {time.order!r}.")
    _check_times("time.stops", time.stops)


def _check_output(output: Output, end: float) -> None:
    if output.every is not None:
        check_number("output.every", output.every, positive=True)
        if end > MAX_STEPS * output.every:
            raise InputError(
                f"output.every: this makes more than the limit of {MAX_STEPS:,} frames."
            )
    _check_times("output.times", output.times)


def _check_times(key: str, times: Any) -> None:
    """Those after the end are allowed, so that a run can be cut short and resumed."""
    if times is not None and not is_list(times):
        raise InputError(f"{key}: must be a list of times, such as [10, 100].")
    for index, t in enumerate([] if times is None else times):
        check_number(f"{key}.{index}", t)
        if t < 0:
            raise InputError(f"{key}.{index}: must be zero or positive, not {t}.")


def _check_method(method: Method) -> None:
    choices = {"strain": ["DG0", "P1"], "solver": ["auto", "direct", "iterative"]}
    if isinstance(method.beta, str):
        choices["beta"] = ["auto", "paper"]
    else:
        check_number("method.beta", method.beta)
        if method.beta < 0:
            raise InputError(f"method.beta: must be zero or positive, not {method.beta}.")
    for name, known in choices.items():
        if getattr(method, name) not in known:
            raise unknown_name(f"method.{name}", "choice", str(getattr(method, name)), known)
    if method.degree is not None and not (_is_whole(method.degree) and method.degree in (1, 2)):
        raise InputError(f"method.degree: must be 1 or 2, not {method.degree!r}.")
    if method.degree == 2 and method.strain == "P1":
        raise InputError(
            'method.strain = "P1" conflicts with method.degree = 2, whose strain is linear in '
            'each cell and not continuous. Set method.strain = "DG0", the default.'
        )
    if method.tolerance is not None:
        check_number("method.tolerance", method.tolerance, positive=True)
        if method.tolerance > 1e-2:
            raise InputError("method.tolerance: must be at most 1e-2.")
    if not isinstance(method.petsc, Mapping):
        raise InputError("method.petsc: must be a table of PETSc options.")
    for name, value in method.petsc.items():
        if (
            (name, value) in _SKIPS_THE_RESIDUAL
            or name == "snes_norm_schedule"
            and value != "always"
        ):
            raise InputError(
                f"method.petsc.{name}: {value!r} would accept a step whatever its residual. "
                "To save iterations, loosen method.tolerance."
            )
        if not isinstance(value, str | int | float):
            raise InputError(f"method.petsc.{name}: must be a number, a word, true or false.")


def _check_parameters(parameters: Mapping[str, Value]) -> None:
    for name, value in parameters.items():
        if not name.isidentifier() or keyword.iskeyword(name) or name in RESERVED_NAMES:
            raise InputError(f"parameters.{name}: expressions could not use this name.")
        if not isinstance(value, str) and getattr(value, "ufl_shape", None) != ():
            check_number(f"parameters.{name}", value)
