"""The weighted distance between a run and measurements, as a taped functional."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import ReducedFunctional, continue_annotation, stop_annotating

from ..inputs.columns import Columns, Kind
from ..inputs.measurements import Measurements
from ..model.assembly import flat
from ..model.model import Model
from ..tape.recording import Recorder


class Misfit:
    """½ Σ ((model − measured)/σ)². The model is interpolated linearly between its steps."""

    def __init__(self, model: Model, data: Measurements, keys: Sequence[str]) -> None:
        self.recorder = Recorder(model, list(data.values), keys)
        time = model.problem.time
        times = np.array([time.at(index) for index in range(time.steps + 1)])
        deviations = data.deviations or _spreads(data, model.layout.columns)
        self._measured: list[float] = []
        self._deviations: list[float] = []
        # For each step: (measurement, quantity, the weight of this step in it).
        self._shares: dict[int, list[tuple[int, int, float]]] = defaultdict(list)
        for quantity, (name, values) in enumerate(data.values.items()):
            for row in np.flatnonzero(~np.isnan(values)):
                place = np.interp(data.t[row], times, np.arange(len(times)))
                for step in {int(np.floor(place)), int(np.ceil(place))}:
                    self._shares[step].append(
                        (len(self._measured), quantity, 1 - abs(place - step))
                    )
                self._measured.append(float(values[row]))
                self._deviations.append(float(deviations[name][row]))

    def __len__(self) -> int:
        return len(self._measured)

    def record(self) -> ReducedFunctional:
        """Run at the model's present numbers. Each run is taped anew: it may split other steps."""
        recorder = self.recorder
        predictions: list[Any] = [None] * len(self)
        with recorder.taping():
            for step in range(max(self._shares) + 1):
                if step:
                    recorder.step(step)
                for index, quantity, weight in self._shares.get(step, []):
                    predictions[index] = recorder.observe(quantity, weight, predictions[index])
            with stop_annotating():  # on leaving, it switches annotation off again
                continue_annotation()
                triples = zip(predictions, self._measured, self._deviations, strict=True)
                self._residuals = [(value - datum) / sigma for value, datum, sigma in triples]
                total = 0.5 * sum(residual * residual for residual in self._residuals)
            self._reduced = recorder.reduce(total)
        return self._reduced

    def gradient(self) -> np.ndarray:
        return np.array([flat(d)[0] for d in self.recorder.differentiate(self._reduced)])

    def linearise(self) -> tuple[np.ndarray, np.ndarray]:
        """The weighted residuals of the last run and their Jacobian: a tangent run per control."""
        spaces = [control.function_space() for control in self.recorder.controls.values()]
        columns = []
        for unit in np.eye(len(spaces)):
            self._reduced.tlm([fd.Function(s, val=v) for s, v in zip(spaces, unit, strict=True)])
            columns.append([float(r.block_variable.tlm_value) for r in self._residuals])
        return np.array(self._residuals, dtype=float), np.transpose(columns)


def _spreads(data: Measurements, columns: Columns) -> dict[str, np.ndarray]:
    """Stand-ins for σ: the size of the data, shared by all columns of one kind."""
    spread: dict[Kind | None, float] = defaultdict(float)
    for name, values in data.values.items():
        kind, size = columns[name].kind, np.nanmax(abs(values))
        if kind and kind.is_relative:
            size = max(np.nanmax(values) - np.nanmin(values), 1e-3 * size)
        spread[kind] = max(spread[kind], size)
    return {name: np.full(len(data.t), spread[columns[name].kind] or 1.0) for name in data.values}
