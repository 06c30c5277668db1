"""Pictures of fields on the deformed tissue, in 1D, 2D and 3D."""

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
from ..schema.sections import Units
from ..storage.paraview import Arrays
from .labels import Labels

_EYE = np.array([0.58, -0.69, 0.42])  # towards the viewer of a 3D picture
_ODD_SHARE = 1  # per cent of the values at each end, which may lie beyond a colour scale


def new_figure(width: float, height: float) -> Figure:
    """Without pyplot, so that the user's back end and open figures are left alone."""
    return Figure(figsize=(width, height), dpi=150, layout="constrained")


def draw(
    axes: Any,
    arrays: Arrays,
    values: np.ndarray | None = None,
    label: str = "pressure $p$",
    limits: tuple[float, float] | None = None,
) -> None:
    """Draw values per vertex or per cell, by default the pressure, on the deformed tissue.

    `arrays` is `State.arrays()` or a loaded final.npz. A 3D tissue needs `projection="3d"` axes;
    a corner is cut away down to the point of the largest pressure.
    """
    values = arrays["p"] if values is None else values
    scale = Scale(label, [values], limits or (np.nanmin(values), np.nanmax(values)))
    painter = Painter(Labels(Units(), arrays["X"].shape[1], {}), [], arrays["p"])
    painter.paint(axes, arrays, values, scale)
    scale.explain(axes)
    if limits and arrays["X"].shape[1] == 1:
        axes.set_ylim(limits)


class Scale:
    """One colour scale for several arrays of values."""

    def __init__(
        self, label: str, values: Sequence[np.ndarray], limits: tuple[float, float] | None = None
    ) -> None:
        self.label = label
        self.colours = _colours(*(limits or _usual_range(values)))
        norm, whole = self.colours.norm, np.concatenate(values)
        is_cut = (bool(np.nanmin(whole) < norm.vmin), bool(np.nanmax(whole) > norm.vmax))
        self._extend = {(True, True): "both", (True, False): "min", (False, True): "max"}.get(
            is_cut
        )

    def explain(self, axes: Any) -> None:
        """Put its bar beside the axes. Curves have their label on the axis."""
        if axes.lines:
            axes.set_ylabel(self.label)
            return
        place = [1.22, 0.15, 0.04, 0.7] if axes.name == "3d" else [1.05, 0, 0.05, 1]
        style = {"label": self.label, "extend": self._extend or "neither"}
        bar = axes.figure.colorbar(self.colours, cax=axes.inset_axes(place), **style)
        bar.formatter.set_powerlimits((-3, 4))
        bar.formatter.set_useOffset(False)


class Painter:
    """`regions` are masks of cells to outline. A 3D tissue is opened where `focus` is largest."""

    def __init__(self, labels: Labels, regions: Sequence[np.ndarray], focus: np.ndarray) -> None:
        self._labels, self._regions, self._focus = labels, regions, focus

    def paint(
        self, axes: Any, arrays: Arrays, values: np.ndarray, scale: Scale, **line: Any
    ) -> None:
        cells, deformed = arrays["cells"], arrays["X"] + arrays["u"]
        dimension = deformed.shape[1]
        if dimension == 1:
            self._curve(axes, deformed, cells, values, line)
        elif dimension == 2:
            self._sheet(axes, arrays, values, scale.colours)
        else:
            self._cutaway(axes, deformed, cells, values, scale.colours)
        axes.set(**{f"{letter}label": self._labels.axis(letter) for letter in "xyz"[:dimension]})

    def _outlines(self, points: np.ndarray, cells: np.ndarray) -> list[np.ndarray]:
        return [Geometry(points, cells[mask]).facets for mask in self._regions if mask.any()]

    def _curve(
        self, axes: Any, points: np.ndarray, cells: np.ndarray, values: np.ndarray, line: dict
    ) -> None:
        x = points[:, 0] if len(values) == len(points) else points[cells, 0].mean(axis=1)
        order = x.argsort()
        (curve,) = axes.plot(x[order], values[order], marker="." * (len(x) < 50), **line)
        for ends in self._outlines(points, cells):
            for end in points[ends.ravel(), 0]:
                if x.min() < end < x.max():
                    axes.axvline(end, color=curve.get_color(), linewidth=0.6, linestyle=":")
        axes.grid(alpha=0.3)

    def _sheet(
        self, axes: Any, arrays: Arrays, values: np.ndarray, colours: ScalarMappable
    ) -> None:
        cells, deformed = arrays["cells"], arrays["X"] + arrays["u"]
        shading = "gouraud" if len(values) == len(deformed) else "flat"
        style = {"cmap": colours.cmap, "norm": colours.norm, "rasterized": True}
        axes.tripcolor(*deformed.T, values, triangles=cells, shading=shading, **style)
        facets = Geometry(deformed, cells).facets
        outlines = self._outlines(deformed, cells)
        for outline in outlines:  # so that it shows on dark colours too
            axes.add_collection(LineCollection(deformed[outline], colors="w", lw=1.4))
        lines = deformed[np.concatenate([facets, *outlines])]
        axes.add_collection(LineCollection(arrays["X"][facets], colors="0.6", lw=0.6, zorder=0))
        axes.add_collection(LineCollection(lines, colors="k", lw=0.6))
        if self._labels.is_axisymmetric and deformed[:, 0].min() < 0.3 * deformed[:, 0].max():
            ends = [[(0, deformed[:, 1].min()), (0, deformed[:, 1].max())]]
            axes.add_collection(LineCollection(ends, colors="C3", lw=1, linestyles="dashdot"))
        axes.set_aspect("equal")
        axes.autoscale_view()

    def _cutaway(
        self,
        axes: Any,
        points: np.ndarray,
        cells: np.ndarray,
        values: np.ndarray,
        colours: ScalarMappable,
    ) -> None:
        low, high, focus = points.min(axis=0), points.max(axis=0), abs(self._focus)
        corner = points[focus >= 0.9 * focus.max()].mean(axis=0)
        towards_viewer = np.array([1, -1, 1])
        is_kept = ((points[cells].mean(axis=1) - corner) * towards_viewer < 0).any(axis=1)
        kept = np.flatnonzero(is_kept | (is_kept.mean() < 0.5))
        rest = Geometry(points, cells[kept])
        owners = kept[rest.facet_owners[0]]
        on_facets = (
            values[rest.facets].mean(axis=1) if len(values) == len(points) else values[owners]
        )
        light = 0.8 + 0.2 * rest.facet_normals @ LightSource(azdeg=150, altdeg=55).direction
        shaded = colours.to_rgba(on_facets)[:, :3] * light[:, None]
        is_seen = rest.facet_normals @ _EYE > -0.1
        style = {"facecolors": shaded[is_seen], "edgecolors": shaded[is_seen], "lw": 0.2}
        axes.computed_zorder = False
        axes.add_collection3d(
            Poly3DCollection(points[rest.facets[is_seen]], rasterized=True, **style)
        )
        for mask in self._regions:
            if len(edges := _border(rest.facets[is_seen], mask[owners[is_seen]])):
                axes.add_collection3d(Line3DCollection(points[edges], colors="k", lw=0.6, zorder=3))
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
        for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
            axis.set_major_locator(MaxNLocator(3))
        axes.set_box_aspect(high - low, zoom=0.9)
        axes.view_init(elev=25, azim=-50)


def moments_figure(
    painter: Painter,
    moments: Sequence[tuple[str, Arrays]],
    fields: Mapping[str, Sequence[np.ndarray]],
) -> Figure:
    """Each labelled field at each titled moment, on one scale for the field."""
    shapes = np.concatenate([a["X"] + shift for _, a in moments for shift in (0, a["u"])])
    extent, dimension = np.ptp(shapes, axis=0), shapes.shape[1]
    per_field = len(moments) if dimension > 1 else 1
    across = per_field if per_field > 1 else min(len(fields), 2)
    rows, width = -(-len(fields) * per_field // across), 2.9 if per_field > 1 else 4.0
    height = width * (np.clip(extent[1] / extent[0], 0.25, 1.3) if dimension == 2 else 0.85)
    figure = new_figure(
        across * (width + (per_field == 1)) + 1, rows * (height + 0.35 * (per_field == 1)) + 0.6
    )
    for index, (label, arrays_by_moment) in enumerate(fields.items()):
        scale = Scale(label, arrays_by_moment)
        for turn, (title, arrays) in enumerate(moments):
            if turn < per_field:
                place = index * per_field + turn + 1
                axes = figure.add_subplot(
                    rows, across, place, projection="3d" if dimension == 3 else None
                )
            shade = colormaps["plasma"](0.8 * turn / max(1, len(moments) - 1))
            painter.paint(axes, arrays, arrays_by_moment[turn], scale, label=title, color=shade)
            if dimension > 1 and (index == 0 or per_field == 1):
                axes.set_title(title, fontsize="medium")
            if dimension == 2:
                axes.update_datalim([shapes.min(axis=0), shapes.max(axis=0)])
                axes.autoscale_view()
                if per_field > 1:
                    axes.label_outer()
        scale.explain(axes)
    if dimension == 1 and moments[0][0]:
        handles, titles = axes.get_legend_handles_labels()
        figure.legend(handles, titles, loc="outside upper center", ncols=4, frameon=False)
    return figure


def _usual_range(values: Sequence[np.ndarray]) -> tuple[float, float]:
    """The whole range, unless a few odd values, as at a sharp corner, stretch it by a third."""
    ends = np.array([np.nanpercentile(v, [0, _ODD_SHARE, 100 - _ODD_SHARE, 100]) for v in values])
    (lowest, low, _, _), (_, _, high, highest) = ends.min(axis=0), ends.max(axis=0)
    usual = high - low
    return (
        low if low - lowest > usual / 3 > 0 else lowest,
        high if highest - high > usual / 3 > 0 else highest,
    )


def _colours(low: float, high: float) -> ScalarMappable:
    """Diverging about zero if both signs matter."""
    size = max(-low, high)
    if min(-low, high) > 0.05 * size:
        return ScalarMappable(Normalize(-size, size), "RdBu_r")
    if high - low <= 1e-12 * size:
        low, high = low - (size or 1) / 100, high + (size or 1) / 100
    return ScalarMappable(Normalize(low, high), "viridis")


def _border(triangles: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The edges between the triangles that are inside and those that are not."""
    edges = np.sort(triangles[:, [[0, 1], [1, 2], [0, 2]]], axis=2)
    inner, outer = (
        set(map(tuple, edges[mask].reshape(-1, 2).tolist())) for mask in (inside, ~inside)
    )
    return np.array(sorted(inner & outer))
