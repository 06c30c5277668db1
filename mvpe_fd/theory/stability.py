"""Linear stability of the 1D model at rest, mode by mode.

A mode exp(s t + i k x) with k = 2π mode / length solves

    ρ s² + (a + αρ) s + (α a + E K c) = 0,    a = (μ1 + μ2) K + c/κ,    E = 2μ + λ.

The continuous model has K = k² and c = 1. Central differences with spacing h have
K = (2 sin(kh/2) / h)² and c = cos²(kh/2), which tend to these as h → 0.
"""

import math

import numpy as np

from ..case.sections import Material
from .material_1d import constants


def stability_criteria(
    mode: float, material: Material, *, h: float | None = None, length: float = 1.0
) -> tuple[float, float]:
    """Return the two numbers that decide whether a Fourier mode of the model at rest is stable.

    They are the coefficients α a + E K c and a + αρ of the quadratic for its growth rate, which
    `help(mv.theory.stability)` states. The mode is stable if neither is negative.

    Parameters
    ----------
    mode : float
        The number of waves in `length`.
    material : Material
        The coefficients, as plain numbers.
    h : float, optional
        The spacing of central differences. Without it, the continuous model is analysed.
    length : float
        The length of the domain.

    Examples
    --------
    >>> min(mv.theory.stability_criteria(1, mv.Material(alpha=1))) >= 0
    True
    """
    m = constants(material)
    k = 2 * math.pi * mode / length
    K = (2 * math.sin(k * h / 2) / h) ** 2 if h else k**2
    c = math.cos(k * h / 2) ** 2 if h else 1.0
    damping = m.viscosity * K + (c / m.kappa if m.kappa else math.inf)
    remodelling = m.alpha * damping if m.alpha else 0.0  # 0 × ∞ would be NaN
    return remodelling + m.stiffness * K * c, damping + m.alpha * m.rho


def mode_eigenvalues(
    mode: float, material: Material, *, h: float | None = None, length: float = 1.0
) -> np.ndarray:
    """Return the complex growth rates s of a Fourier mode exp(s t + i k x) of the model at rest.

    The largest real part comes first. There are two rates, or one if ρ = 0 or κ = 0.

    Parameters
    ----------
    mode : float
        The number of waves in `length`.
    material : Material
        The coefficients, as plain numbers.
    h : float, optional
        The spacing of central differences. Without it, the continuous model is analysed.
    length : float
        The length of the domain.

    Examples
    --------
    >>> mv.theory.mode_eigenvalues(1, mv.Material(kappa=0, alpha=2)).real.tolist()
    [-2.0]
    """
    m = constants(material)
    if m.kappa == 0:
        return np.array([-m.alpha], dtype=complex)
    constant, linear = stability_criteria(mode, material, h=h, length=length)
    rates = np.roots([m.rho, linear, constant]).astype(complex)
    return rates[np.argsort(-rates.real, kind="stable")]
