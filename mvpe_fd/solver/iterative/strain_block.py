"""The preconditioner's part for one of the unknown's strains, which it eliminates."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake import PETSc
from ufl import Form, inner

from ...fem.assembly import Matrix, Vector, set_values
from ...fem.spaces import as_matrix
from ...model.model import Model
from ...physics.fields import Fields
from ...physics.stiffness import elastic_tangent


class StrainBlock:
    """Solves with a strain's block of the Jacobian, and applies its couplings to the velocity.

    The strain is that of a rate law or the inelastic one, of the solid or of a Maxwell branch. The
    blocks leave out the geometric terms, and are written in the fields `frozen`.
    """

    def __init__(self, model: Model, name: str, frozen: Fields, prefix: str) -> None:
        self._model, self._field = model, model.spaces.fields[name]
        self.rows, self._space = model.spaces.slices[name], model.spaces[name]
        self._spring = spring = frozen.springs[self._field.branch]
        self._is_inelastic = self._field.meaning == "inelastic"
        self._w, self._strain = fd.Function(model.spaces["w"]), fd.Function(self._space)
        self._rate = spring.material.alpha + spring.relaxation_rate
        weight = 1 if self._is_inelastic else spring.volume_ratio
        relaxation, rule = weight * (1 / model.coefficients.dt + self._rate), model.forms.rule
        zeta = as_matrix(fd.TestFunction(self._space))
        self._ksp = None
        if self._field.is_continuous:
            trial = as_matrix(fd.TrialFunction(self._space))
            self._mass: Any = Matrix(relaxation * inner(trial, zeta) * rule.dx(2))
            self._ksp = PETSc.KSP().create(model.spaces.unknown.comm)
            self._ksp.setOptionsPrefix(f"{prefix}strain_")
            self._ksp.setFromOptions()
        else:
            ones = as_matrix([1.0] * self._space.block_size)
            self._mass = Vector(self._space, relaxation * inner(ones, zeta) * rule.dx(0))

    @staticmethod
    def options() -> dict[str, Any]:
        return {"strain_ksp_type": "cg", "strain_ksp_rtol": 1e-2, "strain_pc_type": "jacobi"}

    def assemble(self) -> None:
        self._block = self._mass()
        if self._ksp:
            self._ksp.setOperators(self._block)

    def force(self, strain: np.ndarray, transposed: bool) -> np.ndarray:
        """Return what a change of the strain adds to the balance of momentum."""
        set_values(self._strain, strain)
        return (self._transposed_couplings if transposed else self._couplings)[0]()

    def rate(self, velocity: np.ndarray, transposed: bool) -> np.ndarray:
        """Return what a change of the velocity adds to the strain's equation."""
        set_values(self._w, velocity)
        return (self._transposed_couplings if transposed else self._couplings)[1]()

    def solve(self, load: np.ndarray) -> np.ndarray:
        if self._ksp is None:
            return self._solve_in_cells(load)
        solution, rhs = self._block.createVecs()
        rhs.array[:] = load
        self._ksp.solve(rhs, solution)
        return solution.array_r.copy()

    def _solve_in_cells(self, load: np.ndarray) -> np.ndarray:
        """Solve for a discontinuous strain, cell by cell.

        For a linear element with n nodes of lumped mass m, the inverse mass matrix is
        ((n + 1) I − 1)/m.
        """
        count = len(self._model.spaces.nodes(self._field.name).places)
        if count == 1:
            return load / self._block
        roots = np.sqrt(self._block)
        in_cells = (load / roots).reshape(-1, count, self._space.block_size)
        return ((count + 1) * in_cells - in_cells.sum(axis=1, keepdims=True)).ravel() / roots

    @cached_property
    def _couplings(self) -> tuple[Vector, Vector]:
        V, E = self._model.spaces["w"], self._space
        return (
            Vector(V, self._to_momentum(self._strain, fd.TestFunction(V))),
            Vector(E, self._from_velocity(self._w, fd.TestFunction(E))),
        )

    @cached_property
    def _transposed_couplings(self) -> tuple[Vector, Vector]:
        V, E = self._model.spaces["w"], self._space
        return (
            Vector(V, self._from_velocity(fd.TestFunction(V), self._strain)),
            Vector(E, self._to_momentum(fd.TestFunction(E), self._w)),
        )

    def _to_momentum(self, strain: Any, phi: Any) -> Form:
        """The Jacobian's block from the strain to the momentum balance."""
        f, change = self._spring, as_matrix(strain)
        if self._is_inelastic:  # the displacement gradient that would change b as much
            F = f.deformation_gradient
            L = f.solid.if_hyperelastic(F * change * ufl.inv(F * f.G), 0 * change)
        else:
            L = f.solid.if_hyperelastic(0 * change, change)
        work = f.volume_ratio * inner(elastic_tangent(f, L), f.grad(phi))
        return work * self._model.forms.rule.dx(1)

    def _from_velocity(self, w: Any, zeta: Any) -> Form:
        """The Jacobian's block from the velocity to the strain's equation."""
        f, dt = self._spring, self._model.coefficients.dt
        if self._is_inelastic:
            inverse = ufl.inv(f.deformation_gradient)
            change = self._rate * dt * inverse * f.grad(w) * inverse.T
        else:
            change = -f.volume_ratio * f.grad(w)
        return inner(change, as_matrix(zeta)) * self._model.forms.rule.dx(1)
