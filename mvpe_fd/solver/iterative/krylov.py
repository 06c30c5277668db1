"""FGMRES on the exact, matrix-free Jacobian, preconditioned by eliminating the strain."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc

from ...case.solid_laws import stiffens
from ...fem.assembly import Vector, get_values, set_values
from ...fem.form_derivatives import actions, derivatives
from ..nonlinear_system import NonlinearSystem
from ..petsc_callbacks import python_matrix, use_as_preconditioner
from ..scaling import Scaling
from .field_block import FieldBlock
from .saddle_point import SaddleSolver
from .strain_block import StrainBlock

_MANY_ITERATIONS = 8  # of one solve, which usually takes two to five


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
            # The penalties of tools make the Krylov vectors almost parallel.
            "ksp_orthogonalization_cgs_refinement_type": "refine_always",
            **StrainBlock.options(),
            **SaddleSolver.options(dimension),
            **FieldBlock.options(),
        }

    def __init__(self, equations: NonlinearSystem, scaling: Scaling, ksp: PETSc.KSP) -> None:
        self._equations, self._scaling, self._model = equations, scaling, equations.model
        model = self._model
        self._direction = fd.Function(model.spaces.unknown)
        self._transposed, self.linearisations = False, 0
        self._ksp, prefix = ksp, ksp.getOptionsPrefix()
        self.operator = python_matrix(self, len(equations.constrained), model.spaces.unknown.comm)
        use_as_preconditioner(self, ksp)
        self._saddle = SaddleSolver(equations, scaling, prefix)
        self.block = FieldBlock(equations, scaling, prefix) if model.spaces.in_block else None
        # The iterate at which the preconditioner was last updated, so that its parts fit together.
        self._frozen = fd.Function(model.spaces.unknown)
        frozen, _ = model.forms.step_to(model.spaces.symbols(self._frozen))
        self._strains = [
            StrainBlock(model, name, frozen, prefix) for name in model.spaces.eliminated
        ]
        action = derivatives(model.forms.step.residual, model.work.unknown, self._direction)
        self._action = Vector(model.spaces.unknown, *action)

    @property
    def iterations(self) -> int:
        return self._saddle.iterations

    def linearise(self, new_step: bool) -> None:
        self.linearisations += 1
        if self.block:
            self.block.assemble()
        # A tissue that stiffens may do so within a step.
        has_stiffened = self._saddle.is_worn and stiffens(self._model.problem)
        is_stale = self._ksp.its >= _MANY_ITERATIONS
        if new_step or has_stiffened or is_stale or self._saddle.blocks.checksum_has_changed():
            set_values(self._frozen, get_values(self._model.work.unknown))
            self._saddle.update(is_stale)
            for strain in self._strains:
                strain.assemble()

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
        scaling, constrained, values = self._scaling, self._equations.constrained, x.array_r
        set_values(self._direction, values / scaling.columns)
        action = self._action()
        if self._equations.damping:
            self._equations.damping.add_action(values / scaling.columns, action)
        y.array[:] = np.where(constrained, values, scaling.rows * action)

    def multTranspose(self, _mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        scaling, constrained, values = self._scaling, self._equations.constrained, x.array_r
        set_values(self._direction, np.where(constrained, 0, scaling.rows * values))
        y.array[:] = self._transposed_action() / scaling.columns + np.where(constrained, values, 0)

    def apply(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Precondition. The further fields go first: they drive the mechanics more than it them."""
        block, residual, correction = self.block, x.array_r, y.array
        if not block:
            self._solve_mechanics(residual, correction)
            return
        own, mechanics = block.rows, slice(block.rows.start)
        if self._transposed:
            self._solve_mechanics(residual, correction)
            load = residual[own] - block.transposed_effect(correction[mechanics])
            correction[own] = block.solve(load, transposed=True)
        else:
            correction[own] = block.solve(residual[own], transposed=False)
            self._solve_mechanics(residual[mechanics] - block.effect(correction[own]), correction)

    def _solve_mechanics(self, residual: np.ndarray, correction: np.ndarray) -> None:
        """Eliminate the strains, solve for w and p, and substitute back for the strains."""
        scaling, transposed = self._scaling, self._transposed
        w, p = self._model.spaces.slices["w"], self._saddle.blocks.pressure_rows
        free = ~self._equations.constrained[w]
        # The scales of the residual and of the correction swap places in the transpose.
        if transposed:
            scale, unscale = 1 / scaling.columns, scaling.rows
        else:
            scale, unscale = scaling.rows, 1 / scaling.columns

        loads = {strain: residual[strain.rows] / scale[strain.rows] for strain in self._strains}
        force = sum(strain.force(strain.solve(load), transposed) for strain, load in loads.items())
        w_load = residual[w] - free * scale[w] * force
        dw, dp = self._saddle.solve(w_load, residual[p], transposed)
        correction[w], correction[p] = dw, dp
        velocity = unscale[w] * (free * dw if transposed else dw)
        for strain, load in loads.items():
            change = strain.solve(load - strain.rate(velocity, transposed))
            correction[strain.rows] = change / unscale[strain.rows]

    @cached_property
    def _transposed_action(self) -> Vector:
        model = self._model
        tested = actions(model.forms.step.residual, self._direction)
        return Vector(model.spaces.unknown, *derivatives(tested, model.work.unknown))
