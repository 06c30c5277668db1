"""The stiffness that sizes the stabilisation and the contact: the derivative of the stress."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..case.no_fluid import has_fluid
from ..case.quantities import MODULI, TENSOR
from ..case.solid_laws import memory_names, stated_laws
from ..fem.corners import from_the_centre
from .fields import within_region
from .matrix_functions import as_matrix, at_least
from .relaxation import MaxwellBranch
from .solid_law import DEFAULT_LAW, springs, step_moduli, viscosity
from .state_fields import DG0, UPDATED, StateField
from .term import Term, softens

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from ..case.unchecked_problem import UncheckedProblem
    from ..fem.spaces import Symbols
    from ..mesh.meshed_problem import MeshedProblem
    from ..model.deformation import Deformation
    from ..model.workspace import TimeLevel
    from .fields import Fields
    from .rates import Rates

SOFTEST = 0.05  # of the modulus at rest: far in tension, a law may lose its stiffness
# A spring has the name of its memory in the stabilisation. These are the solid with its fibres and
# its swelling, and the stresses that do not remodel with it, such as an active one.
SOLID, ADDED = "g", "g.added"
VISCOUS = "viscous"
_TANGENT = "tangent."  # starts the name of the field with a spring's stiffness
_MUCH = 0.4  # a change of the stiffness, as a share of the larger value
Tensors = dict[str, np.ndarray]  # of UFL scalars, by spring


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
            has_terms = any(_adds_stress(t) and not t.remodels for t in problem.stated_terms())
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
        # Strain the cell by L about its centre. The stress may feel that through any updated field.
        L = _variable_strain(size)
        motion = L * _block(f.deformation_gradient, size) * from_the_centre(model.domain.mesh)
        strains = [name for name in model.spaces.eliminated if name.startswith("strain")]
        changes = dict.fromkeys(strains, _block(L, f.dimension))
        strained = again(changes | {"w": motion / rate.dt}).state
        stresses = self._stresses(f, strained, _block(L, f.dimension))
        tangents = {name: _derivative(stress, L) for name, stress in stresses.items()}
        found = {name: _confined(C) for name, C in tangents.items()}

        solid, *others = springs(f.solid)
        for moduli, loss in others[: len(f.solid.relaxing_moduli())]:  # they are springs themselves
            found[SOLID] -= np.eye(size) * [f.softening * moduli.confined / (1 + loss * rate.dt)]
        scale = step_moduli(f.solid, 0).confined + viscosity(f.solid) / rate.dt
        floors = {SOLID: SOFTEST * ufl.max_value(f.softening, 1e-6) * solid[0].confined}
        found = {name: at_least(M, floors.get(name, 0), scale) for name, M in found.items()}
        if size > 1 and has_fluid(model.problem) and model.meshed.interfaces.count:
            whole = np.sum(list(tangents.values()), axis=0)
            found = self._across_layers(f, whole, found, floors[SOLID], scale)
        if VISCOUS in self._kept:
            moving = model.constitutive.fields({**f.state, "w": f.velocity + motion})
            found[VISCOUS] = at_least(_confined(_derivative(moving.stress, L)), 0, scale * rate.dt)
        return {_TANGENT + n: _block(as_matrix(M), f.dimension) for n, M in found.items()}

    def have_changed(self, before: TimeLevel, after: TimeLevel, deformation: Deformation) -> bool:
        """Whether a step has changed the stiffness much, where it has changed ∇p or the strain."""
        if not self._kept:
            return False
        spaces, fields = self.model.spaces, [_TANGENT + n for n in self._kept if n != VISCOUS]
        old, new = (
            sum(np.einsum("cii->c", spaces.rows(name, level.state).values) for name in fields)
            for level in (before, after)
        )
        is_changed = abs(new - old) > _MUCH * np.maximum(new, old)
        slopes = deformation.gradient("p", after) - deformation.gradient("p", before)
        weights = (slopes**2).sum(axis=1), deformation.changes(before, after) ** 2
        return any(deformation.integral(w * (is_changed - 0.1)) > 0 for w in weights)

    def _across_layers(
        self, f: Fields, C: np.ndarray, springs: Tensors, floor: Expr, scale: Expr
    ) -> Tensors:
        """Give the cells near a drain or an interface the modulus of a layer along it.

        The pressure there falls along the normal n, and meets just 1/(n·Q⁻¹n), with Q_ik = C_ijkl
        n_j n_l. One tensor cannot have that in all directions, as for two families of fibres.
        """
        is_near, initial = self._normals
        n = ufl.cofac(_block(f.deformation_gradient, len(f.x))) * initial
        n = np.array(list(n / ufl.sqrt(ufl.dot(n, n))))
        Q = at_least(np.tensordot(C, np.outer(n, n), ((1, 3), (0, 1))), 1e-6 * scale, scale)
        compliance = ufl.inner(ufl.inv(as_matrix(Q / [scale])), as_matrix(np.outer(n, n)))
        along = {name: n @ M @ n for name, M in springs.items()}
        share = ufl.max_value(scale / compliance, floor) / (sum(along.values()) + 1e-12 * scale)
        layers = {name: np.eye(len(n)) * [share * modulus] for name, modulus in along.items()}
        return {name: M + (layers[name] - M) * [is_near] for name, M in springs.items()}

    @cached_property
    def _normals(self) -> tuple[Expr, Expr]:
        domain = self.model.domain
        is_near, normals = self.model.meshed.interfaces.normals()
        space = fd.VectorFunctionSpace(domain.mesh, "DG", 0)
        return domain.cell_indicator(is_near), domain.fixed_function(space, normals)

    def _stresses(self, f: Fields, strained: Mapping[str, Expr], L: Expr) -> Symbols:
        """Split the stress by spring, in the state that has been `strained` from `f` by L."""
        at_rest = self.model.coefficients.real(0) * f.velocity
        new = self.model.constitutive.fields({**strained, "w": at_rest})
        found = {
            SOLID: new.law("stress"),
            ADDED: new.load.active_stress * ufl.Identity(f.dimension),
        }
        for before, term in zip(f.terms, new.terms, strict=True):
            if isinstance(term, MaxwellBranch):
                found[f"g.relaxation.{term.name}"] = term.stress(new)
            elif (change := before.stress_change(f, L)) is not None:
                found[SOLID] += change
            elif _adds_stress(term):
                found[SOLID if term.remodels else ADDED] += within_region(term, term.stress(new))
        return {name: stress for name, stress in found.items() if name in self._kept}

    def _stored(self, name: str, f: Fields) -> Expr:
        return _block(f.state[_TANGENT + name], len(f.x))


def _derivative(stress: Expr, L: Expr) -> np.ndarray:
    """C_ijkl = ∂σ_ij/∂L_kl at L = 0, in the mesh's dimensions

    Tensors are arrays of scalars here, as the compiler is slow with the indices of UFL's own.
    """
    size = L.ufl_shape[0]
    zeros = {L[index]: ufl.zero() for index in np.ndindex(size, size)}
    slopes = {s: ufl.replace(expand_derivatives(ufl.diff(stress, s)), zeros) for s in zeros}
    C = np.empty((size,) * 4, dtype=object)
    for i, j, k, m in np.ndindex(C.shape):
        C[i, j, k, m] = slopes[L[k, m]][min(i, j), max(i, j)] / (1 if k == m else 2)
    return C


def _confined(C: np.ndarray) -> np.ndarray:
    """M_ij = (C_ijkk + 2 C_ikjk)/(d + 2), made symmetric

    It is (2μ + λ) I for an isotropic solid, and a multiple of a⊗a for fibres along a.
    """
    M = C.trace(axis1=2, axis2=3) + 2 * C.trace(axis1=1, axis2=3)
    return (M + M.T) / (2 * (len(M) + 2))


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
