"""Linear stability of the 1D model at rest, mode by mode.

A mode exp(s t + i k x) with k = 2π mode / length solves

    ρ s² + (a + αρ) s + (α a + E K c) = 0,    a = (μ1 + μ2) K + c/κ.

The continuous model has K = k² and c = 1. Central differences with spacing h have
K = (2 sin(kh/2) / h)² and c = cos²(kh/2), which tend to these as h → 0.
"""

import math

import numpy as np

from ..schema.sections import Material
from .material_1d import constants


def stability_criteria(
    mode: float, material: Material, *, h: float | None = None, length: float = 1.0
) -> tuple[float, float]:
    """(α a + E K c, a + αρ). The mode is stable if neither is negative."""
    m, k = constants(material), 2 * math.pi * mode / length
    K, c = ((2 * math.sin(k * h / 2) / h) ** 2, math.cos(k * h / 2) ** 2) if h else (k**2, 1.0)
    damping = m.viscosity * K + (c / m.kappa if m.kappa else math.inf)
    return (m.alpha * damping if m.alpha else 0.0) + m.stiffness * K * c, damping + m.alpha * m.rho


def mode_eigenvalues(
    mode: float, material: Material, *, h: float | None = None, length: float = 1.0
) -> np.ndarray:
    """The complex growth rates s, slowest decay first. With ρ = 0 or κ = 0 there is only one."""
    m = constants(material)
    if m.kappa == 0:
        return np.array([-m.alpha], dtype=complex)
    constant, linear = stability_criteria(mode, material, h=h, length=length)
    rates = np.roots([m.rho, linear, constant]).astype(complex)
    return rates[np.argsort(-rates.real, kind="stable")]
