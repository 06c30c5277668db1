"""The boundary conditions of the balance of momentum: prescribed motions, and tractions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..case.expressions.parser import AXES
from ..case.quantities import VECTOR, Key, is_list, is_zero
from . import lazy_ufl as ufl
from .boundary_condition import BoundaryCondition, DependsOn, DirichletCondition, Surface

_DISPLACEMENTS = [f"u{axis}" for axis in AXES]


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

    def value_of_unknown(self, value: Any, start: Any, dt: Any) -> Any:
        if not value.ufl_shape:
            start = start[self.prescribed(len(start))[0]]
        return (value - start) / dt


class Traction(BoundaryCondition):
    """(σ − pI) n = t"""

    keys = {"traction": Key(rank=VECTOR)}

    def virtual_work(self, value: Any, f: Any, test: Mapping[str, Any], surface: Surface) -> Any:
        return ufl.dot(value, test["w"]) * surface.area

    def support_directions(self, normals: np.ndarray, depends_on: DependsOn) -> list[np.ndarray]:
        return spring_axes(self.value, depends_on)

    def is_wasted(self, held: np.ndarray, normals: np.ndarray) -> Any:
        if not is_list(self.value):
            return super().is_wasted(held, normals)
        return (held & [not is_zero(entry) for entry in self.value]).any(axis=1)


class NormalTraction(BoundaryCondition):
    """(σ − pI) n = t n, along the current normal."""

    keys = {"normal_traction": Key()}

    def virtual_work(self, value: Any, f: Any, test: Mapping[str, Any], surface: Surface) -> Any:
        return value * ufl.dot(surface.area_vector, test["w"])

    def support_directions(self, normals: np.ndarray, depends_on: DependsOn) -> list[np.ndarray]:
        return [normals] if depends_on(self.value, _DISPLACEMENTS) else []

    def excludes(self, other: BoundaryCondition) -> bool:
        return isinstance(other, Traction)

    def is_wasted(self, held: np.ndarray, normals: np.ndarray) -> Any:
        return not is_zero(self.value) and (held | (abs(normals) < 1e-9)).all(axis=1)


def spring_axes(force: Any, depends_on: DependsOn) -> list[np.ndarray]:
    """Return the axes along which a force, given by its components, depends on the displacement."""
    if not is_list(force):
        return []
    pairs = zip(np.eye(len(force)), force, strict=True)
    return [axis for axis, component in pairs if depends_on(component, _DISPLACEMENTS)]
