"""The peak of a history, in a form that has the right derivatives.

A key may move the peak in time, but a derivative keeps the steps where they are. That is harmless
at the very top of a smooth curve, so the peak is taken from the parabola through three rows. It is
not harmless at a kink, so there is no derivative by a key that moves the kink. Nor does a parabola
fit there: it would rise above the true peak.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..case.quantities import is_number
from ..case.summaries import peak_index
from ..errors import InputError
from ..model.model import Model
from ..stepping.load_schedule import LoadSchedule


class Peak:
    """The peak of the `values` at the `times` of a run, as a sum of rows with `weights`."""

    def __init__(self, model: Model, times: Sequence[float], values: np.ndarray) -> None:
        self._model, index = model, peak_index(values)
        rows = range(index - 1, min(index + 2, len(times)))
        self._window = times[rows[0]] * (1 - 1e-9), times[rows[-1]] * (1 + 1e-9)
        self._switches = self._switches_nearby()
        self.weights = {index: 1.0}
        if not self._switches and _is_smooth(times, values, index):
            offsets = [times[row] - times[index] for row in rows]
            curvature, slope, _ = np.polyfit(offsets, values[rows] - values[index], 2)
            # The top of a plateau is round-off.
            if np.ptp(values[rows]) > 1e-9 * abs(values[index] - values[0]) and curvature:
                top = np.clip(-slope / (2 * curvature), offsets[0], offsets[-1])
                self.weights = {
                    row: math.prod((top - b) / (a - b) for b in offsets if b != a)
                    for row, a in zip(rows, offsets, strict=True)
                }

    def refusal(self, key: str) -> str:
        """Return why the peak has no derivative by a key, or "" if it has one."""
        model = self._model
        if not (self._switches and key.startswith("parameters.") and is_number(model.problem[key])):
            return ""
        value = model.problem[key]
        try:
            model.change_numbers({key: value * (1 + 1e-7) or 1e-7 * self._window[1]})
            moved = self._switches_nearby()
        except InputError:  # it stands at the end of its legal range
            return ""
        finally:
            model.change_numbers({key: value})
        if len(moved) == len(self._switches) and np.allclose(moved, self._switches, 1e-11, 0):
            return ""
        return (
            f"{key}: it moves the switch at t = {self._switches[0]:g}, on which the peak lies, and "
            "a derivative would miss that. Compare the peaks of a sweep over it."
        )

    def _switches_nearby(self) -> list[float]:
        start, end = self._window
        return [t for t in LoadSchedule(self._model).switches if start <= t <= end]


def _is_smooth(times: Sequence[float], values: np.ndarray, index: int) -> bool:
    """Whether the history bends about as much at the rows beside one as it does at that row."""
    if not 2 <= index < len(times) - 2:
        return False
    t = np.array(times[index - 2 : index + 3])
    slopes = np.diff(values[index - 2 : index + 3]) / np.diff(t)
    before, here, after = np.diff(slopes) / (t[2:] - t[:-2])
    return bool(max(abs(before - here), abs(after - here)) < abs(here) / 2)
