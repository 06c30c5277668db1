"""The shapes of cells, by meshio's names, and their splitting into simplices."""

from typing import NamedTuple

import numpy as np

from ...errors import InputError, point_text

_POOR_HALF = 0.29  # of what the other diagonal gives; no round number, so that none is a tie
_POOR_PIECE = 0.02  # of a cell's volume


class Shape(NamedTuple):
    """The faces all turn the same way, and are in the order of Abaqus' S1, S2 and so on."""

    dimension: int
    corners: int
    plural: str
    faces: tuple[tuple[int, ...], ...] = ()

    def counted(self, count: int) -> str:
        singular = self.plural.removesuffix("s").replace("hedra", "hedron")
        return f"{count} {singular if count == 1 else self.plural}"


def _faces(text: str) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(map(int, face)) for face in text.split())


SHAPES = {
    "vertex": Shape(0, 1, "points"),
    "line": Shape(1, 2, "lines", _faces("0 1")),
    "triangle": Shape(2, 3, "triangles", _faces("01 12 20")),
    "quad": Shape(2, 4, "quadrilaterals", _faces("01 12 23 30")),
    "tetra": Shape(3, 4, "tetrahedra", _faces("012 031 132 230")),
    "pyramid": Shape(3, 5, "pyramids", _faces("0123 041 142 243 340")),
    "wedge": Shape(3, 6, "wedges", _faces("012 354 0341 1452 2530")),
    "hexahedron": Shape(3, 8, "hexahedra", _faces("0123 4765 0451 1562 2673 3740")),
}
FACE_SHAPES = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}  # by their corners


class Pieces(NamedTuple):
    """Simplices in the order of the rows that they are part of, and the points that they add."""

    simplices: np.ndarray
    parents: np.ndarray
    new_points: np.ndarray


def split(points: np.ndarray, shape: str, corners: np.ndarray) -> Pieces:
    """Neighbours conform, as the diagonal of a face depends on that face alone."""
    rows, none = np.arange(len(corners)), points[:0]
    if SHAPES[shape].corners == SHAPES[shape].dimension + 1:
        return Pieces(corners, rows, none)
    if shape != "quad":
        return _cones(points, SHAPES[shape], corners)
    triangles = halves(points, corners)
    parents, which = np.nonzero(_is_proper(triangles))
    return Pieces(triangles[parents, which], parents, none)


def halves(points: np.ndarray, quads: np.ndarray) -> np.ndarray:
    """Two triangles each. The cut runs through the lowest vertex, unless that makes a sliver."""
    quads = np.take_along_axis(quads, (quads.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    a, b, c, d = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))[quads.T]
    normal = np.cross(c - a, d - b)

    def area(p: np.ndarray, q: np.ndarray, r: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", np.cross(q - p, r - p), normal)

    own, other = np.minimum(area(a, b, c), area(a, c, d)), np.minimum(area(b, c, d), area(b, d, a))
    turns = own < _POOR_HALF * other
    if points.shape[1] == 2:  # no neighbour minds, so the shorter diagonal is taken
        is_shorter = np.linalg.norm(d - b, axis=1) < 0.97 * np.linalg.norm(c - a, axis=1)
        turns |= is_shorter & (other > _POOR_HALF * own)
    quads[turns] = np.roll(quads[turns], 1, axis=1)
    return quads[:, [[0, 1, 2], [0, 2, 3]]]


def _cones(points: np.ndarray, shape: Shape, corners: np.ndarray) -> Pieces:
    """From the lowest vertex to the far faces, or if that makes a poor piece, from the centre."""
    faces = [corners[:, face] for face in shape.faces]
    triangles = np.hstack([halves(points, f) if f.shape[1] == 4 else f[:, None] for f in faces])
    apexes, is_proper = corners.min(axis=1), _is_proper(triangles)
    is_base = is_proper & (triangles != apexes[:, None, None]).all(axis=2)
    shares = _shares(points, points[apexes], triangles)
    poor = np.flatnonzero((is_base & ~(shares > _POOR_PIECE)).any(axis=1) | ~is_base.any(axis=1))
    centres = points[corners[poor]].mean(axis=1)
    apexes[poor], is_base[poor] = len(points) + np.arange(len(poor)), is_proper[poor]
    is_folded = is_base[poor] & ~(_shares(points, centres, triangles[poor]) > 0)
    for centre in centres[is_folded.any(axis=1) | ~is_base[poor].any(axis=1)]:
        raise InputError(f"the cell at {point_text(centre)} is flat, or too twisted to be split.")
    parents, which = np.nonzero(is_base)
    return Pieces(np.column_stack([apexes[parents], triangles[parents, which]]), parents, centres)


def _shares(points: np.ndarray, apexes: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """The signed volume of the cone over each triangle, as a share of its cell's."""
    volumes = np.empty(triangles.shape[:2])
    for index in range(triangles.shape[1]):
        a, b, c = points[triangles[:, index].T] - apexes
        volumes[:, index] = np.einsum("ij,ij->i", np.cross(a, b), c)
    with np.errstate(all="ignore"):
        return volumes / volumes.sum(axis=1, keepdims=True)


def _is_proper(triangles: np.ndarray) -> np.ndarray:
    """A cell may repeat a node, as a hexahedron that is collapsed to a wedge does."""
    return (triangles != np.roll(triangles, 1, axis=-1)).all(axis=-1)
