"""The matrices of the system in (w, p) that is left when the strain is eliminated.

    [ K  −Dᵀ ] [w]      K: inertia, and viscosity with the effective coefficients
    [ D   C  ] [p]      D: divergence;  C: permeability and stabilisation

They are scaled, have unit rows for prescribed values, and leave out the terms that come from the
motion of the domain, as they only precondition.
"""

import firedrake as fd
import numpy as np
import ufl
from firedrake import PETSc
from ufl import Form, dot, inner, tr
from ufl.classes import Zero

from ...case.expressions.parser import AXES
from ...fem.assembly import Matrix, Scalar, set_values
from ...fem.spaces import Symbols
from ...mesh.checks.well_posedness import rigid_motions
from ...model.model import Model
from ...model.scheme import grouped
from ...model.tangent import step_tangent
from ...physics.fields import Fields
from ...physics.state_fields import CONTINUOUS
from ..nonlinear_system import NonlinearSystem
from ..scaling import Scaling

Rows = slice | np.ndarray  # of the unknown


class SaddleMatrices:
    """Assembles K, D and C, and `schur` = C + M/μ_eff with the pressure's mass matrix M."""

    def __init__(self, equations: NonlinearSystem, scaling: Scaling) -> None:
        self._equations, self._scaling, self._model = equations, scaling, equations.model
        model = self._model
        # Here, p and the inner pressures are the components of one vector.
        names, places = ["p", *model.spaces.inner], np.arange(model.spaces.solved.stop)
        pressures = fd.VectorFunctionSpace(model.domain.mesh, "CG", 1, dim=len(names))
        self.pressure_rows = np.ravel([places[model.spaces.slices[n]] for n in names], order="F")
        self._w, self._p = model.spaces.slices["w"], self.pressure_rows
        f = model.forms.new
        J, m, dt, dx = f.volume_ratio, f.solid, model.coefficients.dt, model.rule.dx
        w, phi = fd.TrialFunction(model.spaces["w"]), fd.TestFunction(model.spaces["w"])
        trial, test = (
            model.drain.arguments(dict(zip(names, kind(pressures), strict=True)))
            for kind in (fd.TrialFunction, fd.TestFunction)
        )
        trial, test, p, psi = {**trial, "w": w}, {**test, "w": phi}, trial["p"], test["p"]

        div_w = tr(f.grad(w))
        viscous = inner(step_tangent(model, f, w), f.grad(phi))
        self._mu_eff = mu_eff = fd.Function(model.domain.cell_space)
        flow = J * dot(f.permeability * f.grad(trial[CONTINUOUS]), f.grad(test[CONTINUOUS]))
        mobility = 1 / (m.rho / dt + mu_eff / model.coefficients.real(model.geometry.extent) ** 2)
        parts = [term.preconditioner(f, model.forms.rate, trial, test) for term in f.terms]
        parts.append(_of_loads(model, f, trial, test))
        springs, leaks, checksums = (
            [part[name] for part in parts if name in part] for name in ("w", "p", "checksum")
        )
        self._checksum, self._assembled_checksum = Scalar(*checksums), 0.0
        bulk = J * viscous * dx(1) + J * m.rho / dt * dot(w, phi) * dx(2)
        self._K = Matrix(*grouped(bulk, springs), mat_type="baij")
        self._D = Matrix(J * psi * div_w * dx(1))
        self._C = Matrix(*grouped(flow * dx(1), leaks))
        self._mass = Matrix(J * p * psi / mu_eff * dx(2))
        laplacian = J * mobility * dot(f.grad(p), f.grad(psi))
        self._darcy = Matrix(*grouped((flow + laplacian) * dx(1), leaks))
        self._D.leave_out(model.unused[self._p], model.unused[self._w])
        for matrix in (self._C, self._mass, self._darcy):
            matrix.leave_out(model.unused[self._p], model.unused[self._p])
        self._assembled_for: tuple[int, float] | None = None
        self.K = PETSc.Mat()
        self.D, self.C, self.schur = self._D.petsc, self._C.petsc, self._mass.petsc

    def are_recent(self) -> bool:
        """Whether the step and the scales, which follow the material, are those of the assembly."""
        is_unscaled = self._model.rule.nonlinear_laws or bool(self._model.old.fibres)
        may_differ = is_unscaled or self.checksum_has_changed()
        return self._assembled_for == self._setting() and not may_differ

    def checksum_has_changed(self) -> bool:
        return self._checksum() != self._assembled_checksum

    def assemble(self) -> None:
        w, p, self._assembled_for = self._w, self._p, self._setting()
        self._assembled_checksum = self._checksum()
        set_values(self._mu_eff, self._scaling.cells["mu_eff"])
        self._K().convert("aij", self.K)  # assembly is fastest with blocks, and GAMG wants none
        self._mass().axpy(1, self._C(), PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        for block, rows, columns in (
            (self.K, w, w),
            (self._D(), p, w),
            (self.C, p, p),
            (self.schur, p, p),
        ):
            self._scale(block, rows, columns, self._equations.constrained)

    def darcy(self) -> tuple[PETSc.Mat, np.ndarray]:
        """Return C + (Δt/ρ) L, the Schur complement where inertia rules, and the rows left out.

        L is the Laplacian. The rows are those on sides that can move outwards, where this pressure
        is zero.
        """
        model, geometry = self._model, self._model.geometry
        moves = (~model.meshed.constrained & (abs(geometry.facet_normals) > 1e-9)).any(axis=1)
        left_out = self._equations.constrained.copy()
        is_outside = np.isin(model.domain.ids(model.spaces["p"]), geometry.facets[moves])
        for name in ("p", *model.spaces.inner):
            left_out[model.spaces.slices[name]] |= is_outside
        self._scale(self._darcy(), self._p, self._p, left_out)
        return self._darcy.petsc, left_out[self._p]

    def rigid_modes(self) -> list[np.ndarray]:
        """Return the scaled rigid motions, which multigrid must keep on its coarse levels."""
        spaces = self._model.spaces
        points = spaces.nodes("w").points
        centred = points[self._model.domain.ids(spaces["w"])] - points.mean(axis=0)
        moved = centred + spaces.at_nodes("u", self._equations.updates())
        return [m.ravel() * self._scaling.columns[self._w] for m in rigid_motions(moved).values()]

    def constant_mode(self) -> list[np.ndarray]:
        return [(self._scaling.columns * ~self._model.unused)[self._p]]

    def _setting(self) -> tuple[int, float]:
        return self._scaling.version, float(self._model.coefficients.dt)

    def _scale(self, block: PETSc.Mat, rows: Rows, columns: Rows, constrained: np.ndarray) -> None:
        scale = self._scaling.free_rows
        right, left = block.createVecs()
        left.array[:], right.array[:] = (
            scale[rows] * ~constrained[rows],
            scale[columns] * ~constrained[columns],
        )
        block.diagonalScale(left, right)
        if rows is columns:
            left.array[:] = constrained[rows]
            block.setDiagonal(left, PETSc.InsertMode.ADD_VALUES)


def _of_loads(model: Model, f: Fields, trial: Symbols, test: Symbols) -> dict[str, Form]:
    """Return what [load] adds to K by depending on the motion, and to C by depending on p."""
    dt, rule, leak = model.coefficients.dt, model.rule, model.forms.leak
    springs, leaks = Form([]), Form([])
    body_force = model.constitutive.values["body_force"]
    for axis, w in zip(AXES, trial["w"], strict=False):
        if not isinstance(slope := model.constitutive.slope(body_force, f"u{axis}", f), Zero):
            springs += -f.volume_ratio * dt * w * dot(slope, test["w"]) * rule.dx(2)
    if not isinstance(leak, Zero):
        leaks += f.volume_ratio * ufl.max_value(leak, 0) * trial["p"] * test["p"] * rule.lumped
    return {"w": springs, "p": leaks}
