"""Pictures of fields on the deformed tissue, in 1D, 2D and 3D."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LightSource, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ..meshes.simplices import Geometry
from .folder import replacing
from .paraview import Arrays, read_vtu, step_path

_MAX_FRAMES = 100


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
    cells, deformed = arrays["cells"], arrays["X"] + arrays["u"]
    if deformed.shape[1] == 1:
        _draw_line(axes, deformed[:, 0], cells, values)
        axes.set(xlabel="$x$", ylabel=label, ylim=limits)
        return
    colours = _colours(*(limits or (np.nanmin(values), np.nanmax(values))))
    clips = np.nanmin(values) < colours.norm.vmin or np.nanmax(values) > colours.norm.vmax
    legend = {"label": label, "extend": "both" if clips else "neither"}
    if deformed.shape[1] == 2:
        shading = "gouraud" if len(values) == len(deformed) else "flat"
        style = {"cmap": colours.cmap, "norm": colours.norm, "rasterized": True}
        axes.tripcolor(*deformed.T, values, triangles=cells, shading=shading, **style)
        facets = Geometry(deformed, cells).facets
        axes.add_collection(
            LineCollection(arrays["X"][facets], colors="0.6", linewidths=0.6, zorder=0)
        )
        axes.add_collection(LineCollection(deformed[facets], colors="k", linewidths=0.6))
        axes.set(aspect="equal", xlabel="$x$", ylabel="$y$")
        axes.autoscale_view()
        bar = axes.figure.colorbar(colours, cax=axes.inset_axes([1.04, 0, 0.04, 1]), **legend)
    else:
        _draw_cutaway(axes, deformed, cells, values, arrays["p"], colours)
        bar = axes.figure.colorbar(colours, ax=axes, shrink=0.7, pad=0.08, **legend)
    bar.formatter.set_powerlimits((-3, 4))


def panels(arrays: Arrays, fields: Mapping[str, np.ndarray], title: str) -> Figure:
    """One drawing for each labelled field."""
    dimension, columns = arrays["X"].shape[1], min(len(fields), 2)
    rows, extent = -(-len(fields) // columns), np.ptp(arrays["X"], axis=0)
    height = (
        1 + 3.2 * np.clip(extent[1] / extent[0], 0.3, 1.3)
        if dimension == 2
        else 1.9 + 0.7 * dimension
    )
    figure = new_figure(5.2 * columns, height * rows + 0.3)
    for index, (label, values) in enumerate(fields.items()):
        axes = figure.add_subplot(
            rows, columns, index + 1, projection="3d" if dimension == 3 else None
        )
        draw(axes, arrays, values, label)
    # The layout does not leave room for the label of a colour bar that is inset.
    figure.set_layout_engine("constrained", wspace=0.08, rect=(0, 0, 0.97, 1))
    figure.suptitle(title, parse_math=False)
    return figure


def tissue_figure(arrays: Arrays, derived: Arrays, t: float) -> Figure:
    normal_stresses = np.einsum("cii->ci", derived["stress"])
    known = np.isfinite(normal_stresses).all(axis=0)  # a law may not tell those out of the plane
    mean_stress = normal_stresses[:, known].mean(axis=1) - arrays["p"][arrays["cells"]].mean(axis=1)
    fields = {
        "pressure $p$": arrays["p"],
        "displacement $|u|$": np.linalg.norm(arrays["u"], axis=1),
        rf"mean total stress tr $\sigma/{known.sum()} - p$": mean_stress,
        "volume ratio $J$": derived["volume_ratio"],
    }
    return panels(arrays, fields, f"t = {t:g}")


def animate(folder: Path, frames: Sequence[tuple[int, float]]) -> None:
    """animation.gif: the pressure on the moving tissue, on one scale, from the ParaView series."""
    from matplotlib.animation import PillowWriter

    chosen = np.unique(np.linspace(0, len(frames) - 1, _MAX_FRAMES).round().astype(int))
    frames = [frames[index] for index in chosen]
    ranges = []
    for step, _ in frames:
        arrays = read_vtu(step_path(folder, step))
        both = np.column_stack([arrays["X"] + arrays["u"], arrays["p"]])
        ranges += [both.min(axis=0), both.max(axis=0)]
    low, high = np.min(ranges, axis=0), np.max(ranges, axis=0)
    margin = 0.03 * np.where(high > low, high - low, 1)
    *box, limits = zip(low - margin, high + margin, strict=True)
    figure, writer = new_figure(6, 4.5), PillowWriter(fps=8)
    with replacing(folder / "animation.gif") as path, writer.saving(figure, path, dpi=100):
        for step, t in frames:
            figure.clear()
            axes = figure.add_subplot(projection="3d" if len(box) == 3 else None)
            draw(axes, read_vtu(step_path(folder, step)), limits=limits)
            axes.set(
                title=f"t = {t:g}", **{f"{a}lim": pair for a, pair in zip("xyz", box, strict=False)}
            )
            writer.grab_frame()


def _colours(low: float, high: float) -> ScalarMappable:
    """Diverging about zero if both signs matter."""
    size = max(-low, high)
    if min(-low, high) > 0.05 * size:
        return ScalarMappable(Normalize(-size, size), "RdBu_r")
    if high - low <= 1e-12 * size:
        low, high = low - (size or 1) / 100, high + (size or 1) / 100
    return ScalarMappable(Normalize(low, high), "viridis")


def _draw_line(axes: Any, x: np.ndarray, cells: np.ndarray, values: np.ndarray) -> None:
    positions = x if len(values) == len(x) else x[cells].mean(axis=1)
    order = positions.argsort()
    axes.plot(positions[order], values[order], marker="." if len(values) < 80 else "")
    axes.grid(alpha=0.3)


def _draw_cutaway(
    axes: Any,
    points: np.ndarray,
    cells: np.ndarray,
    values: np.ndarray,
    focus: np.ndarray,
    colours: ScalarMappable,
) -> None:
    low, high = points.min(axis=0), points.max(axis=0)
    peak = abs(focus) >= 0.9 * abs(focus).max()
    corner = points[peak].mean(axis=0)
    towards_viewer = np.array([1, -1, 1])
    kept = np.flatnonzero(((points[cells].mean(axis=1) - corner) * towards_viewer < 0).any(axis=1))
    if len(kept) < len(cells) / 2:
        kept = np.arange(len(cells))
    rest = Geometry(points, cells[kept])
    on_facets = (
        values[rest.facets].mean(axis=1)
        if len(values) == len(points)
        else values[kept[rest.facet_owners[0]]]
    )
    light = 0.8 + 0.2 * rest.facet_normals @ LightSource(azdeg=150, altdeg=55).direction
    shaded = colours.to_rgba(on_facets)[:, :3] * light[:, None]
    axes.add_collection3d(
        Poly3DCollection(points[rest.facets], facecolors=shaded, edgecolors=shaded, linewidths=0.2)
    )
    axes.set(xlabel="$x$", ylabel="$y$", zlabel="$z$")
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
        axis.set_major_locator(MaxNLocator(4))
    axes.set_box_aspect(high - low, zoom=0.9)
    axes.view_init(elev=25, azim=-50)
