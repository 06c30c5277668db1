"""Second-order cells with curved edges. They are refined into straight ones that follow them."""

import itertools
from dataclasses import replace

import numpy as np

from ...errors import InputError, point_text
from ..geometry import Geometry
from .cell_shapes import SHAPES
from .content import Block, MeshContent

_STRAIGHT = 1e-3  # the most that a mid-side node may lie off its edge, over the edge's length
_SQUARE = "000 100 110 010"
# For each shape: the corners of its reference cell, the powers of x, y and z in the polynomials
# that its corners and mid-side nodes fix, and the numbers of nodes that it has at second order.
_REFERENCE = {
    "triangle": ("000 100 010", "000 100 010 200 110 020", (6, 7)),
    "quad": (_SQUARE, "000 100 010 200 110 020 210 120", (8, 9)),
    "tetra": ("000 100 010 001", "000 100 010 001 200 110 020 101 011 002", (10, 11, 15)),
    "pyramid": (f"{_SQUARE} 001", "000 100 010 001 200 110 020 101 011 002 210 120 111", (13, 14)),
    "wedge": (
        "000 100 010 001 101 011",
        "000 100 010 001 200 110 020 101 011 002 201 111 021 102 012",
        (15, 18),
    ),
    "hexahedron": (
        f"{_SQUARE} 001 101 111 011",
        "000 100 010 001 200 110 020 101 011 002 201 111 021 102 012 210 120 211 121 112",
        (20, 27),
    ),
}


def has_curved_cells(content: MeshContent) -> bool:
    """Whether some edge of a cell of higher order has none of the cell's other nodes on it."""
    points = np.concatenate(content.points)
    curved = [block for block in content.body if not _is_straight(points, block)]
    for block in curved:
        if block.nodes.shape[1] not in _REFERENCE[block.shape][2]:
            raise InputError(
                f"it has curved {SHAPES[block.shape].plural} of {block.nodes.shape[1]} nodes. Save "
                "it at order 2, or set mesh.curved = false to read the cells by their corners."
            )
    return bool(curved)


def bent(fine: Geometry, coarse: Geometry, content: MeshContent, origins: np.ndarray) -> Geometry:
    """Return a refinement of the straight mesh `coarse`, with its vertices on the curved cells.

    `origins` has the element of the file that each coarse cell was split from.
    """
    # Each vertex is placed by one coarse cell that holds it.
    owners = np.empty(len(fine.points), dtype=int)
    owners[fine.cells] = np.arange(len(fine.cells))[:, None] * len(coarse.cells) // len(fine.cells)
    offsets = fine.points - coarse.centres[owners]
    gradients = coarse.hat_gradients(np.arange(len(coarse.cells)))[owners]
    barycentric = np.einsum("vij,vj->vi", gradients, offsets) + 1 / (coarse.dimension + 1)

    points, moved = np.concatenate(content.points)[:, : coarse.dimension], fine.points.copy()
    for block in content.body:
        own = np.flatnonzero(np.isin(origins[owners], block.ids))
        elements = origins[owners[own]] - block.first
        nodes = _corners_and_mid_sides(points, block)[elements]
        vertices = coarse.points[coarse.cells[owners[own]]]
        places = np.einsum("vi,vij->vj", barycentric[own], _in_reference(block, nodes, vertices))
        moved[own] = np.einsum("vn,vnj->vj", _shape_functions(block.shape, places), nodes)

    def signed_volumes(points: np.ndarray) -> np.ndarray:
        return np.linalg.det(points[fine.cells[:, 1:]] - points[fine.cells[:, :1]])

    if (is_inverted := signed_volumes(moved) / signed_volumes(fine.points) <= 0).any():
        raise InputError(
            f"the cell at {point_text(fine.centres[is_inverted][0])} is too curved to be split. "
            "Use smaller cells there, or set mesh.curved = false to read cells by their corners."
        )
    return replace(fine, points=moved, coarser=None)


def _edges(shape: str) -> np.ndarray:
    faces = SHAPES[shape].faces
    pairs = (pair for face in faces for pair in itertools.pairwise([*face, face[0]]))
    return np.unique(np.sort([*pairs]), axis=0)


def _is_straight(points: np.ndarray, block: Block) -> bool:
    others = block.nodes[:, SHAPES[block.shape].corners :]
    if not others.size or block.shape == "line":
        return True
    for start, end in points[block.nodes.T[_edges(block.shape)]]:
        along = (end - start)[:, None]
        areas = np.linalg.norm(np.cross(along, points[others] - start[:, None]), axis=2)
        if (areas.min(axis=1) > _STRAIGHT * (along**2).sum(axis=(1, 2))).any():
            return False
    return True


def _corners_and_mid_sides(points: np.ndarray, block: Block) -> np.ndarray:
    """Return where each element has its corners, and then the middle of each of its `_edges`."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    corners = points[block.corners]
    middles = corners[:, _edges(block.shape)].mean(axis=2)
    if block.nodes.shape[1] in _REFERENCE[block.shape][2]:
        # Formats order these nodes in their own ways, so each edge takes the one that fits it best.
        others = points[block.nodes[:, corners.shape[1] :]]
        misfits = ((middles[:1000, :, None] - others[:1000, None]) ** 2).sum(axis=(0, 3))
        middles = others[:, linear_sum_assignment(misfits)[1]]
    return np.concatenate([corners, middles], axis=1)


def _in_reference(block: Block, nodes: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Return the reference coordinates of vertices, each a corner of its element or the centre."""
    corners = _table(_REFERENCE[block.shape][0])
    is_at = (vertices[:, :, None] == nodes[:, None, : len(corners)]).all(axis=3)
    return np.where(is_at.any(axis=2)[..., None], corners[is_at.argmax(axis=2)], corners.mean(0))


def _shape_functions(shape: str, places: np.ndarray) -> np.ndarray:
    """Return the weight of each corner and mid-side node, at places in the reference cell."""
    corners, powers = map(_table, _REFERENCE[shape][:2])
    nodes = np.vstack([corners, corners[_edges(shape)].mean(axis=1)])
    at_places, at_nodes = ((x[:, None] ** powers).prod(axis=2) for x in (places, nodes))
    # Rounded to binary fractions, so that the vertices of a flat side stay exactly in its plane.
    return np.round(at_places @ np.linalg.inv(at_nodes) * 2**40) / 2**40


def _table(digits: str) -> np.ndarray:
    return np.array([[*map(int, row)] for row in digits.split()])
