"""Turning a file's sets of elements, faces and nodes into groups of cells and of facets."""

from itertools import count

import numpy as np

from ..geometry import Geometry, Group
from .cell_shapes import SHAPES, halves, split
from .content import Label, MeshContent, joined

_INSIDE, _STRAY = -1, -2  # the facet index of a face inside the body, and of one off the body
_Found = list[tuple[Label, Group]]


def add_groups(
    geometry: Geometry,
    content: MeshContent,
    vertices: np.ndarray,
    parents: np.ndarray,
    originals: np.ndarray,
) -> None:
    """Set the geometry's cell groups and facet groups.

    `vertices` holds the vertex of each node or -1, `parents` the element of each cell, and
    `originals` the first copy of each element that the file repeats.
    """
    dimensions = content.dimensions_of(np.arange(content.size))
    facets, faces = _facets_of_faces(geometry, content, vertices)
    regions: _Found = []
    sides: _Found = []
    unused = []
    for label, parts in content.groups.items():
        ids = joined(parts)
        cells = _children(parents, originals[ids[dimensions[ids] == geometry.dimension]])
        pieces = facets[_children(faces, ids)]
        if len(cells):
            regions.append((label, Group(0, "", cells)))
        if (pieces != _STRAY).any():
            inside = 0 if label.is_outer else int((pieces == _INSIDE).sum())
            loose = int((pieces == _STRAY).sum())
            sides.append((label, Group(0, "", np.unique(pieces[pieces >= 0]), inside, loose)))
        elif not len(cells) and (label.name or not content.advice):
            unused.append(label.name or str(label.number))

    taken = {label.name.casefold() for label, _ in sides}
    corners = _face_corners(geometry, content, vertices, parents)
    for name, parts in content.point_sets.items():
        group = _facets_of_node_set(geometry, corners, vertices[joined(parts)])
        if len(group.members):
            sides.append((Label(f"nodes {name}" if name.casefold() in taken else name), group))
        else:
            unused.append(name)

    geometry.cell_groups = _numbered(regions, content, geometry.dimension)
    geometry.facet_groups = _numbered(sides, content, geometry.dimension - 1)
    if unused:
        names = ", ".join(unused[:20]) + (", …" if len(unused) > 20 else "")
        geometry.notes.append(f"Left out, as they cover no cell and no facet: the sets {names}.")


def _facets_of_faces(
    geometry: Geometry, content: MeshContent, vertices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Split the file's faces into simplices. Return each one's boundary facet and its face's id."""
    simplices, ids, strays = [np.zeros((0, geometry.dimension), dtype=int)], [], []
    for block in content.blocks:
        if SHAPES[block.shape].dimension == geometry.dimension - 1 and len(block.nodes):
            corners = vertices[block.corners]
            touches = (corners >= 0).all(axis=1)
            pieces = split(geometry.points, block.shape, corners[touches])
            simplices.append(pieces.simplices)
            ids.append(block.ids[touches][pieces.parents])
            strays.append(block.ids[~touches])
    found = geometry.find_facets(np.concatenate(simplices))
    facets = np.pad(found, (0, len(joined(strays))), constant_values=_STRAY)
    faces = joined(ids + strays)
    order = np.argsort(faces, kind="stable")
    return facets[order], faces[order]


def _children(parents: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Return the indices at which the sorted array `parents` holds any of the ids."""
    ids = np.unique(ids)
    starts, ends = np.searchsorted(parents, ids), np.searchsorted(parents, ids, "right")
    sizes = ends - starts
    return np.repeat(ends - sizes.cumsum(), sizes) + np.arange(sizes.sum())


def _face_corners(
    geometry: Geometry, content: MeshContent, vertices: np.ndarray, parents: np.ndarray
) -> np.ndarray:
    """Return the corners of each boundary facet, or of the quadrilateral that it is half of."""
    corners = np.column_stack([geometry.facets, geometry.facets[:, 0]])
    is_outer = np.zeros(content.size, dtype=bool)
    is_outer[parents[geometry.facet_owners[0]]] = True
    quads = [
        vertices[block.nodes[is_outer[block.ids]][:, face]]
        for block in content.blocks
        for face in SHAPES[block.shape].faces
        if len(face) == 4 and len(block.nodes)
    ]
    if quads:
        whole = np.concatenate(quads)
        found = geometry.find_facets(halves(geometry.points, whole).reshape(-1, 3))
        corners[found[found >= 0]] = whole.repeat(2, axis=0)[found >= 0]
    return corners


def _facets_of_node_set(geometry: Geometry, corners: np.ndarray, members: np.ndarray) -> Group:
    """Return the group of the facets whose corners are all in a node set."""
    is_member = np.zeros(len(geometry.points), dtype=bool)
    is_member[members[members >= 0]] = True
    facets = np.flatnonzero(is_member[corners].all(axis=1))
    is_member[geometry.facets[facets]] = False
    return Group(0, "", facets, loose=int(is_member.sum()))


def _numbered(found: _Found, content: MeshContent, dimension: int) -> list[Group]:
    """Give the groups their names and numbers. Those without a number follow the others."""
    spare = count(1 + max((label.number or 0 for label, _ in found), default=0))
    groups = []
    for label, group in found:
        number = next(spare) if label.number is None else label.number
        name = label.name or content.names.get((dimension, number), "")
        groups.append(group._replace(number=number, name=name))
    return sorted(groups, key=lambda group: group.number)
