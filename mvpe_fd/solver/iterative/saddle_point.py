"""A rough solve of the system of `SaddleMatrices`, by GMRES with a block triangular preconditioner.

Multigrid stands for K⁻¹, and (C + M/μ_eff)⁻¹ for the inverse of the Schur complement. Where
inertia outweighs viscosity, a Laplacian's inverse is added to it, after Cahouet and Chabard.
Multigrid is weak on slender cells and for a nearly incompressible solid. K is then factorised.
"""

from typing import Any

import numpy as np
from firedrake import PETSc

from ...mesh.checks.resources import DIRECT_FITS
from ..nonlinear_system import NonlinearSystem
from ..petsc_callbacks import python_matrix, use_as_preconditioner
from ..scaling import Scaling
from .multigrid import Coarsening, is_weak, set_up
from .saddle_matrices import SaddleMatrices

_SLOWDOWN_BEFORE_REBUILD = 1.3
_LIFE_OF_BLOCKS = 100  # iterations until they are assembled again: about five easy steps
_MANY_ITERATIONS = 12  # of one solve, which usually takes three to five
_MULTIGRID = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_coarse_eq_limit": 500,
    "pc_gamg_reuse_interpolation": False,
    "mg_fine_ksp_type": "richardson",
    "mg_fine_ksp_max_it": 1,
    "mg_fine_pc_type": "sor",
    # Not SOR: a small aggregate can leave a zero on a coarse diagonal.
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_pc_type": "jacobi",
}
# One strong smoothing, after the coarse correction, takes as few iterations as a V-cycle with SOR
# does, at half the cost.
_VELOCITY_MULTIGRID = _MULTIGRID | {
    "pc_mg_type": "kaskade",
    "mg_fine_pc_type": "bjacobi",
    "mg_fine_sub_pc_type": "icc",
}
# With these, iterations grow less under refinement. They cost little in 2D, but 50% in 3D.
_SMOOTHER_COARSE_LEVELS = {
    "velocity_pc_gamg_aggressive_coarsening": 10,
    "velocity_pc_gamg_agg_nsmooths": 2,
    "velocity_pc_gamg_threshold": 0.05,
}


class SaddleSolver:
    """Solves roughly for w and p. PETSc calls `mult` to multiply, and `apply` to precondition."""

    @staticmethod
    def options(dimension: int) -> dict[str, Any]:
        return {
            "saddle_ksp_type": "fgmres",
            "saddle_ksp_rtol": 5e-2,
            "saddle_ksp_max_it": 60,
            "saddle_ksp_gmres_restart": 60,
            **{f"velocity_{name}": value for name, value in _VELOCITY_MULTIGRID.items()},
            **{f"pressure_{name}": value for name, value in _MULTIGRID.items()},
            **(_SMOOTHER_COARSE_LEVELS if dimension < 3 else {}),
            "quadratic_mg_levels_ksp_type": "richardson",
            "quadratic_mg_levels_ksp_max_it": 1,
            "quadratic_mg_levels_pc_type": "sor",
            "factors_pc_type": "cholesky",
            "factors_pc_factor_mat_solver_type": "mumps",
            "storage_pc_type": "sor",  # in place of multigrid, when the fluid cannot cross a cell
        }

    def __init__(self, equations: NonlinearSystem, scaling: Scaling, prefix: str) -> None:
        self._scaling, comm = scaling, equations.model.spaces.unknown.comm
        self.blocks = SaddleMatrices(equations, scaling)
        self._w_in, self._p_in = self.blocks.D.createVecs()
        self._w_out, self._p_out = self.blocks.D.createVecs()
        self._p_extra = self._p_out.duplicate()
        operator = python_matrix(self, self._w_in.local_size + self._p_in.local_size, comm)
        self._solution, self._rhs = operator.createVecs()

        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(operator)
        self._ksp.setOptionsPrefix(f"{prefix}saddle_")
        use_as_preconditioner(self, self._ksp)
        self._ksp.setFromOptions()
        self._pcs = {}
        for name in ("velocity", "pressure", "storage", "darcy", "factors"):
            self._pcs[name] = pc = PETSc.PC().create(comm)
            pc.setOptionsPrefix(f"{prefix}{'pressure' if name == 'darcy' else name}_")
            pc.setFromOptions()
        self._coarsening = None
        if equations.model.rule.degree == 2:
            self._coarsening = Coarsening(equations, scaling, self._pcs["velocity"], prefix)
            self._pcs["velocity"] = self._coarsening.pc
        self._may_factorise = self._w_in.size <= DIRECT_FITS[equations.model.geometry.dimension] / 3
        self._built_for = self._velocity_built_for = 0  # versions of the scales
        self._is_multigrid_tested = False
        self._digits_gained, self._recent_iterations, self._best_rate = 0.0, 0, np.inf
        self.iterations = 0

    @property
    def is_worn(self) -> bool:
        """Whether the matrices have served for so many iterations that new ones would pay."""
        return self._recent_iterations >= _LIFE_OF_BLOCKS

    def update(self, is_stale: bool) -> None:
        """Prepare for a new step. Multigrid is rebuilt once it needs more iterations per digit."""
        if self._built_for and not (is_stale or self.is_worn) and self.blocks.are_recent():
            return
        self.blocks.assemble()
        digits, iterations = self._digits_gained, self._recent_iterations
        rate = iterations / digits if digits > 0 else self._best_rate
        self._digits_gained, self._recent_iterations = 0.0, 0
        self._best_rate = min(self._best_rate, rate)
        has_slowed = rate > _SLOWDOWN_BEFORE_REBUILD * self._best_rate
        if has_slowed or self._velocity_built_for != self._scaling.velocity_version:
            self._set_up_for_the_velocity()
        if has_slowed or self._built_for != self._scaling.version:
            self._set_up_for_the_pressure()

    def solve(
        self, w_load: np.ndarray, p_load: np.ndarray, transposed: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Reduce the residual by the factor `saddle_ksp_rtol`."""
        sign, ksp = -1 if transposed else 1, self._ksp  # the transpose differs in the sign of D
        self._rhs.array[:] = np.concatenate([w_load, sign * p_load])
        ksp.solve(self._rhs, self._solution)
        self.iterations += ksp.its
        if ksp.reason < 0 and ksp.reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            self._built_for = self._velocity_built_for = 0
            return np.nan * w_load, np.nan * p_load  # so that the outer solver fails too
        if ksp.its and ksp.norm > 0:
            self._recent_iterations += ksp.its
            self._digits_gained += np.log10(self._rhs.norm() / ksp.norm)
        if ksp.its >= _MANY_ITERATIONS and self._may_factorise and not self._is_multigrid_tested:
            self._factorise_if_multigrid_is_weak()
        w, p = np.split(self._solution.array_r, [len(w_load)])
        return w.copy(), sign * p

    def mult(self, _mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        blocks, (w, p) = self.blocks, self._split(x)
        blocks.D.multTranspose(p, self._w_out)
        self._w_out.scale(-1)
        blocks.K.multAdd(w, self._w_out, self._w_out)
        blocks.D.mult(w, self._p_out)
        blocks.C.multAdd(p, self._p_out, self._p_out)
        self._join(y)

    def apply(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        w, p = self._split(x)
        self._pcs[self._schur].apply(p, self._p_out)
        if self._left_out is not None:
            p.array[self._left_out] = 0
            self._pcs["darcy"].apply(p, self._p_extra)
            self._p_out.axpy(1, self._p_extra)
        self.blocks.D.multTransposeAdd(self._p_out, w, w)
        self._pcs["velocity"].apply(w, self._w_out)
        self._join(y)

    def _factorise_if_multigrid_is_weak(self) -> None:
        self._is_multigrid_tested = True
        if is_weak(self._pcs["velocity"], self.blocks.K):
            self._pcs["velocity"], self._coarsening = self._pcs["factors"], None
            self._may_factorise = False
            self._digits_gained, self._recent_iterations = 0.0, 0
            self._set_up_for_the_velocity()

    def _set_up_for_the_velocity(self) -> None:
        blocks, self._velocity_built_for = self.blocks, self._scaling.velocity_version
        self._best_rate, self._is_multigrid_tested = np.inf, False
        if self._coarsening:
            self._coarsening.set_up(blocks.K, blocks.rigid_modes())
        else:
            set_up(self._pcs["velocity"], blocks.K, blocks.rigid_modes())

    def _set_up_for_the_pressure(self) -> None:
        scaling, blocks, self._built_for = self._scaling, self.blocks, self._scaling.version
        self._schur = "storage" if scaling.flow_is_local else "pressure"
        set_up(self._pcs[self._schur], blocks.schur, blocks.constant_mode())
        self._left_out: np.ndarray | None = None
        if scaling.inertia_dominates:
            darcy, self._left_out = blocks.darcy()
            set_up(self._pcs["darcy"], darcy, blocks.constant_mode())

    def _split(self, x: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        self._w_in.array[:], self._p_in.array[:] = np.split(x.array_r, [self._w_in.local_size])
        return self._w_in, self._p_in

    def _join(self, y: PETSc.Vec) -> None:
        np.concatenate([self._w_out.array_r, self._p_out.array_r], out=y.array)
