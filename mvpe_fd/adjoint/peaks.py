"""The peak of a history, in a form that has the right derivatives.

A key may move the peak in time, while the steps stay where they are. That is harmless at the very
top of a smooth curve, so the peak is taken from the parabola through three rows. No parabola fits
at a kink, but there the row itself moves with the switch.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..case.summaries import peak_index

AT_A_KINK = (
    "it may move the switch on which the peak lies, but no step would follow it. Change it a "
    'little, or with plain steps set method.steps = "corrected".'
)


class Peak:
    """The peak of the `values` at the `times` of a run, as a sum of rows with `weights`.

    The history may have a kink at each of the `breaks`.
    """

    def __init__(self, breaks: Sequence[float], times: Sequence[float], values: np.ndarray) -> None:
        index = peak_index(values)
        rows = range(index - 1, min(index + 2, len(times)))
        window = times[rows[0]] * (1 - 1e-9), times[rows[-1]] * (1 + 1e-9)
        self.is_at_a_switch = any(window[0] <= t < window[1] for t in breaks)
        self.weights = {index: 1.0}
        if not self.is_at_a_switch and _is_smooth(times, values, index):
            offsets = [times[row] - times[index] for row in rows]
            curvature, slope, _ = np.polyfit(offsets, values[rows] - values[index], 2)
            # The top of a plateau is round-off.
            if np.ptp(values[rows]) > 1e-9 * abs(values[index] - values[0]) and curvature:
                top = np.clip(-slope / (2 * curvature), offsets[0], offsets[-1])
                self.weights = {
                    row: math.prod((top - b) / (a - b) for b in offsets if b != a)
                    for row, a in zip(rows, offsets, strict=True)
                }


def is_flat(values: np.ndarray) -> bool:
    """Whether a history stays as it starts. A peak then arises where a key changes it most."""
    known = np.append(values[np.isfinite(values)], np.nan_to_num(values[0]))
    return bool(np.ptp(known) <= 1e-13 * abs(known[-1]))


def _is_smooth(times: Sequence[float], values: np.ndarray, index: int) -> bool:
    """Whether the history bends about as much at the rows beside one as it does at that row."""
    if not 2 <= index < len(times) - 2:
        return False
    t = np.array(times[index - 2 : index + 3])
    if not np.diff(t).all():  # a stage that takes no time
        return False
    slopes = np.diff(values[index - 2 : index + 3]) / np.diff(t)
    before, here, after = np.diff(slopes) / (t[2:] - t[:-2])
    return bool(max(abs(before - here), abs(after - here)) < abs(here) / 2)
