"""The named fields that laws and functionals are written in."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

from ..case.quantities import given
from ..case.sections import Fibres, Laws, Load, Material
from . import lazy_ufl as ufl
from .fibres import FibreFamily
from .kinematics import Invariants, rotation
from .regional_law import Layers, solid_of
from .solid_law import DEFAULT_LAW, LAWS, SolidLaw, law_of_branches

Expr: TypeAlias = Any  # a UFL expression


class Branch(NamedTuple):
    """A Maxwell branch: its moduli, 1/τ, and its own `strain` and `inelastic`, as in `Fields`."""

    mu: Expr
    lambda_: Expr
    rate: Expr
    strain: Expr
    inelastic: Expr | None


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
    layers, inelastic, invariants, branches, relaxation_rate
        For the package's own use.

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
    layers: Layers = ()  # the laws of the material and of the regions
    inelastic: Expr | None = None  # (G − I)/2, if a law is hyperelastic
    invariants: Invariants | None = None  # to take the place of those of b
    branches: Mapping[str, Branch] = dataclasses.field(default_factory=dict)
    relaxation_rate: Expr = 0  # 1/τ, if these are the fields of a branch

    def replace(self, **fields: Expr) -> "Fields":
        """A copy with other fields: `f.replace(strain=...)` evaluates a law for another strain."""
        if "strain" in fields:  # b must then follow from it
            fields = {"inelastic": None, **fields}
        return dataclasses.replace(self, **fields)

    def with_strains(self, strain: Expr, inelastic: Expr | None) -> "Fields":
        """A copy with a rate law's `strain`, and a hyperelastic law's `inelastic` = (G − I)/2."""
        f = self.replace(strain=strain, inelastic=inelastic)
        if inelastic is None:
            return f
        almansi = (ufl.Identity(f.dimension) - ufl.inv(f.b)) / 2
        return f.replace(strain=f.solid.if_hyperelastic(almansi, strain), inelastic=inelastic)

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
        return ufl.Identity(self.dimension) + self.initial_grad(self.displacement)

    @cached_property
    def volume_ratio(self) -> Expr:
        """J = det F"""
        return ufl.det(self.deformation_gradient)

    @cached_property
    def rotation(self) -> Expr:
        """R in the polar decomposition F = RU"""
        return rotation(self.deformation_gradient)

    @cached_property
    def G(self) -> Expr:
        """The inverse of the growth metric of a hyperelastic solid. It starts as I."""
        assert self.inelastic is not None
        return ufl.Identity(self.dimension) + 2 * self.inelastic

    @cached_property
    def b(self) -> Expr:
        """The elastic left Cauchy–Green tensor, F G Fᵀ = (I − 2ε)⁻¹"""
        F, of_strain = self.deformation_gradient, ufl.Identity(self.dimension) - 2 * self.strain
        if self.inelastic is None:
            return ufl.inv(of_strain)
        return self.solid.if_hyperelastic(F * self.G * F.T, ufl.inv(of_strain))

    @property
    def I1(self) -> Expr:
        """tr b, in 3D"""
        return self._invariants.I1

    @property
    def I2(self) -> Expr:
        """(I1² − tr b²)/2, in 3D"""
        return self._invariants.I2

    @property
    def Je(self) -> Expr:
        """√det b, the elastic part of J. Growth and remodelling make up the rest."""
        return self._invariants.Je

    def initial_grad(self, field: Expr) -> Expr:
        """∇₀a, on the initial mesh. In axisymmetry it includes the hoop direction."""
        return ufl.grad(field)

    def grad(self, field: Expr) -> Expr:
        """∇a = (∇₀a) F⁻¹"""
        return ufl.dot(self.initial_grad(field), self._inverse)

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
        branches = [(branch.mu, branch.lambda_, branch.rate) for branch in self.branches.values()]
        return solid_of(self._layers, given(self.material) | {"branches": branches})

    @cached_property
    def springs(self) -> dict[str, "Fields"]:
        """The fields as the solid sees them, under "", and as each Maxwell branch does."""
        springs, layers = {"": self}, [(where, law_of_branches(law)) for where, law in self._layers]
        for name, branch in self.branches.items():
            material = dataclasses.replace(self.material, mu=branch.mu, lambda_=branch.lambda_)
            bare = self.replace(material=material, layers=layers, fibres=(), branches={})
            bare = bare.replace(relaxation_rate=branch.rate)
            springs[name] = bare.with_strains(branch.strain, branch.inelastic)
        return springs

    @cached_property
    def stress(self) -> Expr:
        """σ: the stress law plus `added_stress`, without the pore pressure."""
        return self._law("stress") + self.added_stress

    @cached_property
    def added_stress(self) -> Expr:
        """The active stress, the fibres' and that of the Maxwell branches."""
        stress = self.load.active_stress * ufl.Identity(self.dimension) + self.fibre_stress
        branches = (self.springs[name] for name in self.branches)
        return sum((branch.solid.stress(branch) for branch in branches), stress)

    @cached_property
    def fibre_stress(self) -> Expr:
        """The stress of all fibres; at small strain Σ modulus × max(0, a·εa) a⊗a."""
        stresses = (FibreFamily(fibres, self).stress() for fibres in self.fibres)
        return sum(stresses, ufl.zero(self.dimension, self.dimension))

    def along(self, direction: Expr) -> Expr:
        """F a₀/|F a₀|: the current direction of an initial one, a₀, that has three entries."""
        entries, size = list(direction), self.dimension
        moved = self.deformation_gradient * ufl.as_vector(entries[:size])
        return moved / ufl.sqrt(ufl.dot(moved, moved) + sum(entry**2 for entry in entries[size:]))

    @cached_property
    def growth(self) -> Expr:
        """The rate at which elastic strain is lost: the growth law plus the prescribed growth."""
        return self.remodelling + self.load.growth

    @cached_property
    def remodelling(self) -> Expr:
        """The growth law, by default α ε. In a Maxwell branch, ε/τ is added."""
        return self._law("growth") + self.relaxation_rate * self.strain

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

    @property
    def _layers(self) -> Layers:
        return self.layers or [(True, LAWS[self.material.law or DEFAULT_LAW])]

    @cached_property
    def _invariants(self) -> Invariants:
        if self.invariants:
            return self.invariants
        Je = ufl.sqrt(ufl.det(self.b))
        if self.inelastic is not None:  # this is cheaper, and negative in an inverted cell
            Je = self.solid.if_hyperelastic(self.volume_ratio * ufl.sqrt(ufl.det(self.G)), Je)
        return Invariants.of(self.b, Je)

    def _law(self, name: str) -> Expr:
        value = ufl.as_ufl(getattr(self.laws, name)(self))
        if value.ufl_shape == () and name != "permeability":
            return value * ufl.Identity(self.dimension)
        return value
