"""The nodes of a Lagrange element on the whole mesh."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np

from .geometry import Geometry, row_keys


class Nodes:
    """The numbering of a Lagrange space's nodes: the vertices, then at degree 2 the midpoints.

    `of_cells` lists each cell's nodes, and `places` their barycentric coordinates. Discontinuous
    nodes are numbered cell by cell.
    """

    def __init__(self, geometry: Geometry, is_continuous: bool, degree: int) -> None:
        self._geometry, self.is_continuous, self.degree = geometry, is_continuous, degree
        cells, corners = geometry.cells, np.eye(geometry.dimension + 1)
        edges = np.array([*itertools.combinations(range(len(corners)), 2)])
        self.places = {
            0: corners.mean(axis=0, keepdims=True),
            1: corners,
            2: np.vstack([corners, corners[edges].mean(axis=1)]),
        }[degree]
        if not is_continuous:
            self.of_cells = np.arange(len(cells) * len(self.places)).reshape(len(cells), -1)
        elif degree == 1:
            self.of_cells = cells
        else:
            midpoints = np.unique(row_keys(cells[:, edges].reshape(-1, 2)), return_inverse=True)[1]
            midpoints = len(geometry.points) + midpoints.reshape(len(cells), -1)
            self.of_cells = np.hstack([cells, midpoints])
        self.count = int(self.of_cells.max()) + 1

    @cached_property
    def points(self) -> np.ndarray:
        geometry = self._geometry
        points = np.empty((self.count, geometry.dimension))
        points[self.of_cells] = self.places @ geometry.points[geometry.cells]
        return points

    @cached_property
    def on_axis(self) -> np.ndarray:
        geometry = self._geometry
        return geometry.is_axisymmetric & (abs(self.points[:, 0]) <= 1e-10 * geometry.extent)

    def sum(self, values: Any) -> np.ndarray:
        """Sum values over the cells around each node. They are per cell, or per cell and node."""
        values = np.asarray(values)
        each = np.broadcast_to(values[:, None] if values.ndim == 1 else values, self.of_cells.shape)
        return np.bincount(self.of_cells.ravel(), each.ravel(), self.count)

    def sum_on_facets(self, values: np.ndarray) -> np.ndarray:
        """Sum one value per boundary facet over the facets around each node."""
        cells, opposite = self._geometry.facet_owners
        each = values[:, None] * (self.places.T[opposite] == 0)
        return np.bincount(self.of_cells[cells].ravel(), each.ravel(), self.count)

    def interpolation(self, cell: int, place: np.ndarray) -> np.ndarray:
        """Return the value of every node's basis function at a barycentric point of a cell."""
        basis = place
        if self.degree == 2:
            pairs = itertools.combinations(place, 2)
            basis = np.array([*(place * (2 * place - 1)), *(4 * a * b for a, b in pairs)])
        return np.bincount(self.of_cells[cell], basis, self.count)
