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

    def means_of(of_cells: np.ndarray) -> np.ndarray:
        return np.einsum("p...,p->p...", summed(of_cells), 1 / volumes)

    def in_two_rings(of_cells: np.ndarray) -> np.ndarray:
        return means_of(means_of(of_cells)[cells].mean(axis=1))

    def covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        products = in_two_rings(a[:, :, None] * b[:, None])
        return products - in_two_rings(a)[:, :, None] * in_two_rings(b)[:, None]

    # Without their means, little cancels in the covariances.
    x, mean = geometry.centres - geometry.points.mean(axis=0), values.mean(axis=0)
    volumes, flat = summed(np.ones(len(cells))), (values - mean).reshape(len(cells), -1)
    centroids, means = means_of(geometry.centres), means_of(flat)
    # The slope is fitted to two rings of cells. A thin part may have none across it.
    spans = geometry.points[cells] - geometry.centres[:, None]
    shift = 1e-6 * means_of(spans.transpose(0, 2, 1) @ spans)
    slopes = np.linalg.solve(covariance(x, x) + shift, products := covariance(x, flat))
    # It counts by the share of the variance that it explains, so that noise is not extrapolated.
    variances = (in_two_rings(flat**2) - in_two_rings(flat) ** 2).clip(min=1e-300)
    slopes *= np.minimum((slopes * products).sum(axis=1), variances)[:, None] / variances[:, None]
    found = means + np.einsum("pi,pij->pj", geometry.points - centroids, slopes)
    return found.reshape(count, *values.shape[1:]) + mean
