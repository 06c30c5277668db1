"""The weighted distance between a run and measurements, and its slopes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.interpolate import make_interp_spline

from ..inputs.columns import Columns, Kind
from ..inputs.measurements import Measurements
from ..model.model import Model
from ..model.workspace import Frame
from ..stepping.choice import course_of
from ..stepping.course import Place, Stride, repeat
from ..tape.derivatives import Derivatives
from ..tape.tangents import Tangents

_MOST_STOPS = 500  # a longer record is denser than the steps need to be


class Misfit:
    """The residuals (model − measured)/σ. The model is interpolated linearly between its steps."""

    def __init__(self, model: Model, data: Measurements, keys: Sequence[str]) -> None:
        self._data, self._deviations = data, data.deviations or _spreads(data, model.layout.columns)
        derivatives = Derivatives(model, list(data.values), keys)
        self._stepper, self._tangents = derivatives.stepper, Tangents(derivatives, len(data.values))
        self._plan: list | None = None

    def __len__(self) -> int:
        return sum(int((~np.isnan(values)).sum()) for values in self._data.values.values())

    def freeze_steps(self) -> None:
        """Keep the steps that suit the present numbers, so that the misfit is smooth in them."""
        strides = self._strides(self._stepper.initial())
        self._plan = [[step for step, _ in stride.steps] for stride in strides]

    def linearise(self) -> np.ndarray:
        """At the model's present numbers, a row for each datum: its residual, and its slopes."""
        start, data = self._stepper.initial(), self._data
        times, values = zip(*self._tangents.readings(start, self._strides(start)), strict=True)
        rows = []
        for quantity, (name, measured) in enumerate(data.values.items()):
            known = ~np.isnan(measured)
            modelled = make_interp_spline(times, np.array(values)[:, quantity], k=1)(data.t[known])
            modelled[:, 0] -= measured[known]
            rows.append(modelled / self._deviations[name][known, None])
        return np.concatenate(rows)

    def _strides(self, start: Frame) -> Iterator[Stride]:
        times = np.unique(self._data.t)
        if self._plan:
            strides = repeat(self._stepper, start, self._plan)
        else:
            wishes = times if len(times) <= _MOST_STOPS else times[-1:]
            strides = course_of(self._stepper, wishes.tolist()).strides(Place((start,), {}))
        for stride in strides:
            yield stride
            if stride.frame.t >= times[-1]:
                return


def _spreads(data: Measurements, columns: Columns) -> dict[str, np.ndarray]:
    """Stand-ins for σ: the size of the data, shared by all columns of one kind."""
    spread: dict[Kind | None, float] = defaultdict(float)
    for name, values in data.values.items():
        kind, size = columns[name].kind, np.nanmax(abs(values))
        if kind and kind.is_relative:
            size = max(np.nanmax(values) - np.nanmin(values), 1e-3 * size)
        spread[kind] = max(spread[kind], size)
    return {name: np.full(len(data.t), spread[columns[name].kind] or 1.0) for name in data.values}
