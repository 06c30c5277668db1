"""The named fields that laws and functionals are written in."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

from ..schema.quantities import given
from ..schema.sections import Fibres, Laws, Load, Material
from . import lazy_ufl as ufl
from .solid_law import DEFAULT_LAW, LAWS, SolidLaw

Expr: TypeAlias = Any  # a UFL expression


@dataclass(frozen=True, eq=False)
class Fields:
    """The state and the coefficients as UFL. Laws, conditions and functionals are given one.

    `ufl.grad` and `dx` refer to the initial mesh. `f.grad` and `f.volume_ratio * dx` refer to the
    deformed tissue.

    Attributes
    ----------
    t, x
        The time, and the initial position.
    displacement, velocity, strain, pressure
        The state: u, w, ε and p.
    species, internal : dict
        The species, and the internal fields of the solid's law, by name.
    material, load, parameters, fibres, laws
        Those of the `Problem`, with the regions applied.
    region, boundary : function
        Given a name, each returns a function that is 1 there and 0 elsewhere.

    Examples
    --------
    >>> import ufl
    >>> def kinetic_energy(f):
    ...     return f.material.rho / 2 * ufl.dot(f.velocity, f.velocity) * f.volume_ratio * ufl.dx
    """

    t: Expr
    x: Expr
    displacement: Expr
    velocity: Expr
    strain: Expr
    pressure: Expr
    material: Material
    load: Load
    parameters: Mapping[str, Expr]
    region: Callable[[str], Expr]
    boundary: Callable[[str], Expr]
    laws: Laws
    fibres: Sequence[Fibres] = ()
    species: Mapping[str, Expr] = dataclasses.field(default_factory=dict)
    internal: Mapping[str, Expr] = dataclasses.field(default_factory=dict)

    def replace(self, **fields: Expr) -> "Fields":
        """A copy with other fields: `f.replace(strain=...)` evaluates a law for another strain."""
        return dataclasses.replace(self, **fields)

    @property
    def dimension(self) -> int:
        """The size of tensors: the mesh's dimension, or 3 in axisymmetry."""
        return len(self.x)

    @property
    def weight(self) -> Expr:
        """The factor that makes `dx` and `ds` whole volumes and areas: 2πX in axisymmetry."""
        return ufl.as_ufl(1)

    @cached_property
    def deformation_gradient(self) -> Expr:
        """F = I + ∇₀u"""
        return ufl.Identity(self.dimension) + self._initial_grad(self.displacement)

    @cached_property
    def volume_ratio(self) -> Expr:
        """J = det F"""
        return ufl.det(self.deformation_gradient)

    def grad(self, field: Expr) -> Expr:
        """∇a = (∇₀a) F⁻¹"""
        return ufl.dot(self._initial_grad(field), self._inverse)

    @cached_property
    def strain_rate(self) -> Expr:
        """D = sym ∇w"""
        return ufl.sym(self.grad(self.velocity))

    @cached_property
    def spin(self) -> Expr:
        """W = skw ∇w"""
        return ufl.skew(self.grad(self.velocity))

    @cached_property
    def solid(self) -> SolidLaw:
        """The solid's law, with the material's values."""
        return LAWS[self.material.law or DEFAULT_LAW](given(self.material))

    @cached_property
    def stress(self) -> Expr:
        """σ: the stress law plus the active stress and the fibres', without the pore pressure."""
        active = self.load.active_stress * ufl.Identity(self.dimension)
        return self._law("stress") + active + self.fibre_stress

    @cached_property
    def fibre_stress(self) -> Expr:
        """Σ modulus × max(0, a·εa) a⊗a"""
        stress = ufl.zero(self.dimension, self.dimension)
        for fibres in self.fibres:
            a = self.along(fibres.direction)
            stress += (
                fibres.modulus * ufl.max_value(0, ufl.dot(a, self.strain * a)) * ufl.outer(a, a)
            )
        return stress

    def along(self, direction: Expr) -> Expr:
        """F a₀/|F a₀|: the current direction of an initial one, a₀, that has three entries."""
        entries, size = list(direction), self.dimension
        moved = self.deformation_gradient * ufl.as_vector(entries[:size])
        return moved / ufl.sqrt(ufl.dot(moved, moved) + sum(entry**2 for entry in entries[size:]))

    @cached_property
    def growth(self) -> Expr:
        """G: the growth law plus the prescribed growth."""
        return self._law("growth") + self.load.growth

    @cached_property
    def permeability(self) -> Expr:
        """κ, a scalar or a matrix."""
        return self._law("permeability")

    @cached_property
    def darcy_flux(self) -> Expr:
        """−κ ∇p"""
        return -self.permeability * self.grad(self.pressure)

    @cached_property
    def _inverse(self) -> Expr:
        return ufl.inv(self.deformation_gradient)

    def _initial_grad(self, field: Expr) -> Expr:
        return ufl.grad(field)

    def _law(self, name: str) -> Expr:
        value = ufl.as_ufl(getattr(self.laws, name)(self))
        if value.ufl_shape == () and name != "permeability":
            return value * ufl.Identity(self.dimension)
        return value
