"""Converting the content of a mesh file into a checked mesh of simplices."""

from collections import Counter

import numpy as np

from ...case.settings import MAX_CELLS
from ...errors import InputError, point_text
from ..geometry import Geometry, row_keys
from ..joints import is_folded, overlap_of_pieces, unjoined
from .cell_shapes import SHAPES, split
from .content import MeshContent, damaged, joined
from .groups import add_groups


def geometry_of(content: MeshContent, merge: bool | None) -> tuple[Geometry, np.ndarray]:
    """Return the mesh with straight cells, and the element that each cell was split from."""
    blocks = [block for block in content.blocks if len(block.nodes) and not block.is_marker]
    dimension = content.dimension
    if dimension == 0:
        raise InputError(" ".join(["it holds no cells.", *content.remarks]))
    count = sum(map(len, content.points))
    if any(block.nodes.min() < 0 or block.nodes.max() >= count for block in blocks):
        raise damaged("an element uses a node that is missing")
    if merge:
        content.merge_nodes()
    points, body = np.concatenate(content.points), content.body
    is_used = np.zeros(len(points), dtype=bool)
    for block in body:
        is_used[block.nodes] = True
    _require_flat(points[is_used], dimension, content.advice)
    points = points[:, :dimension]

    # Gmsh 2.2 repeats a cell for each of its groups. `originals` maps each copy to the first.
    originals, cells, parents, counts = np.arange(content.size), [], [], {}
    for shape in dict.fromkeys(block.shape for block in body):
        corners = np.concatenate([block.corners for block in body if block.shape == shape])
        ids = joined([block.ids for block in body if block.shape == shape])
        _, first, twin = np.unique(row_keys(corners), return_index=True, return_inverse=True)
        originals[ids] = ids[first[twin]]
        counts[shape] = len(first)
        kept = np.sort(first)
        pieces = split(points, shape, corners[kept])
        points = np.concatenate([points, pieces.new_points])
        cells.append(pieces.simplices)
        parents.append(ids[kept][pieces.parents])
    if sum(map(len, cells)) > MAX_CELLS:
        raise InputError(f"it has more than the limit of {MAX_CELLS:,} cells.")

    order = np.argsort(joined(parents), kind="stable")
    simplices = np.concatenate(cells)[order]
    is_vertex = np.bincount(simplices.ravel(), minlength=len(points)) > 0
    vertices = np.where(is_vertex, is_vertex.cumsum() - 1, -1)
    geometry = Geometry(np.ascontiguousarray(points[is_vertex]), vertices[simplices])
    flat = geometry.centres[geometry.volumes <= 1e-13 * geometry.diameters**dimension]
    if len(flat):
        raise InputError(f"the cell at {point_text(flat[0])} has no volume.")
    geometry.notes = _notes_on_splitting(counts, geometry) + content.notes
    geometry.remarks = list(content.remarks)
    _require_one_body(geometry, merge)
    _note_unused_elements(content, geometry, is_used)
    add_groups(geometry, content, vertices, joined(parents)[order], originals)
    return geometry, joined(parents)[order]


def _require_flat(points: np.ndarray, dimension: int, advice: str) -> None:
    """Refuse a 2D mesh that is not parallel to the xy plane, or a 1D mesh to the x axis."""
    if not np.isfinite(points).all():
        raise InputError("a node has a coordinate that is not finite.")
    spread = np.ptp(points, axis=0)
    if (spread[dimension:] > 1e-10 * spread.max()).any():
        what, where = ("lines", "x axis") if dimension == 1 else ("a surface", "xy plane")
        raise InputError(
            f"it holds only {what}: its cells are {dimension}D but not parallel to the {where}. "
            + (advice or "Fill it with cells first, with Gmsh or TetGen for instance.")
        )


def _require_one_body(geometry: Geometry, merge: bool | None) -> None:
    """Refuse cells that overlap, and parts that touch unless `merge` says to keep them apart."""
    if is_folded(geometry):
        raise InputError("some cells overlap or are inside out. Mesh the body again.")
    if (point := overlap_of_pieces(geometry)) is not None:
        raise InputError(
            f"two parts overlap, as at {point_text(point)}. Mesh them as one body; in Gmsh, "
            "BooleanFragments does that."
        )
    if merge is not False and len(places := unjoined(geometry)):
        join = (
            "Their nodes do not match, so mesh them as one body, as Gmsh's BooleanFragments does"
            if merge
            else "Set mesh.merge = true to join them"
        )
        raise InputError(
            f"cells touch without sharing a face, as at {point_text(places[0])}. {join}. "
            "With mesh.merge = false they stay apart, and neither force nor fluid crosses."
        )


def _notes_on_splitting(counts: dict[str, int], geometry: Geometry) -> list[str]:
    dimension = geometry.dimension
    others = {s: count for s, count in counts.items() if SHAPES[s].corners > dimension + 1}
    pieces = len(geometry.cells) - sum(counts.values()) + sum(others.values())
    simplices = SHAPES["triangle" if dimension == 2 else "tetra"].counted(pieces)
    return [f"Split into {simplices}: {_listing(others)}."] if others else []


def _note_unused_elements(content: MeshContent, geometry: Geometry, is_used: np.ndarray) -> None:
    stray: Counter[str] = Counter()
    attached: Counter[str] = Counter()
    for block in content.blocks:
        if 0 < SHAPES[block.shape].dimension < geometry.dimension and not block.is_marker:
            touches = is_used[block.corners].all(axis=1)
            stray[block.shape] += int((~touches).sum())
            attached[block.shape] += int(touches.sum())
    if stray.total():
        text = f"Left out, as not part of a {geometry.dimension}D cell: {_listing(stray)}."
        if content.advice:
            geometry.remarks.append(f"mesh.file: {text} {content.advice}")
        else:
            geometry.notes.append(text)
    if attached.total() and not content.advice:
        geometry.notes.append(f"Kept only to mark sides, without stiffness: {_listing(attached)}.")
    if count := int((~is_used).sum()):
        nodes = "nodes" if count > 1 else "node"
        geometry.notes.append(f"Left out, as not part of a cell: {count} stray {nodes}.")
        if content.is_open_ended and not stray.total():
            geometry.remarks.append(f"mesh.file: {count} node(s) are unused: is it truncated?")


def _listing(counts: dict[str, int]) -> str:
    return " and ".join(SHAPES[shape].counted(n) for shape, n in counts.items() if n)
