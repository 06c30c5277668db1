"""How much stabilisation a mesh needs, and how much a problem's choice gives it."""

from collections.abc import Mapping

import numpy as np

from ..inputs.materials import effective_viscosity
from ..meshes.simplices import Geometry

CellValues = Mapping[str, np.ndarray]


def needed_beta(geometry: Geometry, material: CellValues, dt: float) -> np.ndarray:
    """In each cell, the least β for which κ + β reaches the B of "auto" in every direction."""
    edges = geometry.edges()
    largest = np.linalg.eigvalsh(np.einsum("cei,cej->cij", edges, edges))[:, -1]
    return np.maximum(0, largest * _per_edge_square(geometry, material, dt) - material["kappa"])


def isotropic_beta(
    beta: float | str, geometry: Geometry, material: CellValues, dt: float
) -> np.ndarray:
    """The mean eigenvalue of B in each cell."""
    if beta == "auto":
        mean_square = (geometry.edges() ** 2).sum(axis=(1, 2)) / geometry.dimension
        return mean_square * _per_edge_square(geometry, material, dt)
    if beta == "paper":
        viscosity = material["mu1"] + material["mu2"]
        return np.maximum(0, geometry.diameter**2 / (4 * viscosity) - material["kappa"])
    return np.full(len(geometry.cells), float(beta))


def shortfall(beta: float | str, geometry: Geometry, material: CellValues, dt: float) -> str | None:
    """A warning if the chosen β is too small for the mesh."""
    if beta == "auto":
        return None
    needed = needed_beta(geometry, material, dt)
    if (isotropic_beta(beta, geometry, material, dt) >= needed * (1 - 1e-9)).all():
        return None
    return (
        f"method.beta = {beta!r} is too small for this mesh and step: the pressure may oscillate. "
        f'beta = {_round_up(needed.max())} would do, as would "auto".'
    )


def _per_edge_square(geometry: Geometry, material: CellValues, dt: float) -> np.ndarray:
    return 1 / (2 * (geometry.dimension + 1) * effective_viscosity(material, dt))


def _round_up(value: float) -> str:
    unit = 10 ** (np.floor(np.log10(value)) - 2)
    return f"{np.ceil(value / unit) * unit:.3g}"
