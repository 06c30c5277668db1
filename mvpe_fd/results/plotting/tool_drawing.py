"""Draws the tools beside the tissue, and finds the part of a picture in which they act."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.patches import Polygon
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ..paraview import Arrays
from ..tool_surfaces import Outline
from .labels import literal

_STEEL = "0.75"
_WINDOW = 3  # contact radii


def draw_tools(axes: Any, tools: Sequence[Outline], travels: Any, with_names: bool = False) -> None:
    for tool, travel in zip(tools, travels, strict=False):
        if np.isnan(travel):  # this stage lacks it
            continue
        points, cells = tool.surface(travel)
        tip = tool.tip + travel * tool.direction
        if len(tip) == 1:
            axes.axvline(tip[0], color=_STEEL, linewidth=4, zorder=0)
        elif len(tip) == 2:
            # A large tool must not set the picture's limits, but its tip must show.
            axes.add_artist(Polygon(points, facecolor=_STEEL, edgecolor="0.3", lw=0.6, zorder=0.5))
            depth = min(tool.profile[:, 1].max(), 0.15 * axes.dataLim.size.max())
            axes.update_datalim([tip - depth * tool.direction])
            axes.autoscale_view()
        else:
            style = {"facecolors": "0.5", "alpha": 0.25, "lw": 0, "zorder": 4, "axlim_clip": False}
            axes.add_collection3d(Poly3DCollection(points[cells], **style), autolim=False)
        if with_names:
            axes.text(*[*tip, 0][: max(2, len(tip))], f" {literal(tool.name)}", va="bottom")


def contact_window(tools: Sequence[Outline], moments: Sequence[Arrays]) -> np.ndarray | None:
    """Return the corners of a window on a 2D contact that is far smaller than the tissue."""
    points = moments[0]["X"]
    pressed = [
        (a["X"] + a["u"])[a["contact_pressure"] != 0] for a in moments if "contact_pressure" in a
    ]
    if not (tools and points.shape[1] == 2 and sum(map(len, pressed))):
        return None
    touching = np.vstack(pressed)
    reach = _WINDOW * np.ptp(touching, axis=0).max()
    if not 0 < reach < np.ptp(points, axis=0).max() / 2:
        return None
    margin = reach / 6
    low = np.maximum(touching.min(axis=0) - reach, points.min(axis=0) - margin)
    high = np.minimum(touching.max(axis=0) + reach, points.max(axis=0) + margin)
    low[0] = max(low[0], 0) if tools[0].is_half else low[0]
    return np.array([low, high])
