"""The matrices of the system in (w, p) that is left when the strain is eliminated.

    [ K  −Dᵀ ] [w]      K: inertia, and viscosity with the effective coefficients
    [ D   C  ] [p]      D: divergence;  C: permeability and stabilisation

They are scaled, have unit rows for prescribed values, and leave out the terms that come from the
motion of the domain. They only precondition, so the tangent of the solid's law stands in for
any stress law.
"""

import firedrake as fd
import numpy as np
import ufl
from firedrake import PETSc
from ufl import Form, dot, inner, tr
from ufl.algorithms import expand_derivatives
from ufl.classes import Zero
from ufl.corealg.traversal import unique_pre_traversal

from ...case.expressions.parser import AXES
from ...fem.assembly import Matrix, Scalar, get_values, set_values
from ...fem.spaces import Symbols
from ...mesh.checks.well_posedness import rigid_motions
from ...model.model import Model
from ...physics.balances import deformed_surface, surface_work
from ...physics.fields import Fields
from ...physics.stiffness import step_tangent
from ..nonlinear_system import NonlinearSystem
from ..scaling import Scaling


class SaddleMatrices:
    """Assembles K, D and C, and `schur` = C + M/μ_eff with the pressure's mass matrix M.

    They are written in the fields `frozen`, whose geometry is that of the last call to `freeze`.
    """

    def __init__(self, equations: NonlinearSystem, scaling: Scaling) -> None:
        self._equations, self._scaling, self._model = equations, scaling, equations.model
        model = self._model
        self._w, self._p = model.spaces.slices["w"], model.spaces.slices["p"]
        self._displacement = fd.Function(model.spaces["w"])
        self.frozen = f = model.forms.new.replace(displacement=self._displacement)
        J, m, dt, dx = f.volume_ratio, f.solid, model.coefficients.dt, model.forms.rule.dx
        w, phi = fd.TrialFunction(model.spaces["w"]), fd.TestFunction(model.spaces["w"])
        p, psi = fd.TrialFunction(model.spaces["p"]), fd.TestFunction(model.spaces["p"])

        div_w, viscous = tr(f.grad(w)), inner(step_tangent(f, f.grad(w), dt), f.grad(phi))
        self._mu_eff = mu_eff = fd.Function(model.domain.cell_space)
        flow = J * dot(f.permeability * f.grad(p), f.grad(psi))
        flow += model.forms.stabilisation.diffusion(f, p, psi)
        mobility = 1 / (m.rho / dt + mu_eff / model.coefficients.real(model.geometry.extent) ** 2)
        springs, leaks = _supports(model, f, {"w": w, "p": p}, {"w": phi, "p": psi})
        tools, self._contact = Form([]), Scalar()
        if contacts := model.forms.contacts:
            tools, leaks = contacts.stiffness(dt * w, phi), leaks + contacts.conductance(p, psi)
            self._contact = Scalar(contacts.checksum())
        self._assembled_contact = 0.0
        bulk = J * viscous * dx(1) + J * m.rho / dt * dot(w, phi) * dx(2)
        self._K = Matrix(bulk, springs, tools, mat_type="baij")
        self._D = Matrix(J * psi * div_w * dx(1))
        self._C = Matrix(flow * dx(1), leaks)
        self._mass = Matrix(J * p * psi / mu_eff * dx(2))
        self._darcy = Matrix((flow + J * mobility * dot(f.grad(p), f.grad(psi))) * dx(1), leaks)
        self._assembled_for: tuple[int, float] | None = None
        self.K = PETSc.Mat()
        self.D, self.C, self.schur = self._D.petsc, self._C.petsc, self._mass.petsc

    def freeze(self) -> None:
        """Take the geometry that the present guess of the velocity leads to."""
        set_values(self._displacement, self._equations.updates()[self._model.spaces.slices["u"]])

    def are_recent(self) -> bool:
        """Whether the step and the scales, which follow the material, are those of the assembly."""
        is_unscaled = self._model.forms.rule.nonlinear_laws or bool(self.frozen.fibres)
        may_differ = is_unscaled or self.contact_has_changed()
        return self._assembled_for == self._setting() and not may_differ

    def contact_has_changed(self) -> bool:
        return self._contact() != self._assembled_contact

    def assemble(self) -> None:
        w, p, self._assembled_for = self._w, self._p, self._setting()
        self._assembled_contact = self._contact()
        set_values(self._mu_eff, self._scaling.effective_viscosity)
        self._K().convert("aij", self.K)  # assembly is fastest with blocks, and GAMG wants none
        self._mass().axpy(1, self._C(), PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        for block, rows, columns in (
            (self.K, w, w),
            (self._D(), p, w),
            (self.C, p, p),
            (self.schur, p, p),
        ):
            self._scale(block, rows, columns, self._equations.held)

    def darcy(self) -> tuple[PETSc.Mat, np.ndarray]:
        """Return C + (Δt/ρ) L, the Schur complement where inertia rules, and the rows left out.

        L is the Laplacian. The rows are those on sides that can move outwards, where this pressure
        is zero.
        """
        model, geometry = self._model, self._model.geometry
        moves = (~model.meshed.held & (abs(geometry.facet_normals) > 1e-9)).any(axis=1)
        left_out = self._equations.held.copy()
        left_out[self._p] |= np.isin(model.domain.ids(model.spaces["p"]), geometry.facets[moves])
        self._scale(self._darcy(), self._p, self._p, left_out)
        return self._darcy.petsc, left_out[self._p]

    def rigid_modes(self) -> list[np.ndarray]:
        """Return the scaled rigid motions, which multigrid must keep on its coarse levels."""
        spaces = self._model.spaces
        points = spaces.nodes("w").points
        centred = points[self._model.domain.ids(spaces["w"])] - points.mean(axis=0)
        moved = centred + get_values(self._displacement).reshape(centred.shape)
        return [m.ravel() * self._scaling.columns[self._w] for m in rigid_motions(moved).values()]

    def constant_mode(self) -> list[np.ndarray]:
        return [self._scaling.columns[self._p]]

    def _setting(self) -> tuple[int, float]:
        return self._scaling.version, float(self._model.coefficients.dt)

    def _scale(self, block: PETSc.Mat, rows: slice, columns: slice, held: np.ndarray) -> None:
        scale = self._scaling.free_rows
        right, left = block.createVecs()
        left.array[:], right.array[:] = scale[rows] * ~held[rows], scale[columns] * ~held[columns]
        block.diagonalScale(left, right)
        if rows == columns:
            left.array[:] = held[rows]
            block.setDiagonal(left, PETSc.InsertMode.ADD_VALUES)


def _supports(model: Model, f: Fields, trial: Symbols, test: Symbols) -> tuple[Form, Form]:
    """Return what loads add to K by depending on the motion, and to C by depending on p."""
    dt, rule, leak = model.coefficients.dt, model.forms.rule, model.forms.leak
    changes = {"displacement": dt * trial["w"], "velocity": trial["w"]}
    springs = _boundary_slopes(model, f, changes, {"w": test["w"], "p": 0})
    leaks = _boundary_slopes(model, f, {"pressure": trial["p"]}, {"w": 0 * f.x, "p": test["p"]})
    body_force = model.tissue.values["body_force"]
    for axis, w in zip(AXES, trial["w"], strict=False):
        if not isinstance(slope := model.tissue.slope(body_force, f"u{axis}", f), Zero):
            springs += -f.volume_ratio * dt * w * dot(slope, test["w"]) * rule.dx(2)
    if not isinstance(leak, Zero):
        leaks += f.volume_ratio * ufl.max_value(leak, 0) * trial["p"] * test["p"] * rule.lumped
    return springs, leaks


def _boundary_slopes(model: Model, f: Fields, changes: Symbols, test: Symbols) -> Form:
    """Linearise the boundary's loads in the values of some fields, on a fixed geometry."""
    form, surface = Form([]), deformed_surface(f, model.domain.mesh)
    for name, change in changes.items():
        variable = ufl.variable(getattr(f, name))
        varied = f.replace(**{name: variable})
        for term in model.forms.boundary_terms:
            term = term._replace(value=model.tissue.in_state(term.value, varied))
            work = surface_work(term, varied, test, surface)
            if variable in set(unique_pre_traversal(work)):
                slope = expand_derivatives(ufl.diff(work, variable))
                if not isinstance(slope, Zero):
                    form += -inner(slope, change) * model.forms.rule.ds(f.x)
    return form
