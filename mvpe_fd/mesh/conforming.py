"""Moves vertices onto the edges of regions, so that no cell lies across one."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .geometry import Geometry, labels_of, row_keys

Condition = Callable[[np.ndarray], np.ndarray]  # whether it holds at each of some points
# The share of its volume that a cell must keep: at first, and where no such move is found.
_LEAST_VOLUMES = (0.4, 0.15)
_BEND = 0.05  # a vertex may slide along a side or an interface that turns by about 6° there
_HALVINGS = 40
_ON_IT = 1e-9  # of an edge's length
_UNREACHED = 0.05  # the share of a region's edge that may stay inside cells without a warning


def conformed(
    geometry: Geometry, regions: Mapping[str, Condition], sides: Sequence[Condition]
) -> Geometry:
    """Return the mesh with vertices on the edge of each of the `regions`, which are by their keys.

    The body, the mesh's groups and the `sides` keep their shapes.
    """
    points, remarks = geometry.points.copy(), list(geometry.remarks)
    in_cells = [np.isin(np.arange(len(geometry.cells)), g.members) for g in geometry.cell_groups]
    on_facets = [np.isin(np.arange(len(geometry.facets)), g.members) for g in geometry.facet_groups]
    on_facets += [holds(geometry.facet_centres) for holds in sides]
    for key, holds in regions.items():
        cells, facets = _Stars(geometry.cells, in_cells), _Stars(geometry.facets, on_facets)
        if (share := _move_onto(holds, points, geometry, cells, facets)) > _UNREACHED:
            remarks.append(
                f"mesh.conform: {share:.0%} of the edge of {key} still runs through cells, as no "
                "vertex there can move. Refine or grade the mesh there."
            )
        in_cells.append(holds(points[geometry.cells].mean(axis=1)))
    return dataclasses.replace(geometry, points=points, remarks=remarks, coarser=None)


class _Stars:
    """The cells, or the boundary facets, around each vertex. `masks` divide them into parts."""

    def __init__(self, simplices: np.ndarray, masks: Sequence[np.ndarray]) -> None:
        self._simplices, self._labels = simplices, labels_of(masks, len(simplices))
        order = simplices.argsort(axis=None)
        self._vertices, self._owners = simplices.ravel()[order], order // simplices.shape[1]

    def corners(self, vertex: int) -> np.ndarray:
        return self._simplices[self._around(vertex)]

    def keeps_its_parts(self, vertex: int, changes: np.ndarray) -> bool:
        """Whether these changes of the sizes around a vertex cancel within each part."""
        net = np.bincount(self._labels[self._around(vertex)], changes)
        return bool(abs(net).max(initial=0) <= _BEND * abs(changes).sum())

    def _around(self, vertex: int) -> np.ndarray:
        return self._owners[slice(*self._vertices.searchsorted([vertex, vertex + 1]))]


def _move_onto(
    holds: Condition, points: np.ndarray, before: Geometry, cells: _Stars, facets: _Stars
) -> float:
    """Slide one end of each edge that is cut to the cut, the shortest moves first.

    Return the share of these edges of which neither end could move.
    """
    edges = _cut_edges(before.cells, holds(points))
    targets = _crossings(holds, *points[edges.T])
    lengths = np.linalg.norm(np.subtract(*points[edges.T]), axis=1)
    distances = np.linalg.norm(points[edges] - targets[:, None], axis=2)
    is_placed = np.zeros(len(points), dtype=bool)
    is_placed[edges[distances < _ON_IT * lengths[:, None]]] = True
    # In single precision, round-off does not decide between the two ends of a halved edge.
    order = np.lexsort([np.tile([1, 0], len(edges)), distances.astype(np.float32).ravel()])
    for least in _LEAST_VOLUMES:
        for edge, end in zip(*np.divmod(order, 2), strict=True):
            if not is_placed[edges[edge]].any():
                vertex, target = edges[edge, end], targets[edge]
                if _may_move(vertex, target, points, before.points, least, cells, facets):
                    points[vertex], is_placed[vertex] = target, True
    return float((~is_placed[edges].any(axis=1)).sum() / max(len(edges), 1))


def _cut_edges(cells: np.ndarray, is_inside: np.ndarray) -> np.ndarray:
    """Return the edges whose first end is inside, and whose second is not."""
    cut = cells[is_inside[cells].any(axis=1) & ~is_inside[cells].all(axis=1)]
    ends = np.argwhere(~np.eye(cells.shape[1], dtype=bool))
    edges = cut[:, ends].reshape(-1, 2)
    edges = edges[is_inside[edges[:, 0]] & ~is_inside[edges[:, 1]]]
    return edges[np.unique(row_keys(edges), return_index=True)[1]]


def _crossings(holds: Condition, inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """Find by bisection where a condition ceases to hold between pairs of points."""
    for _ in range(_HALVINGS):
        middle = (inner + outer) / 2
        is_inside = holds(middle)[:, None]
        inner, outer = np.where(is_inside, middle, inner), np.where(is_inside, outer, middle)
    return outer


def _may_move(
    vertex: int,
    target: np.ndarray,
    points: np.ndarray,
    unmoved: np.ndarray,
    least: float,
    cells: _Stars,
    facets: _Stars,
) -> bool:
    """Whether the cells keep the share `least` of their volumes, and all parts their shapes."""

    def now_and_then(corners: np.ndarray) -> list[np.ndarray]:
        return [points[corners], np.where((corners == vertex)[..., None], target, points[corners])]

    corners = cells.corners(vertex)
    first, now, then = (
        np.linalg.det(_spans(x)) for x in (unmoved[corners], *now_and_then(corners))
    )
    if (then / first).min() < least or not cells.keeps_its_parts(vertex, abs(then) - abs(now)):
        return False
    spans = map(_spans, now_and_then(facets.corners(vertex)))
    now, then = (abs(np.linalg.det(own @ own.transpose(0, 2, 1))) ** 0.5 for own in spans)
    return facets.keeps_its_parts(vertex, then - now)


def _spans(corners: np.ndarray) -> np.ndarray:
    return corners[:, 1:] - corners[:, :1]
