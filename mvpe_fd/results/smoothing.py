"""Recovers values at the vertices from those in the cells, within each part of the tissue."""

import numpy as np

from ..mesh.geometry import Geometry
from .paraview import Arrays

CELL_LABELS = "mesh.part"  # an array that is equal in the cells of the same regions


def split_vertices(cells: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give a vertex a point for each label of its cells. The further points come last.

    Return the vertex of each point, and the points of each cell.
    """
    pairs, corners = np.unique(
        cells * (count := labels.max() + 1) + labels[:, None], return_inverse=True
    )
    vertices = pairs // count
    order = np.argsort(np.diff(vertices, prepend=-1) == 0, kind="stable")
    return vertices[order], order.argsort()[corners].reshape(cells.shape)


def at_corners(arrays: Arrays, labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the values of the cells at the corners of each, smoothed among those of one label."""
    vertices, corners = split_vertices(arrays["cells"], labels)
    return smoothed(Geometry(arrays["X"][vertices], corners), values)[corners]


def smoothed(geometry: Geometry, values: np.ndarray) -> np.ndarray:
    """Return the values of the cells at the points. That is exact for a linear field.

    The mean of the cells round a point holds at their centroid, which on a side lies within the
    body. So it is extrapolated from there, or the stress on the surface would come out too low.
    """
    cells, count = geometry.cells, len(geometry.points)

    def summed(of_cells: np.ndarray) -> np.ndarray:
        columns = (of_cells.reshape(len(cells), -1) * geometry.volumes[:, None]).T
        sums = [np.bincount(cells.ravel(), own.repeat(cells.shape[1]), count) for own in columns]
        return np.column_stack(sums).reshape(count, *of_cells.shape[1:])

    volumes = summed(np.ones((len(cells), 1)))
    centroids, means = (
        summed(v) / volumes for v in (geometry.centres, values.reshape(len(cells), -1))
    )
    offsets = centroids[cells] - centroids[cells].mean(axis=1, keepdims=True)
    moments, products = (summed(offsets.transpose(0, 2, 1) @ v) for v in (offsets, means[cells]))
    # A part that is one cell thick has no slope across it, which the shift then leaves at zero.
    spans = geometry.points[cells] - geometry.centres[:, None]
    shift = 1e-6 * summed(spans.transpose(0, 2, 1) @ spans)
    slopes = np.linalg.solve(moments + shift, products)
    found = means + np.einsum("pi,pij->pj", geometry.points - centroids, slopes)
    return found.reshape(count, *values.shape[1:])
