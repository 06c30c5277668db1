"""Runs the experiments of a fit, and sets the results and their derivatives beside the data."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from ..adjoint.missed_effects import check_effects
from ..case.columns import Kind
from ..case.sections import order_of
from ..errors import InputError, SimulationError
from ..parallel import Comm
from ..stepping.plans import halved, has_parts
from .checked_runs import checked_run
from .runs import Record
from .searches import Evaluations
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
    is_replay: bool = False  # whether it took the steps that were frozen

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

    def with_halved_steps(self, numbers: Mapping[str, float]) -> list[Series]:
        """Do as `series`, without the derivatives."""
        return [series for run in self._runs for series in run.with_halved_steps(numbers)]

    def warnings(self) -> list[str]:
        """Return what the runs so far have warned of."""
        return list(
            dict.fromkeys(text for run in self._runs for text in run.evaluations.warnings())
        )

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
        times = np.unique(self._data.t).tolist()
        stops = times if len(times) <= _MOST_STOPS else times[-1:]
        self.evaluations = Evaluations(
            self._meshed, list(self._data.values), comm, stops, times[-1]
        )
        first = self.evaluations.runs({key: self._meshed.problem[key] for key in keys})
        self._sigmas, self.keys, self.comm = sigmas, first.keys, first.model.comm
        self._last: tuple[Mapping[str, float], Record] | None = None

    def freeze_steps(self, numbers: Mapping[str, float]) -> bool:
        runs, before, self._last = self.evaluations.runs(numbers), self.evaluations.steps, None
        if self._meshed.problem.time.tolerance:  # standard errors need only two digits
            steps = checked_run(runs, over_time=True, keeps_steps=True).coarser.steps
        else:
            steps = (record := runs(with_slopes=False, keeps_steps=True)).steps
            if runs.differentiable:
                check_effects(runs.stepper, runs.differentiable.controls, record.plan)
        self.evaluations.steps = steps
        return not (before and steps and steps.plan == before.plan)

    def series(self, numbers: Mapping[str, float]) -> Iterator[Series]:
        runs, replayed = self.evaluations.runs(numbers), self.evaluations.replay(numbers)
        self._last = numbers, (record := replayed or runs())
        return self._compared(
            record, [list(numbers).index(k) for k in runs.keys], len(numbers), bool(replayed)
        )

    def with_halved_steps(self, numbers: Mapping[str, float]) -> Iterator[Series]:
        if not (self._last and self._last[0] == numbers):
            self.series(numbers)
        assert self._last
        plan = halved(self._last[1].plan, order_of(self._meshed.problem.time))
        record = self.evaluations.runs(numbers)(plan, with_slopes=False)
        return self._compared(record, [], 0)

    def _compared(
        self, record: Record, used: list[int], count: int, is_replay: bool = False
    ) -> Iterator[Series]:
        """The record has derivatives by the `used` ones of so many keys. The others are zero."""
        times, data, is_split = record.times, self._data, has_parts(record.plan)
        filled = [0, *(1 + index for index in used)]
        for name, measured in data.values.items():
            modelled = np.zeros((len(times), 1 + count))
            modelled[:, filled] = record.histories[name][:, : len(filled)]
            # A measure such as ux/t, or the slope of a root, may be undefined at t = 0 alone.
            modelled[0] = np.where(np.isfinite(modelled[0]), modelled[0], modelled[1])
            if not (is_finite := np.isfinite(modelled).all(axis=1)).all():
                t = times[1 + is_finite[1:].argmin()]
                raise SimulationError(f"{name}: it or its derivative is not finite at t = {t:g}.")
            known = ~np.isnan(measured)
            default = self._sigmas[self._meshed.columns[name].kind] or 1.0
            sigma = data.deviations.get(name, np.full(len(known), default))[known]
            own = data.t[known], measured[known], sigma
            yield Series(self._name, name, *own, times, modelled, is_split, is_replay)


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
