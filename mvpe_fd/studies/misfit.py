"""Runs the experiments of a fit, and sets the results and their derivatives beside the data."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from ..adjoint.controls import UnusedKey
from ..adjoint.differentiable_model import DifferentiableModel, usable_keys
from ..adjoint.tangent_linear import Tangents
from ..case.history_columns import Kind
from ..errors import InputError, SimulationError
from ..model.model import Model
from ..model.workspace import TimeLevel
from ..stepping.driver import time_integrator
from ..stepping.integrator import AcceptedStep, repeat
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

    def differences(self) -> np.ndarray:
        """Return model − measured and its derivatives, interpolated linearly to each datum."""
        rows = make_interp_spline(self.times, self.modelled, k=1)(self.data_times)
        rows[:, 0] -= self.data
        return rows


class Misfit:
    """Runs each experiment with the same values of the fitted `keys`."""

    def __init__(self, specimens: Sequence[Specimen], keys: Sequence[str], comm: Any) -> None:
        sigmas = _default_deviations(specimens)
        self._runs = [_Experiment(specimen, keys, sigmas, comm) for specimen in specimens]
        if unused := [key for key in keys if not any(key in run.keys for run in self._runs)]:
            raise InputError(f"{unused[0]}: nothing in the problem uses it.")
        self.comm = self._runs[0].model.comm

    def series(self, numbers: Mapping[str, float]) -> list[Series]:
        return [series for run in self._runs for series in run.series(numbers)]

    def warnings(self) -> list[str]:
        """Return what the runs so far have warned of."""
        given = (run.stepper.warnings.topics.values() for run in self._runs)
        return list(dict.fromkeys(message for messages in given for message in messages))

    def freeze_steps(self, numbers: Mapping[str, float]) -> None:
        """Keep the adaptive steps of these values for later runs, to make the misfit smooth."""
        for run in self._runs:
            run.freeze_steps(numbers)


class _Experiment:
    """The model of one experiment. `keys` are those of the fitted keys that it depends on."""

    def __init__(
        self, specimen: Specimen, keys: Sequence[str], sigmas: Mapping[Any, float], comm: Any
    ) -> None:
        self._name, self._data, self._sigmas = specimen.name, specimen.data, sigmas
        self.model = Model(specimen.meshed, comm, changing=keys)
        columns = list(self._data.values)
        self.keys = usable_keys(self.model, columns, keys, UnusedKey)
        # The columns of `Series.modelled` that it fills; the other derivatives are zero.
        self._filled = [0, *(1 + keys.index(key) for key in self.keys)]
        differentiable = DifferentiableModel(self.model, columns, self.keys)
        self.stepper, self._tangents = differentiable.stepper, Tangents(differentiable)
        self._plan: list | None = None

    def freeze_steps(self, numbers: Mapping[str, float]) -> None:
        self.model.change_numbers(numbers)
        if self.model.problem.time.tolerance:
            accepted_steps = self._accepted_steps(self.stepper.initial())
            self._plan = [[step for step, _ in accepted.steps] for accepted in accepted_steps]

    def series(self, numbers: Mapping[str, float]) -> Iterator[Series]:
        self.model.change_numbers(numbers)
        start, data = self.stepper.initial(), self._data
        history = self._tangents.history(start, self._accepted_steps(start))
        times, values = zip(*((level.t, result) for level, result in history), strict=True)
        for quantity, (name, measured) in enumerate(data.values.items()):
            modelled = np.zeros((len(times), 1 + len(numbers)))
            modelled[:, self._filled] = np.array(values)[:, quantity]
            # A measure such as ux/t, or the slope of a root, may be undefined at t = 0 alone.
            modelled[0] = np.where(np.isfinite(modelled[0]), modelled[0], modelled[1])
            if not (is_finite := np.isfinite(modelled).all(axis=1)).all():
                t = times[1 + is_finite[1:].argmin()]
                raise SimulationError(f"{name}: it or its derivative is not finite at t = {t:g}.")
            known = ~np.isnan(measured)
            default = self._sigmas[self.model.meshed.columns[name].kind] or 1.0
            sigma = data.deviations.get(name, np.full(len(known), default))[known]
            yield Series(
                self._name, name, data.t[known], measured[known], sigma, np.array(times), modelled
            )

    def _accepted_steps(self, start: TimeLevel) -> Iterator[AcceptedStep]:
        """Return the steps of a run, up to the last measured time."""
        times = np.unique(self._data.t)
        if self._plan:
            return repeat(self.stepper, start, self._plan)
        stops = times if len(times) <= _MOST_STOPS else times[-1:]
        return time_integrator(self.stepper, stops.tolist()).steps_from(start, until=times[-1])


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
