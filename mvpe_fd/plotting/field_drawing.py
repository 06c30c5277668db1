"""Pictures of fields on the deformed tissue, in 1D, 2D and 3D."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LightSource, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from ..meshes.geometry import Geometry
from ..storage.paraview import Arrays
from ..storage.tool_surfaces import Outline
from .labels import Labels
from .tool_drawing import draw_tools

_EYE = np.array([0.58, -0.69, 0.42])  # towards the viewer of a 3D picture
_OUTLIERS = 1  # the percentage of values at each end that may lie beyond a colour scale


def new_figure(width: float, height: float) -> Figure:
    """Make a figure without pyplot, so that the user's back end and figures are left alone."""
    return Figure(figsize=(width, height), dpi=150, layout="constrained")


def set_view_3d(axes: Any, points: np.ndarray, elevation: float, azimuth: float) -> None:
    """Fit 3D axes to the points, with equal scales, and let them draw in the order given."""
    low, high = points.min(axis=0), points.max(axis=0)
    axes.computed_zorder = False
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    axes.set_box_aspect(high - low, zoom=0.9)
    axes.view_init(elevation, azimuth)


class Scale:
    """One colour scale for several arrays of values."""

    def __init__(
        self, label: str, values: Sequence[np.ndarray], limits: tuple[float, float] | None = None
    ) -> None:
        self.label = label
        self.colours = _colours(*(limits or _usual_range(values)))
        norm, whole = self.colours.norm, np.concatenate(values)
        above = np.nanmax(whole) > norm.vmax
        if np.nanmin(whole) < norm.vmin:
            self._extend = "both" if above else "min"
        else:
            self._extend = "max" if above else "neither"

    def add_colour_bar(self, axes: Any) -> None:
        """Put a colour bar beside the axes. Curves in 1D get a label on the axis instead."""
        if axes.lines and axes.name != "3d":
            axes.set_ylabel(self.label)
            return
        place = [1.22, 0.15, 0.04, 0.7] if axes.name == "3d" else [1.05, 0, 0.05, 1]
        style = {"label": self.label, "extend": self._extend}
        bar = axes.figure.colorbar(self.colours, cax=axes.inset_axes(place), **style)
        bar.formatter.set_powerlimits((-3, 4))
        bar.formatter.set_useOffset(False)


class Painter:
    """A painter of fields on the deformed tissue, which outlines `regions`, masks of cells.

    A 3D tissue is cut open where `focus`, an array on the vertices, is largest in magnitude. The
    `tools` are drawn at the "travels" of the arrays. `window` has the corners of the part to show.
    """

    def __init__(
        self,
        labels: Labels,
        regions: Sequence[np.ndarray],
        focus: np.ndarray,
        tools: Sequence[Outline] = (),
        window: np.ndarray | None = None,
    ) -> None:
        self._labels, self._regions, self._focus = labels, regions, focus
        self.tools, self.window = tools, window

    def paint(
        self, axes: Any, arrays: Arrays, values: np.ndarray, scale: Scale, **line: Any
    ) -> None:
        dimension = arrays["X"].shape[1]
        if dimension == 1:
            self._paint_1d(axes, arrays, values, line)
        elif dimension == 2:
            self._paint_2d(axes, arrays, values, scale)
        else:
            self._paint_3d(axes, arrays, values, scale)
        draw_tools(axes, self.tools, arrays.get("travels", ()))
        if self.window is not None:
            axes.set(xlim=self.window[:, 0], ylim=self.window[:, 1])
        axes.set(**{f"{letter}label": self._labels.axis(letter) for letter in "xyz"[:dimension]})

    def _outlines(self, points: np.ndarray, cells: np.ndarray) -> list[np.ndarray]:
        return [Geometry(points, cells[mask]).facets for mask in self._regions if mask.any()]

    def _paint_1d(self, axes: Any, arrays: Arrays, values: np.ndarray, line: dict) -> None:
        cells, points = arrays["cells"], arrays["X"] + arrays["u"]
        x = points[:, 0] if len(values) == len(points) else points[cells, 0].mean(axis=1)
        order = x.argsort()
        (curve,) = axes.plot(x[order], values[order], marker="." if len(x) < 50 else "", **line)
        for ends in self._outlines(points, cells):
            for end in points[ends.ravel(), 0]:
                if x.min() < end < x.max():
                    axes.axvline(end, color=curve.get_color(), linewidth=0.6, linestyle=":")
        axes.grid(alpha=0.3)

    def _paint_2d(self, axes: Any, arrays: Arrays, values: np.ndarray, scale: Scale) -> None:
        cells, deformed = arrays["cells"], arrays["X"] + arrays["u"]
        shading = "gouraud" if len(values) == len(deformed) else "flat"
        style = {"cmap": scale.colours.cmap, "norm": scale.colours.norm, "rasterized": True}
        axes.tripcolor(*deformed.T, values, triangles=cells, shading=shading, **style)
        facets = Geometry(deformed, cells).facets
        outlines = self._outlines(deformed, cells)
        for outline in outlines:  # a white halo, so that it shows on dark colours too
            axes.add_collection(LineCollection(deformed[outline], colors="w", lw=1.4))
        lines = deformed[np.concatenate([facets, *outlines])]
        axes.add_collection(LineCollection(arrays["X"][facets], colors="0.6", lw=0.6, zorder=0))
        axes.add_collection(LineCollection(lines, colors="k", lw=0.6))
        if self._labels.is_axisymmetric and deformed[:, 0].min() < 0.3 * deformed[:, 0].max():
            ends = [[(0, deformed[:, 1].min()), (0, deformed[:, 1].max())]]
            axes.add_collection(LineCollection(ends, colors="C3", lw=1, linestyles="dashdot"))
        axes.set_aspect("equal")
        axes.autoscale_view()

    def _paint_3d(self, axes: Any, arrays: Arrays, values: np.ndarray, scale: Scale) -> None:
        cells, points = arrays["cells"], arrays["X"] + arrays["u"]
        focus = abs(self._focus)
        corner = points[focus >= 0.9 * focus.max()].mean(axis=0)
        towards_viewer = np.array([1, -1, 1])
        is_kept = ((points[cells].mean(axis=1) - corner) * towards_viewer < 0).any(axis=1)
        # Nothing is cut away if that would remove most of the tissue.
        kept = np.flatnonzero(is_kept) if is_kept.mean() >= 0.5 else np.arange(len(cells))
        rest = Geometry(points, cells[kept])
        owners = kept[rest.facet_owners[0]]
        is_nodal = len(values) == len(points)
        on_facets = values[rest.facets].mean(axis=1) if is_nodal else values[owners]
        light = 0.8 + 0.2 * rest.facet_normals @ LightSource(azdeg=150, altdeg=55).direction
        shaded = scale.colours.to_rgba(on_facets)[:, :3] * light[:, None]
        is_seen = rest.facet_normals @ _EYE > -0.1
        style = {"facecolors": shaded[is_seen], "edgecolors": shaded[is_seen], "lw": 0.2}
        faces = points[rest.facets[is_seen]]
        axes.add_collection3d(Poly3DCollection(faces, rasterized=True, **style))
        for mask in self._regions:
            if len(edges := _border(rest.facets[is_seen], mask[owners[is_seen]])):
                axes.add_collection3d(Line3DCollection(points[edges], colors="k", lw=0.6, zorder=3))
        set_view_3d(axes, points, elevation=25, azimuth=-50)
        for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
            axis.set_major_locator(MaxNLocator(3))


def moments_figure(
    painter: Painter, moments: list[tuple[str, Arrays]], fields: Mapping[str, list[np.ndarray]]
) -> Figure:
    """Draw fields at several moments (title, arrays). `fields` has values by label and moment."""
    shapes = np.concatenate([a["X"] + shift for _, a in moments for shift in (0, a["u"])])
    shapes = shapes if painter.window is None else painter.window
    extent, dimension = np.ptp(shapes, axis=0), shapes.shape[1]
    per_field = len(moments) if dimension > 1 else 1
    aspect = np.clip(extent[1] / extent[0], 0.25, 1.3) if dimension == 2 else 0.85
    if per_field > 1:  # a row of panels for each field
        across, rows = per_field, len(fields)
        figure = new_figure(2.9 * across + 1, 2.9 * aspect * rows + 0.6)
    else:
        across, rows = min(len(fields), 2), math.ceil(len(fields) / 2)
        figure = new_figure(5.0 * across + 1, (4 * aspect + 0.35) * rows + 0.6)
    projection = "3d" if dimension == 3 else None
    for index, (label, arrays_by_moment) in enumerate(fields.items()):
        whole = np.concatenate(arrays_by_moment)  # under a tool, the few odd values matter most
        scale = Scale(
            label, arrays_by_moment, (whole.min(), whole.max()) if painter.tools else None
        )
        for turn, (title, arrays) in enumerate(moments):
            if turn < per_field:
                place = index * per_field + turn + 1
                axes = figure.add_subplot(rows, across, place, projection=projection)
            shade = colormaps["plasma"](0.8 * turn / max(1, len(moments) - 1))
            painter.paint(axes, arrays, arrays_by_moment[turn], scale, label=title, color=shade)
            if dimension > 1 and (index == 0 or per_field == 1):
                axes.set_title(title, fontsize="medium")
            if dimension == 2:
                axes.update_datalim([shapes.min(axis=0), shapes.max(axis=0)])
                axes.autoscale_view()
                if per_field > 1:
                    axes.label_outer()
        scale.add_colour_bar(axes)
    if dimension == 1 and moments[0][0]:
        handles, titles = axes.get_legend_handles_labels()
        figure.legend(handles, titles, loc="outside upper center", ncols=4, frameon=False)
    return figure


def _usual_range(values: Sequence[np.ndarray]) -> tuple[float, float]:
    """Return the values' range, less outliers (as at a sharp corner) that stretch it by a third."""
    ends = np.array([np.nanpercentile(v, [0, _OUTLIERS, 100 - _OUTLIERS, 100]) for v in values])
    lowest, low = ends[:, :2].min(axis=0)
    high, highest = ends[:, 2:].max(axis=0)
    usual = high - low
    return (
        low if low - lowest > usual / 3 > 0 else lowest,
        high if highest - high > usual / 3 > 0 else highest,
    )


def _colours(low: float, high: float) -> ScalarMappable:
    """Return a colour map for the range, which diverges about zero if both signs matter."""
    size = max(-low, high)
    if min(-low, high) > 0.05 * size:
        return ScalarMappable(Normalize(-size, size), "RdBu_r")
    if high - low <= 1e-12 * size:
        low, high = low - (size or 1) / 100, high + (size or 1) / 100
    return ScalarMappable(Normalize(low, high), "viridis")


def _border(triangles: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return the edges between the triangles that are inside and those that are not."""
    edges = np.sort(triangles[:, [[0, 1], [1, 2], [0, 2]]], axis=2)
    inner = set(map(tuple, edges[inside].reshape(-1, 2).tolist()))
    outer = set(map(tuple, edges[~inside].reshape(-1, 2).tolist()))
    return np.array(sorted(inner & outer))
