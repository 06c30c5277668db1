"""Draws a field on the surface of a 3D tissue, which may be cut open."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LightSource
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from ..meshes.geometry import Geometry, row_keys
from ..storage.paraview import Arrays
from .colour_scale import Scale

_EYE = np.array([0.38, -0.85, 0.37])  # towards the viewer
_SHARP = 0.7  # the cosine between the normals of two facets that meet in a drawn edge


def set_view_3d(axes: Any, points: np.ndarray, elevation: float, azimuth: float) -> None:
    """Fit 3D axes to the points, with equal scales, and let them draw in the order given."""
    low, high = points.min(axis=0), points.max(axis=0)
    axes.computed_zorder = False
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    axes.set_box_aspect(high - low, zoom=0.9)
    axes.view_init(elevation, azimuth)


def behind_the_peak(arrays: Arrays, focus: np.ndarray) -> np.ndarray:
    """Mask the cells behind the plane y = const through the peak of `focus`, to see it inside.

    All cells are kept if there is no clear peak, or if little would be left.
    """
    y, is_high = arrays["X"][:, 1], abs(focus) >= 0.9 * abs(focus).max()
    is_behind = y[arrays["cells"]].mean(axis=1) > y[is_high].mean()
    return is_behind | (is_high.mean() > 0.3 or not 0.25 < is_behind.mean() < 0.9)


def paint_solid(
    axes: Any,
    arrays: Arrays,
    values: np.ndarray,
    scale: Scale,
    kept: np.ndarray,
    regions: Sequence[np.ndarray],
) -> None:
    """Draw the surface of the `kept` cells, with its sharp edges and the outlines of regions."""
    cells, points = arrays["cells"], arrays["X"] + arrays["u"]
    part = Geometry(points, cells[kept])
    is_seen = part.facet_normals @ _EYE > -0.1
    facets, normals = part.facets[is_seen], part.facet_normals[is_seen]
    owners = np.flatnonzero(kept)[part.facet_owners[0][is_seen]]
    is_cut = Geometry(points, cells).find_facets(facets) < 0
    light = 0.8 + 0.2 * normals @ LightSource(azdeg=150, altdeg=55).direction
    light[is_cut] = 1  # so that a cut through uneven cells looks flat
    on_facets = values[facets].mean(axis=1) if len(values) == len(points) else values[owners]
    shaded = scale.colours.to_rgba(on_facets)[:, :3] * light[:, None]
    style = {"facecolors": shaded, "edgecolors": shaded, "lw": 0.2, "rasterized": True}
    axes.add_collection3d(Poly3DCollection(points[facets], **style))

    edges, one, other = _shared_edges(facets)
    is_sharp = (normals[one] * normals[other]).sum(axis=1) < _SHARP
    is_crease = np.where(is_cut[one] | is_cut[other], is_cut[one] != is_cut[other], is_sharp)
    lines = [(is_crease, "0.6")] + [(m[owners[one]] != m[owners[other]], "k") for m in regions]
    for mask, colour in lines:
        if mask.any():
            drawn = Line3DCollection(points[edges[mask]], colors=colour, lw=0.6, zorder=3)
            axes.add_collection3d(drawn)
    set_view_3d(axes, points[facets.ravel()], elevation=22, azimuth=-66)
    for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
        axis.set_major_locator(MaxNLocator(3))


def _shared_edges(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the edges that two triangles share, and the numbers of these two."""
    edges = triangles[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)
    keys = row_keys(edges)
    order = keys.argsort()
    twins = np.flatnonzero(np.diff(keys[order]) == 0)
    return edges[order[twins]], order[twins] // 3, order[twins + 1] // 3
