"""FGMRES on the exact, matrix-free Jacobian, preconditioned by eliminating the strain."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake import PETSc
from ufl import inner

from ...fem.assembly import Matrix, Vector, set_values
from ...fem.form_derivatives import actions, derivatives
from ...fem.spaces import as_matrix
from ...physics.solid_law import elastic_moduli
from ..nonlinear_system import NonlinearSystem
from ..petsc_callbacks import python_matrix, use_as_preconditioner
from ..scaling import Scaling
from .saddle_matrices import taut_fibres
from .saddle_point import SaddleSolver
from .species_block import SpeciesBlock


class IterativeSolver:
    """Solves with the Jacobian by FGMRES. PETSc calls `mult` for it, and `apply` to precondition.

    The preconditioner is a block LU factorisation of the Jacobian without its geometric terms.
    Eliminating the strain leaves a Stokes-like system in (w, p), which `SaddleSolver` solves
    roughly. So the costly Jacobian is applied a few times a step, and most iterations use small
    matrices.
    """

    tolerance = 1e-8

    @staticmethod
    def options(dimension: int) -> dict[str, Any]:
        return {
            "ksp_type": "fgmres",
            "ksp_max_it": 60,
            "ksp_gmres_restart": 30,
            "strain_ksp_type": "cg",
            "strain_ksp_rtol": 1e-2,
            "strain_pc_type": "jacobi",
            **SaddleSolver.options(dimension),
            **SpeciesBlock.options(),
        }

    def __init__(self, equations: NonlinearSystem, scaling: Scaling, ksp: PETSc.KSP) -> None:
        self._equations, self._scaling, self._model = equations, scaling, equations.model
        model = self._model
        self._direction = fd.Function(model.spaces.unknown)
        self._transposed, self.linearisations = False, 0
        self._ksp, prefix = ksp, ksp.getOptionsPrefix()
        self.operator = python_matrix(self, len(equations.held), model.spaces.unknown.comm)
        use_as_preconditioner(self, ksp)
        self._saddle = SaddleSolver(equations, scaling, prefix)
        self._species = SpeciesBlock(equations, scaling, prefix) if model.spaces.species else None

        frozen, dt = self._saddle.blocks.frozen, model.coefficients.dt
        relaxation = frozen.volume_ratio * (1 / dt + frozen.solid.alpha)
        self._w, self._strain = fd.Function(model.spaces["w"]), fd.Function(model.spaces["strain"])
        zeta = as_matrix(fd.TestFunction(model.spaces["strain"]))
        self._strain_ksp = None
        if model.spaces.fields["strain"].is_continuous:
            trial = as_matrix(fd.TrialFunction(model.spaces["strain"]))
            self._strain_mass: Any = Matrix(
                relaxation * inner(trial, zeta) * model.forms.rule.dx(2)
            )
            self._strain_ksp = PETSc.KSP().create(model.spaces.unknown.comm)
            self._strain_ksp.setOptionsPrefix(f"{prefix}strain_")
            self._strain_ksp.setFromOptions()
        else:
            ones = as_matrix([1.0] * model.spaces["strain"].block_size)
            diagonal = relaxation * inner(ones, zeta) * model.forms.rule.dx(0)
            self._strain_mass = Vector(model.spaces["strain"], diagonal)
        V, E = model.spaces["w"], model.spaces["strain"]
        self._couplings = (
            Vector(V, self._strain_to_momentum(self._strain, fd.TestFunction(V))),
            Vector(E, self._velocity_to_strain(self._w, fd.TestFunction(E))),
        )
        action = derivatives(model.forms.step.residual, model.work.unknown, self._direction)
        self._action = Vector(model.spaces.unknown, *action)

    @property
    def iterations(self) -> int:
        return self._saddle.iterations

    def linearise(self, new_step: bool) -> None:
        self.linearisations += 1
        if self._species:
            self._species.assemble()
        if new_step:
            self._saddle.update()
            self._strain_block = self._strain_mass()
            if self._strain_ksp:
                self._strain_ksp.setOperators(self._strain_block)

    def solve(self, rhs: PETSc.Vec, solution: PETSc.Vec, transposed: bool) -> None:
        self._transposed = transposed
        try:
            self._ksp.solve(rhs, solution)
        finally:
            self._transposed = False

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._transposed:
            self.multTranspose(mat, x, y)
            return
        scaling, held, values = self._scaling, self._equations.held, x.array_r
        set_values(self._direction, values / scaling.columns)
        y.array[:] = np.where(held, values, scaling.rows * self._action())

    def multTranspose(self, _mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        scaling, held, values = self._scaling, self._equations.held, x.array_r
        set_values(self._direction, np.where(held, 0, scaling.rows * values))
        y.array[:] = self._transposed_action() / scaling.columns + np.where(held, values, 0)

    def apply(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Precondition. The species go first: they drive the mechanics more than it drives them."""
        species, residual, correction = self._species, x.array_r, y.array
        if not species:
            self._solve_mechanics(residual, correction)
        elif self._transposed:
            correction[species.rows] = 0
            self._solve_mechanics(residual, correction)
            load = residual[species.rows] - species.transposed_effect(correction)
            correction[species.rows] = species.solve(load, transposed=True)
        else:
            correction[species.rows] = species.solve(residual[species.rows], transposed=False)
            self._solve_mechanics(residual - species.effect(correction[species.rows]), correction)

    def _solve_mechanics(self, residual: np.ndarray, correction: np.ndarray) -> None:
        """Eliminate the strain, solve for w and p, and substitute back for the strain."""
        scaling = self._scaling
        w, strain, p = (self._model.spaces.slices[name] for name in ("w", "strain", "p"))
        free = ~self._equations.held[w]
        # The scales of the residual and of the correction swap places in the transpose.
        if self._transposed:
            scale, unscale = 1 / scaling.columns, scaling.rows
            force, rate = self._transposed_couplings
        else:
            scale, unscale = scaling.rows, 1 / scaling.columns
            force, rate = self._couplings

        strain_load = residual[strain] / scale[strain]
        set_values(self._strain, self._solve_strain(strain_load))
        w_load = residual[w] - free * scale[w] * force()
        dw, dp = self._saddle.solve(w_load, residual[p], self._still_needed(), self._transposed)
        set_values(self._w, unscale[w] * (free * dw if self._transposed else dw))
        d_strain = self._solve_strain(strain_load - rate()) / unscale[strain]
        correction[w], correction[strain], correction[p] = dw, d_strain, dp

    def _still_needed(self) -> float:
        """Return half the factor by which the outer residual has yet to fall."""
        rtol, atol, *_ = self._ksp.getTolerances()
        norm = self._ksp.getResidualNorm()
        if self._ksp.its == 0:
            self._goal = max(rtol * norm, atol)
        return 0.5 * self._goal / norm if norm else 0.0

    def _solve_strain(self, load: np.ndarray) -> np.ndarray:
        if self._strain_ksp is None:
            return self._solve_in_cells(load)
        solution, rhs = self._strain_block.createVecs()
        rhs.array[:] = load
        self._strain_ksp.solve(rhs, solution)
        return solution.array_r.copy()

    def _solve_in_cells(self, load: np.ndarray) -> np.ndarray:
        """Solve for a discontinuous strain, cell by cell.

        For a linear element with n nodes of lumped mass m, the inverse mass matrix is ((n + 1) I −
        1)/m.
        """
        spaces, roots = self._model.spaces, np.sqrt(self._strain_block)
        count = len(spaces.nodes("strain").places)
        if count == 1:
            return load / self._strain_block
        in_cells = (load / roots).reshape(-1, count, spaces["strain"].block_size)
        return ((count + 1) * in_cells - in_cells.sum(axis=1, keepdims=True)).ravel() / roots

    @cached_property
    def _transposed_action(self) -> Vector:
        model = self._model
        tested = actions(model.forms.step.residual, self._direction)
        return Vector(model.spaces.unknown, *derivatives(tested, model.work.unknown))

    def _strain_to_momentum(self, strain: Any, phi: Any) -> ufl.Form:
        """The Jacobian's block from the strain to the momentum balance."""
        frozen = self._saddle.blocks.frozen
        stress = elastic_moduli(frozen.solid).stress(as_matrix(strain))
        stress += taut_fibres(frozen, as_matrix(strain))
        return frozen.volume_ratio * inner(stress, frozen.grad(phi)) * self._model.forms.rule.dx(1)

    def _velocity_to_strain(self, w: Any, zeta: Any) -> ufl.Form:
        """The Jacobian's block from the velocity to the strain equation."""
        frozen = self._saddle.blocks.frozen
        return (
            -frozen.volume_ratio
            * inner(frozen.grad(w), as_matrix(zeta))
            * self._model.forms.rule.dx(1)
        )

    @cached_property
    def _transposed_couplings(self) -> tuple[Vector, Vector]:
        V, E = self._model.spaces["w"], self._model.spaces["strain"]
        return (
            Vector(V, self._velocity_to_strain(fd.TestFunction(V), self._strain)),
            Vector(E, self._strain_to_momentum(fd.TestFunction(E), self._w)),
        )
