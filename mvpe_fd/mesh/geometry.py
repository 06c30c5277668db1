"""A simplex mesh with its groups."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np


class Group(NamedTuple):
    """A named or numbered set of cells, or of boundary facets.

    The file's set may have held more: `inside` counts its interior facets, and `loose` its nodes
    or faces that belong to no facet of the body.
    """

    number: int
    name: str
    members: np.ndarray
    inside: int = 0
    loose: int = 0

    def __str__(self) -> str:
        return f"{self.name} ({self.number})" if self.name else str(self.number)


@dataclass(eq=False)
class Geometry:
    """A mesh of simplices: `points` holds the coordinates, and `cells` the vertices of each.

    If it comes from halving the edges of another mesh, that one is `coarser`. The corners of its
    tetrahedra are ordered so that the new inner edge joins the midpoints of the edges 01 and 23.
    """

    points: np.ndarray
    cells: np.ndarray
    cell_groups: list[Group] = field(default_factory=list)
    facet_groups: list[Group] = field(default_factory=list)
    is_axisymmetric: bool = False
    remarks: list[str] = field(default_factory=list)  # warnings about its file
    notes: list[str] = field(default_factory=list)  # what was changed or left out of its file
    coarser: "Geometry | None" = None
    moved_from: "tuple[Geometry, Any] | None" = None  # before `mesh.conform`, and what that used

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @cached_property
    def extent(self) -> float:
        return float(np.ptp(self.points, axis=0).max())

    @cached_property
    def centres(self) -> np.ndarray:
        return self.points[self.cells].mean(axis=1)

    @cached_property
    def volumes(self) -> np.ndarray:
        corners = self.points[self.cells]
        spans = corners[:, 1:] - corners[:, :1]
        return np.abs(np.linalg.det(spans)) / math.factorial(self.dimension)

    @cached_property
    def true_volumes(self) -> np.ndarray:
        """The volume of each cell, or in axisymmetry of the ring that it sweeps out."""
        return self.volumes * (2 * np.pi * self.centres[:, 0] if self.is_axisymmetric else 1)

    @cached_property
    def on_axis(self) -> np.ndarray:
        """Whether each vertex lies on the axis of an axisymmetric mesh."""
        return self.is_axisymmetric & (abs(self.points[:, 0]) <= 1e-10 * self.extent)

    @cached_property
    def facet_areas(self) -> np.ndarray:
        inverse_heights = np.linalg.norm(self._inward_gradients(), axis=1)
        return self.dimension * self.volumes[self.facet_owners[0]] * inverse_heights

    @cached_property
    def true_facet_areas(self) -> np.ndarray:
        """The area of each boundary facet, or in axisymmetry of the ring that it sweeps out."""
        radii = self.facet_centres[:, 0]
        return self.facet_areas * (2 * np.pi * radii if self.is_axisymmetric else 1)

    @cached_property
    def facet_heights(self) -> np.ndarray:
        """The height of the cell behind each boundary facet."""
        return self.dimension * self.volumes[self.facet_owners[0]] / self.facet_areas

    @cached_property
    def facet_sizes(self) -> np.ndarray:
        """The length of each boundary facet. In 3D it is the side of a square of twice its area."""
        return np.sqrt(2 * self.facet_areas) if self.dimension == 3 else self.facet_areas

    def _inward_gradients(self) -> np.ndarray:
        """Return the gradient of the hat function of the corner opposite each boundary facet."""
        cells, corners = self.facet_owners
        return self.hat_gradients(cells)[np.arange(len(cells)), corners]

    def edges(self) -> np.ndarray:
        """The edge vectors of each cell: cells × edges × dimension."""
        heads, tails = np.triu_indices(self.dimension + 1, 1)
        return self.points[self.cells[:, heads]] - self.points[self.cells[:, tails]]

    @cached_property
    def edge_spreads(self) -> np.ndarray:
        """The eigenvalues of Σ e⊗e over each cell's edges e, in ascending order."""
        edges = self.edges()
        return np.linalg.eigvalsh(np.einsum("cei,cej->cij", edges, edges))

    @cached_property
    def edge_squares(self) -> np.ndarray:
        """The sum of |e|² over each cell's edges."""
        return (self.edges() ** 2).sum(axis=(1, 2))

    @cached_property
    def hat_squares(self) -> np.ndarray:
        """The squared gradient of each barycentric coordinate: cells × corners."""
        return (self.hat_gradients(np.arange(len(self.cells))) ** 2).sum(axis=2)

    @cached_property
    def diameters(self) -> np.ndarray:
        lengths = np.zeros(len(self.cells))
        for heads, tails in itertools.combinations(self.cells.T, 2):
            edge = np.linalg.norm(self.points[heads] - self.points[tails], axis=1)
            lengths = np.maximum(lengths, edge)
        return lengths

    @cached_property
    def diameter(self) -> float:
        """The largest cell diameter."""
        return float(self.diameters.max())

    @cached_property
    def neighbours(self) -> np.ndarray:
        """For each cell and corner, the cell across the opposite facet, or -1."""
        corners = self.dimension + 1
        facets = row_keys(self.cells[:, _facet_corners(corners)].reshape(-1, corners - 1))
        order = np.argsort(facets, kind="stable")
        twins = np.flatnonzero(np.diff(facets[order]) == 0)
        across = np.full(len(facets), -1)
        across[order[twins]] = order[twins + 1] // corners
        across[order[twins + 1]] = order[twins] // corners
        return across.reshape(-1, corners)

    @cached_property
    def facet_owners(self) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each boundary facet, and that cell's corner opposite the facet."""
        cells, corners = np.nonzero(self.neighbours < 0)
        return cells, corners

    @cached_property
    def facets(self) -> np.ndarray:
        """The vertices of each boundary facet."""
        cells, corners = self.facet_owners
        return self.cells[cells[:, None], _facet_corners(self.dimension + 1)[corners]]

    @cached_property
    def facet_centres(self) -> np.ndarray:
        return self.points[self.facets].mean(axis=1)

    @cached_property
    def facet_normals(self) -> np.ndarray:
        inwards = self._inward_gradients()
        return -inwards / np.linalg.norm(inwards, axis=1, keepdims=True)

    @cached_property
    def pieces(self) -> np.ndarray:
        """A label per vertex that is constant on each connected piece of the mesh."""
        # scipy.sparse could do this, but importing it would delay every report of bad input.
        labels = np.arange(len(self.points))
        while True:
            roots = labels[self.cells]
            lowest = roots.min(axis=1)
            if (roots == lowest[:, None]).all():
                return labels
            np.minimum.at(labels, roots.ravel(), np.repeat(lowest, roots.shape[1]))
            while (labels != labels[labels]).any():
                labels = labels[labels]

    def within_two_cells(self, vertices: np.ndarray) -> np.ndarray:
        """Return the mask of the cells that touch some vertices, or touch a cell that does."""
        near = vertices.copy()
        near[self.cells[vertices[self.cells].any(axis=1)]] = True
        return near[self.cells].any(axis=1)

    def scaled(self, factor: float) -> "Geometry":
        """Return the mesh with all its coordinates multiplied by a factor."""
        coarser = self.coarser and self.coarser.scaled(factor)
        return replace(self, points=factor * self.points, coarser=coarser)

    def part(self, cells: np.ndarray) -> "Geometry":
        """Return a submesh without groups, which keeps the whole mesh's `points` and `diameter`."""
        part = Geometry(self.points, self.cells[cells], is_axisymmetric=self.is_axisymmetric)
        part.diameter = self.diameter
        return part

    def hat_gradients(self, cells: np.ndarray) -> np.ndarray:
        """The gradients of the barycentric coordinates: cells × corners × dimension."""
        corners = self.points[self.cells[cells]]
        gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
        return np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)

    def locate(self, point: np.ndarray) -> tuple[int, np.ndarray] | None:
        """Return the cell that holds a point and its barycentric coordinates, or None outside."""
        near = np.flatnonzero(np.linalg.norm(self.centres - point, axis=1) <= self.diameter)
        if not len(near):
            return None
        offsets = point - self.centres[near]
        weights = np.einsum("cij,cj->ci", self.hat_gradients(near), offsets)
        weights += 1 / (self.dimension + 1)
        best = weights.min(axis=1).argmax()
        if weights[best].min() < -1e-6:
            return None
        # Round-off is set to zero, so that a probe on a side sees only that side's values.
        return int(near[best]), np.where(abs(weights[best]) < 1e-13, 0, weights[best])

    def find_facets(self, simplices: np.ndarray) -> np.ndarray:
        """Return the index of the boundary facet that has each row of vertices, or -1."""
        keys = row_keys(np.concatenate([self.facets, simplices]))
        own, sought = np.split(keys, [len(self.facets)])
        order = np.argsort(own)
        found = order[np.searchsorted(own[order], sought).clip(max=len(own) - 1)]
        return np.where(own[found] == sought, found, -1)


def search_tree(points: np.ndarray) -> Any:
    """Return a k-d tree of the points."""
    from scipy.spatial import KDTree  # slow to import

    # Balancing the tree crashes once compiled kernels have switched off denormal numbers.
    return KDTree(points, balanced_tree=False, compact_nodes=False)


def labels_of(masks: Iterable[np.ndarray], count: int) -> np.ndarray:
    """Return a number for each of `count` items, which is equal for those in the same masks."""
    labels = np.zeros(count, dtype=int)
    for mask in masks:
        labels = np.unique(2 * labels + mask, return_inverse=True)[1]
    return labels


def row_keys(rows: np.ndarray) -> np.ndarray:
    """Return an integer for each row, which is equal for rows with the same set of vertices."""
    keys, base = np.zeros(len(rows), dtype=np.int64), int(rows.max(initial=0)) + 1
    for column in np.sort(rows, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def _facet_corners(corners: int) -> np.ndarray:
    return np.array([[j for j in range(corners) if j != i] for i in range(corners)])
