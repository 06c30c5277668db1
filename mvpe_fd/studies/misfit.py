"""Runs the experiments of a fit, and sets the results and their derivatives beside the data."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..adjoint.missed_effects import check_effects
from ..case.columns import Kind
from ..case.sections import order_of
from ..case.stage_info import OSCILLATION
from ..case.summaries import Summary
from ..errors import InputError, SimulationError
from ..mesh.meshed_problem import MeshedProblem
from ..parallel import Comm
from ..stepping.plans import halved, has_parts
from ..stepping.protocol_driver import Span
from .checked_runs import checked_run
from .runs import Record
from .searches import Evaluations
from .specimens import FREQUENCY, Specimen

_MOST_STOPS = 100  # adaptive steps end on each measured time, unless there are more than this
_SETBACK = 1e-3  # of its range, by which a column that data are against may turn back


class Series(NamedTuple):
    """One measured column of one experiment, with the model's prediction of it.

    `modelled` has a row for each of the `times`: the value, and its derivative by each fitted key.
    The times stand for the column that the data are `against`. If that moves with the keys,
    `shifts` has its derivatives.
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
    against: str = "t"
    shifts: np.ndarray | None = None
    falls: bool = False  # whether the run starts at the last of the times

    def with_a_baseline(self) -> Series:
        """Extend the state at the start over all data that come before it."""
        assert self.shifts is not None
        rows = np.arange(self.times.searchsorted(self.times[0], "right") - 1, len(self.times))
        rows = np.append(rows, rows[-1]) if self.falls else np.append(rows[0], rows)
        times, every = self.times[rows], np.append(self.times, self.data_times)
        times[-1 if self.falls else 0] = every.max() if self.falls else every.min()
        return self._replace(times=times, modelled=self.modelled[rows], shifts=self.shifts[rows])

    def differences(self) -> np.ndarray:
        """Return model − measured and its derivatives, interpolated linearly to each datum."""
        times, wanted = self.times, self.data_times
        # A time that has several rows means the last of them.
        after = times.searchsorted(wanted + 1e-12 * abs(wanted), "right").clip(1, len(times) - 1)
        spans = times[after] - times[after - 1]
        shares = np.divide(
            wanted - times[after - 1], spans, out=np.ones(len(spans)), where=spans > 0
        )[:, None]

        def between(rows: np.ndarray) -> np.ndarray:
            """A row that has no share may be NaN, as in a stage that lacks the column."""
            pairs = (1 - shares, rows[after - 1]), (shares, rows[after])
            return np.add(*(np.where(abs(share) > 1e-9, share * own, 0) for share, own in pairs))

        rows = between(self.modelled)
        if self.shifts is not None:
            rises = self.modelled[after, 0] - self.modelled[after - 1, 0]
            slopes = np.divide(rises, spans, out=np.zeros(len(spans)), where=spans > 0)
            rows[:, 1:] -= slopes[:, None] * between(self.shifts)
        rows[:, 0] -= self.data
        if self.column.startswith("phase."):
            rows[:, 0] = (rows[:, 0] + 180) % 360 - 180
        return rows

    @property
    def leaves_the_run(self) -> bool:
        """Whether some data lie well outside the range of the times."""
        margin = 0.01 * np.ptp(self.times) + 1e-9 * abs(self.times[-1])
        return bool(
            abs(self.data_times - self.data_times.clip(self.times[0], self.times[-1])).max()
            > margin
        )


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
        self._specimen = specimen
        self._name, self._meshed, self._data, self._stage, against = specimen
        prefix = (
            "" if self._stage is None else f"at.{list(self._meshed.problem.stages)[self._stage]}."
        )
        # Only its history counts, but a result is refused unless the stage that it names has it.
        columns = [*self._data.values, *({against} - {"t", FREQUENCY})]
        self._names = {
            name: (prefix or _at_a_stage_with(self._meshed, name)) + name for name in columns
        }
        self.evaluations = Evaluations(
            self._meshed, list(self._names.values()), comm, _span_of(specimen)
        )
        first = self.evaluations.runs({key: self._meshed.problem[key] for key in keys})
        self._sigmas, self.keys, self.comm = sigmas, first.keys, first.protocol.comm
        self.keys = [
            *self.keys,
            *(key for own in self._data.conversions.values() for key in own.keys),
        ]
        self._last: tuple[Mapping[str, float], Record] | None = None

    def freeze_steps(self, numbers: Mapping[str, float]) -> bool:
        runs, before, self._last = self.evaluations.runs(numbers), self.evaluations.steps, None
        if self._meshed.time.tolerance:  # standard errors need only two digits
            steps = checked_run(runs, over_time=True, keeps_steps=True).coarser.steps
        else:
            steps = (record := runs(with_slopes=False, keeps_steps=True)).steps
            if runs.differentiable:
                check_effects(runs.driver, runs.differentiable.controls, record.plan)
        self.evaluations.steps = steps
        return not (before and steps and steps.plan == before.plan)

    def series(self, numbers: Mapping[str, float]) -> Iterator[Series]:
        runs, replayed = self.evaluations.runs(numbers), self.evaluations.replay(numbers)
        self._last = numbers, (record := replayed or runs())
        used = [list(numbers).index(key) for key in runs.keys]
        compared = self._compared(record, used, len(numbers), bool(replayed))
        return (self._converted(series, numbers) for series in compared)

    def with_halved_steps(self, numbers: Mapping[str, float]) -> Iterator[Series]:
        if not (self._last and self._last[0] == numbers):
            self.series(numbers)
        assert self._last
        plan = halved(self._last[1].plan, order_of(self._meshed.time))
        record = self.evaluations.runs(numbers)(plan, with_slopes=False)
        return (self._converted(own, numbers) for own in self._compared(record, [], len(numbers)))

    def _converted(self, series: Series, numbers: Mapping[str, float]) -> Series:
        """Convert the data with these numbers, and count their changes against the model's.

        σ scales with the factor, or a fit would shrink the data to nothing.
        """
        if own := self._data.conversions.get(series.column):
            modelled, scale = series.modelled.copy(), own.numbers(numbers)[0] / own.numbers({})[0]
            modelled[:, 1:] -= own.slopes(modelled[:, 0], numbers)
            data, deviations = own.again(series.data, numbers), abs(scale) * series.deviations
            series = series._replace(data=data, deviations=deviations, modelled=modelled)
        if own := self._data.conversions.get("t"):
            shifts = (0 if series.shifts is None else series.shifts) - own.slopes(
                series.times, numbers
            )
            series = series._replace(
                data_times=own.again(series.data_times, numbers), shifts=shifts
            )
            series = series if series.against == FREQUENCY else series.with_a_baseline()
        if not (is_finite := np.isfinite(series.differences()).all(axis=1)).all():
            place = f"{series.against} = {series.data_times[is_finite.argmin()]:g}"
            raise SimulationError(
                f"{series.column}: it or its derivative is not finite at {place}."
            )
        return series

    def _compared(
        self, record: Record, used: list[int], count: int, is_replay: bool = False
    ) -> Iterator[Series]:
        """The record has derivatives by the `used` ones of so many keys. The others are zero."""
        data, against = self._data, self._specimen.against
        filled = [0, *(1 + index for index in used)]
        curves = {}
        for name in self._names:
            own = self._curve(record, name)[:, : len(filled)]
            curves[name] = np.zeros((len(own), 1 + count))
            curves[name][:, filled] = own
        times, rows, shifts = self._abscissa(record, curves)
        for name, measured in data.values.items():
            modelled, known = curves[name][rows], ~np.isnan(measured)
            if len(modelled) > 1:  # a measure such as ux/t may be undefined at the start alone
                modelled[0] = np.where(np.isfinite(modelled[0]), modelled[0], modelled[1])
            default = self._sigmas[self._specimen.columns[name].kind] or 1.0
            sigma = data.deviations.get(name, np.full(len(known), default))[known]
            points = data.t[known], measured[known], sigma
            flags = has_parts(record.plan), is_replay
            yield Series(
                self._name,
                name,
                *points,
                times,
                modelled,
                *flags,
                against,
                shifts,
                rows[0] > rows[-1],
            )

    def _curve(self, record: Record, name: str) -> np.ndarray:
        if self._specimen.against == FREQUENCY:
            return record.responses[Summary(name, "response", self._stage)]
        return record.histories[self._names[name]]

    def _abscissa(
        self, record: Record, curves: Mapping[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return the rising values that the data are against, their rows, and their derivatives."""
        against, rows, start = self._specimen.against, np.arange(len(record.times)), 0.0
        if against == FREQUENCY:
            frequencies = np.unique(self._data.t)
            return frequencies, np.arange(len(frequencies)), None
        if self._stage is not None:  # with the row from which the stage starts
            rows = np.flatnonzero(record.stages == self._stage)
            rows = np.arange(max(rows[0] - 1, 0), rows[-1] + 1)
            start = record.times[rows[0]]
        if against == "t":
            has_a_past = all(np.isfinite(own[1 : rows[0] + 1, 0]).all() for own in curves.values())
            if "t" in self._data.conversions and has_a_past:  # data may begin before their stage
                rows = np.arange(rows[-1] + 1)
            return record.times[rows] - start, rows, None
        rows = rows[np.isfinite(curves[against][rows, 0])]
        values = curves[against][rows, 0]
        order = 1 if values[-1] >= values[0] else -1
        values = order * values
        reached, size = np.maximum.accumulate(values), np.ptp(values)
        if not size or (reached - values).max() > _SETBACK * size:
            raise SimulationError(
                f"data.{self._name}.against: {against} must rise, or fall, throughout the stage, "
                "but it does not. Make a stage of the part that was measured."
            )
        rows = rows[np.diff(reached, prepend=-np.inf) > 1e-9 * size][::order]  # a hold's first row
        return curves[against][rows, 0], rows, curves[against][rows, 1:]


def _at_a_stage_with(meshed: MeshedProblem, column: str) -> str:
    stages = (own.problem.stage for own in meshed.stages if column in own.columns)
    return next((f"at.{own.name}." for own in stages if own.name and own.kind != OSCILLATION), "")


def _span_of(specimen: Specimen) -> Span:
    """Return the part of the run that an experiment needs, with stops at its times."""
    times, index = np.unique(specimen.data.t).tolist(), specimen.stage
    if specimen.against != "t" or "t" in specimen.data.conversions:
        return Span(last=math.inf if index is None else index)
    stops = times if len(times) <= _MOST_STOPS else times[-1:]
    if not specimen.meshed.problem.stages:
        return Span({0: stops}, 0, times[-1])
    if index is not None:
        return Span({index: stops}, index)
    stages = (own.problem.stage for own in specimen.meshed.stages)
    return Span(
        {
            own.index: [t - own.start for t in stops if t > own.start]
            for own in stages
            if own.takes_time
        }
    )


def _default_deviations(specimens: Sequence[Specimen]) -> dict[Kind | None, float]:
    """Return a σ for data that give none: the size of the data of each kind, such as forces."""
    sigmas: dict[Kind | None, float] = defaultdict(float)
    for specimen in specimens:
        for name, values in specimen.data.values.items():
            kind, size = specimen.columns[name].kind, np.nanmax(abs(values))
            if kind and kind.is_relative:  # such as a volume, of which only the change matters
                size = max(np.nanmax(values) - np.nanmin(values), 1e-3 * size)
            sigmas[kind] = max(sigmas[kind], size)
    return sigmas
