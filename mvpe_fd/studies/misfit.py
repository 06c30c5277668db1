"""The weighted distance between runs and measurements, and its slopes."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from ..adjoint.controls import UnusedKey, find_controls
from ..adjoint.differentiable_model import DifferentiableModel
from ..adjoint.tangent_linear import Tangents
from ..errors import InputError
from ..inputs.history_columns import Kind
from ..labdata.specimens import Specimen
from ..model.measures import measure_of
from ..model.model import Model
from ..model.workspace import TimeLevel
from ..stepping.choice import time_integrator
from ..stepping.integrator import AcceptedStep, RestartState, repeat

_MOST_STOPS = 100  # a longer record is about as dense as the steps need to be


class Series(NamedTuple):
    """One column of one experiment. `modelled` has its value and slopes at each of the `times`."""

    experiment: str
    column: str
    data_times: np.ndarray
    data: np.ndarray
    deviations: np.ndarray
    times: np.ndarray
    modelled: np.ndarray

    def differences(self) -> np.ndarray:
        """A row for each datum: model − measured, and its slopes. Linear between the steps."""
        rows = make_interp_spline(self.times, self.modelled, k=1)(self.data_times)
        rows[:, 0] -= self.data
        return rows


class Misfit:
    """Runs each experiment with the same values of the fitted `keys`."""

    def __init__(self, specimens: Sequence[Specimen], keys: Sequence[str], comm: Any) -> None:
        spreads = _spreads(specimens)
        self._runs = [_Run(specimen, keys, spreads, comm) for specimen in specimens]
        for key in set(keys).difference(*(run.keys for run in self._runs)):
            raise InputError(f"{key}: nothing in the problem uses it.")
        self.comm = self._runs[0].model.comm

    def series(self, numbers: Mapping[str, float]) -> list[Series]:
        return [series for run in self._runs for series in run.series(numbers)]

    def freeze_steps(self, numbers: Mapping[str, float]) -> None:
        """Keep the steps that suit these numbers, so that the misfit is smooth near them."""
        for run in self._runs:
            run.freeze_steps(numbers)


class _Run:
    def __init__(
        self, specimen: Specimen, keys: Sequence[str], spreads: Mapping[Any, float], comm: Any
    ) -> None:
        self._name, self._data, self._spreads = specimen.name, specimen.data, spreads
        self.model = model = Model(specimen.meshed, comm)
        forms = [measure_of(model, model.meshed.columns[name]).form for name in self._data.values]
        self.keys = [key for key in keys if _is_used(model, key, forms)]
        self._places = [0, *(1 + keys.index(key) for key in self.keys)]
        derivatives = DifferentiableModel(model, list(self._data.values), self.keys)
        self._stepper, self._tangents = derivatives.stepper, Tangents(derivatives, len(forms))
        self._plan: list | None = None

    def freeze_steps(self, numbers: Mapping[str, float]) -> None:
        self.model.change_numbers(numbers)
        if self.model.problem.time.tolerance:
            accepted_steps = self._accepted_steps(self._stepper.initial())
            self._plan = [[step for step, _ in accepted.steps] for accepted in accepted_steps]

    def series(self, numbers: Mapping[str, float]) -> Iterator[Series]:
        self.model.change_numbers(numbers)
        start, data = self._stepper.initial(), self._data
        times, values = zip(
            *self._tangents.readings(start, self._accepted_steps(start)), strict=True
        )
        for quantity, (name, measured) in enumerate(data.values.items()):
            known, modelled = ~np.isnan(measured), np.zeros((len(times), 1 + len(numbers)))
            modelled[:, self._places] = np.array(values)[:, quantity]
            spread = np.full(len(known), self._spreads[self.model.meshed.columns[name].kind] or 1.0)
            sigma = data.deviations.get(name, spread)[known]
            yield Series(
                self._name, name, data.t[known], measured[known], sigma, np.array(times), modelled
            )

    def _accepted_steps(self, start: TimeLevel) -> Iterator[AcceptedStep]:
        times = np.unique(self._data.t)
        if self._plan:
            accepted_steps = repeat(self._stepper, start, self._plan)
        else:
            wishes = times if len(times) <= _MOST_STOPS else times[-1:]
            accepted_steps = time_integrator(self._stepper, wishes.tolist()).accepted_steps(
                RestartState((start,), {})
            )
        for accepted in accepted_steps:
            yield accepted
            if accepted.level.t >= times[-1]:
                return


def _is_used(model: Model, key: str, functionals: list[Any]) -> bool:
    try:
        find_controls(model, [key], functionals)
    except UnusedKey:
        return False
    return True


def _spreads(specimens: Sequence[Specimen]) -> dict[Kind | None, float]:
    """Stand-ins for σ: the size of the data, shared by all columns of one kind."""
    spread: dict[Kind | None, float] = defaultdict(float)
    for _, meshed, data in specimens:
        for name, values in data.values.items():
            kind, size = meshed.columns[name].kind, np.nanmax(abs(values))
            if kind and kind.is_relative:
                size = max(np.nanmax(values) - np.nanmin(values), 1e-3 * size)
            spread[kind] = max(spread[kind], size)
    return spread
