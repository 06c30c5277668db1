"""The named fields that laws and functionals are written in."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from ..case.quantities import given
from ..case.sections import Laws, Load, Material
from . import lazy_ufl as ufl
from .balances import where
from .fibres import Fibres, FibreTerm
from .kinematics import Invariants, rotation
from .regional_law import Layers, solid_of
from .relaxation import MaxwellBranch
from .solid_law import DEFAULT_LAW, LAWS, SolidLaw, is_hyperelastic, law_of_branches
from .state_fields import of_branch

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from .term import Term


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
    state, species, internal : dict
        By name: every field, also those of a `Term`; the species; and the internal fields of the
        solid's law.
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
    state: Mapping[str, Expr] = dataclasses.field(default_factory=dict)
    terms: Sequence[Term] = ()  # each with its values in this state
    softening: Expr = 1  # the product of the terms' factors for the elastic stress
    species: Mapping[str, Expr] = dataclasses.field(default_factory=dict)
    internal: Mapping[str, Expr] = dataclasses.field(default_factory=dict)
    layers: Layers = ()  # the laws of the material and of the regions
    inelastic: Expr | None = None  # (G − I)/2, if a law is hyperelastic
    invariants: Invariants | None = None  # to take the place of those of b
    driving_pressure: Expr | None = None  # the continuous one, if `pressure` jumps
    relaxation_rate: Expr = 0  # 1/τ, if these are the fields of a branch
    turning: Expr | None = None  # what `Rates.objective` adds to D
    pace: Expr = 1  # of the slow processes, such as growth. It is next to zero in an equilibrium.

    def replace(self, **fields: Expr) -> Fields:
        """A copy with other fields: `f.replace(strain=...)` evaluates a law for another strain."""
        if "strain" in fields:  # b must then follow from it
            fields = {"inelastic": None, **fields}
        if "pressure" in fields:
            fields = {"driving_pressure": None, **fields}
        return dataclasses.replace(self, **fields)

    def with_strains(self, strain: Expr, inelastic: Expr | None) -> Fields:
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

    @cached_property
    def elastic_volume_ratio(self) -> Expr:
        """Je; but under the paper's rate law 1/(1 − tr ε), which is J there without growth."""
        return self.solid.if_hyperelastic(self.Je, 1 / (1 - ufl.tr(self.strain)))

    @property
    def porosity(self) -> Expr:
        """The fluid's share of the present volume."""
        return 1 - self.material.solid_fraction / self.elastic_volume_ratio

    def initial_grad(self, field: Expr) -> Expr:
        """∇₀a, on the initial mesh. In axisymmetry it includes the hoop direction."""
        return ufl.grad(field)

    def grad(self, field: Expr) -> Expr:
        """∇a = (∇₀a) F⁻¹"""
        return ufl.dot(self.initial_grad(field), self._inverse)

    @cached_property
    def strain_rate(self) -> Expr:
        """D = sym ∇w"""
        D = ufl.sym(self.grad(self.velocity))
        return D if self.turning is None else D + self.turning

    @cached_property
    def spin(self) -> Expr:
        """W = skw ∇w"""
        return ufl.skew(self.grad(self.velocity))

    @cached_property
    def solid(self) -> SolidLaw:
        """The solid's law, with the material's values."""
        branches = [(branch.mu, branch.lambda_, branch.rate) for branch in self._branches]
        values = given(self.material)
        return solid_of(
            self._layers, values | {"branches": branches, "alpha": self.pace * values["alpha"]}
        )

    @cached_property
    def springs(self) -> dict[str, Fields]:
        """The fields as the solid sees them, under "", and as each Maxwell branch does."""
        springs, layers = {"": self}, [(where, law_of_branches(law)) for where, law in self._layers]
        zero = ufl.zero(self.dimension, self.dimension)
        has_G = any(is_hyperelastic(law) for _, law in layers)
        for branch in self._branches:
            material = dataclasses.replace(self.material, mu=branch.mu, lambda_=branch.lambda_)
            bare = self.replace(
                material=material, layers=layers, terms=(), relaxation_rate=branch.rate
            )
            strain, inelastic = (
                self.state.get(of_branch(name, branch.name), zero)
                for name in ("strain", "inelastic")
            )
            springs[branch.name] = bare.with_strains(strain, inelastic if has_G else None)
        return springs

    @property
    def fibres(self) -> list[Fibres]:
        return [Fibres(**term.stated) for term in self.terms if isinstance(term, FibreTerm)]

    @cached_property
    def stress(self) -> Expr:
        """σ: the stress law, the active stress and those of all terms; not the pore pressure."""
        active = self.load.active_stress * ufl.Identity(self.dimension)
        return self.law("stress") + sum(contributions(self, "stress"), active)

    def along(self, direction: Expr) -> Expr:
        """F a₀/|F a₀|: the current direction of an initial one, a₀, that has three entries."""
        entries, size = list(direction), self.dimension
        moved = self.deformation_gradient * ufl.as_vector(entries[:size])
        return moved / ufl.sqrt(ufl.dot(moved, moved) + sum(entry**2 for entry in entries[size:]))

    @cached_property
    def growth(self) -> Expr:
        """The rate at which elastic strain is lost: the growth law plus the prescribed growth."""
        return self.remodelling + self.pace * self.load.growth

    @cached_property
    def remodelling(self) -> Expr:
        """The growth law, by default α ε. In a Maxwell branch, ε/τ is added."""
        return self.pace * self.law("growth") + self.relaxation_rate * self.strain

    @cached_property
    def permeability(self) -> Expr:
        """κ, a scalar or a matrix."""
        return self.law("permeability")

    @cached_property
    def darcy_flux(self) -> Expr:
        """−κ ∇p"""
        p = self.pressure if self.driving_pressure is None else self.driving_pressure
        return -self.permeability * self.grad(p)

    @cached_property
    def _inverse(self) -> Expr:
        return ufl.inv(self.deformation_gradient)

    @property
    def _branches(self) -> list[Term]:
        return [term for term in self.terms if isinstance(term, MaxwellBranch)]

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

    def law(self, name: str) -> Expr:
        """The value of one of the `laws`."""
        value = ufl.as_ufl(getattr(self.laws, name)(self))
        if value.ufl_shape == () and name != "permeability":
            return value * ufl.Identity(self.dimension)
        return value


def contributions(f: Fields, method: str, outside: Expr | None = None) -> list[Expr]:
    """Return each term's "stress", "energy" or "softening". Beyond its region that is `outside`."""
    values = ((term, getattr(term, method)(f)) for term in f.terms)
    return [within_region(term, value, outside) for term, value in values if value is not None]


def within_region(term: Term, value: Expr, outside: Expr | None = None) -> Expr:
    inside = term.model.constitutive.indicator_of(term)
    return value if inside is None else where(inside, ufl.as_ufl(value), outside)
