"""The shapes of cells, by meshio's names, and their splitting into simplices."""

from typing import NamedTuple

import numpy as np

from ...errors import InputError, point_text

# A diagonal is avoided if its smaller triangle has under this fraction of the other diagonal's.
_POOR_HALF = 0.29  # not a round number, so that regular meshes give no ties
_POOR_PIECE = 0.02  # a tetrahedron with less of its cell's volume is a sliver


class Shape(NamedTuple):
    """A shape of cell. Its faces are oriented alike, and ordered as Abaqus' S1, S2 and so on."""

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
    """The simplices of split cells, the cell that each came from, and any vertices added."""

    simplices: np.ndarray
    parents: np.ndarray
    new_points: np.ndarray


def split(points: np.ndarray, shape: str, corners: np.ndarray) -> Pieces:
    """Split cells into simplices. Neighbours conform, as a face's diagonal depends on it alone."""
    if SHAPES[shape].corners == SHAPES[shape].dimension + 1:
        return Pieces(corners, np.arange(len(corners)), points[:0])
    if shape != "quad":
        return _tetrahedra(points, SHAPES[shape], corners)
    triangles = halves(points, corners)
    parents, which = np.nonzero(_is_proper(triangles))
    return Pieces(triangles[parents, which], parents, points[:0])


def halves(points: np.ndarray, quads: np.ndarray) -> np.ndarray:
    """Cut each quadrilateral through its lowest-numbered vertex, unless that makes a sliver."""
    quads = np.take_along_axis(quads, (quads.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    a, b, c, d = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))[quads.T]
    normal = np.cross(c - a, d - b)

    def area(p: np.ndarray, q: np.ndarray, r: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", np.cross(q - p, r - p), normal)

    own, other = np.minimum(area(a, b, c), area(a, c, d)), np.minimum(area(b, c, d), area(b, d, a))
    turns = own < _POOR_HALF * other
    if points.shape[1] == 2:  # in 2D no neighbour shares the diagonal, so take the shorter
        is_shorter = np.linalg.norm(d - b, axis=1) < 0.97 * np.linalg.norm(c - a, axis=1)
        turns |= is_shorter & (other > _POOR_HALF * own)
    quads[turns] = np.roll(quads[turns], 1, axis=1)
    return quads[:, [[0, 1, 2], [0, 2, 3]]]


def _tetrahedra(points: np.ndarray, shape: Shape, corners: np.ndarray) -> Pieces:
    """Split 3D cells into tetrahedra that join an apex to the triangles of the faces.

    The apex is the lowest-numbered vertex, or the cell's centre if that vertex gives a sliver.
    """
    faces = [corners[:, face] for face in shape.faces]
    triangles = np.hstack([halves(points, f) if f.shape[1] == 4 else f[:, None] for f in faces])
    apexes, is_proper = corners.min(axis=1), _is_proper(triangles)
    is_base = is_proper & (triangles != apexes[:, None, None]).all(axis=2)
    shares = _volume_fractions(points, points[apexes], triangles)
    poor = np.flatnonzero((is_base & ~(shares > _POOR_PIECE)).any(axis=1) | ~is_base.any(axis=1))
    centres = points[corners[poor]].mean(axis=1)
    apexes[poor] = len(points) + np.arange(len(poor))
    is_base[poor] = is_proper[poor]
    is_folded = is_base[poor] & ~(_volume_fractions(points, centres, triangles[poor]) > 0)
    bad = centres[is_folded.any(axis=1) | ~is_base[poor].any(axis=1)]
    if len(bad):
        raise InputError(f"the cell at {point_text(bad[0])} is flat, or too twisted to be split.")
    parents, which = np.nonzero(is_base)
    return Pieces(np.column_stack([apexes[parents], triangles[parents, which]]), parents, centres)


def _volume_fractions(points: np.ndarray, apexes: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return the signed volume of the tetrahedron on each triangle, over that of its cell."""
    volumes = np.empty(triangles.shape[:2])
    for index in range(triangles.shape[1]):
        a, b, c = points[triangles[:, index].T] - apexes
        volumes[:, index] = np.einsum("ij,ij->i", np.cross(a, b), c)
    with np.errstate(all="ignore"):
        return volumes / volumes.sum(axis=1, keepdims=True)


def _is_proper(triangles: np.ndarray) -> np.ndarray:
    """Return whether each triangle has three distinct vertices. Collapsed cells repeat some."""
    return (triangles != np.roll(triangles, 1, axis=-1)).all(axis=-1)
