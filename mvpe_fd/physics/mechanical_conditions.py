"""The boundary conditions of the balance of momentum: prescribed motions, and tractions."""

from __future__ import annotations

from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..case.expressions.parser import AXES
from ..case.quantities import VECTOR, Key, is_list, is_zero
from . import lazy_ufl as ufl
from .boundary_condition import (
    BoundaryCondition,
    DependsOn,
    DirichletCondition,
    Surface,
    cannot_give_way,
)

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from ..fem.spaces import Symbols
    from .fields import Fields


_MOTION = ("ux", "uy", "uz", "wx", "wy", "wz")  # a force that depends on one holds the body


def _vector_or_component(name: str) -> dict[str, Key]:
    components = {f"{name}_{axis}": Key(may_use_state=False) for axis in AXES}
    return {name: Key(rank=VECTOR, may_use_state=False), **components}


class PrescribedMotion(DirichletCondition):
    """A condition on the whole velocity, or on the component that ends the key's name."""

    def prescribed(self, dimension: int) -> list[int]:
        axis = self.name.partition("_")[2]
        return [AXES.index(axis)] if axis else list(range(dimension))


class Velocity(PrescribedMotion):
    """w = w₀"""

    keys = _vector_or_component("velocity")
    is_rate = True


class Displacement(PrescribedMotion):
    """u = u₀, which is met by the velocity that leads there in one step."""

    keys = _vector_or_component("displacement")
    allows_sudden_motion = True


class PrescribedDisplacement(Displacement):
    """A condition that moves a side. To add one, write a subclass with a key and a formula.

    Parameters
    ----------
    key, name, value, facets
        As for a `BoundaryCondition`. Its value cannot depend on the state.

    Examples
    --------
    >>> import ufl
    >>> class Turn(mv.PrescribedDisplacement):
    ...     keys = {"turn": mv.Key()}
    ...
    ...     def displacement(self, angle, f):
    ...         cosine, sine = ufl.cos(angle), ufl.sin(angle)
    ...         return ufl.as_matrix([[cosine, -sine], [sine, cosine]]) * f.x - f.x
    >>> problem = mv.load_case("paper", {"boundary.right.turn": "0.01 * t"})
    """

    def displacement(self, value: Expr, f: SimpleNamespace) -> Expr:
        """Return the whole displacement as UFL. Here `f` has only `x`, `t` and `parameters`."""
        raise TypeError(f"{type(self).__name__} needs a method displacement.")

    def prescribed(self, dimension: int) -> list[int]:
        return list(range(dimension))

    def component(self, axis: int) -> Any:
        return self  # it is known only as UFL


class Traction(BoundaryCondition):
    """(σ − pI) n = t"""

    keys = {"traction": Key(rank=VECTOR)}

    def virtual_work(self, value: Expr, f: Fields, test: Symbols, surface: Surface) -> Expr:
        return ufl.dot(value, test["w"]) * surface.area

    def support_directions(self, normals: np.ndarray, depends_on: DependsOn) -> list[np.ndarray]:
        return spring_axes(self.value, depends_on)

    def is_wasted(self, constrained: np.ndarray, normals: np.ndarray) -> Any:
        if not is_list(self.value):
            return super().is_wasted(constrained, normals)
        return (constrained & [not is_zero(entry) for entry in self.value]).any(axis=1)


class NormalTraction(BoundaryCondition):
    """(σ − pI) n = t n, along the current normal."""

    keys = {"normal_traction": Key()}

    def virtual_work(self, value: Expr, f: Fields, test: Symbols, surface: Surface) -> Expr:
        return value * ufl.dot(surface.area_vector, test["w"])

    def support_directions(self, normals: np.ndarray, depends_on: DependsOn) -> list[np.ndarray]:
        return [normals] if depends_on(self.value, _MOTION) else []

    def excludes(self, other: BoundaryCondition) -> bool:
        return isinstance(other, Traction)

    def is_wasted(self, constrained: np.ndarray, normals: np.ndarray) -> Any:
        return not is_zero(self.value) and cannot_give_way(constrained, normals)


def spring_axes(force: Any, depends_on: DependsOn) -> list[np.ndarray]:
    """Return the axes along which a force, given by its components, depends on the motion."""
    if not is_list(force):
        return []
    pairs = zip(np.eye(len(force)), force, strict=True)
    return [axis for axis, component in pairs if depends_on(component, _MOTION)]
