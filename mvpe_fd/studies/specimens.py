"""The experiments of a fit, each with its own problem and measurements."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..case import dotted_keys
from ..case.columns import Columns
from ..case.history_columns import differentiable_column, response_columns
from ..case.problem import Problem, varied
from ..case.sections import Experiment
from ..case.stage_checks import changes_in, removed_by
from ..case.stage_info import OSCILLATION
from ..data.experiments import read_experiment
from ..data.measurements import Data, Measurements, merged, read_measurements
from ..errors import InputError, unknown_name
from ..mesh.meshed_problem import MeshedProblem

FREQUENCY = "frequency"
MeshProblem = Callable[[Problem], MeshedProblem]


class Specimen(NamedTuple):
    """The `data` of an experiment, whose t stands for the column that they are `against`.

    They belong to the stage with the index `stage`, or if that is None, to the whole run.
    """

    name: str
    meshed: MeshedProblem
    data: Measurements
    stage: int | None = None
    against: str = "t"

    @property
    def columns(self) -> Columns:
        return _columns(self.meshed, self.stage)


def specimens(
    problem: Problem, data: Sequence[Data], fitted: Sequence[str], mesh_problem: MeshProblem
) -> list[Specimen]:
    """Return one specimen for all of `data`, or if that is empty, one for each [data] table."""
    if data:
        meshed = mesh_problem(problem)
        stage = _the_only_sweep(meshed, data)
        columns, against = _columns(meshed, stage), "t" if stage is None else FREQUENCY
        parts = [read_measurements(own, columns, meshed.time.end, against=against) for own in data]
        return [
            _at_its_frequencies(Specimen("", meshed, merged(parts), stage, against), mesh_problem)
        ]
    if not problem.data:
        raise InputError("data: give a file with --data, or a table [data.NAME] in the case.")
    found = [_specimen(problem, name, fitted, mesh_problem) for name in problem.data]
    if len({bool(specimen.data.deviations) for specimen in found}) > 1:
        raise InputError("data: give standard deviations in all experiments or in none.")
    return found


def _specimen(
    problem: Problem, name: str, fitted: Sequence[str], mesh_problem: MeshProblem
) -> Specimen:
    key, experiment = f"data.{name}", problem.data[name]
    removed, changes = removed_by(key, experiment.remove), changes_in(key, experiment.set)
    try:
        for changed in map(dotted_keys.normal, [*removed, *changes]):
            if any(f"{own}.".startswith(f"{changed}.") for own in fitted):
                raise InputError(f"{changed} is fitted, and so shared by all experiments.")
            if changed.startswith("parameters.") or changed in removed:
                problem[changed]  # a misspelt name would quietly have no effect
        kept = {own: None for own in removed if own not in changes}
        meshed = mesh_problem(varied(problem, kept | changes))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    stage, against = _place_of(key, experiment, meshed)
    end = meshed.time.end if stage is None else meshed.stages[stage].problem.stage.duration
    start = meshed.stages[stage].problem.stage.start if stage else 0
    advice = f" t counts from the stage's start. For the run's clock, give it offset = {-start:g}."
    columns, if_late = _columns(meshed, stage), advice if start else ""
    measured = read_experiment(key, meshed.problem, columns, end or 0, against, if_late)
    if against == FREQUENCY and (own := measured.conversions.get("t")) and own.keys & {*fitted}:
        raise InputError(f"{key}.columns.frequency: it cannot depend on a fitted key.")
    if stage is None and against == "t" and "t" not in measured.conversions:
        _require_the_columns(key, measured, meshed)
    return _at_its_frequencies(Specimen(name, meshed, measured, stage, against), mesh_problem)


def _require_the_columns(key: str, measured: Measurements, meshed: MeshedProblem) -> None:
    """Refuse data from a time at which the run is in a stage that lacks their column."""
    stages = [own for own in meshed.stages if own.problem.stage.kind != OSCILLATION]
    owners = np.zeros(len(measured.t), dtype=int)  # a time with several rows means the last
    for index, own in enumerate(stages):
        stage = own.problem.stage
        owners[measured.t > stage.start if stage.takes_time else measured.t >= stage.start] = index
    for index, own in enumerate(stages):
        for name, values in measured.values.items():
            if name not in own.columns and np.isfinite(values[owners == index]).any():
                raise InputError(
                    f"{key}: it has {name} at a time in stages.{own.problem.stage.name}, which has "
                    "no such column. For the force on a free side, give it normal_traction = 0."
                )


def _place_of(key: str, experiment: Experiment, meshed: MeshedProblem) -> tuple[int | None, str]:
    """Return the index of an experiment's stage, and what it was measured against."""
    names, against = list(meshed.problem.stages), str(experiment.against or "t")
    if experiment.stage is not None and experiment.stage not in names:
        raise unknown_name(f"{key}.stage", "stage", str(experiment.stage), names)
    stage = None if experiment.stage is None else names.index(experiment.stage)
    if stage is not None and meshed.stages[stage].problem.stage.kind == OSCILLATION:
        if against not in ("t", FREQUENCY):
            raise InputError(f"{key}.against: an oscillation is measured against its frequency.")
        return stage, FREQUENCY
    if against != "t":
        differentiable_column(_columns(meshed, stage), against, f"{key}.against")
        if stage is not None and not meshed.stages[stage].problem.stage.takes_time:
            raise InputError(
                f"{key}.against: stages.{names[stage]} gives only one row. Give it a duration, and "
                "a load that rises with stage_time."
            )
    return stage, against


def _columns(meshed: MeshedProblem, stage: int | None) -> Columns:
    own = meshed if stage is None else meshed.stages[stage]
    return response_columns(own.columns) if own.problem.stage.kind == OSCILLATION else own.columns


def _the_only_sweep(meshed: MeshedProblem, data: Sequence[Data]) -> int | None:
    """Return the index of the oscillation, if there is just one and the data must be its."""
    sweeps = [
        own.problem.stage.index for own in meshed.stages if own.problem.stage.kind == OSCILLATION
    ]
    are_its = all(
        FREQUENCY in own if isinstance(own, Mapping) else not meshed.time.end for own in data
    )
    return sweeps[0] if len(sweeps) == 1 and are_its else None


def _at_its_frequencies(specimen: Specimen, mesh_problem: MeshProblem) -> Specimen:
    if specimen.against != FREQUENCY:
        return specimen
    problem = specimen.meshed.problem
    key = f"stages.{list(problem.stages)[specimen.stage or 0]}.frequencies"
    return specimen._replace(
        meshed=mesh_problem(varied(problem, {key: np.unique(specimen.data.t)}))
    )
