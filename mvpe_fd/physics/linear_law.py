"""The paper's solid."""

from typing import Any

from . import lazy_ufl as ufl
from .elastic_moduli import Moduli
from .solid_law import SolidLaw


class LinearLaw(SolidLaw):
    """Hooke's law, in a strain ε that follows the paper's rate law."""

    name = "linear"
    is_linear = True

    def energy(self, f: Any) -> Any:
        """μ ε:ε + λ (tr ε)²/2"""
        return ufl.inner(self.stress(f), f.strain) / 2

    def stress(self, f: Any) -> Any:
        """2μ ε + λ tr(ε) I"""
        return Moduli(self.mu, self.lambda_).stress(f.strain)
