"""Prepares the triangles on which Matplotlib paints a field."""

import numpy as np

from ..paraview import Arrays

# Matplotlib blends the corners' colours and not their values, so large triangles show as stripes.
_FEWEST = 5000


def by_corner(arrays: Arrays, values: np.ndarray) -> np.ndarray:
    """Return values by cell and corner, from those or from values by vertex or by cell."""
    cells = arrays["cells"]
    if values.ndim == 1 and len(values) == len(arrays["X"]):
        return values[cells]
    return np.broadcast_to(values.reshape(len(cells), -1), cells.shape)


def subdivided(triangles: np.ndarray) -> np.ndarray:
    """Quarter the triangles until there are many. The array is triangles × corners × values."""
    while 0 < len(triangles) < _FEWEST:
        with_midpoints = np.hstack([triangles, (triangles + triangles[:, [1, 2, 0]]) / 2])
        children = with_midpoints[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]]
        triangles = children.reshape(-1, *triangles.shape[1:])
    return triangles
