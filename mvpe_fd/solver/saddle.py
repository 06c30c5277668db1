"""The system in velocity and pressure that is left when the strain is eliminated.

    [ K  −Dᵀ ] [w]      K: inertia, and viscosity with the effective coefficients
    [ D   C  ] [p]      D: divergence;  C: permeability and stabilisation

GMRES solves it with a block triangular preconditioner: multigrid for K, and C + M/μ_eff for the
Schur complement. The matrices are assembled once a step, on the predicted geometry.
"""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc
from ufl import dot, inner, sym, tr

from ..geometry.materials import effective_viscosity
from ..geometry.uniqueness import rigid_motions
from ..inputs.schema import given
from ..model.assembly import Matrix, copy
from .equations import Equations

_SLOWDOWN_BEFORE_REBUILD = 1.3


def _multigrid(prefix: str) -> dict[str, Any]:
    options = {
        "pc_type": "gamg",
        "pc_gamg_threshold": 0.01,
        "pc_gamg_coarse_eq_limit": 500,
        "pc_gamg_reuse_interpolation": False,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    }
    return {f"{prefix}_{name}": value for name, value in options.items()}


class SaddleSolver:
    options: dict[str, Any] = {
        "saddle_ksp_type": "fgmres",
        "saddle_ksp_rtol": 2e-2,
        "saddle_ksp_max_it": 60,
        "saddle_ksp_gmres_restart": 60,
        **_multigrid("velocity"),
        **_multigrid("pressure"),
        "storage_pc_type": "sor",
    }

    def __init__(self, equations: Equations) -> None:
        self._equations, self._model = equations, equations.model
        model = self._model
        self._predicted = fd.Function(model.velocity_space)
        self.frozen = model.fields_of(model.unknown, self._predicted)
        f, m, dt, dx = self.frozen, self.frozen.material, model.coefficients.dt, model.rule.dx
        V, Q = model.velocity_space, model.domain.vertex_space
        w, phi, p, psi = (
            fd.TrialFunction(V),
            fd.TestFunction(V),
            fd.TrialFunction(Q),
            fd.TestFunction(Q),
        )
        J, elastic, mu_eff = (
            f.volume_ratio,
            dt / (1 + m.alpha * dt),
            effective_viscosity(given(m), dt),
        )

        shear, bulk = m.mu1 + 2 * m.mu * elastic, m.mu2 + m.lambda_ * elastic
        viscous = shear * inner(sym(f.grad(w)), f.grad(phi)) + bulk * tr(f.grad(w)) * tr(
            f.grad(phi)
        )
        flow = J * dot(f.permeability * f.grad(p), f.grad(psi)) + model.stabilisation.integrand(
            f, p, psi
        )
        self._K = Matrix(
            J * viscous * dx(1) + J * m.rho / dt * dot(w, phi) * dx(2), mat_type="baij"
        )
        self._D = Matrix(J * psi * tr(f.grad(w)) * dx(1))
        self._C = Matrix(flow * dx(1))
        self._mass = Matrix(J * p * psi / mu_eff * dx(2))
        # Where inertia outweighs viscosity the Schur complement is a Laplacian (Cahouet–Chabard).
        mobility = 1 / (m.rho / dt + mu_eff / model.coefficients.real(model.geometry.extent) ** 2)
        self._darcy = Matrix((flow + J * mobility * dot(f.grad(p), f.grad(psi))) * dx(1))

        comm = model.space.comm
        self._ksp = PETSc.KSP().create(comm)
        self._pcs = {
            name: PETSc.PC().create(comm) for name in ("velocity", "pressure", "storage", "darcy")
        }
        self._blocks: dict[str, PETSc.Mat] = {}
        self._built_for = 0
        self._digits, self._spent, self._best_rate = 0.0, 0, np.inf
        self.iterations = 0

    def configure(self, prefix: str) -> None:
        self._ksp.setOptionsPrefix(f"{prefix}saddle_")
        self._ksp.pc.setType("python")
        self._ksp.pc.setPythonContext(_BlockTriangular(self))
        self._ksp.setFromOptions()
        self._rtol = self._ksp.rtol
        for name, pc in self._pcs.items():
            pc.setOptionsPrefix(f"{prefix}{'pressure' if name == 'darcy' else name}_")
            pc.setFromOptions()
            pc.setReusePreconditioner(name != "storage")

    def update(self) -> None:
        """Assemble on the geometry that the current velocity leads to."""
        model, scaling, blocks = self._model, self._equations.scaling, self._blocks
        copy(model.displacement, self._predicted)
        self._predicted.dat.data[...] += (
            model.coefficients.dt.dat.data_ro[0] * model.unknown.dat[0].data_ro
        )
        w, _, p = scaling.fields
        first = not blocks

        # Assembly is fastest with blocks, and GAMG wants none.
        blocks["K"] = self._K().convert("aij", blocks.get("K") or PETSc.Mat())
        blocks["D"], blocks["C"], blocks["S"] = self._D(), self._C(), self._mass()
        blocks["S"].axpy(1, blocks["C"], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._scale(blocks["K"], w, w)
        self._scale(blocks["D"], p, w)
        self._scale(blocks["C"], p, p)
        self._scale(blocks["S"], p, p)
        if first:
            blocks["G"] = PETSc.Mat().createTranspose(blocks["D"])
            self._w_work, self._p_work = blocks["D"].createVecs()
            self._w, self._p = blocks["D"].createVecs()
            self._w_in, self._p_in = blocks["D"].createVecs()
            size = (self._w.getLocalSize() + self._p.getLocalSize(), None)
            operator = PETSc.Mat().createPython(
                (size, size), _Operator(self), comm=model.space.comm
            )
            operator.setUp()
            self._ksp.setOperators(operator)
            self._solution, self._rhs = operator.createVecs()

        rate = self._spent / self._digits if self._digits > 0 else self._best_rate
        self._digits, self._spent = 0.0, 0
        self._best_rate = min(self._best_rate, rate)
        if self._built_for != scaling.version or rate > _SLOWDOWN_BEFORE_REBUILD * self._best_rate:
            self._rebuild()

    def solve(
        self, w_load: np.ndarray, p_load: np.ndarray, needed: float, transposed: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Reduce the residual by the factor `needed`, but not past the set tolerance."""
        sign = -1 if transposed else 1  # the transpose differs only in the signs of D
        self._rhs.array[:] = np.concatenate([w_load, sign * p_load])
        self._ksp.setTolerances(rtol=min(max(needed, self._rtol), 0.5))
        self._ksp.solve(self._rhs, self._solution)
        self.iterations += self._ksp.its
        if self._ksp.its and self._ksp.norm > 0:
            self._spent += self._ksp.its
            self._digits += np.log10(self._rhs.norm() / self._ksp.norm)
        solution = self._solution.array_r
        return solution[: len(w_load)].copy(), sign * solution[len(w_load) :]

    def _scale(self, block: PETSc.Mat, rows: slice, columns: slice, held: Any = None) -> None:
        scale = self._equations.scaling.free_rows
        held = self._equations.held if held is None else held
        right, left = block.createVecs()
        left.array[:], right.array[:] = scale[rows] * ~held[rows], scale[columns] * ~held[columns]
        block.diagonalScale(left, right)
        if rows == columns:
            left.array[:] = held[rows]
            block.setDiagonal(left, PETSc.InsertMode.ADD_VALUES)

    def _rebuild(self) -> None:
        scaling, blocks = self._equations.scaling, self._blocks
        self._built_for, self._best_rate = scaling.version, np.inf
        blocks["K"].setNearNullSpace(self._rigid_modes())
        self._schur = ["storage" if scaling.flow_is_local else "pressure"]
        operators = {"velocity": blocks["K"], self._schur[0]: blocks["S"]}
        if scaling.inertia_dominates:
            self._schur.append("darcy")
            operators["darcy"] = self._darcy()
            self._open = self._equations.held | self._open_boundary()
            self._scale(operators["darcy"], scaling.fields[2], scaling.fields[2], self._open)
        for name, operator in operators.items():
            if name in ("pressure", "darcy"):
                constant = operator.createVecRight()
                constant.array[:] = scaling.columns[scaling.fields[2]]
                constant.normalize()
                operator.setNearNullSpace(
                    PETSc.NullSpace().create(vectors=[constant], comm=operator.comm)
                )
            pc = self._pcs[name]
            pc.setOperators(operator)
            pc.setReusePreconditioner(False)
            pc.setUp()
            pc.setReusePreconditioner(name != "storage")

    def _rigid_modes(self) -> PETSc.NullSpace:
        model, scaling = self._model, self._equations.scaling
        points = model.geometry.points[model.domain.ids(self._predicted)]
        points = points + self._predicted.dat.data_ro.reshape(points.shape)
        modes: list[PETSc.Vec] = []
        for motion in rigid_motions(points - model.geometry.points.mean(axis=0)).values():
            mode = self._blocks["K"].createVecRight()
            mode.array[:] = motion.ravel() * scaling.columns[scaling.fields[0]]
            for other in modes:
                mode.axpy(-mode.dot(other), other)
            mode.normalize()
            modes.append(mode)
        return PETSc.NullSpace().create(vectors=modes, comm=model.space.comm)

    def _open_boundary(self) -> np.ndarray:
        """The pressure unknowns on boundaries that can move outwards."""
        model, geometry = self._model, self._model.geometry
        moves = (~model.layout.held & (abs(geometry.facet_normals) > 1e-9)).any(axis=1)
        mask = np.zeros_like(self._equations.held)
        vertices = model.domain.ids(model.unknown.subfunctions[2])
        mask[self._equations.scaling.fields[2]] = np.isin(vertices, geometry.facets[moves])
        return mask

    def _take(self, x: PETSc.Vec) -> None:
        values, split = x.array_r, self._w.getLocalSize()
        self._w_in.array[:], self._p_in.array[:] = values[:split], values[split:]

    def _give(self, y: PETSc.Vec) -> None:
        np.concatenate([self._w.array_r, self._p.array_r], out=y.array)

    def multiply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        blocks = self._blocks
        self._take(x)
        blocks["D"].multTranspose(self._p_in, self._w_work)
        self._K_mult(self._w_in, self._w)
        self._w.axpy(-1, self._w_work)
        blocks["D"].mult(self._w_in, self._p)
        blocks["C"].multAdd(self._p_in, self._p, self._p)
        self._give(y)

    def _K_mult(self, x, y):
        self._blocks["K"].mult(x, y)

    def precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._take(x)
        self._pcs[self._schur[0]].apply(self._p_in, self._p)
        if "darcy" in self._schur:
            self._p_in.array[self._open[self._equations.scaling.fields[2]]] = 0
            self._pcs["darcy"].apply(self._p_in, self._p_work)
            self._p.axpy(1, self._p_work)
        self._blocks["D"].multTransposeAdd(self._p, self._w_in, self._w_in)
        self._pcs["velocity"].apply(self._w_in, self._w)
        self._give(y)


class _Operator:
    def __init__(self, solver: SaddleSolver) -> None:
        self.mult = lambda _mat, x, y: solver.multiply(x, y)


class _BlockTriangular:
    def __init__(self, solver: SaddleSolver) -> None:
        self.apply = lambda _pc, x, y: solver.precondition(x, y)
