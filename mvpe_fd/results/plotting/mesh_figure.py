"""The picture of `mvpe check --plot`: the mesh with its regions, sides and probes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ...mesh.geometry import Geometry, Group
from ...mesh.meshed_problem import MeshedProblem
from ..tool_surfaces import ToolSurfaces
from .field_drawing import new_figure
from .labels import Labels, literal
from .solid_drawing import set_view_3d
from .tool_drawing import draw_tools

_PLAIN = (0.88, 0.88, 0.88)
_PALETTE = np.array(colormaps["tab20"].colors)[np.r_[0:14:2, 16, 18, 1:14:2, 17, 19]]  # type: ignore[attr-defined]
_VIEWS = ((25, -50), (-25, 130))  # elevation and azimuth, from opposite corners
_FACETS_IN_WINDOW = 30


def mesh_figure(meshed: MeshedProblem) -> Figure:
    """Draw the case's regions and sides, or the mesh's groups where the case names none."""
    geometry, labels = meshed.geometry, Labels.of(meshed)
    dimension, extent = geometry.dimension, np.ptp(geometry.points, axis=0)
    regions = meshed.regions or _masks(geometry.cell_groups, len(geometry.cells))
    sides = meshed.boundaries or _masks(geometry.facet_groups, len(geometry.facets))
    # Each column of panels has a view: in 3D its angles, and in 2D a window or None for all.
    views: Sequence[Any] = _VIEWS if dimension == 3 else [None, *_window_on_a_tool(meshed)]
    height = np.clip(6 * extent[1] / extent[0], 2, 5) if dimension == 2 else 1.5 * dimension
    figure = new_figure(3 + 5.5 * len(views), 2 * height + 0.6)
    if dimension == 3:  # the automatic layout does not settle
        figure.set_layout_engine(None)
        figure.subplots_adjust(0, 0, 0.8, 1, 0, 0)
    for row, (title, masks) in enumerate({"regions": regions, "sides": sides}.items()):
        is_sides = title == "sides"
        colours = np.tile(_PLAIN, (len(geometry.facets if is_sides else geometry.cells), 1))
        shown = list(zip(masks.items(), _PALETTE, strict=False))
        for (_, mask), colour in shown:
            colours[mask] = colour
        for column, view in enumerate(views, 1):
            position = (2, len(views), row * len(views) + column)
            axes: Any = figure.add_subplot(*position, projection="3d" if dimension == 3 else None)
            if dimension == 3:
                on_facets = colours if is_sides else colours[geometry.facet_owners[0]]
                _draw_3d(axes, geometry, on_facets, view)
            else:
                _draw_1d_or_2d(axes, geometry, colours, is_sides)
            axes.set(**{f"{letter}label": labels.axis(letter) for letter in "xyz"[:dimension]})
            tools = ToolSurfaces.of(meshed).outlines
            draw_tools(axes, tools, [0] * len(tools), with_names=True)
            is_window = dimension == 2 and view is not None
            if is_window:
                axes.set(xlim=view[0], ylim=view[1])
            for name, point in () if is_window else meshed.problem.probes.items():
                place = [*point, 0][: max(dimension, 2)]
                axes.plot(*place, "o", color="k", markerfacecolor="w", zorder=5, clip_on=False)
                axes.text(*place, f"  {literal(name)}", zorder=5, va="bottom", fontweight="bold")
        handles = [Patch(color=colour, label=literal(name)) for (name, _), colour in shown]
        if more := len(masks) - len(shown):
            handles.append(Patch(color="none", label=f"and {more} more"))
        style: dict[str, Any] = {"frameon": False, "fontsize": "small", "alignment": "left"}
        style["title"] = title if masks else f"no {title}"
        axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.1, 1), **style)
    return figure


def _window_on_a_tool(meshed: MeshedProblem) -> list[np.ndarray]:
    """Return the ranges of x and y around a 2D tool's tip, if its cells are too small to see."""
    geometry = meshed.geometry
    for tool in meshed.tools.values():
        if geometry.dimension == 2 and tool.stated.shape != "plane":
            centres = geometry.facet_centres[tool.facets]
            nearest = np.linalg.norm(centres - tool.body.tip, axis=1).argsort()[:_FACETS_IN_WINDOW]
            reach = np.ptp(centres[nearest], axis=0).max()
            if 0 < reach < geometry.extent / 5:
                middle, margin = centres[nearest[0]], reach / 6
                low = np.maximum(middle - reach, geometry.points.min(axis=0) - margin)
                high = np.minimum(middle + reach, geometry.points.max(axis=0) + margin)
                return [np.column_stack([low, high])]
    return []


def _masks(groups: list[Group], size: int) -> dict[str, np.ndarray]:
    """Return a mask for each group, the largest first, so that none hides a smaller one."""
    ordered = sorted((g for g in groups if len(g.members)), key=lambda g: -len(g.members))
    return {str(group): np.bincount(group.members, minlength=size) > 0 for group in ordered}


def _line_width(count: int) -> float:
    return float(min(0.5, 15 / np.sqrt(count)))


def _draw_1d_or_2d(axes: Any, geometry: Geometry, colours: np.ndarray, is_sides: bool) -> None:
    points = np.pad(geometry.points, ((0, 0), (0, 2 - geometry.dimension)))
    cells, fill = points[geometry.cells], _PLAIN if is_sides else colours
    if geometry.dimension == 1:
        axes.add_collection(LineCollection(cells, colors=fill, lw=12))
        axes.plot(*points.T, "|", color="0.3", markersize=12, markeredgewidth=0.5)
        axes.set_yticks([])
        if is_sides:
            axes.scatter(*points[geometry.facets[:, 0]].T, c=colours, s=150, marker="s", zorder=3)
    else:
        style: dict[str, Any] = {"edgecolors": "0.3", "lw": _line_width(len(cells))}
        axes.add_collection(PolyCollection(cells, facecolors=fill, rasterized=True, **style))
        axes.set_aspect("equal")
        if is_sides:
            marked = (colours != _PLAIN).any(axis=1)
            lines = points[geometry.facets[marked]]
            axes.add_collection(LineCollection(lines, colors=colours[marked], lw=4, zorder=3))
    axes.autoscale_view()


def _draw_3d(axes: Any, geometry: Geometry, colours: np.ndarray, view: tuple[int, int]) -> None:
    up, around = np.radians(view)
    eye = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    facing = geometry.facet_normals @ eye
    seen = facing > 0
    faces, shaded = geometry.points[geometry.facets[seen]], colours * (0.7 + 0.3 * facing[:, None])
    style = {"facecolors": shaded[seen], "edgecolors": "0.25", "lw": _line_width(4 * len(faces))}
    axes.add_collection3d(Poly3DCollection(faces, rasterized=True, **style))
    set_view_3d(axes, geometry.points, *view)
    axes.set_proj_type("ortho")
