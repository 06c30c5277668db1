"""Finds where the surface of a deformed mesh has passed through itself."""

import numpy as np

from .geometry import Geometry, search_tree

# How far a point must be inside a cell, as its least barycentric coordinate. Cells are taken with
# straight edges, and the two faces of a cut may rest on each other.
_DEPTH = 0.05


def facet_inside_the_body(geometry: Geometry, points: np.ndarray) -> int | None:
    """Return a boundary facet whose centre lies in a cell, if the vertices are at these `points`.

    Two surfaces that cross do so in the cells next to them, so only those are searched.
    """
    is_outer = np.zeros(len(points), dtype=bool)
    is_outer[geometry.facets] = True
    cells = geometry.cells[is_outer[geometry.cells].any(axis=1)]
    corners, centres = points[cells], points[geometry.facets].mean(axis=1)
    middles = corners.mean(axis=1)
    radii = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
    near = search_tree(centres).query_ball_point(middles, radii)
    facets = np.concatenate(near).astype(int)
    owners = np.repeat(np.arange(len(cells)), [len(own) for own in near])
    spans = corners[:, 1:] - corners[:, :1]
    spans[np.linalg.det(spans) == 0] = np.nan
    weights = np.einsum(
        "pi,pij->pj", centres[facets] - corners[owners, 0], np.linalg.inv(spans)[owners]
    )
    depths = np.minimum(weights.min(axis=1), 1 - weights.sum(axis=1))
    inside = facets[depths > _DEPTH]
    return int(inside[0]) if len(inside) else None
