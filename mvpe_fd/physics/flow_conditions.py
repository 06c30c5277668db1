"""The boundary conditions of the fluid and of the species."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..case.quantities import Key, is_zero
from . import lazy_ufl as ufl
from .boundary_condition import BoundaryCondition, DependsOn, DirichletCondition, Surface

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from ..fem.spaces import Symbols
    from .fields import Fields


class Pressure(DirichletCondition):
    """p = p₀. The fluid outside also presses on the side, with the traction −p₀ n."""

    keys = {"pressure": Key(may_use_state=False)}
    acts_on = "p"

    def virtual_work(self, value: Expr, f: Fields, test: Symbols, surface: Surface) -> Expr:
        return -value * ufl.dot(surface.area_vector, test["w"])

    def drains(self, depends_on: DependsOn) -> bool:
        return True


class Inflow(BoundaryCondition):
    """κ ∇p·n = g, the volume that enters per current area and time."""

    keys = {"inflow": Key()}
    acts_on = "p"

    def virtual_work(self, value: Expr, f: Fields, test: Symbols, surface: Surface) -> Expr:
        return value * test[self.field] * surface.area

    def drains(self, depends_on: DependsOn) -> bool:
        return depends_on(self.value, ["p"])


class SpeciesValue(DirichletCondition):
    """z = z₀, for one species."""

    keys = {"species": Key(may_use_state=False)}
    acts_on = "species"
    has_column = False


class SpeciesInflow(Inflow):
    """The amount of one species that enters per current area and time."""

    keys = {"species_inflow": Key()}
    acts_on = "species"
    has_column = False

    def virtual_work(self, value: Expr, f: Fields, test: Symbols, surface: Surface) -> Expr:
        return f.pace * super().virtual_work(value, f, test, surface)

    def drains(self, depends_on: DependsOn) -> bool:
        return False

    def excludes(self, other: BoundaryCondition) -> bool:
        return super().contradicts(other)

    def contradicts(self, other: BoundaryCondition) -> bool:
        """A filter gives way where another side holds the species."""
        return not is_zero(self.value) and super().contradicts(other)
