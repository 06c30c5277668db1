"""What all commands share: the checked case, and the folder for its results."""

import importlib.util
import math
import sys
import traceback
from argparse import Namespace
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

from ..case import dotted_keys
from ..case.case_file import (
    BUNDLED,
    case_text,
    files_read_by,
    load_case,
    locate,
    parse_value,
    stated_names,
)
from ..case.problem import Problem, varied, with_dimension
from ..case.sections import MeshFile
from ..case.solid_laws import extensions_of
from ..errors import InputError, unknown_name
from ..mesh.checks.coefficient_checks import check_all_stages
from ..mesh.checks.resources import require_memory
from ..mesh.geometry import Geometry
from ..mesh.meshed_problem import MeshedProblem
from ..mesh.reading import read_geometry
from ..migrations import as_stored
from ..parallel import on_root
from ..results import folder
from .console import launched_ranks, say

_FLAGS_WITH_RESULTS = ("of", "minimise", "maximise", "subject_to")


def read_problem(options: Namespace, swept: dict[str, Any] | None = None) -> Problem:
    """Read the case, with the changes of --set, and then the first values of any `swept` keys."""
    for path in options.extension:
        _import_extension(path)
    changes: dict[str, Any] = {}
    for setting in options.set:
        key, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"--set {setting}: write it as KEY=VALUE.")
        changes.pop(key.strip(), None)  # so that it acts after all that came before it
        changes[key.strip()] = parse_value(text)
    problem, path = _load(options.case, changes, swept or {}), locate(options.case)
    if options.resume:
        problem = as_stored(problem, folder_of(options), options.command)
    changes |= swept or {}
    say(f"Case: {path}" + (" (bundled)" if path.parent == BUNDLED else ""))
    used, species = problem.used_parameters(), stated_names(options.case, "species")
    in_results = " ".join(str(getattr(options, flag, "")) for flag in _FLAGS_WITH_RESULTS)
    used += [name for name in problem.parameters if f"parameters.{name}" in in_results]
    if extensions_of(problem):  # a user's class may read any parameter
        used += stated_names(options.case, "parameters")
    for section, name, *rest in map(dotted_keys.split, changes):
        if section == "species" and not rest:  # a whole table makes a new one
            species.append(name)
        if section == "species" and name not in species:
            raise unknown_name(f"species.{name}", "species", name, species)
        if section == "parameters" and dotted_keys.as_spelt_in(used, name) not in used:
            raise unknown_name(f"parameters.{name} is in no expression", "parameter", name, used)
    return problem


def _load(case: str, changes: dict[str, Any], swept: dict[str, Any]) -> Problem:
    try:
        problem = load_case(case, changes)
    except InputError:  # the sweep may give what the case lacks
        return load_case(case, changes | swept)
    return varied(problem, swept) if swept else problem


def read_bounds(triples: list[list[str]]) -> dict[str, tuple[float, float]]:
    """Parse --bounds. A key that is named twice gets the intersection of its bounds."""
    bounds: dict[str, tuple[float, float]] = {}
    for key, low, high in triples:
        before = bounds.get(key, (-math.inf, math.inf))
        try:
            bounds[key] = max(float(low), before[0]), min(float(high), before[1])
        except ValueError as error:
            raise InputError(f"--bounds: {error}.") from None
    return bounds


def geometry_of(problem: Problem) -> Geometry:
    """Return the problem's mesh, unless it would not fit in the memory."""
    return read_geometry(problem.mesh, partial(require_memory, problem, launched_ranks()))


def checked(problem: Problem, geometry: Geometry | None = None) -> MeshedProblem:
    """Put a problem on its mesh, after all the checks that need no Firedrake."""
    if geometry:
        require_memory(problem, launched_ranks(), geometry.dimension, len(geometry.cells))
    meshed = MeshedProblem(problem, geometry or geometry_of(problem))
    check_all_stages(meshed)
    return meshed


def folder_of(options: Namespace) -> Path:
    return options.out or Path("results") / Path(options.case).stem


def claim(options: Namespace, *problems: Problem) -> Path:
    """Make the output folder for some problems, or refuse it before Firedrake is imported.

    This is safe on all ranks: none writes results until all have started MPI.
    """
    options.out, case = folder_of(options), locate(options.case)
    options.inputs = [path for problem in problems for path in files_read_by(problem)]
    options.inputs += [*options.extension, *getattr(options, "data", [])]
    if not (options.resume and case.name.endswith("resolved.toml")):  # that records the new end
        options.inputs.append(case)
    folder.check_flags(options.resume, options.overwrite)
    folder.claim(options.out, options.command, options.overwrite or options.resume, options.inputs)
    return options.out


def occupying(options: Namespace) -> AbstractContextManager[None]:
    may_be_used = options.overwrite or options.resume
    return folder.occupying_together(
        world(), options.out, options.command, may_be_used, options.inputs
    )


def write_resolved(options: Namespace, problem: Problem) -> None:
    if isinstance(problem.mesh, MeshFile):
        problem = with_dimension(problem, geometry_of(problem).dimension)
    path = options.out / f"{options.command}.resolved.toml"
    folder.write_text(path, case_text(problem, folder.versions()))


def draw(options: Namespace, name: str, figure: Callable[[Any], Any], home: str = "graphs") -> None:
    """Write a figure. `figure` makes it from the module `home`, which is slow to import."""

    def write() -> None:
        module = importlib.import_module(f"..results.plotting.{home}", __package__)
        folder.write_figure(options.out / name, figure(module))

    if options.plots:
        on_root(world(), write)


def world() -> Any:
    from firedrake import COMM_WORLD

    return COMM_WORLD


def _import_extension(path: Path) -> None:
    """Run a user's Python file, whose laws and conditions register themselves."""
    spec = importlib.util.spec_from_file_location(f"mvpe_extension_{path.stem}", path)
    if not (path.is_file() and spec and spec.loader):
        raise InputError(f"--extension: {path} is not a Python file.")
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == spec.origin]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise InputError(f"--extension: {path}{line}: {type(error).__name__}: {error}") from None
