"""Lays out the pictures of several fields at several moments, to suit the tissue's shape."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..paraview import Arrays
from .colour_scale import Limits, Scale
from .field_drawing import Painter, new_figure
from .solid_drawing import share_view_3d

Moment = tuple[str, Arrays]  # with its title
_PAGE_WIDTH = 13  # inches, as are the sizes below
_MARGINS = np.array([1.7, 0.65])  # for the labels and the colour bar of a field
_TITLE = 0.3
_MOST_SLENDER = 15  # a more slender tissue is drawn thicker than it is


def moments_figure(
    painter: Painter,
    moments: Sequence[Moment],
    fields: Mapping[str, list[np.ndarray]],
    limits: Mapping[str, Limits] | None = None,
) -> Figure:
    """Draw each field at all moments, on one scale.

    `fields` has the values at each moment, and `limits` any stated ranges, by the field's label.
    """
    corners = painter.corners([arrays for _, arrays in moments])
    dimension = corners.shape[1]
    grid, panel = _grid(np.ptp(corners, axis=0), len(moments))
    block = grid * (panel + [0.15, _TITLE]) + _MARGINS
    across = int(np.clip(_PAGE_WIDTH // block[0], 1, 2 if len(fields) == 4 else len(fields)))
    rows = math.ceil(len(fields) / across)
    figure = new_figure(across * block[0], rows * block[1])
    if dimension == 3:  # the layout does not see the labels of 3D axes
        figure.set_layout_engine("constrained", h_pad=0.2)
    places = figure.add_gridspec(rows * grid[1], across * grid[0])  # one for all, so they line up
    for index, (label, values) in enumerate(fields.items()):
        seen = [painter.seen(a, v) for (_, a), v in zip(moments, values, strict=True)]
        scale = Scale(label, seen, (limits or {}).get(label))
        first = np.array(divmod(index, across)) * grid[::-1]
        panels = [
            figure.add_subplot(places[*first + place], projection="3d" if dimension == 3 else None)
            for place in np.ndindex(*grid[::-1])
        ]
        if dimension == 1:
            _draw_curves(panels[0], painter, moments, values, scale)
            continue
        cut = painter.cut_for([arrays for _, arrays in moments], values)
        for axes, (title, arrays), at_moment in zip(panels, moments, values, strict=True):
            cut.paint(axes, arrays, at_moment, scale)
            axes.set_title(title, fontsize="medium")
        if dimension == 2:
            _frame(panels, corners, painter.window is not None, is_stacked=grid[1] > 1)
        else:
            share_view_3d(panels)
        scale.add_bar(panels, block[1] - _MARGINS[1] - _TITLE)
    if dimension == 1 and moments[0][0]:
        handles, titles = panels[0].get_legend_handles_labels()
        figure.legend(handles, titles, loc="outside upper center", ncols=5, frameon=False)
    return figure


def _grid(extent: np.ndarray, moments: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of a field's panels across and down, and the width and height of one."""
    if len(extent) == 1:
        return np.array([1, 1]), np.array([3.6, 2.8])
    if len(extent) == 3:
        return np.array([moments, 1]), np.array([3.1, 2.8])
    aspect = np.clip(extent[1] / extent[0], 1 / _MOST_SLENDER, _MOST_SLENDER)
    if aspect < 0.4:  # a flat tissue's moments are stacked
        return np.array([1, moments]), np.array([4.4, max(4.4 * aspect, 1.5 / moments - _TITLE)])
    height = 2.3 * aspect ** (0.25 if aspect > 1 else 0.75)
    return np.array([moments, 1]), np.array([max(height / aspect, 0.9), height])


def _frame(panels: Sequence[Any], corners: np.ndarray, is_stated: bool, is_stacked: bool) -> None:
    """Give 2D panels the same limits, and leave axis labels only on the outer ones."""
    (low, high), margin = corners, 0.0
    if not is_stated:  # make room for any tools, and leave a margin
        boxes = np.array([corners, *(axes.dataLim.get_points() for axes in panels)])
        low, high = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
        margin = 0.04 * (high - low).min()
    aspect = (high - low)[1] / (high - low)[0]
    for axes in panels:
        axes.set(xlim=(low[0] - margin, high[0] + margin), ylim=(low[1] - margin, high[1] + margin))
        axes.set_aspect(np.clip(aspect, 1 / _MOST_SLENDER, _MOST_SLENDER) / aspect)
        # A thin side has room for only a few numbers.
        for axis, is_thin in ((axes.xaxis, aspect > 2.5), (axes.yaxis, aspect < 0.2)):
            if is_thin:
                axis.set_major_locator(MaxNLocator(1, steps=[1, 2, 5], min_n_ticks=2))
    for axes in panels[:-1] if is_stacked else ():
        axes.set_xlabel("")
        axes.tick_params(labelbottom=False)
    for axes in panels:
        if axes is not panels[len(panels) // 2 if is_stacked else 0]:
            axes.set_ylabel("")
            axes.tick_params(labelleft=is_stacked)
    if not 1 / _MOST_SLENDER <= aspect <= _MOST_SLENDER:
        panels[0].figure.suptitle("not to scale", fontsize="small")


def _draw_curves(
    axes: Any, painter: Painter, moments: Sequence[Moment], values: list, scale: Scale
) -> None:
    shades = colormaps["plasma"](np.linspace(0, 0.8, len(moments)))
    for (title, arrays), at_moment, shade in zip(moments, values, shades, strict=True):
        painter.paint(axes, arrays, at_moment, scale, label=title, color=shade)
    scale.label_curves(axes)
