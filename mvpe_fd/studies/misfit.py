"""Runs the experiments of a fit, and sets the results and their derivatives beside the data."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from ..adjoint.controls import UnusedKey
from ..adjoint.differentiable_model import usable_keys
from ..case.columns import Kind
from ..case.history_columns import differentiable_column
from ..case.problem import varied
from ..errors import InputError, SimulationError
from ..mesh.meshed_problem import MeshedProblem
from ..model.model import Model
from ..parallel import Comm
from ..stepping.driver import Plan, has_parts
from .runs import Record, Runs, Setting, SharedModel
from .specimens import Specimen

_MOST_STOPS = 100  # adaptive steps end on each measured time, unless there are more than this


class Series(NamedTuple):
    """One measured column of one experiment, with the model's prediction of it.

    `modelled` has a row for each of the `times`: the value, and its derivative by each fitted key.
    """

    experiment: str
    column: str
    data_times: np.ndarray
    data: np.ndarray
    deviations: np.ndarray
    times: np.ndarray
    modelled: np.ndarray
    is_split: bool = False  # whether a step was taken in parts

    def differences(self) -> np.ndarray:
        """Return model − measured and its derivatives, interpolated linearly to each datum."""
        rows = make_interp_spline(self.times, self.modelled, k=1)(self.data_times)
        rows[:, 0] -= self.data
        return rows


class Misfit:
    """Runs each experiment with the same values of the fitted `keys`."""

    def __init__(
        self, specimens: Sequence[Specimen], keys: Sequence[str], comm: Comm | None
    ) -> None:
        sigmas = _default_deviations(specimens)
        self._runs = [_Experiment(specimen, keys, sigmas, comm) for specimen in specimens]
        if unused := [key for key in keys if not any(key in run.keys for run in self._runs)]:
            raise InputError(f"{unused[0]}: nothing in the problem uses it.")
        self.comm = self._runs[0].comm

    def series(self, numbers: Mapping[str, float]) -> list[Series]:
        return [series for run in self._runs for series in run.series(numbers)]

    def warnings(self) -> list[str]:
        """Return what the runs so far have warned of."""
        given = (own.topics.values() for run in self._runs for own in run.shared.warnings)
        return list(dict.fromkeys(message for messages in given for message in messages))

    def freeze_steps(self, numbers: Mapping[str, float]) -> bool:
        """Keep the steps of these values for later runs, to make the misfit smooth.

        Return whether they differ from those that were kept before.
        """
        return sum(run.freeze_steps(numbers) for run in self._runs) > 0


class _Experiment:
    """The runs of one experiment. `keys` are those of the fitted keys that it depends on."""

    def __init__(
        self,
        specimen: Specimen,
        keys: Sequence[str],
        sigmas: Mapping[Any, float],
        comm: Comm | None,
    ) -> None:
        self._name, self._meshed, self._data = specimen
        self._sigmas, self.shared = sigmas, SharedModel(comm, self._prepare)
        self._plan: Plan | None = None
        first = self._runs({key: self._meshed.problem[key] for key in keys})
        self.keys, self.comm = first.keys, first.model.comm

    def freeze_steps(self, numbers: Mapping[str, float]) -> bool:
        before, self._plan = self._plan, None
        self._plan = self._record(self._runs(numbers), with_slopes=False).plan
        return self._plan != before

    def series(self, numbers: Mapping[str, float]) -> Iterator[Series]:
        runs, data = self._runs(numbers), self._data
        record = self._record(runs)
        times = record.times
        is_split = has_parts(record.plan)
        # The derivatives by the other keys are zero.
        filled = [0, *(1 + list(numbers).index(key) for key in runs.keys)]
        for name, measured in data.values.items():
            modelled = np.zeros((len(times), 1 + len(numbers)))
            modelled[:, filled] = record.histories[name]
            # A measure such as ux/t, or the slope of a root, may be undefined at t = 0 alone.
            modelled[0] = np.where(np.isfinite(modelled[0]), modelled[0], modelled[1])
            if not (is_finite := np.isfinite(modelled).all(axis=1)).all():
                t = times[1 + is_finite[1:].argmin()]
                raise SimulationError(f"{name}: it or its derivative is not finite at t = {t:g}.")
            known = ~np.isnan(measured)
            default = self._sigmas[self._meshed.columns[name].kind] or 1.0
            sigma = data.deviations.get(name, np.full(len(known), default))[known]
            own = data.t[known], measured[known], sigma
            yield Series(self._name, name, *own, times, modelled, is_split)

    def _runs(self, numbers: Mapping[str, float]) -> Runs:
        problem, geometry = self._meshed.problem, self._meshed.geometry
        return self.shared.runs(numbers, lambda: MeshedProblem(varied(problem, numbers), geometry))

    def _prepare(self, model: Model, numbers: Setting) -> Runs:
        columns = list(self._data.values)
        for column in columns:
            differentiable_column(model.meshed.columns, column, "of")
        return Runs(model, columns, usable_keys(model, columns, list(numbers), UnusedKey))

    def _record(self, runs: Runs, with_slopes: bool = True) -> Record:
        """Run up to the last measured time."""
        times = np.unique(self._data.t).tolist()
        stops = times if len(times) <= _MOST_STOPS else times[-1:]
        return runs(self._plan, stops, times[-1], with_slopes)


def _default_deviations(specimens: Sequence[Specimen]) -> dict[Kind | None, float]:
    """Return a σ for data that give none: the size of the data of each kind, such as forces."""
    sigmas: dict[Kind | None, float] = defaultdict(float)
    for _, meshed, data in specimens:
        for name, values in data.values.items():
            kind, size = meshed.columns[name].kind, np.nanmax(abs(values))
            if kind and kind.is_relative:  # such as a volume, of which only the change matters
                size = max(np.nanmax(values) - np.nanmin(values), 1e-3 * size)
            sigmas[kind] = max(sigmas[kind], size)
    return sigmas
