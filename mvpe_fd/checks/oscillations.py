"""How much stabilisation a mesh needs, and how much a problem's choice gives it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..meshes.geometry import Geometry
from ..parallel import anywhere, from_all, largest
from ..physics.elastic_moduli import effective_viscosity

CellValues = Mapping[str, np.ndarray]
_NOTICEABLE_CREEP = 0.01  # the overshoot is a few tenths of this share


def needed_beta(geometry: Geometry, material: CellValues, dt: float) -> np.ndarray:
    """In each cell, the least β for which κ + β reaches the B of "auto" in every direction."""
    largest = geometry.edge_spreads[:, -1]
    return np.maximum(0, largest * _per_edge_square(geometry, material, dt) - material["kappa"])


def isotropic_beta(
    beta: float | str, geometry: Geometry, material: CellValues, dt: float
) -> np.ndarray:
    """The mean eigenvalue of B in each cell."""
    if beta == "auto":
        mean_square = geometry.edge_squares / geometry.dimension
        return mean_square * _per_edge_square(geometry, material, dt)
    if beta == "paper":
        viscosity = material["mu1"] + material["mu2"]
        return np.maximum(0, geometry.diameter**2 / (4 * viscosity) - material["kappa"])
    return np.full(len(geometry.cells), float(beta))


def may_oscillate_later(geometry: Geometry, material: CellValues, dt: float, end: float) -> bool:
    """Whether the tissue creeps where it needs stabilising, so that the paper's term fades."""
    viscous_share = (material["mu1"] + material["mu2"]) / effective_viscosity(material, dt)
    creeps = np.maximum(viscous_share, material["alpha"] * end) > _NOTICEABLE_CREEP
    return bool(creeps.any() and (creeps & (needed_beta(geometry, material, dt) > 0)).any())


def shortfall(
    beta: float | str,
    geometry: Geometry,
    material: CellValues,
    dt: float,
    end: float,
    comm: Any = None,
) -> str | None:
    """A warning if the chosen β lets the pressure oscillate, in steps of dt up to `end`."""
    if beta == "auto":
        return None
    needed = needed_beta(geometry, material, dt)
    is_enough = not anywhere(
        comm, isotropic_beta(beta, geometry, material, dt) < needed * (1 - 1e-9)
    )
    fades = end > dt and anywhere(comm, may_oscillate_later(geometry, material, dt, end))
    later = (
        "oscillations can return, whatever the number, as this tissue creeps under a held load. "
        'Use beta = "auto", which prevents that.'
    )
    if is_enough:
        return (
            f"method.beta = {beta!r} is enough for the first step. Later, {later}"
            if fades
            else None
        )
    return (
        f"method.beta = {beta!r} is too small for this mesh and step: the pressure may oscillate. "
        f"beta = {_round_up(largest(comm, needed))} would do"
    ) + (f" for the first step. Later, {later}" if fades else ', as would "auto".')


def near_facets(geometry: Geometry, facets: np.ndarray) -> np.ndarray:
    """A mask of the vertices within two cells of the masked facets."""
    near = np.isin(np.arange(len(geometry.points)), geometry.facets[facets])
    for _ in range(2):
        near[geometry.cells[near[geometry.cells].any(axis=1)]] = True
    return near


def thin_layer(
    geometry: Geometry, near: np.ndarray, material: CellValues, dt: float, comm: Any
) -> str:
    """A warning for P1 strain, which cannot jump with the stiffness `near` a drained side."""
    stiffness, softest = effective_viscosity(material, dt), np.full(len(near), np.inf)
    np.minimum.at(softest, geometry.cells, stiffness[:, None])
    softest[near] = np.min(from_all(comm, softest[near]), axis=0)
    jumps = (near[geometry.cells] & (stiffness[:, None] > 2 * softest[geometry.cells])).any(axis=1)
    return anywhere(comm, jumps.any() and needed_beta(geometry, material, dt)[jumps] > 0) * (
        'method.strain = "P1": the stiffness jumps within three cells of a drained side, where the '
        'pressure can then overshoot by a tenth. Use "DG0", or refine the mesh there.'
    )


def _per_edge_square(geometry: Geometry, material: CellValues, dt: float) -> np.ndarray:
    return 1 / (2 * (geometry.dimension + 1) * effective_viscosity(material, dt))


def _round_up(value: float) -> str:
    unit = 10 ** (np.floor(np.log10(value)) - 2)
    return f"{np.ceil(value / unit) * unit:.3g}"
