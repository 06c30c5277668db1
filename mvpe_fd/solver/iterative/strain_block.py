"""The preconditioner's part for one of the unknown's strains, which it eliminates."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc
from ufl import Form, inner

from ...fem.assembly import Matrix, Vector, set_values
from ...fem.spaces import as_matrix
from ...model.model import Model
from ...model.tangent import mass_and_diffusion, owners, stress_change
from ...physics.rates import Rates


class StrainBlock:
    """Solves with a strain's block of the Jacobian, and applies its couplings to the velocity.

    The blocks are those of the term that has the strain: the solid, or a Maxwell branch. They leave
    out the geometric terms, and are written for the step `frozen`.
    """

    def __init__(self, model: Model, name: str, frozen: Rates, prefix: str) -> None:
        self._model, self._name, self._f = model, name, frozen.new
        self.rows, self._space = model.spaces.slices[name], model.spaces[name]
        self._term = owners(self._f, [name])[name]
        self._w, self._strain = fd.Function(model.spaces["w"]), fd.Function(self._space)
        self._relaxation, _ = mass_and_diffusion(model, frozen, name)
        relaxation, rule, zeta = (
            self._relaxation,
            model.rule,
            as_matrix(fd.TestFunction(self._space)),
        )
        self._ksp = None
        if model.spaces.nodes(name).is_continuous:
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
        count = len(self._model.spaces.nodes(self._name).places)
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
        model, f = self._model, self._f
        stress = stress_change(model, f, {self._name: as_matrix(strain)})
        return f.volume_ratio * inner(stress, f.grad(phi)) * model.rule.dx(1)

    def _from_velocity(self, w: Any, zeta: Any) -> Form:
        """The Jacobian's block from the velocity to the strain's equation."""
        response = self._term.response(self._name, self._f, self._f.grad(w))
        return -self._relaxation * inner(response, as_matrix(zeta)) * self._model.rule.dx(1)
