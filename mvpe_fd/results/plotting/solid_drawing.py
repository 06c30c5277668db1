"""Draws a field on the surface of a 3D tissue, which may be cut open."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LightSource
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from ...mesh.geometry import Geometry, row_keys
from ..paraview import Arrays
from ..round_off import is_constant
from .colour_scale import Scale
from .triangles import by_corner, subdivided

_EYE = np.array([0.38, -0.85, 0.37])  # towards the viewer
_IN_SIGHT = 0.7  # of a field's peak
_SHARP = 0.7  # the cosine between the normals of two facets that meet in a drawn edge
_THINNEST_FRAME = 0.4  # over the longest side


def set_view_3d(axes: Any, points: np.ndarray, elevation: float, azimuth: float) -> None:
    """Fit 3D axes to the points, with equal scales, and let them draw in the order given."""
    low, high = points.min(axis=0), points.max(axis=0)
    # Matplotlib spaces the labels by the lengths of the axes, so a thin body gets a thicker frame.
    high = np.maximum(high, low + _THINNEST_FRAME * (high - low).max())
    axes.computed_zorder = False
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    lengths = high - low
    axes.set_box_aspect(lengths, zoom=0.9)
    axes.view_init(elevation, azimuth)
    axes.set_facecolor("none")  # or it would hide the labels of the panel before
    axes.xaxis.labelpad = 4 * max(lengths) / min(lengths)
    for axis, length in zip((axes.xaxis, axes.yaxis, axes.zaxis), lengths, strict=True):
        axis.set_major_locator(MaxNLocator(3 if length > max(lengths) / 2 else 2))


def share_view_3d(panels: Sequence[Any]) -> None:
    """Give 3D panels one frame and scale, so that the body is seen to deform."""
    corners = np.vstack([np.reshape(axes.get_w_lims(), (3, 2)).T for axes in panels])
    for axes in panels:
        set_view_3d(axes, corners, axes.elev, axes.azim)
    for axes in panels[:-1]:
        axes.set_zlabel("")


def around_the_peak(arrays: Arrays, values: np.ndarray) -> np.ndarray:
    """Mask the cells that stay when the viewer's corner is cut out, as far as a field's peak.

    The peak is where it differs most from what the surface shows. If that is in sight, all stay.
    """
    body = Geometry(arrays["X"], arrays["cells"])
    at_corners, (owners, opposite) = by_corner(arrays, values), body.facet_owners
    is_on_facet = (np.arange(4) != opposite[:, None]) & (body.facet_normals @ _EYE > 0.1)[:, None]
    in_sight = at_corners[owners][is_on_facet]
    contrast, seen = (abs(own - np.median(in_sight)) for own in (at_corners, in_sight))
    # By quantiles, as one corner, such as that of a clamp, shows nothing of the inside.
    top = np.quantile(contrast, 0.998)
    if is_constant(values) or not np.quantile(seen, 0.98) < _IN_SIGHT * top:
        return np.ones(len(body.cells), dtype=bool)
    high = body.points[np.unique(body.cells[contrast >= 0.6 * top])]
    peak = high[np.linalg.norm(high - high.mean(axis=0), axis=1).argmin()]
    ahead = (body.centres - peak) * np.sign(_EYE)
    if (is_cut := (ahead > 0).all(axis=1)).mean() > 0.6:  # the peak is at the far corner
        is_cut = (ahead > ahead.max(axis=0) / 5).all(axis=1)
    return ~is_cut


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
    is_on_facet = np.arange(4) != part.facet_owners[1][is_seen, None]
    at_corners = by_corner(arrays, values)[owners][is_on_facet].reshape(-1, 3)
    triangles = subdivided(np.dstack([points[facets], at_corners]))
    light = light.repeat(len(triangles) // max(len(light), 1))
    shaded = scale.colours.to_rgba(triangles[..., 3].mean(axis=1))[:, :3] * light[:, None]
    style = {"facecolors": shaded, "edgecolors": shaded, "lw": 0.2, "rasterized": True}
    axes.add_collection3d(Poly3DCollection(triangles[..., :3], **style))

    edges, one, other = _shared_edges(facets)
    is_sharp = (normals[one] * normals[other]).sum(axis=1) < _SHARP
    is_crease = np.where(is_cut[one] | is_cut[other], is_cut[one] != is_cut[other], is_sharp)
    lines = [(is_crease, "0.6")] + [(m[owners[one]] != m[owners[other]], "k") for m in regions]
    for mask, colour in lines:
        if mask.any():
            drawn = Line3DCollection(points[edges[mask]], colors=colour, lw=0.6, zorder=3)
            axes.add_collection3d(drawn)
    set_view_3d(axes, points[facets.ravel()], elevation=22, azimuth=-66)


def _shared_edges(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the edges that two triangles share, and the numbers of these two."""
    edges = triangles[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)
    keys = row_keys(edges)
    order = keys.argsort()
    twins = np.flatnonzero(np.diff(keys[order]) == 0)
    return edges[order[twins]], order[twins] // 3, order[twins + 1] // 3
