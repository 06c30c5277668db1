"""The contact pressure along each tool, in 2D."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ...case.quantities import Unit
from ...mesh.geometry import Geometry
from ..paraview import Arrays
from ..tool_surfaces import Outline
from .field_drawing import new_figure
from .labels import Labels, literal


def contact_figure(
    tools: Sequence[Outline], moments: Mapping[str, Arrays], labels: Labels
) -> Figure:
    """Draw a panel for each tool, with a curve for each of the `moments`, which are by title."""
    figure = new_figure(1 + 4.5 * len(tools), 3.6)
    for index, tool in enumerate(tools):
        axes = figure.add_subplot(1, len(tools), index + 1, title=literal(tool.name))
        along = int(abs(tool.direction).argmin())
        for turn, (title, arrays) in enumerate(moments.items()):
            vertices = _at_the_tool(tools, index, arrays)
            places = (arrays["X"] + arrays["u"])[vertices, along]
            order = places.argsort()
            shade = colormaps["plasma"](0.8 * turn / max(1, len(moments) - 1))
            pressures = arrays["contact_pressure"][vertices]
            axes.plot(places[order], pressures[order], ".-", label=title, color=shade)
        axes.set(xlabel=labels.axis("xy"[along]), ylabel=labels("contact pressure", Unit(stress=1)))
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def _at_the_tool(tools: Sequence[Outline], index: int, arrays: Arrays) -> np.ndarray:
    """Return the vertices of the pressed facets that face one tool, and lie nearest to it."""
    geometry = Geometry(arrays["X"] + arrays["u"], arrays["cells"])
    is_pressed = (arrays["contact_pressure"][geometry.facets] != 0).any(axis=1)
    facing = np.array([geometry.facet_normals @ tool.direction < -0.1 for tool in tools])
    distances = [np.linalg.norm(geometry.facet_centres - tool.tip, axis=1) for tool in tools]
    is_nearest = np.where(facing, distances, np.inf).argmin(axis=0) == index
    return np.unique(geometry.facets[is_pressed & facing[index] & is_nearest])
