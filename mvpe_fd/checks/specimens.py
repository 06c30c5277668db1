"""The experiments of a fit, each with its own problem and measurements."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..errors import InputError
from ..inputs import keys
from ..inputs.experiments import changes_of, read_experiment
from ..inputs.measurements import Data, Measurements, merged, read_measurements
from ..inputs.problem import Problem
from .layout import Layout


class Specimen(NamedTuple):
    name: str
    layout: Layout
    data: Measurements


def specimens(
    problem: Problem,
    data: Sequence[Data],
    fitted: Sequence[str],
    lay_out: Callable[[Problem], Layout],
) -> list[Specimen]:
    """One for all of `data`, or without any, those of the problem's own [data]."""
    if data:
        layout = lay_out(problem)
        parts = [read_measurements(part, layout.columns, problem.time.end) for part in data]
        return [Specimen("", layout, merged(parts))]
    if not problem.data:
        raise InputError("data: give a file with --data, or a table [data.NAME] in the case.")
    found = []
    for name, experiment in problem.data.items():
        key, changes = f"data.{name}", changes_of(f"data.{name}", experiment)
        try:
            for changed in map(keys.normal, changes):
                if any(f"{own}.".startswith(f"{changed}.") for own in fitted):
                    raise InputError(f"{changed} is fitted, and so shared by all experiments.")
                if changed.startswith("parameters."):
                    problem[changed]  # a misspelt name would quietly make a new parameter
            layout = lay_out(problem.replace(changes))
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        measured = read_experiment(key, experiment, layout.columns, layout.problem.time.end)
        found.append(Specimen(name, layout, measured))
    if len({bool(specimen.data.deviations) for specimen in found}) > 1:
        raise InputError("data: give standard deviations in all experiments or in none.")
    return found
