"""The constants of the 1D model."""

from typing import NamedTuple

from ..inputs.problem import Problem
from ..inputs.validation import check_number
from ..physics.elastic_moduli import overlay
from ..schema.quantities import given
from ..schema.sections import Box, Material, Time


class Constants(NamedTuple):
    """`stiffness` is E = 2μ + λ and `viscosity` is μ1 + μ2."""

    rho: float
    stiffness: float
    viscosity: float
    kappa: float
    alpha: float

    def step_viscosity(self, dt: float | None) -> float:
        """μ_eff; without a step, the viscosity alone, as the paper has it."""
        return self.viscosity + (dt * self.stiffness / (1 + self.alpha * dt) if dt else 0.0)


def constants(material: Material) -> Constants:
    checked = given(Problem(mesh=Box([1]), time=Time(step=1, end=1), material=material).material)
    for name, value in checked.items():
        check_number(f"material.{name}", value)
    m = overlay({}, checked, lambda new, _old: new)
    return Constants(
        m["rho"], 2 * m["mu"] + m["lambda"], m["mu1"] + m["mu2"], m["kappa"], m["alpha"]
    )
