"""The error of a coarse run in the unit square, against a fine one."""

import numpy as np
from scipy.interpolate import LinearNDInterpolator


def pressure_error(coarse: dict[str, np.ndarray], fine: dict[str, np.ndarray]) -> float:
    """The relative L1 error, by the fine mesh's vertices."""
    # Sheared, so that the Delaunay triangles are those of the mesh.
    shear = np.array([[1, 0], [-0.01, 1]])
    on_fine = LinearNDInterpolator(coarse["X"] @ shear, coarse["p"])(fine["X"] @ shear)
    return np.nanmean(abs(on_fine - fine["p"])) / abs(fine["p"]).mean()
