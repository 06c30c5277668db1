"""The paper's solid."""

from __future__ import annotations

from typing import TYPE_CHECKING

from . import lazy_ufl as ufl
from .elastic_moduli import Moduli
from .solid_law import SolidLaw

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from .fields import Fields


class LinearLaw(SolidLaw):
    """Hooke's law, in a strain ε that follows the paper's rate law."""

    name = "linear"
    is_linear = True

    def energy(self, f: Fields) -> Expr:
        """μ ε:ε + λ (tr ε)²/2"""
        return ufl.inner(self.stress(f), f.strain) / 2

    def stress(self, f: Fields) -> Expr:
        """2μ ε + λ tr(ε) I"""
        return Moduli(self.mu, self.lambda_).stress(f.strain)
