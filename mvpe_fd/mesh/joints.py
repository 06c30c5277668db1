"""Finds where the parts of a mesh overlap, or touch without sharing their nodes."""

import numpy as np

from .geometry import Geometry, search_tree

# Two parts may each have their own facets for one curved surface, and leave slivers between them.
_NARROW = 0.15  # of a facet's width


def unjoined(geometry: Geometry) -> np.ndarray:
    """Return the centres of the boundary facets that touch the body, or lie across a narrow gap."""
    widths = geometry.facet_heights if geometry.dimension == 1 else geometry.facet_areas
    if geometry.dimension == 3:
        edges = geometry.points[geometry.facets] - geometry.points[np.roll(geometry.facets, 1, 1)]
        widths = 2 * widths / np.linalg.norm(edges, axis=2).max(axis=1)
    centres, outwards = geometry.facet_centres, widths[:, None] * geometry.facet_normals
    outside = np.vstack([centres + 1e-3 * outwards, centres + _NARROW * outwards])
    return centres[_points_in_cells(geometry, outside)[0] % len(centres)]


def is_folded(geometry: Geometry) -> bool:
    """Whether the cells' volumes do not add up to the volume that the boundary encloses."""
    origin = geometry.points[0] - geometry.extent / np.sqrt([2, 3, 5][: geometry.dimension])
    heights = ((geometry.facet_centres - origin) * geometry.facet_normals).sum(axis=1)
    excess = geometry.volumes.sum() - heights @ geometry.facet_areas / geometry.dimension
    return bool(abs(excess) > 1e-9 * geometry.volumes.sum())


def overlap_of_pieces(geometry: Geometry) -> np.ndarray | None:
    """Return the centre of a cell that lies inside another piece of the mesh, if one does."""
    if not geometry.pieces.any():
        return None
    pieces = geometry.pieces[geometry.cells[:, 0]]
    centres, cells = _points_in_cells(geometry, geometry.centres)
    return next(iter(geometry.centres[centres[pieces[centres] != pieces[cells]]]), None)


def _points_in_cells(geometry: Geometry, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of the points that lie in a cell, and the numbers of those cells."""
    tree, centres = search_tree(points), geometry.centres
    reach = np.linalg.norm(geometry.points[geometry.cells] - centres[:, None], axis=2).max(axis=1)
    # Without a bound, the search from deep within the body would visit most of its surface.
    distances, _ = tree.query(centres, distance_upper_bound=2 * reach.max())
    near = np.flatnonzero(distances <= reach)
    candidates = tree.query_ball_point(centres[near], reach[near])
    cells = near.repeat([len(found) for found in candidates])
    ids = np.concatenate([[], *candidates]).astype(int)
    offsets = np.einsum("cij,cj->ci", geometry.hat_gradients(cells), points[ids] - centres[cells])
    is_inside = offsets.min(axis=1) > -1 / (geometry.dimension + 1) - 1e-9
    return ids[is_inside], cells[is_inside]
