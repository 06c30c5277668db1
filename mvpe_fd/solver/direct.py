"""The direct linear solver."""

from typing import Any

import numpy as np
from firedrake import PETSc

from ..fem.assembly import Matrix
from ..fem.form_derivatives import derivatives
from .nonlinear_system import NonlinearSystem
from .scaling import Scaling


class DirectSolver:
    """Assembles and scales the Jacobian, for MUMPS to factorise."""

    tolerance = 1e-10

    @staticmethod
    def options(_dimension: int) -> dict[str, Any]:
        return {
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 200,  # room for the pivoting that a small κ + β brings
        }

    def __init__(self, equations: NonlinearSystem, scaling: Scaling, ksp: PETSc.KSP) -> None:
        self._equations, self._scaling, self._ksp = equations, scaling, ksp
        model = equations.model
        self._jacobian = Matrix(*derivatives(model.forms.step.residual, model.work.unknown))
        self._jacobian.leave_out(model.unused, model.unused)
        self.operator = self._jacobian.petsc
        self.operator.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._columns, self._rows = self.operator.createVecs()
        first = self._rows.getOwnershipRange()[0]
        self._constrained_rows = (first + np.flatnonzero(equations.constrained)).astype(
            PETSc.IntType
        )

    def linearise(self, new_step: bool) -> None:
        scaling = self._scaling
        if self._ksp.pc.getFailedReason():  # MUMPS does not recover from a singular matrix
            self._ksp.pc.reset()
        self._rows.array[:], self._columns.array[:] = scaling.rows, 1 / scaling.columns
        self._jacobian()
        if self._equations.damping:
            self._equations.damping.add_matrix(self.operator)
        self.operator.diagonalScale(self._rows, self._columns)
        self.operator.zeroRows(self._constrained_rows, 1.0)

    def solve(self, rhs: PETSc.Vec, solution: PETSc.Vec, transposed: bool) -> None:
        (self._ksp.solveTranspose if transposed else self._ksp.solve)(rhs, solution)
