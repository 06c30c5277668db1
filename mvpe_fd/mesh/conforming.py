"""Moves vertices onto the edges of regions, so that no cell lies across one."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .geometry import Geometry, labels_of, row_keys

Condition = Callable[[np.ndarray], np.ndarray]  # whether it holds at each of some points
# The share of its volume that a cell must keep: at first, and where no such move is found.
_LEAST_VOLUMES = (0.4, 0.15)
_BEND = 0.05  # a vertex may slide along a side or an interface that turns by about 6° there
_HALVINGS, _ROUNDS = 40, 3
_ON_IT = 1e-9  # of the smallest cell's size
_SAMPLES = np.linspace(1e-6, 1 - 1e-6, 11)  # along an edge, which a thin layer may cut twice
_LARGEST_ERROR = 0.05  # of a region's volume, without a warning


def conformed(
    geometry: Geometry, regions: Mapping[str, Sequence[Condition]], sides: Sequence[Condition]
) -> Geometry:
    """Return the mesh with vertices on the edge of each of the `regions`, which are by their keys.

    A region has its comparisons, so that a corner gets a vertex, and then its whole condition. The
    body, the mesh's groups and the `sides` keep their shapes.
    """
    points, remarks = geometry.points.copy(), list(geometry.remarks)
    in_cells = [np.isin(np.arange(len(geometry.cells)), g.members) for g in geometry.cell_groups]
    on_facets = [np.isin(np.arange(len(geometry.facets)), g.members) for g in geometry.facet_groups]
    on_facets += [holds(geometry.facet_centres) for holds in sides]
    edges = _edges(geometry.cells)
    for conditions in regions.values():
        for holds in conditions:
            stars = _Stars(geometry.cells, in_cells), _Stars(geometry.facets, on_facets)
            for least in _LEAST_VOLUMES:
                for _ in range(_ROUNDS):
                    if not _move_onto(holds, points, geometry, edges, least, *stars):
                        break
            in_cells.append(holds(points[geometry.cells].mean(axis=1)))
    moved = dataclasses.replace(geometry, points=points, remarks=remarks, coarser=None)
    for key, (*_, holds) in regions.items():
        true, taken = _true_volume(holds, moved), moved.volumes @ holds(moved.centres)
        if abs(taken - true) > _LARGEST_ERROR * true > 0:
            remarks.append(
                f"{key}: even with mesh.conform, its cells have {taken / true:.0%} of its volume. "
                "Refine or grade the mesh there."
            )
    return moved


def _true_volume(holds: Condition, geometry: Geometry) -> float:
    """Estimate it from random points in each cell."""
    corners, random = geometry.points[geometry.cells], np.random.default_rng(0)
    count, inside = max(8, min(200_000 // len(corners), 2000)), 0
    for _ in range(count):
        weights = random.dirichlet(np.ones(corners.shape[1]), len(corners))
        inside += geometry.volumes @ holds(np.einsum("ck,ckd->cd", weights, corners))
    return inside / count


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
    holds: Condition,
    points: np.ndarray,
    before: Geometry,
    edges: np.ndarray,
    least: float,
    cells: _Stars,
    facets: _Stars,
) -> bool:
    """Slide one end of each cut edge to the cut, nearest first. Return whether any has moved."""
    shifts = _ON_IT * before.diameters.min() * np.eye(before.dimension)
    is_placed = np.any([holds(points + own) != holds(points - own) for own in shifts], axis=0)
    moves, targets = _moves(holds, points, edges[~is_placed[edges].all(axis=1)])
    moves, targets = moves[~is_placed[moves[:, 0]]], targets[~is_placed[moves[:, 0]]]
    # In single precision, round-off does not decide between the two ends of a halved edge.
    distances = np.linalg.norm(targets - points[moves[:, 0]], axis=1).astype(np.float32)
    has_moved = np.zeros(len(points), dtype=bool)
    for index in np.lexsort([holds(points[moves[:, 0]]), distances]):
        (vertex, _), target = moves[index], targets[index]
        is_as_it_was = not has_moved[moves[index]].any()
        if is_as_it_was and _may_move(vertex, target, points, before.points, least, cells, facets):
            points[vertex], has_moved[vertex] = target, True
    return bool(has_moved.any())


def _edges(cells: np.ndarray) -> np.ndarray:
    edges = cells[:, np.transpose(np.triu_indices(cells.shape[1], 1))].reshape(-1, 2)
    return edges[np.unique(row_keys(edges), return_index=True)[1]]


def _moves(
    holds: Condition, points: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each edge that is cut, in both directions, and the first cut along it."""
    starts, ends = points[edges.T]
    found = np.column_stack([holds(starts + s * (ends - starts)) for s in _SAMPLES])
    is_cut = found.any(axis=1) & ~found.all(axis=1)
    edges, found = (np.vstack([own[is_cut], own[is_cut, ::-1]]) for own in (edges, found))
    beyond, (starts, ends) = (found != found[:, :1]).argmax(axis=1), points[edges.T]
    inner, outer = (_SAMPLES[beyond - (found[:, 0] == side), None] for side in (True, False))
    return edges, _crossings(holds, *(starts + s * (ends - starts) for s in (inner, outer)))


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
