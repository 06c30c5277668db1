"""The Jacobian's columns for the further fields: their block, and their effect on the rest."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake import PETSc
from ufl import Form
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ...fem.assembly import Matrix, Vector, is_empty, rows_of, set_values
from ...fem.form_derivatives import actions, derivatives
from ..nonlinear_system import NonlinearSystem
from ..scaling import Scaling
from .multigrid import set_up


class FieldBlock:
    """Solves roughly with the block of the further fields, such as the species.

    The fields of a vertex lie side by side, so ILU solves their reactions together. Multigrid is
    used where diffusion crosses many cells in a step.
    """

    @staticmethod
    def options() -> dict[str, Any]:
        krylov = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_rtol": 1e-2, "ksp_max_it": 30}
        multigrid = {
            "pc_type": "gamg",
            "pc_gamg_agg_nsmooths": 0,  # smoothing would mix the species, through taxis
            "pc_gamg_coarse_eq_limit": 500,
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": 1,
            "mg_levels_pc_type": "bjacobi",
            "mg_levels_sub_pc_factor_shift_type": "nonzero",
        }
        local = {"pc_type": "bjacobi", "sub_pc_factor_shift_type": "nonzero"}
        return {
            **{f"species_{name}": value for name, value in (krylov | multigrid).items()},
            **{f"reactions_{name}": value for name, value in (krylov | local).items()},
        }

    def __init__(self, equations: NonlinearSystem, scaling: Scaling, prefix: str) -> None:
        self._model, self._scaling, self._constrained = (
            equations.model,
            scaling,
            equations.constrained,
        )
        model, residual = self._model, equations.scheme.residual
        self.rows = model.spaces.block
        *mechanics, own = range(len(model.spaces.unknown))
        self._space = space = model.spaces.unknown[own].collapse()
        of_its_own = self._slopes(
            [rows_of(form, [own]) for form in residual], fd.TrialFunction(space)
        )
        self._jacobian = Matrix(*of_its_own, mat_type="baij")
        self._mechanics = [f for form in residual if not is_empty(f := rows_of(form, mechanics))]
        self._change = fd.Function(space)
        self._multiplier = fd.Function(self._mechanics[0].arguments()[0].function_space())
        self._effect = Vector(
            self._multiplier.function_space(), *self._slopes(self._mechanics, self._change)
        )
        self._solvers = {}
        for is_local, name in ((True, "reactions"), (False, "species")):
            self._solvers[is_local] = ksp = PETSc.KSP().create(space.comm)
            ksp.setOptionsPrefix(f"{prefix}{name}_")
            ksp.setFromOptions()
        self._is_transposed: bool | None = None  # None until the solver is set up
        self.iterations = 0

    def assemble(self) -> None:
        """Assemble and scale the block, at the workspace's unknown."""
        matrix, free = self._jacobian(), ~self._constrained[self.rows]
        right, left = matrix.createVecs()
        left.array[:] = free * self._scaling.rows[self.rows]
        right.array[:] = free / self._scaling.columns[self.rows]
        matrix.diagonalScale(left, right)
        left.array[:] = ~free
        matrix.setDiagonal(left, PETSc.InsertMode.ADD_VALUES)
        self._is_transposed = None

    def solve(self, load: np.ndarray, transposed: bool) -> np.ndarray:
        ksp = self._solvers[self._scaling.block_is_local]
        if self._is_transposed != transposed:
            self._set_up(ksp, transposed)
        solution, rhs = self._jacobian.petsc.createVecs()
        rhs.array[:] = load
        ksp.solve(rhs, solution)
        self.iterations += ksp.its
        return solution.array_r * self._column_scales

    def effect(self, change: np.ndarray) -> np.ndarray:
        """Return what a change of these fields adds to the mechanics' residual, all scaled."""
        set_values(self._change, change / self._scaling.columns[self.rows])
        return self._scales_of_mechanics() * self._effect()

    def transposed_effect(self, multiplier: np.ndarray) -> np.ndarray:
        set_values(self._multiplier, self._scales_of_mechanics() * multiplier)
        return self._transposed_effect() / self._scaling.columns[self.rows]

    @cached_property
    def _transposed_effect(self) -> Vector:
        tested = actions(self._mechanics, self._multiplier)
        return Vector(self._space, *self._slopes(tested, fd.TestFunction(self._space)))

    def _slopes(self, forms: Sequence[Form], change: Expr) -> list[Form]:
        """Return the derivatives of some forms along a change of these fields."""
        unknown = self._model.work.unknown
        direction = ufl.as_vector([*[0] * (len(unknown) - len(change)), *change])
        slopes = derivatives(forms, unknown, direction)
        return [expand_derivatives(slope) for slope in slopes]

    def _scales_of_mechanics(self) -> np.ndarray:
        return (~self._constrained * self._scaling.rows)[: self.rows.start]

    def _set_up(self, ksp: PETSc.KSP, transposed: bool) -> None:
        matrix, count = self._jacobian.petsc, len(self._model.spaces.in_block)
        modes, is_local = [], self._scaling.block_is_local
        matrix = matrix.transpose(PETSc.Mat()) if transposed else matrix.copy()
        if not is_local:
            matrix, scales = matrix.convert("aij"), self._scaling.columns[self.rows]
            modes = [scales * np.resize(unit, len(scales)) for unit in np.eye(count)]
        # Near zero a root has a huge slope, which would magnify the error of a rough solve.
        scales_vector = matrix.getDiagonal()
        scales_vector.array[:] = self._column_scales = 1 / np.maximum(1, abs(scales_vector.array_r))
        matrix.diagonalScale(None, scales_vector)
        ksp.setOperators(matrix)
        set_up(ksp.pc, matrix, modes)
        # Or block Jacobi would keep its first factors for good.
        ksp.pc.setReusePreconditioner(False)
        self._is_transposed = transposed
