"""What a mesh file holds, and the way from there to a checked `Geometry`."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError, point_text
from ..inputs.validation import MAX_CELLS
from .simplices import Geometry, Group


@dataclass
class Content:
    """Blocks of simplices by dimension, and by (dimension, group number), as rows of `points`."""

    points: np.ndarray
    elements: dict[int, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    groups: dict[tuple[int, int], list[np.ndarray]] = field(
        default_factory=lambda: defaultdict(list)
    )
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    other_kinds: set[str] = field(default_factory=set)
    remarks: list[str] = field(default_factory=list)


class Numbering:
    """From a file's own numbers for its nodes, which may start anywhere and have gaps, to rows."""

    def __init__(self, numbers: np.ndarray) -> None:
        self.order = np.argsort(numbers, kind="stable")
        self._numbers = numbers[self.order]
        for number in self._numbers[1:][np.diff(self._numbers) == 0]:
            raise InputError(f"the file is damaged (node {number} is defined twice).")

    def rows(self, numbers: np.ndarray) -> np.ndarray:
        """In the points as `order` sorts them."""
        rows = np.searchsorted(self._numbers, numbers).clip(max=len(self._numbers) - 1)
        for number in numbers[self._numbers[rows] != numbers]:
            raise InputError(
                f"the file is damaged (an element uses node {number}, which is missing)."
            )
        return rows


def unsupported(kinds: set[str]) -> str:
    return (
        f"it has {', '.join(sorted(kinds))} elements. "
        "Only first-order lines, triangles and tetrahedra are supported."
    )


def geometry_of(content: Content) -> Geometry:
    if content.other_kinds:
        raise InputError(unsupported(content.other_kinds))
    dimension = max(content.elements, default=0)
    if dimension == 0:
        raise InputError("it holds no cells.")
    # Format 2.2 repeats a cell for each of its groups.
    listed = np.concatenate(content.elements[dimension])
    if len(listed) > MAX_CELLS:
        raise InputError(f"it has more than the limit of {MAX_CELLS:,} cells.")
    cells = listed[np.sort(np.unique(_rows(listed), return_index=True)[1])]
    used = np.unique(cells)
    renumber = np.full(len(content.points), -1)
    renumber[used] = np.arange(len(used))
    geometry = Geometry(_flat_points(content.points[used], dimension), renumber[cells])
    longest = np.linalg.norm(geometry.edges(), axis=2).max(axis=1)
    for cell in np.flatnonzero(geometry.volumes <= 1e-13 * longest**dimension):
        raise InputError(f"the cell at {point_text(geometry.centres[cell])} has no volume.")
    for (dim, number), blocks in sorted(content.groups.items()):
        name, members = content.names.get((dim, number), ""), np.concatenate(blocks)
        if dim == dimension:
            inside = np.flatnonzero(np.isin(_rows(cells), _rows(members)))
            geometry.cell_groups.append(Group(number, name, inside))
        elif dim == dimension - 1:
            geometry.add_facet_group(number, name, renumber[members])
    geometry.remarks = content.remarks + _remarks(content, renumber, dimension)
    return geometry


def _remarks(content: Content, renumber: np.ndarray, dimension: int) -> list[str]:
    lower = [block for dim in range(1, dimension) for block in content.elements[dim]]
    stray = sum(int((renumber[block] < 0).any(axis=1).sum()) for block in lower)
    remark = (
        f"mesh.file: {stray} lines or faces touch no {dimension}D cell and are left out. "
        "Gmsh saves only elements in physical groups: is the group of a part missing?"
    )
    return [remark] if stray else []


def _flat_points(points: np.ndarray, dimension: int) -> np.ndarray:
    if not np.isfinite(points).all():
        raise InputError("a node has a coordinate that is not finite.")
    spread = np.ptp(points, axis=0)
    if (spread[dimension:] > 1e-10 * spread.max()).any():
        where = "x axis" if dimension == 1 else "xy plane"
        raise InputError(
            f"its cells are {dimension}D but not parallel to the {where}. "
            "Gmsh saves only elements in physical groups: is the group of the body missing?"
        )
    return np.ascontiguousarray(points[:, :dimension], dtype=float)


def _rows(simplices: np.ndarray) -> np.ndarray:
    """One comparable value per simplex, whatever the order of its vertices."""
    rows = np.ascontiguousarray(np.sort(simplices, axis=1), dtype=np.int64)
    return rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel()
