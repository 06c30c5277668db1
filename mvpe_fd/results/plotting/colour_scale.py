"""The colour scale of a field, with its bar."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from ..round_off import is_constant

Limits = tuple[float, float]
_BAR_WIDTH = 0.13  # inches
_LETTERS = 14  # of a label, in an inch


class Scale:
    """One colour scale for several arrays of values. By default its `limits` are their range."""

    def __init__(
        self, label: str, values: Sequence[np.ndarray], limits: Limits | None = None
    ) -> None:
        whole = np.concatenate(values, axis=None)
        low, high = np.nanmin(whole), np.nanmax(whole)
        self.label, self._is_stated = label, limits is not None
        self._is_uniform = is_constant(whole)
        self.limits = widened(*(limits or (low, high)))
        self.colours = _colours(*self.limits)
        # An arrow on the bar shows that values lie beyond it.
        if low < self.limits[0]:
            self._arrows = "both" if high > self.limits[1] else "min"
        else:
            self._arrows = "max" if high > self.limits[1] else "neither"

    def label_curves(self, axes: Any) -> None:
        """Put the scale on the vertical axis, for the curves of a 1D field."""
        axes.set_ylabel(self.label)
        if self._is_stated or self._is_uniform:
            axes.set_ylim(self.limits)

    def add_bar(self, panels: Sequence[Any], height: float) -> None:
        """Put a colour bar on the right of some panels, which are together `height` inches high."""
        is_3d = panels[0].name == "3d"
        shrink = 0.7 if is_3d else 1.0
        bar = panels[0].figure.colorbar(
            self.colours,
            ax=panels,
            label=self.label.replace(" [", "\n[")
            if len(self.label) > _LETTERS * height
            else self.label,
            extend=self._arrows,
            shrink=shrink,
            aspect=shrink * height / _BAR_WIDTH,
            pad=(0.15 if is_3d else 0.04) / len(panels),
        )
        if self._arrows == "neither":
            bar.ax.set_ylim(self.limits)
        bar.formatter.set_powerlimits((-3, 4))
        bar.formatter.set_useOffset(False)


def widened(low: float, high: float) -> Limits:
    """Give the range of a uniform field some width."""
    margin = (max(-low, high) or 1) / 100 if is_constant(np.array([low, high])) else 0
    return low - margin, high + margin


def _colours(low: float, high: float) -> ScalarMappable:
    """Return a colour map for the range, which is white at zero if both signs matter."""
    size = max(-low, high)
    if min(-low, high) > 0.05 * size:
        return ScalarMappable(Normalize(-size, size), "RdBu_r")
    return ScalarMappable(Normalize(low, high), "viridis")
