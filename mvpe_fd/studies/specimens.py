"""The experiments of a fit, each with its own problem and measurements."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..case import dotted_keys
from ..case.problem import Problem, varied
from ..data.experiments import changes_of, read_experiment
from ..data.measurements import Data, Measurements, merged, read_measurements
from ..errors import InputError
from ..mesh.meshed_problem import MeshedProblem


class Specimen(NamedTuple):
    name: str
    meshed: MeshedProblem
    data: Measurements


def specimens(
    problem: Problem,
    data: Sequence[Data],
    fitted: Sequence[str],
    mesh_problem: Callable[[Problem], MeshedProblem],
) -> list[Specimen]:
    """Return one specimen for all of `data`, or if that is empty, one for each [data] table."""
    if data:
        meshed = mesh_problem(problem)
        parts = [read_measurements(part, meshed.columns, problem.time.end) for part in data]
        return [Specimen("", meshed, merged(parts))]
    if not problem.data:
        raise InputError("data: give a file with --data, or a table [data.NAME] in the case.")
    found = []
    for name, experiment in problem.data.items():
        key, changes = f"data.{name}", changes_of(f"data.{name}", experiment)
        try:
            for changed in map(dotted_keys.normal, changes):
                if any(f"{own}.".startswith(f"{changed}.") for own in fitted):
                    raise InputError(f"{changed} is fitted, and so shared by all experiments.")
                if changed.startswith("parameters."):
                    problem[changed]  # a misspelt name would quietly make a new parameter
            meshed = mesh_problem(varied(problem, changes))
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        measured = read_experiment(key, experiment, meshed.columns, meshed.problem.time.end)
        found.append(Specimen(name, meshed, measured))
    if len({bool(specimen.data.deviations) for specimen in found}) > 1:
        raise InputError("data: give standard deviations in all experiments or in none.")
    return found
