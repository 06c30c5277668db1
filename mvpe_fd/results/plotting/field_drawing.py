"""Draws one field on the deformed tissue, in 1D, 2D and 3D."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ...errors import InputError
from ...mesh.geometry import Geometry
from ..paraview import Arrays
from ..tool_surfaces import Outline
from .colour_scale import Scale
from .labels import Labels
from .solid_drawing import around_the_peak, paint_solid
from .tool_drawing import draw_tools
from .triangles import by_corner, subdivided


def new_figure(width: float, height: float) -> Figure:
    """Make a figure without pyplot, so that the user's back end and figures are left alone."""
    return Figure(figsize=(width, height), dpi=150, layout="constrained")


@dataclass
class Painter:
    """Draws fields on the deformed tissue.

    Attributes
    ----------
    regions : list of masks of cells
        They are outlined.
    tools
        They are drawn at the "travels" of the arrays.
    window : array, optional
        The lower and the upper corner of the part of space to show.
    only : mask of cells, optional
        The part of the tissue to show.
    uncut : mask of cells, optional
        What is left of a 3D tissue that is cut open. See `cut_for`.
    """

    labels: Labels
    regions: Sequence[np.ndarray]
    tools: Sequence[Outline] = ()
    window: np.ndarray | None = None
    only: np.ndarray | None = None
    uncut: np.ndarray | None = None

    def cut_for(self, moments: Sequence[Arrays], values: Sequence[np.ndarray]) -> "Painter":
        """Return a painter that cuts a whole 3D tissue open where a field is ever largest."""
        if moments[0]["X"].shape[1] < 3 or self.window is not None or self.only is not None:
            return self
        return dataclasses.replace(self, uncut=around_the_peak(moments[0], max(values, key=np.ptp)))

    def paint(
        self, axes: Any, arrays: Arrays, values: np.ndarray, scale: Scale, **line: Any
    ) -> None:
        """Draw values by vertex, by cell, or by cell and corner. `line` styles a 1D curve."""
        dimension, shown = arrays["X"].shape[1], self._shown(arrays)
        if dimension == 1:
            self._paint_1d(axes, arrays, values, shown, line)
        elif dimension == 2:
            self._paint_2d(axes, arrays, values, shown, scale)
        else:
            kept = shown if self.uncut is None else self.uncut
            paint_solid(axes, arrays, values, scale, kept, self.regions)
        draw_tools(axes, self.tools, arrays.get("travels", ()))
        for axis, letter in enumerate("xyz"[:dimension]):
            axes.set(**{f"{letter}label": self.labels.axis(letter)})
            if self.window is not None and dimension < 3:
                axes.set(**{f"{letter}lim": self.window[:, axis]})

    def seen(self, arrays: Arrays, values: np.ndarray) -> np.ndarray:
        """Return the values in the part that is shown."""
        shown = self._shown(arrays)
        is_nodal = len(values) == len(arrays["X"]) and values.shape != arrays["cells"].shape
        return values[np.unique(arrays["cells"][shown])] if is_nodal else values[shown]

    def corners(self, moments: Sequence[Arrays]) -> np.ndarray:
        """Return the corners of a box that holds what is shown at all moments and at the start."""
        if self.window is not None:
            return self.window
        points = np.vstack([self.seen(a, x) for a in moments for x in (a["X"], a["X"] + a["u"])])
        return np.array([points.min(axis=0), points.max(axis=0)])

    def _shown(self, arrays: Arrays) -> np.ndarray:
        """Mask the cells that are shown. In 3D, a window cuts at the cells' centres."""
        shown = np.ones(len(arrays["cells"]), dtype=bool) if self.only is None else self.only
        if self.window is None:
            return shown
        points = (arrays["X"] + arrays["u"])[arrays["cells"]]
        if points.shape[2] == 3:
            points = points.mean(axis=1, keepdims=True)
        low, high = self.window
        shown = shown & ((points.max(axis=1) > low) & (points.min(axis=1) < high)).all(axis=1)
        if not shown.any():
            raise InputError("--window: it holds none of the tissue that is to be drawn.")
        return shown

    def _outlines(self, points: np.ndarray, cells: np.ndarray) -> list[np.ndarray]:
        masks = self.regions if self.only is None else [m & self.only for m in self.regions]
        return [Geometry(points, cells[mask]).facets for mask in masks if mask.any()]

    def _paint_1d(
        self, axes: Any, arrays: Arrays, values: np.ndarray, shown: np.ndarray, line: dict
    ) -> None:
        cells, points = arrays["cells"], arrays["X"] + arrays["u"]
        is_nodal = len(values) == len(points)
        x = points[:, 0] if is_nodal else points[cells, 0].mean(axis=1)
        is_drawn = np.isin(range(len(x)), cells[shown]) if is_nodal else shown
        order = x.argsort()
        if values.ndim == 2:  # cell by cell, so that a jump is drawn upright
            order = np.lexsort([points[cells, 0].ravel(), x.repeat(2)])
            x, is_drawn, values = points[cells, 0].ravel(), shown.repeat(2), values.ravel()
        y = np.where(is_drawn, values, np.nan)
        (curve,) = axes.plot(x[order], y[order], marker="." if len(x) < 50 else "", **line)
        for ends in self._outlines(points, cells):
            for end in points[ends.ravel(), 0]:
                if x.min() < end < x.max():
                    axes.axvline(end, color=curve.get_color(), linewidth=0.6, linestyle=":")
        axes.grid(alpha=0.3)

    def _paint_2d(
        self, axes: Any, arrays: Arrays, values: np.ndarray, shown: np.ndarray, scale: Scale
    ) -> None:
        cells, deformed = arrays["cells"], arrays["X"] + arrays["u"]
        style = {"cmap": scale.colours.cmap, "norm": scale.colours.norm, "rasterized": True}
        triangles = subdivided(np.dstack([deformed[cells], by_corner(arrays, values)])[shown])
        x, y, at_corners = triangles.reshape(-1, 3).T
        corners = np.arange(len(x)).reshape(-1, 3)
        axes.tripcolor(x, y, at_corners, triangles=corners, shading="gouraud", **style)
        facets = Geometry(deformed, cells if self.only is None else cells[self.only]).facets
        outlines = self._outlines(deformed, cells)
        for outline in outlines:  # a white halo, so that it shows on dark colours too
            axes.add_collection(LineCollection(deformed[outline], colors="w", lw=1.4))
        lines = deformed[np.concatenate([facets, *outlines])]
        axes.add_collection(LineCollection(arrays["X"][facets], colors="0.6", lw=0.6, zorder=0))
        axes.add_collection(LineCollection(lines, colors="k", lw=0.6))
        low, high = (x.min(), y.min()), (x.max(), y.max())
        if self.labels.is_axisymmetric and low[0] < 0.3 * high[0]:
            ends = [[(0, low[1]), (0, high[1])]]
            axes.add_collection(LineCollection(ends, colors="C3", lw=1, linestyles="dashdot"))
        axes.set_aspect("equal")
        axes.autoscale_view()
