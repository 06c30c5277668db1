"""The conditions under which one step of the 1D scheme gives a pressure without oscillations.

M, L and D are the mass, Laplace and divergence matrices of linear elements. The viscosity that a
step sees is μ_eff = μ1 + μ2 + Δt E/(1 + α Δt), where E is the elastic modulus in 1D.
"""

import math

import numpy as np

from ..case.sections import Material
from ..errors import InputError, unknown_name
from .material_1d import Constants, constants


def critical_mesh_size(material: Material, dt: float | None = None) -> float:
    """Return 2 √(μ κ), the largest cell size that needs no stabilisation.

    Parameters
    ----------
    material : Material
        The coefficients, as plain numbers.
    dt : float, optional
        The time step. Without it μ = μ1 + μ2, as in the paper; with it μ = μ_eff, which is sharp.

    Examples
    --------
    >>> round(mv.theory.critical_mesh_size(mv.Material(mu1=2, mu2=2, kappa=0.01)), 6)
    0.4
    """
    m = constants(material)
    return 2 * math.sqrt(m.step_viscosity(dt) * m.kappa)


def beta_star(h: float, material: Material, dt: float | None = None) -> float:
    """Return max(0, h²/(4μ) − κ), the smallest β that keeps the pressure from oscillating.

    Parameters
    ----------
    h : float
        The cell size.
    material : Material
        The coefficients, as plain numbers.
    dt : float, optional
        The time step. Without it μ = μ1 + μ2, as in the paper; with it μ = μ_eff, which is sharp.

    Examples
    --------
    >>> round(mv.theory.beta_star(0.1, mv.Material(mu1=1, mu2=1, kappa=0)), 6)
    0.00125
    """
    m = constants(material)
    viscosity = m.step_viscosity(dt)
    return max(0.0, h**2 / (4 * viscosity) - m.kappa) if viscosity else math.inf


def pressure_schur(
    n: int, material: Material, dt: float, beta: float = 0.0, strain: str = "DG0"
) -> np.ndarray:
    """Return the exact pressure matrix (κ + β) L + Δt D P⁻¹ Dᵀ of a step from rest.

    P is the momentum matrix, with the strain eliminated. The left end is clamped and sealed, and
    the right end free and drained. The last row prescribes the pressure there. Its column is kept,
    because oscillations start from it.

    Parameters
    ----------
    n : int
        The number of equal cells on (0, 1).
    material : Material
        The coefficients, as plain numbers.
    dt, beta : float
        The time step, and the stabilisation parameter β.
    strain : {"DG0", "P1"}
        The element of the strain.

    Examples
    --------
    >>> mv.theory.is_m_matrix(mv.theory.pressure_schur(20, mv.Material(), 0.1, beta=1e-3))
    True
    """
    if strain not in ("DG0", "P1"):
        raise unknown_name("strain", "choice", strain, ["DG0", "P1"])
    m = constants(material)
    mass, laplace, divergence = _matrices(n)
    elastic = divergence.T @ np.linalg.solve(mass, divergence) if strain == "P1" else laplace
    momentum = (
        m.rho / dt * mass + m.viscosity * laplace + (m.step_viscosity(dt) - m.viscosity) * elastic
    )
    coupling = divergence[:, 1:]
    schur = coupling @ np.linalg.solve(momentum[1:, 1:], coupling.T)
    return _drained((m.kappa + beta) * laplace + schur)


def three_point_schur(n: int, material: Material, beta: float = 0.0) -> np.ndarray:
    """Return the paper's approximation of `pressure_schur`: (κ + β) L + h/(4 (μ1 + μ2)) [1 2 1].

    Parameters
    ----------
    n : int
        The number of equal cells on (0, 1).
    material : Material
        The coefficients, as plain numbers.
    beta : float
        The stabilisation parameter β.

    Examples
    --------
    >>> mv.theory.three_point_schur(2, mv.Material(mu1=1, mu2=1, kappa=0))[1].tolist()
    [0.0625, 0.125, 0.0625]
    """
    m = _viscous_constants(material)
    averaging = _assemble(n, np.ones((2, 2)) / (4 * n * m.viscosity))
    return _drained((m.kappa + beta) * _matrices(n)[1] + averaging)


def is_m_matrix(matrix: np.ndarray) -> bool:
    """Return whether a matrix is an M-matrix, up to round-off.

    Parameters
    ----------
    matrix : numpy.ndarray
        It passes if no entry off its diagonal is positive, and no entry of its inverse is negative.

    Examples
    --------
    >>> mv.theory.is_m_matrix(mv.theory.three_point_schur(20, mv.Material(kappa=0)))
    False
    """
    off_diagonal = matrix - np.diag(np.diag(matrix))
    has_positive = off_diagonal.max() > 1e-11 * abs(matrix).max()
    if has_positive or np.linalg.matrix_rank(matrix) < len(matrix):
        return False
    inverse = np.linalg.inv(matrix)
    return bool(inverse.min() >= -1e-9 * inverse.max())


def momentum_matrix(n: int, material: Material, dt: float) -> np.ndarray:
    """Return the paper's P = ρ M + Δt (μ1 + μ2) L, free at x = 0 and clamped at x = 1.

    Parameters
    ----------
    n : int
        The number of equal cells on (0, 1).
    material : Material
        The coefficients, as plain numbers.
    dt : float
        The time step.

    Examples
    --------
    >>> mv.theory.momentum_matrix(2, mv.Material(rho=0, mu1=1, mu2=1), dt=0.5).tolist()
    [[2.0, -2.0], [-2.0, 4.0]]
    """
    m = constants(material)
    mass, laplace, _ = _matrices(n)
    return (m.rho * mass + dt * m.viscosity * laplace)[:-1, :-1]


def fundamental_inverse(n: int, material: Material, dt: float) -> np.ndarray:
    """Return the paper's approximate inverse of `momentum_matrix`, from the Green's function.

    Parameters
    ----------
    n : int
        The number of equal cells on (0, 1).
    material : Material
        The coefficients, as plain numbers.
    dt : float
        The time step.

    Examples
    --------
    >>> mv.theory.fundamental_inverse(2, mv.Material(rho=0, mu1=1, mu2=1), dt=0.5).tolist()
    [[1.0, 0.5], [0.5, 0.5]]
    """
    m, x = _viscous_constants(material), np.arange(n) / n
    nu = math.sqrt(m.rho / (dt * m.viscosity))
    distances = np.array([abs(x[:, None] - x), x[:, None] + x])
    if nu == 0:
        return (1 - distances).sum(axis=0) / (2 * dt * m.viscosity)
    # sinh(ν (1 − s)) / cosh(ν), in a form that cannot overflow
    waves = (np.exp(-nu * distances) - np.exp(-nu * (2 - distances))) / (1 + math.exp(-2 * nu))
    return nu / (2 * m.rho) * waves.sum(axis=0)


def _drained(matrix: np.ndarray) -> np.ndarray:
    """Turn the last row into a Dirichlet condition."""
    matrix[-1, :-1] = 0
    return matrix


def _viscous_constants(material: Material) -> Constants:
    m = constants(material)
    if m.viscosity == 0:
        raise InputError("material.mu1: the paper's approximation needs mu1 + mu2 > 0.")
    return m


def _matrices(n: int) -> list[np.ndarray]:
    """Return M = ∫ φᵢ φⱼ, L = ∫ φᵢ′ φⱼ′ and D = ∫ φᵢ φⱼ′."""
    mass = np.array([[2, 1], [1, 2]]) / (6 * n)
    laplace = np.array([[1, -1], [-1, 1]]) * n
    divergence = np.array([[-1, 1], [-1, 1]]) / 2
    return [_assemble(n, local) for local in (mass, laplace, divergence)]


def _assemble(n: int, local: np.ndarray) -> np.ndarray:
    matrix = np.zeros((n + 1, n + 1))
    for cell in range(n):
        matrix[cell : cell + 2, cell : cell + 2] += local
    return matrix
