"""When one step of the 1D scheme gives a pressure without oscillations.

The matrices are for n equal cells on (0, 1). `dt=None` gives the paper's bounds, which count only
the viscosity; a step gives the sharp ones, which count μ_eff.
"""

import math

import numpy as np

from ..errors import InputError, unknown_name
from ..schema.sections import Material
from .material_1d import Constants, constants


def critical_mesh_size(material: Material, dt: float | None = None) -> float:
    """2 √(μ κ): the largest h that needs no stabilisation."""
    m = constants(material)
    return 2 * math.sqrt(m.step_viscosity(dt) * m.kappa)


def beta_star(h: float, material: Material, dt: float | None = None) -> float:
    """max(0, h²/(4μ) − κ): the least β for cells of size h."""
    m = constants(material)
    viscosity = m.step_viscosity(dt)
    return max(0.0, h**2 / (4 * viscosity) - m.kappa) if viscosity else math.inf


def pressure_schur(
    n: int, material: Material, dt: float, beta: float = 0.0, strain: str = "DG0"
) -> np.ndarray:
    """The exact pressure matrix (κ + β) L + Δt D P⁻¹ Dᵀ of a step from rest, strain eliminated.

    The left end is clamped and sealed, the right end free and drained. The last row prescribes the
    pressure there; its column stays, because oscillations start from it.
    """
    if strain not in ("DG0", "P1"):
        raise unknown_name("strain", "choice", strain, ["DG0", "P1"])
    m, (mass, laplace, divergence) = constants(material), _matrices(n)
    elastic = divergence.T @ np.linalg.solve(mass, divergence) if strain == "P1" else laplace
    momentum = (
        m.rho / dt * mass + m.viscosity * laplace + (m.step_viscosity(dt) - m.viscosity) * elastic
    )
    coupling = divergence[:, 1:]
    schur = coupling @ np.linalg.solve(momentum[1:, 1:], coupling.T)
    return _drained((m.kappa + beta) * laplace + schur)


def three_point_schur(n: int, material: Material, beta: float = 0.0) -> np.ndarray:
    """The paper's approximation of `pressure_schur`: (κ + β) L + h/(4 (μ1 + μ2)) [1 2 1]."""
    m = _viscous(material)
    averaging = _assemble(n, np.ones((2, 2)) / (4 * n * m.viscosity))
    return _drained((m.kappa + beta) * _matrices(n)[1] + averaging)


def is_m_matrix(matrix: np.ndarray) -> bool:
    """No positive entry off the diagonal and none negative in the inverse, up to round-off."""
    off_diagonal = matrix - np.diag(np.diag(matrix))
    if off_diagonal.max() > 1e-11 * abs(matrix).max() or np.linalg.matrix_rank(matrix) < len(
        matrix
    ):
        return False
    inverse = np.linalg.inv(matrix)
    return bool(inverse.min() >= -1e-9 * inverse.max())


def momentum_matrix(n: int, material: Material, dt: float) -> np.ndarray:
    """The paper's P = ρ M + Δt (μ1 + μ2) L, free at x = 0 and clamped at x = 1."""
    m, (mass, laplace, _) = constants(material), _matrices(n)
    return (m.rho * mass + dt * m.viscosity * laplace)[:-1, :-1]


def fundamental_inverse(n: int, material: Material, dt: float) -> np.ndarray:
    """The paper's approximation of the inverse of `momentum_matrix`, by its Green's function."""
    m, x = _viscous(material), np.arange(n) / n
    nu = math.sqrt(m.rho / (dt * m.viscosity))
    distances = np.array([abs(x[:, None] - x), x[:, None] + x])
    if nu == 0:
        return (1 - distances).sum(axis=0) / (2 * dt * m.viscosity)
    # sinh(ν (1 − s)) / cosh(ν), in a form that cannot overflow
    waves = (np.exp(-nu * distances) - np.exp(-nu * (2 - distances))) / (1 + math.exp(-2 * nu))
    return nu / (2 * m.rho) * waves.sum(axis=0)


def _drained(matrix: np.ndarray) -> np.ndarray:
    matrix[-1, :-1] = 0
    return matrix


def _viscous(material: Material) -> Constants:
    m = constants(material)
    if m.viscosity == 0:
        raise InputError("material.mu1: the paper's approximation needs mu1 + mu2 > 0.")
    return m


def _matrices(n: int) -> list[np.ndarray]:
    """∫ φᵢ φⱼ, ∫ φᵢ′ φⱼ′ and ∫ φᵢ φⱼ′."""
    mass = np.array([[2, 1], [1, 2]]) / (6 * n)
    laplace = np.array([[1, -1], [-1, 1]]) * n
    divergence = np.array([[-1, 1], [-1, 1]]) / 2
    return [_assemble(n, local) for local in (mass, laplace, divergence)]


def _assemble(n: int, local: np.ndarray) -> np.ndarray:
    matrix = np.zeros((n + 1, n + 1))
    for cell in range(n):
        matrix[cell : cell + 2, cell : cell + 2] += local
    return matrix
