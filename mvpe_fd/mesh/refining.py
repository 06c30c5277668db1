"""Uniform refinement, which keeps the groups."""

import dataclasses

import numpy as np

from .geometry import Geometry, Group

# The children of a simplex, by pairs of its corners: "02" is the midpoint of that edge.
_TIPS = ["00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"]
_CHILDREN = {
    1: [["00"]],
    2: [["00 01", "01 11"]],
    3: [["00 01 02", "01 11 12", "02 12 22", "01 12 02"]],
    # The octahedron between the tips is cut along one of its three diagonals.
    4: [
        [*_TIPS, "01 23 02 03", "01 23 03 13", "01 23 13 12", "01 23 12 02"],
        [*_TIPS, "02 13 01 03", "02 13 03 23", "02 13 23 12", "02 13 12 01"],
        [*_TIPS, "03 12 01 02", "03 12 02 23", "03 12 23 13", "03 12 13 01"],
    ],
}

# For each of these cuts, an order of the corners in which the diagonal is "01 23".
_ORDERS = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2]])


def refined(geometry: Geometry) -> Geometry:
    """Return the mesh with every edge halved. The children of each cell follow one another."""
    old, size = geometry.points, len(geometry.points)
    cuts = _cuts(old, geometry.cells)
    cells = _children(geometry.cells, cuts, size)
    facets = _children(geometry.facets, _cuts(old, geometry.facets), size)
    keys, vertices = np.unique(cells, return_inverse=True)
    points = (old[keys // size] + old[keys % size]) / 2
    fine = dataclasses.replace(geometry, points=points, cells=vertices.reshape(-1, cells.shape[2]))
    found = fine.find_facets(np.searchsorted(keys, facets).reshape(-1, facets.shape[2]))
    child_cells = np.arange(len(fine.cells)).reshape(len(cells), -1)
    fine.cell_groups = _renumbered(geometry.cell_groups, child_cells)
    fine.facet_groups = _renumbered(geometry.facet_groups, found.reshape(len(facets), -1))
    fine.coarser = as_coarser(geometry, cuts)
    return fine


def as_coarser(geometry: Geometry, cuts: np.ndarray) -> Geometry:
    """Return the mesh with its corners in the order that `Geometry.coarser` has.

    `cuts` tells the diagonal of each tetrahedron: 0 for "01 23", 1 for "02 13", 2 for "03 12".
    """
    cells = geometry.cells
    if geometry.dimension == 3:
        cells = np.take_along_axis(cells, _ORDERS[cuts], axis=1)
    coarser = Geometry(geometry.points, cells, geometry.cell_groups)
    facets = coarser.find_facets(geometry.facets)
    coarser.facet_groups = _renumbered(geometry.facet_groups, facets)
    return coarser


def _renumbered(groups: list[Group], numbers: np.ndarray) -> list[Group]:
    """Return the groups with each member replaced by its new numbers, one or several."""
    return [g._replace(members=np.sort(numbers[g.members], axis=None)) for g in groups]


def _cuts(points: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """Choose among the `_CHILDREN`. The shortest diagonal keeps the tetrahedra in shape."""
    if simplices.shape[1] < 4:
        return np.zeros(len(simplices), dtype=int)
    a, b, c, d = points[simplices.T]
    return np.linalg.norm([a + b - c - d, a + c - b - d, a + d - b - c], axis=2).argmin(0)


def _children(simplices: np.ndarray, cuts: np.ndarray, vertex_count: int) -> np.ndarray:
    """Return the children's corners, as an array of simplices × children × corners.

    The midpoint of the vertices i ≤ j is given as i × vertex_count + j.
    """
    ways = _CHILDREN[simplices.shape[1]]
    ends = np.array([[[[*map(int, p)] for p in child.split()] for child in way] for way in ways])
    pairs = simplices[np.arange(len(simplices))[:, None, None, None], ends[cuts]]
    return pairs.min(axis=3) * vertex_count + pairs.max(axis=3)
