"""The Jacobian's columns for the species: their own block, and their effect on the mechanics."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc

from ...fem.assembly import Matrix, Vector, get_values, set_values
from ...fem.form_derivatives import actions, derivatives
from ..nonlinear_system import NonlinearSystem
from ..scaling import Scaling
from .multigrid import set_up


class SpeciesBlock:
    """Solves roughly with the species' block of the Jacobian.

    The species of a vertex lie side by side, so ILU solves their reactions together. Multigrid is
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
        self._model, self._scaling, self._held = equations.model, scaling, equations.held
        model, names = self._model, self._model.spaces.species
        self.rows = model.spaces.all_species
        space = fd.VectorFunctionSpace(model.domain.mesh, "CG", 1, dim=len(names))
        self._values = fd.Function(space)
        new = model.tissue.fields(model.forms.symbols | dict(zip(names, self._values, strict=True)))
        test = dict(zip(names, fd.TestFunction(space), strict=True))
        forms = [model.forms.species(new, test), model.forms.surface_loads(new, test)]
        self._jacobian = Matrix(*derivatives(forms, self._values), mat_type="baij")
        test = model.spaces.symbols(fd.TestFunction(model.spaces.unknown))
        self._mechanics, self._change = [model.forms.mechanics(new, test)], fd.Function(space)
        self._multiplier = fd.Function(model.spaces.unknown)
        self._effect = Vector(
            model.spaces.unknown, *derivatives(self._mechanics, self._values, self._change)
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
        set_values(self._values, get_values(self._model.work.unknown)[self.rows])
        matrix, free = self._jacobian(), ~self._held[self.rows]
        right, left = matrix.createVecs()
        left.array[:] = free * self._scaling.rows[self.rows]
        right.array[:] = free / self._scaling.columns[self.rows]
        matrix.diagonalScale(left, right)
        left.array[:] = ~free
        matrix.setDiagonal(left, PETSc.InsertMode.ADD_VALUES)
        self._is_transposed = None

    def solve(self, load: np.ndarray, transposed: bool) -> np.ndarray:
        ksp = self._solvers[self._scaling.species_are_local]
        if self._is_transposed != transposed:
            self._set_up(ksp, transposed)
        solution, rhs = self._jacobian.petsc.createVecs()
        rhs.array[:] = load
        ksp.solve(rhs, solution)
        self.iterations += ksp.its
        return solution.array_r * self._column_scales

    def effect(self, change: np.ndarray) -> np.ndarray:
        """Return what a change of the species adds to the mechanics' residual, all scaled."""
        set_values(self._change, change / self._scaling.columns[self.rows])
        return ~self._held * self._scaling.rows * self._effect()

    def transposed_effect(self, multiplier: np.ndarray) -> np.ndarray:
        set_values(self._multiplier, ~self._held * self._scaling.rows * multiplier)
        return self._transposed_effect() / self._scaling.columns[self.rows]

    @cached_property
    def _transposed_effect(self) -> Vector:
        tested = actions(self._mechanics, self._multiplier)
        return Vector(self._values.function_space(), *derivatives(tested, self._values))

    def _set_up(self, ksp: PETSc.KSP, transposed: bool) -> None:
        matrix, count = self._jacobian.petsc, len(self._model.spaces.species)
        modes, is_local = [], self._scaling.species_are_local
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
