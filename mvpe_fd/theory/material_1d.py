"""The constants of the 1D model."""

from typing import NamedTuple

from ..case.problem import Problem
from ..case.quantities import given
from ..case.sections import Box, Material, Time
from ..case.settings import check_number
from ..errors import InputError
from ..physics.elastic_moduli import overlay
from ..physics.linear_law import LinearLaw
from ..physics.solid_law import elastic_moduli, viscosity


class Constants(NamedTuple):
    """The five constants of the 1D model. `stiffness` is E = 2μ + λ, and `viscosity` μ1 + μ2."""

    rho: float
    stiffness: float
    viscosity: float
    kappa: float
    alpha: float

    def step_viscosity(self, dt: float | None) -> float:
        """Return μ_eff = μ1 + μ2 + Δt E/(1 + αΔt); without `dt`, the paper's μ1 + μ2."""
        return self.viscosity + (dt * self.stiffness / (1 + self.alpha * dt) if dt else 0.0)


def constants(material: Material) -> Constants:
    # A small problem checks the material, and fills in its defaults.
    checked = given(Problem(mesh=Box([1]), time=Time(step=1, end=1), material=material).material)
    if checked.pop("law", LinearLaw.name) != LinearLaw.name:
        raise InputError("material.law: the paper's theory is for its linear law.")
    for name, value in checked.items():
        check_number(f"material.{name}", value)
    # With nothing below, `overlay` only turns Young's modulus and Poisson's ratio into μ and λ.
    solid = LinearLaw(overlay({}, checked, lambda new, _old: new))
    stiffness = elastic_moduli(solid).confined
    return Constants(solid.rho, stiffness, viscosity(solid), solid.kappa, solid.alpha)
