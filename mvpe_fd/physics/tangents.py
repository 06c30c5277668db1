"""The stiffness that sizes the stabilisation and the contact: the derivative of the stress."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import ufl
from ufl.algorithms import expand_derivatives

from ..case.no_fluid import has_fluid
from ..case.quantities import MODULI, TENSOR
from ..case.solid_laws import memory_names, stated_laws
from ..fem.corners import from_the_centre
from .extensions import is_extension
from .fields import within_region
from .matrix_functions import at_least
from .relaxation import MaxwellBranch
from .solid_law import DEFAULT_LAW, springs, step_moduli, viscosity
from .state_fields import DG0, UPDATED, StateField
from .term import Term, softens

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from ..case.unchecked_problem import UncheckedProblem
    from ..fem.spaces import Symbols
    from ..mesh.meshed_problem import MeshedProblem
    from .fields import Fields
    from .rates import Rates

SOFTEST = 0.05  # of the modulus at rest: far in tension, a law may lose its stiffness
# A spring has the name of its memory in the stabilisation. These are the solid with its fibres, and
# the stresses that do not remodel with it, such as an active one.
SOLID, ADDED = "g", "g.added"
VISCOUS = "viscous"
_TANGENT = "tangent."  # starts the name of the field with a spring's stiffness


class Spring(NamedTuple):
    """A confined `modulus`, as a number or a tensor, and the `rate` at which its stress relaxes."""

    modulus: Expr
    rate: Expr


class Tangents(Term):
    """Keeps the stiffness of each spring in each cell, as the last step has left it.

    The stiffness is a tensor M, such that a pressure that varies along n meets about n·Mn. It stays
    out of Newton's method. Where it is just 2μ + λ, no fields are kept.
    """

    is_nonlinear = False

    def __init__(self, meshed: MeshedProblem) -> None:
        super().__init__()
        problem = meshed.problem
        self.names, self._kept = memory_names(problem), []
        is_used = problem.tools or (problem.method.beta == "auto" and has_fluid(problem))
        if is_used and problem.method.stiffness == "tangent" and not _is_hookean(problem):
            has_terms = any(
                is_extension(type(t)) and _adds_stress(t) for t in problem.stated_terms()
            )
            self.names += [ADDED] * (has_terms or _feels_the_strain(problem, ["active_stress"]))
            self._kept = [SOLID, *(name for name in self.names[1:] if not name[2:].isdecimal())]
            self._kept += [VISCOUS] * bool(has_terms or problem.laws.stress)

    @property
    def are_kept(self) -> bool:
        return bool(self._kept)

    def fields(self) -> list[StateField]:
        return [StateField(_TANGENT + n, UPDATED, TENSOR, DG0, is_result=False) for n in self._kept]

    def springs(self, new: Fields, old: Fields) -> dict[str, Spring]:
        """Return the springs that a step from `old` to `new` meets."""
        stated = [Spring(moduli.confined, rate) for moduli, rate in springs(new.solid)]
        found = dict(zip(self.names, [*stated, Spring(0, 0)], strict=False))
        identity = ufl.Identity(len(new.x)) if self._kept else 1
        for name, (modulus, rate) in found.items():
            at_rest = old.softening * modulus * identity
            found[name] = Spring(self._stored(name, old) if name in self._kept else at_rest, rate)
        return found

    def viscosity(self, rate: Rates) -> Expr:
        """Return the viscosity in confined compression, of the same shape as the springs."""
        solid, identity = rate.new.solid, ufl.Identity(len(rate.new.x)) if self._kept else 1
        if VISCOUS not in self._kept:
            return viscosity(solid) * identity
        retarding = rate.retardation * step_moduli(solid, 0).confined
        return self._stored(VISCOUS, rate.past[0]) + retarding * identity

    def mean_modulus(self, f: Fields) -> Expr:
        """Return the mean eigenvalue of the stiffness of all springs, which must be kept."""
        kept = (self._stored(name, f) for name in self._kept if name != VISCOUS)
        return ufl.tr(sum(kept)) / len(f.x)

    def derived(self, f: Fields, rate: Rates, again: Callable[[Symbols], Fields]) -> Symbols:
        if not self._kept:
            return {}
        model, size = self.model, len(f.x)
        identity = ufl.Identity(size)
        # Strain the cell by L about its centre. The stress may feel that through any updated field.
        L = _variable_strain(size)
        place = _block(f.deformation_gradient, size) * from_the_centre(model.domain.mesh)
        motion = L * place
        strains = [name for name in model.spaces.eliminated if name.startswith("strain")]
        changes = dict.fromkeys(strains, _block(L, f.dimension))
        strained = again(changes | {"w": motion / rate.dt}).state
        still = model.constitutive.fields(
            {**strained, "w": model.coefficients.real(0) * f.velocity}
        )
        found = {name: _confined(stress, L) for name, stress in self._stresses(still).items()}

        solid, *others = springs(f.solid)
        for moduli, loss in others[: len(f.solid.relaxing_moduli())]:  # they are springs themselves
            found[SOLID] -= f.softening * moduli.confined / (1 + loss * rate.dt) * identity
        scale = step_moduli(f.solid, 0).confined + viscosity(f.solid) / rate.dt
        floors = {SOLID: SOFTEST * ufl.max_value(f.softening, 1e-6) * solid[0].confined}
        found = {name: at_least(M, floors.get(name, 0), scale) for name, M in found.items()}
        for term in f.terms:
            if (own := term.stiffness(f)) is not None:
                found[SOLID] += _block(own, size)
        if VISCOUS in self._kept:
            moving = model.constitutive.fields({**f.state, "w": f.velocity + motion})
            found[VISCOUS] = at_least(_confined(moving.stress, L), 0, scale * rate.dt)
        return {_TANGENT + name: _block(M, f.dimension) for name, M in found.items()}

    def _stresses(self, f: Fields) -> Symbols:
        """Split the stress by spring, without that of the terms that state their stiffness."""
        found = {SOLID: f.law("stress"), ADDED: f.load.active_stress * ufl.Identity(f.dimension)}
        for term in f.terms:
            if isinstance(term, MaxwellBranch):
                found[f"g.relaxation.{term.name}"] = term.stress(f)
            elif _adds_stress(term) and type(term).stiffness is Term.stiffness:
                found[ADDED] += within_region(term, term.stress(f))
        return {name: stress for name, stress in found.items() if name in self._kept}

    def _stored(self, name: str, f: Fields) -> Expr:
        return _block(f.state[_TANGENT + name], len(f.x))


def _confined(stress: Expr, L: Expr) -> Expr:
    """M_ij = (C_ijkk + 2 C_ikjk)/(d + 2), with C = ∂σ/∂L in the mesh's d dimensions

    It is (2μ + λ) I for an isotropic solid, and a multiple of a⊗a for fibres along a.
    """
    size, axes = L.ufl_shape[0], range(L.ufl_shape[0])
    unstrained = {L[i, j]: ufl.zero() for i in axes for j in axes}
    # One entry at a time, as the compiler is slow with the indices of a derivative by a tensor.
    slopes = {
        s: ufl.replace(expand_derivatives(ufl.diff(stress, s)), unstrained) for s in unstrained
    }

    def C(i: int, j: int, k: int, m: int) -> Expr:
        return slopes[L[k, m]][i, j] / (1 if k == m else 2)  # L holds that entry twice

    M = [[sum(C(i, j, k, k) + 2 * C(i, k, j, k) for k in axes) for j in axes] for i in axes]
    return ufl.as_matrix([[(M[i][j] + M[j][i]) / (2 * (size + 2)) for j in axes] for i in axes])


def _variable_strain(size: int) -> Expr:
    """Return a symmetric matrix of zeros, by each entry of which UFL can differentiate."""
    axes = range(size)
    entries = {(i, j): ufl.variable(ufl.zero()) for i in axes for j in axes if i <= j}
    return ufl.as_matrix([[entries[min(i, j), max(i, j)] for j in axes] for i in axes])


def _block(matrix: Expr, size: int) -> Expr:
    """Cut a matrix to a size, or fill it up with zeros."""
    if (own := matrix.ufl_shape[0]) == size:
        return matrix
    axes = range(size)
    return ufl.as_matrix([[matrix[i, j] if max(i, j) < own else 0 for j in axes] for i in axes])


def _adds_stress(term: Term) -> bool:
    return type(term).stress is not Term.stress


def _is_hookean(problem: UncheckedProblem) -> bool:
    """Whether the moduli of the linear law, and of its Maxwell branches, are all the stiffness."""
    terms = [term for term in problem.stated_terms() if not isinstance(term, MaxwellBranch)]
    return not (
        problem.laws.stress
        or any(law.name != DEFAULT_LAW for law in stated_laws(problem).values())
        or any(_adds_stress(term) or softens(type(term)) for term in terms)
        or _feels_the_strain(
            problem, [*MODULI, "active_stress", "relaxation.mu", "relaxation.lambda"]
        )
    )


def _feels_the_strain(problem: UncheckedProblem, keys: list[str]) -> bool:
    """Whether any of some keys depends on a part of the state that changes with the strain."""
    others = {"p", "ux", "uy", "uz", *problem.species}
    values = (value for _, name, value in problem.quantities() if name in keys)
    return any(problem.state_names(value) - others for value in values)
