"""The paper's analysis of the 1D model, as functions. A `material` must hold plain numbers."""

from .monotonicity import (
    beta_star,
    critical_mesh_size,
    fundamental_inverse,
    is_m_matrix,
    momentum_matrix,
    pressure_schur,
    three_point_schur,
)
from .stability import mode_eigenvalues, stability_criteria
from .symmetry import skew_norms

__all__ = [
    "beta_star",
    "critical_mesh_size",
    "fundamental_inverse",
    "is_m_matrix",
    "mode_eigenvalues",
    "momentum_matrix",
    "pressure_schur",
    "skew_norms",
    "stability_criteria",
    "three_point_schur",
]
