"""The solid: the fields in which its law keeps the strain, and their evolution."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ..case.quantities import TENSOR
from ..case.sections import degree_of
from ..case.solid_laws import has_hyperelastic_law, has_rate_law, internal_fields
from ..errors import InputError
from . import lazy_ufl as ufl
from .lazy_ufl import inner
from .state_fields import ELIMINATED, P1, UPDATED, StateField, of_branch
from .term import Term

if TYPE_CHECKING:
    from ufl import Form
    from ufl.core.expr import Expr

    from ..case.sections import Value
    from ..case.unchecked_problem import UncheckedProblem
    from ..fem.spaces import Symbols
    from .fields import Fields
    from .rates import Rates


INTERNAL = "internal."  # starts the name of an internal field of the solid's law


class Spring(Term):
    """The solid, or a Maxwell branch beside it.

    A rate law solves for its strain ε. A hyperelastic law solves for the inelastic strain
    (G − I)/2, where G is the inverse of the growth metric, and its ε follows.
    """

    is_nonlinear = loads_the_start = False
    remodels = True

    def __init__(self, name: str, stated: Mapping[str, Value], strains: list[StateField]) -> None:
        super().__init__(name, stated)
        self._strains = {f.name: f._replace(name=of_branch(f.name, name)) for f in strains}

    def residual(self, f: Fields, test: Symbols, rate: Rates) -> Form:
        past = [level.springs[self.name] for level in rate.past]
        rate, form = rate._replace(new=f.springs[self.name], past=past), ufl.Form([])
        if field := self._strains.get("strain"):
            form += self._strain_evolution(f.state[field.name], test[field.name], rate)
        if field := self._strains.get("inelastic"):
            form += self._growth_evolution(test[field.name], rate)
        return form

    def energy(self, f: Fields) -> Expr:
        spring = f.springs[self.name]
        unstressed_volume = spring.solid.if_hyperelastic(1 / spring.Je, 1.0)
        return f.softening * spring.solid.energy(spring) * unstressed_volume

    def data_of_the_stress(self, f: Fields) -> list[Expr]:
        return [*f.springs[self.name].solid.moduli(), *f.internal.values()]

    def mass_and_diffusion(self, field: str, f: Fields) -> tuple[Expr, Expr]:
        weight = 1 if self._is_inelastic(field) else f.volume_ratio
        return weight * (1 / self.model.coefficients.dt + self._rate_of_loss(f)), ufl.zero()

    def response(self, field: str, f: Fields, L: Expr) -> Expr:
        """Of the elastic strain that L makes, the share 1/(1 + rate × Δt) is kept."""
        spring, dt, rate = f.springs[self.name], self.model.coefficients.dt, self._rate_of_loss(f)
        kept = dt / (1 + rate * dt)
        if not self._is_inelastic(field):
            return kept * ufl.sym(L)
        F = spring.deformation_gradient
        return -rate * dt * kept * ufl.sym(ufl.inv(F) * L * F * spring.G)

    def _is_inelastic(self, field: str) -> bool:
        return field == of_branch("inelastic", self.name)

    def _rate_of_loss(self, f: Fields) -> Expr:
        return f.pace * f.material.alpha + f.springs[self.name].relaxation_rate

    def _strain_evolution(self, strain: Expr, zeta: Expr, rate: Rates) -> Form:
        """∫ [D(J ε)/Dt − J S] : ζ, with the source S of the solid's law

        In a region with a hyperelastic law, the unknown `strain` only follows that law's own.
        """
        f, rule = rate.new, self.model.rule
        J, alpha = f.volume_ratio, f.pace * f.material.alpha + f.relaxation_rate
        change = rate.fast(lambda own: own.volume_ratio * (strain if own is f else own.strain))
        evolution = change - J * f.solid.strain_source(rate.objective())
        following = J * (1 / rate.dt + alpha) * (strain - f.strain)
        dx = rule.dx(2 * rule.strain_degree, alpha, f.load.growth, uses_laws=True)
        return inner(f.solid.if_hyperelastic(following, evolution), zeta) * dx

    def _growth_evolution(self, zeta: Expr, rate: Rates) -> Form:
        """½ ∫ [DG/Dt − α (C⁻¹ − G) + Γ G + G Γ] : ζ

        A user's growth law gives a rate g in the present axes. F⁻¹ g F then joins Γ, in place of α.
        """
        f = rate.new
        F, G, growth = f.deformation_gradient, f.G, f.pace * f.load.growth
        if self.model.problem.laws.growth:
            loss = ufl.sym((growth + ufl.inv(F) * f.remodelling * F) * G)
        else:
            alpha = f.pace * f.material.alpha + f.relaxation_rate
            loss = ufl.sym(growth * G) - alpha / 2 * (ufl.inv(F) * ufl.inv(F).T - G)
        change = rate.fast(lambda own: own.inelastic)
        if self.model.problem.method.steps == "corrected":
            change = _fitted(change, growth, rate)
        return inner(change + loss, zeta) * self.model.rule.of_solid(0)


class Solid(Spring):
    """The solid itself. Unless it `may_grow`, a hyperelastic one keeps G = I and needs no field."""

    def __init__(self, problem: UncheckedProblem, may_grow: bool) -> None:
        solved = [f for f in strain_fields(problem) if may_grow or f.name != "inelastic"]
        super().__init__("", {}, solved)
        self._element, self._internal = _element_of_the_strain(problem), internal_fields(problem)

    def fields(self) -> list[StateField]:
        strain = StateField("strain", UPDATED, TENSOR, self._element)
        solved = self._strains | {"strain": self._strains.get("strain", strain)}
        return [
            *(field._replace(is_result=name == "strain") for name, field in solved.items()),
            *(strain._replace(name=INTERNAL + n, rank=rank) for n, rank in self._internal.items()),
        ]

    def initial(self, f: Fields) -> Symbols:
        values = {} if "strain" in self._strains else {"strain": f.strain}
        if (strain := self.model.initial.get("strain")) is not None:
            identity = ufl.Identity(f.dimension)
            # G = b = (I − 2ε)⁻¹
            stated = {
                "strain": strain,
                "inelastic": (ufl.inv(identity - 2 * strain) - identity) / 2,
            }
            values |= {name: stated[name] for name in self._strains}
        return values

    def updates(self, f: Fields, rate: Rates) -> Symbols:
        values = {} if "strain" in self._strains else {"strain": f.strain}
        if not self._internal:
            return values
        after = f.solid.update(f, rate.dt)
        if _shapes(after) != _shapes(f.internal):
            raise InputError("material.law: update must return every internal field, in its rank.")
        return values | {INTERNAL + name: value for name, value in after.items()}


def strain_fields(problem: UncheckedProblem) -> list[StateField]:
    """Return the fields that a spring solves for, under the laws of the material and regions."""
    in_cells = ("DG", degree_of(problem.method) - 1)
    strain = StateField("strain", ELIMINATED, TENSOR, _element_of_the_strain(problem), False)
    inelastic = strain._replace(name="inelastic", element=in_cells)
    return [strain] * has_rate_law(problem) + [inelastic] * has_hyperelastic_law(problem)


def _fitted(change: Expr, growth: Expr, rate: Rates) -> Expr:
    """Scale backward Euler's rate of G by z/(exp(z) − 1), where z = 2ΓΔt.

    A constant growth Γ then gives G = G° exp(−z), and a steady state stays as it is. That is exact
    for the mean of Γ, and of second order for the rest.
    """
    dt = ufl.conditional(rate.extrapolation > 0, 0.0, rate.dt)  # BDF2 is left as it is
    mean = ufl.tr(growth) / len(growth[0, :])
    z, rest = 2 * mean * dt, growth - mean * ufl.Identity(len(growth[0, :]))
    # (exp(z) − 1)/z is exp(z/2) sinh(z/2)/(z/2), whose series has no fault at z = 0.
    series = 1 + z**2 / 24 * (1 + z**2 / 80 * (1 + z**2 / 168 * (1 + z**2 / 288)))
    return (change - dt * ufl.sym(rest * change)) / (ufl.exp(z / 2) * series)


def _element_of_the_strain(problem: UncheckedProblem) -> tuple[str, int]:
    return P1 if problem.method.strain == "P1" else ("DG", degree_of(problem.method) - 1)


def _shapes(values: Mapping[str, Expr]) -> dict[str, Any]:
    return {name: getattr(value, "ufl_shape", None) for name, value in values.items()}
